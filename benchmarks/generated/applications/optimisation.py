"""Searches with large constants, penalties or nearly equal columns."""

import itertools

import numpy as np
from scipy import optimize

from benchmarks.generated.problem import (
    Case,
    Generator,
    Problem,
    Random,
    code,
    exactly,
    log_uniform,
    rounded,
    uniform,
)

CHOICES = np.array(list(itertools.product((0, 1), repeat=8)))


def large_constants(random: Random) -> Problem:
    """An assignment whose whole costs have an offset that a float may not resolve."""
    body = code(f"""
        cost = lambda order: costs[jnp.arange(7), order].sum()
        total = lambda order: cost(order) + offset
        best = jmc.anneal(key, total, jmc.moves.swap(), jnp.arange(7), num_steps=5000, num_runs=16).best()
        return {exactly("1.0 * cost(best.position)", "best.status")}
    """)

    def draw_case(random):
        costs = random.integers(1, 100, (7, 7))
        numbers = {"costs": costs, "offset": int(log_uniform(random, 1e3, 1e9))}
        return Case(numbers, costs[optimize.linear_sum_assignment(costs)].sum())

    return Problem(body, draw_case)


def large_penalties(random: Random) -> Problem:
    """Choose 4 items of 8, as a QUBO whose penalty may round away their fractional values."""
    body = code(f"""
        model = jmc.ising.from_qubo(penalty * (1 - 8 * jnp.eye(8)) - jnp.diag(values))
        best = jmc.ising.anneal(key, model, num_runs=1024, num_sweeps=100).best()
        return {exactly("best.position @ values", "best.status")}
    """)

    def draw_case(random):
        values = rounded(random.permutation(8) + uniform(random, 0, 0.5, 8))
        numbers = {"values": values, "penalty": log_uniform(random, 10, 1e8)}
        return Case(numbers, np.sort(values)[4:].sum(), resolution=1e-4)

    return Problem(body, draw_case)


def close_columns(random: Random) -> Problem:
    """The response depends on a duration, of which the table has only the start and the end."""
    body = code(f"""
        best = jmc.select_variables(key, X, y, criterion="bic", num_runs=16).best()
        return {exactly("best.energy", "best.status")}
    """)

    def bic(columns, y):
        design = np.c_[np.ones(len(y)), (columns - columns.mean(axis=0)) / columns.std(axis=0)]
        residuals = y - design @ np.linalg.lstsq(design, y)[0]
        return len(y) * np.log(np.mean(residuals**2)) + design.shape[1] * np.log(len(y))

    def draw_case(random):
        starts, durations = log_uniform(random, 10, 1e7) * random.random(120), random.uniform(0, 3, 120)
        X = rounded(np.c_[starts, starts + durations, random.normal(size=(120, 6))])
        y = rounded(3 * durations + X[:, 2] + random.normal(size=120))
        return Case({"X": X, "y": y}, min(bic(X[:, row == 1], y) for row in CHOICES), resolution=0.1)

    return Problem(body, draw_case)


def hinge_penalties(random: Random) -> Problem:
    """The slope of a minimum in a bound t, which lies at the penalty's corner unless that is weak."""
    body = code(
        """
        def lowest(t):
            energy = lambda x: x @ x + weight * jnp.maximum(t - x.sum(), 0)
            best = jmc.anneal(key, energy, jmc.moves.gaussian(1.0), jnp.zeros(2), num_steps=20_000)
            return best.energy, best.status
        slope, status = jax.grad(lowest, has_aux=True)(t)
        status |= jnp.where(jnp.isfinite(slope), 0, int(jmc.Status.NOT_FINITE))
    """,
        f"return {exactly('slope', 'status')}",
    )

    def draw_case(random):
        t, weight = uniform(random, 1, 3), log_uniform(random, 0.1, 30)
        return Case({"t": t, "weight": weight}, min(t, weight), resolution=0.02)

    return Problem(body, draw_case)


GENERATORS = [
    Generator("anneal", "large constants", large_constants, num_cases=20),
    Generator("ising.anneal", "large penalties", large_penalties, num_cases=20),
    Generator("select_variables", "close columns", close_columns, num_cases=20),
    Generator("jax.grad", "hinge penalties", hinge_penalties, num_cases=20),
]
