"""What a search for a root returns."""

import math

from jax import Array
from jax.typing import ArrayLike

from jmc.core.results import Result, symmetric_interval
from jmc.core.trees import PyTree, pytree


@pytree
class RootTrace:
    """The iterate after every `trace_every` steps.

    Attributes:
        step: How many steps had been taken, with shape (records,).
        position: The iterate, not averaged, with a first axis of records.
    """

    step: Array
    position: PyTree


@pytree
class Root(Result):
    """The solution of an equation that can only be simulated, with its Monte Carlo error.

    Attributes:
        value: The root, shaped like the starting position. From `confidence_interval` it is the two limits;
            from `confidence_region`, the boundary points, with shape (directions, parameters).
        stderr: Its standard error, of the same shape; NaN if the search did not converge.
        status: 0, or the `Status` flags that apply.
        trace: None, unless `trace_every` was given. Then its field `step` has shape (records,), and
            `position` holds the iterates along a first axis of records.

    >>> import jmc
    >>> print("{:.3f} {:.3f}".format(*jmc.Root(value=1.0, stderr=0.1, status=0).interval()))
    0.804 1.196
    """

    value: PyTree
    stderr: PyTree
    status: Array
    trace: RootTrace | None = None

    reported = ("value", "stderr")

    def interval(self, level: ArrayLike = 0.95) -> tuple[PyTree, PyTree]:
        """The two ends of an interval that covers the exact root with probability `level`."""
        return symmetric_interval(self.value, self.stderr, level, math.inf)
