import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jmc
from jmc.core import backend
from jmc.core.unrolling import unrolled

RNG = np.random.default_rng(0)
MATRIX = RNG.normal(size=(3, 3)).astype(np.float32)


def mixed(p):
    """Short and long sums, products on either side, and operations that must pass through untouched."""
    x, y = p["x"], p["y"]
    looped = jax.lax.fori_loop(0, 3, lambda i, total: total + jnp.sum(x) * i, 0.0)
    return {
        "short": jnp.sum(y * y) + jnp.linalg.norm(x) + x @ x + jax.nn.logsumexp(x) + looped,
        "products": (MATRIX @ x, x @ MATRIX, y.T @ y, jnp.einsum("ij,kj->ki", y, MATRIX)),
        "others": (jnp.sum(jnp.tile(x, 20)), jnp.sum(y, axis=0), jnp.sum(x > 0), jax.nn.relu(x)),
    }


def test_values_and_gradients_are_unchanged():
    p = {"x": RNG.normal(size=(5, 3)), "y": RNG.normal(size=(5, 2, 3))}

    def both(fn):
        return jax.jit(jax.vmap(lambda p: (fn(p), jax.grad(lambda p: fn(p)["short"])(p))))(p)

    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4), both(unrolled(mixed)), both(mixed))


def test_short_sums_are_written_out_on_a_cpu_alone(monkeypatch):
    def operations():
        return str(jax.make_jaxpr(unrolled(lambda x: jnp.sum(jnp.matmul(MATRIX, x))))(jnp.ones(3)))

    assert "reduce_sum" not in operations() and "dot_general" not in operations()
    monkeypatch.setattr(backend, "on_cpu", lambda: False)
    assert "reduce_sum" in operations() and "dot_general" in operations()


@pytest.mark.heavy
def test_a_tiny_matrix_in_a_users_function_is_right_at_every_draw(key):
    """With jaxlib 0.10.2, a plain vmap of `quadratic` is wrong from the 32,769th draw on."""

    def quadratic(x):
        return -jnp.sum((MATRIX @ x) ** 2)

    proposal = jmc.distributions.MultivariateNormal(np.zeros(3), np.eye(3) + 0.5)
    sample = jmc.importance_sample(key, quadratic, proposal, num_samples=40_000)
    x = np.asarray(sample.samples, float)
    exact = -np.sum((x @ MATRIX.T) ** 2, axis=1)
    log_proposal = stats.multivariate_normal(np.zeros(3), np.eye(3) + 0.5).logpdf(x)
    np.testing.assert_allclose(sample.log_weights, exact - log_proposal, atol=1e-3)
    plain = jmc.WeightedSample(sample.samples, np.zeros(40_000)).expectation(quadratic)
    np.testing.assert_allclose(plain.value, exact.mean(), rtol=1e-5)
    streamed = jmc.expectation(key, quadratic, proposal, num_samples=40_000)
    assert abs(streamed.value + np.trace(MATRIX @ (np.eye(3) + 0.5) @ MATRIX.T)) < 4 * streamed.stderr
