"""What the distributions share: checked parameters, broadcasting and a `repr`."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jax.typing import ArrayLike

from jmc.autodiff.vouching import continuous
from jmc.core.arguments import check_key, check_size, concrete, require
from jmc.core.known import surely
from jmc.core.results import brief
from jmc.core.trees import PyTree, assign
from jmc.execution.compilation import each_run

F = TypeVar("F", bound=Callable[..., Any])
SampleShape: TypeAlias = int | Sequence[int]
Parameter: TypeAlias = ArrayLike | Sequence[Any]


class Domain(NamedTuple):
    """The values that a parameter may take. `holds` works on NumPy and JAX arrays, and is false for NaN."""

    holds: Callable[[Any], Any]
    description: str


REAL = Domain(lambda x: abs(x) < math.inf, "finite")
POSITIVE = Domain(lambda x: (x > 0) & (x < math.inf), "positive and finite")
NON_NEGATIVE = Domain(lambda x: (x >= 0) & (x < math.inf), "finite and not negative")
PROBABILITY = Domain(lambda x: (x >= 0) & (x <= 1), "between 0 and 1")
BOUND = Domain(lambda x: abs(x) <= math.inf, "a number")


class Distribution:
    """The base of jmc's distributions, each of which is a pytree of its parameters.

    Parameters are checked when the distribution is built, if they are concrete, and turn to NaN where it is
    used, if they are invalid. That covers traced ones, and those that an optimiser has updated.
    """

    # Whether the derivative of a draw in the parameters is a valid pathwise derivative.
    has_rsample: ClassVar[bool] = True
    # The parameters that apply coordinate by coordinate, in the order in which `_with` gives them.
    _domains: ClassVar[dict[str, Domain]] = {}

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        """The least and greatest values."""
        return -math.inf, math.inf

    @property
    def _is_finely_spaced(self) -> bool:
        """Whether it is known that its draws cannot collapse onto a few floats."""
        return False

    def sample(self, key: Array, sample_shape: SampleShape = ()) -> PyTree:
        """Independent draws, along new leading axes of shape `sample_shape`."""
        raise NotImplementedError

    def log_prob(self, x: PyTree) -> Array:
        """The log-density, or the log-probability, of each coordinate."""
        raise NotImplementedError

    def _set(self, like: jax.ShapeDtypeStruct | None = None, **parameters: Parameter) -> None:
        """Check the parameters named in `_domains`, and store them with one shape and one dtype.

        They broadcast against `like`, and take its dtype, if it is given.
        """
        arrays = checked_floats(self._domains, parameters, None if like is None else like.dtype)
        try:
            shape = jnp.broadcast_shapes(
                () if like is None else like.shape, *(array.shape for array in arrays.values())
            )
        except ValueError:
            shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
            raise ValueError(f"the parameters' shapes do not broadcast: {shapes}") from None
        assign(self, **{name: _broadcast(array, shape) for name, array in arrays.items()})

    def _parameters(self) -> list[Array]:
        """The parameters, NaN where invalid."""
        return [within(domain, getattr(self, name)) for name, domain in self._domains.items()]

    def _with(self, x: ArrayLike) -> list[Array]:
        """`x` and the parameters, as floats of one rank."""
        return aligned(x, *self._parameters())

    def _request(self, key: Array, sample_shape: SampleShape) -> tuple[Array, tuple[int, ...], Any]:
        """The typed key, shape and dtype of the noise that `sample` needs."""
        first = jnp.asarray(getattr(self, next(iter(self._domains))))
        return check_key(key), check_shape(sample_shape) + first.shape, first.dtype

    def __repr__(self) -> str:
        def describe(value: Any) -> str:
            is_known = isinstance(value, Array) and not isinstance(value, jax.core.Tracer)
            return brief(value) if is_known else repr(value)

        names = [field.name for field in dataclasses.fields(self) if field.name[0] != "_"]  # type: ignore[arg-type]
        return f"{type(self).__name__}({', '.join(f'{n}={describe(getattr(self, n))}' for n in names)})"


class TwoTailed(Distribution):
    """A distribution that finds both its tails at once, and inverts whichever is the smaller."""

    # x -> (P(X <= x), P(X > x)), and those two probabilities -> x.
    _tails: ClassVar[Callable[[Any, ArrayLike], tuple[Array, Array]]]
    _quantile: ClassVar[Callable[[Any, Array, Array], Array]]

    def cdf(self, x: ArrayLike) -> Array:
        """P(X <= x)."""
        return self._tails(x)[0]

    def sf(self, x: ArrayLike) -> Array:
        """P(X > x), accurate where 1 - cdf(x) rounds to 0."""
        return self._tails(x)[1]

    def icdf(self, p: ArrayLike) -> Array:
        """The least x at which P(X <= x) >= p."""
        p = probability(self._with(p)[0])
        return self._quantile(p, 1 - p)

    def isf(self, p: ArrayLike) -> Array:
        """The least x at which P(X > x) <= p."""
        p = probability(self._with(p)[0])
        return self._quantile(1 - p, p)

    def _from_normals(self, z: Array) -> Array:
        tail = jnp.maximum(ndtr(-abs(z)), 4 * np.finfo(z.dtype).tiny)
        return self._quantile(jnp.where(z < 0, tail, 1 - tail), jnp.where(z < 0, 1 - tail, tail))


def fused_sampler(method: F) -> F:
    """As `fused`, for `sample`, whose shape is static."""
    program = jax.jit(method, static_argnums=2, inline=True)

    @functools.wraps(method)
    def sample(self: Distribution, key: Array, sample_shape: SampleShape = ()) -> Any:
        return program(self, check_key(key), check_shape(sample_shape))

    return cast(F, sample)


def staying_concrete(tree: Any) -> contextlib.AbstractContextManager[Any]:
    """A context in which work on `tree` is done at once, if it is concrete, even while `jit` traces."""
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
    return contextlib.nullcontext() if is_traced else jax.ensure_compile_time_eval()


def checked_floats(
    domains: dict[str, Domain], parameters: dict[str, Parameter], dtype: Any = None
) -> dict[str, Array]:
    """The parameters as arrays of one float dtype, after checking the concrete ones."""
    values: dict[str, Any] = {}
    for name, value in parameters.items():
        known = concrete(value)
        if known is not None and known.dtype.kind not in "biufV":
            raise TypeError(f"{name} must be a real number or an array of them; got {value!r}")
        is_list = isinstance(value, Sequence)
        values[name] = (jnp.asarray(value) if known is None else known) if is_list else value
    dtype = float_dtype(*values.values()) if dtype is None else dtype
    arrays = {}
    for name, value in values.items():
        known = concrete(value)
        with np.errstate(over="ignore"), staying_concrete(value):
            arrays[name] = jnp.asarray(value, dtype) if known is None else jax.device_put(known.astype(dtype))
        require(domains[name].holds, f"{name} must be {domains[name].description}", **{name: arrays[name]})
    return arrays


def within(domain: Domain, x: Array) -> Array:
    """`x`, but NaN where it is outside the domain. A valid constant stays a constant."""
    return x if surely(domain.holds, x) else nan_unless(domain.holds(x), x)


def _broadcast(x: Array, shape: tuple[int, ...]) -> Array:
    with staying_concrete(x):
        return x if x.shape == shape else jnp.broadcast_to(x, shape)


def check_shape(sample_shape: SampleShape) -> tuple[int, ...]:
    """`sample_shape` as a tuple; one integer stands for that many draws."""
    sizes = sample_shape if isinstance(sample_shape, Sequence) else (sample_shape,)
    return tuple(check_size("sample_shape", size, minimum=0) for size in sizes)


def each_draw(fn: Callable[[PyTree], Array], one: PyTree, x: PyTree) -> Array:
    """Apply a function of one draw, which is shaped like `one`, over any leading axes of `x`."""
    wanted = jax.tree.map(jnp.shape, one)
    try:
        x = jax.tree.map(lambda _, leaf: jnp.asarray(leaf), one, x)
    except ValueError:
        raise ValueError(
            f"x must have the structure of a draw, {wanted}; got {jax.tree.structure(x)}"
        ) from None
    leaves, first = jax.tree.leaves(x), jax.tree.leaves(one)[0]
    leading = leaves[0].shape[: leaves[0].ndim - first.ndim]
    if [leaf.shape for leaf in leaves] != [leading + leaf.shape for leaf in jax.tree.leaves(one)]:
        given = jax.tree.map(jnp.shape, x)
        raise ValueError(f"x must end in the shape of one draw, {wanted}; got shape {given}")
    return each_run(fn, len(leading))(x)


def float_dtype(*values: ArrayLike) -> Any:
    """The float type, float32 at least, in which these values combine."""
    return jnp.promote_types(jnp.result_type(*values, float), jnp.float32)


def aligned(*values: ArrayLike) -> list[Array]:
    """The values as floats of one dtype, with leading axes added to give them one rank."""
    arrays = [jnp.asarray(value) for value in values]
    dtype, rank = float_dtype(*arrays), max(array.ndim for array in arrays)
    return [jnp.expand_dims(array.astype(dtype), tuple(range(rank - array.ndim))) for array in arrays]


def nan_unless(is_valid: ArrayLike, x: ArrayLike) -> Array:
    """`x`, but NaN with a NaN derivative where it is not valid."""
    x = jnp.asarray(x)
    return x * jnp.where(is_valid, 1.0, jnp.nan).astype(x.dtype)


def probability(p: Array) -> Array:
    """`p`, or NaN outside [0, 1]."""
    return nan_unless(PROBABILITY.holds(p), p)


def unless_nan(condition: Array, constant: ArrayLike, value: Array) -> Array:
    """`constant` where `condition` holds and `value` elsewhere, without hiding a NaN in `value`."""
    return jnp.where(condition & ~jnp.isnan(jax.lax.stop_gradient(value)), constant, value)


@continuous
def clamp(x: Array, low: ArrayLike, high: ArrayLike) -> Array:
    """Undo rounding past a bound. Unlike `jnp.clip`, this keeps the whole derivative at the bound."""
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


def standardize(x: Array, loc: ArrayLike, scale: Array) -> Array:
    """(x - loc) / scale, whose derivative is 0, not NaN, where `x` is infinite."""
    is_infinite = jnp.isinf(jax.lax.stop_gradient(x))
    return unless_nan(is_infinite, x, (jnp.where(is_infinite, 0.0, x) - loc) / scale)
