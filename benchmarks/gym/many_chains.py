"""Gradients for each of 1,024 chains, until their second moments are right.

They are right when the squared error of every coordinate's mean square, over that square's variance, is below
`MAX_BIAS`. Independent draws would leave 0.001 on average, and about 0.01 at the worst of 500 coordinates.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jmc
from benchmarks.gym.few_chains import starts

CHAINS, MAX_BIAS = 1024, 0.02


def worst_bias(logdensity, dimension):
    """A function of the coordinates' mean squares. Its reference is a long run, with a key of its own."""
    kernel, key = jmc.mcmc.hmc(logdensity), jax.random.key(2**31 - 1, impl="philox4x32")
    options = {"num_chains": 32, "num_samples": 1000, "thin": 2, "per_chain": False}
    squares = jmc.mcmc.sample(key, kernel, jnp.zeros(dimension), **options).samples ** 2
    mean, variance = squares.mean(axis=(0, 1)), squares.var(axis=(0, 1))
    return lambda mean_squares: jnp.max((mean_squares - mean) ** 2 / variance)


def ours(logdensity, dimension, bias, seed):
    """The gradients until `num_warmup="auto"` stops by itself, and the bias of the next draw."""
    key, kernel = jax.random.key(seed, impl="philox4x32"), jmc.mcmc.hmc(logdensity)
    options = {"num_chains": CHAINS, "num_samples": 1, "num_warmup": "auto", "per_chain": True}
    chains = jmc.mcmc.sample(key, kernel, starts(seed, CHAINS, dimension), **options)
    return float(chains.num_evaluations) / CHAINS, float(bias(jnp.mean(chains.samples**2, axis=(0, 1))))


def blackjax_laps(logdensity, dimension, bias, seed):
    """The gradients until its bias is first small enough, which only the reference can tell; or infinity."""
    from blackjax.adaptation.laps import laps

    info, per_step, *_ = laps(
        logdensity,
        lambda key: jax.random.uniform(key, (dimension,), minval=-2, maxval=2),
        dimension,
        num_steps1=1000,
        num_steps2=1500,
        num_chains=CHAINS,
        mesh=jax.sharding.Mesh(jax.devices()[:1], "chains"),
        rng_key=jax.random.key(seed),
        observables_for_bias=jnp.square,
        contract=bias,
    )
    early, late = info["phase_1"], info["phase_2"]
    costs = np.r_[np.ones(len(early["bias"])), per_step * np.asarray(late["steps_per_sample"])]
    is_right = np.r_[early["bias"], late["bias"]] < MAX_BIAS
    return np.cumsum(costs)[np.argmax(is_right)] if is_right.any() else np.inf
