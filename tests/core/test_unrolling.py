import jax
import jax.numpy as jnp
import numpy as np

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
