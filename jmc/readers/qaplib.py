"""The QAPLIB format of quadratic assignments (Burkard, Karisch and Rendl, 1997)."""

import os
from typing import Any, NamedTuple

from numpy.typing import NDArray

from jmc.readers.lines import Line, as_array, lines_of

MAX_SIZE = 1000


class Assignment(NamedTuple):
    """A permutation p costs the sum of flows[i, j] distances[p[i], p[j]]."""

    flows: NDArray[Any]
    distances: NDArray[Any]


def read_qaplib(path: str | os.PathLike[str]) -> Assignment:
    """The size n, then two n by n matrices, in lines of any length."""
    if not (lines := list(lines_of(path))):
        raise ValueError(f"{path} is empty, or holds only comments")
    try:
        return _matrices(lines)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _matrices(lines: list[Line]) -> Assignment:
    header = lines[0]
    size = header.whole_number(0, "the size")
    if not 2 <= size <= MAX_SIZE:
        raise header.error(f"the size must be from 2 to {MAX_SIZE:,}")
    needed = 2 * size**2
    # Some collections put the best known cost, or it and a bound, beside the size.
    has_remarks = len(header.words) <= 3 and sum(len(line.words) for line in lines[1:]) == needed
    values = [] if has_remarks else [header.value(index) for index in range(1, len(header.words))]
    for line in lines[1:]:
        values += [line.value(index) for index in range(len(line.words))]
        if len(values) > needed:
            raise line.error(
                f"two matrices of size {size} have only {needed:,} numbers{_odd_row(lines, size)}"
            )
    if len(values) != needed:
        raise ValueError(
            f"two matrices of size {size} have {needed:,} numbers, but {len(values):,} are listed"
            + _odd_row(lines, size)
        )
    return Assignment(
        *(as_array(half).reshape(size, size) for half in (values[: size**2], values[size**2 :]))
    )


def _odd_row(lines: list[Line], size: int) -> str:
    """Where most lines are whole rows, the first that is not."""
    odd = [line for line in lines[1:] if len(line.words) != size]
    return f" (line {odd[0].number} has {len(odd[0].words)})" if 0 < len(odd) < len(lines) / 4 else ""
