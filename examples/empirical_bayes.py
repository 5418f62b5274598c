"""Empirical Bayes: choose a prior by ascending the gradient of the estimated evidence.

Clinics report their successes, y_i ~ Binomial(n_i, sigmoid(x_i)), with x_i ~ N(mean, spread^2). The evidence
is a product of one integral for each clinic, and none has a closed form.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jmc
from jmc.distributions import Normal

rng = np.random.default_rng(0)
trials = rng.integers(10, 60, size=100)
successes = rng.binomial(trials, 1 / (1 + np.exp(-rng.normal(-1.0, 0.7, size=100))))


def log_evidence(params, key, y, n):
    prior = Normal(params["mean"], jnp.exp(params["log_spread"]))

    def log_joint(x):
        return prior.log_prob(x) + y * x - n * jax.nn.softplus(x)

    # Near the clinic's own log odds, and wider than its posterior.
    proposal = Normal(jnp.log((y + 1) / (n - y + 1)), 1.0)
    return jmc.importance_sample(key, log_joint, proposal, num_samples=512).log_evidence.value


def loss(params, key):
    keys = jax.random.split(key, len(trials))
    return -jnp.sum(jax.vmap(log_evidence, (None, 0, 0, 0))(params, keys, successes, trials))


optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 150))


def step(carry, key):
    params, state = carry
    value, grads = jax.value_and_grad(loss)(params, key)
    updates, state = optimizer.update(grads, state)
    return (optax.apply_updates(params, updates), state), -value


start = {"mean": jnp.zeros(()), "log_spread": jnp.zeros(())}
keys = jax.random.split(jax.random.key(0, impl="philox4x32"), 150)
(params, _), history = jax.lax.scan(step, (start, optimizer.init(start)), keys)

print(f"log evidence, but for the binomial coefficients: from {history[0]:.1f} to {history[-1]:.1f}")
print(f"mean {params['mean']:.2f}, spread {jnp.exp(params['log_spread']):.2f} (truly -1 and 0.7)")
