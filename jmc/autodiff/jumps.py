"""A function of one draw, parted into what autodiff may differentiate and what differences must.

An estimator evaluates `plain` in the function's place. That is the same function, but without derivatives in
whatever may move a jump. It then adds `differences`, which are zeros with the missing derivatives, and passes
its value through `guarded`.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.lax import stop_gradient

from jmc import backend
from jmc.autodiff.closure import closure_convert
from jmc.autodiff.continuity import Reading, sources_of
from jmc.autodiff.differences import Sample, by_differences
from jmc.autodiff.facts import Break, Fact, Kind, Sign, Sources, is_huge, is_tiny
from jmc.autodiff.operations import Program, within
from jmc.autodiff.rules import may_be_differentiated, moving_tangents, no_gradient, zeros_from
from jmc.core.known import is_known, surely
from jmc.core.trees import PyTree, first_of, is_float, ravel

_SECOND = (
    "a second derivative would cross a kink or a jump of {name}, which {cause} may make, and where no draw "
    "can see it. Use jmc.derivative with order=2"
)
_SHARED_BOUNDARY = (
    "the values that are being differentiated move a jump of {name}, which {cause} may make, and a jump of "
    "the log-density, and jmc cannot tell whether those are one boundary. Use jmc.derivative"
)


@dataclasses.dataclass(frozen=True)
class Jumps:
    """What the program of a function of one draw shows.

    Attributes:
        values: The arrays that the function closes over. The program takes them, and then the draw's leaves.
        reading: That of the program.
        movers: The indices of the inputs whose derivatives take differences.
    """

    fn: Callable[[PyTree], PyTree]
    draw: PyTree
    values: list[Any]
    reading: Reading
    movers: Sources

    @staticmethod
    def of(fn: Callable[[PyTree], PyTree], draw: PyTree) -> "Jumps":
        """Trace `fn` on an example draw, and read its program."""
        converted, values = closure_convert(lambda x: ravel(backend.avoid_small_matmul_bug(fn)(x))[0], draw)
        program = Program.of(jax.make_jaxpr(converted)(values, draw))
        inputs = [*values, *jax.tree.leaves(draw)]
        facts = [_input_fact(i, x, is_random=i >= len(values)) for i, x in enumerate(inputs)]
        facts[: len(values)] = map(_with_known_size, facts, values)
        reading = Reading(program, facts)
        if any(x.kind is not Kind.KINK for x in reading.breaks):
            # A kept program takes even the 0 of `x > 0` as an input. Knowing it may prove more.
            facts[: len(values)] = map(_with_known_sign, facts, values)
            reading = Reading(program, facts)
        return Jumps(fn, draw, values, reading, sources_of(reading.breaks, Kind.JUMP))

    @staticmethod
    def if_differentiated(fn: Callable[[PyTree], PyTree], draw: PyTree) -> "Jumps":
        """`of`; but where nothing can be differentiated, one that changes nothing and costs no trace."""
        if may_be_differentiated():
            return Jumps.of(fn, draw)
        return Jumps(fn, draw, [], Reading(Program([], [], []), []), frozenset())

    @property
    def inputs(self) -> list[Any]:
        """The program's inputs."""
        return [*self.values, *jax.tree.leaves(self.draw)]

    @property
    def moving_values(self) -> list[Array]:
        """The closed-over values whose derivatives take differences."""
        return [x for i, x in enumerate(self.values) if i in self.movers]

    def is_crossed_by_the_draw(self, *kinds: Kind) -> bool:
        """Whether a boundary of one of these kinds lies among the draws."""
        return any(i >= len(self.values) for i in sources_of(self.reading.breaks, *kinds))

    def including(self, values: Sequence[Array]) -> "Jumps":
        """The same, but with these closed-over values among the movers."""
        further = {i for i, x in enumerate(self.values) if any(x is value for value in values)}
        return dataclasses.replace(self, movers=self.movers | further)

    def of_related(self, fn: Callable[[PyTree], PyTree], draw: PyTree) -> "Jumps":
        """`of` for a function made of this one, with the same movers. Its draw must start with this one."""
        other = Jumps.of(fn, draw)
        leaves = {i - len(self.values) + len(other.values) for i in self.movers if i >= len(self.values)}
        return dataclasses.replace(other, movers=frozenset(leaves)).including(self.moving_values)

    def plain(self, fn: Callable[[PyTree], PyTree] | None = None) -> Callable[[PyTree], PyTree]:
        """The function, or another of the same draw, without derivatives in the closed-over movers."""
        fn, held = fn or self.fn, self.moving_values

        def holding(x: PyTree) -> PyTree:
            converted, values = closure_convert(fn, x)
            return converted([stop_gradient(y) if any(y is z for z in held) else y for y in values], x)

        return holding if held else fn

    def plain_draws(self, draws: PyTree) -> PyTree:
        """Draws, without derivatives in those of their leaves that are movers."""
        leaves, structure = jax.tree.flatten(draws)
        places = range(len(self.values), len(self.values) + len(leaves))
        return jax.tree.unflatten(
            structure,
            (stop_gradient(x) if i in self.movers else x for i, x in zip(places, leaves, strict=True)),
        )

    def differences(self, sample: Sample, *, are_ratios: bool = False) -> Array:
        """Zeros, with the derivative in the movers of the mean of the function's outputs, as a vector."""
        if not self.movers:
            return jnp.asarray(0.0)
        values = [jnp.asarray(x) for x in self.values]
        return by_differences(self.reading, values, self.movers, sample, are_ratios=are_ratios)

    def sample_of(self, draws: PyTree, weights: Array | None = None) -> Sample:
        """Draws that are at hand, in blocks that suit this function."""
        operations = (inner for outer in self.reading.program.operations for inner in within(outer))
        values = (value for operation in operations for value in operation.outputs)
        sizes = [math.prod(getattr(x.aval, "shape", ())) for x in values if self.reading.fact(x).is_random]
        return Sample.of(draws, weights, max(backend.block_elements() // max([1, *sizes]), 32))

    def guarded(
        self, value: Array, name: str, draw: PyTree = None, density_movers: Array | None = None
    ) -> Array:
        """`value`, but raise `TypeError` on a derivative that the estimate does not have.

        Args:
            value: The estimate.
            name: What the user calls the function.
            draw: One that has the derivatives of the estimate's own draws, if the example has not.
            density_movers: From `anchor` for the log-density of the draws.
        """
        breaks = [x for x in self.reading.breaks if x.kind in (Kind.KINK, Kind.JUMP)]
        movers = self.movers
        if not (breaks or movers):
            return value

        @jax.custom_jvp
        def guard(value: Array, inputs: list[Array], of_density: list[Array]) -> Array:
            return value

        def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Any]:
            moving = frozenset(moving_tangents(tangents[1]))
            crossed = [x for x in breaks if not x.sources.isdisjoint(moving)]
            if moving_tangents(tangents[2]) and (jumps := [x for x in crossed if x.kind is Kind.JUMP]):
                raise TypeError(_SHARED_BOUNDARY.format(name=name, cause=describe(jumps)))
            if isinstance(tangents[0], SymbolicZero):
                return primals[0], tangents[0]
            refused = movers.union(*(x.sources for x in crossed))
            if not movers.isdisjoint(moving):  # differences have no derivative in anything
                refused = frozenset(range(len(primals[1])))
            message = _SECOND.format(name=name, cause=describe(crossed or breaks))
            one = no_gradient(jnp.ones_like(primals[0]), [primals[1][i] for i in refused], message)
            return primals[0], tangents[0] * one

        guard.defjvp(rule, symbolic_zeros=True)
        inputs = self.inputs if draw is None else [*self.values, *jax.tree.leaves(draw)]
        return guard(value, inputs, [] if density_movers is None else [density_movers])

    def anchor(self) -> Array:
        """Zero, but computed from each closed-over value that moves a jump."""
        return zeros_from(self.moving_values, (), float)


def describe(breaks: Sequence[Break]) -> str:
    """The operation that makes one of these boundaries, with the user's line."""
    return min(
        (x.operation.description() for x in breaks),
        key=lambda text: (" at " not in text, text),
        default="a draw",
    )


def table_across_jumps(fn: Callable[[PyTree], PyTree], draws: PyTree, density_movers: Array | None) -> Array:
    """`fn` at draws of equal weight, with axes (output, draw). Their mean has the right derivative."""
    jumps = Jumps.if_differentiated(fn, first_of(draws))
    outputs = backend.avoid_small_matmul_bug(lambda x: ravel(jumps.plain()(x))[0])
    table: Array = backend.vmap_in_batches(outputs, out_axes=1)(jumps.plain_draws(draws))
    table += jnp.reshape(jumps.differences(jumps.sample_of(draws)), (-1, 1)).astype(table.dtype)
    return jumps.guarded(table, "fn", density_movers=density_movers)


def may_jump(
    fn: Callable[[PyTree, PyTree], PyTree], parameters: PyTree, draw: PyTree, *others: Kind
) -> Sequence[Break]:
    """The jumps of `fn(parameters, draw)` that `parameters` may move, and its breaks of `others` kinds."""
    facts = [Fact(slopes=frozenset({0}))] * len(jax.tree.leaves(parameters))
    facts += [Fact(is_random=True)] * len(jax.tree.leaves(draw))
    reading = Reading(Program.of(jax.make_jaxpr(fn)(parameters, draw)), facts)
    return [x for x in reading.breaks if x.kind in (Kind.JUMP, *others)]


def breaks_of(fn: Callable[[PyTree], PyTree], draw: PyTree) -> set[Kind]:
    """Which of `JUMP`, `KINK` and `POLE` `fn` may have as the draw changes. `draw` is an example.

    A jump that can lie only where a divisor or a base is 0, as in exp(-1 / x), is given as a `POLE`.
    """
    facts = [_input_fact(i, x, is_random=True) for i, x in enumerate(jax.tree.leaves(draw))]
    reading = Reading(Program.of(jax.make_jaxpr(lambda x: fn(x))(draw)), facts)
    is_flat = any(fact.is_random and not fact.slopes for fact in reading.results)
    found = (x for x in reading.breaks if x.sources and x.kind in (Kind.JUMP, Kind.KINK))
    kinds = {Kind.POLE if x.operation.name in ("div", "pow") else x.kind for x in found}
    return kinds | {Kind.JUMP} if is_flat else kinds


def _input_fact(index: int, value: Any, is_random: bool) -> Fact:
    """A known value cannot be differentiated. But an example draw stands for others, which may be."""
    has_slope = jnp.issubdtype(jax.typeof(value).dtype, jnp.inexact) and (is_random or not is_known(value))
    own = frozenset({index} if has_slope else ())
    return Fact(slopes=own, is_random=is_random, zero_movers=own if is_random else frozenset())


def _with_known_size(fact: Fact, value: Any) -> Fact:
    if jnp.ndim(value) or not is_float(jax.typeof(value)) or not surely(_is_extreme, value):
        return fact
    return fact._replace(is_tiny=surely(is_tiny, value), is_huge=surely(is_huge, value))


def _is_extreme(x: Any) -> Any:
    return is_tiny(x) | is_huge(x)


def _with_known_sign(fact: Fact, value: Any) -> Fact:
    if jnp.ndim(value) or not is_float(jax.typeof(value)):
        return fact
    if surely(lambda x: x == 0, value):
        return fact._replace(sign=Sign.NOT_NEGATIVE, number=0.0)
    if not surely(lambda x: x > 0, value):
        return fact
    return fact._replace(sign=Sign.NOT_NEGATIVE if fact.is_tiny else Sign.POSITIVE)
