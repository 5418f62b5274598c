"""Maximum cuts and QUBOs, on built-in instances or from a file."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jmc import ising
from jmc.annealing.results import Optimum
from jmc.core.arguments import check_size
from jmc.core.status import Status
from jmc.core.trees import replace
from jmc.problems.problem import Values, problem
from jmc.problems.searches import Exact, best_of, exact_dot, listed, verdict
from jmc.readers.graphs import WeightedGraph, read_gset, read_qubo

_SIDE, _BOARD = 15, 8
# By default a run makes at most so many sweeps for each node, and about so many look-ups of a neighbour. A
# node's own work counts as `NODE_COST` of those. That is some seconds for 512 runs on two cores.
SWEEPS_PER_NODE, MAX_WORK, NODE_COST = 10, 7e8, 64
MIN_SWEEPS = 100


def cut_graph(path: str = "") -> WeightedGraph:
    """That of a file; or a torus with odd sides, where one edge of each row and column must stay uncut."""
    if path:
        return read_gset(path)
    nodes = np.arange(_SIDE**2).reshape(_SIDE, _SIDE)
    edges = np.concatenate([np.stack([nodes, np.roll(nodes, 1, axis)], -1).reshape(-1, 2) for axis in (0, 1)])
    return WeightedGraph(edges, np.ones(len(edges), int), nodes.ravel() + 1)


def qubo_graph(path: str = "") -> WeightedGraph:
    """That of a file; or of the most queens on a chessboard: each gains 1, and each attack costs 2."""
    if path:
        return read_qubo(path)
    edges = np.array(list(itertools.combinations_with_replacement(range(_BOARD**2), 2)))
    rows, columns = (abs(np.diff(x, axis=1)[:, 0]) for x in np.divmod(edges, _BOARD))
    edges = edges[(rows == 0) | (columns == 0) | (rows == columns)]
    return WeightedGraph(edges, np.where(edges[:, 0] == edges[:, 1], -1, 2), np.arange(_BOARD**2))


def search_cuts(key: Array, params: Values, num_records: int | None = None) -> Optimum:
    """One run, whose energy is the total weight less twice the cut."""
    return _search(key, ising.Model, cut_graph(params["path"]), params["sweeps"], num_records)


def search_bits(key: Array, params: Values, num_records: int | None = None) -> Optimum:
    """One run on a QUBO."""
    return _search(key, ising.from_qubo, qubo_graph(params["path"]), params["sweeps"], num_records)


def _search(
    key: Array,
    build: Callable[..., ising.Model],
    graph: WeightedGraph,
    sweeps: int | None,
    num_records: int | None,
) -> Optimum:
    size = len(graph.labels)
    affordable = MAX_WORK / (NODE_COST * size + 2 * len(graph.edges))
    sweeps = max(int(min(SWEEPS_PER_NODE * size, affordable)), MIN_SWEEPS) if sweeps is None else sweeps
    every = num_records and -(-check_size("sweeps", sweeps) // max(min(num_records, 10**7 // size), 1))
    model = build(graph.weights, edges=graph.edges, num_spins=size)
    found = ising.anneal(
        key, model, num_sweeps=check_size("sweeps", sweeps), num_runs=None, trace_every=every
    )
    # The report computes the energy again exactly, so one that was rounded is no fault here.
    return replace(
        found, position=found.position.astype(jnp.int8), status=found.status & ~int(Status.INACCURATE)
    )


def _slack(graph: WeightedGraph) -> float:
    """A bound on the rounding of an energy."""
    return 1e-5 * float(np.sum(abs(graph.weights.astype(float))))


def _negative_cut(graph: WeightedGraph, sides: NDArray[Any]) -> Exact:
    return -exact_dot(graph.weights, (sides[graph.edges[:, 0]] != sides[graph.edges[:, 1]]).astype(int))


def _cut_report(outputs: Values, params: Values, seconds_per_run: float | None = None) -> list[str]:
    graph, sides = cut_graph(params["path"]), outputs["position"]
    best = best_of(sides, -outputs["cut"], functools.partial(_negative_cut, graph), _slack(graph))
    if best is None:
        return ["every run failed"]
    side = sides[best[1][0]]
    lines = verdict("largest cut", -best[0], len(best[1]), len(sides), seconds_per_run)
    return [*lines, f"the nodes on the side of node 1: {listed(graph.labels[side == side[0]])}"]


def _qubo_report(outputs: Values, params: Values, seconds_per_run: float | None = None) -> list[str]:
    graph, bits = qubo_graph(params["path"]), outputs["position"]
    best = best_of(
        bits,
        outputs["energy"],
        lambda x: exact_dot(graph.weights, x[graph.edges].prod(axis=1)),
        _slack(graph),
    )
    if best is None:
        return ["every run failed"]
    lines = verdict("lowest energy", best[0], len(best[1]), len(bits), seconds_per_run)
    return [*lines, f"the nodes that are 1: {listed(graph.labels[bits[best[1][0]] == 1])}"]


@problem(
    known=lambda params: {} if params["path"] else {"cut": 2 * _SIDE * (_SIDE - 1)},
    runs=512,
    report=_cut_report,
    vectorized_runs=128,
)
def max_cut(key: Array, path: str = "", sweeps: int | None = None) -> dict[str, Array]:
    """The largest cut of a weighted graph, by annealing an Ising model.

    Args:
        key: A PRNG key.
        path: An edge list as Gset has them; by default a torus of 15 by 15 nodes.
        sweeps: How many flips a run offers each node; by default a number that suits the graph's size.
    """
    graph = cut_graph(path)
    found = _search(key, ising.Model, graph, sweeps, None)
    cut = float(np.sum(graph.weights.astype(float))) / 2 - found.energy.astype(float) / 2
    return {"cut": cut, "energy": found.energy, "position": found.position, "status": found.status}


@problem(
    known=lambda params: {} if params["path"] else {"energy": -_BOARD},
    runs=512,
    report=_qubo_report,
    vectorized_runs=128,
)
def qubo(key: Array, path: str = "", sweeps: int | None = None) -> Optimum:
    """The least value of a quadratic function of bits, by annealing.

    Args:
        key: A PRNG key.
        path: A .qubo file; by default the problem of eight queens.
        sweeps: How many flips a run offers each bit; by default a number that suits the problem's size.
    """
    return search_bits(key, {"path": path, "sweeps": sweeps})
