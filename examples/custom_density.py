"""Draw from a density that no library has, and differentiate through the draws.

Where is the lighthouse? Its flashes reach a straight shore at Cauchy-distributed places, and with only five
of them the posterior of its position has two modes.
"""

import jax
import jax.numpy as jnp

import jmc
from jmc.distributions import Cauchy, Normal, from_logdensity

flashes = jnp.array([-4.8, -4.1, 0.3, 3.9, 4.4])


def posterior(distance):
    """The position along the shore, given the lighthouse's distance from it."""

    def logdensity(position):
        return Normal(0.0, 10.0).log_prob(position) + Cauchy(position, distance).log_prob(flashes).sum()

    return from_logdensity(logdensity)


@jax.jit
def study(key, distance):
    def summarize(distance):
        dist = posterior(distance)
        draws = dist.sample(key, (100_000,))
        return draws.std(), (dist, draws.mean(), dist.icdf(jnp.array([0.025, 0.975])), dist.sf(0.0))

    return jax.jvp(summarize, (distance,), (1.0,), has_aux=True)


spread, slope, (dist, mean, interval, east) = study(jax.random.key(0, impl="philox4x32"), 1.0)
print(jmc.check(dist))
print(f"mean {mean:.2f}, 95% interval ({interval[0]:.2f}, {interval[1]:.2f}), P(position > 0) = {east:.4f}")
print(f"standard deviation {spread:.2f}, changing by {slope:.2f} per unit of distance")
