import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jmc import backend
from jmc.backend.due_runs import MIN_SIZE


@pytest.mark.parametrize("size", [3, MIN_SIZE])
def test_only_due_runs_change_under_nested_vmaps_with_shared_arguments(size):
    def run(is_due, row, shift):
        return backend.where_due(is_due, lambda x, a: {"x": x["x"] + a}, {"x": row}, shift * is_due)["x"]

    is_due, shifts = np.array([[True, False, True], [False, False, True]]), np.array([10.0, 20.0])
    rows = jnp.arange(3.0 * size).reshape(3, size)
    found = jax.vmap(jax.vmap(run, (0, 0, None)), (0, None, 0))(is_due, rows, shifts)
    np.testing.assert_array_equal(found, rows[None] + (shifts[:, None] * is_due)[..., None])
    np.testing.assert_array_equal(run(jnp.array(True), rows[0], 1.0), rows[0] + 1)
