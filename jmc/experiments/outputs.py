"""What one run returns, as named arrays."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc.core.results import Result
from jmc.core.status import Status, flag, union
from jmc.core.trees import PyTree

_ESTIMATES = {"value", "p_value"}  # what a result's `interval()` is about


def named_leaves(tree: PyTree, prefix: str = "", is_leaf: Any = None) -> Iterator[tuple[str, Any]]:
    """Each leaf of a pytree, under its keys joined by dots."""
    for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=is_leaf):
        yield _join(prefix, jax.tree_util.keystr(path, simple=True, separator=".")), leaf


def named_results(tree: PyTree, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Like `named_leaves`, but a result stays whole."""
    return named_leaves(tree, prefix, lambda node: isinstance(node, Result))


def outputs_of(returned: PyTree) -> dict[str, Array]:
    """The arrays to store for one run. Among them is `status`, which holds every flag that the run set."""
    outputs: dict[str, Array] = {}
    statuses = []

    def add(name: str, leaf: Any) -> None:
        if name in outputs:
            raise ValueError(f"two outputs are called {name!r}; rename one")
        outputs[name] = _storable(name, leaf)

    def add_result(prefix: str, result: Any) -> None:
        fields = {field: getattr(result, field) for field in (*result.reported, "status")}
        if hasattr(result, "interval") and fields.keys() & _ESTIMATES:
            fields["low"], fields["high"] = result.interval()
        for field, tree in fields.items():
            for name, leaf in named_results(tree, _join(prefix, field)):
                (add_result if isinstance(leaf, Result) else add)(name, leaf)

    for name, leaf in named_results(returned):
        if isinstance(leaf, Result):
            add_result(name, leaf)
            statuses.append(outputs[_join(name, "status")])
            continue
        add(name := name or "value", leaf)
        if name != "status":
            statuses.append(flag(~jnp.isfinite(outputs[name]), Status.NOT_FINITE))
        elif jnp.issubdtype(outputs[name].dtype, jnp.integer):
            statuses.append(leaf)
        else:
            raise TypeError("the output 'status' must be an integer, 0 for a sound run; convert or rename it")
    if not outputs:
        raise TypeError(f"the function must return a jmc result or a dict of arrays; got {returned!r}")
    flags = (union(jnp.asarray(status).astype(jnp.int32)) for status in statuses)
    return {**outputs, "status": functools.reduce(jnp.bitwise_or, flags)}


def interval_names(name: str) -> tuple[str, str] | None:
    """The outputs that would hold the two ends of the interval around `name`."""
    parts = name.split(".")
    at = next((position for position, part in enumerate(parts) if part in _ESTIMATES), None)
    if at is None:
        return None
    low, high = (".".join([*parts[:at], end, *parts[at + 1 :]]) for end in ("low", "high"))
    return low, high


def _join(prefix: str, name: str) -> str:
    return f"{prefix}.{name}" if prefix and name else prefix or name


def _storable(name: str, leaf: Any) -> Array:
    """`leaf` as an array of a type that NumPy's file format has."""
    is_number = isinstance(leaf, Array | np.ndarray | np.generic | complex | float | int)
    if not is_number or jnp.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key):
        raise TypeError(f"the output {name!r} must be a number or an array of numbers; got {leaf!r:.40}")
    array = jnp.asarray(leaf)
    is_narrow = jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize < 4
    return array.astype(jnp.float32) if is_narrow else array
