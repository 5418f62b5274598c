"""From the records of a run to its `Chains`, for `sample` and for parallel tempering."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jmc import backend
from jmc.autodiff.log_density import differentiable_heights
from jmc.autodiff.rules import straight_through
from jmc.backend import map_in_batches
from jmc.core.status import Status, flag, is_fatal
from jmc.core.trees import PyTree, first_of, invalidate, replace
from jmc.execution.batching import fitting_batch_size
from jmc.extend.kernel import State
from jmc.mcmc.batch import COUNTED, ChainBatch, Counts
from jmc.mcmc.chains import Chains

C = TypeVar("C", bound=Chains)


class Kept(NamedTuple):
    """What is kept of a draw, or of all draws."""

    position: PyTree
    logdensity: Array
    statistics: dict[str, Array] | None = None


def check_num_steps(num_warmup: int, num_samples: int, thin: int) -> int:
    """Return how many steps a run takes in all, if they can be counted."""
    num_steps = num_warmup + num_samples * thin
    if num_steps >= 2**30:
        raise ValueError(f"num_warmup + num_samples * thin must be below 2^30; got {num_steps}")
    return num_steps


def chains_of(
    batch: ChainBatch,
    states: Any,
    kept: Kept,
    early: Counts,
    counts: Counts,
    num_steps: int,
    is_invalid: Array,
) -> Chains:
    """The result on one device, from the `counts` of the `num_steps` after warm-up and the `early` ones."""
    # Warm-up probes far afield, where a sound density may overflow, so that alone does not count.
    early_status = early.status & ~int(Status.NAN_DENSITY | Status.DIVERGENT | Status.INACCURATE)
    statuses = counts.status | jnp.where(early_status == int(Status.NOT_FINITE), 0, early_status)
    if batch.kernel.support is not None:
        is_rare = counts.times(Status.INACCURATE) < chance_saturations(num_steps)
        statuses &= ~flag(is_rare, Status.INACCURATE)
    statuses = jnp.where(is_invalid, flag(is_invalid, Status.INVALID_START), statuses)

    has_failed = is_fatal(statuses)
    draws, heights = backend.rarely(jnp.any(has_failed), functools.partial(invalidate, has_failed), kept[:2])
    acceptance_rate = counts.accepted / float(num_steps * _num_decisions(batch.template))
    num_nan, num_divergent = (jnp.where(is_invalid, 0, counts.times(bit)) for bit in COUNTED[:2])
    chains = Chains(draws, heights, acceptance_rate, num_nan, batch.unpack(states), statuses)
    return replace(chains, num_divergent=num_divergent, statistics=kept.statistics)


def chance_saturations(num_steps: int) -> float:
    """Of so many steps, fewer than this may reach the last float before a bound by chance, and do no harm."""
    return min(4 + num_steps / 2000, num_steps / 2)


def _num_decisions(state: Any) -> int:
    """How many proposals a step makes: one, or one for each block of a Gibbs sweep."""
    return len(state.scale) if isinstance(state, State) and isinstance(state.scale, dict) else 1


def differentiable(chains: C, evaluate: Callable[[PyTree], Array] | None, inputs: list[Array]) -> C:
    """Give the stored log-densities their derivative at the fixed draws, which `expectation` needs."""
    if not inputs:
        return chains
    stored = chains._logdensity
    if evaluate is None:
        anything = sum(jnp.sum(value) for value in inputs) + jnp.zeros_like(stored)
        linked = straight_through(stored, anything.astype(stored.dtype))
        return replace(chains, _logdensity=linked, _has_score=False)
    positions = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), chains._samples)
    size = fitting_batch_size(evaluate, first_of(positions))
    fresh, movers = differentiable_heights(
        "logdensity_fn",
        evaluate,
        positions,
        evaluate=lambda fn: map_in_batches(jax.checkpoint(fn), positions, size),
    )
    linked = straight_through(stored, fresh.reshape(stored.shape).astype(stored.dtype))
    return replace(chains, _logdensity=linked, _jump_movers=movers)
