"""Stochastic approximation Monte Carlo."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jmc.autodiff.rules import detached, no_gradient
from jmc.core.arguments import check_callable, check_size, scalar_valued
from jmc.core.positions import as_position
from jmc.core.results import Estimate, count_array
from jmc.core.schedule import as_schedule, check_steps
from jmc.core.status import Status, flag, is_fatal, union
from jmc.core.trees import PyTree, as_float, invalidate
from jmc.execution.compilation import sampler
from jmc.execution.driver import drive
from jmc.extend.kernel import Kernel, State
from jmc.extend.proposals import as_move
from jmc.mcmc.batch import ChainBatch
from jmc.schedules import Schedule
from jmc.streaming.sums import CompensatedSum


@sampler
def samc(
    key: Array,
    logdensity_fn: Callable[[PyTree], ArrayLike],
    region_fn: Callable[[PyTree], ArrayLike],
    move: Callable[[Array, PyTree], PyTree],
    initial_position: PyTree,
    *,
    num_regions: int,
    num_steps: int,
    num_chains: int = 16,
    step_size: Schedule | ArrayLike | None = None,
) -> Estimate:
    """Estimate the mass of each region of a target, however rare, by stochastic approximation Monte Carlo.

    Metropolis chains sample p(x) exp(-w[region(x)]), while the Robbins-Monro step
    w <- w + a(t) (share of chains in each region - 1/m) raises w where they linger. They come to visit all m
    regions alike, and so cross a barrier between modes if it has regions of its own. Halfway, w is frozen.
    The mass of region i is then proportional to exp(w[i]) times its share of the visits, and the spread
    between chains gives the error.

    A region that is never visited gets the mass 0 and a NaN error, and sets `NO_VARIATION`; one that only
    some chains reach sets `NOT_MIXED`. Differentiating the result raises `TypeError`.

    Args:
        key: A PRNG key.
        logdensity_fn: The log-density of one position, up to a constant.
        region_fn: The region of one position, an integer from 0 to `num_regions` - 1.
        move: A symmetric proposal `move(key, position)`, such as one of `jmc.moves`.
        initial_position: Where every chain starts.
        num_regions: m.
        num_steps: How many steps each chain takes.
        num_chains: How many chains share w.
        step_size: a(t). By default it is min(1, 10 m / t).

    >>> import jax, jmc
    >>> move = jmc.moves.gaussian(2.0)
    >>> masses = jmc.samc(
    ...     jax.random.key(0), lambda x: -x**2 / 2, lambda x: x > 3, move, 0.0, num_regions=2, num_steps=4000)
    >>> print(f"{masses.value[1]:.3f}")
    0.001

    References:
        Liang, Liu and Carroll (2007), Stochastic approximation in Monte Carlo computation, JASA 102.
    """
    log_p = scalar_valued("logdensity_fn", logdensity_fn)
    check_callable("region_fn", region_fn)
    mover = as_move(move)
    m, chains = check_size("num_regions", num_regions, 2), check_size("num_chains", num_chains, 2)
    num_steps = check_steps(check_size("num_steps", num_steps, 2), None)
    if step_size is None:
        step_size = lambda t: 10 * m / jnp.maximum(t, 10.0 * m)  # noqa: E731
    schedule, half = as_schedule("step_size", step_size), num_steps // 2

    def kernel_under(w: Array | None) -> Kernel:
        """The Metropolis kernel for p(x) exp(-w[region(x)]). A state keeps log p and its region, one-hot."""

        def evaluate(position: PyTree) -> State:
            region = jnp.asarray(region_fn(position))
            if region.shape or jnp.issubdtype(region.dtype, jnp.inexact):
                raise TypeError(f"region_fn must return one integer; got {region.dtype}{list(region.shape)}")
            height = as_float(log_p(position))
            state = State(position, height, (height, region.astype(int) == jnp.arange(m)))
            return state if w is None else _penalized(state, w)

        return mover.kernel(evaluate)

    def run() -> Estimate:
        start = kernel_under(None).start(as_position(initial_position))
        batch = ChainBatch(kernel_under(None), key, start, chains)

        def step(carry: tuple[State, CompensatedSum, Array, Array], inputs: tuple[Array, PyTree]) -> Any:
            (states, w, visits, status), (t, noise) = carry, inputs
            states = batch.each(lambda state: _penalized(state, w.high), states)
            states, info = batch.step(noise, states, lambda: kernel_under(w.high))
            is_in = batch.each(lambda state: state.cache[1], states, -1)
            shares = jnp.mean(is_in, axis=1, dtype=w.high.dtype)
            w = w.add(
                (jnp.where(t < half, schedule(t.astype(int)), 0) * (shares - 1 / m)).astype(shares.dtype)
            )
            status |= info.status | flag(~jnp.any(is_in, axis=0), Status.INVALID_PARAMETER)
            return states, w, visits + is_in * (t >= half), status

        w, status = CompensatedSum.of(jnp.zeros(m, start.logdensity.dtype)), jnp.zeros(chains, jnp.int32)
        carry = (batch.copies(), w, jnp.zeros((m, chains), int), status)
        (_, w, visits, status), _ = drive(step, carry, lambda t: (t, batch.noise(t)), num_steps)
        status = union(status) | flag(~jnp.isfinite(start.logdensity), Status.INVALID_START)
        return _masses(w.high, visits.T, status, chains * (num_steps - half))

    result, inputs = detached(run)
    return no_gradient(result, inputs, "samc has no derivative; use Chains.expectation of an indicator")


def _penalized(state: State, w: Array) -> State:
    height, is_in = state.cache
    return state._replace(logdensity=height - jnp.sum(jnp.where(is_in, w, 0)))


def _masses(w: Array, visits: Array, status: Array, num_samples: int) -> Estimate:
    """The ratio estimate from each chain's visits to each region, and its error by the delta method."""
    chains, counts = len(visits), jnp.mean(visits, axis=0, dtype=w.dtype)
    is_seen = counts > 0
    masses = jax.nn.softmax(w + jnp.log(counts))
    relative = visits.astype(w.dtype) / jnp.where(is_seen, counts, 1)[None]
    influence = relative - jnp.sum(relative * masses[None], axis=1, keepdims=True)
    # For a mass near 1 that difference is all rounding, so take it from the others, as the masses sum to 1.
    is_largest = jnp.arange(len(w)) == jnp.argmax(masses)
    others = jnp.sum(jnp.where(is_largest, 0, masses)[None] * influence, axis=1, keepdims=True)
    influence = jnp.where(is_largest[None], -others / jnp.max(masses), influence)
    error = jnp.where(is_seen, jnp.std(influence, axis=0, ddof=1) / chains**0.5, jnp.nan)
    status |= flag(~jnp.all(is_seen), Status.NO_VARIATION) | flag(
        jnp.any(jnp.isnan(masses)), Status.NOT_FINITE
    )
    status |= flag(jnp.any(is_seen & jnp.any(visits == 0, axis=0)), Status.NOT_MIXED)
    rest = jnp.where(is_largest, jnp.sum(jnp.where(is_largest, 0, masses)), 1 - masses)
    value, stderr, ess = invalidate(
        is_fatal(status), (masses, masses * error, rest / error / (masses * error))
    )
    return Estimate(value, stderr, count_array(num_samples), ess, status, chains - 1)
