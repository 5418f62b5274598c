"""Proposals from a piecewise exponential envelope, at a cost that does not grow with the number of pieces."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc.distributions import noise
from jmc.exact.envelope import Pieces
from jmc.exact.rounds import IN_RANGE, running_count

CELL_BITS = 14


class Table(NamedTuple):
    """The pieces of an envelope, dealt into 2^14 equally likely cells.

    A piece's mass is rounded up to whole cells, and the surplus is rejected, so the rounding biases nothing.
    Within a piece x = summit + scale t, where t = log(1 + U span) is the fall of the log envelope.

    Attributes:
        pieces: The pieces.
        ends: How many cells each piece and those before it have.
        owners: The piece of each cell, if there are enough proposals to repay listing them.
        fill: The share of its cells that a piece fills.
        summit: The higher end of a piece.
        scale: The reciprocal of the log envelope's slope.
        span: exp(t) - 1 at the lower end.
        gap: The log squeeze less the log envelope, at the summit.
        gap_slope: Its derivative in t.
    """

    pieces: Pieces
    ends: Array
    owners: Array | None
    fill: Array
    summit: Array
    scale: Array
    span: Array
    gap: Array
    gap_slope: Array

    @staticmethod
    def of(pieces: Pieces, lists_owners: bool) -> "Table":
        """Tabulate an envelope. If its mass is not finite, `fill` has a NaN."""
        width = pieces.edge - pieces.knot
        is_empty = (width == 0) | jnp.isinf(pieces.knot)
        rises = pieces.upper * width > 0
        # The floor makes a level piece the limit of a sloping one.
        rate = jnp.maximum(jnp.abs(pieces.upper), np.finfo(width.dtype).eps / jnp.abs(width))
        span = jnp.expm1(-rate * jnp.abs(width))
        scale = jnp.where(rises == (width > 0), 1.0, -1.0) / rate
        level = pieces.height - jnp.max(pieces.height)
        top = jnp.where(is_empty, -jnp.inf, level + jnp.where(rises, pieces.upper * width, 0.0))
        mass = jnp.where(is_empty, 0.0, jnp.exp(top - jnp.max(top)) * -span / rate)

        shares = mass / jnp.sum(mass) * (2**CELL_BITS - len(mass))
        cells = jnp.ceil(shares).astype(jnp.int32)
        ends = running_count(cells)
        owners = None
        if lists_owners:
            owners = running_count(jnp.zeros(2**CELL_BITS, jnp.int32).at[ends].add(1, mode="drop")) % len(
                ends
            )

        divergence = pieces.lower - pieces.upper
        has_squeeze = jnp.isfinite(divergence) & ~is_empty
        gap = jnp.where(has_squeeze, jnp.where(rises, divergence * width, 0.0), -jnp.inf)
        gap_slope = jnp.where(has_squeeze, divergence * scale, 0.0)
        summit = jnp.where(rises, pieces.edge, pieces.knot)
        return Table(
            pieces, ends, owners, shares / jnp.maximum(cells, 1), summit, scale, span, gap, gap_slope
        )

    def choose(self, words: Array) -> tuple[Array, Array]:
        """From each random word, a piece and a uniform on (0, 1); a number above 1 marks the surplus."""
        cell = (words >> (8 * words.dtype.itemsize - CELL_BITS)).astype(jnp.int32)
        piece = _owner(self.ends, cell) if self.owners is None else look_up(self.owners, cell)
        # The rest of the word is the uniform, with a bit set to put it in the middle of its step.
        u = noise.uniform_from(words << CELL_BITS | 1 << (CELL_BITS - 1))
        return piece, jnp.where(cell < self.ends[-1], u / look_up(self.fill, piece), 2.0)

    def place(self, piece: Array, position: Array) -> tuple[Array, Array]:
        """The point at the quantile `position` of each piece, and the squeeze over the envelope there."""
        span, summit, scale, gap, gap_slope = (
            look_up(column, piece)
            for column in (self.span, self.summit, self.scale, self.gap, self.gap_slope)
        )
        t = jnp.log1p(position * span)
        return summit + scale * t, jnp.exp(gap + gap_slope * t)


def look_up(column: Array, index: Array) -> Array:
    """`column[index]` for indices that are known to be in range."""
    return column.at[index].get(**IN_RANGE)


def _owner(ends: Array, cell: Array) -> Array:
    """The piece that holds each cell. The few spare cells go to the first piece, as surplus."""
    return jnp.sum(ends[:-1, None] <= cell[None], axis=0, dtype=jnp.int32) * (cell < ends[-1])
