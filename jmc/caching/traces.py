"""A function's trace, parted into its structure, by which it is recognised, and its numbers."""

import contextlib
import contextvars
import hashlib
import math
import pathlib
import re
import weakref
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.sharding import Mesh

from jmc.autodiff.vouching import MARKS
from jmc.backend.programs import HIGH_LEVEL, bind, in_place_of, scan_again, scopes, source_of
from jmc.caching.forms import Uncacheable

# A number's place: which equations and inner programs lead to it, and which operand or constant it is.
Place: TypeAlias = tuple[Any, ...]

# The name of every cached program. Such a program has no numbers of its own, and is known by its identity.
PROGRAM = "jmc_program"

_PACKAGE = re.escape(pathlib.Path(__file__).parents[1].as_posix())
_LIBRARY = re.compile(rf"/jax/_src/|{_PACKAGE}/(?!problems|tempering/kernel_moves)")
# Functions whose derivative rules close over nothing, so that a program may keep them.
_CLOSED_RULE = re.compile(
    r"/jax/_src/(nn|numpy|scipy|lax|ops|random|third_party)|/(numpyro|distrax|blackjax|optax)/[\w/]+\.py"
    rf"|{_PACKAGE}/(autodiff/rules|distributions)"
)
# XLA turns these powers into products and roots, which is worth a program for each.
_CHEAP_POWERS = (-1.0, -0.5, 0.5, 1.0, 2.0, 3.0)

_is_in_rule = contextvars.ContextVar("is_in_rule", default=False)
_structures: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def structure_of(program: Any, numbers: dict[Place, Any] | None, place: Place = ()) -> Any:
    """A value that is equal for two programs if they compute the same from the same numbers.

    Its floats and arrays, each with its type, are put in `numbers`. With None they count as structure.
    """
    jaxpr = getattr(program, "jaxpr", program)
    names: dict[Any, int] = {}

    def declare(variables: Sequence[Any]) -> tuple[Any, ...]:
        for variable in variables:
            names.setdefault(variable, len(names))
        return tuple(variable.aval for variable in variables)

    def number(value: Any, aval: Any, at: Place, is_input: bool) -> Any:
        if not isinstance(aval, jax.core.ShapedArray):
            raise Uncacheable("a function closes over a mutable array")
        if numbers is None or not is_input:
            return aval, _digest(value)
        numbers[at] = value, aval
        return aval, isinstance(value, jax.core.Tracer)

    def operands(atoms: Sequence[Any], at: Place, name: str = "") -> tuple[Any, ...]:
        return tuple(
            number(atom.val, atom.aval, (*at, i), _is_input(atom, name == "pow" and i == 1))
            if isinstance(atom, Literal)
            else names[atom]
            for i, atom in enumerate(atoms)
        )

    constants = zip(jaxpr.constvars, getattr(program, "consts", ()), strict=False)
    parts = [number(value, v.aval, (*place, "constant", i), True) for i, (v, value) in enumerate(constants)]
    parts += declare([*jaxpr.constvars, *jaxpr.invars])
    for index, equation in enumerate(jaxpr.eqns):
        at, inner = (*place, index), numbers if _is_entered(equation) else None
        settings = {name: _setting(x, equation, inner, (*at, name)) for name, x in equation.params.items()}
        inputs = operands(equation.invars, at, equation.primitive.name)
        marks = [mark for mark in MARKS if mark in scopes(equation)]  # which change its derivative
        parts.append((equation.primitive, settings, marks, inputs, declare(equation.outvars)))
    return (*parts, operands(jaxpr.outvars, (*place, "result")))


def evaluate(program: Any, numbers: dict[Place, Any], args: Sequence[Any], place: Place = ()) -> list[Any]:
    """The results of a program, with `numbers` in place of those that `structure_of` found in it."""
    jaxpr = program.jaxpr
    values = {variable: numbers[*place, "constant", i] for i, variable in enumerate(jaxpr.constvars)}
    values.update(zip(jaxpr.invars, args, strict=True))

    def read(atoms: Sequence[Any], at: Place) -> list[Any]:
        return [
            numbers.get((*at, i), atom.val) if isinstance(atom, Literal) else values[atom]
            for i, atom in enumerate(atoms)
        ]

    for index, equation in enumerate(jaxpr.eqns):
        inputs = read(equation.invars, (*place, index))
        with in_place_of(equation):
            if _is_entered(equation):
                outputs = _evaluate_inside(equation, numbers, inputs, (*place, index))
            else:
                outputs = bind(equation, inputs)
        values.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars, (*place, "result"))


def _evaluate_inside(equation: Any, numbers: dict[Place, Any], inputs: list[Any], place: Place) -> Any:
    """Build a loop, a conditional or a user's `jit` anew, so that its body can close over `numbers`."""
    params, kind = equation.params, equation.primitive.name

    def run(name: str, *args: Any) -> list[Any]:
        return evaluate(params[name], numbers, args, (*place, name))

    if kind == "jit":
        return run("jaxpr", *inputs)
    if kind == "cond":
        branches = [
            lambda i=i, branch=branch: evaluate(branch, numbers, inputs[1:], (*place, "branches", i))
            for i, branch in enumerate(params["branches"])
        ]
        return jax.lax.switch(inputs[0], branches)
    if kind == "while":
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return jax.lax.while_loop(
            lambda carry: run("cond_jaxpr", *inputs[:first], *carry)[0],
            lambda carry: run("body_jaxpr", *inputs[first:second], *carry),
            inputs[second:],
        )
    return scan_again(equation, inputs, lambda *row: run("jaxpr", *row))


def _is_entered(equation: Any) -> bool:
    """Whether the numbers inside an equation may be the user's."""
    if equation.primitive.name == "jit":
        return not _LIBRARY.search(source_of(equation.params["jaxpr"]))
    is_by_platform = equation.params.get("branches_platforms") is not None
    return equation.primitive.name in ("scan", "while", "cond") and not is_by_platform


def _is_input(literal: Any, is_exponent: bool) -> bool:
    if not jnp.issubdtype(literal.aval.dtype, jnp.floating) or literal.aval.shape:
        return bool(literal.aval.shape)
    return math.isfinite(value := float(literal.val)) and not (is_exponent and value in _CHEAP_POWERS)


def _setting(value: Any, equation: Any, numbers: dict[Place, Any] | None, place: Place) -> Any:
    """The structure of a primitive's parameter."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return _fixed_structure(value) if numbers is None else structure_of(value, numbers, place)
    if isinstance(value, tuple | list) and not hasattr(value, "random_bits"):  # but for a kind of key
        return tuple(_setting(entry, equation, numbers, (*place, i)) for i, entry in enumerate(value))
    if isinstance(value, np.ndarray | jax.Array):
        return value.shape, value.dtype, _digest(value)
    if isinstance(value, type | Mesh) or not (callable(value) or hasattr(value, "call_wrapped")):
        return value
    if equation.primitive.name == HIGH_LEVEL and type(value).__module__.startswith("jax._src.numpy."):
        return type(value), _setting(list(value.params.items()), equation, None, place)
    if equation.primitive.name == "custom_jvp_call" and _CLOSED_RULE.search(
        source_of(equation.params["call_jaxpr"])
    ):
        return _rule_structure(equation, value.f)
    if equation.primitive.name == "custom_vmap_call" and re.search(
        _PACKAGE, source_of(equation.params["call"])
    ):
        return None  # jmc's own rule, which computes the same for each run
    raise Uncacheable(f"a function holds a {equation.primitive.name}, whose Python code no trace shows")


def _rule_structure(equation: Any, rule: Any) -> Any:
    """What a derivative rule traces to. A user may have given their own to a library's function."""
    if _is_in_rule.get():  # a rule calls its own function
        return None
    with contextlib.suppress(KeyError):
        return _structures[rule]

    def derivative(*args: Any) -> Any:
        moving = {i: x for i, x in enumerate(args) if jnp.issubdtype(x.dtype, jnp.inexact)}
        moving = {i: x for i, x in moving.items() if i >= equation.params["num_consts"]}
        return jax.jvp(
            lambda moved: bind(equation, [moved.get(i, x) for i, x in enumerate(args)]), (moving,), (moving,)
        )

    token = _is_in_rule.set(True)
    try:
        structure = structure_of(jax.make_jaxpr(derivative)(*(x.aval for x in equation.invars)), None)
    except TypeError as refusal:
        structure = str(refusal)
    finally:
        _is_in_rule.reset(token)
    return _structures.setdefault(rule, structure)


def _fixed_structure(program: Any) -> Any:
    is_cached = source_of(program).startswith(f"{PROGRAM} at ")
    if _is_in_rule.get() and not is_cached:  # which leaves out the rules inside it
        return structure_of(program, None)
    with contextlib.suppress(KeyError):
        return _structures[program]
    return _structures.setdefault(program, object() if is_cached else structure_of(program, None))


def _digest(value: Any) -> bytes:
    is_key = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
    with jax.ensure_compile_time_eval():
        data = np.asarray(jax.random.key_data(value) if is_key else value).tobytes()
    return data if len(data) <= 32 else hashlib.sha256(data).digest()
