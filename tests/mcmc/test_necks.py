"""Draws that stop at the mouth of a neck are flagged, and those at a mere sharp peak are not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import jmc
from jmc import Status, mcmc
from jmc.diagnostics.necks import neck_flag
from jmc.distributions import Normal, Uniform


def centred(x):
    return stats.norm.logpdf(x[0], 0, 1.5) + jnp.sum(stats.norm.logpdf(x[1:], 0, jnp.exp(x[0])))


def sharp_peak(x):
    return -jnp.sum(abs(x))


def test_the_highest_draws_must_both_stick_and_be_spread_out():
    random = np.random.default_rng(0)
    open_above, bounded = random.exponential(size=4000), -random.exponential(size=4000)
    is_moving = random.random(4000) < 0.3

    def status(heights, do_the_highest_move):
        has_moved = is_moving[: len(heights)] & (do_the_highest_move | (heights < np.quantile(heights, 0.9)))
        return neck_flag(jnp.asarray(heights), jnp.asarray(has_moved), 0.15)

    assert status(open_above, False) == Status.STUCK
    assert status(open_above, True) == status(bounded, False) == 0
    assert status(np.where(np.arange(4000) % 3, open_above, -np.inf), True) == 0
    assert status(open_above[:40], False) == 0  # too few to tell


@pytest.mark.slow
@pytest.mark.parametrize("kernel_fn", [mcmc.random_walk, pytest.param(mcmc.mala, marks=pytest.mark.thorough)])
def test_chains_flag_a_neck_but_not_a_sharp_peak(key, kernel_fn):
    def run(is_neck, key):
        kernel = kernel_fn(lambda x: jnp.where(is_neck, centred(x), sharp_peak(x)))
        chains = mcmc.sample(key, kernel, jnp.full(4, 0.5), num_samples=4000)
        return chains.expectation(lambda x: x[0] < 0), chains.reweight(lambda x: 0.0).status

    runs = jax.jit(lambda is_neck: jmc.replicate(lambda key: run(is_neck, key), key, 40))
    (neck, reweighted), (peak, _) = runs(True), runs(False)
    assert np.mean(neck.status == 0) < 0.15 and np.any(neck.status == Status.STUCK)  # which no other flag saw
    np.testing.assert_array_equal(reweighted & Status.STUCK, neck.status & Status.STUCK)
    assert np.mean(peak.status == 0) > 0.8


@pytest.mark.slow
def test_smc_flags_a_neck_but_not_a_sharp_peak(key):
    @jax.jit
    def run(key, is_neck):
        loglikelihood = lambda x: jnp.where(is_neck, centred(x), sharp_peak(x))  # noqa: E731
        prior = Uniform(jnp.full(4, -15.0), 15.0)
        return jmc.smc(key, loglikelihood, prior, num_particles=2048, num_scouts=0).status

    keys = jax.random.split(key, 10)
    assert np.count_nonzero([run(key, True) & Status.STUCK for key in keys]) >= 8
    assert np.count_nonzero([run(key, False) for key in keys]) <= 2


def test_many_moves_from_the_very_top_show_that_it_is_a_peak():
    heights = jnp.asarray(np.random.default_rng(0).exponential(size=40_000))
    has_moved = jnp.arange(40_000) % jnp.where(heights > 2, 20, 2) == 0
    assert neck_flag(heights, has_moved, 0.15, enough_moves=50) == Status.STUCK
    assert neck_flag(heights, has_moved, 0.15, enough_moves=5) == 0


@pytest.mark.slow
def test_one_block_of_a_sweep_that_stops_at_a_neck_is_flagged(key):
    blocks = {"log_spread": mcmc.metropolis_block(), "groups": mcmc.metropolis_block()}
    sweep = mcmc.gibbs(lambda p: centred(jnp.append(p["log_spread"], p["groups"])), blocks)

    def status(key):
        chains = mcmc.sample(key, sweep, {"log_spread": 0.0, "groups": jnp.ones(3)}, num_samples=4000)
        return chains.expectation(lambda p: p["log_spread"]).status

    assert np.mean(jmc.replicate(status, key, 40) & Status.STUCK != 0) > 0.5


@pytest.mark.slow
def test_an_independence_sampler_may_dwell_on_bounded_weights(key):
    kernel = mcmc.independent(lambda x: -jnp.sum((x - 0.8) ** 2) / 1.6, Normal(jnp.zeros(8), 2.0))
    mean = mcmc.sample(key, kernel, jnp.zeros(8), num_samples=50_000).expectation(lambda x: x[0])
    assert not mean.status & (Status.STUCK | Status.MISSED_MODE) and abs(mean.value - 0.8) < 4 * mean.stderr


def test_an_independence_sampler_flags_a_proposal_that_is_too_light(key):
    def mean(scale):
        kernel = mcmc.independent(lambda x: -x * x / 2, Normal(0.0, scale))
        return mcmc.sample(key, kernel, 0.0, num_samples=4000).expectation(jnp.square)

    means = jax.jit(jax.vmap(mean))(jnp.array([0.4, 1.5]))
    assert means.status[0] & Status.HEAVY_TAILS
    assert means.status[1] == 0 and abs(means.value[1] - 1) < 4 * means.stderr[1]
