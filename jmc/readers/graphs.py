"""Weighted graphs: the edge lists of Gset, and the .qubo files of qbsolv."""

import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jmc.readers.lines import Line, as_array, lines_of

MAX_NODES, MAX_EDGES = 1_000_000, 10_000_000


class WeightedGraph(NamedTuple):
    """Pairs of nodes, numbered from 0, with a weight each; and the number that the file gives each node."""

    edges: NDArray[np.int64]
    weights: NDArray[Any]
    labels: NDArray[np.int64]


def read_gset(path: str | os.PathLike[str]) -> WeightedGraph:
    """A line with the counts of nodes and edges, then "i j weight" for each edge, with nodes from 1.

    The weights may be left out, and are then 1. The DIMACS form, "p edge" and then "e i j", is read too.
    """
    return _read(path, _gset)


def read_qubo(path: str | os.PathLike[str]) -> WeightedGraph:
    """A line "p qubo 0 maxNodes nNodes nCouplers", then "i j weight" for each entry, with nodes from 0.

    Nodes that no entry names are left out.
    """
    return _read(path, _qubo)


def _read(
    path: str | os.PathLike[str], parse: Callable[[Line, Iterator[Line]], WeightedGraph]
) -> WeightedGraph:
    lines = lines_of(path)
    if (header := next(lines, None)) is None:
        raise ValueError(f"{path} is empty, or holds only comments")
    try:
        return parse(header, lines)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _gset(header: Line, lines: Iterator[Line]) -> WeightedGraph:
    if header.words[0].lower() == "p":
        header = header._replace(words=header.words[2:])
    if len(header.words) != 2:
        raise header.error("expected the counts of nodes and of edges, as in 800 19176")
    num_nodes, num_edges = (
        header.whole_number(0, "the count of nodes"),
        header.whole_number(1, "the count of edges"),
    )
    _check_size(header, num_nodes, num_edges)
    edges, weights = _entries(lines, range(1, num_nodes + 1), num_edges, may_lack_weights=True)
    if len(edges) < num_edges:
        raise ValueError(f"line {header.number} announces {num_edges:,} edges, but {len(edges):,} are listed")
    return WeightedGraph(edges - 1, weights, np.arange(1, num_nodes + 1))


def _qubo(header: Line, lines: Iterator[Line]) -> WeightedGraph:
    if [word.lower() for word in header.words[:2]] != ["p", "qubo"] or len(header.words) != 6:
        raise header.error('expected "p qubo 0 maxNodes nNodes nCouplers"')
    max_nodes, num_linear, num_couplers = (
        header.whole_number(index, name)
        for index, name in enumerate(("maxNodes", "nNodes", "nCouplers"), start=3)
    )
    _check_size(header, max_nodes, num_couplers)
    edges, weights = _entries(lines, range(max_nodes), num_linear + num_couplers, may_lack_weights=False)
    found_linear = int(np.sum(edges[:, 0] == edges[:, 1]))
    if (found_linear, len(edges) - found_linear) != (num_linear, num_couplers) or not len(edges):
        raise ValueError(
            f"line {header.number} announces {num_linear:,} nodes and {num_couplers:,} couplers, but "
            f"{found_linear:,} and {len(edges) - found_linear:,} are listed"
            + ": there is nothing to solve"
            * (not len(edges))
        )
    labels, renumbered = np.unique(edges, return_inverse=True)
    return WeightedGraph(renumbered.reshape(edges.shape), weights, labels)


def _check_size(header: Line, num_nodes: int, num_edges: int) -> None:
    if not 1 <= num_nodes <= MAX_NODES or num_edges > MAX_EDGES:
        raise header.error(f"there must be from 1 to {MAX_NODES:,} nodes, and at most {MAX_EDGES:,} edges")


def _entries(
    lines: Iterator[Line], nodes: range, count: int, may_lack_weights: bool
) -> tuple[NDArray[np.int64], NDArray[Any]]:
    """At most `count` lines "i j weight". A pair may stand twice only in opposite orders in a QUBO."""
    weights: dict[tuple[int, int], int | float] = {}
    lengths = (2, 3) if may_lack_weights else (3,)
    for line in lines:
        if line.words[0].lower() == "e":
            line = line._replace(words=line.words[1:])
        if len(line.words) not in lengths:
            raise line.error("expected two nodes" + (" and a weight" if lengths[-1] == 3 else ", as above"))
        lengths = (len(line.words),)  # so that a line that was cut short does not get the weight 1
        i, j = line.whole_number(0, "a node"), line.whole_number(1, "a node")
        if i not in nodes or j not in nodes:
            raise line.error(f"nodes are numbered from {nodes[0]} to {nodes[-1]:,}")
        if (i, j) in weights or (may_lack_weights and (j, i) in weights):
            raise line.error("this pair is listed twice; list it once, with the weight that is meant")
        if len(weights) == count:
            raise line.error(f"the first line announces only {count:,} entries")
        weights[i, j] = line.value(2) if len(line.words) == 3 else 1
    return np.array(list(weights), np.int64).reshape(-1, 2), as_array(list(weights.values()))
