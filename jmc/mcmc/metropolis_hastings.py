"""Metropolis-Hastings with a user's proposal: symmetric, independent of the state, or any."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jmc.caching.forms import builder
from jmc.core.arguments import check_callable, scalar_valued
from jmc.core.positions import as_position, conform
from jmc.core.trees import PyTree
from jmc.distributions import adapter, noise
from jmc.distributions.adapter import DistributionLike
from jmc.extend import Info, Kernel, State, accept, key_noise
from jmc.extend.kernel import heated_threshold
from jmc.extend.proposals import Move, as_move
from jmc.importance.importance_sampling import proposal_flags


@builder
def metropolis(logdensity_fn: Callable[[PyTree], Any], move: Callable[[Array, PyTree], PyTree]) -> Kernel:
    """The Metropolis algorithm: propose y = move(key, x), and accept with probability min(1, p(y) / p(x)).

    Args:
        logdensity_fn: The target's log-density at one position, which may be discrete.
        move: One of `jmc.moves`, or your own. It must be symmetric, as likely to lead from y to x as from x
            to y, and that cannot be checked. Let it step outside the support, where it is rejected: clipping
            would break the symmetry.

    >>> import jax, jmc
    >>> kernel = jmc.mcmc.metropolis(lambda k: -abs(k), lambda key, k: k + jax.random.randint(key, (), -1, 2))
    >>> int(kernel.step(jax.random.key(0), kernel.init(5))[0].position) in (4, 5, 6)
    True

    Metropolis, Rosenbluth, Rosenbluth, Teller and Teller (1953).
    """
    logdensity = scalar_valued("logdensity_fn", logdensity_fn)
    kernel = as_move(move).kernel(lambda position: State(position, logdensity(position)))

    def start(position: PyTree) -> State:
        position = as_position(position)
        if not isinstance(move, Move):
            position = conform("move", jax.eval_shape(lambda: move(jax.random.key(0), position)), position)
        return kernel.start(position)

    return dataclasses.replace(kernel, start=start)


@builder
def metropolis_hastings(
    logdensity_fn: Callable[[PyTree], Any], proposal_fn: Callable[[PyTree], DistributionLike]
) -> Kernel:
    """Metropolis-Hastings: propose y from q(. | x), and accept with probability min(1, r).

    Here r = p(y) q(x | y) / (p(x) q(y | x)). States may be discrete.

    Args:
        logdensity_fn: The target's log-density at one position.
        proposal_fn: `proposal_fn(x)` is q(. | x), a distribution with `sample` and `log_prob`.

    >>> import jax, jmc
    >>> kernel = jmc.mcmc.metropolis_hastings(lambda x: -x, lambda x: jmc.distributions.Exponential(1 / x))
    >>> bool(kernel.step(jax.random.key(0), kernel.init(1.0))[0].position > 0)
    True

    Hastings (1970), "Monte Carlo sampling methods using Markov chains and their applications".
    """
    logdensity = scalar_valued("logdensity_fn", logdensity_fn)
    check_callable("proposal_fn", proposal_fn, "position")

    def proposal_at(position: PyTree) -> DistributionLike:
        proposal = proposal_fn(position)
        adapter.check_distribution("the value of proposal_fn", proposal, "log_prob")
        return proposal

    def start(position: PyTree) -> State:
        position = as_position(position)
        position = conform("proposal_fn", adapter.draw_type(proposal_at(position)), position)
        return State(position, logdensity(position))

    def move(noise: tuple[Array, Array], state: State) -> tuple[State, Info]:
        key, threshold = noise
        outward = proposal_at(state.position)
        position = adapter.draw(outward, key)
        back = adapter.log_density(proposal_at(position), state.position)
        log_correction = back - adapter.log_density(outward, position)
        proposal = State(position, logdensity(position))
        state, info = accept(
            state, proposal, proposal.logdensity - state.logdensity + log_correction, threshold
        )
        return state, info.flagged(adapter.status_of(outward))

    def reaches_everywhere(position: PyTree) -> bool:
        return adapter.covers_everything(proposal_at(position))

    return Kernel(start, key_noise, move, reaches_everywhere=reaches_everywhere, heated=heated_threshold)


@builder
def independent(logdensity_fn: Callable[[PyTree], Any], proposal: DistributionLike) -> Kernel:
    """The independence sampler: propose y from q, and accept with probability min(1, w(y) / w(x)), w = p / q.

    It mixes fast when w is bounded, so the proposal's tails should be at least as heavy as the target's.
    `sample` flags a proposal that is too light, or that misses a mode, as importance sampling would.

    Args:
        logdensity_fn: The target's log-density at one position.
        proposal: q, a distribution with `sample` and `log_prob`.

    >>> import jax, jmc
    >>> kernel = jmc.mcmc.independent(lambda x: -0.5 * x**2, jmc.distributions.Laplace(0.0, 1.0))
    >>> kernel.step(jax.random.key(0), kernel.init(0.0))[0].position.shape
    ()

    Tierney (1994), "Markov chains for exploring posterior distributions".
    """
    logdensity = scalar_valued("logdensity_fn", logdensity_fn)
    adapter.check_distribution("proposal", proposal, "log_prob")

    def start(position: PyTree) -> State:
        position = conform("proposal", adapter.draw_type(proposal), position)
        return State(position, logdensity(position), cache=adapter.log_density(proposal, position))

    def draw_noise(key: Array, state: State, num_chains: int) -> PyTree:
        draw_key, threshold_key = jax.random.split(key)
        draws = adapter.draw(proposal, draw_key, (num_chains,))
        draws = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), draws)
        return draws, noise.exponential(threshold_key, (num_chains,))

    def move(noise: tuple[PyTree, Array], state: State) -> tuple[State, Info]:
        position, threshold = noise
        proposed = State(position, logdensity(position), cache=adapter.log_density(proposal, position))
        log_ratio = (proposed.logdensity - state.logdensity) + (state.cache - proposed.cache)
        state, info = accept(state, proposed, log_ratio, threshold)
        return state, info.flagged(adapter.status_of(proposal))

    return Kernel(
        start, draw_noise, move, proposal_flags=lambda key, n: proposal_flags(key, logdensity, proposal, n)
    )
