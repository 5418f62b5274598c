"""Ising models and QUBOs, from the matrices in which people hold them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jmc.autodiff.rules import no_gradient
from jmc.core.arguments import check_size, concrete
from jmc.core.trees import assign, invalidate, namespace, pytree, replace, static
from jmc.ising.hamiltonian import Hamiltonian
from jmc.ising.layout import Terms, laid_out
from jmc.ising.tiling import Graph

_NO_GRADIENT = (
    "a spin takes only two values, so the energy has no derivative in the state. For a relaxation, write the "
    "quadratic form with jax.numpy"
)


@pytree
class Model:
    """The energy E(s) = s^T couplings s + fields^T s, over spins s of -1 and +1.

    Every entry counts, so a symmetric matrix counts each pair twice, and a negative coupling favours equal
    spins. A model is a pytree of its couplings and fields, which may be traced.

    Args:
        couplings: Any square matrix: dense, SciPy's sparse, or JAX's `BCOO` with concrete indices. With
            `edges`, it is one number for each edge instead.
        fields: One number for each spin, or one for all.
        edges: Pairs of spins (i, j), numbered from 0, which must be concrete. This is the way to trace the
            couplings of a sparse graph. A pair that is listed twice has the sum of its couplings.
        num_spins: With `edges`, how many spins there are. By default the length of `fields`, or else the
            highest spin in `edges` plus 1.

    Attributes:
        couplings: The dense matrix, or the values of a sparse one's entries.
        fields: One number for each spin.

    >>> import jmc
    >>> chain = jmc.ising.Model([-1, -1], fields=[0, 0, 2], edges=[(0, 1), (1, 2)])
    >>> float(chain.energy([-1, -1, -1]))
    -4.0
    """

    couplings: Any
    fields: Any
    _graph: Graph | None = static()
    _low: int = static()
    _has_integers: bool = static()

    def __init__(
        self, couplings: Any, fields: Any = 0.0, *, edges: Any = None, num_spins: int | None = None
    ) -> None:
        fields = _numbers("fields", fields)
        graph: Graph | None
        if edges is not None:
            graph = _graph_of(edges, num_spins or (len(fields) if fields.ndim == 1 else None))
            couplings = _one_for_each("couplings", _numbers("couplings", couplings), len(graph.rows), "edge")
        elif num_spins is not None:
            raise ValueError("num_spins goes with edges; a matrix has its own size")
        else:
            couplings, graph = _entries_of(couplings)
        fields = _one_for_each("fields", fields, len(couplings) if graph is None else graph.size, "spin")
        if _has_integers(couplings) and _are_known_whole_floats(fields):
            fields = fields.astype(np.int64)  # so that they are known to be whole even once they are traced
        assign(self, couplings=_safe_from_wrapping(couplings), fields=_safe_from_wrapping(fields))
        assign(self, _graph=graph, _low=-1, _has_integers=_has_integers(couplings) and _has_integers(fields))

    @property
    def num_spins(self) -> int:
        """How many spins, or bits, a state has."""
        return int(np.shape(self.fields)[-1])

    def energy(self, state: ArrayLike) -> Array:
        """The energy of a state, or of each along any leading axes.

        Whole weights are summed exactly. The result is a float, unless the weights are integers and so large
        that only an integer can hold every energy. A traced state with other values than the two gives NaN.
        """
        known, values = concrete(state), "-1 and 1" if self._low else "0 and 1"
        if known is not None and not np.all((known == 1) | (known == self._low)):
            raise ValueError(f"state must hold only {values}")
        state = jnp.asarray(state)
        if state.shape[-1:] != (self.num_spins,):
            raise ValueError(f"state must end in an axis of {self.num_spins} spins; got shape {state.shape}")
        return jnp.asarray(no_gradient(_energies(hamiltonian_of(self), state), state, _NO_GRADIENT))

    def __repr__(self) -> str:
        form = "dense" if self._graph is None else f"{len(self._graph.rows):,} entries"
        return f"Model({self.num_spins:,} {'spins' if self._low else 'bits'}, {form})"


def from_qubo(matrix: Any, *, edges: Any = None, num_spins: int | None = None) -> Model:
    """The model of a quadratic unconstrained binary problem: E(x) = x^T `matrix` x, over bits x of 0 and 1.

    The states that its `energy` takes, and that `anneal` and `sample` give, are bits. The arguments are as
    for `Model`, and the diagonal holds the linear terms.

    >>> import jmc
    >>> float(jmc.ising.from_qubo([[-1, 3], [0, -2]]).energy([0, 1]))
    -2.0
    """
    return replace(Model(matrix, edges=edges, num_spins=num_spins), _low=0)


def hamiltonian_of(model: Model) -> Hamiltonian:
    """The model laid out for sweeps."""
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be a jmc.ising.Model, as in Model(couplings); got {type(model).__name__}"
        )
    if np.ndim(model.fields) != 1 or np.ndim(model.couplings) != (2 if model._graph is None else 1):
        raise ValueError("model holds a batch of models; use jax.vmap over it")
    terms = Terms(_numbers("couplings", model.couplings), _numbers("fields", model.fields), model._graph)
    return laid_out(terms, model._low, model._has_integers)


@jax.jit
def _energies(hamiltonian: Hamiltonian, states: Array) -> Array:
    rows = states.reshape(-1, states.shape[-1])
    rows = rows.astype(jnp.int8) if rows.dtype == bool else rows
    energies, _ = hamiltonian.energies(hamiltonian.placed(rows))
    is_valid = jnp.all((rows == 1) | (rows == hamiltonian.low), axis=1)
    return invalidate(~is_valid, energies).reshape(states.shape[:-1])


def _numbers(name: str, given: Any) -> Any:
    """Real numbers as an array. Known ones stay in NumPy, where they keep all 64 bits."""
    try:
        known = concrete(given)
    except ValueError:
        raise ValueError(f"{name} must be an array, with rows of one length") from None
    array = jnp.asarray(given) if known is None else known
    if array.dtype == bool:
        return array.astype(np.int8)
    if not (_has_integers(array) or jnp.issubdtype(array.dtype, jnp.floating)):
        raise TypeError(f"{name} must hold real numbers of at most 64 bits; got {given!r:.60}")
    if known is None or _has_integers(array):
        return array
    array = known if known.dtype.itemsize >= 4 else known.astype(np.float32)
    largest, limits = float(np.max(abs(array), initial=0)), np.finfo(jnp.result_type(float))
    if not np.isfinite(largest):
        raise ValueError(f"{name} must be finite; to pin a spin, give it a large field")
    if largest > float(limits.max) or 0 < largest * float(limits.eps) < float(limits.tiny):
        raise ValueError(f"{name} of size {largest:.3g} do not fit {limits.dtype}; rescale them")
    return array


def _has_integers(array: Any) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.integer))


def _are_known_whole_floats(array: Any) -> bool:
    if not isinstance(array, np.ndarray) or _has_integers(array):
        return False
    return bool(np.all((array % 1 == 0) & (abs(array) < 2.0**63)))


def _safe_from_wrapping(array: Any) -> Any:
    """A copy. Integers that would wrap round on their way into a `jit` become float64, which only rounds."""
    if not isinstance(array, np.ndarray):
        return array
    fits = not _has_integers(array) or np.all(
        array == array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
    )
    return array.astype(array.dtype if fits else np.float64)


def _one_for_each(name: str, array: Any, count: int, item: str) -> Any:
    if array.shape not in ((), (count,)):
        raise ValueError(
            f"{name} must be one number, or {count}: one for each {item}; got shape {array.shape}"
        )
    return namespace(array).broadcast_to(array, (count,))


def _entries_of(matrix: Any) -> tuple[Any, Graph | None]:
    """A dense matrix and None, or a sparse one's values and graph."""
    is_scipy, is_jax = hasattr(matrix, "tocoo"), hasattr(matrix, "n_sparse")
    matrix = matrix if is_scipy or is_jax else _numbers("couplings", matrix)
    if len(shape := matrix.shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise ValueError(f"couplings must be a square matrix with a row or more; got shape {shape}")
    if is_scipy:
        entries = matrix.tocoo()
        return _numbers("couplings", entries.data), _graph_of(
            np.stack([entries.row, entries.col], 1), shape[0]
        )
    if not is_jax:
        return matrix, None
    matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    if matrix.n_sparse != 2:
        matrix = matrix.update_layout(n_batch=0, n_dense=0)
    if (edges := concrete(matrix.indices)) is None:
        raise TypeError("a BCOO matrix needs concrete indices; or pass edges=")
    stored = np.flatnonzero(np.all(edges < shape[0], axis=1))  # the others are padding
    return _numbers("couplings", matrix.data)[stored], _graph_of(edges[stored], shape[0])


def _graph_of(edges: Any, num_spins: int | None) -> Graph:
    if (pairs := concrete(edges)) is None:
        raise TypeError("edges fix the layout of a sweep, so they cannot be traced; pass a NumPy array")
    pairs = pairs if pairs.size else np.zeros((0, 2), int)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not _has_integers(pairs):
        raise ValueError(f"edges must be pairs of integers; got {pairs.dtype} of shape {pairs.shape}")
    rows, columns = pairs.T.astype(np.int64)
    highest = int(pairs.max(initial=0))
    size = highest + 1 if num_spins is None else check_size("num_spins", num_spins)
    if pairs.min(initial=0) < 0 or highest >= size:
        raise ValueError(f"edges must join spins from 0 to {size - 1}; got {pairs.min()} to {highest}")
    return Graph(size, rows, columns)
