"""All that jmc assumes about the form of JAX's traced programs, which is not a stable interface.

No other file reads the parameters of a call or a loop, or asks where an equation came from. A primitive that
is not named here is opaque: it is run as it is, and nothing is presumed of it. Each assumption has a test in
`tests/backend/test_programs.py`.
"""

import contextlib
import functools
import pathlib
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from jax.extend import source_info_util
from jax.extend.core import Literal, jaxprs_in_params

from jmc.backend import loops

# Primitives that only run the program in this parameter, on all their inputs.
CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "checkpoint": "jaxpr", "remat2": "jaxpr"}
# The same, but with a derivative rule of their own.
CUSTOM_RULES = {"custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
# The primitive behind searchsorted, nonzero and their like, which JAX 0.12 does not write out in a trace.
HIGH_LEVEL = "call_hi_primitive"


def jaxpr_of(program: Any) -> Any:
    """A program without the values of its constants."""
    return getattr(program, "jaxpr", program)


def constants_of(program: Any) -> Sequence[Any]:
    """The values of a program's constants."""
    return getattr(program, "consts", ())


def called(equation: Any) -> Any:
    """The program that an equation only calls, with or without a derivative rule; or None."""
    name = (CALLS | CUSTOM_RULES).get(equation.primitive.name)
    return None if name is None else equation.params[name]


def branches(equation: Any) -> Sequence[Any] | None:
    """The programs among which an equation's first input chooses; None unless it is such a conditional."""
    is_by_value = equation.primitive.name == "cond" and not equation.params.get("branches_platforms")
    return equation.params["branches"] if is_by_value else None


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
    """The parts of an equation that is a loop; or None."""
    params = equation.params
    if equation.primitive.name == "while":
        counts = params["cond_nconsts"], params["body_nconsts"], len(equation.outvars)
        return Loop(params["body_jaxpr"], params["cond_jaxpr"], *counts)
    if equation.primitive.name != "scan":
        return None
    # Only a scan's rows lose an axis in the body.
    body = jaxpr_of(params["jaxpr"])
    num_whole = sum(a.aval.ndim == b.aval.ndim for a, b in zip(equation.invars, body.invars, strict=True))
    num_carried = sum(a.aval.ndim == b.aval.ndim for a, b in zip(equation.outvars, body.outvars, strict=True))
    return Loop(params["jaxpr"], None, 0, num_whole - num_carried, num_carried)


def num_matrix_inputs(equation: Any) -> int:
    """How many of a `custom_linear_solve`'s first inputs make up its matrix."""
    return int(equation.params["const_lengths"].matvec)


def interpret(program: Any, args: Sequence[Any], apply: Callable[[Any, list[Any]], Any]) -> list[Any]:
    """Evaluate a program. `apply(equation, inputs)` gives an equation's results, or None for the usual."""
    jaxpr = jaxpr_of(program)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants_of(program), *args], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        inputs = read(equation.invars)
        with in_place_of(equation):
            outputs = apply(equation, inputs)
            values.update(
                zip(equation.outvars, bind(equation, inputs) if outputs is None else outputs, strict=True)
            )
    return read(jaxpr.outvars)


def bind(equation: Any, inputs: Sequence[Any]) -> list[Any]:
    """An equation's results for these inputs."""
    with equation.ctx.manager:
        result = equation.primitive.bind(*inputs, **equation.primitive.get_bind_params(equation.params))
    return list(result) if equation.primitive.multiple_results else [result]


def in_place_of(equation: Any) -> contextlib.AbstractContextManager[None]:
    """A context in which what is traced takes the source lines and the named scopes of an equation."""
    names = source_info_util.current_name_stack() + equation.source_info.name_stack
    context: Any = source_info_util.user_context(equation.source_info.traceback, name_stack=names)
    return context  # type: ignore[no-any-return]


def scan_again(equation: Any, inputs: list[Any], body: Callable[..., list[Any]]) -> list[Any]:
    """A `scan` with another body, which may take further rows and give further ones, after its own."""
    parts = loop(equation)
    assert parts is not None
    first, count = parts.num_body_constants, parts.num_carried

    def step(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = body(*inputs[:first], *carry, *rows)
        return outputs[:count], outputs[count:]

    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    carry, rows = loops.scan(step, inputs[first : first + count], inputs[first + count :], **options)
    return [*carry, *rows]


def scopes(equation: Any) -> str:
    """The names of the `jax.named_scope`s around an equation, within its own program."""
    return str(equation.source_info.name_stack)


class Frame(NamedTuple):
    """A Python call. `package` is the imported package that holds its file, or "" if there is none."""

    package: str
    function: str
    file: str
    line: int


def frames(equation: Any) -> list[Frame]:
    """The calls that made an equation, the innermost first. They end where its own program was traced."""
    traceback = equation.source_info.traceback
    found = [] if traceback is None else traceback.frames
    return [Frame(package_of(x.file_name), x.function_name, x.file_name, x.line_num) for x in found]


def rule_packages(equation: Any) -> set[str]:
    """The packages that hold a custom rule and its function, as far as the equation shows them."""
    described = [
        jaxpr_of(x).debug_info for x in equation.params.values() if hasattr(jaxpr_of(x), "debug_info")
    ]
    return {package_of(info.func_filename) for info in described if info and info.func_filename}


@functools.cache
def package_of(file: str) -> str:
    """The top-level package that holds a source file; "" for a script."""
    for folder in reversed(pathlib.Path(file).parents):
        if str(folder) in getattr(sys.modules.get(folder.name), "__path__", ()):
            return folder.name
    return ""


def source_of(program: Any) -> str:
    """The name, file and line of the function that was traced."""
    return str(jaxpr_of(program).debug_info.func_src_info).replace("\\", "/")
