"""The code that only a GPU or a TPU takes, run on the CPU at sizes where its blocks and layouts differ."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jmc
from jmc import Status, backend, mcmc
from jmc.distributions import Laplace, Normal, StudentT

pytestmark = [pytest.mark.slow, pytest.mark.heavy]


@pytest.fixture(params=["gpu", "tpu"], autouse=True)
def platform(request, trace_for):
    trace_for(request.param)
    return request.param


def assert_near(estimate, answer):
    assert np.all(abs(jmc.check(estimate).value - answer) < 4 * estimate.stderr)


@pytest.mark.sweep
def test_tuned_chains(key):
    spread = np.array([0.1, 1.0, 10.0])
    kernel = mcmc.random_walk(lambda x: -0.5 * jnp.sum((x / spread) ** 2))
    chains = mcmc.sample(key, kernel, jnp.zeros(3), num_samples=131, num_chains=600, num_warmup=495, thin=3)
    assert_near(chains.expectation(jnp.square), spread**2)


@pytest.mark.sweep
def test_tours_follow_boltzmann(key):
    points = np.random.default_rng(0).random((5, 2))
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    runs = jmc.anneal(
        key,
        lambda tour: jnp.sum(jnp.asarray(distances)[tour, jnp.roll(tour, 1)]),
        jmc.moves.two_opt(distances),
        np.arange(5),
        num_steps=101,
        num_runs=4000,
        temperature=0.5,
        trace_every=101,
    )
    tours = np.array(list(itertools.permutations(range(5))))
    weights = np.exp(-distances[tours, np.roll(tours, 1, axis=1)].sum(axis=1) / 0.5)
    counts = np.all(jmc.check(runs).trace.position == tours[None], axis=2).sum(axis=0)
    assert stats.chisquare(counts, 4000 * weights / weights.sum()).pvalue > 1e-3


@pytest.mark.parametrize("n", [2, 5, 16, 17])
def test_every_stretch_is_reversed(n):
    ends = np.array(list(itertools.combinations(range(n), 2)), np.int32)
    tours = jax.jit(jax.vmap(lambda i, j: backend.reversed_between(jnp.arange(n), i, j)))(*ends.T)
    assert tours.tolist() == [[*range(i), *range(j, i - 1, -1), *range(j + 1, n)] for i, j in ends]


def test_running_sums_wrap_and_maxima_hold():
    words = np.random.default_rng(0).integers(2**32, size=20_001, dtype=np.uint32)
    for ours, theirs in ((jnp.add, np.add), (jnp.maximum, np.maximum)):
        np.testing.assert_array_equal(
            backend.accumulate(ours, words), theirs.accumulate(words, dtype=np.uint32)
        )


@pytest.mark.sweep
def test_roots(key, dtype):
    matrix = jnp.array([[1.0, 0.5], [-2.0, 3.0]])

    def observe(key, x):
        return matrix @ (jnp.array([1.0, -2.0]) - x) + jax.random.normal(key, (2,))

    assert_near(jmc.robbins_monro(key, observe, jnp.zeros(2), num_steps=2003), np.array([1.0, -2.0]))


@pytest.mark.sweep
def test_a_vmap_of_long_streams_is_taken_in_parts_with_the_same_values_and_derivatives(key, monkeypatch):
    monkeypatch.setattr(backend, "block_elements", lambda: 4096)

    def run(mean):
        return jmc.expectation(key, jnp.square, Normal(mean, 1.0), num_samples=10_000).value

    means = jnp.linspace(0, 1, 400).reshape(20, 20)
    program = jax.jit(jax.vmap(jax.vmap(run))).lower(means).compile()
    assert program.memory_analysis().temp_size_in_bytes < means.size * 4096
    np.testing.assert_allclose(program(means)[3], jax.lax.map(run, means[3]), rtol=1e-5)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(run)))(means[:, 0]), 2 * means[:, 0], atol=4 * 0.02)


def test_the_tail_check_tells_heavy_weights_from_light(key):
    def flagged(target, proposal):
        def run(key):
            return jmc.importance_expectation(key, lambda x: x, target.log_prob, proposal, num_samples=4096)

        return np.mean(jmc.replicate(run, key, 200).status & int(Status.HEAVY_TAILS) != 0)

    assert flagged(StudentT(3.0), Normal(0.0, 1.0)) > 0.8 and flagged(Normal(0.0, 1.0), StudentT(3.0)) < 0.02


@pytest.mark.sweep
def test_rejection(key):
    plain = jmc.rejection_sample(key, lambda x: -x * x / 2, Laplace(0.0, 1.0), num_samples=200_000)
    adaptive = jmc.replicate(
        lambda key: jmc.adaptive_rejection_sample(key, lambda x: -x * x / 2, num_samples=500), key, 100
    )
    for draws in (plain, adaptive):
        assert stats.kstest(np.ravel(jmc.check(draws).samples), "norm").pvalue > 1e-3


def test_sobol(key):
    estimate = jmc.integrate(
        key, lambda x: jnp.prod(2 * x), jnp.zeros(3), 1.0, num_samples=2**22, method="sobol"
    )
    assert_near(estimate, 1.0)


def test_diagnostics_in_float64(x64, trace_for):
    draws = np.random.default_rng(0).normal(size=(4, 300)).cumsum(axis=1)
    checks = (jmc.diagnostics.ess, jmc.diagnostics.rhat, jmc.diagnostics.mcse)
    found = [check(draws) for check in checks]
    trace_for("cpu")
    assert all(value.dtype == np.float64 for value in found)
    np.testing.assert_allclose(found, [check(draws) for check in checks], rtol=1e-5)


def test_a_tpu_refuses_to_tabulate_in_float64_and_says_why(platform, x64):
    def build():
        return jmc.distributions.from_logdensity(lambda x: -(x**4)).status

    if platform == "gpu":
        assert jax.eval_shape(build).shape == ()
    else:
        with pytest.raises(NotImplementedError, match="TPU emulates float64"):
            build()
