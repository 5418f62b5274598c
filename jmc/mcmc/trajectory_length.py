"""Adapting the length of Hamiltonian trajectories, to mix the target's widest direction at the least cost.

That direction is the first principal component of the whitened positions, found by Oja's rule. With z a
position along it and f = log(1 + z^2), the length T climbs the gradient of log(ESS of f) - log(cost).

The direction is that of SNAPER (Sountsov and Hoffman, 2021), but the criterion is not. SNAPER takes f = z^2,
which a heavy tail makes noisy, and divides the squared jump of f by T. Here the jump is first turned into an
ESS, as in Riou-Durand, Sountsov, Vogrinc, Margossian and Power (2023), Adaptive tuning for Metropolis
adjusted Langevin trajectories.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc.core.trees import matmul
from jmc.mcmc.leapfrog import Trajectory
from jmc.streaming.moments import nonzero

# The means of f, of f^2 and of the squared jump of f, for a standard normal.
NORMAL_MOMENTS = (0.53, 0.62, 0.3)
# A length is at most about one period of the widest direction, beyond which the slope in T is all noise.
PERIOD = 6.0
# One step's slope is noisy, and is clipped to this.
MAX_SLOPE = 8.0


class LengthAdapter(NamedTuple):
    """The mean length of a trajectory, and the running estimates from which it is learned.

    Attributes:
        component: The first principal component of the whitened positions, times its variance.
        moments: The means of f, of f^2 and of the squared jump of f.
    """

    length: Array
    component: Array
    moments: Array

    @staticmethod
    def start(length: Array, dimension: int) -> "LengthAdapter":
        """The adapter for a standard normal target, with a direction that favours no axis."""
        direction = np.cos(np.arange(dimension))
        component = jnp.asarray(direction / np.linalg.norm(direction), length.dtype)
        return LengthAdapter(length, component, jnp.array(NORMAL_MOMENTS, length.dtype))

    def observe(
        self,
        whitened: Array,
        paths: Trajectory,
        acceptance: Array,
        step_size: Array,
        mean: Callable[[Array], Array],
        rate: Array,
    ) -> tuple["LengthAdapter", Array]:
        """Take in one step of all chains. Also return the slope in log T of log(ESS) - log(cost).

        Args:
            whitened: Where each chain started, less the mean of the positions, in whitened coordinates.
            paths: The trajectories that they proposed.
            acceptance: The probability with which each was accepted.
            step_size: The step size, which stands for the overhead of a trajectory in the cost.
            mean: Averages a last axis over the chains.
            rate: The learning rate of the running estimates.
        """
        deviation = jnp.sqrt(nonzero(jnp.linalg.norm(self.component)))
        vectors = jnp.stack([whitened, paths.displacement, paths.momentum])
        z, change, speed = matmul(self.component[None, None] / deviation**3, vectors)[:, 0]
        f, end = jnp.log1p(z**2), z + change
        rise = jnp.log1p(end**2) - f
        jump_slope = 2 * rise * (2 * end / (1 + end**2)) * speed * paths.duration  # d rise^2 / d log T
        jumps = jnp.where(acceptance[None] > 0, acceptance[None] * jnp.stack([rise**2, jump_slope]), 0)

        means = mean(jnp.concatenate([whitened * (z * deviation)[None], jnp.stack([f, f**2]), jumps]))
        rate = jnp.where(jnp.isfinite(jnp.sum(means)), rate, 0)
        means = jnp.nan_to_num(means)
        component = self.component + rate * (means[:-4] - self.component)
        moments = self.moments + rate * (means[-4:-1] - self.moments)

        decorrelation = jnp.clip(moments[2] / nonzero(2 * (moments[1] - moments[0] ** 2)), 0, 1)
        jump_per_ess = 1 - decorrelation / 2  # d log jump / d log ESS
        cost_slope = self.length / (self.length + step_size)
        slope = (means[-1] - jump_per_ess * cost_slope * means[-2]) / nonzero(moments[2])
        return LengthAdapter(self.length, component, moments), slope

    def climb(self, slope: Array, rate: Array, longest: Array) -> "LengthAdapter":
        """Move the length along such a slope, up to `longest`."""
        length = self.length * jnp.exp(rate * jnp.clip(slope, -MAX_SLOPE, MAX_SLOPE))
        period = PERIOD * jnp.sqrt(jnp.maximum(jnp.linalg.norm(self.component), 1))
        return self._replace(length=jnp.minimum(length, jnp.minimum(longest, period)))
