"""What each step of a Hamiltonian warm-up is for, and how fast it learns.

| Share of the steps | What happens |
| --- | --- |
| The first 15% | Chains descend from their starts, and each coordinate is rescaled after every step |
| Up to 85% | The metric's shape is refitted after each window of steps, with a memory that grows |
| The first half | The step size follows quickly, and a chain whose proposals fail shortens its own steps |
| The second half | The step size averages over all the steps of this half |

The numbers were tuned for the fewest gradients per effective draw on the targets of `benchmarks.warmup`.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jmc.mcmc.leapfrog import MAX_LEAPFROGS

DESCENT, HALF, LAST_FIT = 0.15, 0.5, 0.85
WINDOW_STEPS = 10
# While the metric is rough, long trajectories are waste. Their limit starts at this many leapfrog steps.
FIRST_LEAPFROGS = 8
# The mean square of the energy's rises to aim at, which a normal target has at an acceptance rate of 0.8.
ENERGY_ERROR = 0.2
# In a whitened target, a shorter step than this can only be chasing a jump or a singularity.
MIN_STEP = 0.003
# A running estimate remembers about one in so many of the steps so far.
FORGETTING = 6
# So many chains tell in one step all that a running estimate needs.
PLENTY_OF_CHAINS = 100


class Phase(NamedTuple):
    """The schedule at one step.

    Attributes:
        progress: The share of the warm-up that is over.
        is_descending: 1 during the descent, and 0 after it.
        step_size_rate: The learning rate of the step size.
        memory_rate: That of the running estimates of the target's mean, spread and widest direction.
        length_rate: That of the trajectories' length.
        max_leapfrogs: The most leapfrog steps that a trajectory may have on average.
        max_excess: The most that one trajectory's energy error counts for.
        min_step: The least step size.
    """

    progress: Array
    is_descending: Array
    step_size_rate: Array
    memory_rate: Array
    length_rate: Array
    max_leapfrogs: Array
    max_excess: Array
    min_step: Array


@dataclasses.dataclass(frozen=True)
class WarmupSchedule:
    """For `num_steps` in windows of `window` steps, of which the first `descent` are the descent."""

    num_steps: int
    num_chains: int
    window: int
    descent: int
    is_fresh: bool

    @staticmethod
    def of(num_steps: int, num_chains: int, dimension: int, is_fresh: bool) -> "WarmupSchedule":
        """Chains that are not fresh have descended already. A large metric is fitted less often."""
        window = max(WINDOW_STEPS, min(dimension // 4, num_steps // 25))
        descent = round(DESCENT * num_steps / window) * window if is_fresh else 0
        return WarmupSchedule(num_steps, num_chains, window, descent, is_fresh)

    def row(self, t: Array, dtype: Any) -> Array:
        """The fields of the `Phase` of step t, as one vector."""
        t = t.astype(dtype)
        progress, is_descending = t / self.num_steps, t < self.descent
        age = jnp.where(is_descending, t, t - self.descent)

        following = jnp.clip(FORGETTING / (age + FORGETTING + 1), 0.15, 0.85)
        averaging = 1.5 / (t - HALF * self.num_steps + WINDOW_STEPS)
        step_size_rate = jnp.where(progress < HALF, following, averaging)

        # Few chains tell little in one step, so they learn more slowly.
        plenty = min(self.num_chains / PLENTY_OF_CHAINS, 1)
        memory_rate = jnp.maximum(FORGETTING / (age + 2 * FORGETTING), plenty / 2)
        length_rate = min(0.025 * math.sqrt(self.num_chains), 0.15) * jnp.minimum(1, 1.1 - progress)

        growth = _ramp(progress, self.descent / self.num_steps, 0.4) if self.is_fresh else jnp.ones_like(t)
        max_leapfrogs = FIRST_LEAPFROGS * (MAX_LEAPFROGS / 1.5 / FIRST_LEAPFROGS) ** growth

        # At first a divergence counts as an ordinary failure. In the end it counts for so much that few
        # are left, and for more with many chains, whose estimates would show a smaller bias.
        most = jnp.clip(ENERGY_ERROR * self.num_chains / step_size_rate, 2, 100 * math.sqrt(self.num_chains))
        max_excess = 2 * (most / 2) ** _ramp(progress, 0.3, 0.6) / ENERGY_ERROR

        min_step = jnp.where(progress < 0.3, 1e-20, MIN_STEP)
        rates = step_size_rate, memory_rate, length_rate
        return jnp.stack(
            Phase(progress, is_descending, *rates, max_leapfrogs, max_excess, min_step), dtype=dtype
        )

    def retention(self, t: Array, dtype: Any) -> Array:
        """The share of its memory that the shape retains in the fit after step t."""
        age = (t - self.descent).astype(dtype)
        retention = jnp.clip(1 - (FORGETTING - 1) * self.window / (age + self.window), 0.2, 1)
        return jnp.where(age > self.window, retention, 0)

    def fits_shape(self, t: Array) -> Array:
        """Whether the window that ends after t steps refits the shape."""
        return (t > self.descent) & (t <= LAST_FIT * self.num_steps)


def _ramp(progress: Array, first: float, last: float) -> Array:
    """From 0 at the share `first` of the warm-up, to 1 at `last`."""
    return jnp.clip((progress - first) / (last - first), 0, 1)
