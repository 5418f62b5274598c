"""The distributions of reliability theory keep both tails, far beyond the spacing of floats near 1."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jmc
from jmc import distributions as d
from jmc.distributions import adapter


def exponential(rate=1.0):
    return d.from_inverse_cdf(lambda u: -jnp.log1p(-u) / rate, isf_fn=lambda p: -jnp.log(p) / rate)


@pytest.mark.parametrize(
    ("make", "exact"),
    [
        (lambda: d.Weibull(2.5, 3.0), stats.weibull_min(2.5, scale=3)),
        (lambda: d.Gumbel(1.0, 2.0), stats.gumbel_r(1, 2)),
        (exponential, stats.expon()),
    ],
)
def test_normals_map_far_into_both_tails(make, exact):
    z = np.float32([-11, -6, -1, 0, 1, 6, 11])
    tail = stats.norm.sf(abs(z))
    assert adapter.has_fine_tails(make())
    found = jax.jit(lambda z: adapter.from_normals(make(), z))(z)
    np.testing.assert_allclose(found, np.where(z < 0, exact.ppf(tail), exact.isf(tail)), rtol=1e-4)


def test_draws_from_two_inverses_fit_and_have_derivatives(key):
    draws, slopes = jax.jit(lambda r: jax.jvp(lambda r: exponential(r).sample(key, 20_000), (r,), (r,)))(1.0)
    assert stats.kstest(draws, "expon").pvalue > 1e-3
    np.testing.assert_allclose(slopes, -draws, rtol=1e-5)


def test_an_isf_that_does_not_fit_is_named():
    with pytest.raises(ValueError, match=r"isf_fn\(p\) must equal"):
        d.from_inverse_cdf(jnp.sqrt, isf_fn=jnp.sqrt)
    with pytest.raises(ValueError, match="isf_fn must return one number"):
        d.from_inverse_cdf(jnp.sqrt, isf_fn=lambda p: jnp.ones(2))


def test_the_weibull_density_at_zero():
    assert d.Weibull([0.5, 1.0, 2.0], 1.0).log_prob(0.0).tolist() == [np.inf, 0, -np.inf]


@pytest.mark.slow
def test_a_load_that_exceeds_a_strength_once_in_a_billion(key):
    strength, load = stats.weibull_min(20, scale=60), stats.gumbel_r(10, 1.5)
    exact = integrate.quad(lambda x: strength.pdf(x) * load.sf(x), 0, 90, points=[30], epsabs=0)[0]
    parts = d.Joint([d.Weibull(20.0, 60.0), d.Gumbel(10.0, 1.5), exponential()])
    found = jmc.rare_event(key, lambda x: x[1] - x[0], parts, threshold=0.0, num_samples=4096)
    assert exact < 1e-9 and not found.status
    assert abs(found.value - exact) < 4 * found.stderr < 2 * exact
