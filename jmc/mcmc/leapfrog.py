"""One transition of Hamiltonian Monte Carlo: draw a momentum, follow the dynamics, accept or reject."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc import backend
from jmc.backend import loops
from jmc.core.status import Status, flag
from jmc.core.trees import PyTree, ravel
from jmc.distributions import noise
from jmc.extend import Info, State, accept, scaled
from jmc.extend.kernel import thresholds
from jmc.mcmc.low_rank import MAX_LOW_RANK, LowRank
from jmc.mcmc.metric import MAX_DENSE
from jmc.streaming.means import rounding

# A trajectory whose energy rises by more than this has left the dynamics, as in Stan.
MAX_ENERGY_ERROR = 1000.0
MAX_LEAPFROGS = 1024
# About a quarter of the period of a standard normal, after which a draw is independent of the last.
FIRST_LENGTH = 1.5
_KRONECKER = 3242174889, 2447445414  # 2^32 over the plastic number, and over its square


class Tuning(NamedTuple):
    """The `scale` of a Hamiltonian kernel. What its user has fixed is None.

    Attributes:
        metric: L, where L L^T is the inverse mass matrix; or its diagonal.
        step_size: The longest leapfrog step.
        length: The mean length of a trajectory.
        num_trajectories: How many trajectories have been taken, which decides the length of the next.
        num_gradients: How many leapfrog steps those had in all.
        stretch: With a diagonal `metric`, perhaps a low-rank matrix by which L is multiplied on the right.
    """

    metric: Any
    step_size: Any
    length: Any
    num_trajectories: Array
    num_gradients: Array
    stretch: LowRank | None = None

    @staticmethod
    def untuned(vector: Array, step_size: Any, num_steps: int | None) -> "Tuning":
        """The settings for a standard normal target of this size."""
        one, none = jnp.ones((), vector.dtype), jnp.zeros((), jnp.uint32)
        length = FIRST_LENGTH * one if num_steps is None else None
        if step_size is not None:
            return Tuning(None, None, length, none, none)
        return Tuning(jnp.ones_like(vector), one * vector.size**-0.25, length, none, none)

    @property
    def counters(self) -> "Tuning":
        """The same without its settings."""
        return Tuning(None, None, None, self.num_trajectories, self.num_gradients)

    def num_leapfrogs(self, step_size: Array) -> Array:
        """How many steps the next trajectory has. Lengths follow a low-discrepancy sequence."""
        words = (self.num_trajectories * np.uint32(k) + np.uint32(2**31) for k in _KRONECKER)
        jitter, dither = ((word >> 8) * 2.0**-24 for word in words)  # both begin at a half
        count = self.length / step_size * (0.5 + jitter) + dither
        return jnp.clip(jnp.nan_to_num(count), 1, MAX_LEAPFROGS).astype(jnp.int32)

    def after(self, count: Array | int) -> "Tuning":
        """The tuning after one more trajectory of `count` steps."""
        total = self.num_gradients + jnp.asarray(count, jnp.uint32)
        return self._replace(num_trajectories=self.num_trajectories + 1, num_gradients=total)


def with_room_to_stretch(tuning: Tuning) -> Tuning:
    """The tuning with a low-rank part for warm-up to learn, if its metric is too large for a matrix."""
    size = 0 if tuning.metric is None else len(tuning.metric)
    if tuning.stretch is not None or not MAX_DENSE < size <= MAX_LOW_RANK:
        return tuning
    return tuning._replace(stretch=LowRank.identity(tuning.metric))


class Trajectory(NamedTuple):
    """What warm-up learns from a proposal. Vectors are in whitened coordinates y, where x = L y.

    Attributes:
        displacement: From its start to its end.
        gradient_change: The change in the log-density's gradient.
        momentum: The momentum at its end.
        duration: Its step size times its number of steps.
        energy_error: The rise in energy beyond what rounding explains; infinite if it diverged.
        is_outside: Whether it ended where the density is 0 or NaN, for which the step size is not to blame.
    """

    displacement: Array
    gradient_change: Array
    momentum: Array
    duration: Array
    energy_error: Array
    is_outside: Array


def with_gradient(logdensity: Callable[[PyTree], Array], position: PyTree) -> State:
    """The state at `position`, with the flat gradient as its `cache`."""
    height, gradient = jax.value_and_grad(logdensity)(loops.varying_as(logdensity, position))
    return State(position, height, cache=ravel(gradient)[0])


def value_and_gradient(logdensity: Callable[[Array], Array], x: Array) -> tuple[Array, tuple[Array, None]]:
    """A log-density and its gradient, as `transition` takes them."""
    state = with_gradient(logdensity, x)
    return state.logdensity, (state.cache, None)


def hamiltonian_noise(key: Array, state: State, num_chains: int) -> tuple[Array, Array, Array]:
    """A kernel's `noise`: a momentum, a threshold, and a factor below 1 for the step size."""
    vector, _ = ravel(state.position)
    words = noise.rows(key, vector.size + 2, num_chains, vector.dtype)
    return noise.normal_from(words[:-2]), thresholds(words[-1]), jnp.exp(-thresholds(words[-2]) / 6)


def transition(
    evaluate: Callable[[Array], tuple[Array, tuple[Array, PyTree]]],
    state: State,
    momentum: Array,
    threshold: Array,
    metric: Array,
    step_size: Array,
    num_steps: Array | int,
    stretch: LowRank | None = None,
) -> tuple[State, Info, Trajectory]:
    """Take leapfrog steps for the energy H = -log p(x) + |momentum|^2 / 2, and accept by its change.

    Args:
        evaluate: Gives the log-density and the cache at a position.
        state: Its position is a vector. Its cache is a pair: the gradient, and anything else to be kept.
        momentum: Standard normal noise.
        threshold: Standard exponential noise, for `accept`.
        metric: L, a scale in any form. L L^T is the inverse mass matrix.
        step_size: The size of a leapfrog step.
        num_steps: How many there are.
        stretch: As in `Tuning`.
    """
    evaluate = backend.unroll_short_sums(evaluate)

    def stretched(vector: Array) -> Array:
        return vector if stretch is None else stretch.times(vector)

    def force_of(cache: tuple[Array, PyTree]) -> Array:
        # Any function of the position keeps the steps reversible, so a NaN need not spread.
        return stretched(scaled(metric.T, jnp.where(jnp.isnan(cache[0]), 0, cache[0])))

    def leapfrog(point: _Point) -> _Point:
        """The half kick that ends one step and the one that begins the next are taken as one."""
        position = point.position + scaled(metric, stretched(step_size * point.momentum))
        logdensity, cache = evaluate(position)
        displacement = point.displacement + step_size * point.momentum
        return _Point(position, displacement, point.momentum + step_size * force_of(cache), logdensity, cache)

    first_force = force_of(state.cache)
    kicked = momentum + step_size / 2 * first_force
    start = _Point(state.position, jnp.zeros_like(state.position), kicked, state.logdensity, state.cache)
    end = backend.iterate(leapfrog, start, num_steps)
    last_force = force_of(end.cache)
    last_momentum = end.momentum - step_size / 2 * last_force

    heating = jnp.sum(last_momentum**2 - momentum**2) / 2
    error = (heating - (end.logdensity - state.logdensity)).astype(momentum.dtype)
    is_outside = (
        ~(end.logdensity > -jnp.inf) & (heating < MAX_ENERGY_ERROR) & jnp.all(jnp.isfinite(end.position))
    )
    is_divergent = ~is_outside & ~(error < MAX_ENERGY_ERROR) & jnp.isfinite(state.logdensity)

    # Where a trajectory has diverged, an overflow says nothing of the density.
    proposal = State(end.position, jnp.where(is_divergent, -jnp.inf, end.logdensity), end.cache)
    log_ratio = jnp.where(jnp.all(jnp.isfinite(end.cache[0])), -error, jnp.nan)
    moved, info = accept(state, proposal, log_ratio, threshold)
    info = info.flagged(flag(is_divergent, Status.DIVERGENT))

    # No step size can mend the part of the error that is rounding.
    error = jnp.fmax(error - 2 * rounding(state.logdensity).astype(error.dtype), 0)
    error = jnp.where(is_divergent, jnp.inf, jnp.where(is_outside, 0, error))
    duration = step_size * num_steps
    path = Trajectory(end.displacement, last_force - first_force, last_momentum, duration, error, is_outside)
    return moved, info, path


class _Point(NamedTuple):
    """A point of a trajectory. Its momentum is half a step ahead."""

    position: Array
    displacement: Array
    momentum: Array
    logdensity: Array
    cache: tuple[Array, PyTree]
