"""From a model's weights to a `Hamiltonian`: sparse or dense, in the narrowest type that stays exact.

Weights that are known are laid out on the host, with NumPy, and traced ones with JAX. Nothing is remembered
of their values, so a model whose weights an optimiser has replaced is laid out afresh.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jmc import backend
from jmc.core.trees import namespace
from jmc.ising import digits
from jmc.ising.hamiltonian import DenseHamiltonian, Hamiltonian, SparseHamiltonian
from jmc.ising.tiling import Graph, Tiling, tiled

# A model is dense if a spin is coupled to more than this share of the others on average, and to more than so
# many. Below that, look-ups were quicker on a CPU than a matrix product.
DENSE_SHARE, DENSE_DEGREE = 0.25, 64
# How many spins of a dense model share one matrix product.
BLOCK_SIZE = 32


class Terms(NamedTuple):
    """The energy v^T couplings v + fields^T v. With a `graph`, `couplings` has a value for each entry."""

    couplings: Any
    fields: Any
    graph: Graph | None


class Arithmetic(NamedTuple):
    """How weights are summed: as floats if `bits` is None, and otherwise as so many digits of that width.

    Attributes:
        largest_field: A bound on the size of any digit of a local field.
        largest_energy: A bound on the size of an energy.
    """

    bits: int | None
    num_digits: int = 1
    largest_field: float = np.inf
    largest_energy: float = np.inf


def laid_out(terms: Terms, low: int, has_integers: bool) -> Hamiltonian:
    """The Hamiltonian of spins that are `low` or 1. It `has_integers` if the user gave those."""
    terms = _in_the_better_form(terms)
    size, graph, arithmetic = len(terms.fields), terms.graph, _arithmetic(terms)
    real = jnp.result_type(float)
    couplings, fields = (_digits_of(weights, arithmetic) for weights in (terms.couplings, terms.fields))

    layout: Any
    if graph is None or _is_dense(len(graph.rows), size):
        field_dtype = real if arithmetic.bits is None else np.float32
        blocks = _blocks(couplings, graph, arithmetic)
        places, num_places = np.arange(size, dtype=np.int32), blocks.shape[-1]
        layout = functools.partial(DenseHamiltonian, blocks=blocks)
    else:
        field_dtype = (
            real if arithmetic.bits is None else backend.narrowest_signed(arithmetic.largest_field + 1)
        )
        tiling = tiled(graph, backend.on_cpu_else(2**10, 2**20))
        places, num_places = tiling.places, sum(band.num_places for band in tiling.bands)
        layout = functools.partial(SparseHamiltonian, **_tables(couplings, tiling, field_dtype))

    spins = np.full(num_places, -1, np.int32)
    spins[places] = np.arange(size)

    def by_place(values: Any) -> Any:
        return namespace(values).where(spins[None] >= 0, values[:, spins], 0)

    # The square of a spin is 1, and the square of a bit is the bit.
    diagonal = _diagonal(couplings, graph)
    constant, fields = (diagonal.sum(axis=1), fields) if low else (np.zeros(len(fields)), fields + diagonal)
    needs_integers = has_integers and float(np.finfo(real).eps) * arithmetic.largest_energy > 2
    fits_integers = arithmetic.largest_energy < np.iinfo(jnp.result_type(int)).max
    hamiltonian: Hamiltonian = layout(
        places=places,
        spins=spins,
        fields=by_place(fields).astype(field_dtype),
        constant=constant.astype(real if arithmetic.bits is None else np.int32),
        magnitudes=by_place(_magnitudes(terms)[None])[0].astype(real),
        low=low,
        bits=arithmetic.bits,
        energy_dtype=jnp.result_type(int) if needs_integers and fits_integers else real,
        promises_exactness=has_integers,
    )
    return hamiltonian


def _tables(couplings: Any, tiling: Tiling, dtype: Any) -> dict[str, Any]:
    """The fields that a `SparseHamiltonian` adds."""
    to_one, to_other = (_sum_into(len(tiling.neighbors) + 1, slots, couplings) for slots in tiling.slots)
    in_slots, neighbors, weights, start = (to_one + to_other).astype(dtype), [], [], 0
    for band in tiling.bands:
        end = start + band.num_places * band.width
        neighbors.append(tiling.neighbors[start:end].reshape(band))
        weights.append(in_slots[:, start:end].reshape(-1, *band).transpose(1, 2, 0, 3))
        start = end
    return {"neighbors": tuple(neighbors), "weights": tuple(weights), "bands": tiling.bands}


def _is_numpy(weights: Any) -> bool:
    return isinstance(weights, np.ndarray)


def _is_dense(num_entries: int, size: int) -> bool:
    """An entry couples two spins, though it may do so together with its mirror image."""
    return 2 * num_entries > size * max(DENSE_SHARE * size, DENSE_DEGREE)


def _in_the_better_form(terms: Terms) -> Terms:
    """A known matrix of mostly zeros becomes a graph."""
    matrix = terms.couplings
    if (
        terms.graph is not None
        or not _is_numpy(matrix)
        or _is_dense(int(np.count_nonzero(matrix)), len(matrix))
    ):
        return terms
    rows, columns = np.nonzero(matrix)
    return Terms(matrix[rows, columns], terms.fields, Graph(len(matrix), rows, columns))


def _is_whole(weights: Any) -> bool:
    if jnp.issubdtype(weights.dtype, jnp.integer):
        return True
    # A float too large to have a fraction says nothing by lacking one.
    return _is_numpy(weights) and bool(
        np.all((weights == np.round(weights)) & (abs(weights) * np.finfo(weights.dtype).eps <= 1))
    )


def _arithmetic(terms: Terms) -> Arithmetic:
    if not (_is_whole(terms.couplings) and _is_whole(terms.fields)):
        return Arithmetic(None)
    bounds = Terms(_size_bounds(terms.couplings), _size_bounds(terms.fields), terms.graph)
    largest_field, largest_energy = _magnitudes(bounds).max(), bounds.couplings.sum() + bounds.fields.sum()
    if largest_field < digits.EXACT_IN_FLOAT32 and 2 * largest_energy < digits.INT32_LIMIT:
        return Arithmetic(31, 1, largest_field, largest_energy)
    counts = Terms(np.sign(bounds.couplings), np.ones_like(bounds.fields), terms.graph)
    terms_in_a_field = int(_magnitudes(counts).max())
    bits = digits.digit_bits(terms_in_a_field, int(counts.couplings.sum()) + len(counts.fields))
    largest_weight = int(max(x.max(initial=0) for x in bounds[:2]))
    num_digits = max(-(-largest_weight.bit_length() // bits), 1)
    return Arithmetic(bits, num_digits, terms_in_a_field * 2**bits, largest_energy)


def _size_bounds(weights: Any) -> Any:
    """The size of each whole weight, as a float64. A traced one may be as large as its type allows."""
    if _is_numpy(weights):
        return abs(weights.astype(np.float64))
    return np.full(weights.shape, float(np.iinfo(weights.dtype).max))


def _magnitudes(terms: Terms) -> Any:
    """The sum of the sizes of the weights that bear on each spin."""
    couplings, fields = (abs(x.astype(float)) for x in terms[:2])
    if (graph := terms.graph) is None:
        return couplings.sum(axis=0) + couplings.sum(axis=1) + fields
    return (
        sum(_sum_into(graph.size, ends, couplings[None])[0] for ends in (graph.rows, graph.columns)) + fields
    )


def _digits_of(weights: Any, arithmetic: Arithmetic) -> Any:
    """The weights with a first axis of digits. Known floats stay float64 until they have been added up."""
    if arithmetic.bits is None:
        return weights.astype(np.float64 if _is_numpy(weights) else float)[None]
    if _is_numpy(weights):
        weights = weights if weights.dtype == np.uint64 else weights.astype(np.int64)
    elif weights.dtype.itemsize < 4:
        weights = weights.astype(np.int32)
    parts = digits.split(weights, arithmetic.bits, arithmetic.num_digits)
    return namespace(weights).stack(parts).astype(np.int32)


def _sum_into(size: int, indices: Any, values: Any) -> Any:
    """For each row of `values`, the sum of the entries that have each index."""
    if _is_numpy(values):
        return np.stack([np.bincount(indices, row, size) for row in values]).astype(values.dtype)
    return jnp.zeros((len(values), size), values.dtype).at[:, indices].add(values)


def _diagonal(couplings: Any, graph: Graph | None) -> Any:
    if graph is None:
        return couplings.diagonal(axis1=1, axis2=2)
    entries = np.flatnonzero(graph.rows == graph.columns)
    return _sum_into(graph.size, graph.rows[entries], couplings[:, entries])


def _blocks(couplings: Any, graph: Graph | None, arithmetic: Arithmetic) -> Any:
    """The symmetric matrix of a dense model, with the axes (block, digit, seat, place)."""
    xp = namespace(couplings)
    if graph is not None:
        flat = _sum_into(graph.size**2, graph.rows * graph.size + graph.columns, couplings)
        couplings = flat.reshape(-1, graph.size, graph.size)
    size = couplings.shape[-1]
    matrix = xp.where(xp.eye(size, dtype=bool)[None], 0, couplings + couplings.transpose(0, 2, 1))
    if arithmetic.bits is None:
        matrix = matrix.astype(jnp.result_type(float))
    else:
        matrix = matrix.astype(np.int8 if _is_numpy(matrix) and abs(matrix).max() < 128 else np.float32)
    block_size = min(BLOCK_SIZE, size)
    spare = (0, -size % block_size)
    matrix = xp.pad(matrix, ((0, 0), spare, spare))
    return matrix.reshape(len(matrix), -1, block_size, size + spare[1]).transpose(1, 0, 2, 3)
