"""Warm-up for a given number of steps, or in rounds until the chains agree."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmc.backend import loops
from jmc.core.trees import PyTree, first_of
from jmc.execution.driver import drive
from jmc.mcmc import angles, mixing
from jmc.mcmc.adaptation import tune
from jmc.mcmc.batch import ChainBatch, Counts
from jmc.mcmc.constrained import circles_of
from jmc.mcmc.warmup_schedule import WINDOW_STEPS
from jmc.streaming.means import as_table

# A round with gradients has this many steps over the root of the number of chains, and at least the least.
ROUND_STEPS, LEAST_ROUND_STEPS = 800, 40
# A round without gradients is so many times as long.
WITHOUT_GRADIENTS = 5
# The trial after a round keeps a draw for one in so many of a round's steps.
STEPS_PER_DRAW = 4
# Trials double in length after every second round.
MAX_ROUNDS = 12


def warm_up(
    batch: ChainBatch, states: Any, num_steps: int, is_fresh: bool, report: Callable[[Any, Array], Any]
) -> tuple[Any, Counts]:
    """Take `num_steps` steps, and tune the kernel in them if it has a goal."""
    if not num_steps:
        return states, Counts.zeros(batch.size)
    if batch.kernel.warm_up is not None:
        tuned: tuple[Any, Counts] = batch.kernel.warm_up(batch, states, num_steps, is_fresh, report)
        return tuned
    if batch.kernel.goal is not None:
        return tune(batch, states, num_steps, is_fresh=is_fresh, report=report)
    return drive(
        batch.counted_step, (states, Counts.zeros(batch.size)), batch.noise, num_steps, end_block=report
    )[0]


class Rounds(NamedTuple):
    """Where an automatic warm-up stands.

    Attributes:
        draws: The positions and log-densities of the last trial, with axes (chain, draw, ...).
        num_steps: How many steps each chain has taken in it.
    """

    states: Any
    counts: Counts
    draws: PyTree
    number: Array
    num_steps: Array
    has_settled: Array


def warm_up_until_settled(batch: ChainBatch, states: Any, is_fresh: bool) -> Rounds:
    """Tune for a round, and then try the tuning with no further change; again and again until a trial passes.

    A trial passes if the chains mix by the rules of `Chains.expectation`, in that trial or in it and the last
    one together. The steps of tuning between the two then count towards the mixing. Trials grow longer, so
    that slow chains pass in the end too.
    """
    round_steps = _round_steps(batch)
    num_draws = round_steps // STEPS_PER_DRAW
    if batch.kernel.num_evaluations is None and batch.kernel.explorer is None:
        round_steps *= WITHOUT_GRADIENTS
    first_thin = round_steps // (STEPS_PER_DRAW * num_draws)

    def in_round(number: Array) -> ChainBatch:
        """The chains with new noise. Smaller numbers than these make the keys of the draws."""
        key = jax.random.fold_in(batch.key, jnp.uint32(2**31 + 1) + number.astype(jnp.uint32))
        return dataclasses.replace(batch, key=key)

    def tuned(states: Any, counts: Counts, number: Array, is_fresh: bool) -> tuple[Any, Counts]:
        states, more = warm_up(in_round(number), states, round_steps, is_fresh, lambda carry, t: carry)
        return states, counts.merged(more)

    def one_round(rounds: Rounds) -> Rounds:
        both, number = (rounds.states, rounds.counts), rounds.number
        both = loops.cond(number > 0, lambda: tuned(*both, number, False), lambda: both)
        thin = first_thin << (number // 2)
        both, draws = _trial(in_round(number), both, round_steps, num_draws, thin)
        alone, together = jax.lax.map(
            functools.partial(_has_mixed, batch), jax.tree.map(_alone_and_together, rounds.draws, draws)
        )
        num_steps = rounds.num_steps + round_steps + num_draws * thin
        return Rounds(*both, draws, number + 1, num_steps, alone | (together & (number > 0)))

    zero = jnp.zeros((), jnp.int32)
    both = tuned(states, Counts.zeros(batch.size), zero, is_fresh)
    no_draws = jax.tree.map(
        lambda x: jnp.zeros((batch.num_chains, num_draws, *x.shape[1:]), x.dtype), _watched(batch, both[0])
    )
    first = Rounds(*both, no_draws, zero, zero, jnp.array(False))
    return loops.while_loop(lambda x: ~x.has_settled & (x.number < MAX_ROUNDS), one_round, first, turns=2)


def _round_steps(batch: ChainBatch) -> int:
    """What is learned grows with chains times steps, but every chain needs some steps to arrive."""
    steps = max(ROUND_STEPS / math.sqrt(max(batch.num_chains, 4)), LEAST_ROUND_STEPS)
    return round(steps / WINDOW_STEPS) * WINDOW_STEPS


def _trial(
    batch: ChainBatch, both: tuple[Any, Counts], first_step: int, num_draws: int, thin: Array
) -> tuple[tuple[Any, Counts], PyTree]:
    """Take `num_draws * thin` steps. Also return the draws of the chains on all devices."""

    def draw(both: tuple[Any, Counts], index: Array) -> tuple[tuple[Any, Counts], PyTree]:
        first = first_step + index * thin
        with loops.usually(2):
            both = loops.fori_loop(
                first, first + thin, lambda t, x: batch.counted_step(x, batch.noise(t)), both
            )
        return both, _watched(batch, both[0])

    both, kept = loops.scan(draw, both, jnp.arange(num_draws, dtype=jnp.int32))
    return both, jax.tree.map(lambda leaf: batch.on_all_devices(jnp.swapaxes(leaf, 0, 1)), kept)


def _watched(batch: ChainBatch, states: Any) -> PyTree:
    """Each chain's position and log-density."""
    return batch.each(lambda state: (state.position, getattr(state, "logdensity", 0.0)), states, 0)


def _alone_and_together(earlier: Array, draws: Array) -> Array:
    """A trial's draws, stacked with every second draw of it and the trial before."""
    return jnp.stack([draws, jnp.concatenate([earlier, draws], axis=1)[:, 1::2]])


def _has_mixed(batch: ChainBatch, draws: PyTree) -> Array:
    """Whether the coordinates, their distances from the mean and the log-density have all mixed."""
    positions, heights = draws
    positions = angles.unwrapped(circles_of(batch.kernel.support, first_of(first_of(positions))), positions)
    table = as_table(jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), positions))
    distances = abs(table - jnp.mean(table, axis=1, keepdims=True))
    columns = jnp.concatenate([table, distances, heights.reshape(1, -1).astype(table.dtype)]).T
    return mixing.flags_of_any(columns, batch.num_chains) == 0
