"""Proposals from a piecewise exponential envelope, at a cost that does not grow with the number of pieces."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jmc.distributions import noise
from jmc.exact.envelope import Pieces

CELL_BITS = 14


class Table(NamedTuple):
    """The pieces of an envelope, dealt into 2^14 equally likely cells.

    A piece's mass is rounded up to whole cells, and the surplus is rejected, so the rounding biases nothing.
    Within a piece, x = summit + scale t, where t = log(1 + U span) is the log envelope less its highest value.

    Attributes:
        ends: How many cells each piece and those before it have.
        owners: The piece of each cell, if there are enough proposals to repay listing them.
        fill: The share of its cells that a piece fills.
        summit: The higher end of a piece.
        scale: The reciprocal of the log envelope's slope.
        span: exp(t) - 1 at the lower end.
        gap: The log squeeze less the log envelope, at the summit.
        gap_slope: Its derivative in t.
    """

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
        rate = jnp.maximum(jnp.abs(pieces.upper), jnp.finfo(width.dtype).eps / jnp.abs(width))
        span = jnp.expm1(-rate * jnp.abs(width))
        scale = jnp.where(rises == (width > 0), 1.0, -1.0) / rate
        level = pieces.height - jnp.max(pieces.height)
        top = jnp.where(is_empty, -jnp.inf, level + jnp.where(rises, pieces.upper * width, 0.0))
        mass = jnp.where(is_empty, 0.0, jnp.exp(top - jnp.max(top)) * -span / rate)

        shares = mass / jnp.sum(mass) * (2**CELL_BITS - len(mass))
        cells = jnp.ceil(shares).astype(jnp.int32)
        order = jnp.arange(len(cells))
        ends = jnp.sum(jnp.where(order[:, None] <= order[None], cells[:, None], 0), axis=0, dtype=jnp.int32)
        owners = _owner(ends, jnp.arange(2**CELL_BITS)).astype(jnp.int16) if lists_owners else None

        divergence = pieces.lower - pieces.upper
        has_squeeze = jnp.isfinite(divergence) & ~is_empty
        gap = jnp.where(has_squeeze, jnp.where(rises, divergence * width, 0.0), -jnp.inf)
        gap_slope = jnp.where(has_squeeze, divergence * scale, 0.0)
        summit = jnp.where(rises, pieces.edge, pieces.knot)
        return Table(ends, owners, shares / jnp.maximum(cells, 1), summit, scale, span, gap, gap_slope)

    def choose(self, words: Array) -> tuple[Array, Array]:
        """From each random word, a piece and a number that is uniform on (0, 1) or else void, being above 1."""
        cell = (words >> (8 * words.dtype.itemsize - CELL_BITS)).astype(jnp.int32)
        piece = (
            _owner(self.ends, cell) if self.owners is None else look_up(self.owners, cell).astype(jnp.int32)
        )
        # The rest of the word is the uniform, with a bit set to put it in the middle of its step.
        u = noise.uniform_from(words << CELL_BITS | 1 << (CELL_BITS - 1))
        return piece, jnp.where(cell < self.ends[-1], u / look_up(self.fill, piece), 2.0)

    def place(self, piece: Array, position: Array) -> tuple[Array, Array]:
        """The point at the quantile `position` of each piece, and the squeeze over the envelope there."""
        span, summit, scale, gap, gap_slope = (
            look_up(column, piece)
            for column in (self.span, self.summit, self.scale, self.gap, self.gap_slope)
        )
        # 1 + U span, written so that a small `position` reaches far into an unbounded piece.
        t = jnp.where(span < -0.5, jnp.log(1 + span - position * span), jnp.log1p((1 - position) * span))
        return summit + scale * t, jnp.exp(gap + gap_slope * t)


def look_up(column: Array, index: Array) -> Array:
    """`column[index]` for indices that are known to be in range."""
    return column.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _owner(ends: Array, cell: Array) -> Array:
    """The piece that holds each cell. The few spare cells go to the first piece, and are void."""
    return jnp.where(cell < ends[-1], jnp.sum(ends[:, None] <= cell[None], axis=0, dtype=jnp.int32), 0)
