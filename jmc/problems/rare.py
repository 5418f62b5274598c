"""Rare events, peaked integrals and paths, which have no obvious proposal."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jmc.core.results import Estimate
from jmc.distributions import BrownianMotion, Normal, from_simulator
from jmc.integration.box import integrate
from jmc.integration.expectations import expectation
from jmc.integration.quantile import quantile
from jmc.problems.problem import Values, problem
from jmc.rare.rare_event import rare_event


@problem(known=lambda params: {"value": float(special.ndtr(-params["distance"]))}, runs=100)
def linear_limit_state(
    key: Array, distance: float = 5.0, dimension: int = 100, num_samples: int = 4096
) -> Estimate:
    """The chance that a sum of normals is so many standard deviations high, by subset simulation."""
    dist, threshold = Normal(np.zeros(dimension), 1.0), distance * math.sqrt(dimension)
    return rare_event(key, jnp.sum, dist, threshold=threshold, num_samples=num_samples)


def _normal_mean(fn: Callable[[Any], Any], reach: float) -> float:
    """E[fn(Z); |Z| < reach] by the midpoint rule."""
    z = (np.arange(20_000) + 0.5) * (reach / 10_000) - reach
    return float(2 * reach * np.mean(fn(z) * np.exp(-z * z / 2)) / math.sqrt(2 * math.pi))


def four_branches_score(x: Array) -> Array:
    """Two parabolas and two lines, of which any may be crossed."""
    return -jnp.minimum(5 + 0.2 * x[1] ** 2 - abs(x[0]), math.sqrt(2) * (5 - abs(x[1])))


@problem(
    known={"value": 2 * special.ndtr(-5) + _normal_mean(lambda t: 2 * special.ndtr(-5 - 0.2 * t * t), 5)},
    runs=100,
)
def four_branches(key: Array, num_samples: int = 4096) -> Estimate:
    """The failure of a series system that has four separate ways to fail."""
    return rare_event(
        key, four_branches_score, Normal(np.zeros(2), 1.0), threshold=0.0, num_samples=num_samples
    )


@problem(known={"value": _normal_mean(lambda x: special.ndtr((x - 0.1) ** 2 / 2 - 5), 9)}, runs=100)
def parabolic_limit_state(key: Array, num_samples: int = 4096) -> Estimate:
    """The chance of crossing a parabola that comes close at two places."""
    return rare_event(
        key,
        lambda x: x[1] + (x[0] - 0.1) ** 2 / 2,
        Normal(np.zeros(2), 1.0),
        threshold=5.0,
        num_samples=num_samples,
    )


def peaks(x: Array, num_peaks: int) -> Array:
    """The mean of normal densities of variance 1 / 200, evenly spaced along the unit cube's diagonal."""
    centres = (np.arange(1, num_peaks + 1) / (num_peaks + 1)).astype(x.dtype)
    squares = jnp.sum((x[None] - centres[:, None]) ** 2, axis=1)
    return jnp.mean(jnp.exp(x.size * math.log(10 / math.sqrt(math.pi)) - 100 * squares))


def _peaks_integral(params: Values) -> Values:
    centres = np.arange(1, params["num_peaks"] + 1) / (params["num_peaks"] + 1)
    sides = (special.erf(10 * centres) + special.erf(10 * (1 - centres))) / 2
    return {"value": float(np.mean(sides ** params["dimension"]))}


@problem(known=_peaks_integral, runs=30)
def lepage_peaks(key: Array, dimension: int = 8, num_peaks: int = 2, num_samples: int = 180_000) -> Estimate:
    """The integral of narrow peaks in a cube, by VEGAS+."""
    low = np.zeros(dimension)
    return integrate(key, lambda x: peaks(x, num_peaks), low, 1.0, num_samples=num_samples, method="vegas")


SPOT, RATE = 100.0, 0.05


def _asian_price(params: Values) -> Values:
    """The geometric mean is lognormal."""
    n, sigma, strike = params["num_dates"], params["volatility"], params["strike"]
    mean = math.log(SPOT) + (RATE - sigma**2 / 2) * (n + 1) / (2 * n)
    spread = sigma * math.sqrt((n + 1) * (2 * n + 1) / 6) / n
    d = (mean - math.log(strike)) / spread
    price = math.exp(mean + spread**2 / 2) * special.ndtr(d + spread) - strike * special.ndtr(d)
    return {"value": float(math.exp(-RATE) * price)}


@problem(known=_asian_price, runs=100)
def asian_call(
    key: Array,
    strike: float = 100.0,
    volatility: float = 0.2,
    num_dates: int = 64,
    num_samples: int = 16_384,
    construction: str = "pca",
) -> Estimate:
    """The price of a call on a stock's geometric mean over a year, by Sobol points along Brownian paths."""
    times = np.arange(1, num_dates + 1) / num_dates

    def payoff(w: Array) -> Array:
        growth = (RATE - volatility**2 / 2) * float(times.mean()) + volatility * jnp.mean(w)
        return math.exp(-RATE) * jnp.maximum(SPOT * jnp.exp(growth) - strike, 0)

    paths = BrownianMotion(times, construction=construction)
    return expectation(key, payoff, paths, num_samples=num_samples, method="sobol")


def _waiting_quantile(params: Values) -> Values:
    load, q = params["load"], params["q"]
    return {"value": max(math.log(load / (1 - q)) / (1 - load), 0.0)} if load <= 0.5 and 0 < q < 1 else {}


@problem(known=_waiting_quantile, runs=100)
def queue_wait(key: Array, load: float = 0.5, q: float = 0.95, num_samples: int = 10_000) -> Estimate:
    """A quantile of the hundredth customer's wait at a single server, which is close to its steady state."""

    def simulate(key: Array) -> Any:
        services, gaps = jax.random.exponential(key, (2, 100))
        return jax.lax.scan(
            lambda wait, x: (jnp.maximum(wait + x, 0), None), 0 * gaps[0], services - gaps / load
        )[0]

    return quantile(key, lambda wait: wait, from_simulator(simulate), q, num_samples=num_samples)
