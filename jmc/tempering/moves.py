"""Moving all particles by a tempered kernel.

A tempered kernel is a `Kernel` whose positions are `Particle`s, and whose `scale` is the `Settings`, which
hold the inverse temperature. So one kernel serves the whole path. Its `start` takes a pair of both, and its
`goal` and its acceptance rates are dicts, with an entry for each of the step sizes.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmc import backend
from jmc.backend import key_at
from jmc.core.status import Status
from jmc.core.trees import PyTree
from jmc.execution.driver import drive_in_turns
from jmc.extend import Kernel, State
from jmc.tempering.path import Particle, Path

# The name of the step size that multiplies the metric. A Gibbs sweep has no metric, and names its blocks.
WHOLE = ""


class Settings(NamedTuple):
    """How to move at one inverse temperature; or, with a last axis, each particle at its own.

    Attributes:
        metric: L, for which x = L y whitens the target; None if the kernel has no use for it.
        step_sizes: One for each of the kernel's goals.
        substeps: How many evaluations a step takes, as a trajectory takes leapfrog steps. Particles that move
            together share it, so it never has a last axis.
    """

    beta: Array
    metric: Any
    step_sizes: dict[str, Array]
    substeps: Array


class Report(NamedTuple):
    """What some steps found out.

    Attributes:
        status: Each particle's flags.
        is_accepted: Whether its last proposal was accepted.
        acceptance: For each step size, each particle's mean acceptance rate.
        evaluations: How often the likelihood was computed for one particle.
    """

    status: Array
    is_accepted: Array
    acceptance: dict[str, Array]
    evaluations: Array


@dataclasses.dataclass(frozen=True)
class Mover:
    """A path with its tempered kernel.

    Attributes:
        turn_steps: How many steps make a turn, after which an accelerator learns whether to take another.
    """

    path: Path
    kernel: Kernel
    turn_steps: int

    @property
    def max_turns(self) -> int:
        """Enough for 32 dear steps, or for cheap ones that change one coordinate to try each 32 times."""
        return 32 if self.turn_steps == 1 else max(32, 32 * self.path.dimension // self.turn_steps)

    def turns_for(self, num_steps: int) -> int:
        """How many turns hold so many steps."""
        return -(-num_steps // self.turn_steps)

    def move(
        self, key: Array, particles: Particle, settings: Settings, turns: Array
    ) -> tuple[Particle, Report]:
        """Take so many turns with every particle."""
        kernel, count, axis = self.kernel, len(particles.loglikelihood), self.kernel.chain_axis
        own: Any = -1 if settings.beta.ndim else None
        settings_axes = Settings(own, own, own, None)  # type: ignore[arg-type]

        def start(particle: Particle, settings: Settings) -> State:
            return kernel.start((particle, settings))._replace(scale=None)

        def move(noise: PyTree, state: State, settings: Settings) -> Any:
            moved, info = kernel.move(noise, state._replace(scale=settings))
            return moved._replace(scale=None), info

        move_all = backend.vmap_in_batches(
            backend.unroll_short_sums(move), (-1, axis, settings_axes), (axis, 0)
        )

        def step(carry: tuple[State, Report], noise: PyTree) -> tuple[State, Report]:
            states, info = move_all(noise, carry[0], settings)
            report = carry[1]
            acceptance = jax.tree.map(_added, report.acceptance, info.acceptance_rate)
            return states, Report(
                report.status | info.status, info.is_accepted, acceptance, report.evaluations
            )

        states = backend.vmap_in_batches(start, (-1, settings_axes), axis)(particles, settings)
        example = jax.tree.map(lambda leaf: jnp.take(leaf, 0, axis), states)
        num_steps = turns * self.turn_steps
        zeros = jax.tree.map(lambda _: jnp.zeros(count, self.path.dtype), settings.step_sizes)
        evaluations = (num_steps * settings.substeps).astype(float)
        blank = Report(jnp.zeros(count, jnp.int32), jnp.zeros(count, bool), zeros, evaluations)
        states, report = drive_in_turns(
            step,
            (states, blank),
            lambda t: kernel.noise(key_at(key, t), example, count),
            turns,
            self.turn_steps,
        )

        moved, evaluations = backend.vmap_in_batches(self._finished, (axis, None), -1)(states, evaluations)
        # A divergence is only a rejection here, since the pilot checks that the moves mix.
        status = jnp.where(particles.loglikelihood > -jnp.inf, report.status & ~int(Status.DIVERGENT), 0)
        acceptance = jax.tree.map(lambda total: total / num_steps.astype(total.dtype), report.acceptance)
        return moved, Report(status, report.is_accepted, acceptance, jnp.max(evaluations))

    def _finished(self, state: State, evaluations: Array) -> tuple[Particle, Array]:
        """One state's particle, with its likelihood, and all the evaluations that it has taken."""
        particle: Particle = state.position
        if self.kernel.num_evaluations is not None:
            evaluations = self.kernel.num_evaluations(state).astype(evaluations.dtype)
        if particle.loglikelihood is not None:
            return particle, evaluations
        loglikelihood = self.path.loglikelihood(particle.position)
        loglikelihood = jnp.where(jnp.isnan(loglikelihood), -jnp.inf, loglikelihood)
        return Particle(particle.position, loglikelihood), evaluations + 2  # this one, and that of `start`


def _added(total: Array, term: Array) -> Array:
    return total + term.astype(total.dtype)
