"""A sampler joins the contract suite by adding a `Case` to `CASES` in any `cases_*.py` beside this file."""

import dataclasses
from collections.abc import Callable


@dataclasses.dataclass(frozen=True)
class Case:
    """`run(key, x)` is a small run that depends on a float `x`, and returns a result or a pytree of arrays.

    It succeeds at both `good` values. At `bad` it sets a flag or, having no status, gives NaN or -1.
    """

    name: str
    run: Callable
    good: tuple[float, float] = (1.0, 1.5)
    bad: float = float("nan")
