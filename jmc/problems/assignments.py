"""The quadratic assignment problem, on a built-in grid or from a QAPLIB file."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jmc.annealing.results import Optimum
from jmc.annealing.simulated_annealing import anneal
from jmc.core.arguments import check_size
from jmc.moves import swap
from jmc.problems.problem import Values, problem
from jmc.problems.searches import Exact, best_of, exact_dot, listed, verdict
from jmc.readers.qaplib import Assignment, read_qaplib
from jmc.schedules import geometric

_ROWS, _COLUMNS = 3, 4
# By default a run proposes each swap at most so often for each item, and reads about so many flows in all.
SWEEPS_PER_ITEM, MAX_WORK = 200, 1.6e7
# The first temperature is `HOT` times the median rise at a local minimum, and the last is `COLD` times the
# 1 / n quantile. They were tuned on QAPLIB's nug30, tai20a, tai50a and bur26a.
HOT, COLD = 0.12, 0.16


def instance(path: str = "") -> Assignment:
    """That of a file; or a grid, shuffled, whose neighbours exchange a flow and belong side by side."""
    if path:
        return read_qaplib(path)
    sites = np.argwhere(np.ones((_ROWS, _COLUMNS)))
    distances = abs(sites[:, None] - sites).sum(axis=2)
    shuffled = 5 * np.arange(len(sites)) % len(sites)
    return Assignment((distances == 1).astype(int)[np.ix_(shuffled, shuffled)], distances)


def search(key: Array, params: Values, num_records: int | None = None) -> Optimum:
    """One run with these parameters, and a trace of about so many records."""
    flows, distances = (matrix.astype(float) for matrix in instance(params["path"]))
    n, sweeps = len(flows), params["sweeps"]
    if sweeps is None:
        passes = 1 if any(np.array_equal(matrix, matrix.T) for matrix in (flows, distances)) else 2
        sweeps = max(int(min(SWEEPS_PER_ITEM * n, MAX_WORK / (passes * n * math.comb(n, 2)))), 10)
    num_steps = check_size("sweeps", sweeps) * math.comb(n, 2)
    every = num_records and max(num_steps // num_records, 1)

    def cost(order: Array) -> Array:
        return jnp.sum(jnp.asarray(flows, float) * jnp.asarray(distances, float)[order][:, order])

    schedule = geometric(*_temperatures(flows, distances), num_steps)
    start_key, key = jax.random.split(key)
    start = jax.random.permutation(start_key, n)
    return anneal(
        key, cost, swap(flows, distances), start, num_steps=num_steps, temperature=schedule, trace_every=every
    )


def _temperatures(flows: NDArray[np.float64], distances: NDArray[np.float64]) -> tuple[float, float]:
    """From the rises of all swaps, after a steepest descent of at most 100 steps."""
    order = np.arange(len(flows))
    for _ in range(100):
        placed = distances[np.ix_(order, order)]
        rises = _contrasts(flows) * _contrasts(placed) - _contrasts(flows @ placed.T + flows.T @ placed)
        if rises.min() >= 0:
            break
        i, j = np.unravel_index(np.argmin(rises), rises.shape)
        order[[i, j]] = order[[j, i]]
    if not (sizes := rises[rises > 1e-9 * abs(rises).max()]).size:
        return 1.0, 1.0
    hot = max(HOT * np.median(sizes), sizes.min() / 3)  # with few items, the median is also the least
    return float(hot), COLD * float(np.quantile(sizes, 1 / len(order)))


def _contrasts(matrix: NDArray[np.float64]) -> NDArray[np.float64]:
    excess: NDArray[np.float64] = matrix.diagonal()[:, None] - matrix
    return excess + excess.T


def _report(outputs: Values, params: Values, seconds_per_run: float | None = None) -> list[str]:
    (flows, distances), orders = instance(params["path"]), outputs["position"]

    def cost(order: NDArray[Any]) -> Exact:
        return exact_dot(flows.ravel(), distances[np.ix_(order, order)].ravel())

    slack = 1e-5 * float(abs(flows.astype(float)).sum() * abs(distances).max())
    if (best := best_of(orders, outputs["energy"], cost, slack)) is None:
        return ["every run failed"]
    lines = verdict("lowest cost", best[0], len(best[1]), len(orders), seconds_per_run)
    return [*lines, f"the site of each item, numbered from 1: {listed(orders[best[1][0]] + 1)}"]


@problem(
    known=lambda params: {} if params["path"] else {"energy": float(instance().flows.sum())},
    runs=256,
    report=_report,
    vectorized_runs=128,
)
def assignment(key: Array, path: str = "", sweeps: int | None = None) -> Optimum:
    """The cheapest assignment of items that exchange flows to sites, by annealing with swaps.

    Args:
        key: A PRNG key.
        path: A QAPLIB file; by default 12 items that fit a grid of 3 by 4.
        sweeps: How often a run proposes each of the n (n - 1) / 2 swaps, on average; by default a number
            that suits the size.
    """
    return search(key, {"path": path, "sweeps": sweeps})
