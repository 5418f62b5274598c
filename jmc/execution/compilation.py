"""Running a call outside `jit` as one program, which is kept for the next call like it."""

import functools
import logging
import os
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax import Array

from jmc import backend
from jmc.caching.forms import Uncacheable
from jmc.caching.questions import is_recognising
from jmc.caching.recompiling import compilations, outline_of
from jmc.caching.store import cached_call
from jmc.core.arguments import check_key
from jmc.core.known import recorder

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

_log = logging.getLogger("jmc")


def compiled(fn: Callable[..., T], first: Any, /, *args: Any, **kwargs: Any) -> T:
    """`fn(first, *args, **kwargs)` as one program, where an eager call would compile each operation apart.

    `fn` is a function of jmc's that closes over nothing, and `first` a pytree of arrays. Concrete values
    among the other arguments can still be checked, through `jmc.core.known`.
    """
    mode = _cache_mode()

    def call(first: Any) -> T:
        return fn(first, *args, **kwargs)

    if not _may_be_cached():
        return cast(T, jax.jit(call)(first))
    if mode == "off":
        with backend.without_stale_constants():
            return _run_once(call, first)[0]

    name, began = fn.__name__.lstrip("_"), time.monotonic()
    reason = fault = None
    try:
        result, new_outline = cached_call(fn, (first, *args), kwargs)
    except Uncacheable as refusal:
        reason = str(refusal)
    except Warning:  # which the user has turned into an error
        raise
    except Exception as error:
        reason = f"jmc's cache of programs failed with {type(error).__name__}: {error}"
        fault = error if mode == "strict" else None

    if reason is not None:
        with backend.without_stale_constants():
            # If the error was the user's, it comes again here, with their own traceback.
            result, new_outline = _run_once(call, first)
        if fault is not None:
            raise fault
        _log.info("%s compiles at every call, because %s.", name, reason)
    if new_outline is not None and not is_recognising.get():  # an inner call is compiled with the outer one
        compilations.add(name, new_outline, kwargs, began, reason)
    return cast(T, result)


def _run_once(call: Callable[[Any], T], first: Any) -> tuple[T, int]:
    """The result of a program that is not kept, and its outline."""
    program = jax.jit(lambda first: call(first))  # JAX keeps a function's trace for as long as the function
    return program(first), outline_of(program.trace(first).jaxpr)


def _cache_mode() -> str:
    """Whether programs are kept. "strict" also raises the cache's own errors, which "on" works round."""
    mode = os.environ.get("JMC_CALL_CACHE") or "on"
    if mode not in ("on", "off", "strict"):
        raise ValueError(f"the environment variable JMC_CALL_CACHE must be on, off or strict; got {mode!r}")
    return mode


def _may_be_cached() -> bool:
    """Under a user's `jit` the program is theirs to keep, and under their mesh its types are theirs."""
    if recorder.get() is not None or jax.config.values["jax_disable_jit"]:
        return False
    return (is_recognising.get() or not backend.is_staging()) and jax.sharding.get_abstract_mesh().empty


def fused(fn: F) -> F:
    """Decorate a function of arrays: it is traced once for each shape, and runs eagerly as one program."""
    return cast(F, jax.jit(fn, inline=True))


def sampler(fn: F) -> F:
    """Decorate a public function of a key: check the key, make it typed, and run as one program.

    Concrete arguments can still be checked. Outside `jit`, a later call that traces to the same uses the
    same program.
    """
    is_ours = (getattr(fn, "__module__", None) or "").startswith("jmc.")

    @functools.wraps(fn)
    def wrapper(key: Array, *args: Any, **kwargs: Any) -> Any:
        key = check_key(key)
        with backend.compiling_for(kwargs.get("mesh"), key):
            if is_ours:
                return compiled(fn, key, *args, **kwargs)
            return compiled(_apply, key, lambda key: fn(key, *args, **kwargs))  # it may read a global

    return cast(F, wrapper)


def _apply(key: Array, fn: Callable[[Array], T]) -> T:
    return fn(key)


def each_run(method: Callable[..., T], num_axes: int) -> Callable[..., T]:
    """`method`, for a result that `vmap` or `replicate` has given `num_axes` leading axes of runs."""
    for _ in range(num_axes):
        method = jax.vmap(method)
    return method


def run_method(result: Any, num_axes: int, name: str, *args: Any) -> Any:
    """The method `name` of each run of such a result, as one program."""
    return compiled(_run_method, result, num_axes, name, *args)


def _run_method(result: Any, num_axes: int, name: str, *args: Any) -> Any:
    return each_run(lambda run: getattr(run, name)(*args), num_axes)(result)
