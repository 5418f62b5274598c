"""Derivatives of draws, densities and quantiles against closed forms, in forward and reverse mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jmc import distributions as d
from tests.distributions.quick import quick_jit

N, INF = 50_000, np.inf


def differences(fn, theta, step=1e-4):
    """Central differences of a float64 function, one for each parameter."""
    theta = np.asarray(theta, float)
    steps = np.diag(step * np.where(np.isfinite(theta), np.abs(theta) + (theta == 0), 1))
    return np.array([(fn(*(theta + h)) - fn(*(theta - h))) / (2 * h.max()) for h in steps])


def truncated_normal_mean(loc, scale, low, high):
    return stats.truncnorm((low - loc) / scale, (high - loc) / scale, loc, scale).mean()


def truncated_laplace_mean(scale, low, high):
    return low + stats.truncexpon(min(high - low, 500) / scale, scale=scale).mean()


# The distribution, a function of a draw, its exact mean, and the parameters at which to differentiate that.
MEANS = {
    "Gamma": (d.Gamma, jnp.log, lambda a, s: special.digamma(a) + np.log(s), [(0.3, 2), (1, 1), (400, 0.1)]),
    "Weibull": (d.Weibull, jnp.log, lambda k, s: np.log(s) - np.euler_gamma / k, [(0.5, 2), (12, 400)]),
    "Gumbel": (d.Gumbel, jnp.positive, lambda m, s: m + np.euler_gamma * s, [(1, 2)]),
    "Beta": (d.Beta, jnp.positive, lambda a, b: a / (a + b), [(0.01, 0.01), (0.5, 3), (20, 7)]),
    "StudentT": (d.StudentT, jnp.square, lambda n, m, s: m**2 + s**2 * n / (n - 2), [(9, 1, 2), (100, 0, 1)]),
    "MultivariateStudentT": (
        lambda df, c: d.MultivariateStudentT(df, [0.0, 0.0], [[1.0, c], [c, 1.0]]),
        lambda x: x[..., 0] * x[..., 1],
        lambda df, c: c * df / (df - 2),
        [(12, 0.5)],
    ),
    "TruncatedNormal": (
        d.TruncatedNormal,
        jnp.positive,
        truncated_normal_mean,
        [
            (0, 1, 4.5, INF),
            (0, 1, -INF, -40),
            (0, 1, 100, 101),
            (0, 2, 0, INF),
            (1, 2, -1, 2),
            (0, 1, -INF, INF),
        ],
    ),
    "Truncated": (
        lambda scale, low, high: d.Truncated(d.Laplace(0.0, scale), low, high),
        jnp.positive,
        truncated_laplace_mean,
        [(2, 1, 3), (1, 30, INF)],
    ),
    "Truncated by bisection": (
        lambda scale, low, high: d.Truncated(d.Mixture([1.0], [d.Laplace(0.0, scale)]), low, high),
        jnp.positive,
        truncated_laplace_mean,
        [(2, 1, 3), (1, 30, INF)],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MEANS)
def test_pathwise_derivatives_are_unbiased(key, name):
    make, fn, exact, grid = MEANS[name]

    def both_modes(theta):
        _, linear = jax.linearize(lambda theta: fn(make(*theta).sample(key, N)), theta)
        (reverse,) = jax.linear_transpose(linear, theta)(jnp.full(N, 1 / N))
        return jax.vmap(linear)(jnp.eye(theta.size)), reverse

    results = jax.device_get(quick_jit(lambda grid: jax.lax.map(both_modes, grid))(np.float32(grid)))
    for theta, forward, reverse in zip(grid, *results, strict=True):
        mean, stderr = forward.mean(axis=1, dtype=float), forward.std(axis=1) / N**0.5
        assert np.all(np.abs(mean - differences(exact, theta)) <= 4 * stderr + 5e-5), theta
        np.testing.assert_allclose(reverse, mean, rtol=1e-3, atol=5e-5)


def test_each_gamma_draw_moves_at_a_fixed_level_of_the_cdf(key, dtype):
    a = np.array([1, 1.5, 4, 50, 1e4], dtype)
    x, slope = quick_jit(lambda a: jax.jvp(lambda a: d.Gamma(a).sample(key, 2000), (a,), (a**0,)))(a)
    level, a = special.gammainc(a.astype(float), np.float64(x)), a.astype(float)
    exact = (
        (special.gammaincinv(a * (1 + 1e-5), level) - special.gammaincinv(a * (1 - 1e-5), level)) / 2e-5 / a
    )
    np.testing.assert_allclose(slope, exact, rtol=5e-5 if dtype == "float32" else 1e-7)


@pytest.mark.parametrize(
    ("ours", "exact", "theta"),
    [(d.Beta, stats.beta, (2.0, 2.0)), (d.StudentT, stats.t, (3.0, 1.0))],
)
def test_quantiles_have_implicit_derivatives(ours, exact, theta):
    levels = np.array([1e-6, 0.2, 0.5, 0.9])
    slopes = quick_jit(jax.jacrev(lambda t: ours(*t[1:]).icdf(t[0] * levels)))(np.float32([1, *theta]))
    expected = differences(lambda c, *theta: exact(*theta).ppf(c * levels), [1, *theta])
    np.testing.assert_allclose(slopes.T, expected, rtol=2e-4, atol=1e-7)


@pytest.mark.slow
def test_log_densities_have_the_right_score_and_a_finite_one_outside_the_support():
    def truncnorm(loc, scale):
        return stats.truncnorm((40 - loc) / scale, INF, loc, scale)

    def mixture(w, loc):
        return np.log((w * stats.norm.pdf(0.5, loc) + 1) / (w + 1))

    cases = [
        (d.Gamma, lambda a, s: stats.gamma.logpdf(3, a, scale=s), (2.0, 1.5), 3.0),
        (d.Weibull, lambda k, s: stats.weibull_min.logpdf(3, k, scale=s), (2.0, 1.5), 3.0),
        (d.Gumbel, lambda m, s: stats.gumbel_r.logpdf(3, m, s), (2.9, 0.03), 3.0),
        (d.Beta, lambda a, b: stats.beta.logpdf(0.3, a, b), (1.0, 1.0), 0.3),
        (d.StudentT, lambda n, m: stats.t.logpdf(0.0, n, m), (4.0, 0.0), 0.0),
        (
            lambda m, s: d.TruncatedNormal(m, s, 40.0),
            lambda m, s: truncnorm(m, s).logpdf(40.1),
            (0.0, 1.0),
            40.1,
        ),
        (lambda r, s: d.Poisson(r * s), lambda r, s: stats.poisson.logpmf(0, r * s), (2.0, 1.0), 0),
        (lambda r, s: d.Poisson(r * s), lambda r, s: stats.poisson.logpmf(7, r * s), (2.0, 1.0), 7),
        (lambda p, q: d.Bernoulli(p * q), lambda p, q: np.log(1 - p * q), (0.0, 1.0), 0),
        (lambda p, q: d.Categorical([p, q, 0.0]), lambda p, q: np.log(q / (p + q)), (1.0, 3.0), 1),
        (lambda w, m: d.Mixture([w, 1.0], [d.Normal(m), d.Uniform()]), mixture, (0.0, 1.0), 0.5),
    ]

    def scores(thetas):
        return [
            jax.jacrev(lambda t, make=make, x=x: make(*t).log_prob(np.array([x, -1.0])))(theta)
            for (make, _, _, x), theta in zip(cases, thetas, strict=True)
        ]

    results = quick_jit(scores)(np.float32([theta for _, _, theta, _ in cases]))
    for (_, exact, theta, _), (inside, outside) in zip(cases, results, strict=True):
        np.testing.assert_allclose(inside, differences(exact, theta), rtol=2e-4, atol=1e-5)
        assert np.all(np.isfinite(outside))
