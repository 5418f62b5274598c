"""Reading a function of one draw, to show where plain autodiff gives the derivative of its mean.

That needs the function to be continuous across every boundary that a parameter moves among the draws. The
reading only ever proves that. An operation that it does not know, on values that both depend on the draw and
move with a parameter, is taken to jump.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from jmc.autodiff import primitives, vouching
from jmc.autodiff.facts import Break, Fact, Kind, Sign, Sources, computed_from, merged, result_of, union
from jmc.autodiff.joins import pieces_meet
from jmc.autodiff.operations import SAMPLING_LIBRARIES, Operation, Program, Value
from jmc.backend import programs


class Reading:
    """The facts of a program's values, given those of its inputs.

    Attributes:
        facts: Those of every value that has been read.
        results: Those of the program's outputs.
        breaks: Every boundary that reaches an output.
    """

    def __init__(self, program: Program, inputs: Sequence[Fact]) -> None:
        self.program = program
        self.facts: dict[Value, Fact] = {}
        self._unfollowed: set[Break] = set()
        self.results = self._read(program, inputs)
        self.breaks = merged(self.results).breaks | self._unfollowed

    def fact(self, value: Value) -> Fact:
        """What is known of a value. Of one that has not been read yet, nothing is."""
        return self.facts.get(value) or Fact.of_constant(value.constant)

    def _read(self, program: Program, inputs: Sequence[Fact]) -> list[Fact]:
        # A loop's body is read again until its facts settle, and those of the last turn may be too strong.
        for value in program.makers:
            self.facts.pop(value, None)
        self.facts.update(zip(program.inputs, inputs, strict=True))
        for operation in program.operations:
            results = self._apply(operation, program, [self.fact(value) for value in operation.inputs])
            for value, fact in zip(operation.outputs, results, strict=True):
                self.facts[value] = (
                    fact if _has_slope(value) else fact._replace(slopes=frozenset(), zero_movers=frozenset())
                )
        return [self.fact(value) for value in program.outputs]

    def _apply(self, operation: Operation, program: Program, given: list[Fact]) -> list[Fact]:
        """The facts of an operation's results."""
        equation = operation.equation
        if parts := programs.loop(equation):
            return self._loop(operation, parts, given)
        if branches := programs.branches(equation):
            outcomes = [self._read(operation.inner(branch), given[1:]) for branch in branches]
            return [_chosen_by(given[0], merged(each)) for each in zip(*outcomes, strict=True)]
        if operation.name in programs.CUSTOM_RULES:
            return self._custom_rule(operation, given)
        if operation.name == "stop_gradient":
            return [_stopped(operation, given[0])]
        if operation.has_mutable_array:
            # Values pass through a mutable array by no path that the program shows.
            everything = frozenset(range(len(self.program.inputs)))
            self._unfollowed |= _vouched(operation, {Break(Kind.JUMP, operation, everything)})

        fact = result_of(operation, given)
        made = _vouched(operation, self._breaks_made(operation, program, given, fact))
        fact = fact._replace(breaks=_breaks_passed(operation, given, made))
        if _edge_value(operation, given) is not None:
            fact = fact._replace(is_bent=merged(given[1:]).is_bent)
        elif fact.is_random and fact.slopes and operation.name not in primitives.SMOOTH:
            fact = fact._replace(is_bent=True)
        if operation.name in primitives.STAIRCASES or operation.name == "sign":
            fact = fact._replace(slopes=frozenset())
        results = [fact] * len(operation.outputs)
        if (index := primitives.CONTINUOUS_RESULT.get(operation.name, len(results))) < len(results):
            kinks = {x._replace(kind=Kind.KINK) if x.operation is operation else x for x in fact.breaks}
            results[index] = fact._replace(breaks=frozenset(kinks))
        return results

    def _breaks_made(
        self, operation: Operation, program: Program, given: list[Fact], fact: Fact
    ) -> set[Break]:
        """The boundaries that an operation may make of its own."""
        name, is_real = operation.name, not any(map(_is_complex, operation.inputs))
        if not fact.slopes:
            return set()
        jump, kink = ({Break(kind, operation, fact.slopes)} for kind in (Kind.JUMP, Kind.KINK))
        is_to_integer = name == "convert_element_type" and jnp.issubdtype(
            operation.outputs[0].aval.dtype, jnp.integer
        )
        if name in primitives.STAIRCASES or is_to_integer:
            return jump  # even of a parameter alone, since its steps may be too fine to see
        if not fact.is_random:
            return set()  # at almost every value of the parameters, every draw is on the same side

        is_beside_infinity = any(x.number is not None and math.isinf(x.number) for x in given)
        is_with_itself = name in ("eq", "ne") and operation.inputs[0] is operation.inputs[1]
        is_test = name in ("eq", "ne", *primitives.COMPARISONS)
        if name == "is_finite" or is_with_itself or (is_test and is_beside_infinity):
            return jump if merged(given).may_overflow else set()
        if name in primitives.COMPARISONS:
            return kink if pieces_meet(operation, program, lambda value: self.fact(value).number) else jump
        is_known = name in (primitives.CONTINUOUS if is_real else primitives.ARITHMETIC | {"exp", "abs"})
        if not (is_known and all(map(_has_slope, operation.outputs))):
            return jump
        if name in primitives.KINKED:
            return set() if is_beside_infinity else kink
        if name == "pow" and given[1].is_random and given[1].slopes and given[0].sign is not Sign.POSITIVE:
            return jump  # 0^y is 1 at y = 0, and 0 above
        return {Break(Kind.POLE, operation, movers)} if (movers := _pole_movers(operation, given)) else set()

    def _loop(self, operation: Operation, parts: programs.Loop, given: list[Fact]) -> list[Fact]:
        first_carried = parts.num_test_constants + parts.num_body_constants
        constants, rows = (
            given[parts.num_test_constants : first_carried],
            given[first_carried + parts.num_carried :],
        )
        carried = given[first_carried : first_carried + parts.num_carried]
        while True:
            results = self._read(operation.inner(parts.body), [*constants, *carried, *rows])
            wider = [merged(pair) for pair in zip(carried, results, strict=False)]
            if parts.test is not None:
                (goes_on,) = self._read(
                    operation.inner(parts.test), [*given[: parts.num_test_constants], *wider]
                )
                wider = [_chosen_by(goes_on, fact) for fact in wider]
            if wider == carried:
                return [*carried, *results[parts.num_carried :]]
            carried = wider

    def _custom_rule(self, operation: Operation, given: list[Fact]) -> list[Fact]:
        """A rule of JAX's own proves nothing. Any other is believed, as a straight-through rule must be."""
        inside = self._read(operation.inner(programs.called(operation.equation)), given)
        whole = computed_from(given)
        is_bent = whole.is_bent or bool(whole.is_random and whole.slopes)
        declared = whole._replace(
            breaks=_breaks_passed(operation, given, set()), is_bent=is_bent, may_overflow=True
        )
        return [
            declared
            if operation.has_declared_derivative and _has_slope(value)
            else fact._replace(slopes=whole.slopes)
            for value, fact in zip(operation.outputs, inside, strict=True)
        ]


def _stopped(operation: Operation, fact: Fact) -> Fact:
    """The result of a `stop_gradient`."""
    stopped = fact._replace(slopes=frozenset(), zero_movers=frozenset())
    if not (fact.slopes or fact.breaks):
        return stopped
    if operation.is_marked(vouching.DISCRETE):
        found = _vouched(operation, {Break(Kind.JUMP, operation, fact.slopes)})
        return stopped._replace(breaks=fact.breaks | found)
    if operation.is_held:
        return stopped._replace(breaks=frozenset(), is_bent=False)
    if operation.author in SAMPLING_LIBRARIES or operation.is_marked(vouching.SAMPLER):
        return fact
    return stopped._replace(breaks=frozenset(x for x in fact.breaks if x.kind not in (Kind.KINK, Kind.NAN)))


def _chosen_by(choice: Fact, fact: Fact) -> Fact:
    """A value that comes of one branch or another, or of more or fewer turns of a loop."""
    return fact._replace(
        is_random=fact.is_random or choice.is_random,
        breaks=fact.breaks | choice.breaks,
        zero_movers=fact.slopes if choice.is_random else fact.zero_movers,
        is_bent=fact.is_bent or choice.is_bent,
    )


def _pole_movers(operation: Operation, given: list[Fact]) -> Sources:
    """The inputs that move a pole of an operation."""
    name = operation.name
    if name == "custom_linear_solve":
        return computed_from(given[: programs.num_matrix_inputs(operation.equation)]).zero_movers
    if (name == "mul" and any(x.is_huge for x in given)) or (name == "div" and given[1].is_tiny):
        return computed_from(given).zero_movers  # not a pole, but as good as infinite on both sides of 0
    if name in primitives.POLES_ELSEWHERE:
        return computed_from(given).zero_movers
    is_plain_power = (name == "integer_pow" and operation.equation.params["y"] >= 0) or (
        name == "pow" and given[1].sign >= Sign.NOT_NEGATIVE
    )
    if name in primitives.POLES_AT_ZERO and not is_plain_power:
        return given[primitives.POLES_AT_ZERO[name]].zero_movers
    return frozenset()


def _breaks_passed(operation: Operation, given: list[Fact], made: set[Break]) -> frozenset[Break]:
    """The boundaries of an operation's result. Where it may hide an infinity or a NaN, that is a jump."""
    found = set(made)
    for index, fact in enumerate(given):
        # A corner in what is compared makes none in the outcome.
        loses_kinks = _has_slope(operation.inputs[index]) and not any(map(_has_slope, operation.outputs))
        passed = (x for x in fact.breaks if not (loses_kinks and x.kind is Kind.KINK))
        found.update(x._replace(kind=Kind.JUMP) if _may_hide(operation, index, x.kind) else x for x in passed)
    if operation.name in primitives.CANCEL_POLES and any(fact.is_bent for fact in given):
        found = {x._replace(kind=Kind.JUMP) if x.kind is Kind.POLE else x for x in found}
    if (beyond := _edge_value(operation, given)) is not None:
        # A switch to an infinity or to NaN, as at the edge of a support, is no jump between two numbers.
        kind = Kind.NAN if math.isnan(beyond) else Kind.EDGE
        switches = {x._replace(kind=kind) for x in given[0].breaks if x.kind is not Kind.KINK}
        only_in_the_test = given[0].breaks - merged(given[1:]).breaks
        found = (found - only_in_the_test) | switches
    return frozenset(found)


def _edge_value(operation: Operation, given: list[Fact]) -> float | None:
    """The infinity or NaN that an operation chooses on one side of a test; None if it is no such choice."""
    if operation.name != "select_n" or len(given) != 3:
        return None
    return next((x.number for x in given[1:] if x.number is not None and not math.isfinite(x.number)), None)


def _may_hide(operation: Operation, index: int, kind: Kind) -> bool:
    """Whether an operation may give a finite result where its operand `index` has a break of this kind."""
    name = operation.name
    if kind is Kind.NAN:
        is_known = name in primitives.CONTINUOUS and all(map(_has_slope, operation.outputs))
        return not (
            is_known or name in programs.CUSTOM_RULES or _is_smooth(operation) or _is_continuous(operation)
        )
    is_divisor = (name == "div" and index == 1) or (
        name == "integer_pow" and operation.equation.params["y"] <= 0
    )
    keeps_infinity = name in primitives.KEEP_INFINITY and not is_divisor and _has_slope(operation.outputs[0])
    return kind in (Kind.POLE, Kind.EDGE) and not keeps_infinity


def _vouched(operation: Operation, found: set[Break]) -> set[Break]:
    """What is left of the boundaries that an operation may make, if someone has vouched for it."""
    if not found or _is_smooth(operation):
        return set()
    if _is_continuous(operation):
        return {x._replace(kind=Kind.KINK) for x in found if x.kind is not Kind.POLE}
    return found


def _is_smooth(operation: Operation) -> bool:
    return operation.is_marked(vouching.SMOOTH) or operation.lies_in(primitives.SMOOTH_FUNCTIONS)


def _is_continuous(operation: Operation) -> bool:
    return operation.is_marked(vouching.CONTINUOUS) or operation.lies_in(primitives.KINKED_FUNCTIONS)


def _has_slope(value: Value) -> bool:
    return _has_dtype(value.aval, jnp.inexact)


def _is_complex(value: Value) -> bool:
    return _has_dtype(value.aval, jnp.complexfloating)


def _has_dtype(aval: Any, kind: Any) -> bool:
    return bool(jnp.issubdtype(getattr(aval, "dtype", bool), kind))


def sources_of(breaks: frozenset[Break], *kinds: Kind) -> Sources:
    """The inputs that move any of the boundaries of these kinds."""
    return union(x.sources for x in breaks if x.kind in kinds)
