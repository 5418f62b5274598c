"""Distributions from the real NumPyro, distrax and TFP."""

import subprocess
import sys

import distrax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as npd
import pytest
from scipy import special, stats
from tensorflow_probability.substrates.jax import distributions as tfd

from jmc import distributions as d
from jmc.distributions import adapter
from tests.distributions.quick import quick_jit

MEAN, COVARIANCE = np.float32([1, 2]), np.float32([[1, 0.7], [0.7, 2]])
LIBRARIES = {"numpyro": npd, "distrax": distrax, "tfp": tfd}
pytestmark = pytest.mark.filterwarnings(
    "ignore:Out-of-support", "ignore:shape requires", "ignore:Explicitly requested"
)


@pytest.fixture(params=LIBRARIES)
def library(request):
    return LIBRARIES[request.param]


def test_draws_densities_and_uniforms(key, library):
    def run():
        dist = library.Normal(MEAN, 2.0)
        x = adapter.draw(dist, key, (5000,))
        mapped = [adapter.from_uniforms(p, jnp.array([0.1, 0.8])) for p in (dist, correlated)]
        return x, adapter.log_density(dist, x[0]), mapped

    if library is npd:
        correlated = npd.MultivariateNormal(MEAN, COVARIANCE)
    else:
        correlated = getattr(library, "MultivariateNormalTri" + "L" * (library is tfd))(
            MEAN, np.linalg.cholesky(COVARIANCE)
        )
    x, log_density, mapped = quick_jit(run)()
    assert stats.kstest(x[:, 1], stats.norm(2, 2).cdf).pvalue > 1e-3
    assert log_density == pytest.approx(stats.norm(MEAN, 2).logpdf(x[0]).sum(), rel=1e-5)
    z = special.ndtri([0.1, 0.8])
    np.testing.assert_allclose(mapped, [MEAN + 2 * z, MEAN + np.linalg.cholesky(COVARIANCE) @ z], atol=1e-5)


def test_the_density_is_zero_outside_the_support(library):
    dists = [
        library.Gamma(1.0, 2.0),
        library.Gamma(2.0, 2.0),
        library.Beta(2.0, 1.0),
        library.Uniform(0.0, 1.0),
    ]
    values = quick_jit(lambda x: [adapter.log_prob(dist, x) for dist in dists])(np.float32([-1, 0.5]))
    np.testing.assert_allclose(np.exp(values), [[0, 2 / np.e], [0, 2 / np.e], [0, 1], [0, 1]], rtol=1e-5)


def test_which_are_reparameterised(library):
    weights, parts = library.Categorical(probs=jnp.ones(2) / 2), library.Normal(MEAN, 1.0)
    smooth = [parts, library.Gamma(2.0, 1.0), library.Independent(parts, 1)]
    rough = [weights, library.Bernoulli(probs=0.5), library.MixtureSameFamily(weights, parts)]
    assert all(map(adapter.is_reparameterized, smooth)) and not any(map(adapter.is_reparameterized, rough))
    assert [adapter.is_discrete(dist) for dist in rough] == [True, True, False]


def test_distrax_dressed_as_tfp_is_not_believed():
    assert not adapter.is_reparameterized(distrax.to_tfp(distrax.Bernoulli(probs=0.5)))


def test_they_can_be_truncated_and_mixed(key, library):
    def run(high):
        truncated = d.Truncated(library.Uniform(0.0, 4.0), -1.0, high)
        mixed = d.Mixture([0.5, 0.5], [library.Uniform(0.0, 1.0), d.Uniform(1.0, 2.0)])
        return [(x := dist.sample(key, 2000), dist.log_prob(x)) for dist in (truncated, mixed)]

    for x, log_prob in quick_jit(run)(2.0):
        assert stats.kstest(x, stats.uniform(0, 2).cdf).pvalue > 1e-3
        np.testing.assert_allclose(log_prob, -np.log(2), rtol=1e-5)


@pytest.mark.parametrize("library", [npd, tfd])
def test_a_count_can_be_truncated(library):
    quantiles = quick_jit(
        lambda low: d.Truncated(library.Poisson(2.0), low).icdf(np.array([0.3, 0.32, 0.9]))
    )(1)
    assert quantiles.tolist() == [1, 2, 4]


def test_a_missing_inverse_cdf_is_named():
    for dist in (npd.Dirichlet(jnp.ones(2)), distrax.Gamma(1.0, 1.0), tfd.Dirichlet(jnp.ones(2))):
        with pytest.raises(TypeError, match="inverse CDF"):
            adapter.from_uniforms(dist, jnp.ones(2) / 2)


@pytest.mark.slow
def test_jmc_imports_none_of_them():
    libraries = {"numpyro", "distrax", "tensorflow_probability"}
    check = f"import sys, jmc.distributions; assert not {libraries} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True)
