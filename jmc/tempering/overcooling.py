"""A search for a phase that tempering has missed, by a user's own moves.

At a first-order transition, as in a Potts model, a phase of high likelihood takes over the mass while the
particles stay in the old one, behind a barrier. Beyond beta = 1 that barrier falls. So scouts are cooled past
the posterior, and then put back. One that stays above every particle has found a phase that they all missed.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc.backend import key_at, loops
from jmc.tempering.moves import Mover
from jmc.tempering.path import Particle
from jmc.tempering.pilot import Pilot

NUM_SCOUTS = 16
# The scouts' inverse temperatures. At each they try about `NUM_SWEEPS` moves for each coordinate.
COOLING = (1.5, 2.0, 3.0, 4.0, 6.0, 8.0)
NUM_SWEEPS = 16
# Back at the posterior they relax for so many such stages, and are then watched for as many.
NUM_RELAXING = 3


def misses_a_phase(key: Array, mover: Mover, pilot: Pilot, highest: Array) -> tuple[Array, Array]:
    """Whether a scout stays above a sample's `highest` log-likelihood, and the scouts' evaluations."""
    knot = pilot.schedule.at(jnp.ones((), mover.path.dtype))
    turns = jnp.maximum(knot.turns, mover.turns_for(NUM_SWEEPS * mover.path.dimension))
    turns = jnp.minimum(turns, mover.max_turns)
    betas = np.array([*COOLING, *[1.0] * 2 * NUM_RELAXING], mover.path.dtype)

    def stage(scouts: Particle, inputs: tuple[Array, Array]) -> tuple[Particle, tuple[Array, Array]]:
        t, beta = inputs
        moved, report = mover.move(key_at(key, t), scouts, knot.settings._replace(beta=beta), turns)
        return moved, (moved.loglikelihood, report.evaluations)

    scouts = jax.tree.map(lambda leaf: leaf[..., :NUM_SCOUTS], pilot.particles)
    _, (heights, evaluations) = loops.scan(stage, scouts, (jnp.arange(len(betas), dtype=jnp.int32), betas))
    is_missed = jnp.any(jnp.all(heights[-NUM_RELAXING:] > highest, axis=0))
    return is_missed, NUM_SCOUTS * jnp.sum(evaluations)
