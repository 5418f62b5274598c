"""Learn a proposal for the rare event P(Z > 4.5) by gradient descent on the estimate's variance."""

import jax
import jax.numpy as jnp
import optax

import jmc
from jmc.distributions import Exponential, Normal

target = Normal(0.0, 1.0)
fit_key, estimate_key = jax.random.split(jax.random.key(0, impl="philox4x32"))


def is_rare(z):
    return z >= 4.5


def proposal(log_rate):
    return Exponential(jnp.exp(log_rate), loc=4.5)


@jax.jit
def estimate(log_rate):
    return jmc.importance_expectation(
        estimate_key, is_rare, target.log_prob, proposal(log_rate), num_samples=4096, self_normalize=False
    )


fit = jmc.fit_proposal(
    fit_key,
    target.log_prob,
    proposal,
    initial_params=0.0,
    optimizer=optax.adam(optax.cosine_decay_schedule(0.2, 200)),
    num_steps=200,
    num_samples=512,
    fn=is_rare,
    self_normalize=False,
)

print(f"exact       {target.sf(4.5):.5e}")
for log_rate in (jnp.float32(0), jmc.check(fit).params):
    tail = estimate(log_rate)
    print(f"rate {jnp.exp(log_rate):.2f}   {tail.value:.5e} +- {tail.stderr:.1e}, ESS {tail.ess:.1e}")
