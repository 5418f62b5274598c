"""How hard a CPU's compiler should work. Seconds of optimising cannot repay a run of milliseconds."""

import math
from typing import Any

from jmc.backend import loops, programs, versions
from jmc.backend.hardware import on_cpu

# So many operations take about 15 ms unoptimised, and so many about 50 ms optimised.
TINY, BRIEF = 1.5e7, 3e8
OPERATIONS_PER_SECOND = 6e9
# What one number costs in operations, where that is far less than one, or far more.
_FREE = ("reshape", "squeeze", "broadcast_in_dim", "convert_element_type", "stop_gradient", "iota", "slice")
_COSTS = {
    **dict.fromkeys(("exp", "expm1", "log", "log1p", "tanh", "logistic"), 6),
    **dict.fromkeys(("random_bits", "random_split", "random_fold_in", "sort", "top_k", "fft"), 40),
    **dict.fromkeys(("lgamma", "digamma", "erf_inv", "erf", "erfc", "pow", "sin", "cos", "tan"), 20),
    **dict.fromkeys(("igamma", "igammac", "regularized_incomplete_beta", "polygamma", "zeta"), 1000),
}


def compiler_options(program: Any) -> dict[str, Any]:
    """The options for a traced program that is run by itself."""
    count = operations(program) if on_cpu() else math.inf
    if count > BRIEF:
        return {}
    return versions.quick_compilation() | ({"xla_backend_optimization_level": 0} if count <= TINY else {})


def seconds_on_a_core(program: Any) -> float | None:
    """A guess, good to a factor of ten, at how long a CPU takes; None on an accelerator."""
    return operations(program, is_bound=False) / OPERATIONS_PER_SECOND if on_cpu() else None


def operations(program: Any, is_bound: bool = True) -> float:
    """Roughly how many a program does.

    As a bound, that is infinite if a loop may be of any length. Else such a loop counts once, what only
    arranges numbers is free, and narrow types are cheap.
    """
    total = 0.0
    for equation in programs.jaxpr_of(program).eqns:
        name = equation.primitive.name
        inner = sum(operations(body, is_bound) for body in programs.inner_programs(equation))
        size = sum(math.prod(getattr(variable.aval, "shape", ())) for variable in equation.outvars)
        if name == "dot_general":
            summed = programs.dimension_numbers(equation)[0][0]
            size *= math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
        elif name in ("dynamic_update_slice", "scatter", "scatter-add"):  # in place
            size = math.prod(equation.invars[1 if name == "dynamic_update_slice" else 2].aval.shape)
        turns = _turns(equation)
        if not is_bound:
            width = max(
                (getattr(getattr(x.aval, "dtype", 0), "itemsize", 4) for x in equation.outvars), default=4
            )
            turns, size = 1 if turns == math.inf else turns, 0 if name in _FREE else size * min(width, 8) // 4
        total += turns * inner if inner and turns else size * _COSTS.get(name, 1)
    return total


def _turns(equation: Any) -> float:
    """How often an equation runs its inner programs."""
    if equation.primitive.name == "while":
        return loops.usual_turns(programs.scopes(equation))
    length = programs.scan_length(equation)
    return 1 if length is None else length
