"""Population annealing: particles carried from fair spins to Boltzmann's law, and the partition function."""

import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jmc.autodiff.rules import may_be_differentiated, straight_through
from jmc.backend import key_at, loops
from jmc.core.arguments import check_number, check_size, require
from jmc.core.schedule import check_steps
from jmc.core.status import Status, flag, is_fatal
from jmc.core.trees import invalidate, pytree
from jmc.execution.compilation import sampler
from jmc.importance.island_sample import SampleOnIslands
from jmc.importance.weighted_sample import WeightedSample
from jmc.ising import sweeps
from jmc.ising.hamiltonian import Hamiltonian
from jmc.ising.model import Model, hamiltonian_of
from jmc.ising.temperatures import sampling_betas
from jmc.particles.feynman_kac import FeynmanKac, Population, run
from jmc.particles.islands import Islands

# Energies take about as long as a sweep's look-ups, so a stage has more than one sweep.
SWEEPS_PER_STAGE = 2
# The spread of the energy grows as the root of the number of spins, and so must the number of sweeps.
SWEEPS_PER_ROOT, MIN_SWEEPS = 64, 256
# Rounding may move a log-weight by this much before it is flagged.
MAX_ROUNDING = 0.02


@pytree
class BoltzmannSample(SampleOnIslands):
    """The `WeightedSample` that `sample` returns."""

    _messages: ClassVar = {
        Status.LOW_ESS: (
            "A few islands of particles carry the weight, since the spins froze before they had mixed.",
            "Raise num_sweeps or num_particles.",
        ),
        Status.INACCURATE: (
            "The rounding of an energy is not small beside the temperature.",
            "Enable float64, or scale the weights to whole numbers, which are summed exactly.",
        ),
    }


def sample(
    key: Array, model: Model, temperature: ArrayLike, *, num_particles: int, num_sweeps: int | None = None
) -> WeightedSample:
    """Draw weighted states from Boltzmann's law, exp(-E / T) / Z, and estimate log Z.

    Particles start as fair spins. At each stage they take two sweeps, the temperature falls, and their
    weights allow for that; they are resampled when those have grown uneven. The estimate of Z is unbiased.
    Errors come from up to 32 independent islands of particles.

    The result's `log_evidence` is log Z, the log of the sum of exp(-E / T) over all states. It and every
    `expectation` can be differentiated in the model's weights and in the temperature.

    Args:
        key: A PRNG key.
        model: A `Model`.
        temperature: T, which must be positive.
        num_particles: How many particles.
        num_sweeps: How many sweeps each particle makes in all. By default 64 times the root of the number of
            spins, and at least 256.

    >>> import jax, jmc
    >>> pair = jmc.ising.Model([[0, -1], [0, 0]])  # Z = 4 cosh(1)
    >>> print(f"{jmc.ising.sample(jax.random.key(0), pair, 1.0, num_particles=4096).log_evidence.value:.2f}")
    1.82

    References:
        Hukushima and Iba (2003), Population annealing and its application to a spin glass.
    """
    return _sample(key, hamiltonian_of(model), temperature, num_particles, num_sweeps)


@sampler
def _sample(
    key: Array, hamiltonian: Hamiltonian, temperature: ArrayLike, num_particles: int, num_sweeps: int | None
) -> WeightedSample:
    check_number("temperature", temperature)
    require(lambda t: t > 0, "temperature must be positive; for 0 use ising.anneal", temperature=temperature)
    islands = Islands.of(check_size("num_particles", num_particles, minimum=8), min_size=16)
    num_spins, real = len(hamiltonian.places), hamiltonian.magnitudes.dtype
    if num_sweeps is None:
        num_sweeps = max(round(SWEEPS_PER_ROOT * math.sqrt(num_spins)), MIN_SWEEPS)
    num_stages = -(-check_steps(num_sweeps, None, "num_sweeps") // SWEEPS_PER_STAGE)
    hamiltonian, beta = jax.tree.map(jnp.asarray, hamiltonian), 1 / jnp.asarray(temperature).astype(real)

    fixed, fixed_beta = jax.lax.stop_gradient((hamiltonian, beta))
    betas = sampling_betas(fixed, fixed_beta, num_stages)
    last, references = run(key, _cooling(fixed, betas), islands, num_stages)
    offset = num_spins * math.log(2) + last.log_offset - jnp.sum(jnp.diff(betas) * references)

    is_valid = (fixed_beta >= 0) & (fixed_beta < jnp.inf) & jnp.all(jnp.isfinite(fixed.magnitudes))
    status = flag(~is_valid, Status.INVALID_PARAMETER)
    if fixed.bits is None:
        noise = sweeps.energy_noise(fixed, last.shared.reference)
        status |= flag(fixed_beta * noise > MAX_ROUNDING, Status.INACCURATE)

    log_weights = last.log_weights
    if may_be_differentiated():
        energies = hamiltonian.energies(last.particles)[0].astype(real)
        log_weights = straight_through(log_weights, -beta * energies)
    states = invalidate(is_fatal(status), fixed.positions(last.particles).astype(int))
    return BoltzmannSample.of(WeightedSample(states, log_weights, status=status), islands).times_exp(offset)


class _Energies(NamedTuple):
    """One particle's energy, and by how much each particle's exceeds it, which keeps all of its digits."""

    reference: Array
    excess: Array


def _cooling(hamiltonian: Hamiltonian, betas: Array) -> FeynmanKac:
    """Stage t sweeps at the t-th beta, and weighs for the next. It records what the weights leave out."""
    real = betas.dtype

    def start(key: Array, count: int) -> tuple[Array, Array, _Energies]:
        zeros = jnp.zeros(count, real)
        return (
            sweeps.random_state(hamiltonian, jax.random.split(key, count)),
            zeros,
            _Energies(zeros[0], zeros),
        )

    def propagate(key: Array, population: Population) -> tuple[Array, _Energies]:
        def sweep(index: Array, state: Array) -> Array:
            keys = jax.random.split(key_at(key, index), state.shape[1])
            thresholds = sweeps.thresholds(hamiltonian, keys, 1 / betas[population.step])
            return hamiltonian.sweep(state, thresholds)[0]

        state = loops.fori_loop(0, SWEEPS_PER_STAGE, sweep, population.particles)
        totals = hamiltonian.totals(state)
        heaviest = totals[:, jnp.argmax(population.log_weights)]
        reference, _ = hamiltonian.joined(heaviest + hamiltonian.constant, real)
        return state, _Energies(reference, hamiltonian.joined(totals - heaviest[:, None], real)[0])

    def weigh(population: Population) -> Array:
        energies: _Energies = population.shared
        return (betas[population.step] - betas[population.step + 1]) * energies.excess

    return FeynmanKac(start, propagate, weigh, record=lambda population: population.shared.reference)
