"""Sample a NumPyro model's posterior, and predict from it."""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import jmc

DOSE = jnp.array([-1.0, -0.5, 0.0, 0.5, 1.0])
RESPONDED = jnp.array([2, 5, 9, 15, 18])  # of 20 at each dose


def model(dose, responded=None):
    intercept = numpyro.sample("intercept", dist.Normal(0, 5))
    slope = numpyro.sample("slope", dist.HalfNormal(5))
    numpyro.deterministic("median_dose", -intercept / slope)
    numpyro.sample("responded", dist.Binomial(20, logits=intercept + slope * dose), obs=responded)


chains = jmc.mcmc.sample_numpyro(jax.random.key(0, impl="philox4x32"), model, (DOSE, RESPONDED))
print(chains.summary())

predict = numpyro.infer.Predictive(model, chains.samples, batch_ndims=2)
print("Of 20 at a dose of 0.75, so many respond:", predict(jax.random.key(1), 0.75)["responded"].mean())
