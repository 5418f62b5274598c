"""Proving that a comparison only joins two pieces that meet, as in `(z - t) * (z > t)`."""

import math
from collections.abc import Callable
from typing import Any

from jmc.autodiff.operations import Operation, Program, Value
from jmc.core.trees import is_float

_ZERO = ("number", 0.0)
_ZERO_AT_ZERO = ("neg", "abs", "square", "sin", "tanh", "expm1", "log1p")
_ARITHMETIC = ("add", "sub", "mul", "div", "exp", "log", "sqrt", *_ZERO_AT_ZERO)


def pieces_meet(comparison: Operation, program: Program, number_of: Callable[[Value], float | None]) -> bool:
    """Whether every use of a comparison gives the same on both sides, where its operands are equal.

    `number_of` gives the value of a constant, and None for anything else.
    """
    left, right = comparison.inputs

    def formula(value: Value, depth: int = 4) -> Any:
        """A nested tuple that is equal for two values only if they are."""
        if (number := number_of(value)) is not None:
            return "number", number
        maker = program.makers.get(value)
        if maker is not None and _is_copy(maker) and is_float(maker.inputs[0].aval):
            return formula(maker.inputs[0], depth)
        if maker is not None and depth and maker.name in _ARITHMETIC:
            return maker.name, *(formula(operand, depth - 1) for operand in maker.inputs)
        return "value", value

    def are_the_operands(x: Value, y: Value) -> bool:
        return {formula(x), formula(y)} == {formula(left), formula(right)}

    def vanishes(value: Value, depth: int = 6) -> bool:
        """Whether `value` is 0 where the operands are equal."""
        if formula(value) == _ZERO or {formula(value), _ZERO} == {formula(left), formula(right)}:
            return True
        maker = program.makers.get(value)
        if maker is None or not depth:
            return False
        name, operands = maker.name, maker.inputs
        if name == "sub" and are_the_operands(*operands):
            return True
        if name in ("add", "sub", "select_n"):
            return all(
                vanishes(part, depth - 1) for part in (operands[1:] if name == "select_n" else operands)
            )
        if name == "div":
            return vanishes(operands[0], depth - 1) and formula(operands[1])[0] == "number"
        is_power = name == "integer_pow" and maker.equation.params["y"] > 0
        keeps_zero = name in ("mul", *_ZERO_AT_ZERO) or is_power or _is_copy(maker)
        return keeps_zero and any(vanishes(part, depth - 1) for part in operands)

    def is_harmless(outcome: Value) -> bool:
        users = program.users.get(outcome, [])
        return outcome not in program.outputs and all(joins(user, outcome) for user in users)

    def joins(user: Operation, outcome: Value) -> bool:
        others = [value for value in user.inputs if value is not outcome]
        if user.name == "not" or _is_copy(user):
            return is_harmless(user.outputs[0])
        if user.name == "select_n" and user.inputs[0] is outcome and len(others) == 2:
            return are_the_operands(*others) or all(map(vanishes, others))
        return user.name == "mul" and any(map(vanishes, others))

    return is_harmless(comparison.outputs[0])


def _is_copy(operation: Operation) -> bool:
    """Whether an operation leaves each number as it is and where it is, or spreads a single one."""
    if operation.name == "broadcast_in_dim":
        return math.prod(operation.inputs[0].aval.shape) == 1
    is_cast_to_float = operation.name == "convert_element_type" and is_float(operation.outputs[0].aval)
    return operation.name in ("copy", "pvary") or is_cast_to_float
