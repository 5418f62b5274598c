"""The numbers that a traced program holds, at any depth."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jmc.backend.programs.reading import Literal, constants_of, is_program, jaxpr_of


def numbers_in(program: Any) -> Iterator[Any]:
    """The constants and literals of a program and of all the programs inside it, in a fixed order."""
    jaxpr = jaxpr_of(program)
    yield from constants_of(program)
    for equation in jaxpr.eqns:
        yield from (atom.val for atom in equation.invars if isinstance(atom, Literal))
        for setting in equation.params.values():  # `inner_programs` would leave out their constants
            for inner in filter(is_program, setting if isinstance(setting, tuple) else (setting,)):
                yield from numbers_in(inner)
    yield from (atom.val for atom in jaxpr.outvars if isinstance(atom, Literal))


def with_copied_constants(program: Any) -> Any:
    """A program with its own copy of each NumPy array. A trace shares them with the traced function."""
    if not any(isinstance(number, np.ndarray) and number.ndim for number in numbers_in(program)):
        return program

    def copied(setting: Any) -> Any:
        if type(setting) is tuple:
            return tuple(map(copied, setting))
        return with_copied_constants(setting) if is_program(setting) else setting

    equations = [
        equation.replace(params={name: copied(setting) for name, setting in equation.params.items()})
        for equation in jaxpr_of(program).eqns
    ]
    jaxpr = jaxpr_of(program).replace(eqns=equations)
    if not hasattr(program, "consts"):
        return jaxpr
    copies = [x.copy() if isinstance(x, np.ndarray) else x for x in constants_of(program)]
    return program.replace(jaxpr=jaxpr, consts=copies)
