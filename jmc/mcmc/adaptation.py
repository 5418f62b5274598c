"""Warm-up: learn a proposal's step size and covariance from all chains together, without gradients.

It has three stages, which take fixed shares of the steps.

1. Move one coordinate at a time, and find each one's scale by its acceptance rate. This spans many orders of
   magnitude in a few steps.
2. Move all coordinates, adapt the step size to the goal, and after each short window reshape the proposal to
   the covariance of the recent windows. Older ones are dropped, so the way in from a poor start is forgotten.
3. Hold the shape, and let the step size settle.

Chains that are still far out, the `stragglers`, are left out of the covariance. In a Gibbs sweep each block
is tuned on its own, and an `hmc` block by `hamiltonian_blocks`.

See Haario, Saksman and Tamminen (2001) and Andrieu and Thoms (2008), "A tutorial on adaptive MCMC".
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmc.core.trees import PyTree, ravel, select
from jmc.execution.driver import drive
from jmc.extend.kernel import State
from jmc.mcmc.batch import ChainBatch, Counts
from jmc.mcmc.constrained import free_position, periods_of
from jmc.mcmc.hamiltonian_blocks import HamiltonianBlocks, Tuners
from jmc.mcmc.metric import MAX_DENSE
from jmc.mcmc.stragglers import rescued
from jmc.mcmc.warmup_schedule import WINDOW_STEPS, WarmupSchedule
from jmc.streaming.covariance import RunningCovariance
from jmc.supports.circles import shortest

COORDINATE_SHARE, SETTLING_SHARE = 0.15, 0.1
# The covariance is taken from at most this many chains.
MAX_POOLED = 4096


class Adaptation(NamedTuple):
    """What is known so far of one proposal. Its scale is `exp(log_step) * shape`."""

    log_step: Array
    shape: Array
    log_widths: Array  # stage 1: each coordinate's own step
    recent: RunningCovariance  # what the shape is fitted to
    newest: RunningCovariance  # the later part of `recent`, which will replace it
    replaced_at: Array
    periods: Array | None  # of the coordinates, if any is an angle


class StageEnds(NamedTuple):
    """The steps at which the first two stages end."""

    coordinates: int
    shaping: int


class Warmup(NamedTuple):
    """What passes from step to step: the chains, and by block a tuner and this window's accepted moves."""

    chains: State
    counts: Counts
    tuners: dict[str, Adaptation]
    moves: dict[str, Array]
    hamiltonian: Tuners


def tune(
    batch: ChainBatch, states: State, num_steps: int, *, is_fresh: bool, report: Callable[[Any, Array], Any]
) -> tuple[State, Counts]:
    """Take `num_steps` steps while tuning `states.scale`. Unless `is_fresh`, skip the first stage."""
    goals: Any = batch.kernel.goal
    support = batch.kernel.support
    is_sweep = isinstance(goals, Mapping)
    blocks = HamiltonianBlocks(batch, WarmupSchedule.of(num_steps, batch.num_chains, 1, is_fresh))
    hamiltonian = blocks.start(states)

    def by_block(tree: PyTree) -> dict[str, PyTree]:
        return {name: tree[name] for name in goals if name not in hamiltonian} if is_sweep else {"": tree}

    def with_scales(chains: State, scales: dict[str, Array], hamiltonian: Tuners) -> State:
        tunings = {name: tuner.tuning for name, tuner in hamiltonian.items()}
        return chains._replace(scale={**states.scale, **scales, **tunings} if is_sweep else scales[""])

    vectors = {
        name: ravel(part)[0]
        for name, part in by_block(free_position(support, batch.template.position)).items()
    }
    rates = {
        name: goal(vectors[name].size) if callable(goal) else goal for name, goal in by_block(goals).items()
    }
    ends = {name: _stage_ends(num_steps, vector.size, is_fresh) for name, vector in vectors.items()}
    supports = support or {} if is_sweep else {"": support}
    periods = {
        name: periods_of(supports.get(name), x) for name, x in by_block(batch.template.position).items()
    }
    tuners = {
        name: _start(scale, vectors[name], periods[name]) for name, scale in by_block(states.scale).items()
    }

    def step(warmup: Warmup, inputs: tuple[Array, PyTree]) -> Warmup:
        t, noise = inputs
        scales = {name: _scale_at(t, tuner, ends[name]) for name, tuner in warmup.tuners.items()}
        chains = with_scales(warmup.chains, scales, warmup.hamiltonian)
        hamiltonian, moved, info = blocks.step(warmup.hamiltonian, t, noise, chains)
        rows = jnp.stack([jnp.isfinite(moved.logdensity), *by_block(info.acceptance_rate).values()])
        num_alive, *sums = batch.pooled(jnp.sum(jnp.where(batch.is_real[None], rows, 0), axis=1))
        totals = dict(zip(vectors, sums, strict=True))
        tuners = {
            name: _adapt_step(t, tuner, ends[name], totals[name] / jnp.maximum(num_alive, 1), rates[name])
            for name, tuner in warmup.tuners.items()
        }
        moves = jax.tree.map(_add, warmup.moves, totals)
        return Warmup(moved._replace(scale=None), warmup.counts.add(info), tuners, moves, hamiltonian)

    def coordinates(state: State) -> dict[str, Array]:
        parts = by_block(free_position(support, state.position))
        return {name: ravel(part)[0] for name, part in parts.items()}

    def end_window(warmup: Warmup, t: Array) -> tuple[Warmup, None]:
        chains, is_behind = rescued(batch, warmup.chains, t / num_steps)
        tuners = dict(warmup.tuners)
        is_pooled = batch.is_real & ~is_behind & (batch.numbers < MAX_POOLED)
        flat = batch.each(coordinates, chains, -1)
        for name, points in flat.items():
            if periods[name] is not None:
                centre = tuners[name].recent.mean[:, None]
                points = centre + shortest(points - centre, periods[name])
            is_dense, rate = tuners[name].shape.ndim == 2, warmup.moves[name] / batch.num_chains
            window = RunningCovariance.of(
                points[:, :MAX_POOLED], is_pooled[:MAX_POOLED], rate, is_dense, batch.pooled
            )
            tuners[name] = _adapt_shape(t, tuners[name], ends[name], window)
        return Warmup(chains, warmup.counts, tuners, no_moves, blocks.end_window(warmup.hamiltonian, t)), None

    no_moves = {name: jnp.zeros((), vector.dtype) for name, vector in vectors.items()}
    last, _ = drive(
        step,
        Warmup(states._replace(scale=None), Counts.zeros(batch.size), tuners, no_moves, hamiltonian),
        lambda t: (t, batch.noise(t)),
        num_steps,
        stage_steps=WINDOW_STEPS,
        end_stage=end_window,
        end_block=report,
    )
    scales = {name: jnp.exp(tuner.log_step) * tuner.shape for name, tuner in last.tuners.items()}
    return with_scales(last.chains, scales, last.hamiltonian), last.counts


def _add(total: Array, term: Array) -> Array:
    return total + term.astype(total.dtype)


def _stage_ends(num_steps: int, dimension: int, is_fresh: bool) -> StageEnds:
    num_windows = num_steps // WINDOW_STEPS
    coordinates = round(COORDINATE_SHARE * num_windows) * WINDOW_STEPS
    if not is_fresh or coordinates < 3 * dimension:
        coordinates = 0
    return StageEnds(coordinates, math.floor((1 - SETTLING_SHARE) * num_windows) * WINDOW_STEPS)


def _usual_step(dimension: int) -> float:
    """The best random-walk step for a normal target, in units of the target's own spread."""
    return 2.38 / math.sqrt(dimension)


def _start(scale: Array, vector: Array, periods: Array | None) -> Adaptation:
    step = _usual_step(vector.size)
    shape = scale / step if scale.ndim == 2 else _as_shape(scale / step + jnp.zeros_like(vector))
    zero = jnp.zeros((), vector.dtype)
    empty = RunningCovariance(zero, jnp.zeros_like(vector), jnp.zeros_like(shape), zero)
    return Adaptation(
        zero + math.log(step), shape, jnp.zeros_like(vector), empty, empty, jnp.zeros((), jnp.int32), periods
    )


def _as_shape(widths: Array) -> Array:
    return jnp.diag(widths) if widths.size <= MAX_DENSE else widths


def _scale_at(step: Array, tuner: Adaptation, ends: StageEnds) -> Array:
    is_due = jnp.arange(tuner.log_widths.size) == step % tuner.log_widths.size
    one_coordinate = _as_shape(jnp.where(is_due, jnp.exp(tuner.log_widths), 0))
    return jnp.where(step < ends.coordinates, one_coordinate, jnp.exp(tuner.log_step) * tuner.shape)


def _adapt_step(step: Array, tuner: Adaptation, ends: StageEnds, rate: Array, goal: float) -> Adaptation:
    """Lengthen the step if proposals are accepted too often, and shorten it if too seldom."""
    dimension = tuner.log_widths.size
    is_due = (jnp.arange(dimension) == step % dimension) & (step < ends.coordinates)
    visits = max(ends.coordinates / dimension, 1)
    coordinate_gain = 1 + 4 * (1 - step / dimension / visits)
    widths = _add(tuner.log_widths, jnp.where(is_due, coordinate_gain * (rate - 0.44), 0))
    gain = jnp.where(step < ends.shaping, 0.5, 2 / (step - ends.shaping + 4))
    log_step = _add(tuner.log_step, jnp.where(step < ends.coordinates, 0, gain * (rate - goal)))
    if tuner.periods is not None:  # on a circle, steps of any length may be accepted
        spread = jnp.linalg.norm(tuner.shape.reshape(dimension, -1), axis=1)
        log_step = jnp.minimum(log_step, jnp.min(jnp.log(tuner.periods / spread)))
        widths = jnp.minimum(widths, jnp.log(tuner.periods))
    return tuner._replace(log_step=log_step, log_widths=widths)


def _adapt_shape(step: Array, tuner: Adaptation, ends: StageEnds, window: RunningCovariance) -> Adaptation:
    """Take in the window that ended at `step`, and fit the shape to the recent ones."""
    dimension = window.mean.size
    recent, newest = tuner.recent.merge(window), tuner.newest.merge(window)
    shape = recent.fit(tuner.shape * jnp.exp(tuner.log_step) / _usual_step(dimension))
    shape = jnp.where(jnp.all(jnp.isfinite(shape)), shape, tuner.shape)

    elapsed = step - ends.coordinates
    is_plenty = jnp.minimum(newest.points, newest.moves) > 100 * dimension
    is_due = is_plenty | (elapsed >= 1.5 * tuner.replaced_at + 2 * WINDOW_STEPS)
    fitted = tuner._replace(shape=shape, recent=recent, newest=newest)
    renewed = fitted._replace(recent=newest, newest=jax.tree.map(jnp.zeros_like, newest), replaced_at=elapsed)
    by_coordinate = tuner._replace(shape=_as_shape(jnp.exp(tuner.log_widths) / _usual_step(1)))
    tuner = select(step <= ends.shaping, select(is_due, renewed, fitted), tuner)
    return select(step <= ends.coordinates, by_coordinate, tuner)
