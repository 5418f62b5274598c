"""Find the stock level that meets 95% of a week's demand, when demand can only be simulated."""

import jax
import jax.numpy as jnp

import jmc


def shortfall(key, stock):
    """The share of a mean week's demand that one week leaves unmet, less the 5% that is allowed."""
    mood, *days = jax.random.normal(key, (8,))
    demand = jnp.sum(jnp.exp(3 + 0.3 * mood + 0.4 * jnp.array(days)))
    mean_demand = 7 * jnp.exp(3 + (0.3**2 + 0.4**2) / 2)
    return jnp.maximum(demand - stock, 0.0) / mean_demand - 0.05


root = jmc.check(jmc.robbins_monro(jax.random.key(0, impl="philox4x32"), shortfall, 1.0, num_steps=100_000))
low, high = root.interval(0.95)
print(f"Stock {root.value:.1f} units; 95% interval {low:.1f} to {high:.1f}")
