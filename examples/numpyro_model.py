"""Sample a NumPyro model's posterior with 512 self-tuned chains."""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.infer.util import initialize_model

import jmc

DOSE = jnp.array([-1.0, -0.5, 0.0, 0.5, 1.0])
RESPONDED = jnp.array([2, 5, 9, 15, 18])  # of 20 at each dose


def model():
    intercept = numpyro.sample("intercept", dist.Normal(0, 5))
    slope = numpyro.sample("slope", dist.HalfNormal(5))
    numpyro.sample("responded", dist.Binomial(20, logits=intercept + slope * DOSE), obs=RESPONDED)


model_key, key = jax.random.split(jax.random.key(0, impl="philox4x32"))
start, potential, constrain, _ = initialize_model(model_key, model)

# The chains move on NumPyro's unconstrained scale, and keep each draw on the model's own.
kernel = jmc.mcmc.random_walk(lambda position: -potential(position))
chains = jmc.mcmc.sample(key, kernel, start.z, num_samples=50, num_chains=512, thin=10, keep=constrain)
print(chains.summary())
print("The dose at which half respond:", chains.expectation(lambda p: -p["intercept"] / p["slope"]))
