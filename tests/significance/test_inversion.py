import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jmc
from jmc import Status
from jmc.distributions.noise import normal, uniform
from jmc.problems.inference import gamma_sample


@pytest.fixture(scope="module")
def binomial_intervals():
    @jax.jit
    def repeat(successes, sign):
        def run(key):
            def tosses(key, p):
                return uniform(key, (20,)) < p

            data = jnp.arange(20) < successes
            return jmc.confidence_interval(
                key,
                lambda x: sign * x.mean(),
                tosses,
                data,
                successes / 20,
                num_steps=8000,
                low=0.0,
                high=1.0,
            )

        return jmc.replicate(run, jax.random.key(0, impl="philox4x32"), 32)

    return repeat


@pytest.mark.parametrize(
    ("successes", "exact"), [(7, [0.153909, 0.592189]), (0, [0, 0.168433]), (20, [0.831567, 1])]
)
@pytest.mark.heavy
@pytest.mark.slow
def test_binomial_limits_are_clopper_and_pearsons(binomial_intervals, successes, exact):
    found = jmc.check(binomial_intervals(successes, 1.0))
    for values, errors, limit in zip(found.value.T, found.stderr.T, exact, strict=True):
        if limit in (0, 1):
            assert np.all(values == limit) and np.all(errors == 0)
        else:
            z = (values - limit) / errors
            assert abs(z.mean()) < 4 / 32**0.5 and abs(z.std() - 1) < 4 / 64**0.5


@pytest.mark.slow
def test_a_statistic_that_falls_is_flagged(binomial_intervals):
    assert np.all(binomial_intervals(7, -1.0).status == Status.NOT_CONVERGED)


@pytest.mark.slow
def test_a_sphere_in_three_dimensions_is_cut_by_its_bound(key):
    def distance(x, mean):
        return jnp.sum((x - mean) ** 2)

    def measure(key, mean):
        return mean + normal(key, (3,))

    def run(estimate):
        low = [-1.0, -np.inf, -np.inf]
        return jmc.confidence_region(
            key, distance, measure, np.zeros(3), estimate, num_steps=4000, level=0.9, low=low
        )

    with jax.numpy_rank_promotion("raise"):
        regions = jax.vmap(run)(jnp.array([[0.2, 0.0, 0.0], [9.0, 0.0, 0.0]]))
    assert regions.status.tolist() == [0, Status.NOT_CONVERGED]  # the second starts outside the region
    radii, errors = (np.linalg.norm(x[0], axis=1) for x in (regions.value, regions.stderr))
    is_cut, radius = errors == 0, stats.chi(3).ppf(0.9)
    assert (
        is_cut.any()
        and np.allclose(regions.value[0, is_cut, 0], -1, atol=1e-3)
        and radii[is_cut].max() < radius
    )
    assert np.all(abs(radii - radius)[~is_cut] < 4 * errors[~is_cut])


def likelihood_ratio(x, shape, scale):
    """In NumPy and float64, along the last axis, sharing no code with the library."""
    mean, mean_log = x.mean(axis=-1), np.log(x).mean(axis=-1)
    gap = np.log(mean) - mean_log
    best = 0.5 / gap
    for _ in range(4):
        best -= (np.log(best) - special.digamma(best) - gap) / (1 / best - special.polygamma(1, best))

    def loglikelihood(a, b):
        return (a - 1) * mean_log - mean / b - a * np.log(b) - special.gammaln(a)

    return 2 * x.shape[-1] * (loglikelihood(best, mean / best) - loglikelihood(shape, scale))


@pytest.mark.heavy
@pytest.mark.thorough
def test_the_gamma_region_covers_by_independent_simulation(key):
    """If a boundary point were the truth, 90% of data sets would fit it better than ours, so cover it."""
    steps, draws = 30_000, 40_000
    region = jmc.check(jmc.problems.get("gamma_region")(key, num_directions=6, num_steps=steps))
    x, random = np.asarray(gamma_sample(), float), np.random.default_rng(0)
    coverages = [
        np.mean(likelihood_ratio(random.gamma(*point, (draws, 20)), *point) < likelihood_ratio(x, *point))
        for point in np.asarray(region.value, float)
    ]
    assert np.all(abs(np.array(coverages) - 0.9) < 4 * 0.3 * (1 / steps + 1 / draws) ** 0.5)
    assert (
        abs(np.mean(coverages) - 0.9) < 4 * 0.3 * (1 / steps + 1 / (6 * draws)) ** 0.5
    )  # chi-squared: 0.889


def test_the_stated_answers_for_the_gamma_likelihood_ratio():
    ratios = likelihood_ratio(np.random.default_rng(1).gamma(7, 13, (200_000, 20)), 7, 13)
    critical, coverage = (
        jmc.problems.get(name).answer()["value"]
        for name in ("gamma_critical_value", "gamma_chi_squared_coverage")
    )
    for bound, share in [(critical, 0.9), (stats.chi2(2).ppf(0.9), coverage)]:
        assert abs(np.mean(ratios <= bound) - share) < 4 * 0.3 / 200_000**0.5


def test_bad_arguments_and_derivatives(key):
    def measure(key, mean):
        return mean + normal(key, jnp.shape(mean))

    def interval(observed=0.0, estimate=0.0, **options):
        return jmc.confidence_interval(
            key, jnp.sum, measure, observed, estimate, num_steps=9, **options
        ).value[0]

    def region(estimate=(0.0, 0.0), **options):
        return jmc.confidence_region(key, jnp.dot, measure, np.zeros(2), estimate, num_steps=9, **options)

    for fn, change in [
        (interval, {"level": 95}),
        (interval, {"low": 1.0}),
        (interval, {"estimate": np.zeros(2)}),
        (interval, {"observed": np.zeros(2)}),
        (region, {"estimate": 0.0}),
        (region, {"num_directions": 0}),
        (region, {"covariance": np.ones((2, 2))}),
        (region, {"covariance": np.eye(3)}),
    ]:
        with pytest.raises(ValueError, match=next(iter(change))):
            fn(**change)
    with pytest.raises(TypeError, match="no derivative"):
        jax.eval_shape(jax.grad(interval), 0.0)
