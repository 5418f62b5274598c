"""Hamiltonian Monte Carlo: its law, its tuning, and what it reports."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmc
from jmc import Status, mcmc
from jmc.backend.fusion import equations
from jmc.problems import posteriors


def normal(x):
    return -0.5 * jnp.sum(x**2)


def assert_moments(chains, mean, spread):
    def moments(x):
        return jnp.stack([(x - mean) / spread, ((x - mean) / spread) ** 2 - 1])

    estimate = jmc.check(chains.expectation(moments))
    assert np.all(abs(estimate.value) < 4.5 * estimate.stderr)
    return estimate


@pytest.mark.slow
def test_long_steps_are_corrected_and_a_whole_period_does_not_resonate(key):
    # Four steps of sqrt(2) bring a standard normal's leapfrog back exactly to its start.
    kernel = mcmc.hmc(normal, np.sqrt(2), 4)
    chains = mcmc.sample(key, kernel, jnp.ones(2), num_samples=500, num_chains=32, num_warmup=100)
    assert_moments(chains, 0, 1)
    assert chains.acceptance_rate.mean() < 0.9
    assert chains.num_evaluations == 32 * (1 + 600 * 4)


@pytest.mark.slow
def test_divergences_are_rejected_counted_and_flagged(key):
    chains = mcmc.sample(key, mcmc.hmc(normal, 30.0, 50), 1.0, num_samples=20, num_warmup=0)
    assert chains.status == Status.DIVERGENT
    assert np.all(chains.samples == 1) and np.all(chains.num_divergent == 20) and not chains.num_nan.any()
    assert "80 divergent" in chains.summary()


@pytest.mark.sweep
@pytest.mark.slow
def test_tuning_finds_a_hard_shape_and_chains_continue_with_it(key, dtype):
    spread = np.array([1e-4, 1.0, 1e4])
    whiten = np.linalg.inv(np.linalg.cholesky([[1, 0.999, 0.5], [0.999, 1, 0.5], [0.5, 0.5, 1]])) / spread
    kernel = mcmc.hmc(lambda x: normal(whiten @ (x - 20 * spread)))
    first, second = jax.random.split(key)
    warm = mcmc.sample(first, kernel, jnp.zeros(3), num_samples=1)
    np.testing.assert_allclose(np.linalg.svd(whiten @ warm.state.scale.metric[0])[1], 1, atol=0.05)
    chains = mcmc.sample(second, kernel, warm.state, num_samples=1000, num_warmup=0)
    assert assert_moments(chains, 20 * spread, spread).ess.min() > chains.num_evaluations / 6
    assert chains.samples.dtype == dtype


@pytest.mark.thorough
@pytest.mark.heavy
@pytest.mark.parametrize(("size", "most_gradients"), [(100, 15), (1000, 400)])
def test_the_scaled_normal_with_a_dense_and_a_diagonal_metric(key, size, most_gradients):
    kernel, (first, second) = mcmc.hmc(posteriors.scaled_normal_logdensity), jax.random.split(key)
    warm = mcmc.sample(first, kernel, jnp.zeros(size), num_samples=1, num_chains=8)
    assert warm.state.scale.metric.ndim == (3 if size == 100 else 2)
    chains = mcmc.sample(second, kernel, warm.state, num_samples=1000, num_warmup=0)
    estimate = assert_moments(chains, 0, np.geomspace(0.1, 10, size))
    assert chains.num_evaluations / estimate.ess[1].min() < most_gradients


@pytest.mark.sweep
@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize("num_chains", [4, 4096])
def test_dispersed_starts_on_a_steep_slope_and_one_that_is_nan(key, num_chains):
    starts = np.random.default_rng(0).uniform(-20, 25, (num_chains, 2))
    kernel = mcmc.hmc(lambda x: jnp.sum(1e4 * x - jnp.exp(x)))
    options = {"num_chains": num_chains, "num_samples": 1000 if num_chains == 4 else 10, "per_chain": True}
    assert_moments(mcmc.sample(key, kernel, starts, **options), 9.2102904, 0.01000025)
    starts[0] = np.nan
    chains = mcmc.sample(key, kernel, starts, **options)
    assert chains.status == Status.INVALID_START and np.isnan(chains.samples[0]).all()
    assert chains.samples[1:].std() == pytest.approx(0.01, rel=0.1)


@pytest.mark.slow
def test_walls_and_nans_do_not_poison_the_tuning(key):
    def run(outside):
        kernel = mcmc.hmc(lambda x: jnp.where((x[0] > 0) & (x[0] < 0.01), normal(x[1]), outside))
        return mcmc.sample(key, kernel, jnp.array([0.005, 3.0]), num_samples=2000)

    walled, broken = map(jax.jit(run), (-np.inf, np.nan))
    assert_moments(walled, np.array([0.005, 0]), np.array([0.01 / np.sqrt(12), 1]))
    assert broken.status == Status.NAN_DENSITY and broken.num_nan.all()
    np.testing.assert_array_equal(walled.samples, broken.samples)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_funnel_is_right_or_flagged(key):
    kernel = mcmc.hmc(lambda x: -(x[0] ** 2) / 18 - 4.5 * x[0] + normal(x[1:]) * jnp.exp(-x[0]))
    for own in jax.random.split(key, 5):
        estimate = mcmc.sample(own, kernel, jnp.zeros(10), num_samples=1000).expectation(lambda x: x[0] < -5)
        assert estimate.status or abs(estimate.value - 0.04779) < 3 * estimate.stderr


@pytest.mark.sweep
@pytest.mark.slow
@pytest.mark.parametrize("given", [{"step_size": 0.1}, {"num_steps": 3}])
def test_what_is_given_is_kept_and_the_rest_is_tuned(key, given):
    chains = mcmc.sample(key, mcmc.hmc(lambda x: normal(x / 2), **given), jnp.ones(3), num_samples=1000)
    assert assert_moments(chains, 0, 2).rne.min() > 0.1
    if "num_steps" in given:
        assert chains.num_evaluations == 4 * (1 + 2000 * 3)
    else:  # about a quarter of the period
        assert 2 < chains.state.scale.length[0] < 6 and chains.state.scale.metric is None


def test_rounding_that_hides_the_density_is_flagged(key):
    chains = mcmc.sample(key, mcmc.hmc(lambda x: normal(x) - 1e8, 0.5, 3), 0.0, num_samples=50, num_warmup=0)
    assert chains.status == Status.INACCURATE


def test_a_gpu_takes_eight_gradients_between_waits(key, trace_for):
    trace_for("gpu")
    kernel = mcmc.hmc(lambda x: jnp.cos(x))
    program = jax.make_jaxpr(lambda key: mcmc.sample(key, kernel, 0.0, num_samples=5, num_warmup=0))(key)
    (loop,) = (equation for equation in equations(program) if equation.primitive.name == "while")
    inner = [
        eq.params["length"] for eq in equations(loop.params["body_jaxpr"]) if eq.primitive.name == "scan"
    ]
    assert inner == [8]


def test_in_a_sweep_with_given_settings(key):
    block = mcmc.metropolis_block(mcmc.hmc, step_size=0.5, num_steps=3)
    kernel = mcmc.gibbs(lambda p: normal(p["x"]), {"x": block})
    estimate = jmc.check(
        mcmc.sample(key, kernel, {"x": 0.0}, num_samples=1000).expectation(lambda p: p["x"] ** 2)
    )
    assert abs(estimate.value - 1) < 4 * estimate.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step_size": -1.0}, "step_size"),
        ({"step_size": np.ones(2)}, "step_size"),
        ({"num_steps": 0}, "num_steps"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        mcmc.hmc(normal, **options)
