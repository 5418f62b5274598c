"""Evaluating a traced program again, with some of its equations changed."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
from jax.extend import source_info_util

from jmc.backend import loops
from jmc.backend.programs.reading import Literal, branches, called, constants_of, is_jit, jaxpr_of, loop

# A function of an equation and its inputs. It gives the equation's results, or None for the usual ones.
Apply: TypeAlias = Callable[[Any, list[Any]], Any]
Body: TypeAlias = Callable[..., list[Any]]


def interpret(
    program: Any, args: Sequence[Any], apply: Apply, constants: Sequence[Any] | None = None
) -> list[Any]:
    """Evaluate a program, with its own constants or with these. `apply` sees each equation once, in order."""
    jaxpr = jaxpr_of(program)
    constants = constants_of(program) if constants is None else constants
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *args], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        inputs = read(equation.invars)
        with in_place_of(equation):
            outputs = apply(equation, inputs)
            if outputs is None:
                outputs = bind(equation, inputs)
        values.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def interpret_inside(equation: Any, inputs: list[Any], apply: Apply) -> list[Any]:
    """The results of a `jit`, a loop or a conditional, with `apply` used on each equation of its bodies."""

    def interpreted(body: Any) -> Body:
        return lambda *args: interpret(body, args, apply)

    return rebuild(equation, inputs, [interpreted(body) for body in bodies(equation)])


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


def bodies(equation: Any) -> Sequence[Any]:
    """The programs of an equation that `rebuild` can replace. There are none if it cannot be rebuilt."""
    if is_jit(equation):
        return [called(equation)]
    if (parts := loop(equation)) is None:
        return branches(equation) or ()
    if parts.test is None:
        return [parts.body]
    # `vmap` makes a loop with one test for each run, which `jax.lax.while_loop` does not accept.
    has_one_test = jaxpr_of(parts.test).outvars[0].aval.shape == ()
    return [parts.test, parts.body] if has_one_test else ()


def rebuild(equation: Any, inputs: list[Any], replacements: Sequence[Body]) -> list[Any]:
    """The results of a `jit`, a loop or a conditional, with a function in place of each of its `bodies`."""
    if not bodies(equation):
        raise NotImplementedError(f"jmc cannot rebuild this {equation.primitive.name}")
    if is_jit(equation):
        return replacements[0](*inputs)
    if (parts := loop(equation)) is None:
        index, *operands = inputs
        return list(jax.lax.switch(index, [lambda fn=fn: fn(*operands) for fn in replacements]))
    if parts.test is None:
        return scan_again(equation, inputs, replacements[0])
    test, body = replacements
    first_of_body = parts.num_test_constants
    first_carried = first_of_body + parts.num_body_constants
    return jax.lax.while_loop(
        lambda carry: test(*inputs[:first_of_body], *carry)[0],
        lambda carry: body(*inputs[first_of_body:first_carried], *carry),
        inputs[first_carried:],
    )


def scan_again(equation: Any, inputs: list[Any], body: Body) -> list[Any]:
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
