"""A series of observations, of which any entry may be missing."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc import backend
from jmc.core.arguments import concrete
from jmc.core.positions import is_numbers
from jmc.core.trees import PyTree, any_leaf, have_one_structure, invalidate, is_float, namespace
from jmc.distributions import MultivariateNormal, Normal, adapter
from jmc.distributions.simulator import Simulator
from jmc.filtering.laws import Law


class Observations(NamedTuple):
    """Arrays with time first.

    Attributes:
        values: The observations. One that is missing is replaced by one from another time.
        is_missing: Which entries are, or None if it is known that none is.
    """

    values: PyTree
    is_missing: PyTree

    @staticmethod
    def of(given: PyTree) -> "Observations":
        """Read the user's series, in which NaN or a mask marks what is missing."""
        series = jax.tree.map(_as_series, given, is_leaf=is_numbers)
        shapes = [leaf.shape for leaf in jax.tree.leaves(series)]
        if not shapes or any(shape[:1] != shapes[0][:1] or not shape or 0 in shape for shape in shapes):
            raise ValueError(
                f"observations must be arrays with time first, of one length and not empty; "
                f"got shapes {shapes[:5]}"
            )
        if not any(map(_may_have_gaps, jax.tree.leaves(series))):
            return Observations(series, None)
        is_missing = jax.tree.map(lambda leaf: namespace(leaf).isnan(leaf), series)
        return Observations(jax.tree.map(_filled, series, is_missing), is_missing)

    @property
    def length(self) -> int:
        """How many times there are."""
        return len(jax.tree.leaves(self.values)[0])

    def at(self, t: Array) -> PyTree:
        """The `values` at one time."""
        return backend.row_at(self.values, t)

    def has_gap_at(self, t: Array) -> Array:
        """Whether any entry is missing at that time."""
        return any_leaf(lambda is_missing: is_missing, backend.row_at(self.is_missing, t))

    def has_any(self, first: int) -> Array:
        """Whether anything was observed, from the time `first` on."""
        if self.is_missing is None:
            return jnp.asarray(self.length > first)
        return any_leaf(lambda is_missing: ~is_missing[first:], self.is_missing)

    def log_density(self, law: Law, t: Array) -> Array:
        """The log-density of the entries that were observed at time t."""
        try:
            pairs = law.paired_with(self.values)
        except ValueError:
            raise ValueError(
                f"observation_fn gives {law.structure}, but the observations are "
                f"{jax.tree.structure(self.values)}"
            ) from None
        masks = (
            [None] * len(pairs) if self.is_missing is None else law.structure.flatten_up_to(self.is_missing)
        )
        terms = [
            _log_density(part, series, mask, t) for (part, series), mask in zip(pairs, masks, strict=True)
        ]
        return sum(terms[1:], terms[0])


def _as_series(leaf: Any) -> Any:
    """An array, which stays in NumPy if it is known."""
    if isinstance(leaf, np.ma.MaskedArray):
        leaf = np.ma.filled(leaf.astype(float), np.nan)
    if (known := concrete(leaf)) is None:
        return jnp.asarray(leaf)
    if known.dtype.kind not in "biufV":
        raise TypeError(
            f"observations must be real numbers, with NaN where one is missing; got {known.dtype}"
        )
    narrowed = known.astype(jax.dtypes.canonicalize_dtype(known.dtype))
    if known.dtype.kind in "iu" and np.any(narrowed != known):
        raise ValueError(f"observations hold integers beyond {narrowed.dtype}; enable 64-bit mode")
    return narrowed


def _may_have_gaps(series: Any) -> bool:
    return is_float(series) and (not isinstance(series, np.ndarray) or bool(np.isnan(series).any()))


def _filled(series: Any, is_missing: Any) -> Any:
    """Gaps take the first value that was observed there, at which a density has a finite derivative."""
    xp = namespace(series)
    first = xp.take_along_axis(series, xp.argmin(is_missing, axis=0, keepdims=True), axis=0)
    return xp.where(is_missing, xp.where(xp.isnan(first), xp.ones_like(first), first), series)


def _log_density(part: Any, series: PyTree, is_missing: PyTree, t: Array) -> Array:
    """Of one part of the law."""
    if not hasattr(part, "log_prob") or isinstance(part, Simulator):
        given = (
            "a simulator"
            if isinstance(part, Simulator)
            else "an array. Give an object with a log_prob method"
        )
        raise TypeError(f"observation_fn must give distributions with a density; got {given}")
    y = backend.row_at(series, t)
    _check_shape(part, y)
    terms = adapter.log_prob(part, y)
    if is_missing is None:
        return jnp.sum(terms)
    if isinstance(part, MultivariateNormal) and y.ndim == 1:
        return _of_marginal(part, y, backend.row_at(is_missing, t))

    # Each term is the density of an event: one entry, or several whose density does not split.
    masks = jax.tree.leaves(is_missing)
    xp, rank = namespace(masks[0]), terms.ndim if isinstance(y, Array) else 0
    events = xp.concatenate([mask.reshape(*mask.shape[: rank + 1], -1) for mask in masks], axis=-1)
    is_absent, is_partial = events.all(axis=-1), events.any(axis=-1) & ~events.all(axis=-1)
    if xp is np and is_partial.any():
        raise ValueError(
            f"the observation at t={np.argwhere(is_partial)[0, 0]} is missing in part, and jmc cannot find "
            f"the marginal of a {type(part).__name__}. Use jmc's MultivariateNormal, or independent parts"
        )
    return jnp.sum(
        invalidate(backend.row_at(is_partial, t), jnp.where(backend.row_at(is_absent, t), 0, terms))
    )


def _check_shape(part: Any, y: PyTree) -> None:
    """A law may be repeated over an observation's entries, but an entry must not be counted twice."""
    try:
        draw = adapter.draw_type(part)
    except (AttributeError, NotImplementedError):  # a class of the user's that has only a density
        return
    shapes, wanted = (jax.tree.map(lambda leaf: leaf.shape, tree) for tree in (y, draw))
    if have_one_structure(y, draw) and all(map(_repeats, jax.tree.leaves(y), jax.tree.leaves(draw))):
        return
    raise ValueError(
        f"observation_fn gives the law of an observation of shape {wanted}, but at each time the "
        f"observations have shape {shapes}. Their first axis must be time"
    )


def _repeats(y: Any, draw: Any) -> bool:
    sizes = zip(reversed(draw.shape), reversed(y.shape), strict=False)
    return bool(draw.ndim <= y.ndim and all(own in (1, size) for own, size in sizes))


def _of_marginal(normal: MultivariateNormal, y: Array, is_missing: Array) -> Array:
    """Missing entries are made independent of the rest and put at their means, whose density is known."""
    covariance = normal.covariance
    is_cut = (is_missing[:, None] | is_missing[None]) & ~np.eye(len(y), dtype=bool)
    whole = MultivariateNormal(normal.mean, jnp.where(is_cut, 0, covariance))
    peaks = Normal(0.0, jnp.sqrt(jnp.diagonal(covariance))).log_prob(0.0)
    value = whole.log_prob(jnp.where(is_missing, normal.mean, y)) - jnp.sum(jnp.where(is_missing, peaks, 0))
    return jnp.where(jnp.all(is_missing), 0, value)
