"""Tuning a tempered kernel from its particles, with the adapters of the chains' warm-up."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmc.core.trees import matmul, ravel
from jmc.mcmc.constrained import free_position
from jmc.mcmc.metric import Metric, sums_of_squares, times, weighted_secants
from jmc.mcmc.step_size import factor_for_acceptance
from jmc.streaming.moments import nonzero
from jmc.tempering.moves import WHOLE, Mover, Settings
from jmc.tempering.path import Particle

# A metric is stored for every temperature, so it is a matrix only up to this many coordinates.
MAX_DENSE = 64
# The target changes from one fit of the metric to the next, so a fit retains only this share of its memory.
RETENTION = 0.2
# The particles' spread may span many modes, so it only bounds the metric: to this many times itself.
MAX_WIDTH = 2.0
# A step size was nearly right if tuning changes it by a factor between these.
SETTLED = (0.55, 2.0)
# The standard deviation of a normal, over the geometric mean of the distance between two of its draws.
WIDTH_RATIO = 1.3


class Tuner(NamedTuple):
    """A kernel's settings, and the whole of the metric whose factor they hold, if they hold one."""

    settings: Settings
    metric: Any

    @staticmethod
    def start(mover: Mover, particles: Particle) -> "Tuner":
        """A first guess, from draws of the prior."""
        goals, dtype = _goals(mover), mover.path.dtype
        step_sizes, metric = {name: jnp.ones((), dtype) for name in goals}, None
        if WHOLE in goals:
            points = _points(mover, particles)
            metric = Metric.of(_widths(points), is_dense=1 < len(points) <= MAX_DENSE)
            # Kernels with gradients have the higher goals, and their steps shrink less as coordinates are
            # added.
            step_sizes[WHOLE] = len(points) ** jnp.where(goals[WHOLE] > 0.5, -0.25, -0.5).astype(dtype)
        untuned = Settings(jnp.zeros((), dtype), None, {}, jnp.int32(1))
        return Tuner(_rescaled(mover, untuned, metric, step_sizes), metric)

    def update(
        self, mover: Mover, before: Particle, after: Particle, acceptance: dict[str, Array]
    ) -> tuple["Tuner", Array]:
        """Take in some moves with these mean acceptance rates. Also return whether they were well tuned."""
        metric, old = self.metric, self.settings.step_sizes
        if metric is not None:
            points = _points(mover, after)
            fitted = metric.fitted(self._sums_of_squares(mover, before, after), RETENTION)
            spread = 1.25 * jnp.mean(abs(points - jnp.mean(points, axis=1, keepdims=True)), axis=1)
            widest = jnp.fmax(MAX_WIDTH * spread, metric.widths / 2)
            metric = fitted.scaled(jnp.minimum(widest / fitted.widths, 1))

        wanted = {
            name: old[name] * factor_for_acceptance(acceptance[name], x) for name, x in _goals(mover).items()
        }
        settings = _rescaled(mover, self.settings, metric, wanted)
        changes = jnp.array([settings.step_sizes[name] / old[name] for name in old])
        return Tuner(settings, metric), jnp.all((changes > SETTLED[0]) & (changes < SETTLED[1]))

    def _sums_of_squares(self, mover: Mover, before: Particle, after: Particle) -> Array:
        metric = self.metric
        shifts = times(metric.inverse, _points(mover, after) - _points(mover, before))
        if before.gradient is None:
            return _sums_of_directions(shifts, metric.is_dense)
        gradients: Any = jax.vmap(
            lambda particle: mover.path.tempered_at(particle, self.settings.beta)[1], -1, -1
        )
        changes = times(metric.factor.T, gradients(after) - gradients(before))
        return sums_of_squares(weighted_secants(shifts, changes, jnp.ones_like(shifts[0])), metric.is_dense)


def _goals(mover: Mover) -> dict[str, Any]:
    goals: Any = mover.kernel.goal
    return dict(goals)


def _rescaled(
    mover: Mover, settings: Settings, metric: Metric | None, step_sizes: dict[str, Array]
) -> Settings:
    rescaled: Any = mover.kernel.rescaled
    new: Settings = rescaled(settings, None if metric is None else metric.factor, step_sizes)
    return new


def _points(mover: Mover, particles: Particle) -> Array:
    """The particles in the coordinates in which the kernel moves, as columns."""
    return jax.vmap(lambda x: ravel(free_position(mover.kernel.support, x))[0], -1, -1)(particles.position)


def _widths(points: Array) -> Array:
    """Each coordinate's width, from a geometric mean, which no long tail inflates."""
    gaps = abs(jnp.diff(points, axis=1))
    widths = WIDTH_RATIO * jnp.exp(jnp.mean(jnp.log(gaps), axis=1, where=(gaps > 0) & (gaps < jnp.inf)))
    return jnp.where(widths > 0, widths, 1)


def _sums_of_directions(shifts: Array, is_dense: bool) -> Array:
    """Without gradients: sums that stretch the metric along the directions in which particles got furthest.

    As many directions again are taken to be isotropic as there are coordinates, lest a few distort the shape.
    """
    directions = jnp.nan_to_num(shifts / nonzero(jnp.linalg.norm(shifts, axis=0, keepdims=True)))
    identity = jnp.eye(len(shifts), dtype=shifts.dtype) if is_dense else jnp.ones_like(shifts[:, 0])
    seen = matmul(directions, directions.T) if is_dense else jnp.sum(directions**2, axis=1)
    return jnp.stack([seen + identity, (jnp.sum(directions**2) / len(shifts) + 1) * identity])
