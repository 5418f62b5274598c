"""The parts of a traced program, and the parameters of its calls, loops and conditionals."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from jax.extend.core import Jaxpr, jaxprs_in_params
from jax.extend.core import Literal as Literal
from jax.sharding import Mesh

# Primitives that only run the program in this parameter, on all their inputs.
CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "checkpoint": "jaxpr", "remat2": "jaxpr"}
# The same, but with a derivative rule of their own.
CUSTOM_RULES = {"custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
# The primitive of a function that has its own rule for `vmap`.
BATCHING_RULE = "custom_vmap_call"
# The primitive behind searchsorted, nonzero and their like, which JAX 0.12 does not write out in a trace.
HIGH_LEVEL = "call_hi_primitive"
# Loops and the conditional, with all the parameters that they have in any version of JAX that jmc knows.
# A further parameter could change their meaning, so it makes them opaque.
CONTROL_FLOW = {
    "scan": {"jaxpr", "length", "reverse", "unroll", "num_consts", "num_carry", "ft_in", "ft_out"},
    "while": {"cond_jaxpr", "cond_nconsts", "body_jaxpr", "body_nconsts"},
    "cond": {"branches"},
}


def is_program(value: Any) -> bool:
    """Whether a value is a traced program, with or without the values of its constants."""
    return isinstance(jaxpr_of(value), Jaxpr)


def jaxpr_of(program: Any) -> Any:
    """A program without the values of its constants."""
    return getattr(program, "jaxpr", program)


def constants_of(program: Any) -> Sequence[Any]:
    """The values of a program's constants."""
    return getattr(program, "consts", ())


def with_constants(program: Any, constants: Sequence[Any]) -> Any:
    """A program with other values for its constants."""
    return program.replace(consts=list(constants))


def settings(equation: Any) -> Mapping[str, Any]:
    """All the parameters of an equation, for a caller that compares them and gives no name a meaning."""
    parameters: Mapping[str, Any] = equation.params
    return parameters


def context_of(equation: Any) -> Any:
    """The settings of JAX under which an equation is compiled. It is equal only for equal settings."""
    return equation.ctx


def python_code(setting: Any) -> Any:
    """The Python callable that a parameter of an equation holds, such as a rule or a callback; or None."""
    if hasattr(setting, "call_wrapped"):
        return setting.f
    return setting if callable(setting) and not isinstance(setting, type | Mesh) else None


def dependent_equations(program: Any) -> list[Any]:
    """The equations of a program that depend on its inputs, in order. Inner programs are not entered."""
    program = jaxpr_of(program)
    varying, found = set(map(id, program.invars)), []
    for equation in program.eqns:
        if any(id(variable) in varying for variable in equation.invars):
            varying.update(map(id, equation.outvars))
            found.append(equation)
    return found


def is_traced_already(equation: Any) -> bool:
    """Whether the Python callable among an equation's parameters is only the source of its program."""
    return bool(equation.primitive.name == "reduce")


def called(equation: Any) -> Any:
    """The program that an equation only calls, with or without a derivative rule; or None."""
    name = CALLS.get(equation.primitive.name) or CUSTOM_RULES.get(equation.primitive.name)
    return None if name is None else equation.params[name]


def is_jit(equation: Any) -> bool:
    """Whether an equation is a call that can be replaced by its program, with no change to any derivative."""
    return bool(equation.primitive.name == "jit")


def with_batching_rule(equation: Any) -> Any:
    """The program of a function that has its own rule for `vmap`; None for any other equation."""
    return equation.params["call"] if equation.primitive.name == BATCHING_RULE else None


def num_rule_constants(equation: Any) -> int:
    """How many of a custom derivative rule's first inputs are closed over, and cannot be differentiated."""
    return int(equation.params["num_consts"])


def branches(equation: Any) -> Sequence[Any] | None:
    """The programs among which an equation's first input chooses; None unless it is such a conditional."""
    return equation.params["branches"] if _is_known(equation, "cond") else None


def inner_programs(equation: Any) -> Iterator[Any]:
    """Every program among an equation's parameters."""
    return iter(jaxprs_in_params(equation.params))


def equations(program: Any) -> Iterator[Any]:
    """Every equation of a program, those of inner programs included."""
    for equation in jaxpr_of(program).eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from equations(inner)


class Loop(NamedTuple):
    """The parts of a `scan` or a `while`.

    Its inputs are the test's constants, the body's constants, the carried values, and a scan's rows.
    """

    body: Any
    test: Any
    num_test_constants: int
    num_body_constants: int
    num_carried: int


def loop(equation: Any) -> Loop | None:
    """The parts of an equation that is a loop of a known layout; or None."""
    params = equation.params
    if _is_known(equation, "while"):
        counts = params["cond_nconsts"], params["body_nconsts"], len(equation.outvars)
        return Loop(params["body_jaxpr"], params["cond_jaxpr"], *counts)
    if not _is_known(equation, "scan"):
        return None
    body = jaxpr_of(params["jaxpr"])
    num_whole = _num_before_rows(equation.invars, body.invars)
    num_carried = _num_before_rows(equation.outvars, body.outvars)
    if num_whole is None or num_carried is None or num_carried > num_whole:
        return None
    return Loop(params["jaxpr"], None, 0, num_whole - num_carried, num_carried)


def scan_length(equation: Any) -> int | None:
    """How many turns a `scan` takes; None for any other equation."""
    return int(equation.params["length"]) if equation.primitive.name == "scan" else None


def num_matrix_inputs(equation: Any) -> int:
    """How many of a `custom_linear_solve`'s first inputs make up its matrix."""
    return int(equation.params["const_lengths"].matvec)


def dimension_numbers(equation: Any) -> Any:
    """The axes of a `dot_general`: ((summed on the left, on the right), (batched on the left, the right))."""
    return equation.params["dimension_numbers"]


def _is_known(equation: Any, name: str) -> bool:
    """Whether an equation is this loop or conditional, and has no parameter that jmc does not know."""
    if equation.primitive.name != name:
        return False
    return all(key in CONTROL_FLOW[name] or value is None for key, value in equation.params.items())


def _num_before_rows(outside: Sequence[Any], inside: Sequence[Any]) -> int | None:
    """How many of a scan's inputs or outputs are not rows; None unless all the rows come last.

    Only rows lose an axis in the body.
    """
    if len(outside) != len(inside):
        return None
    is_row = [a.aval.ndim != b.aval.ndim for a, b in zip(outside, inside, strict=True)]
    return is_row.count(False) if is_row == sorted(is_row) else None
