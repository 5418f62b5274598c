"""What reading a program has shown about one of its values."""

import enum
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jmc.autodiff import primitives
from jmc.autodiff.operations import Operation

# Indices of a program's inputs.
Sources: TypeAlias = frozenset[int]

# A ramp that is narrower than this holds no draw in a million, so autodiff misses it as it does a jump. A
# constant this small therefore counts as 0, as the guard in x / (abs(x) + 1e-8) must, and its inverse as
# infinite.
TINY = 1.001e-6


class Kind(enum.Enum):
    """What may happen to a value at some boundary among the draws."""

    KINK = "its slope jumps"
    JUMP = "it jumps"
    # Draws at or beyond these three show in the estimate itself, unless a later operation makes them finite.
    POLE = "it is infinite on the boundary"
    EDGE = "it is infinite beyond the boundary"
    NAN = "it is NaN beyond the boundary"


class Break(NamedTuple):
    """A boundary that `operation` may make, and the inputs that move it."""

    kind: Kind
    operation: Operation
    sources: Sources


class Sign(enum.IntEnum):
    """A lower bound."""

    ANY = 0
    NOT_NEGATIVE = 1
    POSITIVE = 2


class Fact(NamedTuple):
    """What is known of a value. Each default is right for a constant of any sign.

    Attributes:
        slopes: The inputs whose derivatives reach it.
        is_random: It depends on the draw.
        breaks: The boundaries that it may have.
        zero_movers: The inputs that move the set of draws at which it is zero.
        is_bent: It may have a corner or a branch that moves, so that it is no analytic function.
        may_overflow: It may be infinite or NaN at some draws, though the inputs are finite.
        number: The value of all its entries, if that is known.
        is_tiny: It is a constant that is not 0, and is below `TINY`.
        is_huge: It is a finite constant above the inverse of that.
    """

    slopes: Sources = frozenset()
    is_random: bool = False
    breaks: frozenset[Break] = frozenset()
    zero_movers: Sources = frozenset()
    is_bent: bool = False
    may_overflow: bool = False
    sign: Sign = Sign.ANY
    number: float | None = None
    is_tiny: bool = False
    is_huge: bool = False

    @staticmethod
    def of_constant(constant: object) -> "Fact":
        """The fact of a value that a program holds."""
        if np.ndim(constant) or not isinstance(constant, int | float | np.ndarray | np.generic):  # type: ignore[arg-type]
            return Fact()
        if np.iscomplexobj(constant):
            return Fact()
        number = float(constant)
        sign = Sign.POSITIVE if number > TINY else Sign.NOT_NEGATIVE if number >= 0 else Sign.ANY
        return Fact(sign=sign, number=number, is_tiny=bool(is_tiny(number)), is_huge=bool(is_huge(number)))


def is_tiny(x: Any) -> Any:
    """Whether a number is as good as 0 in a divisor."""
    return (x != 0) & (abs(x) <= TINY)


def is_huge(x: Any) -> Any:
    """Whether a finite number is as good as infinite in a product."""
    return (abs(x) >= 1 / TINY) & (abs(x) < math.inf)


def union(sets: Iterable[frozenset[int]]) -> Sources:
    """All the inputs that are in any of `sets`."""
    return frozenset[int]().union(*sets)


def merged(facts: Sequence[Fact]) -> Fact:
    """What holds for any one of these values. So it also holds for a copy of them."""
    numbers = {str(fact.number) for fact in facts}  # as text, since NaN differs from itself
    return Fact(
        slopes=union(fact.slopes for fact in facts),
        is_random=any(fact.is_random for fact in facts),
        breaks=frozenset[Break]().union(*(fact.breaks for fact in facts)),
        zero_movers=union(fact.zero_movers for fact in facts),
        is_bent=any(fact.is_bent for fact in facts),
        may_overflow=any(fact.may_overflow for fact in facts),
        sign=min((fact.sign for fact in facts), default=Sign.ANY),
        number=facts[0].number if len(numbers) == 1 else None,
        is_tiny=any(fact.is_tiny for fact in facts),
        is_huge=any(fact.is_huge for fact in facts),
    )


def computed_from(facts: Sequence[Fact]) -> Fact:
    """What holds for any continuous function of these values."""
    fact = merged(facts)
    zero_movers = fact.slopes if fact.is_random else frozenset()
    return fact._replace(zero_movers=zero_movers, sign=Sign.ANY, number=None, is_tiny=False, is_huge=False)


def result_of(operation: Operation, facts: Sequence[Fact]) -> Fact:
    """As `computed_from`, with what this operation shows about the sign and the zeros of its result."""
    name, operands = operation.name, merged(facts)
    if name in primitives.COPIES or name == "stop_gradient":
        return operands
    fact = computed_from(facts)._replace(sign=_sign(operation, [fact.sign for fact in facts]))
    if name not in primitives.FINITE:
        fact = fact._replace(may_overflow=True)
    if fact.sign is Sign.POSITIVE:
        return fact._replace(zero_movers=frozenset())
    if name in ("mul", "div", "neg", "abs", "square", "sqrt", "rsqrt", "integer_pow", "pow"):
        return fact._replace(zero_movers=operands.zero_movers)
    return fact


def _sign(operation: Operation, signs: list[Sign]) -> Sign:
    name = operation.name
    if name in primitives.POSITIVE:
        return Sign.POSITIVE
    is_even_power = name == "integer_pow" and operation.equation.params["y"] % 2 == 0
    is_square = name == "mul" and operation.inputs[0] is operation.inputs[1]
    if name in ("abs", "square", "sqrt", "rsqrt") or is_even_power or is_square:
        return max(signs[0], Sign.NOT_NEGATIVE)
    if name in ("mul", "div", "min", "reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "cumsum"):
        return min(signs)
    if name == "max" or (name == "add" and min(signs) >= Sign.NOT_NEGATIVE):
        return max(signs)
    return signs[0] if name in ("pow", "integer_pow") else Sign.ANY
