"""The sizes that suit the hardware, which is JAX's default backend at the time of tracing."""

from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")


def on_cpu() -> bool:
    """Whether programs are being traced for a CPU."""
    return jax.default_backend() == "cpu"


def on_tpu() -> bool:
    """Whether they are being traced for a TPU, which is slow at look-ups and emulates float64."""
    return jax.default_backend() == "tpu"


def on_cpu_else(cpu: T, accelerator: T) -> T:
    """One of two settings that change only the speed."""
    return cpu if on_cpu() else accelerator


def block_elements() -> int:
    """How many numbers one array of a loop's body should hold: enough to fill the cache."""
    return on_cpu_else(2**17, 2**22)


def traits() -> tuple[str, int]:
    """All that a traced program takes from the hardware."""
    return jax.default_backend(), block_elements()


def narrowest_index(count: int) -> Any:
    """The type in which to hold many numbers below `count`. A TPU would repack any but 32 bits."""
    return np.int32 if on_tpu() else np.min_scalar_type(count - 1)


def narrowest_signed(largest: float) -> Any:
    """The type in which to sum whole numbers whose sizes stay below `largest`, which is at most 2^24."""
    narrow = () if on_tpu() else (np.int8, np.int16)
    return next((dtype for dtype in narrow if largest <= np.iinfo(dtype).max), np.float32)


def even(size: int) -> int:
    """`size`, rounded up to divide among a CPU's threads, or into the tiles of an accelerator.

    A CPU's loop with unequal shares is not vectorised, and a TPU copies an array to pad it.
    """
    return size + -size % (4 if on_cpu() or size < 2**17 else 2**13)


def equal_share(total: int, limit: int) -> int:
    """A size up to `limit` that divides `total`, if one is near the limit; or else one that nearly does."""
    divisors = (size for size in range(limit, limit // 2, -1) if total % size == 0)
    return next(divisors, None) or -(-total // -(-total // limit))
