"""What a Hamiltonian kernel learns from the trajectories of all chains.

Three adapters learn the step size, the length and the metric. `warmup_schedule` says when, and how fast.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmc.mcmc.batch import ChainBatch
from jmc.mcmc.leapfrog import FIRST_LENGTH, Trajectory, Tuning
from jmc.mcmc.metric import MAX_DENSE, weighted_secants
from jmc.mcmc.metric_adapter import MetricAdapter
from jmc.mcmc.step_size import StepSizeAdapter
from jmc.mcmc.trajectory_length import LengthAdapter
from jmc.mcmc.warmup_schedule import ENERGY_ERROR, HALF, Phase, WarmupSchedule
from jmc.supports.circles import shortest

# A trajectory whose energy rises by more than this has failed.
FAILED_ENERGY_ERROR = 4.0
# The target has walls if this share of the trajectories ends outside its support.
WALLED_SHARE = 0.02
# The standard deviation of a normal over its mean absolute deviation.
DEVIATION_RATIO = 1.25


class Recent(NamedTuple):
    """Running estimates: the positions' mean and spread, and the share of trajectories that end outside."""

    mean: Array
    spread: Array
    outside: Array


class HamiltonianTuner(NamedTuple):
    """The adapters of one kernel. Those of settings that its user has fixed are None.

    Attributes:
        counters: A `Tuning` without its settings.
        periods: Each coordinate's period, or None if none is an angle.
    """

    counters: Tuning
    recent: Recent
    step_size: StepSizeAdapter
    length: LengthAdapter | None
    metric: MetricAdapter | None
    periods: Array | None

    @staticmethod
    def start(
        batch: ChainBatch, given: Tuning, fixed_step_size: Any, centre: Array, periods: Array | None
    ) -> "HamiltonianTuner":
        """The tuner that begins at the `given` settings, for chains whose mean position is `centre`."""
        step_size, metric, spread = given.step_size, None, jnp.ones_like(centre)
        if fixed_step_size is not None:
            step_size = jnp.asarray(fixed_step_size, centre.dtype)
        else:
            metric = MetricAdapter.start(given.metric, is_dense=1 < centre.size <= MAX_DENSE)
            spread = given.metric if given.metric.ndim == 1 else metric.shape.widths
            if given.stretch is not None:
                metric = metric.with_low_rank(given.stretch, batch.num_chains)
        return HamiltonianTuner(
            given.counters,
            Recent(centre, spread, jnp.zeros((), centre.dtype)),
            StepSizeAdapter.start(step_size, batch.size),
            None if given.length is None else LengthAdapter.start(given.length, centre.size),
            metric,
            periods,
        )

    @property
    def tuning(self) -> Tuning:
        """What has been learned so far, as a kernel's `scale`."""
        tuning, metric = self.counters, self.metric
        if metric is not None:
            tuning = tuning._replace(
                metric=metric.factor, stretch=metric.stretch, step_size=self.step_size.step_size
            )
        return tuning if self.length is None else tuning._replace(length=self.length.length)

    def observe(
        self,
        batch: ChainBatch,
        phase: Phase,
        positions: Array,
        paths: Trajectory,
        acceptance: Array,
        is_alive: Array,
        goal: float | None = None,
    ) -> "HamiltonianTuner":
        """The tuner after the trajectories that started from `positions`. The chain axis is last.

        The step size aims at the acceptance rate `goal`, or without one at `ENERGY_ERROR`.
        """
        recent, step_size, length, metric = self.recent, self.step_size, self.length, self.metric
        mean, is_descending = functools.partial(batch.mean, where=is_alive), phase.is_descending > 0
        acceptance = jnp.where(is_alive, acceptance, 0).astype(positions.dtype)

        # After the descent, a trajectory that ends outside the support has met a wall, and its step is not to
        # blame.
        errors = jnp.where(is_descending & paths.is_outside, jnp.inf, paths.energy_error)
        if goal is None:
            excess, power = jnp.minimum(errors**2 / ENERGY_ERROR, phase.max_excess), 4
        else:
            excess, power = (1 - acceptance) / (1 - goal), 2
        excess, outside = mean(jnp.stack([excess, paths.is_outside]))

        centred = shortest(positions - recent.mean[:, None], self.periods)
        shift, deviation = mean(jnp.stack([centred, abs(centred)]))
        seen = Recent(recent.mean + shift, DEVIATION_RATIO * deviation, outside)
        recent = jax.tree.map(lambda old, new: old + phase.memory_rate * (new - old), recent, seen)

        step_size = step_size.back_off(errors > FAILED_ENERGY_ERROR, is_allowed=phase.progress < HALF)
        if metric is not None:
            step_size = step_size.update(excess, power, phase.step_size_rate, phase.min_step)

        if length is not None:
            size, whitened = step_size.step_size, centred if metric is None else metric.whitened(centred)
            length, slope = length.observe(whitened, paths, acceptance, size, mean, phase.memory_rate / 2)
            length = length._replace(length=jnp.where(is_descending, FIRST_LENGTH, length.length))
            rate = jnp.where(is_descending, 0, phase.length_rate)
            length = length.climb(slope, rate, longest=phase.max_leapfrogs * size)
            if metric is None:
                length = length._replace(length=jnp.maximum(length.length, size))
            else:
                step_size = step_size._replace(step_size=jnp.minimum(size, length.length))

        if metric is not None:
            secants = weighted_secants(paths.displacement, paths.gradient_change, acceptance)
            metric = metric.update(secants, recent.spread, is_descending, batch.pooled)
            metric = metric.remember(secants, is_descending, batch.gather)
        return self._replace(recent=recent, step_size=step_size, length=length, metric=metric)

    def end_window(self, batch: ChainBatch, schedule: WarmupSchedule, t: Array) -> "HamiltonianTuner":
        """Refit the metric after step t. Between walls or on a circle, gradients alone cannot bound it."""
        if self.metric is None:
            return self
        is_bounded = self.recent.outside > WALLED_SHARE
        if self.periods is not None:
            is_bounded |= jnp.isfinite(self.periods)
        spread = jnp.where(is_bounded, self.recent.spread, jnp.inf)
        retention = schedule.retention(t, spread.dtype)
        return self._replace(
            metric=self.metric.fit_shape(retention, spread, schedule.fits_shape(t), batch.pooled)
        )
