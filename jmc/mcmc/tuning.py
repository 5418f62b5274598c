"""Warm-up: learn a proposal's step size and covariance from all chains together, without gradients.

It has three stages, which take fixed shares of the steps.

1. Move one coordinate at a time, and find each one's scale by its acceptance rate. This spans many orders of
   magnitude in a few steps.
2. Move all coordinates, steer the step size to the goal, and after each short window reshape the proposal to
   the covariance of the recent windows. Older ones are dropped, so the way in from a poor start is forgotten.
3. Hold the shape, and let the step size settle.

A shared proposal can strand a chain that is still far out when the rest have arrived. Such a chain is left
out of the covariance and, in the middle of the warm-up, moved to where another one is.

See Haario, Saksman and Tamminen (2001) and Andrieu and Thoms (2008), "A tutorial on adaptive MCMC".
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmc.core.trees import PyTree, ravel, select
from jmc.mcmc.ensemble import Counts, Ensemble
from jmc.mcmc.kernel import State
from jmc.mcmc.scatter import Scatter

WINDOW_STEPS = 10
COORDINATE_SHARE, SETTLING_SHARE = 0.15, 0.1
# Lagging chains are moved between these shares of the warm-up. Before, each has time to find its own mode.
RESCUE = (0.25, 0.7)
# Above this many coordinates a matrix would cost more than it gains, so only the diagonal is learned.
MAX_DENSE = 256
# The covariance is taken from at most this many chains.
MAX_POOLED = 4096


class Tuner(NamedTuple):
    """What is known so far of one proposal. Its scale is `exp(log_step) * shape`."""

    log_step: Array
    shape: Array
    log_widths: Array  # stage 1: each coordinate's own step
    recent: Scatter  # what the shape is fitted to
    newest: Scatter  # the later part of `recent`, which will replace it
    replaced_at: Array


class Plan(NamedTuple):
    """The steps at which the stages end."""

    coordinates: int
    shaping: int
    settling: int


def tune(
    ensemble: Ensemble, states: State, num_steps: int, *, is_fresh: bool, report: Callable[[Any], None]
) -> tuple[State, Counts]:
    """Take `num_steps` steps while tuning `states.scale`. Unless `is_fresh`, skip the first stage."""
    goals: Any = ensemble.kernel.goal
    is_sweep = isinstance(goals, Mapping)

    def by_block(tree: PyTree) -> dict[str, PyTree]:
        return {name: tree[name] for name in goals} if is_sweep else {"": tree}

    def with_scales(states: State, scales: dict[str, Array]) -> State:
        return states._replace(scale={**states.scale, **scales} if is_sweep else scales[""])

    vectors = {name: ravel(part)[0] for name, part in by_block(ensemble.template.position).items()}
    rates = {name: goal(vectors[name].size) for name, goal in by_block(goals).items()}
    plans = {name: _plan(num_steps, vector.size, is_fresh) for name, vector in vectors.items()}
    tuners = {name: _start(scale, vectors[name]) for name, scale in by_block(states.scale).items()}

    def run_step(step: Array, noise: PyTree, carry: PyTree) -> PyTree:
        states, tally, tuners, moves = carry
        scales = {name: _scale_at(step, tuner, plans[name]) for name, tuner in tuners.items()}
        moved, info = ensemble.move(noise, with_scales(states, scales))
        # Every device pools the same whole arrays, so that the tuning does not depend on the mesh.
        is_alive, probabilities = ensemble.shard((jnp.isfinite(moved.logdensity), info.acceptance_rate), None)
        totals = {name: jnp.sum(p) for name, p in by_block(probabilities).items()}
        num_alive = jnp.maximum(jnp.sum(is_alive), 1)
        tuners = {
            name: _steer(step, tuner, plans[name], totals[name] / num_alive, rates[name])
            for name, tuner in tuners.items()
        }
        return moved._replace(scale=None), tally.add(info), tuners, jax.tree.map(_add, moves, totals)

    def run_window(window: Array, carry: PyTree) -> PyTree:
        chains, tally, tuners = carry
        first = window * WINDOW_STEPS
        last = jnp.minimum(first + WINDOW_STEPS, num_steps)
        noise_at = ensemble.noise_from(first, WINDOW_STEPS)

        def step_at(step: Array, carry: PyTree) -> PyTree:
            carry = (carry[0]._replace(scale=states.scale), *carry[1:])
            return run_step(step, noise_at(step - first), carry)

        moves = {name: jnp.zeros((), vector.dtype) for name, vector in vectors.items()}
        chains, tally, tuners, moves = jax.lax.fori_loop(first, last, step_at, (chains, tally, tuners, moves))
        whole = ensemble.shard(chains, None)
        is_behind, median = _laggards(whole, ravel(ensemble.template.position)[0].size)
        for name, part in by_block(whole.position).items():
            points = jax.vmap(lambda position: ravel(position)[0], -1, -1)(part)[:, :MAX_POOLED]
            is_dense, rate = tuners[name].shape.ndim == 2, moves[name] / ensemble.num_chains
            scatter = Scatter.of(points, ~is_behind[:MAX_POOLED], rate, is_dense)
            tuners = {**tuners, name: _reshape(last, tuners[name], plans[name], scatter)}
        is_due = (last > RESCUE[0] * num_steps) & (last < RESCUE[1] * num_steps)
        is_moved = is_due & is_behind & jnp.isfinite(whole.logdensity)

        def rescue(leaf: Array) -> Array:
            return jnp.where(jnp.broadcast_to(is_moved, leaf.shape), leaf[..., median, None], leaf)

        report(last)
        return ensemble.shard(jax.tree.map(rescue, whole), -1), tally, tuners

    carry = (states._replace(scale=None), ensemble.empty_tally(), tuners)
    chains, tally, tuners = jax.lax.fori_loop(0, -(-num_steps // WINDOW_STEPS), run_window, carry)
    scales = {name: jnp.exp(tuner.log_step) * tuner.shape for name, tuner in tuners.items()}
    return with_scales(chains._replace(scale=states.scale), scales), tally


def _add(total: Array, term: Array) -> Array:
    return total + term.astype(total.dtype)


def _plan(num_steps: int, dimension: int, is_fresh: bool) -> Plan:
    num_windows = num_steps // WINDOW_STEPS
    coordinates = round(COORDINATE_SHARE * num_windows) * WINDOW_STEPS
    if not is_fresh or coordinates < 3 * dimension:
        coordinates = 0
    return Plan(coordinates, math.floor((1 - SETTLING_SHARE) * num_windows) * WINDOW_STEPS, num_steps)


def _usual_step(dimension: int) -> float:
    """The best random-walk step for a normal target, in units of the target's own spread."""
    return 2.38 / math.sqrt(dimension)


def _start(scale: Array, vector: Array) -> Tuner:
    step = _usual_step(vector.size)
    shape = scale / step if scale.ndim == 2 else _as_shape(scale / step + jnp.zeros_like(vector))
    zero = jnp.zeros((), vector.dtype)
    empty = Scatter(zero, jnp.zeros_like(vector), jnp.zeros_like(shape), zero)
    return Tuner(zero + math.log(step), shape, jnp.zeros_like(vector), empty, empty, jnp.zeros((), int))


def _as_shape(widths: Array) -> Array:
    return jnp.diag(widths) if widths.size <= MAX_DENSE else widths


def _scale_at(step: Array, tuner: Tuner, plan: Plan) -> Array:
    is_due = jnp.arange(tuner.log_widths.size) == step % tuner.log_widths.size
    one_coordinate = _as_shape(jnp.where(is_due, jnp.exp(tuner.log_widths), 0))
    return jnp.where(step < plan.coordinates, one_coordinate, jnp.exp(tuner.log_step) * tuner.shape)


def _steer(step: Array, tuner: Tuner, plan: Plan, rate: Array, goal: float) -> Tuner:
    """Lengthen the step if proposals are accepted too often, and shorten it if too seldom."""
    dimension = tuner.log_widths.size
    is_due = (jnp.arange(dimension) == step % dimension) & (step < plan.coordinates)
    visits = max(plan.coordinates / dimension, 1)
    coordinate_gain = 1 + 4 * (1 - step / dimension / visits)
    widths = _add(tuner.log_widths, jnp.where(is_due, coordinate_gain * (rate - 0.44), 0))
    gain = jnp.where(step < plan.shaping, 0.5, 2 / (step - plan.shaping + 4))
    log_step = _add(tuner.log_step, jnp.where(step < plan.coordinates, 0, gain * (rate - goal)))
    return tuner._replace(log_step=log_step, log_widths=widths)


def _laggards(chains: State, dimension: int) -> tuple[Array, Array]:
    """Which chains lie far below the median log-density, or nowhere; and the chain at that median."""
    sample = chains.logdensity[:64]
    is_alive = jnp.isfinite(sample)
    median = jnp.argsort(jnp.where(is_alive, -sample, jnp.inf))[(jnp.sum(is_alive) - 1) // 2]
    return ~(chains.logdensity > sample[median] - (20 + 3 * dimension)), median


def _reshape(step: Array, tuner: Tuner, plan: Plan, window: Scatter) -> Tuner:
    """Take in the window that ended at `step`, and fit the shape to the recent ones."""
    dimension = window.mean.size
    recent, newest = tuner.recent.merge(window), tuner.newest.merge(window)
    shape = recent.fit(tuner.shape * jnp.exp(tuner.log_step) / _usual_step(dimension))
    shape = jnp.where(jnp.all(jnp.isfinite(shape)), shape, tuner.shape)

    elapsed = step - plan.coordinates
    is_plenty = jnp.minimum(newest.points, newest.moves) > 100 * dimension
    is_due = is_plenty | (elapsed >= 1.5 * tuner.replaced_at + 2 * WINDOW_STEPS)
    fitted = tuner._replace(shape=shape, recent=recent, newest=newest)
    renewed = fitted._replace(recent=newest, newest=jax.tree.map(jnp.zeros_like, newest), replaced_at=elapsed)
    by_coordinate = tuner._replace(shape=_as_shape(jnp.exp(tuner.log_widths) / _usual_step(1)))
    tuner = select(step <= plan.shaping, select(is_due, renewed, fitted), tuner)
    return select(step <= plan.coordinates, by_coordinate, tuner)
