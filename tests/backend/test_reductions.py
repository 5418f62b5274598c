import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jmc.backend import sums
from jmc.backend.reductions import LIBRARY_SUM


@pytest.mark.parametrize("length", [1, 100, LIBRARY_SUM - 1, 2**20])
@pytest.mark.parametrize("axis", [0, -1])
def test_sums_keep_their_digits_and_count_booleans(length, axis):
    x = np.moveaxis(np.random.default_rng(0).random((length, 2), np.float32), 0, axis)
    total, count = jax.jit(lambda x: sums(x, x > 0.5, axis=axis))(x)
    np.testing.assert_allclose(total, x.sum(axis, np.float64), rtol=1e-5)
    np.testing.assert_array_equal(count, np.sum(x > 0.5, axis))
    assert (total.dtype, count.dtype) == (jnp.float32, jnp.int32)
