"""Tuning the `hmc` blocks of a Gibbs sweep, each by its own trajectories."""

import dataclasses
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
from jax import Array

from jmc.core.trees import PyTree, ravel
from jmc.extend.kernel import Info, State
from jmc.mcmc.batch import ChainBatch
from jmc.mcmc.constrained import free_position, periods_of
from jmc.mcmc.hamiltonian_tuner import HamiltonianTuner
from jmc.mcmc.leapfrog import with_room_to_stretch
from jmc.mcmc.warmup_schedule import Phase, WarmupSchedule

Tuners: TypeAlias = dict[str, HamiltonianTuner]


@dataclasses.dataclass(frozen=True)
class HamiltonianBlocks:
    """Those of `batch.kernel`. If it has none, there are no tuners, and a step is the kernel's own."""

    batch: ChainBatch
    schedule: WarmupSchedule

    def start(self, states: State) -> Tuners:
        """A tuner for each block."""
        batch, explorer, tuners = self.batch, self.batch.kernel.explorer, {}
        for name, step_size in ({} if explorer is None else explorer.step_size).items():
            centre = batch.mean(self._positions(states, name), self._is_alive(states))
            periods = periods_of((batch.kernel.support or {}).get(name), batch.template.position[name])
            given = with_room_to_stretch(states.scale[name])
            tuners[name] = HamiltonianTuner.start(batch, given, step_size, centre, periods)
        return tuners

    def step(self, tuners: Tuners, t: Array, noise: PyTree, chains: State) -> tuple[Tuners, State, Info]:
        """One sweep of all chains, whose scales are those of the tuners."""
        batch, explorer = self.batch, self.batch.kernel.explorer
        if explorer is None:
            return tuners, *batch.step(noise, chains)
        noise = dict(noise)
        for name, tuner in tuners.items():
            momentum, threshold, jitter = noise[name]
            noise[name] = momentum, threshold, jitter * tuner.step_size.factors
        exploring = dataclasses.replace(batch.kernel, move=explorer.move)
        moved, report = batch.of(exploring, batch.template).step(noise, chains)
        info, paths = cast(tuple[Info, PyTree], report)

        def observed(name: str, tuner: HamiltonianTuner) -> HamiltonianTuner:
            positions, scale = self._positions(chains, name), moved.scale[name]
            phase = Phase(*self.schedule.row(t, positions.dtype))
            own_paths, rate = jax.tree.map(jnp.transpose, paths[name]), info.acceptance_rate[name]
            tuner = tuner.observe(batch, phase, positions, own_paths, rate, self._is_alive(moved))
            return tuner._replace(counters=scale.counters)

        return {name: observed(name, tuner) for name, tuner in tuners.items()}, moved, info

    def end_window(self, tuners: Tuners, t: Array) -> Tuners:
        """The tuners after the window that ends at step t."""
        return {name: tuner.end_window(self.batch, self.schedule, t) for name, tuner in tuners.items()}

    def _positions(self, chains: State, name: str) -> Array:
        def of_one(state: State) -> Array:
            return ravel(free_position(self.batch.kernel.support, state.position)[name])[0]

        positions: Array = self.batch.each(of_one, chains, -1)
        return positions

    def _is_alive(self, chains: State) -> Array:
        return self.batch.is_real & jnp.isfinite(chains.logdensity)
