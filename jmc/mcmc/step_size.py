"""Adapting a step size to the errors that its steps make.

Every kernel's error grows as a power of its step size. The *excess* is the error over the error that is
wanted, so a step of excess^(-1 / power) times the length would have been right.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

# A chain's own factor on the step size is multiplied by these after a failure and after a success.
BACK_OFF, RECOVERY, LEAST_FACTOR = 0.5, 1.5, 1e-10
# No step in whitened coordinates is longer. A normal's leapfrog is unstable beyond 2.
MAX_STEP = 3.0
# One update by an acceptance rate lengthens a step at most so many times.
MAX_GROWTH = 5.0


def step_size_factor(excess: Array, power: ArrayLike, rate: ArrayLike = 1.0) -> Array:
    """By how much to multiply a step size. A learning `rate` below 1 averages over about 1 / `rate` steps."""
    return jnp.asarray((1 - rate + rate * excess) ** (-1 / power))


def factor_for_acceptance(acceptance: Array, goal: ArrayLike) -> Array:
    """The `step_size_factor` that would bring the mean acceptance rate of many particles to `goal`.

    The rate is about 2 Phi(-c step^k), with k = 1 for a random walk, and k = 2 or 3 for the kernels with
    gradients, whose goals are above a half. Near those goals, its logarithm grows with the powers used here.
    """
    goal = jnp.asarray(goal, acceptance.dtype)
    excess = jnp.log(jnp.clip(acceptance, 1e-6, 0.995)) / jnp.log(goal)
    return jnp.minimum(step_size_factor(excess, jnp.where(goal < 0.5, 1.4, 2.5)), MAX_GROWTH)


class StepSizeAdapter(NamedTuple):
    """The step size that all chains share, and each chain's own factor on it.

    A chain on a steep slope backs off alone, so that it neither stalls nor holds the others back.
    """

    step_size: Array
    factors: Array

    @staticmethod
    def start(step_size: Array, num_chains: int) -> "StepSizeAdapter":
        """The adapter before any step."""
        return StepSizeAdapter(step_size, jnp.ones(num_chains, step_size.dtype))

    def update(self, excess: Array, power: float, rate: Array, least: Array) -> "StepSizeAdapter":
        """Take in the chains' mean `excess`. The step size stays above `least`."""
        step_size = self.step_size * step_size_factor(excess, power, rate)
        return self._replace(step_size=jnp.clip(step_size, least, MAX_STEP))

    def back_off(self, has_failed: Array, is_allowed: Array) -> "StepSizeAdapter":
        """Shorten the steps of the chains that failed, and let the others recover."""
        change = jnp.where(has_failed, BACK_OFF, RECOVERY).astype(self.factors.dtype)
        factors = jnp.clip(self.factors * change, LEAST_FACTOR, 1)
        return self._replace(factors=jnp.where(is_allowed, factors, 1))
