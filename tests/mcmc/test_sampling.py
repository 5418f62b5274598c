import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmc
from jmc import Status, backend, mcmc
from jmc.distributions import Uniform


def normal(x):
    return -0.5 * jnp.sum(x**2)


WALK = mcmc.random_walk(normal, 1.0)


@pytest.mark.slow
def test_warmup_thinning_and_block_size_only_select_among_the_same_steps(key, monkeypatch):
    every = mcmc.sample(key, WALK, jnp.zeros(2), num_samples=1003, num_warmup=0)
    thinned = mcmc.sample(key, WALK, jnp.zeros(2), num_samples=131, num_warmup=86, thin=7)
    np.testing.assert_allclose(thinned.samples, every.samples[:, 92::7], atol=1e-4)
    np.testing.assert_allclose(thinned.state.position, every.samples[:, -1], atol=1e-4)
    moved = np.any(np.diff(every.samples[:, 85:], axis=1) != 0, axis=-1)
    np.testing.assert_allclose(thinned.acceptance_rate, moved.mean(axis=1), rtol=1e-6)

    monkeypatch.setattr(backend, "block_elements", lambda: 40)
    kept = mcmc.sample(key, WALK, jnp.zeros(2), num_samples=100, num_warmup=0, thin=10, keep=jnp.sum)
    np.testing.assert_allclose(kept.samples, every.samples[:, 9::10].sum(axis=-1), atol=1e-4)


def test_memory_is_that_of_what_is_kept(key):
    def temporary_bytes(steps):
        kernel = mcmc.random_walk(normal, 0.2)
        run = jax.jit(
            lambda key: mcmc.sample(
                key, kernel, jnp.zeros(200), num_samples=steps, num_warmup=0, keep=jnp.sum
            )
        )
        return run.lower(key).compile().memory_analysis().temp_size_in_bytes

    assert temporary_bytes(20_000) < 4 * 20_000 * 200 * 4 / 10


@pytest.mark.slow
def test_continuing_keeps_the_tuning_and_the_positions(key):
    kernel = mcmc.random_walk(lambda x: normal(x / jnp.array([1e-3, 1e3])))
    first = mcmc.sample(key, kernel, jnp.zeros(2), num_samples=10, num_chains=32)
    more = mcmc.sample(jax.random.fold_in(key, 1), kernel, first.state, num_samples=500, num_warmup=0)
    np.testing.assert_array_equal(more.state.scale, first.state.scale)
    assert 0.4 < np.mean(more.samples[:, 0] == first.samples[:, -1]) < 1
    variance = jmc.check(more.expectation(jnp.square))
    assert np.all(np.abs(variance.value - np.array([1e-6, 1e6])) < 4 * variance.stderr)
    with pytest.raises(ValueError, match="holds 32 chains"):
        mcmc.sample(key, kernel, first.state, num_samples=1, num_chains=8)


def test_one_start_or_one_each(key):
    def shape(kernel, start, **options):
        return jax.eval_shape(lambda: mcmc.sample(key, kernel, start, num_samples=5, **options).samples).shape

    assert shape(WALK, jnp.zeros(4)) == (4, 5, 4)
    assert shape(WALK, [0.0, 0]) == (4, 5, 2)
    assert shape(WALK, jnp.zeros(4), per_chain=True) == (4, 5)
    assert shape(mcmc.random_walk(lambda x: -(x**2), 1.0), jnp.zeros(4)) == (4, 5)
    assert shape(mcmc.random_walk(lambda x: -x @ x, 1.0), jnp.zeros((4, 2))) == (4, 5, 2)
    assert shape(WALK, jnp.zeros((4, 2)), per_chain=False) == (4, 5, 4, 2)
    with pytest.raises(ValueError, match="per_chain=True or per_chain=False"):
        shape(WALK, jnp.zeros((4, 2)))
    with pytest.raises(ValueError, match="first axis of num_chains=4"):
        shape(WALK, jnp.zeros((3, 2)), per_chain=True)


@pytest.mark.slow
def test_a_start_outside_the_support_fails_that_chain_alone(key):
    kernel = mcmc.random_walk(lambda x: jnp.where(x > 0, -x, -jnp.inf))
    chains = mcmc.sample(key, kernel, jnp.array([1.0, -1.0, 2.0, 1.0]), num_samples=3000)
    assert chains.status == Status.INVALID_START
    assert np.isnan(chains.samples[1]).all() and np.isnan(chains.expectation().value)
    others = chains.samples[np.array([0, 2, 3])]
    assert abs(others.mean() - 1) < 4 * jmc.diagnostics.mcse(others)


def test_a_start_that_the_independence_proposal_cannot_reach_is_flagged(key):
    chains = mcmc.sample(key, mcmc.independent(normal, Uniform(0.0, 1.0)), 2.0, num_samples=5, num_warmup=0)
    assert chains.status == Status.INVALID_START


@pytest.mark.slow
def test_nan_densities_are_rejected_counted_and_flagged(key):
    kernel = mcmc.random_walk(lambda x: jnp.log(x) - x, 2.0)
    chains = mcmc.sample(key, kernel, 1.0, num_samples=5000, num_warmup=0)
    assert chains.status == Status.NAN_DENSITY and np.all(chains.samples > 0)
    chance = float(np.mean(jax.scipy.stats.norm.cdf(-chains.samples / 2)))
    assert chains.num_nan.sum() == pytest.approx(20_000 * chance, abs=4 * np.sqrt(20_000 * chance))
    estimate = chains.expectation()
    assert estimate.status == Status.NAN_DENSITY and abs(estimate.value - 2) < 4 * estimate.stderr
    assert "NAN_DENSITY" in repr(chains)


def test_progress_is_opt_in(key, capsys):
    jax.block_until_ready(mcmc.sample(key, WALK, 0.0, num_samples=300, num_warmup=0, progress=True))
    jax.effects_barrier()
    assert capsys.readouterr().err.endswith("100% of 300 steps\n")


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"num_samples": 0}, ValueError, "num_samples"),
        ({"num_samples": 1e3}, TypeError, "num_samples must be an integer"),
        ({"num_warmup": -1}, ValueError, "num_warmup"),
        ({"thin": 0}, ValueError, "thin"),
        ({"thin": 2**30}, ValueError, r"below 2\^30"),
        ({"num_chains": 0}, ValueError, "num_chains"),
        ({"kernel": normal}, TypeError, "wrap a log-density"),
        ({"initial_position": {}}, ValueError, "initial_position"),
        ({"keep": "mu"}, TypeError, "keep"),
        ({"key": 0}, TypeError, "key must be a PRNG key"),
    ],
)
def test_bad_arguments_are_named(key, options, error, words):
    with pytest.raises(error, match=words):
        mcmc.sample(**{"key": key, "kernel": WALK, "initial_position": 0.0, "num_samples": 5, **options})


def test_noise_by_step_and_by_block_give_the_same_chains(key, monkeypatch):
    kernel = mcmc.random_walk(lambda x: -0.5 * jnp.sum(x**2))

    def run():
        return mcmc.sample(key, kernel, jnp.zeros(2), num_samples=5, num_warmup=20, thin=3).samples

    by_block = run()
    monkeypatch.setattr("jmc.execution.driver.LARGE_STEP", 1)
    np.testing.assert_allclose(run(), by_block, atol=1e-4)


def test_a_forgotten_sum_is_warned_of(key, recwarn):
    kernel, options = mcmc.random_walk(lambda x: -x * x / 2, 1.0), {"num_samples": 2, "num_warmup": 0}
    mcmc.sample(key, kernel, np.arange(4.0), **options)
    assert not [warning for warning in recwarn if "per_chain" in str(warning.message)]
    with pytest.warns(UserWarning, match="per_chain=True") as caught:
        assert mcmc.sample(key, kernel, np.zeros(4), **options).samples.shape == (4, 2)
    assert __file__ in [warning.filename for warning in caught]


@pytest.mark.sweep
@pytest.mark.slow
@pytest.mark.parametrize("make", [mcmc.random_walk, lambda fn: mcmc.hmc(fn, support=jmc.supports.positive)])
@pytest.mark.parametrize("keep", [None, lambda x: x["c"]])
def test_many_leaves_take_the_same_steps_as_one_vector(key, monkeypatch, make, keep):
    start = {name: jnp.ones((2,) * (name == "c")) for name in "abcdefghi"}
    kernel = make(lambda x: sum(map(normal, x.values())))

    def run():
        chains = mcmc.sample(key, kernel, start, num_samples=5, num_warmup=0, keep=keep)
        return chains.samples, chains.state, chains.statistics

    flat = run()
    monkeypatch.setattr("jmc.mcmc.flattening.MAX_LEAVES", 99)
    jax.clear_caches()
    chex.assert_trees_all_close(flat, run(), rtol=1e-3, atol=1e-4)
