"""Checks of what is known at trace time. Every error names the argument."""

import functools
import inspect
import operator
from collections.abc import Callable, Collection
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jmc.backend import avoid_small_matmul_bug
from jmc.core.known import inspected, is_known, surely
from jmc.core.trees import is_float


def concrete(x: Any) -> NDArray[Any] | None:
    """`x` as a NumPy array, or None if it is traced. Call this before `jnp.asarray`, which may trace."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(x)):
        return None
    return np.asarray(x)


def require(holds: Callable[..., Any], requirement: str, **arguments: Any) -> None:
    """Raise `ValueError` if the arguments are concrete and `holds(*arguments)` is false anywhere."""
    if is_known(arguments) and not surely(holds, *arguments.values()):
        given = ", ".join(f"{name}={concrete(value)}" for name, value in arguments.items())
        raise ValueError(f"{requirement}; got {given}")


def check_bounds(low: Any, high: Any) -> None:
    """Require that the bounds broadcast, and that `low < high` if both are concrete."""
    shapes = [np.shape(jnp.asarray(x) if isinstance(x, list | tuple) else x) for x in (low, high)]
    try:
        np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(f"low and high must broadcast; got shapes {shapes[0]} and {shapes[1]}") from None
    require(lambda a, b: a < b, "low must be below high", low=low, high=high)


def check_probabilities(name: str, value: Any) -> None:
    """Require one probability, or an array of at least one."""
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or an array of numbers; got {value!r:.60}") from None
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real; got {array.dtype}")
    if not array.size:
        raise ValueError(f"{name} must hold at least one probability; got shape {array.shape}")
    require(lambda p: (p >= 0) & (p <= 1), f"{name} must lie between 0 and 1", **{name: value})


def check_size(name: str, size: Any, minimum: int = 1) -> int:
    """Return `size` as a Python integer of at least `minimum`."""
    if isinstance(size, jax.core.Tracer):
        raise TypeError(f"{name} fixes a shape, so it cannot be traced; list it in jit's static_argnames")
    if isinstance(size, bool) or not hasattr(size, "__index__"):
        raise TypeError(f"{name} must be an integer; got {size!r}")
    try:
        number = operator.index(size)
    except TypeError:
        raise TypeError(f"{name} must be an integer; got {size!r}") from None
    if number < minimum:
        raise ValueError(f"{name} must be at least {minimum}; got {number}")
    return number


def check_number(name: str, value: Any, is_finite: bool = False) -> None:
    """Require `value` to be one number, and finite too if that is asked."""
    if np.shape(value) != ():
        raise ValueError(f"{name} must be one number; got shape {np.shape(value)}. For many use jax.vmap")
    if is_finite:
        require(np.isfinite, f"{name} must be finite", **{name: value})


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Require `value` to be one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def check_callable(name: str, fn: Any, arguments: str = "x") -> None:
    """Require `fn` to be a function that takes these `arguments`, as far as its signature tells."""
    if not callable(fn):
        hint = "; pass its log_prob method" if hasattr(fn, "log_prob") else ""
        raise TypeError(f"{name} must be a function; got {type(fn).__name__}{hint}")
    inspected(functools.partial(_check_signature, name, arguments), fn)


def _check_signature(name: str, arguments: str, fn: Any) -> None:
    try:
        signature = inspect.signature(fn, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    wanted, names = arguments.split(", "), list(signature.parameters)
    # Two arguments in the wrong order would bind, so they are told by their names.
    fits = not (wanted[0] == "key" and names[1:] == ["key"] and names[0] in (*wanted[1:], "x") and wanted[1:])
    try:
        signature.bind(*wanted)
    except TypeError:
        fits = False
    if not fits:
        raise TypeError(f"{name} must be a function of ({arguments}); got one of ({', '.join(names)})")


def check_key(key: Any) -> Array:
    """Return one typed PRNG key, given a typed or a legacy one."""
    dtype = getattr(key, "dtype", None)
    if dtype == jnp.uint32 and key.ndim >= 1:
        key = jax.random.wrap_key_data(key)
    elif dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key):
        raise TypeError(f"key must be a PRNG key, such as jax.random.key(0); got {type(key).__name__}")
    if key.shape:
        raise ValueError(f"key must be one key; got shape {key.shape}. For many runs use jmc.replicate")
    return cast(Array, key)


def scalar_valued(name: str, fn: Callable[..., Any], arguments: str = "x") -> Callable[..., Array]:
    """Wrap a user's log-density or energy so that it gives one float, or an error that names it."""
    check_callable(name, fn, arguments)

    def checked(*args: Any) -> Array:
        try:
            value = fn(*args)
        except jax.errors.TracerBoolConversionError:
            raise  # an `if` on a traced value, which JAX explains
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            error.add_note(
                f"JAX traces {name}: use jax.numpy and jax.scipy in it, and jnp.asarray on tables that it "
                "indexes. To keep a function f of NumPy or SciPy that gives one number, call it as\n"
                '    jax.pure_callback(f, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="sequential")\n'
                "That is slow and has no derivative, so use a method that needs none, like mcmc.random_walk."
            )
            raise
        if not isinstance(value, Array | np.ndarray | np.number | float | int):
            raise TypeError(f"{name} must return one number; got {type(value).__name__}")
        if np.shape(value) != ():
            raise ValueError(
                f"{name} must return one number for one draw; got shape {np.shape(value)}. "
                "Sum over independent coordinates"
            )
        value = jnp.asarray(value)
        return value.astype(value.dtype if is_float(value) else float)

    return avoid_small_matmul_bug(checked)
