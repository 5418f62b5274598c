"""From a log-density to posterior means, their errors, the evidence and the sensitivity to the prior.

The model is a Poisson regression of yearly counts on time.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm, poisson

import jmc

years = np.arange(30.0)
counts = np.random.default_rng(0).poisson(np.exp(1.0 + 0.04 * years))


def log_prior(params, trend_scale=0.1):
    return norm.logpdf(params["level"], 0.0, 3.0) + norm.logpdf(params["trend"], 0.0, trend_scale)


def log_joint(params):
    return log_prior(params) + jnp.sum(
        poisson.logpmf(counts, jnp.exp(params["level"] + params["trend"] * years))
    )


proposal = jmc.laplace_proposal(log_joint, {"level": 0.0, "trend": 0.0}, df=5)
sample = jmc.importance_sample(jax.random.key(0, impl="philox4x32"), log_joint, proposal, num_samples=20_000)
print("weights:", sample)

sceptical = sample.reweight(lambda params: log_prior(params, 0.02) - log_prior(params))


@jax.jit
def summarise(sample):
    return sample.expectation(lambda params: params["trend"]), sample.log_evidence


for name, weighted in [("N(0, 0.1^2)", sample), ("N(0, 0.02^2)", sceptical)]:
    trend, evidence = jmc.check(summarise(weighted))
    print(
        f"prior {name}: mean trend {trend.value:.4f} +- {trend.stderr:.4f}, "
        f"log evidence {evidence.value:.3f} +- {evidence.stderr:.3f}"
    )
