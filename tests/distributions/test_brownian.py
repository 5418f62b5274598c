import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jmc
from jmc.distributions import BrownianMotion
from jmc.problems import asian_call

TIMES = np.array([0.0, 0.1, 0.15, 0.7, 1.0, 2.5, 2.6])
COVARIANCE = np.minimum.outer(TIMES, TIMES)


@pytest.mark.parametrize("construction", ["pca", "bridge"])
@pytest.mark.parametrize("first", [0, 1, 6])
def test_each_construction_has_the_exact_covariance(construction, first):
    def rows(times):
        return BrownianMotion(times, construction=construction)._from_normals(jnp.eye(len(times)))

    for matrix in (rows(TIMES[first:]), jax.jit(rows)(TIMES[first:])):
        np.testing.assert_allclose(matrix.T @ matrix, COVARIANCE[first:, first:], atol=1e-5)
        if construction == "pca":
            variances = np.linalg.eigvalsh(COVARIANCE[first:, first:])[::-1]
            np.testing.assert_allclose(np.sum(matrix**2, axis=1), variances, atol=1e-5)


def test_draws_and_their_density(key):
    motion = BrownianMotion(TIMES)
    paths = np.asarray(motion.sample(key, 20_000))
    np.testing.assert_allclose(np.cov(paths.T), COVARIANCE, atol=4 * 2.6 * np.sqrt(2 / 20_000))
    exact = stats.multivariate_normal(cov=COVARIANCE[1:, 1:]).logpdf(paths[:5, 1:])
    np.testing.assert_allclose(motion.log_prob(paths[:5]), exact, rtol=1e-4)
    assert motion.log_prob(paths[0] + 1) == -np.inf


@pytest.mark.sweep
@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize(("construction", "limit"), [("pca", 1.5 * 0.00021), ("bridge", 1.5 * 0.0015)])
def test_an_asian_call(key, construction, limit):
    assert asian_call.answer()["value"] == pytest.approx(5.620434, abs=1e-6)
    runs = jmc.replicate(lambda key: asian_call(key, construction=construction), key, 600)
    errors = np.asarray(runs.value) - 5.620434
    assert np.sqrt(np.mean(errors**2)) < limit and np.all(abs(errors) < 2 * runs.stderr)


@pytest.mark.slow
@pytest.mark.parametrize("construction", ["pca", "bridge"])
def test_the_derivative_in_the_times(key, construction):
    def variance(horizon):
        motion = BrownianMotion(horizon * TIMES, construction=construction)
        return jmc.expectation(key, lambda w: w[4] ** 2, motion, num_samples=4096, method="sobol").value

    assert float(jax.grad(variance)(2.0)) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("times", [[1.0, 1.0], [-1.0, 1.0], [], [[1.0]], [1.0, np.nan]])
def test_bad_times_are_named(times):
    with pytest.raises(ValueError, match="times must"):
        BrownianMotion(times)


@pytest.mark.parametrize("shape", [(), (1,), (3, 1), (4,)])
def test_a_path_of_another_length_is_refused(shape):
    with pytest.raises(ValueError, match="last axis of length 3"):
        jmc.distributions.BrownianMotion([1, 2, 3], construction="bridge").log_prob(np.ones(shape))
