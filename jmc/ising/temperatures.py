"""Schedules from the couplings, in whatever units those have.

What holds a spin in place at a local minimum is the rise in energy that its flip would bring, and the spin
freezes at a temperature in proportion to that rise. A short descent from fixed random starts finds the rises.
The schedules then dwell where most spins freeze, and so at each of several scales if a model has penalties.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jmc.backend import loops
from jmc.ising import sweeps
from jmc.ising.hamiltonian import Hamiltonian

# A search cools a spin between these shares of its rise. They were tuned on Gset's G1, G11, G14 and G22 and
# on a dense spin glass, where a quarter more or less made little difference.
MELTING, FREEZING = 0.25, 0.1
# This share of its sweeps comes first, from the whole rise down. Order that entropy brings sets in that
# early.
HOT_SHARE = 0.15
# This share of a schedule is spread evenly over the logarithm of its range, for the sake of rare scales.
EVEN_SHARE = 0.08
NUM_PILOTS, PILOT_SWEEPS = 8, 8
NUM_KNOTS, MAX_RISES = 256, 2048


def search_temperatures(hamiltonian: Hamiltonian, num_sweeps: int) -> Array:
    """The temperature of each sweep of a search.

    For one spin's sake it would fall linearly from where that spin melts to where it is frozen. The sweeps
    are shared equally among such falls.
    """
    rises, lowest, highest = _rises_at_minima(hamiltonian)
    evenly, knots = _log_spaced(FREEZING * lowest, highest)
    relative = knots[:, None] / rises[None]
    progress = (1 - HOT_SHARE) * jnp.clip((relative - FREEZING) / (MELTING - FREEZING), 0, 1)
    progress += HOT_SHARE * jnp.clip((relative - MELTING) / (1 - MELTING), 0, 1)
    share_below = (1 - EVEN_SHARE) * jnp.mean(progress, axis=1, where=rises[None] > 0)
    share_below += EVEN_SHARE * evenly
    remaining = (num_sweeps - jnp.arange(num_sweeps, dtype=rises.dtype) - 0.5) / num_sweeps
    return jnp.interp(remaining, share_below, knots)


def sampling_betas(hamiltonian: Hamiltonian, beta: Array, num_stages: int) -> Array:
    """Inverse temperatures from 0 to `beta`, between which the log-weights have about the same spread.

    That spread is the step in log(beta) times the root of the heat capacity. The capacity is taken to be that
    of independent spins with these rises.
    """
    rises, _, highest = _rises_at_minima(hamiltonian)
    hottest = 0.1 / highest
    evenly, knots = _log_spaced(hottest / 10, jnp.maximum(beta, hottest))
    knots *= jnp.minimum(beta / hottest, 1)
    halves = jnp.minimum(knots[:, None] * rises[None] / 2, 30)
    lengths = jnp.cumsum(jnp.linalg.norm(halves / jnp.cosh(halves), axis=1) + 1e-10)
    share_below = (1 - EVEN_SHARE) * lengths / lengths[-1] + EVEN_SHARE * evenly
    betas = _at_shares(jnp.arange(num_stages, dtype=rises.dtype) / num_stages, share_below, knots)
    return jnp.append(betas, beta)


def _rises_at_minima(hamiltonian: Hamiltonian) -> tuple[Array, Array, Array]:
    """A sample of the rises, in which rounding counts as 0; and the lowest and highest of all above 0."""
    state = sweeps.random_state(hamiltonian, jax.random.split(jax.random.key(0), NUM_PILOTS))
    greedy = jnp.zeros(state.shape, hamiltonian.field_dtype)
    _, slopes = loops.fori_loop(
        0, PILOT_SWEEPS, lambda _, both: hamiltonian.sweep(both[0], greedy), (state, greedy)
    )
    sizes = abs(slopes.astype(hamiltonian.magnitudes.dtype))
    rises = jnp.where(sizes > sweeps.uncertainty(hamiltonian)[:, None], sizes * hamiltonian.step, 0)
    highest = jnp.where(jnp.any(rises > 0), jnp.max(rises), 1)
    lowest = jnp.min(jnp.where(rises > 0, rises, highest))
    stride = -(-len(rises) * NUM_PILOTS // MAX_RISES)
    return jnp.append(rises[::stride].ravel(), highest), lowest, highest


def _log_spaced(low: Array, high: Array) -> tuple[Array, Array]:
    """Equal steps from 0 to 1, and the knots at those shares of the way from log(`low`) to log(`high`)."""
    evenly = jnp.linspace(0, 1, NUM_KNOTS, dtype=low.dtype)
    return evenly, jnp.exp(jnp.log(low) + evenly * (jnp.log(high) - jnp.log(low)))


def _at_shares(shares: Array, share_below: Array, knots: Array) -> Array:
    """The quantiles of a schedule that starts at 0 and has so much below each knot."""
    return jnp.interp(shares * share_below[-1], jnp.pad(share_below, (1, 0)), jnp.pad(knots, (1, 0)))
