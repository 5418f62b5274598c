"""Numerical inversion. One log-density with many parameters lets one compiled program serve every case."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jmc
from jmc import Status
from jmc.distributions import adapter, from_logdensity
from tests.distributions.quick import quick_jit

INF, NAN = np.inf, np.nan
LEVELS = np.concatenate([[1e-7], np.linspace(0, 1, 4001)[1:-1]])
DEFAULTS = {
    **{"locs": (0, 0, 0), "scales": (1, 1, 1), "normal": 0, "offset": 0, "power": 0, "complement": 0},
    **{"rate": 0, "decay": 0, "start": -INF, "before": -INF, "low": -INF, "high": INF, "hint": 0},
}


def build(locs, scales, normal, offset, power, complement, rate, decay, start, before, low, high, hint):
    def logdensity(x):
        modes = jax.nn.logsumexp(-0.5 * ((x - locs) / scales) ** 2 - jnp.log(scales))
        value = jnp.where(normal, modes, 0) + offset - rate * jnp.abs(x) - decay * jnp.log1p(x * x)
        value += jnp.where(complement != 0, complement * jnp.log(jnp.abs(1 - x)), 0)
        return jnp.where(x < start, before, value + power * jnp.log(jnp.abs(x)))

    return from_logdensity(logdensity, low, high, points=hint)


@quick_jit
def program(parameters):
    with jax.numpy_rank_promotion("raise"):
        dist = build(**parameters)
        x = dist.icdf(LEVELS)
        return (
            dist,
            x,
            dist.cdf(x),
            dist.log_prob(x),
            dist.sample(jax.random.key(0, impl="philox4x32"), 20_000),
        )


def run(dtype, **changes):
    return program({name: np.asarray(value, dtype) for name, value in (DEFAULTS | changes).items()})


def normals(*pairs):
    locs, scales = np.resize(np.array(pairs, float), (3, 2)).T
    exact = stats.Mixture([stats.Normal(mu=m, sigma=s) for m, s in zip(locs, scales, strict=True)])
    return {"normal": 1, "locs": locs, "scales": scales}, exact


def changed(case, **changes):
    return case[0] | changes, case[1]


CASES = {
    "normal": normals((0, 1)),
    "far from zero": normals((1e4, 1)),
    "narrow": normals((0, 1e-12)),
    "wide": normals((1e9, 1e8)),
    "offset": changed(normals((0, 1)), offset=1e3),
    "separate modes": normals((-1000, 1), (1000, 1), (1010, 0.1)),
    "hinted spike": changed(normals((0, 1), (0, 2), (0.75, 1e-5)), hint=0.75),
    "far tail": (normals((0, 1))[0] | {"low": 40}, stats.truncnorm(40, INF)),
    "Cauchy": ({"decay": 1}, stats.cauchy),
    "no mean": ({"decay": 0.75}, stats.t(0.5, scale=2**0.5)),
    "kink": ({"rate": 1}, stats.laplace),
    "pole at a bound": ({"power": -0.7, "rate": 1, "low": 0}, stats.gamma(0.3)),
    "pole at zero": ({"power": -0.5, "rate": 1}, stats.dgamma(0.5)),
    "beta": ({"power": 2, "complement": -0.3, "low": 0, "high": 1}, stats.beta(3, 0.7)),
    "flat": ({"low": 2, "high": 3}, stats.uniform(2)),
    "unstated bound": ({"rate": 1, "start": 3}, stats.expon(3)),
}


@pytest.mark.parametrize("name", CASES)
def test_meets_its_accuracy_and_reports_it(name, dtype):
    changes, exact = CASES[name]
    dist, x, cdf, log_prob, draws = run(dtype, **changes)
    x, aim = np.float64(x), 1e-5 if dtype == "float32" else 1e-10
    assert dist.status == 0 and dist.error < aim
    spacing = 2 * np.finfo(dtype).eps * np.abs(x)
    error = np.maximum(exact.cdf(x - spacing) - LEVELS, LEVELS - exact.cdf(x + spacing))
    assert error.max() < min(aim, 5 * dist.error)
    assert error[0] < 0.01 * LEVELS[0] or name == "unstated bound"
    np.testing.assert_allclose(cdf, exact.cdf(x), atol=aim)
    np.testing.assert_allclose(log_prob[1:-1], exact.logpdf(x[1:-1]), atol=30 * aim, rtol=aim)
    assert stats.kstest(np.float64(draws), exact.cdf).pvalue > 1e-3
    assert np.all(np.isfinite(exact.logpdf(np.float64(draws))))


@pytest.mark.parametrize(
    ("changes", "bit", "is_usable"),
    [
        ({}, Status.INACCURATE, False),
        ({"power": -1, "low": 0, "high": 1}, Status.INACCURATE, False),
        ({"decay": 0.55}, Status.INACCURATE, True),
        (normals((1e4, 1e-4))[0], Status.INACCURATE, True),
        ({"start": INF}, Status.ZERO_WEIGHTS, False),
        ({"offset": NAN}, Status.NAN_DENSITY, False),
        ({"rate": 1, "start": 1, "before": NAN}, Status.NAN_DENSITY, True),
        ({"rate": 1, "low": 2, "high": 1}, Status.INVALID_PARAMETER, False),
    ],
)
def test_trouble_is_flagged(changes, bit, is_usable):
    dist, _, cdf, log_prob, draws = run("float32", **changes)
    assert adapter.status_of(dist) & bit and bit.name in repr(dist)
    assert all(np.all(np.isfinite(a) if is_usable else np.isnan(a)) for a in (cdf, log_prob, draws))
    with pytest.raises(jmc.SamplingError):
        jmc.check(dist)


def test_nan_far_beyond_the_mass_is_harmless():
    dist, *_ = run("float32", rate=1, start=-90, before=NAN)
    assert dist.status == 0 and dist.log_normalizer == pytest.approx(np.log(2), abs=1e-6)


@functools.cache
def derivatives():
    def outputs(theta):
        rate, low, high, gap = theta

        def logdensity(x):
            return jnp.log(jnp.cosh(gap * jnp.minimum(x, 4.0))) - rate * x * x

        dist = from_logdensity(logdensity, low, high)
        draws = dist.sample(jax.random.key(0, impl="philox4x32"), 100)
        return jnp.stack([*dist.icdf(np.array([0.01, 0.4, 0.95])), dist.log_normalizer, draws.mean()])

    def both_modes(theta):
        _, linear = jax.linearize(outputs, theta)
        return jax.vmap(linear)(jnp.eye(4)), jax.linear_transpose(linear, theta)(jnp.ones(5))[0]

    return quick_jit(both_modes)


@pytest.mark.parametrize("theta", [(0.5, -1, 2, 0), (2, 0.5, INF, 0), (1, -INF, INF, 0)])
@pytest.mark.slow
def test_derivatives_in_parameters_and_bounds(theta):
    def exact(rate, low, high):
        scale = (2 * rate) ** -0.5
        mass = special.ndtr(high / scale) - special.ndtr(low / scale)
        quantiles = stats.truncnorm(low / scale, high / scale, scale=scale).ppf([0.01, 0.4, 0.95])
        return np.append(quantiles, np.log(mass * np.sqrt(np.pi / rate)))

    forward, reverse = derivatives()(np.float32(theta))
    expected = [(exact(*theta[:3] + h) - exact(*theta[:3] - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(forward[:3, :4], expected, atol=1e-4)
    np.testing.assert_allclose(reverse, forward.sum(axis=1), atol=1e-3, equal_nan=False)


@pytest.mark.slow
def test_draws_have_no_derivative_across_a_deep_valley():
    shallow, deep = (derivatives()(np.float32([2, -4, 4, gap]))[0] for gap in (4, 12))
    assert np.all(np.isfinite(shallow)) and np.all(np.isnan(deep[:, 4])) and np.all(np.isfinite(deep[:, 3]))
