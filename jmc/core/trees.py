"""Pytree classes, and arithmetic over pytrees."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias, TypeVar, cast, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

PyTree: TypeAlias = Any
T = TypeVar("T")


def static(default: Any = dataclasses.MISSING) -> Any:
    """Declare a field of a `pytree` class that is part of its structure, not a leaf."""
    return dataclasses.field(default=default, metadata={"static": True})


def assign(instance: object, **fields: Any) -> None:
    """Set the fields of a `pytree` instance from its own `__init__`."""
    vars(instance).update(fields)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and a pytree.

    JAX rebuilds pytrees around placeholders and batched leaves, so rebuilding skips `__init__`. A class
    may therefore write its own, to check and convert its arguments.
    """
    cls = dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    leaves = [field.name for field in fields if field.name not in fixed]

    def flatten(node: T) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), vars(node)[name]) for name in leaves]
        return children, tuple(vars(node)[name] for name in fixed)

    def unflatten(structure: tuple[Any, ...], children: Iterable[Any]) -> T:
        node = object.__new__(cls)
        vars(node).update(zip(fixed + leaves, (*structure, *children), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def replace(node: T, **changes: Any) -> T:
    """Copy a `pytree` instance with some fields changed, without calling its `__init__`."""
    copy = object.__new__(type(node))
    assign(copy, **{**vars(node), **changes})
    return copy


def expand(x: Array, like: Array) -> Array:
    """Append axes to `x` so that it broadcasts against the leading axes of `like`."""
    return jnp.reshape(x, jnp.shape(x) + (1,) * (jnp.ndim(like) - jnp.ndim(x)))


def first_of(tree: T) -> T:
    """Entry 0 along the first axis of every leaf."""
    return cast(T, jax.tree.map(lambda leaf: leaf[0], tree))


def matmul(a: ArrayLike, b: ArrayLike) -> Array:
    """A matrix product at full precision, which an accelerator gives only on request."""
    return jnp.matmul(a, b, precision="highest")


def select(condition: Array, on_true: T, on_false: T) -> T:
    """Choose between two pytrees; `condition` covers the leading axes of every leaf."""
    return cast(T, jax.tree.map(lambda a, b: jnp.where(expand(condition, a), a, b), on_true, on_false))


def invalidate(is_invalid: Array, tree: T) -> T:
    """Put the invalid marker where `is_invalid`: NaN, or -1 for integers (False for booleans)."""

    def mark(leaf: Array) -> Array:
        leaf = jnp.asarray(leaf)
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            # A product, so that the derivative of an invalid value is NaN too, not a plausible zero.
            # And a sum, because XLA takes an indicator's 0 times anything to be 0.
            nans = jnp.where(expand(is_invalid, leaf), jnp.nan, 0.0).astype(leaf.dtype)
            return leaf * (1 + nans) + nans
        marker = jnp.asarray(0 if leaf.dtype == jnp.bool_ else -1).astype(leaf.dtype)
        return jnp.where(expand(is_invalid, leaf), marker, leaf)

    return cast(T, jax.tree.map(mark, tree))


def any_leaf(predicate: Callable[..., Array], *trees: PyTree) -> Array:
    """Whether `predicate` holds anywhere in any leaf."""
    flags = jax.tree.leaves(jax.tree.map(lambda *leaves: jnp.any(predicate(*leaves)), *trees))
    return jnp.any(jnp.array(flags, dtype=bool))


def have_one_structure(first: PyTree, second: PyTree) -> bool:
    """Whether two pytrees are alike but for their leaves."""
    return len({jax.tree.structure(first), jax.tree.structure(second)}) == 1


def is_float(array: Any) -> bool:
    """Whether an array, or the description of one, holds real floating-point numbers."""
    return bool(jnp.issubdtype(array.dtype, jnp.floating))


def as_float(tree: PyTree) -> PyTree:
    """Convert every leaf to a strongly typed array of at least float32."""

    def convert(number: Any) -> Array:
        leaf = jnp.asarray(number)
        if jnp.issubdtype(leaf.dtype, jnp.complexfloating):
            raise TypeError("complex values are not supported; use a pair (real, imaginary)")
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf.astype(float)
        return leaf.astype(leaf.dtype if leaf.dtype.itemsize >= 4 else jnp.float32)

    return jax.tree.map(convert, tree)


def is_narrowed(x: Any) -> bool:
    """Whether `x` is a NumPy array that loses digits when JAX takes it, as float64 does by default."""
    return (
        isinstance(x, np.ndarray)
        and x.dtype.kind in "fiu"
        and x.dtype.itemsize > jnp.result_type(float).itemsize
    )


def centered(x: Any, axis: int | tuple[int, ...]) -> Any:
    """Such an array less its median along `axis`, so that an offset takes none of its digits."""
    if not (is_narrowed(x) and x.size and x.ndim > np.max(axis)):
        return x
    middle = np.quantile(x, 0.5, axis=axis, keepdims=True, method="lower")
    return x - np.where(np.isfinite(middle), middle, 0).astype(float)


def largest_finite(x: Any) -> Any:
    """Of such an array, the largest finite value along the last axis, or else 0. Of any other, 0."""
    if not (is_narrowed(x) and x.ndim):
        return np.zeros(())
    largest = np.max(x.astype(float), axis=-1, where=np.isfinite(x), initial=-np.inf)
    return np.where(np.isfinite(largest), largest, 0)


def ravel(tree: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """Flatten a pytree of numbers to one float vector; also return the inverse."""
    return ravel_pytree(as_float(tree))


def namespace(*arrays: Any) -> Any:
    """`numpy` if all of these are its arrays, so that they stay known and keep 64 bits; else `jax.numpy`."""
    return np if all(isinstance(array, np.ndarray) for array in arrays) else jnp
