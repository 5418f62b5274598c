"""Choosing the numbers in which to take differences.

A few parameters are moved themselves. Many often reach a jump through a few numbers, as a network's weights
do through its output. The program is then cut there: autodiff serves before the cut, and differences after.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc.autodiff import primitives
from jmc.autodiff.continuity import Reading
from jmc.autodiff.facts import Kind, Sources
from jmc.autodiff.operations import Operation, Value, within
from jmc.autodiff.rules import zeros_from
from jmc.backend import loops, programs
from jmc.core.trees import is_float

# A narrower cut than this is not worth going further from the parameters for.
FEW = 8


class Cut:
    """The narrowest place before the first jump, for the inputs that are `moving`.

    Attributes:
        values: The floats that carry all that the moving inputs do beyond this place.
        sizes: How many numbers each of them has.
    """

    def __init__(self, reading: Reading, moving: Sources) -> None:
        self._reading, self._program, self._moving = reading, reading.program, moving
        start = [self._program.inputs[index] for index in sorted(moving)]
        # Values pass through a mutable array by no path that the program shows, so all of it is run again.
        self._is_mutable = any(
            x.has_mutable_array for outer in self._program.operations for x in within(outer)
        )
        early, late = ([], self._program.operations) if self._is_mutable else self._early_and_late(start)

        # A value is carried from the operation that makes it to the last that reads it.
        made = dict.fromkeys(start, 0) | {value: i + 1 for i, op in enumerate(early) for value in op.outputs}
        last_read = {value: i for i, op in enumerate(early) for value in op.inputs}
        last_read |= {value: len(early) for value in (*self._program.outputs, *_inputs_of(late))}
        carried = [value for value in made if value in last_read]
        widths = np.zeros(len(early) + 1)
        for value in carried:  # only real numbers can be moved by a step
            is_real = jnp.issubdtype(getattr(value.aval, "dtype", bool), jnp.floating)
            widths[made[value] : last_read[value] + 1] += value.aval.size if is_real else math.inf

        place = int(np.argmin(np.maximum(widths, FEW)))
        if math.isinf(widths[place]):
            raise TypeError(
                "a complex value that moves a jump is being differentiated; use a pair of real ones"
            )
        self._before = early[:place]
        before = set(self._before)
        self._after = [op for op in self._program.operations if op not in before]
        self.values = [x for x in carried if made[x] <= place <= last_read[x]]
        self.sizes = [value.aval.size for value in self.values]
        self._rerun_ops = [*early[place:], *late]
        self._stairs = self._shared_stairs()
        self._refuse_hidden_holds()

    @property
    def is_shared(self) -> bool:
        """Whether the numbers at the cut are the same for every draw."""
        return not any(self._reading.fact(value).is_random for value in self.values)

    @property
    def has_autodiff_after(self) -> bool:
        """Whether both modes of autodiff can run through all that follows the cut."""
        opaque = ("while", "custom_vjp_call", "pure_callback", "io_callback", "ffi_call", "nextafter")
        inner = (
            x
            for op in self._rerun_ops
            for inner in programs.inner_programs(op.equation)
            for x in programs.equations(inner)
        )
        return not any(x.primitive.name in opaque for x in (*inner, *(op.equation for op in self._rerun_ops)))

    def run(self, inputs: Sequence[Any]) -> dict[Value, Any]:
        """Every value of the program, for one draw."""
        state = dict(zip(self._program.inputs, inputs, strict=True))
        for operation in self._program.operations:
            state.update(zip(operation.outputs, _bind(operation, state), strict=True))
        return state

    def numbers(self, state: dict[Value, Any], inputs: Sequence[Any] | None = None) -> Array:
        """The numbers at the cut, as one vector; with the derivatives of `inputs`, if those are given."""
        if inputs is not None:
            state = self._rerun(
                state, {self._program.inputs[i]: inputs[i] for i in self._moving}, self._before
            )
        return jnp.concatenate([jnp.ravel(state[value]) for value in self.values])

    def result(self, state: dict[Value, Any]) -> Array:
        """The program's result, which is a vector."""
        return jnp.asarray(_read(self._program.outputs[0], state))

    def shifted(self, state: dict[Value, Any], shift: Array) -> Array:
        """The program's result, with `shift` added to the numbers at the cut."""
        operations = [x for x in self._after if x not in self._stairs]
        changed = self._added(state, shift)
        if self._stairs:
            changed |= self._nearest_stairs(state, shift)
        if self._is_mutable:  # so that each shift has mutable arrays of its own
            others = (x for x in self._program.inputs if x not in changed and is_float(x.aval))
            changed |= {x: state[x] + zeros_from(shift, (), x.aval.dtype) for x in others}
        result = self.result(self._rerun(state, changed, operations))
        if any(operation.is_held for operation in self._after):
            # A held value may be outside its domain on the other side of a jump. There it has to move.
            free = self.result(self._rerun(state, changed, operations, keeps_holds=False))
            result = jnp.where(jnp.isnan(result), free, result)
        return result

    def at_shifts(self, state: dict[Value, Any], shifts: Array) -> Array:
        """`shifted`, for each row of `shifts`."""
        return jax.vmap(functools.partial(self.shifted, state))(shifts)

    def _added(self, state: dict[Value, Any], shift: Array) -> dict[Value, Any]:
        """The values at the cut, with `shift` added to their numbers."""
        parts = jnp.split(shift, list(itertools.accumulate(self.sizes[:-1])))
        return {
            value: state[value] + part.reshape(value.aval.shape).astype(value.aval.dtype)
            for value, part in zip(self.values, parts, strict=True)
        }

    def _shared_stairs(self) -> set[Operation]:
        """The operations that round or count, and give the same for every draw, as floor(t / dt) does.

        No mean smooths their stairs, so a step must not climb them.
        """
        has_bit_tricks = any(
            x.name == "bitcast_convert_type" for outer in self._rerun_ops for x in within(outer)
        )
        if self._is_mutable or has_bit_tricks:
            return set()
        shared = (x for x in self._rerun_ops if not any(self._reading.fact(y).is_random for y in x.outputs))
        return set(filter(_is_staircase, shared))

    def _nearest_stairs(self, state: dict[Value, Any], shift: Array) -> dict[Value, Any]:
        """What the shared stairs give a few floats along `shift`. That differs only at the edge of one."""
        sizes = jnp.maximum(abs(self.numbers(state)), abs(shift))
        nudge = jax.lax.stop_gradient(4 * float(np.finfo(shift.dtype).eps) * sizes * jnp.sign(shift))
        nudged = self._rerun(state, self._added(state, nudge), self._after)
        return {value: nudged[value] for x in self._after if x in self._stairs for value in x.outputs}

    def _rerun(
        self,
        state: dict[Value, Any],
        changed: dict[Value, Any],
        operations: list[Operation],
        keeps_holds: bool = True,
    ) -> dict[Value, Any]:
        """`state`, with some values changed, and with those of `operations` run again that depend on them."""
        state, moved = state | changed, set(changed)
        for operation in operations:
            is_unmoved = moved.isdisjoint(operation.inputs) and not self._is_mutable
            if is_unmoved or (keeps_holds and operation.is_held):
                continue
            state.update(zip(operation.outputs, _bind(operation, state), strict=True))
            moved.update(operation.outputs)
        return state

    def _early_and_late(self, start: list[Value]) -> tuple[list[Operation], list[Operation]]:
        """The operations that depend on `start`: those that autodiff gets right, and then all the rest."""
        breaking = {
            x.operation.outermost
            for x in self._reading.breaks
            if x.kind is not Kind.KINK and not x.sources.isdisjoint(self._moving)
        }
        early: list[Operation] = []
        late: list[Operation] = []
        moved, made_late = set(start), set[Value]()
        for operation in _needed(self._program.operations, self._program.outputs):
            if moved.isdisjoint(operation.inputs) or operation.is_held:
                continue
            moved.update(operation.outputs)
            if operation in breaking or not made_late.isdisjoint(operation.inputs) or _misleads(operation):
                late.append(operation)
                made_late.update(operation.outputs)
            else:
                early.append(operation)
        return early, late

    def _refuse_hidden_holds(self) -> None:
        for operation in (x for outer in self._rerun_ops for x in within(outer) if x.parent and x.is_held):
            is_moved = not self._reading.fact(operation.inputs[0]).slopes.isdisjoint(self._moving)
            if is_moved and not operation.lies_in(primitives.SMOOTH_FUNCTIONS):
                raise TypeError(
                    "this function may jump, so its derivative takes differences, and those cannot honour "
                    f"the {operation.description()} inside a loop or a branch. Apply it outside; or if the "
                    "function has no jump, wrap it in jmc.extend.continuous"
                )


def _is_staircase(operation: Operation) -> bool:
    """Whether an operation rounds, or gives whole numbers that are more than the outcome of one test."""
    is_whole = all(jnp.issubdtype(value.aval.dtype, jnp.integer) for value in operation.outputs)
    is_outcome = operation.name == "convert_element_type" and operation.inputs[0].aval.dtype == bool
    return operation.name in primitives.STAIRCASES or (is_whole and not is_outcome)


def _misleads(operation: Operation) -> bool:
    """Whether autodiff through an operation may fail, or give other than the change of its result."""
    return any(
        x.name in ("while", "custom_vjp_call", "pure_callback", "io_callback")
        or x.has_declared_derivative
        or (x.name == "stop_gradient" and not x.is_held)
        for x in within(operation)
    )


def _needed(operations: list[Operation], outputs: list[Value]) -> list[Operation]:
    """The operations on which `outputs` depend, or that have effects."""
    wanted, kept = set(outputs), []
    for operation in reversed(operations):
        if operation.equation.effects or not wanted.isdisjoint(operation.outputs):
            kept.append(operation)
            wanted.update(operation.inputs)
    return kept[::-1]


def _inputs_of(operations: Iterable[Operation]) -> list[Value]:
    return [value for operation in operations for value in operation.inputs]


def _read(value: Value, state: Mapping[Value, Any]) -> Any:
    return state[value] if value.constant is None else value.constant


def _bind(operation: Operation, state: Mapping[Value, Any]) -> list[Any]:
    inputs = [_read(value, state) for value in operation.inputs]
    # Inside `shard_map`, draws and steps may vary among devices where the traced example did not.
    return programs.bind(
        operation.equation, loops.varying_with(inputs, inputs) if loops.tracks_variation() else inputs
    )
