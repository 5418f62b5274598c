"""The shortest tour through points in the plane, on a built-in grid or from a TSPLIB file."""

import math
import os
import re

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jmc.annealing.moves import two_opt
from jmc.annealing.results import Optimum
from jmc.annealing.search import anneal
from jmc.core.arguments import check_size
from jmc.problems.problem import Values, problem
from jmc.problems.tables import read_text

# A grid with an even side has a tour that only joins neighbours, and no tour can be shorter.
_ROWS, _COLUMNS, _SPACING = 4, 6, 100.0


def read_tsplib(path: str | os.PathLike[str]) -> NDArray[np.float64]:
    """The cities of a TSPLIB file of type EUC_2D, as n by 2 coordinates in the order of their numbers."""
    header: dict[str, str] = {}
    cities: dict[int, tuple[float, float]] = {}
    section = ""
    for number, raw in enumerate(read_text(path).split("\n"), start=1):
        line = raw.replace("\u2212", "-").replace("\u200b", "").strip().upper()
        if line == "EOF":
            break
        if heading := re.fullmatch(r"(\w+_SECTION)\s*:?", line):
            section = heading[1]
        elif field := re.fullmatch(r"([A-Z_]+)\s*:\s*(.*)", line):
            header[field[1]] = field[2]
        elif line and not line.startswith("#") and section:
            if section == "FIXED_EDGES_SECTION":
                raise ValueError(f"{path}: fixed edges are not supported")
            if section == "NODE_COORD_SECTION":
                _check_header(path, header)
                label, point = _city(line, f"{path}, line {number}")
                if label in cities:
                    raise ValueError(f"{path}, line {number}: city {label} is listed twice")
                cities[label] = point
    _check_header(path, header)
    if header.get("DIMENSION", str(len(cities))).lstrip("0") != str(len(cities)):
        raise ValueError(f"{path}: DIMENSION is {header['DIMENSION']}, but {len(cities)} cities are listed")
    if len(cities) < 3 or sorted(cities) != list(range(1, len(cities) + 1)):
        raise ValueError(f"{path}: NODE_COORD_SECTION must list three or more cities, numbered from 1 to n")
    return np.array([cities[label] for label in sorted(cities)])


def _check_header(path: str | os.PathLike[str], header: dict[str, str]) -> None:
    if header.get("TYPE", "TSP") != "TSP":
        raise ValueError(f"{path}: TYPE must be TSP; got {header['TYPE']}")
    if (kind := header.get("EDGE_WEIGHT_TYPE", "none")) != "EUC_2D":
        raise ValueError(f"{path}: a TSPLIB file with 'EDGE_WEIGHT_TYPE: EUC_2D' is needed; got {kind}")


def _city(line: str, where: str) -> tuple[int, tuple[float, float]]:
    try:
        label, x, y = line.split()
        if math.isfinite(float(x) + float(y)):
            return int(label), (float(x), float(y))
    except ValueError:
        pass
    raise ValueError(f"{where}: expected a city's number, x and y, as in '1 565.0 575.0'; got {line!r}")


def distance_matrix(path: str = "") -> NDArray[np.float64]:
    """The distances between the cities of a file or of the grid, rounded to integers as TSPLIB does."""
    cities = read_tsplib(path) if path else _SPACING * np.argwhere(np.ones((_ROWS, _COLUMNS)))
    x, y = cities.T
    distances: NDArray[np.float64] = np.floor(np.hypot(x[:, None] - x, y[:, None] - y) + 0.5)
    return distances


def _report(outputs: Values, params: Values) -> list[str]:
    lengths = np.asarray(outputs["energy"])
    if np.isnan(lengths).all():
        return ["every run failed"]
    best = np.nanargmin(lengths)
    tour = np.asarray(outputs["position"][best], int)
    length = distance_matrix(params["path"])[tour, np.roll(tour, 1)].sum()  # exact, even beyond 2^24
    return [
        f"shortest tour {length:.0f}, found by {np.sum(lengths == lengths[best])} of {len(lengths)} runs",
        f"cities, numbered from 1: {' '.join(map(str, np.roll(tour, -np.argmin(tour)) + 1))}",
    ]


@problem(
    known=lambda params: {} if params["path"] else {"energy": _ROWS * _COLUMNS * _SPACING},
    runs=128,
    report=_report,
)
def shortest_tour(key: Array, path: str = "", sweeps: int = 40) -> Optimum:
    """The shortest closed tour of some cities, by annealing with two-opt moves.

    Args:
        key: A PRNG key.
        path: A TSPLIB file of type EUC_2D; by default a grid of 4 by 6 cities, 100 apart.
        sweeps: How often a run proposes each of the n (n - 1) / 2 moves, on average.
    """
    distances = distance_matrix(path)
    n, edges = len(distances), jnp.asarray(distances, float)

    def length(tour: Array) -> Array:
        return jnp.sum(edges[tour, jnp.roll(tour, 1)])

    num_steps = check_size("sweeps", sweeps) * math.comb(n, 2)
    return anneal(key, length, two_opt(edges), np.arange(n), num_steps=num_steps)
