"""Price an Asian option and its sensitivities, with plain and with Sobol points."""

import jax
import jax.numpy as jnp

import jmc

MONTHS, STRIKE, RATE = 12, 100.0, 0.03


def price(spot, volatility, method):
    def payoff(shocks):
        returns = (RATE - volatility**2 / 2) / MONTHS + volatility * shocks / MONTHS**0.5
        average = spot * jnp.mean(jnp.exp(jnp.cumsum(returns)))
        return jnp.exp(-RATE) * jnp.maximum(average - STRIKE, 0.0)

    key, shocks = jax.random.key(0, impl="philox4x32"), jmc.distributions.Normal(jnp.zeros(MONTHS), 1.0)
    estimate = jmc.expectation(key, payoff, shocks, num_samples=2**16, method=method)
    return estimate.value, estimate


with_greeks = jax.jit(jax.grad(price, argnums=(0, 1), has_aux=True), static_argnums=2)
for method in ("iid", "sobol"):
    (delta, vega), estimate = with_greeks(100.0, 0.2, method)
    jmc.check(estimate)
    print(
        f"{method:5}  price {estimate.value:.3f} +- {estimate.stderr:.3f}  delta {delta:.3f}  vega {vega:.2f}"
    )
