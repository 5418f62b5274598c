"""What every result shares, and the commonest result: an estimate with its error."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jmc.core.arguments import require
from jmc.core.status import Status, explain
from jmc.core.trees import PyTree, expand, pytree, static


class Result:
    """The base of every result type: a short `repr` that explains any flag."""

    # The public attributes that `repr` shows and that an experiment stores. `status` goes without saying.
    reported: ClassVar[tuple[str, ...]] = ()
    # A flag's cause and remedy, where this kind of result can be more exact than `core.status`.
    _messages: ClassVar[dict[Status, tuple[str, str]]] = {}

    def __repr__(self) -> str:
        name = type(self).__name__
        if not all(_has_value(leaf) for leaf in jax.tree.leaves(self)):
            return f"{name}(<traced>)"
        fields = ", ".join(f"{field}={brief(getattr(self, field))}" for field in self.reported)
        flags = explain(getattr(self, "status", 0), self)
        return "\n  ".join([f"{name}({fields})", *flags])


def _has_value(leaf: Any) -> bool:
    is_number = isinstance(leaf, Array | np.ndarray | np.generic | float | int)
    return is_number and not isinstance(leaf, jax.core.Tracer)


def brief(tree: PyTree) -> str:
    """Describe a pytree in a few characters: small arrays by value, large ones by type and shape."""

    def describe(leaf: Any) -> str:
        if np.size(leaf) > 6 or np.ndim(leaf) > 1:
            return f"{leaf.dtype}{list(leaf.shape)}"
        text = np.array2string(np.asarray(leaf), separator=", ", formatter={"float_kind": "{:.6g}".format})
        return text.replace("\n", "")

    return str(jax.tree.map(describe, tree)).replace("'", "")


def count_array(count: int) -> Array:
    """A count as an array: an integer, or a float where the integer type would wrap."""
    return jnp.asarray(count if count <= np.iinfo(jnp.result_type(int)).max else float(count))


def symmetric_interval(value: PyTree, stderr: PyTree, level: ArrayLike, df: float) -> tuple[PyTree, PyTree]:
    """`value` less and plus `stderr` times the two-sided Student t quantile with `df` degrees of freedom."""
    require(lambda p: (p > 0) & (p < 1), "level must lie strictly between 0 and 1", level=level)
    quantile = -ndtri(jnp.asarray((1.0 - level) / 2))
    if math.isfinite(df):
        from scipy import special  # slow to load

        # The ratio of t to normal quantiles is smooth, and a table of it lets `level` be traced.
        z = np.linspace(1e-3, 7.0, 2048)
        quantile *= jnp.exp(jnp.interp(quantile, z, np.log(-special.stdtrit(df, special.ndtr(-z)) / z)))

    def reach(x: Any, error: Any) -> Array:
        """An error below the spacing of floats would leave both ends on the rounded value."""
        dtype = jnp.result_type(x)
        spacing = abs(x) * float(np.finfo(dtype).eps) if jnp.issubdtype(dtype, jnp.floating) else 0
        return jnp.maximum(quantile.astype(dtype) * error, jnp.where(error > 0, spacing, 0))

    reaches = jax.tree.map(reach, value, stderr)
    return jax.tree.map(jnp.subtract, value, reaches), jax.tree.map(jnp.add, value, reaches)


@pytree
class Estimate(Result):
    """A Monte Carlo estimate with its standard error.

    Attributes:
        value: The estimate, shaped like the function's output, which may be a pytree.
        stderr: Its standard error, of the same shape.
        num_samples: How many draws it rests on.
        ess: How many independent draws from the target would give the same error.
        status: 0, or the `Status` flags that apply.
        df: The degrees of freedom of `stderr`; infinite where it rests on many independent terms.

    >>> import jmc
    >>> low, high = jmc.Estimate(value=1.0, stderr=0.1, num_samples=100, ess=100.0, status=0).interval()
    >>> print(f"{low:.3f} {high:.3f}")
    0.804 1.196
    """

    value: PyTree
    stderr: PyTree
    num_samples: Array
    ess: PyTree
    status: Array
    df: float = static(default=math.inf)

    reported: ClassVar[tuple[str, ...]] = ("value", "stderr", "ess", "num_samples")

    @property
    def rne(self) -> PyTree:
        """The relative numerical efficiency, `ess / num_samples`."""
        return jax.tree.map(
            lambda ess: ess / expand(self.num_samples, ess).astype(jnp.result_type(ess)), self.ess
        )

    def interval(self, level: ArrayLike = 0.95) -> tuple[PyTree, PyTree]:
        """The two ends of a confidence interval that covers with probability `level`."""
        return symmetric_interval(self.value, self.stderr, level, self.df)
