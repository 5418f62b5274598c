"""A digest of what a traced function computes, which is the same in every process.

Each value is hashed with its operation and the hashes of its operands. So names, comments, the order of
independent lines, calls and unused results leave no mark, while every constant does.
"""

import hashlib
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jmc.backend import programs

_COMMUTATIVE = ("add", "mul", "max", "min", "and", "or", "xor", "eq", "ne")


class Mark(NamedTuple):
    """A value's hash; whether it depends on the key; and whether on Python code that no trace shows."""

    digest: str
    uses_key: bool = False
    is_opaque: bool = False


def fingerprint(program: Any, names: Sequence[str]) -> Mark:
    """That of a program whose first input is a key, and whose outputs have these names."""
    inputs = [Mark(f"input {i}", uses_key=i == 0) for i in range(len(programs.jaxpr_of(program).invars))]
    return _combined(sorted(names), _Hasher().outputs(program, inputs))


def _combined(label: Any, parts: Sequence[Mark]) -> Mark:
    text = repr((label, [part.digest for part in parts]))
    flags = any(part.uses_key for part in parts), any(part.is_opaque for part in parts)
    return Mark(hashlib.sha256(text.encode()).hexdigest(), *flags)


class _Hasher:
    def __init__(self) -> None:
        self._bodies: dict[int, Mark] = {}

    def outputs(self, program: Any, inputs: Sequence[Mark]) -> list[Mark]:
        constants = list(map(_constant, programs.constants_of(program)))
        return list(map(_marked, programs.interpret(program, inputs, self._results, constants)))

    def _results(self, equation: Any, inputs: list[Any]) -> list[Mark]:
        name, operands = equation.primitive.name, list(map(_marked, inputs))
        if (inner := programs.called(equation)) is not None:
            return self.outputs(inner, operands)
        settings = [self._setting(value) for _, value in sorted(programs.settings(equation).items())]
        if programs.runs_hidden_code(equation):
            settings.append(Mark("", is_opaque=True))
        whole = _combined(name, (sorted(operands) if name in _COMMUTATIVE else operands) + settings)
        return [whole._replace(digest=f"{whole.digest}.{i}") for i in range(len(equation.outvars))]

    def _setting(self, value: Any) -> Mark:
        if programs.is_program(value):  # the body of a loop or a branch
            if id(value) not in self._bodies:
                inputs = [Mark(f"argument {i}") for i in range(len(programs.jaxpr_of(value).invars))]
                self._bodies[id(value)] = _combined("body", self.outputs(value, inputs))
            return self._bodies[id(value)]
        if isinstance(value, tuple | list | set | frozenset):
            parts = [self._setting(part) for part in value]
            return _combined("list", sorted(parts) if isinstance(value, set | frozenset) else parts)
        if isinstance(value, np.ndarray | jax.Array):
            return _constant(value)
        return Mark(re.sub(r"0x[0-9a-f]+|<function .*?>", "", repr(value)))


def _marked(value: Any) -> Mark:
    """The mark of an operand, which the evaluator hands over as a number if it is a literal."""
    return value if isinstance(value, Mark) else _constant(value)


def _constant(value: Any) -> Mark:
    if jax.numpy.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return Mark(f"{array.dtype} {array.shape} {hashlib.sha256(array.tobytes()).hexdigest()}")
