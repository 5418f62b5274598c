"""The particle loop, as a user of `jmc.extend` runs it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jmc
from jmc import Status, extend
from jmc.particles import jackknife
from jmc.particles.islands import Islands

DATA = np.array([0.4, 1.9, 2.2, 0.7, -1.0, -2.5])


def local_level(noise=0.5, **options):
    """A random walk from 0 that is seen with noise, as a bootstrap filter."""
    return extend.FeynmanKac(
        start=lambda key, count: (jnp.zeros(count), jnp.zeros(count), None),
        propagate=lambda key, now: (now.particles + extend.normal(key, now.particles.shape), None),
        weigh=lambda now: jax.scipy.stats.norm.logpdf(jnp.asarray(DATA)[now.step], now.particles, noise),
        **options,
    )


def exact(count):
    """The log-likelihood of so many data, and the mean of the last state."""
    walk = 1.0 + np.minimum.outer(np.arange(count), np.arange(count))
    seen = walk + 0.25 * np.eye(count)
    return stats.multivariate_normal(cov=seen).logpdf(DATA[:count]), walk[-1] @ np.linalg.solve(
        seen, DATA[:count]
    )


def test_a_filter_matches_kalmans_and_keeps_its_history(key):
    model = local_level(record=lambda now: {"mean": now.weights @ now.particles})
    last, history = extend.run_particles(key, model, num_particles=20_001, num_steps=6)
    evidence = jmc.check(last.log_evidence)
    assert abs(evidence.value - exact(6)[0]) < 4 * evidence.stderr < 0.15
    assert last.particles.shape == (20_001,) and last.step == 6
    np.testing.assert_allclose(history["mean"], [exact(count)[1] for count in range(1, 7)], atol=0.03)


@pytest.mark.slow
def test_the_evidence_is_unbiased_on_uneven_islands_and_its_error_covers(key):
    def run(count):
        def once(key):
            return extend.run_particles(key, local_level(), num_particles=count, num_steps=6)[0].log_evidence

        return jmc.replicate(once, key, 2000)

    ratios = np.exp(np.float64(run(67).value) - exact(6)[0])
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.1
    low, high = run(2001).interval()
    assert 0.93 < np.mean((low < exact(6)[0]) & (high > exact(6)[0])) < 0.98


def test_a_run_ends_when_its_model_says_so_or_at_its_bound(key):
    for limit, steps in ((3, 3), (99, 5)):
        model = local_level(goes_on=lambda now, limit=limit: now.step < limit)
        assert extend.run_particles(key, model, num_particles=64, num_steps=5)[0].step == steps


@pytest.mark.parametrize(("weight", "bit"), [(-np.inf, Status.ZERO_WEIGHTS), (np.nan, Status.NOT_FINITE)])
def test_weights_that_fail_give_no_number(key, weight, bit):
    model = local_level()._replace(weigh=lambda now: jnp.where(now.step == 1, weight, 0 * now.particles))
    evidence = extend.run_particles(key, model, num_particles=64, num_steps=4)[0].log_evidence
    assert evidence.status & bit and np.isnan(evidence.value)


def test_a_derivative_and_bad_arguments_are_refused(key):
    def evidence(noise):
        return extend.run_particles(key, local_level(noise), num_particles=64, num_steps=2)[
            0
        ].log_evidence.value

    with pytest.raises(TypeError, match="resampling makes discrete choices"):
        jax.make_jaxpr(jax.grad(evidence))(0.5)
    sizes = {"num_particles": 64, "num_steps": 2}
    with pytest.raises(ValueError, match="weigh must give arrays whose last axis"):
        extend.run_particles(key, local_level()._replace(weigh=lambda now: jnp.zeros(())), **sizes)
    with pytest.raises(ValueError, match="no record"):
        extend.run_particles(key, local_level(record=lambda now: 0, goes_on=lambda now: True), **sizes)
    with pytest.raises(TypeError, match="FeynmanKac"):
        extend.run_particles(key, jnp.cos, **sizes)


def test_resampling_stays_on_each_island_and_keeps_its_weight(key):
    islands, weights = Islands(998, 4), np.random.default_rng(0).exponential(size=1000) ** 3
    weights[1::4], weights[998:], weights[:400:2] = 0, 0, 0
    with np.errstate(divide="ignore"):
        ancestors, log_weights = islands.resample(key, jnp.asarray(np.log(weights)))
    assert np.all(ancestors % 4 == np.arange(1000) % 4)
    np.testing.assert_allclose(islands.sums(jnp.exp(log_weights)), weights.reshape(-1, 4).sum(0), rtol=1e-5)
    copies = np.bincount(ancestors[np.isfinite(log_weights)], minlength=1000)
    expected = np.nan_to_num(weights / np.exp(np.tile(log_weights[:4], 250)).clip(1e-30))
    assert np.all(abs(copies - expected) < 1 + 1e-4) and not copies[weights == 0].any()


def test_the_jackknife_of_a_plain_mean_is_its_standard_error():
    values = np.random.default_rng(0).normal(size=12)
    error = jackknife.standard_error(jackknife.leave_one_out(jnp.asarray(values), jnp.ones(12)))
    assert float(error) == pytest.approx(stats.sem(values), rel=1e-5)
