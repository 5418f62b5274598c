import jax.numpy as jnp

import jmc
from jmc.distributions import Normal
from tests.contract.case import Case

NORMAL = Normal(0.0, 1.0)


def smc(key, x):
    return jmc.smc(
        key, lambda y: -jnp.square(y - x) / 8, NORMAL, num_particles=64, num_scouts=100
    ).log_evidence


def parallel_tempering(key, x):
    options = {"num_samples": 100, "num_warmup": 80, "num_temperatures": 3, "num_chains": 8}
    chains = jmc.parallel_tempering(
        key,
        lambda y: -jnp.square(y - x) / 8,
        NORMAL,
        kernel_fn=lambda fn: jmc.mcmc.random_walk(fn, 2.0),
        **options,
    )
    return chains.log_evidence


def rare_event(key, x):
    """Its scores are whole numbers, so that rounding cannot change the order of the particles."""
    options = {"threshold": 8.0, "num_samples": 512, "num_scouts": 16}
    return jmc.rare_event(key, lambda y: jnp.floor(2 * y), Normal(x, 1.0), **options)


def run_particles(key, x):
    walk = jmc.extend.FeynmanKac(
        start=lambda key, count: (jnp.zeros(count), jnp.zeros(count), None),
        propagate=lambda key, now: (now.particles + jmc.extend.normal(key, now.particles.shape), None),
        weigh=lambda now: -jnp.square(now.particles - x) / 8,
    )
    return jmc.extend.run_particles(key, walk, num_particles=256, num_steps=3)[0].log_evidence


CASES = [
    Case("run_particles", run_particles),
    Case("smc", smc),
    Case("rare_event", rare_event),
    Case("parallel_tempering", parallel_tempering),
]
