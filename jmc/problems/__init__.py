"""Worked problems with known answers. `jmc list` shows them and `jmc run NAME` runs one."""

import difflib

from jmc.problems.assignments import assignment
from jmc.problems.generators import minimal_standard, poor_generator, small_generator
from jmc.problems.importance import (
    cauchy_prior,
    cosine_integral,
    laplace_from_normal,
    loaded_die,
    normal_from_t,
    normal_tail,
    poisson_test_size,
    prior_sensitivity,
    resample_from_prior,
    t_from_normal,
    t_tail_from_exponential,
    t_tail_from_pareto,
)
from jmc.problems.inference import (
    binomial_interval,
    gamma_chi_squared_coverage,
    gamma_critical_value,
    gamma_region,
    poisson_test,
    t_quantile,
)
from jmc.problems.integrals import (
    correlated_race,
    darts,
    midpoint_contest,
    normal_cdf,
    normal_tail_by_counting,
    parabola,
    shrinkage,
    sine_mean,
    two_dice,
)
from jmc.problems.modes import egg_box, ising, three_modes
from jmc.problems.posteriors import eight_schools
from jmc.problems.problem import REGISTRY, Problem
from jmc.problems.rare import (
    asian_call,
    four_branches,
    lepage_peaks,
    linear_limit_state,
    parabolic_limit_state,
    queue_wait,
)
from jmc.problems.regression import variable_selection
from jmc.problems.rejection import (
    adaptive_normal_tail,
    normal_from_laplace,
    normal_tail_draws,
    restricted_normal,
    semicircle,
)
from jmc.problems.spins import max_cut, qubo
from jmc.problems.tours import shortest_tour
from jmc.readers.tables import Table, read_table

__all__ = [
    "Problem",
    "Table",
    "adaptive_normal_tail",
    "asian_call",
    "assignment",
    "binomial_interval",
    "cauchy_prior",
    "correlated_race",
    "cosine_integral",
    "darts",
    "egg_box",
    "eight_schools",
    "four_branches",
    "gamma_chi_squared_coverage",
    "gamma_critical_value",
    "gamma_region",
    "get",
    "ising",
    "laplace_from_normal",
    "lepage_peaks",
    "linear_limit_state",
    "loaded_die",
    "max_cut",
    "midpoint_contest",
    "minimal_standard",
    "names",
    "normal_cdf",
    "normal_from_laplace",
    "normal_from_t",
    "normal_tail",
    "normal_tail_by_counting",
    "normal_tail_draws",
    "parabola",
    "parabolic_limit_state",
    "poisson_test",
    "poisson_test_size",
    "poor_generator",
    "prior_sensitivity",
    "qubo",
    "queue_wait",
    "read_table",
    "resample_from_prior",
    "restricted_normal",
    "semicircle",
    "shortest_tour",
    "shrinkage",
    "sine_mean",
    "small_generator",
    "t_from_normal",
    "t_quantile",
    "t_tail_from_exponential",
    "t_tail_from_pareto",
    "three_modes",
    "two_dice",
    "variable_selection",
]


def names() -> list[str]:
    """The name of every problem."""
    return list(REGISTRY)


def get(name: str) -> Problem:
    """The problem called `name`."""
    if name not in REGISTRY:
        hint = "".join(f"; did you mean {close!r}?" for close in difflib.get_close_matches(name, REGISTRY, 1))
        raise ValueError(f"no problem is called {name!r}{hint}")
    return REGISTRY[name]
