"""Every scalar family against SciPy, over a grid that includes the extremes. One program serves each."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from jmc import distributions as d
from tests.distributions.quick import quick_jit

INF, NAN = np.inf, np.nan
LANES, DRAWS = 16, 20_000
LEVELS = np.array([1e-25, 1e-10, 1e-4, 0.03, 0.3, 0.5])[:, None]


@dataclasses.dataclass(frozen=True, eq=False)
class Family:
    ours: Callable
    scipy: Callable
    grid: list
    invalid: list
    # Maps two numbers in [0.05, 20] to valid parameters.
    arbitrary: Callable = lambda s, t: (s, t)
    # SciPy's own absolute error in a tail.
    blur: float = 0.0


def location_scale(ours, scipy):
    grid = [(0, 1), (-3, 0.01), (1e4, 1), (0, 1e-20), (5, 1e6)]
    return Family(ours, scipy, grid, [(0, -1), (0, 0), (NAN, 1), (INF, 1)])


FAMILIES = {
    "Normal": location_scale(d.Normal, stats.norm),
    "Laplace": location_scale(d.Laplace, stats.laplace),
    "Cauchy": location_scale(d.Cauchy, stats.cauchy),
    "Gumbel": location_scale(d.Gumbel, stats.gumbel_r),
    "Weibull": Family(
        d.Weibull,
        lambda shape, scale: stats.weibull_min(shape, scale=scale),
        [(0.1, 1), (0.5, 1e10), (1, 1), (2, 1e-10), (3.6, 7), (12, 400), (300, 1)],
        [(0, 1), (-1, 1), (NAN, 1), (INF, 1), (1, 0)],
        lambda s, t: (0.1 + s, t),
    ),
    "Uniform": Family(
        d.Uniform,
        lambda a, b: stats.uniform(a, b - a),
        [(0, 1), (-1e6, 1e6), (1e4, 1e4 + 1), (0, 1e-10)],
        [(1, 1), (2, 1), (0, INF), (NAN, 1)],
        lambda s, t: (-s, t),
        blur=1e-15,
    ),
    "Exponential": Family(
        d.Exponential,
        lambda rate, loc: stats.expon(loc, 1 / rate),
        [(1, 0), (1, 4.5), (1e10, 0), (1e-10, -3)],
        [(0, 0), (-1, 0), (1, NAN)],
    ),
    "StudentT": Family(
        d.StudentT,
        lambda df, loc: stats.t(df, loc),
        [(0.5, 0), (1, 0), (2, 0), (3, 5), (30, 0), (1e4, 0), (1e9, 0)],
        [(0, 0), (-1, 0), (NAN, 0)],
        lambda s, t: (0.5 + s, t),
    ),
    "Gamma": Family(
        d.Gamma,
        lambda a, scale: stats.gamma(a, scale=scale),
        [(0.01, 1), (0.3, 1e5), (0.99, 1), (1, 1), (2.5, 1e-5), (7, 13), (300, 1), (1e5, 1)],
        [(0, 1), (-1, 1), (NAN, 1), (INF, 1), (1, -1)],
    ),
    "Beta": Family(
        d.Beta,
        stats.beta,
        [(0.01, 0.01), (0.5, 0.5), (1, 1), (2, 3), (0.05, 50), (50, 0.3), (1, 1e6), (3e3, 1e3), (1e5, 1e5)],
        [(0, 1), (1, -1), (NAN, 1), (1, INF)],
    ),
    "TruncatedNormal": Family(
        d.TruncatedNormal,
        lambda loc, scale, low, high: stats.truncnorm((low - loc) / scale, (high - loc) / scale, loc, scale),
        [
            *[(0, 1, a, b) for a, b in [(4.5, INF), (5.25, 1e6), (13, INF), (40, INF), (100, 101)]],
            *[(0, 1, -b, -a) for a, b in [(4.5, INF), (5.25, 1e6), (40, INF), (100, 101)]],
            *[(0, 1, -INF, INF), (1, 2, 0, INF), (0, 1, -1, 0.2), (0, 100, 0, 1)],
        ],
        [(0, 1, 2, 1), (0, -1, 0, 1), (0, 1, NAN, 1)],
        lambda s, t: (s, t, 5, 5 + t),
        blur=1e-11,
    ),
    "Poisson": Family(
        d.Poisson,
        stats.poisson,
        [(1e-10,), (0.01,), (2,), (9.99,), (10,), (14.7,), (100,), (3e4,)],
        [(NAN,), (INF,), (-1,), (1e30,)],
        lambda s, t: (s * t,),
    ),
    "Binomial": Family(
        d.Binomial,
        stats.binom,
        [
            (1, 0.3),
            (7, 0.9),
            (19, 0.5),
            (20, 0.5),
            (40, 0.74),
            (1e4, 1e-9),
            (1e6, 9e-6),
            (1e6, 1.1e-5),
            (3e4, 0.4),
        ],
        [(-1, 0.5), (2.5, 0.5), (NAN, 0.5), (1e30, 0.5), (5, 1.5), (5, NAN)],
        lambda s, t: (round(5 * s), t / 20.5),
    ),
}


@functools.cache
def program(family, dtype):
    def run(key, parameters, x):
        with jax.numpy_rank_promotion("raise"):
            dist, levels = family.ours(*parameters), LEVELS.astype(x.dtype)
            draws = dist.sample(key, (DRAWS,))
            return draws, dist.log_prob(x), dist.cdf(x), dist.sf(x), dist.icdf(levels), dist.isf(levels)

    return jax.jit(run) if dtype == "float32" else quick_jit(run)


class Run:
    """A family's outputs at these parameters, and at its invalid ones in further lanes."""

    def __init__(self, family, grid, dtype, seed=0):
        size, self.info = len(grid), np.finfo(dtype)
        rows = np.array([*grid, *(family.invalid * LANES)[: LANES - size]], dtype)
        self.exact = family.scipy(*rows[:size].T.astype(float))
        self.is_discrete, self.blur = hasattr(self.exact, "pmf"), family.blur
        levels = np.maximum(LEVELS, 1e-10) if self.is_discrete else LEVELS  # as far as SciPy can invert
        low, high = self.exact.support()
        ends = [low - 1, high + 1, np.full(size, -INF), np.full(size, INF)]
        with np.errstate(all="ignore"):
            x = np.vstack([self.exact.ppf(levels), self.exact.isf(levels), *ends]).astype(dtype)
        self.x = np.where(np.abs(x) < self.info.tiny, self.info.tiny, x).astype(float)
        padded = np.pad(self.x, [(0, 0), (0, LANES - size)], mode="edge").astype(dtype)
        outputs = jax.device_get(
            program(family, dtype)(jax.random.key(seed, impl="philox4x32"), rows.T, padded)
        )
        self.draws, self.log_prob, self.cdf, self.sf, self.icdf, self.isf = (a[:, :size] for a in outputs)
        self.invalid = [a[:, size:] for a in outputs]

    def around(self, x, ulps):
        """The ends of the interval of real numbers that x stands for."""
        x = x.astype(float)
        if self.is_discrete:
            return x - 1, x
        spread = self.info.eps * ulps * np.abs(np.clip(x, -self.info.max, self.info.max))
        return np.where(x == self.info.tiny, 0, x - spread), x + spread

    def assert_inverts(self):
        """Each quantile is within a few roundings of one whose tail is right to a few digits fewer."""
        slack = LEVELS * self.info.eps * 200 * (1 - np.log(LEVELS)) + self.blur
        for x, tail in [(self.icdf, self.exact.cdf), (self.isf, self.exact.sf)]:
            tails = np.array([tail(end) for end in self.around(x, 4)])
            is_right = (tails.min(0) <= LEVELS + slack) & (tails.max(0) >= LEVELS - slack)
            assert np.all(is_right | (np.abs(x) > 1e34)), np.argwhere(~is_right)

    def assert_in_support(self):
        low, high = self.exact.support()
        assert np.all(np.isfinite(self.draws) & (self.draws >= low - 1e-12) & (self.draws <= high + 1e-12))


@pytest.fixture(params=FAMILIES)
def run(request, dtype):
    return cached_run(FAMILIES[request.param], dtype)


@functools.cache
def cached_run(family, dtype):
    return Run(family, family.grid, dtype)


@pytest.mark.slow
def test_draws_fit(run):
    run.assert_in_support()
    # Spreading each draw over the probability that it stands for makes it uniform, even at an atom.
    draws = run.draws.astype(float)
    below, above = run.around(draws, 0)
    if not run.is_discrete:
        below = np.minimum(below, (draws + np.nextafter(run.draws, -INF)) / 2)
        above = np.where(draws == 1 - run.info.epsneg, 1, (draws + np.nextafter(run.draws, INF)) / 2)
    below, above = run.exact.cdf(below), run.exact.cdf(above)
    u = below + np.random.default_rng(0).random(draws.shape) * (above - below)
    assert stats.kstest(u, "uniform", axis=0, method="asymp").pvalue.min() > 1e-4
    assert stats.kstest(u.ravel(), "uniform", method="asymp").pvalue > 1e-4
    rare = np.sum((u < 0.002) | (u > 0.998), axis=0)
    assert np.abs(rare - 0.004 * DRAWS).max() < 4.5 * np.sqrt(0.004 * DRAWS)


def test_densities_and_tails_are_right_far_out(run):
    exact, eps = run.exact, run.info.eps
    with np.errstate(all="ignore"):
        log_prob = exact.logpmf if run.is_discrete else exact.logpdf
        for ours, theirs in [
            (run.log_prob, log_prob),
            (np.log(run.cdf), exact.logcdf),
            (np.log(run.sf), exact.logsf),
        ]:
            expected = np.where(np.isinf(run.x) & (theirs is log_prob), -INF, theirs(run.x))
            # Allow for what a few roundings of x would change, and for SciPy's own cancellation.
            wobble = 0 if run.is_discrete else np.abs(np.subtract(*map(theirs, run.around(run.x, 4))))
            tolerance = (200 * eps + 1e-9) * (1 + np.abs(expected)) + np.nan_to_num(wobble, nan=0, posinf=0)
            is_right = (ours == expected) | (np.abs(ours - expected) <= tolerance) & np.isfinite(expected)
            if theirs is not log_prob:
                is_right |= np.abs(np.exp(ours) - np.exp(expected)) < run.blur + 1e-35
            assert is_right.all(), (theirs.__name__, np.argwhere(~is_right))


def test_quantiles_are_right_far_out(run):
    run.assert_inverts()


def test_invalid_parameters_mark_their_own_lanes(run):
    for output in run.invalid:
        assert np.all(output == -1) if output.dtype.kind == "i" else np.all(np.isnan(output))


@pytest.mark.parametrize("name", FAMILIES)
def test_invalid_concrete_parameters_raise(name):
    for parameters in FAMILIES[name].invalid:
        with pytest.raises(ValueError, match=r"\w+ must be .*; got \w+="):
            FAMILIES[name].ours(*parameters)


@pytest.mark.parametrize("name", FAMILIES)
@settings(derandomize=True, max_examples=4, deadline=None, database=None)
@given(
    pairs=st.lists(st.tuples(*[st.floats(0.05, 20)] * 2), min_size=8, max_size=8), seed=st.integers(0, 999)
)
def test_draws_stay_in_the_support_and_cdf_undoes_icdf(name, pairs, seed):
    family = FAMILIES[name]
    run = Run(family, [family.arbitrary(*pair) for pair in pairs], "float32", seed)
    run.assert_in_support()
    run.assert_inverts()
