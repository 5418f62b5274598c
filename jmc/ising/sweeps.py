"""The random numbers of a sweep, and the descent to a local minimum. Each run has a key of its own."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jmc import backend
from jmc.core.trees import is_float, matmul
from jmc.distributions import noise
from jmc.ising.hamiltonian import Hamiltonian
from jmc.streaming.means import rounding

# The chance of a flip that costs nothing. Were it 1, as in Metropolis's own rule, a spin in a zero field
# would flip at every sweep, and the chain could cycle among a few states for ever. The heat-bath rule
# has no such fault, but it found worse cuts on every graph that was tried.
MAX_CHANCE = 0.9
# A field of floats is taken to be uncertain by so many roundings of the sum of its terms' sizes.
ROUNDINGS = 2


def random_state(hamiltonian: Hamiltonian, keys: Array) -> Array:
    """Fair and independent spins."""

    def spin(uniform: Array) -> Array:
        return jnp.where(uniform < 0.5, jnp.int8(1), jnp.int8(hamiltonian.low))

    return noise.from_short_uniforms(spin, keys, len(hamiltonian.spins))


def thresholds(hamiltonian: Hamiltonian, keys: Array, temperature: Array) -> Array:
    """Those with which a sweep flips a spin with the chance `MAX_CHANCE` min(1, exp(-rise / T))."""
    dtype, real = hamiltonian.field_dtype, hamiltonian.magnitudes.dtype
    scale = (temperature / hamiltonian.step).astype(real)

    def threshold(uniform: Array) -> Array:
        limit = jnp.where(uniform < MAX_CHANCE, scale * (math.log(MAX_CHANCE) - jnp.log(uniform)), -jnp.inf)
        if jnp.issubdtype(dtype, jnp.floating):
            return limit
        return jnp.clip(jnp.ceil(limit), np.iinfo(dtype).min, np.iinfo(dtype).max).astype(dtype)

    return noise.from_short_uniforms(threshold, keys, len(hamiltonian.spins), real)


def uncertainty(hamiltonian: Hamiltonian) -> Array:
    """How far rounding may have moved the field at each place. Whole weights have none."""
    eps = np.finfo(hamiltonian.magnitudes.dtype).eps if hamiltonian.bits is None else 0
    return ROUNDINGS * float(eps) * hamiltonian.magnitudes


def descend(hamiltonian: Hamiltonian, state: Array, max_sweeps: int) -> tuple[Array, Array]:
    """Make every flip that lowers the energy, until there is none. Also return which runs got that far."""
    limits = jnp.broadcast_to(-uncertainty(hamiltonian)[:, None], state.shape).astype(hamiltonian.field_dtype)

    def sweep(both: tuple[Array, Array]) -> tuple[Array, Array]:
        new, _ = hamiltonian.sweep(both[0], limits)
        return new, sum_over_spins(hamiltonian, new != both[0]) == 0

    start = state, jnp.zeros(state.shape[1], bool)
    return backend.repeat_until(lambda both: jnp.all(both[1]), sweep, start, max_sweeps)


def sum_over_spins(hamiltonian: Hamiltonian, values: Array) -> Array:
    """Each run's sum of values that are laid out as a state is. A product is quicker than a reduction."""
    is_spin = hamiltonian.spins >= 0
    if is_float(values):
        return matmul(is_spin.astype(values.dtype), values).astype(hamiltonian.magnitudes.dtype)
    # Whole weights that fit so narrow a type also have sums that fit int32.
    return jnp.matmul(is_spin.astype(jnp.int32), values.astype(jnp.int32)).astype(
        hamiltonian.magnitudes.dtype
    )


def energy_noise(hamiltonian: Hamiltonian, energy: Array) -> Array:
    """About how much rounding there is in an `energy` of a model whose weights are not whole numbers."""
    return jnp.hypot(jnp.linalg.norm(uncertainty(hamiltonian)), rounding(energy))
