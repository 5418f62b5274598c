"""What JAX 0.10.2 needs and 0.12 does not. To drop that version, delete this file and its import."""

import contextlib
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from jmc.backend.short_sums import is_short_sum, rewritten, written_out

F = TypeVar("F", bound=Callable[..., Any])

_SHARDY = "jax_use_shardy_partitioner"


def avoid_small_matmul_bug(fn: F) -> F:
    """Write out tiny matrix products.

    The CPU compiler gives wrong values for `sum((matrix @ x) ** 2)` and its like, when the matrix is tiny and
    there are some tens of thousands of x (github.com/jax-ml/jax/issues/39103).
    """

    def is_tiny_product(equation: Any) -> bool:
        is_product = equation.primitive.name == "dot_general"
        return is_product and equation.outvars[0].aval.size > 1 and is_short_sum(equation)

    return rewritten(fn, is_tiny_product, written_out)


def quick_compilation() -> dict[str, Any]:
    """The CPU's new code generator takes twice as long as the old, whose code is up to 2.4 times as slow."""
    return {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": os.cpu_count() or 1}


def keep_custom_rule(fn: F) -> F:
    """Reverse mode inlines such a call in a `scan`. It leaves a checkpoint whole, but for the outermost."""
    inner = jax.checkpoint(lambda *args: fn(*args), prevent_cse=False)
    return cast(F, jax.checkpoint(inner, prevent_cse=False))


def partitioning_philox(is_under_jit: bool) -> contextlib.AbstractContextManager[None]:
    """Shardy, the default partitioner, fails on Philox's multiplication, so use GSPMD."""
    if is_under_jit and jax.config.values[_SHARDY]:  # it compiles later, out of our reach
        raise ValueError(
            f"JAX {jax.__version__} cannot compile a Philox key for several devices under jit. "
            f'Call this outside jit, use JAX 0.12, or run jax.config.update("{_SHARDY}", False)'
        )
    # This sets it in one thread. The public `jax.config.update` would set it in all.
    setting: Any = jax.config._value_holders[_SHARDY]
    return cast(contextlib.AbstractContextManager[None], setting(False))
