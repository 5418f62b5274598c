"""Cutting a sparse graph into tiles: sets of spins with no coupling between them, which can flip at once.

Spins with similar numbers of neighbours form a band, so that padding their lists to one width wastes little.
Each band is coloured, and its colour classes are cut into tiles of one size. A sweep then has one loop for
each band, however many colours the graph needs. All this is done once, on the host.
"""

import dataclasses
import functools
import hashlib
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jmc import backend

Integers = NDArray[np.int64]

# What a spin's random number and its flip cost, and what a tile's turn of the loop costs, in look-ups of one
# neighbour. These two were measured on a CPU with 64 runs.
SPIN_COST, TILE_COST = 32, 400
# A further band takes time to compile, so it must save this share of a sweep's work.
MIN_SAVING = 0.15


@dataclasses.dataclass(frozen=True, eq=False)
class Graph:
    """Where the entries of a sparse square matrix stand. Graphs with the same entries are equal."""

    size: int
    rows: Integers
    columns: Integers

    @functools.cached_property
    def _digest(self) -> bytes:
        return hashlib.sha256(np.concatenate([[self.size], self.rows, self.columns]).tobytes()).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Graph) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"Graph({self.size} spins, {len(self.rows)} entries)"


class Band(NamedTuple):
    """So many tiles of `tile_size` spins, each of which has `width` slots for its neighbours."""

    num_tiles: int
    width: int
    tile_size: int

    @property
    def num_places(self) -> int:
        """How many spins it holds, with those that pad its tiles."""
        return self.num_tiles * self.tile_size


class Tiling(NamedTuple):
    """The order in which a sweep visits the spins, and their neighbours in that order.

    Attributes:
        bands: The shape of each band's table of neighbours.
        places: The place of each spin in the order. The other places only pad a tile.
        neighbors: All the tables, flat and end to end. Each slot holds a place, or 0 if it is spare.
        slots: For each entry (i, j) of the graph, the slot of j among the neighbours of i, and in a second
            row that of i among those of j. An entry on the diagonal has the slot after the last.
    """

    bands: tuple[Band, ...]
    places: NDArray[np.int32]
    neighbors: NDArray[np.int32]
    slots: NDArray[np.int32]


@functools.lru_cache(maxsize=4)
def tiled(graph: Graph, max_tile_size: int) -> Tiling:
    """The tiling of a graph."""
    size, is_coupling = graph.size, graph.rows != graph.columns
    ends = np.stack([graph.rows[is_coupling], graph.columns[is_coupling]])
    arcs, arc_of_entry = np.unique((ends * size + ends[::-1]).ravel(), return_inverse=True)
    sources, targets = np.divmod(arcs, size)
    degrees = np.bincount(sources, minlength=size)
    first_arcs = np.concatenate([[0], np.cumsum(degrees)])
    widths = _band_widths(degrees)
    colors = _greedy_colors(first_arcs, np.where(widths[sources] == widths[targets], targets, sources))

    bands = []
    places, first_slots, strides = np.empty((3, size), np.int64)
    num_places = num_slots = 0
    for width in np.unique(widths)[::-1].tolist():
        spins = np.flatnonzero(widths == width)
        band, own_places = _cut_into_tiles(colors[spins], width, max_tile_size)
        tiles, seats = np.divmod(own_places, band.tile_size)
        places[spins] = num_places + own_places
        first_slots[spins] = num_slots + tiles * width * band.tile_size + seats
        strides[spins] = band.tile_size
        bands.append(band)
        num_places += band.num_places
        num_slots += band.num_places * width
    if num_slots >= 2**31:
        raise ValueError(
            f"couplings has too many entries: its tables need {num_slots:,} of at most 2^31 slots"
        )

    slot_of_arc = first_slots[sources] + (np.arange(len(arcs)) - first_arcs[sources]) * strides[sources]
    neighbors = np.zeros(num_slots, np.int32)
    neighbors[slot_of_arc] = places[targets]
    slots = np.full((2, len(graph.rows)), num_slots, np.int32)
    slots[:, is_coupling] = slot_of_arc[arc_of_entry].reshape(2, -1)
    return Tiling(tuple(bands), places.astype(np.int32), neighbors, slots)


def _band_widths(degrees: Integers) -> Integers:
    """The width of each spin's band. Bands are split for as long as the best split saves enough."""
    needed = backend.whole_chunks(np.maximum(degrees, 1))
    widths: Integers = np.full_like(needed, needed.max())
    candidates, counts = np.unique(needed, return_counts=True)
    while True:
        present = np.unique(widths)
        bands = present[np.searchsorted(present, candidates)]
        # Splitting at a candidate narrows the spins of its band that need no more.
        is_narrowed = (bands[:, None] == bands[None]) & (candidates[None] <= candidates[:, None])
        savings = (bands - candidates) * (is_narrowed @ counts)
        if savings.max() < MIN_SAVING * np.sum(needed + SPIN_COST):
            return widths
        split = candidates[np.argmax(savings)]
        widths = np.where(needed <= split, np.minimum(widths, split), widths)


def _greedy_colors(first_arcs: Integers, targets: Integers) -> Integers:
    """Give each spin in turn the first colour that none of its neighbours has. An even lattice takes two."""
    colors, bounds = [-1] * (len(first_arcs) - 1), first_arcs.tolist()
    for spin in range(len(colors)):
        taken = {colors[neighbor] for neighbor in targets[bounds[spin] : bounds[spin + 1]].tolist()}
        color = 0
        while color in taken:
            color += 1
        colors[spin] = color
    return np.array(colors, np.int64)


def _cut_into_tiles(colors: Integers, width: int, max_tile_size: int) -> tuple[Band, Integers]:
    """The band with the cheapest size of tile for spins of these colours, and each spin's place in it."""
    counts = np.bincount(colors)
    sizes = np.unique(np.geomspace(1, min(int(counts.max()), max_tile_size), 100).round().astype(int))
    tiles_by_color = -(-counts[None] // sizes[:, None])
    best = np.argmin(tiles_by_color.sum(axis=1) * (sizes * (width + SPIN_COST) + TILE_COST))
    padding = tiles_by_color[best] * sizes[best] - counts
    order = np.argsort(colors, kind="stable")
    places = np.empty_like(colors)
    places[order] = np.arange(len(colors)) + (np.cumsum(padding) - padding)[colors[order]]
    return Band(int(tiles_by_color[best].sum()), width, int(sizes[best])), places
