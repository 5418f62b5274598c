"""Targets on which chains can look well and be wrong, and others on which they can look ill and be right."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import jmc
from jmc import Status, mcmc, supports
from jmc.autodiff.cancellation import with_rounding_error
from jmc.diagnostics.rounding_noise import noise_levels
from jmc.mcmc import report, spreading


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_a_shared_start_is_spread_in_the_targets_own_units_and_inside_its_walls(key, unit):
    kernel = mcmc.random_walk(lambda x: jnp.where(x > -3 * unit, -((x / unit) ** 2) / 2, -jnp.inf))
    starts = jax.jit(lambda: spreading.spread(key, kernel, jnp.float32(0), 9))() / unit
    left, right = starts[starts < 0], starts[starts > 0]
    assert starts[0] == 0 and len(left) == len(right) == 4
    assert np.all((left > -3) & (left < -1.4)) and np.all((right > 7) & (right < 14.2))


@pytest.mark.slow
def test_chains_from_one_start_find_or_flag_a_second_mode(key):
    kernel = mcmc.random_walk(lambda x: jnp.logaddexp(-(x**2) / 2, -((x - 13) ** 2) / 2))

    def run(key):
        return mcmc.sample(key, kernel, 0.0, num_samples=2000).expectation()

    # Four chains that each pick one of two modes all agree in an eighth of the runs.
    runs = jmc.replicate(run, key, 200)
    assert np.mean((runs.status == 0) & (abs(runs.value - 6.5) > 4 * runs.stderr)) < 0.01


@pytest.mark.slow
@pytest.mark.heavy
def test_a_neck_that_the_chains_turn_back_from_is_flagged(key):
    y, noise = np.array([28, 8, -3, 7, -1, 1, 18, 12.0]), np.array([15, 10, 16, 11, 9, 11, 10, 18.0])

    def centred_schools(z):
        tau, mu, theta = jnp.exp(z[0]), z[1], z[2:]
        prior = stats.cauchy.logpdf(tau, 0, 5) + z[0] + stats.norm.logpdf(mu, 0, 5)
        return prior + jnp.sum(stats.norm.logpdf(theta, mu, tau) + stats.norm.logpdf(y, theta, noise))

    @jax.jit
    def run(key):
        chains = mcmc.sample(key, mcmc.hmc(centred_schools), jnp.zeros(10), num_samples=1000)
        return chains.status, chains.num_divergent.sum()

    statuses, divergences = np.array([run(key) for key in jax.random.split(key, 20)]).T
    assert np.all(statuses & (Status.NOT_MIXED | Status.DIVERGENT)) and np.any(divergences == 0)


def test_noise_is_measured_and_a_corner_is_not_taken_for_it():
    starts, ends = jnp.linspace(-1.5, -1, 4), jnp.linspace(1, 2, 4)
    noisy = jax.jit(lambda: noise_levels(lambda x: -abs(x) + 0.3 * jnp.sin(1e5 * x**3), starts, ends))()
    assert np.median(noisy) == pytest.approx(0.3 / np.sqrt(2), rel=0.5)
    assert np.median(jax.jit(lambda: noise_levels(lambda x: -abs(x), starts, ends))()) < 1e-6


def test_the_error_of_a_sum_is_that_of_its_largest_terms_that_vary():
    def error(fn):
        return with_rounding_error(fn, jnp.float32(0.3))[1]

    assert 1 < error(lambda x: -x - 2 * jnp.where(x > 0, (jnp.sin(x) + 3e7) - 3e7, 0)) < 4
    assert error(lambda x: jnp.sin(x) + (jnp.log(7.0) * 3e7 - jnp.log(7.0) * 3e7)) < 1e-7


@pytest.mark.slow
def test_large_terms_that_cancel_are_flagged(key):
    @jax.jit
    def status(trials):
        kernel = mcmc.hmc(
            lambda p: stats.binom.logpmf(0.4 * trials, trials, p), support=supports.interval(0, 1)
        )
        return mcmc.sample(key, kernel, 0.4, num_samples=1000).expectation().status

    assert status(5e7) & Status.INACCURATE and status(5e3) == 0


@pytest.mark.parametrize(("low", "high"), [(-1e7, 1e7), (-1e3, 2e8), (-1e7, np.inf), (-np.inf, 1e7)])
def test_bounds_that_are_far_too_wide_cost_no_digits(low, high):
    support, x = supports.interval(low, high), jnp.array([-900.0, -2e-4, 0.0, 1e-9, 0.3, 50.0])
    back, slopes = jax.jit(lambda u: (support.constrain(u)[0], jax.jacfwd(support.constrain)(u)[0]))(
        u := support.unconstrain(x)
    )
    np.testing.assert_allclose(back, x, rtol=2e-6)
    assert support.constrain(u)[1] == pytest.approx(np.log(abs(np.diag(slopes))).sum(), rel=1e-5)


@pytest.mark.slow
def test_a_constant_entry_is_no_fault_but_an_event_that_was_never_seen_is(key):
    def correlation(x):
        rows = jnp.array([[1.0, 0.0], [x, 1.0]]) / jnp.sqrt(jnp.array([[1.0], [1 + x**2]]))
        return rows @ rows.T

    kernel, sizes = mcmc.random_walk(lambda x: -(x**2) / 2, 2.4), {"num_samples": 4000, "num_warmup": 0}
    kept, plain = (mcmc.sample(key, kernel, 0.0, keep=keep, **sizes) for keep in (correlation, None))
    assert kept.expectation().status == plain.expectation(correlation).status == 0
    *_, verdict, constants = kept.summary().splitlines()
    assert "have mixed" in verdict and "x[0, 0], x[1, 1]" in constants
    assert plain.expectation(lambda x: jnp.stack([x, 1.0 * (x < 9)])).status == Status.NO_VARIATION


@pytest.mark.parametrize(
    ("shift", "flags", "divergences", "words"),
    [
        (0.0, 0, 0, "have mixed"),
        (0.45, 0, 0, "R-hat is not below 1.01 for x[1]."),
        (0.0, 0, 1, "Trajectories diverged"),
        (0.0, Status.LOW_ESS, 0, "The entries at fault: x[1]."),
    ],
)
def test_a_summary_says_that_all_is_well_only_by_the_usual_rule(shift, flags, divergences, words):
    x = np.random.default_rng(0).normal(size=(4, 500, 2)).astype(np.float32)
    x[0, :, 1] += shift
    sound = jmc.Estimate(x.mean((0, 1)), np.full(2, 0.02), 2000, np.full(2, 2000.0), 0)
    chains = jmc.Chains(
        x, x[..., 0], np.ones(4), np.zeros(4, int), None, 0, num_divergent=np.array([divergences])
    )
    text = report.summary(chains, x, sound, np.array([0, flags]))
    assert words in text and ("have mixed" in text) == (words == "have mixed")


def test_a_gradient_that_is_nan_is_named_with_its_remedy(key):
    kernel = mcmc.hmc(lambda x: jnp.where(x > 0, jnp.sqrt(x), 0) - x**2, 0.5, 2)
    with pytest.raises(jmc.SamplingError, match=r"its gradient.*unused branch of a jnp\.where"):
        jmc.check(mcmc.sample(key, kernel, 1.0, num_samples=50, num_warmup=0))


@pytest.mark.parametrize(
    ("thin", "num_samples", "status"), [(2, 20, Status.NOT_MIXED), (25, 1, Status.NOT_MIXED), (3, 20, 0)]
)
def test_draws_of_one_parity_from_a_periodic_chain_are_flagged(key, thin, num_samples, status):
    kernel = mcmc.metropolis(lambda bits: 0.0, jmc.moves.flip_bit())
    chains = mcmc.sample(key, kernel, jnp.zeros(5, bool), num_samples=num_samples, num_warmup=10, thin=thin)
    assert chains.status == status
    assert len(np.unique(chains.samples.sum(axis=-1) % 2)) == (1 if status else 2)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_huge_constant_factor_overflows_no_numpy_square():
    value, _ = with_rounding_error(lambda x: (x + 1) * np.float32(1e30), jnp.float32(1))
    assert value == pytest.approx(2e30)
