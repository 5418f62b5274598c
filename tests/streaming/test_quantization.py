"""Draws that collapse onto a few floats are flagged where that biases the estimate, and only there."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmc
from jmc import distributions as d

INACCURATE = int(jmc.Status.INACCURATE)
MANY = {"num_samples": 20_000}
POLES, SQUEEZED, LATTICE = d.Beta(0.1, 0.1), d.TruncatedNormal(2.0, 1e-4, 0.0, 1.0), d.Normal(1e7, 0.7)


def mean(fn, dist, **options):
    return lambda key: jmc.expectation(key, fn, dist, **MANY, **options)


def near_one(x):
    return jnp.log1p(-x)


def decay(offset, high=1.0):
    return lambda key: jmc.integrate(
        key, lambda t: jnp.exp(offset - t), offset, offset + high, num_samples=4096, method="sobol"
    )


BIASED = {
    "a pile at 1": mean(near_one, POLES),
    "all at a bound": mean(SQUEEZED.log_prob, SQUEEZED),
    "a box far out": decay(2459000.0),
    "a spread of one float": mean(lambda x: (x - 1e7) ** 2, LATTICE),
}
FURTHER = {
    "a pile at 0": mean(jnp.log, d.Gamma(0.01)),
    "a half-line far out": decay(2459000.0, math.inf),
    "a long run": lambda key: jmc.expectation(key, near_one, POLES, num_samples=10**6),
    "a long run in a box": lambda key: jmc.integrate(
        key, lambda t: jnp.exp(2459000.0 - t), 2459000.0, 2459001.0, num_samples=2**20, method="stratified"
    ),
    "an indicator": mean(lambda x: x > 1e4, d.Normal(1e4, 0.01)),
    "one part of many": mean(
        lambda x: near_one(x[1][2]), d.Joint((d.Poisson(2.0), d.Beta(np.full(3, 0.1), 0.1)))
    ),
    "a running estimate": lambda key: jmc.running_expectation(key, near_one, POLES, **MANY),
    "importance": lambda key: jmc.importance_expectation(key, near_one, POLES.log_prob, POLES, **MANY),
    "a weighted sample": lambda key: jmc.importance_sample(key, POLES.log_prob, POLES, **MANY).expectation(
        near_one
    ),
    "exact draws": lambda key: jmc.normal_tail_sample(key, 3000.0, **MANY).expectation(
        lambda z: z > 3000.0003
    ),
    "chains": lambda key: jmc.mcmc.sample(
        key, jmc.mcmc.random_walk(LATTICE.log_prob, 2.0), 1e7, **MANY
    ).expectation(lambda x: x > 1e7),
}
SOUND = {
    "a pile that does not matter": (mean(lambda x: x, POLES), 0.5),
    "an offset with floats enough": (mean(lambda x: (x - 1e4) ** 2, d.Normal(1e4, 1.0)), 1.0),
    "a true atom": (mean(lambda x: x == 0.5, d.from_inverse_cdf(lambda u: jnp.minimum(u, 0.5))), 0.5),
    "a box at an offset": (decay(300.0), 1 - math.exp(-1)),
}


@pytest.mark.sweep
@pytest.mark.parametrize("name", [*BIASED, *(pytest.param(name, marks=pytest.mark.slow) for name in FURTHER)])
def test_a_bias_is_flagged(key, name):
    assert (BIASED | FURTHER)[name](key).status & INACCURATE


@pytest.mark.parametrize("name", SOUND)
def test_no_bias_is_not(key, name):
    run, answer = SOUND[name]
    estimate = jmc.check(run(key))
    assert abs(estimate.value - answer) < 4 * estimate.stderr


@pytest.mark.slow
def test_float64_is_the_remedy(key, x64):
    estimate = jmc.check(decay(2459000.0)(key))
    assert abs(estimate.value - (1 - math.exp(-1))) < 4 * estimate.stderr


def test_the_check_leaves_derivatives_alone(key):
    slope = jax.grad(lambda shape: jmc.expectation(key, lambda x: x, d.Gamma(shape), **MANY).value)(3.0)
    assert slope == pytest.approx(1.0, abs=0.02)
