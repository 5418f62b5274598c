"""A function's trace, parted into its structure, by which it is recognised, and its numbers."""

import contextlib
import contextvars
import hashlib
import itertools
import math
import weakref
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jmc.autodiff.vouching import MARKS
from jmc.backend import programs
from jmc.caching.forms import Uncacheable

# A number's place: which equations and inner programs lead to it, and which operand or constant it is.
Place: TypeAlias = tuple[Any, ...]

# The name of every cached program. Such a program has no numbers of its own, and is known by its identity.
PROGRAM = "jmc_program"

# A `jit` from these packages holds none of the user's numbers, unless it is from one of the exceptions.
_LIBRARIES = (programs.JAX_SOURCE, "jmc")
_WITH_USERS_NUMBERS = ("jmc.problems",)
# The derivative rules of functions from these close over nothing, so that a program may keep them.
_WITH_CLOSED_RULES = (
    *programs.JAX_FUNCTIONS,
    *("numpyro", "distrax", "blackjax", "optax"),
    *("jmc.autodiff.rules", "jmc.distributions"),
)
# These hold jmc's own rules for `vmap`, which compute the same for each run.
_WITH_BATCHING_RULES = (
    "jmc.backend.indexing",
    "jmc.backend.batches",
    "jmc.backend.due_runs",
    "jmc.backend.iteration",
    "jmc.execution.batching",
)
# XLA turns these powers into products and roots, which is worth a program for each.
_CHEAP_POWERS = (-1.0, -0.5, 0.5, 1.0, 2.0, 3.0)

_is_in_rule = contextvars.ContextVar("is_in_rule", default=False)
_structures: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def structure_of(program: Any, numbers: dict[Place, Any] | None, place: Place = ()) -> Any:
    """A value that is equal for two programs if they compute the same from the same numbers.

    Its floats and arrays, each with its type, are put in `numbers`. With None they count as structure.
    """
    jaxpr = programs.jaxpr_of(program)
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
            if isinstance(atom, programs.Literal)
            else names[atom]
            for i, atom in enumerate(atoms)
        )

    constants = zip(jaxpr.constvars, programs.constants_of(program), strict=True)
    parts = [number(value, v.aval, (*place, "constant", i), True) for i, (v, value) in enumerate(constants)]
    parts += declare([*jaxpr.constvars, *jaxpr.invars])
    for index, equation in enumerate(jaxpr.eqns):
        at = (*place, index)
        entered = () if numbers is None else _entered_bodies(equation)
        bodies = [structure_of(body, numbers, (*at, "body", i)) for i, body in enumerate(entered)]
        settings = {
            name: _setting(value, equation, bool(entered))
            for name, value in programs.settings(equation).items()
        }
        inputs = operands(equation.invars, at, equation.primitive.name)
        scopes = programs.scopes(equation)
        marks = [mark for mark in MARKS if mark in scopes]  # which change its derivative
        operation = equation.primitive, programs.context_of(equation), settings, bodies, marks
        parts.append((operation, inputs, declare(equation.outvars)))
    return (*parts, operands(jaxpr.outvars, (*place, "result")))


def evaluate(program: Any, numbers: dict[Place, Any], args: Sequence[Any], place: Place = ()) -> list[Any]:
    """The results of a program, with `numbers` in place of those that `structure_of` found in it."""
    indices = itertools.count()

    def replaced(values: Sequence[Any], at: Place) -> list[Any]:
        return [numbers.get((*at, i), value) for i, value in enumerate(values)]

    def evaluated(body: Any, at: Place) -> Any:
        return lambda *args: evaluate(body, numbers, args, at)

    def apply(equation: Any, inputs: list[Any]) -> list[Any]:
        at = (*place, next(indices))
        inputs = replaced(inputs, at)
        bodies = [evaluated(body, (*at, "body", i)) for i, body in enumerate(_entered_bodies(equation))]
        return programs.rebuild(equation, inputs, bodies) if bodies else programs.bind(equation, inputs)

    constants = [numbers[*place, "constant", i] for i in range(len(programs.constants_of(program)))]
    return replaced(programs.interpret(program, args, apply, constants), (*place, "result"))


def _entered_bodies(equation: Any) -> Sequence[Any]:
    """The inner programs whose numbers may be the user's, and can become inputs."""
    if programs.is_jit(equation):
        module = programs.source_module(programs.called(equation))
        if programs.is_within(module, _LIBRARIES) and not programs.is_within(module, _WITH_USERS_NUMBERS):
            return ()
    return programs.bodies(equation)


def _is_input(literal: Any, is_exponent: bool) -> bool:
    if not jnp.issubdtype(literal.aval.dtype, jnp.floating) or literal.aval.shape:
        return bool(literal.aval.shape)
    return math.isfinite(value := float(literal.val)) and not (is_exponent and value in _CHEAP_POWERS)


def _setting(value: Any, equation: Any, is_entered: bool) -> Any:
    """The structure of a primitive's parameter. The bodies of an entered equation are described apart."""
    if programs.is_program(value):
        return None if is_entered else _fixed_structure(value)
    if isinstance(value, tuple | list) and not hasattr(value, "random_bits"):  # but for a kind of key
        return tuple(_setting(entry, equation, is_entered) for entry in value)
    if isinstance(value, np.ndarray | jax.Array):
        return value.shape, value.dtype, _digest(value)
    if (code := programs.python_code(value)) is None:
        return value
    if (definition := programs.high_level_settings(equation, value)) is not None:
        return _setting(definition, equation, False)
    if programs.is_traced_already(equation):
        return None
    name = equation.primitive.name
    if name == "custom_jvp_call" and _is_from(programs.called(equation), _WITH_CLOSED_RULES):
        return _rule_structure(equation, code)
    if name == programs.BATCHING_RULE and _is_from(
        programs.with_batching_rule(equation), _WITH_BATCHING_RULES
    ):
        return None
    raise Uncacheable(f"a function holds a {name}, whose Python code no trace shows")


def _is_from(program: Any, packages: Sequence[str]) -> bool:
    return programs.is_within(programs.source_module(program), packages)


def _rule_structure(equation: Any, rule: Any) -> Any:
    """What a derivative rule traces to. A user may have given their own to a library's function."""
    if _is_in_rule.get():  # a rule calls its own function
        return None
    with contextlib.suppress(KeyError):
        return _structures[rule]

    def derivative(*args: Any) -> Any:
        moving = {i: x for i, x in enumerate(args) if jnp.issubdtype(x.dtype, jnp.inexact)}
        moving = {i: x for i, x in moving.items() if i >= programs.num_rule_constants(equation)}
        return jax.jvp(
            lambda moved: programs.bind(equation, [moved.get(i, x) for i, x in enumerate(args)]),
            (moving,),
            (moving,),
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
    is_cached = programs.function_name(program) == PROGRAM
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
