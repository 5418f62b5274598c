"""A position as one vector that is free of bounds."""

import dataclasses
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc.core.trees import PyTree, ravel
from jmc.supports.transform import Transform


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """The maps between a position on its natural scale and its vector of free coordinates."""

    transform: Transform
    unravel: Callable[[Array], PyTree]

    @staticmethod
    def of(support: PyTree, example: PyTree) -> "Coordinates":
        """For positions that are shaped like `example`, and lie in this `support`."""
        transform = Transform.of(support, example)
        return Coordinates(transform, ravel(transform.unconstrain(example))[1])

    def free(self, position: PyTree) -> Array:
        """The free coordinates of a position."""
        x = ravel(self.transform.unconstrain(position))[0]
        # A position on a bound gets a finite coordinate that maps back there, even if that bound is 0.
        at_bound = 1 - math.log(np.finfo(x.dtype).tiny)
        return jnp.where(jnp.isinf(x), at_bound * jnp.sign(x), x)

    def natural(self, x: Array) -> PyTree:
        """The position that has these free coordinates."""
        return self.transform.constrain(self.unravel(x))[0]

    def logdensity(self, logdensity: Callable[[PyTree], Array], x: Array) -> Array:
        """The log-density of the free coordinates `x`, given that of the position."""
        return self.transform.free_logdensity(logdensity, self.unravel(x))

    def is_saturated(self, x: Array) -> Array:
        """Whether any part of the position has rounded to the last float before a bound."""
        return self.transform.is_saturated(self.natural(x))
