"""A spin model laid out for sweeps: the energy v^T W v / 2 + h^T v + c, and the local field W v + h.

W is symmetric with a zero diagonal, and each v is `low` or 1. A state is an int8 array with the axes (place,
run). The places hold the spins in the order of a sweep, with a few spare ones that nothing is coupled to.
Weights have a first axis of digits; see `digits`.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jmc import backend
from jmc.backend import loops
from jmc.core.trees import pytree, static
from jmc.ising import digits
from jmc.ising.tiling import Band


@pytree
class Hamiltonian:
    """What the sparse and the dense layout share.

    Attributes:
        places: The place of each spin.
        spins: The spin at each place, or -1 if it is spare.
        fields: h, with the axes (digit, place).
        constant: c, by digit.
        magnitudes: The sum of the sizes of the weights in each place's field, as floats.
        low: -1 for an Ising model, and 0 for a QUBO.
        bits: The width of a digit; None if the weights are not whole numbers.
        energy_dtype: The type in which a user gets an energy.
        promises_exactness: Whether the user gave integers, and so must be told if an energy is rounded.
    """

    places: Array
    spins: Array
    fields: Array
    constant: Array
    magnitudes: Array
    low: int = static()
    bits: int | None = static()
    energy_dtype: Any = static()
    promises_exactness: bool = static()

    @property
    def field_dtype(self) -> Any:
        """The type of a local field, once its digits are joined."""
        return self.fields.dtype

    @property
    def step(self) -> int:
        """By how much a flip changes a spin."""
        return 1 - self.low

    def sweep(self, state: Array, thresholds: Array) -> tuple[Array, Array]:
        """Visit each place in turn, and flip it if its slope is below its threshold.

        A slope is the rise in energy that the flip would bring, over `step`.

        Returns:
            The new state, and the slope that each place had when it was visited.
        """
        raise NotImplementedError

    def _pair_sums(self, state: Array) -> Array:
        """v^T W v, with the axes (digit, run)."""
        raise NotImplementedError

    def totals(self, state: Array) -> Array:
        """The energy less the constant, with the axes (digit, run)."""
        pairs = self._pair_sums(state)
        halved = pairs / 2 if self.bits is None else pairs // 2
        return halved + self._weighted_sum(self.fields[..., None], state)

    def energies(self, state: Array) -> tuple[Array, Array]:
        """Each run's energy, and whether it breaks the promise of being exact."""
        totals = self.totals(state) + self.constant[:, None]
        energy, is_exact = self.joined(totals, self.energy_dtype)
        return energy, ~is_exact & self.promises_exactness

    def joined(self, totals: Array, dtype: Any) -> tuple[Array, Array]:
        """Totals by digit as one number of this type, and whether that is exact."""
        if self.bits is None:
            return totals[0].astype(dtype), jnp.zeros(totals.shape[1:], bool)
        return digits.joined(totals.astype(jnp.int32), self.bits, dtype)

    def placed(self, positions: Array) -> Array:
        """The state of runs whose positions have the axes (run, spin)."""
        return backend.look_up(positions.astype(jnp.int8).T, jnp.maximum(self.spins, 0))

    def positions(self, state: Array) -> Array:
        """The inverse of `placed`."""
        return backend.look_up(state, self.places).T

    def _weighted_sum(self, weights: Array, state: Array) -> Array:
        """The sum over places of `weights`, with the axes (digit, place, run), times the state."""
        dtype = self.constant.dtype
        return jnp.sum(weights.astype(dtype) * state[None].astype(dtype), axis=1, dtype=dtype)

    def _flipped(self, old: Array, field_digits: Array, thresholds: Array) -> tuple[Array, Array]:
        """The rule of `sweep`, for spins that are not coupled to one another."""
        is_whole = len(field_digits) == 1
        field = field_digits[0] if is_whole else self.joined(field_digits, self.field_dtype)[0]
        slopes = jnp.where(old > 0, -field, field)
        return jnp.where(slopes < thresholds, self.low + 1 - old, old), slopes


@pytree
class SparseHamiltonian(Hamiltonian):
    """Each spin looks up its neighbours, a tile at a time. `tiling.Tiling` describes the fields.

    Attributes:
        weights: For each band, the coupling in each slot, with the axes (tile, slot, digit, seat).
    """

    neighbors: tuple[Array, ...]
    weights: tuple[Array, ...]
    bands: tuple[Band, ...] = static()

    def sweep(self, state: Array, thresholds: Array) -> tuple[Array, Array]:
        def visit(state: Array, tile: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            first, neighbors, weights = tile
            size = neighbors.shape[-1]
            own_fields = _rows(self.fields, first, size, axis=1)[..., None]
            fields = _coupled_fields(state, neighbors, weights) + own_fields
            new, slopes = self._flipped(_rows(state, first, size), fields, _rows(thresholds, first, size))
            return _with_rows(state, new, first), slopes

        slopes = []
        for tiles in self._tiles():
            state, found = loops.scan(visit, state, tiles)
            slopes.append(jax.lax.collapse(found, 0, 2))
        return state, jnp.concatenate(slopes)

    def _pair_sums(self, state: Array) -> Array:
        @jax.checkpoint  # so that a derivative does not keep every neighbour of every run
        def of_tile(tile: tuple[Array, Array, Array]) -> Array:
            first, neighbors, weights = tile
            own = _rows(state, first, neighbors.shape[-1])
            return self._weighted_sum(_coupled_fields(state, neighbors, weights), own)

        sums = jnp.concatenate([jax.lax.map(of_tile, tiles) for tiles in self._tiles()])
        return jnp.sum(sums, axis=0, dtype=sums.dtype)

    def _tiles(self) -> Iterator[tuple[Array, Array, Array]]:
        """For each band, the first place, the neighbours and the weights of each of its tiles."""
        start = 0
        for band, neighbors, weights in zip(self.bands, self.neighbors, self.weights, strict=True):
            yield start + band.tile_size * jnp.arange(band.num_tiles, dtype=jnp.int32), neighbors, weights
            start += band.num_places


def _coupled_fields(state: Array, neighbors: Array, weights: Array) -> Array:
    """W v for the spins of one tile, with the axes (digit, seat, run)."""

    def term(neighbor: Array, weight: Array) -> Array:
        return weight[..., None] * backend.look_up(state, neighbor)[None].astype(weight.dtype)

    return backend.sum_over_rows(term, neighbors, weights)


@pytree
class DenseHamiltonian(Hamiltonian):
    """One matrix product gives the fields of a block of spins. They are corrected as each of those flips.

    Attributes:
        blocks: W, with the axes (block, digit, seat, place).
    """

    blocks: Array

    def sweep(self, state: Array, thresholds: Array) -> tuple[Array, Array]:
        size = self.blocks.shape[2]

        def visit_seat(fields: Array, seat: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
            index, couplings, old, threshold = seat
            field = jax.lax.dynamic_index_in_dim(fields, index, 1, False, allow_negative_indices=False)
            new, slope = self._flipped(old, field, threshold)
            return fields + couplings[..., None] * (new - old).astype(fields.dtype)[None, None], (new, slope)

        def visit_block(state: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
            first, rows = block
            fields = self._product(rows, state) + _rows(self.fields, first, size, axis=1)[..., None]
            within = jnp.swapaxes(_rows(rows, first, size, axis=2), 0, 1).astype(fields.dtype)
            seats = (
                jnp.arange(size, dtype=jnp.int32),
                within,
                _rows(state, first, size),
                _rows(thresholds, first, size),
            )
            _, (new, slopes) = loops.scan(visit_seat, fields, seats)
            return _with_rows(state, new, first), slopes

        firsts = size * jnp.arange(len(self.blocks), dtype=jnp.int32)
        state, slopes = loops.scan(visit_block, state, (firsts, self.blocks))
        return state, jax.lax.collapse(slopes, 0, 2)

    def _pair_sums(self, state: Array) -> Array:
        fields = jnp.swapaxes(self._product(self.blocks, state), 0, 1)
        return self._weighted_sum(jax.lax.collapse(fields, 1, 3), state)

    def _product(self, rows: Array, state: Array) -> Array:
        """Whole weights are held as int8 or as float32, whose products a matrix unit sums exactly."""
        is_narrow = rows.dtype == jnp.int8
        options = {"preferred_element_type": jnp.int32} if is_narrow else {"precision": "highest"}
        return jnp.tensordot(rows, state.astype(rows.dtype), 1, **options).astype(self.fields.dtype)


def _rows(array: Array, first: Array, count: int, axis: int = 0) -> Array:
    return jax.lax.dynamic_slice_in_dim(array, first, count, axis, allow_negative_indices=False)


def _with_rows(array: Array, rows: Array, first: Array) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(array, rows, first, 0, allow_negative_indices=False)
