"""The default tempered kernel: Hamiltonian Monte Carlo.

A particle keeps its log-likelihood and the gradient of that, so a change of temperature takes no evaluation.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jmc.extend import Info, Kernel, State
from jmc.mcmc.leapfrog import hamiltonian_noise, transition
from jmc.tempering.moves import WHOLE, Settings
from jmc.tempering.path import Particle, Path

# A quarter of the period of a whitened normal, after which a draw is independent of the last.
FULL_LENGTH = 1.6
# The name of the step size that is a trajectory's length, as a share of the full one.
LENGTH = "length"
MAX_LEAPFROGS = 32
# A shorter step mends an error in the energy, and a shorter trajectory mends one that ends outside the
# support.
GOALS = {WHOLE: 0.75, LENGTH: 0.75}
# The mean of the square of `hamiltonian_noise`'s factor on the step size.
MEAN_JITTER = 0.75


def tempered_hmc(path: Path) -> Kernel:
    """The kernel for a path with gradients. A state's cache is the gradient of the tempered log-density."""

    def start(both: Any) -> State:
        particle, settings = both
        logdensity, gradient = path.tempered_at(particle, settings.beta)
        # A particle at a bound stands for all that floats cannot tell from it. None leaves, and none enters.
        logdensity = jnp.where(path.is_saturated(particle.position), jnp.inf, logdensity)
        return State(particle, logdensity, gradient, settings)

    def noise(key: Array, state: State, count: int) -> tuple[Array, Array, Array]:
        return hamiltonian_noise(key, state._replace(position=state.position.position), count)

    def move(noise: tuple[Array, Array, Array], state: State) -> tuple[State, Info]:
        momentum, threshold, jitter = noise
        particle, settings = state.position, state.scale

        def evaluate(x: Array) -> tuple[Array, tuple[Array, Any]]:
            particle = path.particle(x)
            logdensity, gradient = path.tempered_at(particle, settings.beta)
            return logdensity, (gradient, particle[1:])

        sizes, count = settings.step_sizes, settings.substeps
        # Steps vary threefold, so that no mode resonates, and a narrow one has its share of short steps.
        size = jnp.minimum(sizes[WHOLE], FULL_LENGTH * sizes[LENGTH] / count) * jitter**2 / MEAN_JITTER
        flat = State(particle.position, state.logdensity, (state.cache, particle[1:]))
        moved, info, trajectory = transition(
            evaluate, flat, momentum, threshold, settings.metric, size.astype(momentum.dtype), count
        )

        # A trajectory that ends outside says nothing of the step size, so it counts as just right.
        is_outside = trajectory.is_outside
        rates = {WHOLE: jnp.where(is_outside, GOALS[WHOLE], info.acceptance_rate), LENGTH: ~is_outside}
        status = jnp.where(jnp.isfinite(state.logdensity), info.status, 0)
        gradient, likelihood = moved.cache
        after = State(Particle(moved.position, *likelihood), moved.logdensity, gradient, settings)
        return after, Info(rates, info.is_accepted, status)

    return Kernel(start, noise, move, GOALS, rescaled=_rescaled)


def _rescaled(settings: Settings, metric: Array, step_sizes: dict[str, Array]) -> Settings:
    share = jnp.minimum(step_sizes[LENGTH], 1)
    step_size = jnp.minimum(step_sizes[WHOLE], FULL_LENGTH * share)
    count = jnp.clip(jnp.round(FULL_LENGTH * share / step_size), 1, MAX_LEAPFROGS).astype(jnp.int32)
    return Settings(settings.beta, metric, {WHOLE: step_size, LENGTH: share}, count)
