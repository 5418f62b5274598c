"""Adaptive rejection against SciPy's distributions. One program serves every density, chosen by an index."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from scipy import stats

import jmc
from jmc import Status

INF = math.inf

FAMILIES = {
    "normal": lambda z, a: a - z * z / 2,
    "power": lambda z, a: -(jnp.abs(z) ** a),
    "laplace": lambda z, a: -a * jnp.abs(z),
    "gamma": lambda z, a: jstats.gamma.logpdf(z, a),
    "beta": lambda z, a: (a - 1) * jnp.log(z) + 2 * jnp.log1p(-z),
    "gumbel": lambda z, a: -z - jnp.exp(-z),
    "student": lambda z, a: -(a + 1) / 2 * jnp.log1p(z * z / a),
    "two modes": lambda z, a: jnp.logaddexp(-z * z / 2, -((z - a) ** 2) / 2),
    "dent": lambda z, a: -z * z / 2 - (jnp.abs(z - a) < 0.05),
    "box": lambda z, a: jnp.where(jnp.abs(z) < a, 0.0, -jnp.inf),
}


def target(family, a=0.0, loc=0.0, scale=1.0, low=-INF, high=INF):
    return list(FAMILIES).index(family), np.array([a, loc, scale, low, high])


SOUND = {
    "normal": (target("normal"), stats.norm()),
    "normal at 1e4": (target("normal", loc=1e4), stats.norm(1e4)),
    "spread 1e-4": (target("normal", scale=1e-4), stats.norm(0, 1e-4)),
    "spread 1e12": (target("normal", loc=-3e12, scale=1e12), stats.norm(-3e12, 1e12)),
    "offset 1e3": (target("normal", 1e3), stats.norm()),
    "tail from 40": (target("normal", low=40), stats.truncnorm(40, INF)),
    "between -101 and -100": (target("normal", low=-101, high=-100), stats.truncnorm(-101, -100)),
    "loose bounds": (target("normal", low=-1e6, high=1e9), stats.norm()),
    "exponential": (target("laplace", 1, low=0), stats.expon()),
    "uniform": (target("laplace", 0, low=2, high=5), stats.uniform(2, 3)),
    "laplace": (target("laplace", 1, loc=0.3), stats.laplace(0.3)),
    "cliffs": (target("power", 30), stats.gennorm(30)),
    "gumbel": (target("gumbel", scale=0.01), stats.gumbel_r(0, 0.01)),
    "gamma 1.01": (target("gamma", 1.01, low=0), stats.gamma(1.01)),
    "gamma 1000": (target("gamma", 1000, low=0), stats.gamma(1000)),
    "beta": (target("beta", 2, low=0, high=1), stats.beta(2, 3)),
    "exponential, bound not given": (target("gamma", 1), stats.expon()),
    "uniform, bounds not given": (target("box", 1.3), stats.uniform(-1.3, 2.6)),
}

UNSOUND = {
    "student 3": (target("student", 3), Status.NOT_LOG_CONCAVE),
    "student 100": (target("student", 100), Status.NOT_LOG_CONCAVE),
    "modes 4 apart": (target("two modes", 4), Status.NOT_LOG_CONCAVE),
    "modes 30 apart": (target("two modes", 30), Status.NOT_LOG_CONCAVE),
    "modes 500 apart": (target("two modes", -500), Status.NOT_LOG_CONCAVE),
    "gamma 0.9": (target("gamma", 0.9, low=0), Status.NOT_LOG_CONCAVE),
    "NaN density": (target("normal", math.nan), Status.INVALID_START | Status.NAN_DENSITY),
    "zero density": (target("box", 1, low=2, high=3), Status.INVALID_START),
    "infinite density": (target("normal", INF), Status.NOT_FINITE),
    "improper": (target("laplace", 0), Status.NOT_CONVERGED),
    "low above high": (target("normal", low=1, high=0), Status.INVALID_PARAMETER),
    "narrower than a float": (target("normal", loc=1, scale=1e-17), Status.NOT_CONVERGED | Status.INACCURATE),
}


def sample(key, family, parameters, **options):
    a, loc, scale, low, high = parameters

    def logdensity(x):
        return jax.lax.switch(family, list(FAMILIES.values()), (x - loc) / scale, a)

    return jmc.adaptive_rejection_sample(key, logdensity, low=low, high=high, **options)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def runs(envelope, num_runs, num_samples, key, *target):
    run = functools.partial(sample, num_samples=num_samples, envelope=envelope)
    return jax.vmap(lambda key: run(key, *target))(jax.random.split(key, num_runs))


@pytest.fixture(
    params=[
        ("float32", "tangent", 20_000, 1),
        ("float32", "tangent", 1, 100_000),
        ("float32", "secant", 400, 50),
        ("float64", "secant", 20_000, 1),
    ],
    ids=lambda setting: "-".join(map(str, setting)),
)
def sampler(request):
    dtype, *sizes = request.param
    with jax.enable_x64(dtype == "float64"):
        yield functools.partial(runs, *sizes)


@pytest.mark.sweep
@pytest.mark.heavy
@pytest.mark.slow
def test_draws_follow_the_target(sampler, key):
    for seed, (name, (given, exact)) in enumerate(SOUND.items()):
        draws = sampler(jax.random.fold_in(key, seed), *given)
        x = np.asarray(draws.samples, float).ravel()
        assert not draws.status.any(), name
        assert exact.support()[0] <= x.min() and x.max() <= exact.support()[1], name
        # Bins that halve towards each end give the tails the weight that a KS test denies them.
        tail = 0.5 ** np.arange(10, 0, -1)
        edges = np.concatenate([[0], tail, 1 - tail[-2::-1], [1]])
        u = exact.cdf(x)
        assert stats.kstest(u, "uniform", method="asymp").pvalue > 1e-4, name
        if name != "between -101 and -100":  # where the outermost bin is about one float32 wide
            counts = np.histogram(u, edges)[0]
            assert stats.chisquare(counts, np.diff(edges) * len(x)).pvalue > 1e-4, name


@pytest.mark.slow
def test_unsound_targets_are_flagged_in_every_run(sampler, key):
    for name, (given, expected) in UNSOUND.items():
        draws = sampler(key, *given)
        assert np.all(draws.status == expected), name
        assert np.isnan(draws.samples).all(), name


def test_nan_outside_the_support_is_flagged_but_the_draws_are_exact(key):
    draws = runs("tangent", 1, 100_000, key, *target("beta", 2))
    assert draws.status == Status.NAN_DENSITY
    assert stats.kstest(draws.samples[0], stats.beta(2, 3).cdf).pvalue > 1e-3


def test_a_density_that_rounding_distorts_is_flagged(key):
    assert runs("tangent", 1, 100_000, key, *target("normal", 3e6)).status[0] & Status.INACCURATE
    cancelling = runs("tangent", 1, 100_000, key, *target("gamma", 20_000, low=0))
    assert cancelling.status == Status.INACCURATE and abs(cancelling.samples.mean() - 20_000) < 10


def test_a_dent_between_the_first_knots_is_found_by_the_proposals(key):
    assert runs("tangent", 1, 100_000, key, *target("dent", 1.0)).status[0] & Status.NOT_LOG_CONCAVE


def test_the_envelope_closes_in_and_the_squeeze_saves_evaluations(key):
    draws = jax.tree.map(lambda leaf: leaf[0], runs("tangent", 1, 100_000, key, *target("normal")))
    x = np.linspace(-6, 6, 1001)
    upper, lower, knots = jax.jit(lambda e: (e.log_envelope(x), e.log_squeeze(x), e.knots))(draws.envelope)
    assert np.all(lower - 1e-5 <= -x * x / 2) and np.all(-x * x / 2 <= upper + 1e-5)
    assert np.trapezoid(np.exp(upper) - np.exp(lower), x) < 0.01 * math.sqrt(2 * math.pi)
    assert draws.envelope.num_knots == 64 and np.all(np.diff(knots) > 0)
    assert draws.acceptance_rate > 0.98 and draws.num_evaluations < 2000


@pytest.mark.heavy
@pytest.mark.slow
def test_short_runs_are_exact_at_every_place_and_count_their_proposals(key):
    """Sure and doubtful draws are placed by their gaps, so each place must hold the right share of both."""
    draws = runs("secant", 20_000, 12, key, *target("normal"))
    x = np.asarray(draws.samples, float)
    assert min(stats.kstest(column, "norm").pvalue for column in x.T) > 1e-4
    assert np.abs(np.corrcoef(x.T**2) - np.eye(12)).max() < 4.5 / math.sqrt(len(x))
    assert draws.num_proposals.min() == 12 and np.all(draws.num_proposals - 12 <= draws.num_evaluations)


def test_a_long_run_is_not_biased_towards_its_squeeze(key):
    """Four million draws resolve the 0.5% of the mass that lies between the squeeze and the density."""
    x = np.asarray(jmc.adaptive_rejection_sample(key, lambda x: -x * x / 2, num_samples=4 * 10**6).samples)
    tail = 0.5 ** np.arange(17, 0, -0.25)
    edges = np.concatenate([[0], tail[tail < 0.5], [0.5], 1 - tail[tail < 0.5][::-1], [1]])
    assert stats.chisquare(np.histogram(x, stats.norm.ppf(edges))[0], np.diff(edges) * len(x)).pvalue > 1e-3


@pytest.mark.slow
def test_initial_points_find_a_hidden_support_on_the_accelerator_path(key, trace_for):
    """The derivative is NaN everywhere, so every tangent gives way to a chord."""
    trace_for("gpu")

    def logdensity(x):
        return jnp.where(jnp.abs(x - 300) < 0.01, jnp.sqrt(x - x), -jnp.inf)

    draws = jmc.adaptive_rejection_sample(key, logdensity, num_samples=20_000, initial_points=[300.0])
    assert draws.status == 0 and 300.0 in draws.envelope.knots
    assert stats.kstest(draws.samples, stats.uniform(299.99, 0.02).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"num_samples": 0}, ValueError, "num_samples"),
        ({"low": 1.0, "high": 1.0}, ValueError, "low must be below high"),
        ({"low": np.zeros(2)}, ValueError, "low must be one number"),
        ({"envelope": "chord"}, ValueError, "envelope"),
        ({"initial_points": [-1.0, 1.0], "low": 0.0}, ValueError, "initial_points"),
        ({"initial_points": []}, ValueError, "initial_points"),
        ({"logdensity_fn": lambda x: jnp.ones(2) * x}, ValueError, "logdensity_fn"),
        ({"logdensity_fn": 1.0}, TypeError, "logdensity_fn"),
    ],
)
def test_bad_arguments_are_named(key, options, error, message):
    with pytest.raises(error, match=message):
        jmc.adaptive_rejection_sample(key, **{"logdensity_fn": lambda x: -x * x, "num_samples": 1, **options})
