import jax
import jax.numpy as jnp
import numpy as np

import jmc
from jmc.distributions import Normal
from tests.contract.case import Case

SERIES = np.array([0.5, np.nan, -0.3, 0.4])


def model(x):
    """Its observations say so little that no resampling is due, whose choices a rounding could change."""
    return jmc.filtering.Model(Normal(0.0, x), lambda z, t: Normal(z / 2, x), lambda z, t: Normal(z, 3.0))


def filtered(key, x):
    result = jmc.filtering.particle_filter(key, model(x), SERIES, num_particles=64)
    return {"values": (result.log_likelihood.value, result.mean.stderr), "status": result.status}


def paths(key, x):
    sample = jmc.filtering.particle_smoother(key, model(x), SERIES, num_particles=256, num_paths=16)
    return {"paths": sample.samples, "status": sample.status}


def chains(key, x):
    kernel = jmc.mcmc.pseudo_marginal(lambda key, z: -jnp.square(z / x) + jax.random.normal(key) / 2)
    return jmc.mcmc.sample(key, kernel, 0.5, num_samples=6, num_warmup=16)


CASES = [Case("particle_filter", filtered), Case("particle_smoother", paths), Case("pseudo_marginal", chains)]
