"""Exact draws from a posterior with no closed form, and how much they owe to the prior.

Eight batches of parts were tested at different stresses. A part fails with probability
sigmoid(theta + stress), and theta has a N(0, 2^2) prior. The posterior is log-concave, so adaptive rejection
needs no tuning, and its independent draws need no warm-up and no check of convergence.
"""

import jax
import jax.numpy as jnp

import jmc
from jmc.distributions import Normal, StudentT

stress = jnp.linspace(-1.5, 2.0, 8)
tested = jnp.array([10, 10, 12, 12, 10, 8, 8, 6])
failed = jnp.array([0, 1, 0, 2, 3, 3, 5, 4])


def log_posterior(theta, prior_scale):
    logits = theta + stress
    log_likelihood = jnp.sum(failed * logits - tested * jax.nn.softplus(logits))
    return log_likelihood + Normal(0.0, prior_scale).log_prob(theta)


def failure_probability(prior_scale, key):
    """The posterior mean of the failure probability at stress 0."""
    draws = jmc.adaptive_rejection_sample(
        key, lambda theta: log_posterior(theta, prior_scale), num_samples=10_000
    )
    estimate = draws.expectation(jax.nn.sigmoid)
    return estimate.value, (draws, estimate)


key = jax.random.key(0, impl="philox4x32")
slope, (draws, estimate) = jax.jit(jax.grad(failure_probability, has_aux=True))(2.0, key)
jmc.check(estimate)

low, high = jnp.quantile(draws.samples, jnp.array([0.025, 0.975]))
print(f"{len(draws.samples)} draws from {draws.num_evaluations} evaluations of the posterior")
print(f"95% credible interval for theta: ({low:.3f}, {high:.3f})")
print(f"failure probability at stress 0: {estimate.value:.4f} +- {estimate.stderr:.4f}")
print(f"its derivative in the prior's scale: {slope:.4f}")

sceptical = draws.reweight(
    lambda theta: StudentT(4.0, 0.0, 0.5).log_prob(theta) - Normal(0.0, 2.0).log_prob(theta)
)
other = jmc.check(sceptical.expectation(jax.nn.sigmoid))
print(f"under a narrow Student t prior: {other.value:.4f} +- {other.stderr:.4f}")
