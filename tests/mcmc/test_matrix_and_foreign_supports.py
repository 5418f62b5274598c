import distrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions
from tensorflow_probability.substrates.jax import bijectors

import jmc
from jmc import mcmc, supports

# Importing these by name would break NumPyro, if ArviZ has already imported it lazily.
constraints, transforms = distributions.constraints, distributions.transforms
SCALE = np.float32([[1e4, 0.5], [0.5, 1e-4]])


def wishart(x):
    """With 6 degrees of freedom, so that its mean is 6 times the scale."""
    return 1.5 * jnp.linalg.slogdet(x)[1] - 0.5 * jnp.sum(np.float32(np.linalg.inv(np.float64(SCALE))) * x)


def assert_mean_is(key, kernel, start, answer, fn=lambda x: x):
    estimate = mcmc.sample(key, kernel, start, num_samples=4000).expectation(fn)
    assert estimate.status == 0 and np.all(abs(estimate.value - answer) < 4 * estimate.stderr)


@pytest.mark.slow
def test_the_jacobian_of_a_covariance_is_that_of_its_triangle():
    u = jax.random.normal(jax.random.key(0), (6,))
    x, log_jacobian = supports.covariance.constrain(u)
    jacobian = jax.jacobian(lambda u: supports.covariance.constrain(u)[0][np.tril_indices(3)])(u)
    np.testing.assert_allclose(log_jacobian, np.linalg.slogdet(jacobian)[1], atol=1e-4)
    np.testing.assert_allclose(supports.covariance.unconstrain(x), u, atol=1e-3)


@pytest.mark.slow
def test_a_wishart_in_very_unequal_units(key):
    assert_mean_is(key, mcmc.hmc(wishart, support=supports.covariance), jnp.eye(2), 6 * SCALE)


@pytest.mark.parametrize(
    "support",
    [
        constraints.positive,
        pytest.param(transforms.SoftplusTransform(), marks=pytest.mark.thorough),
        pytest.param(distrax.Lambda(jnp.exp), marks=pytest.mark.slow),
        pytest.param(bijectors.Softplus(), marks=pytest.mark.slow),
    ],
    ids=["constraint", "transform", "distrax", "tfp"],
)
def test_another_librarys_support(key, support):
    kernel = mcmc.random_walk(lambda x: jnp.sum(2 * jnp.log(x) - x), support=support)
    assert_mean_is(key, kernel, jnp.ones(2), 3)


@pytest.mark.thorough
def test_uniform_correlation_matrices(key):
    kernel = mcmc.hmc(lambda x: 0 * x[0, 0], support=constraints.corr_matrix)
    assert_mean_is(key, kernel, jnp.eye(3), 0.25, lambda x: x[np.tril_indices(3, -1)] ** 2)


@pytest.mark.thorough
def test_a_bound_inside_a_constraint_has_no_derivative_and_laplace_takes_one(key):
    def mean(high):
        kernel = mcmc.random_walk(lambda x: 0 * x, support=constraints.interval(0.0, high))
        return mcmc.sample(key, kernel, 0.5, num_samples=100).expectation().value

    with pytest.raises(TypeError, match="a bound in support="):
        jax.grad(mean)(2.0)
    proposal = jmc.laplace_proposal(lambda x: 2 * jnp.log(x) - x, 1.0, support=constraints.positive)
    np.testing.assert_allclose(np.median(proposal.sample(key, (20_000,))), 3, rtol=0.03)


@pytest.mark.parametrize(
    ("support", "start", "message"),
    [
        (supports.covariance, np.array([[1.0, 2], [2, 1]]), "positive definite"),
        (supports.covariance, np.ones(3), "square matrix"),
        (constraints.positive, -1.0, "outside its support"),
        (constraints.nonnegative_integer, 1.0, "constraint on real numbers"),
    ],
)
def test_bad_supports_and_starts_are_refused(key, support, start, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mcmc.sample(key, mcmc.random_walk(jnp.sum, support=support), start, num_samples=1)
