"""The derivative of a mean by differences with common random numbers, as a rule for `jax.grad`.

The function is evaluated at the same draws with its parameters moved both ways. That is right however a jump
is written. Each number at the cut is moved in turn. If there are too many, every draw moves them all at once,
with random signs of its own (Spall, 1992), and autodiff supplies the part that is smooth.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jmc import backend
from jmc.autodiff import steps
from jmc.autodiff.closure import closure_convert
from jmc.autodiff.continuity import Reading
from jmc.autodiff.cut import Cut
from jmc.autodiff.facts import Sources
from jmc.autodiff.rules import moving_tangents, zeros_from
from jmc.backend import loops
from jmc.core.trees import PyTree, is_float

T = TypeVar("T")

# Moving one number costs about as much as ten evaluations, and moving all of them about as much as 100.
MAX_MOVED_IN_TURN = 32
SIGNS_FOR_EACH_DRAW = 8
PILOT_DRAWS = 2048


class Sample(NamedTuple):
    """Draws in blocks. `block(i)` gives some, with their weights; one of weight 0 does not count.

    Only draws that `may_move` can have derivatives of their own. Draws that `are_flattening` come from a
    density that was fitted to make the function's values nearly equal.
    """

    block: Callable[[Array], tuple[PyTree, Array]]
    num_blocks: int
    num_draws: int
    may_move: bool = False
    are_flattening: bool = False

    @staticmethod
    def of(draws: PyTree, weights: Array | None, max_block: int) -> "Sample":
        """Draws that are all at hand."""
        count = len(jax.tree.leaves(draws)[0])
        num_blocks = -(-count // max_block)
        size, weights = -(-count // num_blocks), stop_gradient(weights)

        def block(index: Array) -> tuple[PyTree, Array]:
            if num_blocks == 1:
                return draws, jnp.ones(count) if weights is None else weights
            places = index.astype(jnp.int32) * size + jnp.arange(size, dtype=jnp.int32)
            own, weight = jax.tree.map(lambda x: x[jnp.minimum(places, count - 1)], (draws, weights))
            return own, jnp.where(places < count, 1.0 if weight is None else weight, 0)

        return Sample(block, num_blocks, count, may_move=True)


def by_differences(
    reading: Reading, values: list[Array], movers: Sources, sample: Sample, *, are_ratios: bool = False
) -> Array:
    """Zeros, with the derivative in `movers` of the weighted mean of a program's outputs.

    Args:
        reading: That of a program of `values` and of one draw's leaves, whose result is a vector.
        values: What the program closes over.
        movers: The indices of the inputs in which the derivative is wanted. It is 0 in the others.
        sample: The draws. Their weights have the mean 1, and are not differentiated.
        are_ratios: The outputs are ratios of densities, which are 1 at no step. Each draw then gets its own
            derivative, unweighted, along a last axis.
    """
    block_of, sources = closure_convert(sample.block, jnp.uint32(0))
    sizes, may_move = (sample.num_blocks, sample.num_draws), sample.may_move  # the rule must hold no tracer
    # Ratios and flattened values have little spread until they are moved, so it is no measure for a step.
    least_spread = 1.0 if are_ratios or sample.are_flattening else 0.0
    (output,) = reading.program.outputs
    shape = output.aval.shape + (sample.num_draws,) * are_ratios

    @jax.custom_jvp
    def zeros(values: list[Array], sources: list[Array]) -> Array:
        return loops.varying_with(zeros_from((values, sources), shape, output.aval.dtype), (values, sources))

    def rule(
        primals: tuple[list[Array], list[Array]], tangents: tuple[list[Any], list[Any]]
    ) -> tuple[Array, Array]:
        result, fixed = backend.keep_custom_rule(zeros)(*primals), stop_gradient(primals)
        of_values, of_sources = map(moving_tangents, tangents)
        of_values = {i: tangent for i, tangent in of_values.items() if i in movers}
        in_the_draw = {i for i in movers if i >= len(primals[0])} if may_move and of_sources else set()
        if not (of_values or in_the_draw):
            return result, jnp.zeros_like(result)
        changes = [of_values, of_sources if in_the_draw else {}]
        cut = Cut(reading, frozenset({*of_values, *in_the_draw}))
        differences = _Differences(cut, block_of, fixed, sizes, are_ratios, least_spread)

        def surrogate(moved: list[dict[int, Array]]) -> Array:
            given = [[own.get(i, x) for i, x in enumerate(xs)] for own, xs in zip(moved, fixed, strict=True)]
            return differences.surrogate(*given)

        at = [{i: xs[i] for i in own} for own, xs in zip(changes, fixed, strict=True)]
        change = jax.jvp(surrogate, (at,), (changes,))[1]
        return result, loops.varying_with(change.astype(result.dtype), result)

    zeros.defjvp(rule, symbolic_zeros=True)
    return zeros(values, [jnp.asarray(x) for x in sources])


class _Differences:
    """The steps for one cut and one sample, and a linear function that has the derivative which they give."""

    def __init__(
        self,
        cut: Cut,
        block_of: Callable[..., Any],
        fixed: Sequence[list[Array]],
        sizes: tuple[int, int],
        are_ratios: bool,
        least_spread: float,
    ) -> None:
        self.cut, self.block_of, self.are_ratios = cut, block_of, are_ratios
        self.least_spread = least_spread
        self.values, self.sources = fixed
        self.num_blocks, self.num_draws = sizes
        draws, weights = self._block(jnp.uint32(0))
        # Neither the first draws nor every kth will do, as draws may be sorted or come from a digital net.
        chosen = np.random.default_rng(0).choice(len(weights), min(PILOT_DRAWS, len(weights)), replace=False)
        self.pilot, self.pilot_weights = jax.tree.map(lambda x: x[np.sort(chosen)], (draws, weights))

        def unmoved(*draw: Array) -> tuple[Array, Array]:
            state = cut.run([*self.values, *draw])
            return cut.numbers(state), cut.result(state)

        numbers, results = jax.vmap(unmoved)(*self.pilot)
        self.unit = steps.unit_of(jnp.where(self.pilot_weights[None] > 0, results.T, 0))
        typical = jnp.mean(abs(numbers), axis=0, where=jnp.isfinite(numbers))
        self.magnitudes = loops.largest_everywhere(jnp.nan_to_num(typical))
        self.is_in_turn = len(typical) <= MAX_MOVED_IN_TURN
        self.directions = jnp.asarray(
            np.eye(len(typical)) if self.is_in_turn else _probes(cut.sizes), typical.dtype
        )
        self.steps, self.slopes, self.exists = loops.scan(
            lambda _, x: (None, self._search(x)), None, self.directions
        )[1]

    def surrogate(self, values: list[Array], sources: list[Array]) -> Array:
        """A function whose derivative is the estimate. Its value means nothing."""
        validity = jnp.where(self.exists, 1, jnp.nan).astype(self.steps.dtype)
        if self.is_in_turn and self.cut.is_shared and not self.are_ratios:
            draw = [leaf[0] for leaf in self.pilot]
            numbers = self.cut.numbers(self.cut.run([*self.values, *draw]), [*values, *draw])
            return jnp.sum(self.slopes * (validity * numbers)[:, None], axis=0)

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def block(index: Array) -> Array:
            draws, weights = self._block(index, sources)
            terms = (self._in_turn if self.is_in_turn else self._all_at_once)(values, draws, validity)
            return terms if self.are_ratios else jnp.sum(stop_gradient(weights)[None] * terms, axis=1)

        if not self.are_ratios:
            total: Array = self._summed(block)
            return total / float(self.num_draws)
        tables: Array = loops.scan(
            lambda _, i: (None, block(i)), None, jnp.arange(self.num_blocks, dtype=jnp.uint32)
        )[1]
        return tables.swapaxes(0, 1).reshape(tables.shape[1], -1)[:, : self.num_draws]

    def _search(self, direction: Array) -> tuple[Array, Array, Array]:
        """The step along a direction, the slope of the mean, and whether that exists."""
        magnitude = jnp.max(abs(direction) * self.magnitudes)

        def pilot(step: Array) -> Array:
            return self._evaluate(self.pilot, step * direction, steps.LANES[:3])

        longest = steps.longest_step(pilot, self.pilot_weights, magnitude, self.num_draws, self.least_spread)
        unit, unit_weight = self.unit, steps.unit_of(self.pilot_weights)

        def sums_at(step: Array) -> steps.Sums:
            def block(index: Array) -> steps.Sums:
                draws, weights = self._block(index)
                values = self._evaluate(draws, step * direction, steps.LANES + steps.BETWEEN)
                return steps.Sums.of(values / unit[None], weights / unit_weight)

            return self._summed(block)

        step, sums, exists = steps.straight_step(sums_at, longest, magnitude, self.num_draws)
        return step, sums.change / float(self.num_draws) * unit[:, 0] * unit_weight / step, exists

    def _in_turn(self, values: list[Array], draws: list[Array], validity: Array) -> Array:
        """For each output and draw: its quotient in each number at the cut, times that number."""
        fixed = stop_gradient(draws)

        def quotients(_: None, both: tuple[Array, Array]) -> tuple[None, Array]:
            direction, step = both
            return None, steps.extrapolated_change(self._evaluate(fixed, step * direction)) / step

        slopes = loops.scan(quotients, None, (self.directions, self.steps))[1]

        def numbers(draw: list[Array]) -> Array:
            return validity * self.cut.numbers(
                self.cut.run([*self.values, *stop_gradient(draw)]), [*values, *draw]
            )

        return jnp.sum(slopes * jax.vmap(numbers, out_axes=1)(draws)[:, None], axis=0)

    def _all_at_once(self, values: list[Array], draws: list[Array], validity: Array) -> Array:
        """The same in the mean, from a few steps in all the numbers together."""
        cut = self.cut
        # Half the step that both probes allowed, since nothing is extrapolated here.
        own_steps = jnp.min(self.steps.reshape(-1, 2), axis=1) / (2 * math.sqrt(len(cut.sizes)))
        scales = jnp.repeat(own_steps, np.array(cut.sizes))

        def term(row: tuple[Array, list[Array]]) -> Array:
            key, draw = row
            state = cut.run([*self.values, *stop_gradient(draw)])
            numbers = cut.numbers(state, [*values, *draw])
            offset = numbers - stop_gradient(numbers)

            def residual(shift: Array) -> Array:
                sides = cut.at_shifts(state, jnp.stack([shift, -shift]))
                change = (sides[0] - sides[1]) / 2
                if cut.has_autodiff_after:
                    change -= jax.jvp(functools.partial(cut.shifted, state), (0 * shift,), (shift,))[1]
                return change

            signs = _signs(key, len(scales), scales.dtype)
            residuals = jax.vmap(residual)(signs * scales[None])
            swept = jnp.mean(
                residuals * jnp.sum(signs * (offset / scales)[None], axis=1, keepdims=True), axis=0
            )
            return swept + cut.shifted(state, offset) if cut.has_autodiff_after else swept

        count = len(draws[0])
        keys = jax.random.split(_key_from(stop_gradient(draws)), count)
        size = max(backend.block_elements() // (SIGNS_FOR_EACH_DRAW * len(scales)), 1)
        terms: Array = jax.lax.map(jax.checkpoint(term, prevent_cse=False), (keys, draws), batch_size=size)
        return terms.T * jnp.prod(validity)

    def _evaluate(self, draws: list[Array], shift: Array, lanes: Sequence[float] = steps.LANES) -> Array:
        """The program's values at these multiples of `shift`, with axes (lane, output, draw)."""
        shifts = jnp.asarray(lanes, shift.dtype)[:, None] * shift[None]

        def one(*draw: Array) -> Array:
            return self.cut.at_shifts(self.cut.run([*self.values, *draw]), shifts)

        return backend.materialize(lambda: jax.vmap(one, out_axes=-1)(*draws))

    def _block(self, index: Array, sources: list[Array] | None = None) -> tuple[list[Array], Array]:
        draws, weights = self.block_of(self.sources if sources is None else sources, index)
        return jax.tree.leaves(draws), weights

    def _summed(self, block: Callable[[Array], T]) -> T:
        if self.num_blocks == 1:
            return block(jnp.uint32(0))
        block, indices = jax.jit(block), jnp.arange(self.num_blocks, dtype=jnp.uint32)
        empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(block, indices[0]))
        total: T = loops.scan(
            lambda total, i: (jax.tree.map(jnp.add, total, block(i)), None), empty, indices
        )[0]
        return total


def _probes(sizes: list[int]) -> np.ndarray:
    """Two directions for each array at the cut: its numbers all one way, and each a way of its own.

    The first finds an end of the draws' range. The second serves where a common shift does nothing.
    """
    owners = np.repeat(np.arange(len(sizes)), sizes) == np.arange(len(sizes))[:, None]
    mixed = np.random.default_rng(0).choice([-1.0, 1.0], sum(sizes))
    return np.stack([owners, owners * mixed], axis=1).reshape(-1, sum(sizes))


def _signs(key: Array, count: int, dtype: Any) -> Array:
    """`SIGNS_FOR_EACH_DRAW` rows of random signs."""
    places = jnp.arange(SIGNS_FOR_EACH_DRAW, dtype=jnp.uint8)[:, None]
    return 1 - 2 * (jax.random.bits(key, (1, count), jnp.uint8) >> places & 1).astype(dtype)


def _key_from(draws: list[Array]) -> Array:
    """A key made of the bits of some draws, so that every run and every block has signs of its own."""

    def words(x: Array) -> Array:
        if is_float(x):
            return jax.lax.bitcast_convert_type(x.astype(jnp.float32), jnp.uint32).ravel()
        return x.astype(jnp.uint32).ravel()

    bits = jnp.concatenate([words(x) for x in draws])
    seed = jnp.sum(bits * (2 * jnp.arange(len(bits), dtype=jnp.uint32) + 1), dtype=jnp.uint32)
    return jax.random.key(loops.largest_everywhere(seed), impl="threefry2x32")
