"""Control variates: subtract from the integrand what a function of known mean predicts of it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve

from jmc import backend
from jmc.autodiff.rules import detached
from jmc.core.positions import flat_like
from jmc.core.trees import PyTree, matmul, ravel
from jmc.distributions import adapter
from jmc.distributions.adapter import DistributionLike
from jmc.streaming.blocks import block_size
from jmc.streaming.means import as_table, rounding
from jmc.streaming.moments import RunningMoments, nonzero

# The ridge of the regression, in units of the floats' precision for each control.
RIDGE = 30


def fitted_correction(
    key: Array,
    fn: Callable[[PyTree], PyTree],
    control: Any,
    dist: DistributionLike,
    example: PyTree,
    num_samples: int,
) -> Callable[[PyTree], Array]:
    """The function x -> (c(x) - E c) B, for the least-squares coefficients B of `fn` on the controls c.

    B comes from draws of its own, so subtracting this leaves the mean and its standard error unbiased.
    """
    if not (isinstance(control, tuple | list) and len(control) == 2 and callable(control[0])):
        raise TypeError("control must be a pair: a function of one draw, and its exact mean under dist")
    control_fn, mean = control
    known = flat_like("the mean in control", mean, jax.eval_shape(lambda x: control_fn(x), example))
    largest = block_size(lambda x: (fn(x), control_fn(x)), example)
    pilot_size = backend.even(max(min(num_samples // 10, largest), 128, 20 * known.size))

    def fit() -> Array:
        draws = adapter.draw(dist, key, (pilot_size,))
        return _regress(as_table(jax.vmap(fn)(draws)), as_table(jax.vmap(control_fn)(draws)))

    coefficients, _ = detached(fit)
    return lambda x: jnp.sum((ravel(control_fn(x))[0] - known)[:, None] * coefficients, axis=0)


def explains_all(plain: RunningMoments, corrected: RunningMoments) -> Array:
    """Whether the controls leave nothing but rounding of some output, whose error is then unknown.

    The function may differ from its controls only where no draw has been, as a deep option does.
    """
    noise = 10 * RIDGE * rounding(plain.deviation) + 2 * rounding(plain.mean)
    return jnp.any(corrected.deviation < noise)


def _regress(values: Array, controls: Array) -> Array:
    """Least squares on standardised rows, with a ridge that lets controls repeat or be constant."""
    moments = RunningMoments.of(controls)
    norms = nonzero(moments.norm)
    x, y = (
        (controls - moments.mean[:, None]) / norms[:, None],
        values - RunningMoments.of(values).mean[:, None],
    )
    ridge = RIDGE * np.finfo(x.dtype).eps * len(x) * jnp.eye(len(x), dtype=x.dtype)
    factor = jnp.linalg.cholesky(matmul(x, x.T) + ridge)
    return cho_solve((factor, True), matmul(x, y.T)) / norms[:, None]
