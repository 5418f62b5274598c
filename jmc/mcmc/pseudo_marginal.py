"""Metropolis-Hastings for a density that can only be estimated."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jmc.caching.forms import builder
from jmc.core.arguments import scalar_valued
from jmc.core.trees import PyTree, select
from jmc.execution.driver import drive
from jmc.extend import Info, Kernel, State
from jmc.mcmc.adaptation import tune
from jmc.mcmc.batch import ChainBatch, Counts
from jmc.mcmc.random_walk import random_walk

# This share of warm-up tunes the scale. The rest takes exact steps, so that the chains reach their true law.
TUNING_SHARE = 0.75
# What stands for an estimate of 0 at the start, which need not mean that the density is 0 there.
LOG_OF_ZERO = -1e30


@builder
def pseudo_marginal(
    logdensity_fn: Callable[[Array, PyTree], Any], scale: PyTree = None, *, support: PyTree = None
) -> Kernel:
    """Random-walk Metropolis with an unbiased estimate in the place of the density.

    Each proposal gets a new estimate, and the chain keeps the estimate with which it arrived. The draws then
    have exactly the target's law, however noisy the estimate is. With a particle filter's likelihood, this is
    particle marginal Metropolis-Hastings.

    A chain sticks after an estimate that was too high. So `sample` measures the variance of the log-estimate,
    as `Chains.noise_variance`, and sets `TOO_NOISY` if it is above 4. Near 1 is best.

    Args:
        logdensity_fn: `logdensity_fn(key, position)` is the log of an unbiased estimate of the target's
            density, which may be unnormalised. An estimate of 0 is -inf.
        scale: As for `random_walk`. With None, `sample` learns a full matrix during warm-up.
        support: As for `random_walk`.

    >>> import jax, jmc
    >>> def noisy(key, x):
    ...     return -0.5 * (x - 3) ** 2 + jax.random.normal(key)
    >>> chains = jmc.mcmc.sample(jax.random.key(0), jmc.mcmc.pseudo_marginal(noisy), 0.0, num_samples=2000)
    >>> round(float(chains.expectation().value)), round(float(chains.noise_variance))
    (3, 1)

    References:
        Andrieu and Roberts (2009), The pseudo-marginal approach for efficient Monte Carlo computations.
        Andrieu, Doucet and Holenstein (2010), Particle Markov chain Monte Carlo methods.
    """
    log_estimate = scalar_valued("logdensity_fn", logdensity_fn, "key, position")

    def walk(key: Array) -> Kernel:
        return random_walk(lambda x: log_estimate(key, x), scale, support=support)

    def first_estimate(position: PyTree) -> Array:
        value = log_estimate(jax.random.key(0), position)
        return jnp.where(value == -jnp.inf, LOG_OF_ZERO, value)

    plain = random_walk(first_estimate, scale, support=support)

    def draw_noise(key: Array, state: State, num_chains: int) -> tuple[PyTree, Array]:
        walk_key, estimate_key = jax.random.split(key)
        return plain.noise(walk_key, state, num_chains), jax.random.split(estimate_key, num_chains)

    def move(noise: tuple[PyTree, Array], state: State) -> tuple[State, Info]:
        return walk(noise[1]).move(noise[0], state)

    def refresh_and_move(noise: tuple[PyTree, Array], state: State) -> tuple[State, Info]:
        """Estimate the present density anew too. That is not exact, but it cannot stick."""
        refresh_key, move_key = jax.random.split(noise[1])
        fresh = walk(refresh_key).start(state.position)
        logdensity, cache = select(jnp.isfinite(fresh.logdensity), fresh[1:3], state[1:3])
        return move((noise[0], move_key), state._replace(logdensity=logdensity, cache=cache))

    def warm_up(
        batch: ChainBatch, states: State, num_steps: int, is_fresh: bool, report: Callable[[Any, Array], Any]
    ) -> tuple[State, Counts]:
        """Exact chains accept rarely at any scale if the noise is large, so their rate cannot tune it."""
        counts, num_tuning = Counts.zeros(batch.size), int(TUNING_SHARE * num_steps) if scale is None else 0
        if num_tuning:
            refreshing = batch.of(dataclasses.replace(batch.kernel, move=refresh_and_move), batch.template)
            states, counts = tune(refreshing, states, num_tuning, is_fresh=is_fresh, report=report)

        return drive(
            batch.counted_step,
            (states, counts),
            lambda t: batch.noise(num_tuning + t),
            num_steps - num_tuning,
            end_block=lambda both, t: report(both, num_tuning + t),
        )[0]

    goal = None if scale is not None else _acceptance_goal
    return dataclasses.replace(
        plain, noise=draw_noise, move=move, goal=goal, warm_up=warm_up, log_estimate=log_estimate
    )


def _acceptance_goal(dimension: int) -> float:
    """The rate at which a refreshing chain has about the best step, 2.5 / sqrt(dimension).

    That step hardly depends on the noise: Sherlock, Thiery, Roberts and Rosenthal (2015). The rate was set on
    normal targets of 1 to 5 dimensions, with noise of variance 0 to 3.
    """
    return 0.25 + 0.18 / dimension
