"""Finite, multivariate, truncated and mixed distributions, and those made from an inverse CDF."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jmc
from jmc import distributions as d
from jmc.distributions import adapter
from tests.distributions.quick import quick_jit

N, INF = 20_000, np.inf


def traced(fn, *args):
    with jax.numpy_rank_promotion("raise"):
        return jax.tree.map(np.array, quick_jit(fn)(*args))


def assert_counts(draws, probs):
    counts = np.bincount(draws, minlength=len(probs))
    assert np.all(np.abs(counts - len(draws) * probs) <= 4 * np.sqrt(len(draws) * probs * (1 - probs)))


def test_bernoulli(key):
    def run(p):
        dist, x = d.Bernoulli(p), np.array([[0], [1], [2]])
        return dist.sample(key, N), dist.log_prob(x), dist.cdf(x), dist.icdf(0.6)

    p = np.array([0, 0.01, 0.5, 0.9, 1, 1.5])
    draws, log_prob, cdf, quantile = traced(run, p)
    for lane in range(5):
        assert_counts(draws[:, lane], np.array([1 - p[lane], p[lane]]))
    np.testing.assert_allclose(log_prob, stats.bernoulli(p).logpmf([[0], [1], [2]]), rtol=1e-5)
    np.testing.assert_allclose(cdf, stats.bernoulli(p).cdf([[0], [1], [2]]), rtol=1e-5)
    assert quantile.tolist() == [0, 0, 1, 1, 1, -1] and np.all(draws[:, 5] == -1)


def test_categorical(key):
    def run(weights):
        dist, x = d.Categorical(weights), np.array([[-1], [0], [1], [4], [5], [1.5]])
        return dist.sample(key, N), dist.log_prob(x), dist.cdf(x), dist.icdf(np.array([[0], [0.5], [1]]))

    weights = np.array([[0, 1, 2, 5, 0], [3e38, 0, 0, 1e38, 3e38], [1, -1, 1, 1, 1], [0, 0, 0, 0, 0]])
    draws, log_prob, cdf, quantile = traced(run, weights)
    for lane in range(2):
        assert_counts(draws[:, lane], weights[lane] / weights[lane].sum())
    np.testing.assert_allclose(np.exp(log_prob[:, 0]), [0, 0, 1 / 8, 0, 0, 0], rtol=1e-6)
    np.testing.assert_allclose(cdf[:, 0], [0, 0, 1 / 8, 1, 1, 1 / 8], rtol=1e-6)
    assert quantile[:, 0].tolist() == [1, 3, 3]
    assert np.all(draws[:, 2:] == -1) and np.all(np.isnan(log_prob[:, 2:])) and np.all(quantile[:, 2:] == -1)


@pytest.mark.parametrize(("size", "df"), [(3, None), (14, None), (2, 0.3), (3, 5.0)])
def test_multivariate(key, size, df):
    rng = np.random.default_rng(0)
    mean, root = rng.normal(size=size), rng.normal(size=(size, size))
    matrix = root @ root.T + np.eye(size)

    def run(matrix):
        dist = d.MultivariateStudentT(df, mean, matrix) if df else d.MultivariateNormal(mean, matrix)
        return (x := dist.sample(key, N)), dist.log_prob(x)

    (x, invalid), (log_prob, invalid_log_prob) = traced(jax.vmap(run), np.stack([matrix, -matrix]))
    exact = stats.multivariate_t(mean, matrix, df) if df else stats.multivariate_normal(mean, matrix)
    np.testing.assert_allclose(log_prob, exact.logpdf(x), rtol=2e-5)
    z = np.linalg.solve(np.linalg.cholesky(matrix), (x - mean).T)
    radius = stats.f(size, df) if df else stats.chi2(size, scale=1 / size)
    assert stats.kstest(np.mean(z**2, axis=0), radius.cdf).pvalue > 1e-3
    assert stats.kstest(z[-1], (stats.t(df) if df else stats.norm).cdf).pvalue > 1e-3
    assert np.all(np.isnan(invalid)) and np.all(np.isnan(invalid_log_prob))


def restricted(exact, low, high):
    mass = exact.sf(low) - exact.sf(high)
    return lambda x: (exact.sf(low) - exact.sf(x)) / mass, lambda x: exact.logpdf(x) - np.log(mass)


def test_truncation_in_the_bulk_and_in_both_tails(key):
    def run(low, high):
        dist = d.Truncated(d.Laplace(0.0, 1.0), low, high)
        x = dist.sample(key, N)
        return x, dist.log_prob(x), dist.cdf(x), dist.log_prob(low - 1), dist.status

    low, high = np.array([[-1, 2], [0.5, INF], [60, 61], [-INF, -60], [1, 1.00001], [200, INF], [2, 1]]).T
    x, log_prob, cdf, outside, status = traced(jax.vmap(run), low, high)
    x[3], cdf[3], low[3], high[3] = -x[3], 1 - cdf[3], 60, INF
    for lane in range(4):
        exact_cdf, exact_log_prob = restricted(stats.laplace, low[lane], high[lane])
        assert stats.kstest(x[lane].astype(float), exact_cdf).pvalue > 1e-3
        np.testing.assert_allclose(log_prob[lane], exact_log_prob(x[lane].astype(float)), atol=2e-5)
        np.testing.assert_allclose(cdf[lane], exact_cdf(x[lane].astype(float)), atol=2e-5)
    assert np.all(outside[:4] == -INF) and np.all(np.isnan(x[5:]))
    assert status.tolist() == [0, 0, 0, 0, jmc.Status.INACCURATE, *[jmc.Status.INVALID_PARAMETER] * 2]


def test_truncating_a_normal_reaches_any_tail():
    assert isinstance(d.Truncated(d.Normal(0.0, 1.0), 40.0, INF), d.TruncatedNormal)


def test_truncating_integers_keeps_both_ends(key):
    def run():
        dist = d.Truncated(d.Categorical([4.0, 3.0, 2.0, 1.0, 5.0]), 1, 3.5)
        return dist.sample(key, N), dist.log_prob(np.arange(5))

    draws, log_prob = traced(run)
    assert_counts(draws, np.array([0, 3, 2, 1, 0]) / 6)
    np.testing.assert_allclose(np.exp(log_prob), np.array([0, 3, 2, 1, 0]) / 6, rtol=1e-5)


@pytest.mark.slow
def test_a_mixture_of_families_and_its_truncation(key):
    parts = stats.norm(-2, 0.5), stats.expon(1, 2)

    def run(weights):
        dist = d.Mixture(weights, [d.Normal(-2.0, 0.5), d.Exponential(0.5, 1.0), d.Cauchy()])
        x = dist.sample(key, N)
        return x, dist.log_prob(x), dist.icdf(0.9), d.Truncated(dist, -2.0, 3.0).sample(key, 2000)

    def cdf(x):
        return 0.25 * parts[0].cdf(x) + 0.75 * parts[1].cdf(x)

    x, log_prob, quantile, kept = traced(run, np.array([1.0, 3.0, 0.0]))
    assert stats.kstest(x, cdf).pvalue > 1e-3
    np.testing.assert_allclose(np.exp(log_prob), 0.25 * parts[0].pdf(x) + 0.75 * parts[1].pdf(x), rtol=2e-5)
    assert cdf(quantile) == pytest.approx(0.9, abs=1e-6)
    assert stats.kstest(kept, lambda x: (cdf(x) - cdf(-2)) / (cdf(3) - cdf(-2))).pvalue > 1e-3


class Named:
    """A user's own distribution, with draws that are pytrees."""

    def __init__(self, loc):
        self.normal = d.Normal(np.full(3, loc))

    def sample(self, key, sample_shape=()):
        x = self.normal.sample(key, sample_shape)
        return {"a": x[..., 0], "b": x[..., 1:]}

    def log_prob(self, x):
        return self.normal.log_prob(jnp.append(x["b"], x["a"]))


def test_one_component_makes_the_whole_of_a_draw(key):
    dist = d.Mixture([0.5, 0.5], [Named(-10.0), Named(10.0)])
    x, log_prob = traced(lambda: (x := dist.sample(key, (10, 20)), dist.log_prob(x)))
    flat = np.concatenate([x["a"][..., None], x["b"]], axis=-1)
    assert np.all(np.sign(flat) == np.sign(flat[..., :1])) and 60 < np.sum(x["a"] > 0) < 140
    np.testing.assert_allclose(log_prob, stats.norm(10).logpdf(np.abs(flat)).sum(-1) - np.log(2), rtol=1e-5)


def test_an_inverse_cdf_leaves_jit_and_vmap(key):
    def pareto(index):
        return d.from_inverse_cdf(
            lambda u: (1 - u) ** (-1 / index), lambda x: jnp.log(index * x ** (-index - 1.0))
        )

    dists = quick_jit(jax.vmap(pareto))(np.array([1, 3]))
    x, log_prob = traced(jax.vmap(lambda dist: (x := dist.sample(key, N), dist.log_prob(x))), dists)
    assert stats.kstest(x[1], stats.pareto(3).cdf).pvalue > 1e-3
    np.testing.assert_allclose(log_prob[0], stats.pareto(1).logpdf(x[0]), atol=1e-5)


def test_a_parameter_that_an_optimiser_made_invalid_shows(key):
    dist = jax.tree.map(lambda leaf: leaf - 2, d.Normal(0.0, 1.0))
    assert np.isnan(traced(lambda dist: (dist.sample(key), dist.cdf(0.0)), dist)).all()


def test_which_draws_are_differentiable():
    die = d.from_inverse_cdf(lambda u: jnp.ceil(6 * u).astype(int))
    smooth = [d.Gamma(2.0), d.TruncatedNormal(0, 1, 0), d.from_inverse_cdf(jnp.sqrt)]
    assert all(map(adapter.is_reparameterized, smooth))
    assert not any(map(adapter.is_reparameterized, [die, d.Poisson(1.0), d.Mixture([1.0], [d.Normal()])]))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: d.Normal("0", 1), TypeError, "loc must be a real number"),
        (lambda: d.Normal([0, 0], [1, 1, 1]), ValueError, r"loc \(2,\), scale \(3,\)"),
        (lambda: d.Normal().sample(0), TypeError, "key"),
        (lambda: d.Normal().sample(jax.random.key(0), (-1,)), ValueError, "sample_shape"),
        (lambda: d.Normal().sample(jax.random.key(0), 1e3), TypeError, "sample_shape"),
        (lambda: d.ChiSquared(0), ValueError, "df must be positive"),
        (lambda: d.Bernoulli(1.5), ValueError, "p must be between"),
        (lambda: d.Categorical([0, 0]), ValueError, "probs must not all be zero"),
        (lambda: d.Categorical(1.0), ValueError, "probs must have a last axis"),
        (lambda: d.MultivariateNormal([0, 0], [1, 1]), ValueError, r"covariance shape \(d, d\)"),
        (lambda: d.MultivariateNormal([0, 0], [[1, 0], [0.5, 1]]), ValueError, "covariance must be symm"),
        (lambda: d.MultivariateNormal([0, 0], [[1, 2], [2, 1]]), ValueError, "covariance must be positive"),
        (lambda: d.MultivariateNormal([0, 0], np.eye(2)).log_prob(np.ones(3)), ValueError, "x must have"),
        (lambda: d.MultivariateStudentT([1, 2], [0, 0], np.eye(2)), ValueError, "df must be one number"),
        (lambda: d.Mixture([1], [d.Normal(), d.Normal()]), ValueError, "weights must have one entry"),
        (lambda: d.Mixture([1, 1], d.Normal([0, 1])), TypeError, "components must be a list"),
        (lambda: d.Mixture([1, 1], [d.Normal(), d.Normal([0, 1])]), ValueError, "one shape"),
        (lambda: d.Mixture([1, 1], [d.Normal(), d.Bernoulli(0.5)]), TypeError, "all continuous or all"),
        (lambda: d.Mixture([1], [d.Normal([0, 1])]).icdf(0.5), TypeError, "only if its components"),
        (lambda: d.Truncated(d.Cauchy(), 2, 1), ValueError, "low must be below high"),
        (lambda: d.Truncated(d.Uniform(), 2, 3), ValueError, "dist must give"),
        (lambda: d.Truncated(d.MultivariateNormal([0, 0], np.eye(2)), 0, 1), TypeError, "cdf"),
        (lambda: d.from_inverse_cdf(lambda u: jnp.ones(2)), ValueError, "icdf_fn must return one"),
        (lambda: d.from_inverse_cdf(jnp.sqrt).log_prob(0.5), TypeError, "pass log_prob_fn"),
        (lambda: d.from_logdensity(d.Normal()), TypeError, "pass its log_prob"),
        (lambda: d.from_logdensity(jnp.sin, 1, 0), ValueError, "low must be below high"),
        (lambda: d.from_logdensity(jnp.sin, [0, 1]), ValueError, "one number"),
        (lambda: d.from_logdensity(jnp.sin, num_cells=1000), ValueError, "num_cells must be a power"),
        (lambda: adapter.from_uniforms(Named(0.0), jnp.ones(3)), TypeError, "inverse CDF"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.slow
def test_a_singular_covariance_gives_draws_and_no_density(key, dtype):
    times = np.arange(100) / 100
    kernel = np.exp(-100 * np.subtract.outer(times, times) ** 2)
    for covariance in (kernel, np.outer([1e-3, 0.0, -50.0], [1e-3, 0.0, -50.0])):
        mean, scales = np.zeros(len(covariance)), np.sqrt(np.diag(covariance))
        dist = jmc.distributions.MultivariateNormal(mean, covariance)
        traced = jax.jit(lambda c, mean=mean: jmc.distributions.MultivariateNormal(mean, c))(covariance)
        for each in (dist, traced):
            assert np.all(
                abs(each.covariance - covariance) <= 100 * np.finfo(dtype).eps * np.outer(scales, scales)
            )
        assert np.isfinite(dist.sample(key, 3)).all()
        with pytest.raises(ValueError, match="singular"):
            dist.log_prob(mean)
    with pytest.raises(ValueError, match="positive semidefinite"):
        jmc.distributions.MultivariateNormal([0.0, 0.0], [[1.0, 1.001], [1.001, 1.0]])
