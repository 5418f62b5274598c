"""Fit a stochastic epidemic to daily counts of cases: first by gradient ascent, then by particle MCMC."""

import jax
import jax.numpy as jnp
import optax

import jmc
from jmc.distributions import Binomial, Poisson
from jmc.filtering import Model, particle_filter

POPULATION, FIRST_CASES, REPORTED_SHARE = 1000, 10, 0.6
# One outbreak of this model, with an infection rate of 0.6 a day and a recovery rate of 0.25.
CASES = jnp.array(
    [1, 5, 13, 13, 20, 26, 32, 46, 24, 44, 35, 38, 53, 31, 37, 29, 33, 20, 12, 11, 9, 2, 7, 4, 6]
)


def epidemic(log_rates):
    """The state holds the counts at the start of a day, which are certain, and that day's random events.

    Each event has a density of its own, which is what gives the filter a gradient in its rate.
    """
    infection, recovery = jnp.exp(log_rates)

    def day(healthy, ill):
        return {
            "healthy": healthy,
            "ill": ill,
            "infections": Binomial(healthy, -jnp.expm1(-infection * ill / POPULATION)),
            "recoveries": Binomial(ill, -jnp.expm1(-recovery)),
        }

    def next_day(state, t):
        return day(
            state["healthy"] - state["infections"], state["ill"] + state["infections"] - state["recoveries"]
        )

    def reports(state, t):
        return Poisson(REPORTED_SHARE * state["infections"] + 0.1)

    return Model(day(POPULATION - FIRST_CASES, FIRST_CASES), next_day, reports)


def log_likelihood(key, log_rates, num_particles):
    return particle_filter(key, epidemic(log_rates), CASES, num_particles=num_particles).log_likelihood.value


optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 100))


def ascend(carry, key):
    log_rates, state = carry
    gradient = jax.grad(log_likelihood, argnums=1)(key, log_rates, 512)
    updates, state = optimizer.update(-gradient, state)
    return (optax.apply_updates(log_rates, updates), state), None


ascent_key, chain_key = jax.random.split(jax.random.key(0, impl="philox4x32"))
guess = jnp.log(jnp.array([0.4, 0.1]))
(best, _), _ = jax.lax.scan(ascend, (guess, optimizer.init(guess)), jax.random.split(ascent_key, 100))
print("the most likely rates of infection and recovery:", jnp.exp(best).round(2))


def log_posterior(key, log_rates):
    return log_likelihood(key, log_rates, 64) - 0.5 * jnp.sum((log_rates + 1) ** 2)


kernel = jmc.mcmc.pseudo_marginal(log_posterior)
chains = jmc.mcmc.sample(chain_key, kernel, best, num_samples=1000, num_warmup=400)
print("their posterior means:", jmc.check(chains.expectation(jnp.exp)))
print(f"the variance of the log-likelihood's estimate: {chains.noise_variance:.1f}")
