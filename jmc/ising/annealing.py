"""Simulated annealing of spin models, by sweeps of local fields."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jmc import backend
from jmc.annealing.results import AnnealingTrace, Optimum
from jmc.autodiff.rules import may_be_differentiated, straight_through
from jmc.core.arguments import check_size
from jmc.core.schedule import as_schedule, check_steps
from jmc.core.status import Status, flag, is_fatal
from jmc.core.trees import first_of, invalidate, replace
from jmc.execution.batching import side_by_side
from jmc.execution.compilation import sampler
from jmc.execution.driver import drive
from jmc.ising import sweeps
from jmc.ising.hamiltonian import Hamiltonian
from jmc.ising.model import Model, hamiltonian_of
from jmc.ising.temperatures import search_temperatures
from jmc.schedules import Schedule

# The last descent may take so many sweeps, or this share of `num_sweeps` if that is more.
MIN_DESCENT, DESCENT_SHARE = 100, 0.1
# A batch of runs has at least so many, to fill the vector registers; and more while its spins fit the cache.
MIN_BATCH = 64
# An energy's rounding is never flagged below this size, at which a weight's first decimal still counts.
MAX_NOISE = 0.1
# Larger rounding is flagged if two states tie within it, or if it exceeds this share of the lowest energy.
MAX_RELATIVE_NOISE = 0.1


def anneal(
    key: Array,
    model: Model,
    *,
    num_sweeps: int = 1000,
    num_runs: int | None = 64,
    temperature: Schedule | ArrayLike | None = None,
    mesh: Mesh | None = None,
    trace_every: int | None = None,
) -> Optimum:
    """Find states of low energy, by many independent runs of simulated annealing from random spins.

    A sweep offers each spin one flip, and makes it with probability 0.9 min(1, exp(-rise / T)). Each run
    keeps the best state that it has had after any sweep. From there it descends at the end, until no flip
    lowers its energy, and the result holds that local minimum.

    The derivative of the result's `energy` in the model's weights holds `position` fixed.

    Args:
        key: A PRNG key.
        model: A `Model`.
        num_sweeps: How many sweeps each run makes.
        num_runs: How many runs. None is one run, with no axis of runs in the result.
        temperature: A schedule of the sweep's number; by default one that is chosen from the weights. With
            one positive number there is no search: `position` is then the last state, whose law tends to
            Boltzmann's, exp(-energy / T) / Z.
        mesh: Devices to share the runs among. The results are those of one device.
        trace_every: Keep the state after every so many sweeps, in the result's `trace`.

    >>> import jax, jmc
    >>> ring = jmc.ising.Model(1, edges=[(i, (i + 1) % 5) for i in range(5)])  # one pair must be alike
    >>> float(jmc.ising.anneal(jax.random.key(0), ring).best().energy)
    -3.0

    References:
        Isakov, Zintchenko, Ronnow and Troyer (2015), Optimised simulated annealing for Ising spin glasses.
    """
    return _anneal(key, hamiltonian_of(model), temperature, num_sweeps, num_runs, trace_every, mesh=mesh)


@sampler
def _anneal(
    key: Array,
    hamiltonian: Hamiltonian,
    temperature: Schedule | ArrayLike | None,
    num_sweeps: int,
    num_runs: int | None,
    trace_every: int | None,
    *,
    mesh: Mesh | None,
) -> Optimum:
    num_sweeps = check_steps(num_sweeps, trace_every, "num_sweeps")
    count = 1 if num_runs is None else check_size("num_runs", num_runs)
    hamiltonian = jax.tree.map(jnp.asarray, hamiltonian)
    fixed = jax.lax.stop_gradient(hamiltonian)
    if temperature is None:
        temperatures = search_temperatures(fixed, num_sweeps)
    else:
        schedule = jax.vmap(as_schedule("temperature", temperature))
        temperatures = jax.lax.stop_gradient(schedule(jnp.arange(num_sweeps))).astype(fixed.magnitudes.dtype)
    is_constant = temperature is not None and not callable(temperature)
    is_a_search = (temperatures[0] == 0) | (not is_constant)

    found: Optimum = side_by_side(
        functools.partial(_anneal_batch, trace_every=trace_every),
        jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(count, dtype=jnp.uint32)),
        (fixed, temperatures, is_a_search),
        batch_size=max(MIN_BATCH, backend.on_cpu_else(2**17, 2**28) // len(fixed.spins)),
        mesh=mesh,
    )
    energy = found.energy
    if may_be_differentiated() and hamiltonian.bits is None:
        energy = straight_through(energy, hamiltonian.energies(hamiltonian.placed(found.position))[0])
    status = found.status
    if fixed.bits is None:
        status |= flag(_loses_fractions(fixed, found), Status.INACCURATE)
    is_valid = jnp.all(temperatures >= 0) & jnp.all(jnp.isfinite(fixed.magnitudes))
    status = jnp.where(is_valid, status, int(Status.INVALID_PARAMETER))
    position, energy = invalidate(is_fatal(status), (found.position.astype(int), energy))
    trace = found.trace and replace(found.trace, position=found.trace.position.astype(int))
    result = replace(found, position=position, energy=energy, status=status, trace=trace)
    return first_of(result) if num_runs is None else result


def _loses_fractions(hamiltonian: Hamiltonian, found: Optimum) -> Array:
    """Whether rounding hides the weights' fractions, and so the lowest energy or the state that has it."""
    best = jnp.argmin(found.energy)
    lowest = found.energy[best]
    noise = sweeps.energy_noise(hamiltonian, lowest)
    is_same = found.position == found.position[best][None]
    # A state with every spin flipped is the best one's mirror image, and so is no rival.
    is_another = jnp.any(is_same, axis=1) & ~jnp.all(is_same, axis=1)
    has_rival = jnp.any(is_another & (found.energy <= lowest + noise))
    return (noise > MAX_NOISE) & (has_rival | (noise > MAX_RELATIVE_NOISE * abs(lowest)))


class _Search(NamedTuple):
    """The state of a batch of runs. `excess` is by how many steps the energy lies above that of `best`."""

    current: Array
    best: Array
    excess: Array
    num_flips: Array


def _anneal_batch(keys: Array, shared: tuple[Hamiltonian, Array, Array], trace_every: int | None) -> Optimum:
    hamiltonian, temperatures, is_a_search = shared
    num_sweeps, real = len(temperatures), temperatures.dtype

    def keys_at(t: ArrayLike) -> Array:
        return backend.materialize(lambda: jax.vmap(jax.random.fold_in, (0, None))(keys, t))

    def noise(t: Array) -> Array:
        return sweeps.thresholds(hamiltonian, keys_at(t + 1), temperatures[t])

    def sweep(search: _Search, thresholds: Array) -> _Search:
        state, slopes = hamiltonian.sweep(search.current, thresholds)
        has_flipped = state != search.current
        excess = search.excess + sweeps.sum_over_spins(hamiltonian, jnp.where(has_flipped, slopes, 0))
        best = jnp.where(excess[None] <= 0, state, search.best)
        num_flips = search.num_flips + sweeps.sum_over_spins(hamiltonian, has_flipped)
        return _Search(state, best, jnp.maximum(excess, 0), num_flips)

    def record(search: _Search, t: Array) -> tuple[_Search, AnnealingTrace | None]:
        if trace_every is None:
            return search, None
        energy, lowest = (hamiltonian.energies(state)[0] for state in search[:2])
        step, temperature = jnp.full(len(keys), t, int), jnp.full(len(keys), temperatures[t - 1])
        return search, AnnealingTrace(
            step, temperature, energy, lowest, hamiltonian.positions(search.current)
        )

    start, zeros = sweeps.random_state(hamiltonian, keys_at(0)), jnp.zeros(len(keys), real)
    first = _Search(start, start, zeros, zeros)
    last, trace = drive(sweep, first, noise, num_sweeps, stage_steps=trace_every, end_stage=record)
    if trace_every is not None:
        trace = jax.tree.map(lambda leaf: leaf[:, : num_sweeps // trace_every], trace)

    max_descent = max(MIN_DESCENT, int(DESCENT_SHARE * num_sweeps))
    minimum, has_arrived = sweeps.descend(hamiltonian, last.best, max_descent)
    state = jnp.where(is_a_search, minimum, last.current)
    energy, is_rounded = hamiltonian.energies(state)
    status = flag(is_a_search & ~has_arrived, Status.NOT_CONVERGED) | flag(is_rounded, Status.INACCURATE)
    status |= flag(~jnp.isfinite(energy), Status.NOT_FINITE)
    rate = last.num_flips / float(num_sweeps * len(hamiltonian.places))
    return Optimum(hamiltonian.positions(state), energy, rate, status, trace)
