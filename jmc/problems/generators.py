"""Linear congruential generators, good and poor. They use no key, so one run is enough."""

import jax.numpy as jnp
from jax import Array

from jmc import lcg
from jmc.problems.problem import Values, problem


@problem(known={"value": [4, 6, 16, 15]}, runs=1)
def small_generator(key: Array) -> dict[str, Array]:
    """The four states of x -> (5 x + 3) mod 17 that follow 7."""
    return {"value": lcg.sequence(7, num_samples=4, multiplier=5, increment=3, modulus=17)}


@problem(known=lambda p: {"value": pow(16807, p["num_samples"], 2**31 - 1)}, runs=1)
def minimal_standard(key: Array, num_samples: int = 10_000) -> dict[str, Array]:
    """The 10,000th state of x -> 16807 x mod (2^31 - 1) from 1, which is Park and Miller's check."""
    return {"value": lcg.sequence(1, num_samples=num_samples)[-1]}


def _known_period(params: Values) -> Values:
    periods = {31: 30, 32: 8}
    return {"value": periods[params["modulus"]]} if params["modulus"] in periods else {}


@problem(known=_known_period, runs=1)
def poor_generator(key: Array, modulus: int = 32) -> dict[str, Array]:
    """The period of x -> 13 x from 1: only 8 modulo 32, but 30 modulo 31."""
    return {"value": jnp.asarray(lcg.period(1, multiplier=13, modulus=modulus), jnp.uint32)}
