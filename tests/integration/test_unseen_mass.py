"""Errors that the spread of the points cannot show."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jmc
from jmc import Status
from jmc import distributions as d
from jmc.streaming import skewness


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sobol", "stratified"])
def test_a_jump_that_most_replicates_miss_is_in_the_error_bar(key, method):
    level = 700.05 / 1024  # just inside a stratum

    def once(key):
        return jmc.expectation(key, lambda u: u * (u < level), d.Uniform(), num_samples=2**14, method=method)

    low, high = jmc.replicate(once, key, 100).interval()
    assert np.mean((low < level**2 / 2) & (level**2 / 2 < high)) > 0.9


@pytest.mark.slow
def test_a_loss_beyond_the_reach_of_the_draws_is_flagged_if_it_matters(key):
    @jax.jit
    def status(loss):
        parts = d.Joint({"routine": d.Normal(), "blowout": d.Bernoulli(1e-6)})
        cost = lambda x: x["routine"] + loss * x["blowout"]  # noqa: E731
        return jmc.expectation(key, cost, parts, num_samples=10_000).status

    assert status(1e3) == 0 and status(1e6) == Status.LOW_ESS


@pytest.mark.slow
def test_a_spike_at_a_limit_is_in_the_error_bar(key):
    density = lambda t: 0.02e6 * jnp.exp(-1e6 * t) + 0.98 * 2 * t  # noqa: E731
    found = jmc.integrate(key, density, 0.0, 1.0, num_samples=4096, method="sobol")
    assert found.value == pytest.approx(0.98, abs=1e-3) and found.stderr == pytest.approx(0.02, rel=0.3)


@pytest.mark.parametrize("law", [stats.norm(), stats.expon()])
def test_widened_intervals_from_16_parts_cover_whether_or_not_those_are_skewed(law):
    parts = law.rvs((20_000, 16), random_state=0)
    reach = stats.t.ppf(0.975, 15) * stats.sem(parts, axis=1) * skewness.widening(jnp.asarray(parts))
    assert 0.94 < np.mean(abs(parts.mean(axis=1) - law.mean()) < reach) < 0.965


@pytest.mark.slow
@pytest.mark.parametrize(
    "loss",
    [
        lambda size: (lambda i: jnp.array([0.0, size, 1.0])[i], d.Categorical([0.5, 1e-6, 0.5])),
        lambda size: (lambda x: x, d.Mixture([1.0, 1e-6], [d.Normal(), d.Normal(size, 1.0)])),
        lambda size: (lambda z: z + size * jnp.maximum(z - 4.4, 0), d.Normal()),
    ],
    ids=["category", "component", "kink"],
)
def test_a_rare_loss_is_found_however_it_is_written(key, loss):
    status = jax.jit(lambda size: jmc.expectation(key, *loss(size), num_samples=10_000).status)
    assert status(1e2) == 0 and status(1e7) == Status.LOW_ESS


@pytest.mark.slow
def test_a_steep_rise_that_levels_off_is_no_pole(key):
    found = jmc.integrate(key, lambda t: 3e3 * jnp.exp(-3e3 * t), 0.0, 1.0, num_samples=4096, method="sobol")
    assert not found.status & Status.INACCURATE and abs(found.value - 1) < 3 * found.stderr
