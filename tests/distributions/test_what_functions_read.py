"""A distribution keeps the numbers that its functions read, and noise that is not JAX's is noticed."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmc
from jmc import distributions as d

NESTINGS = {
    "plain": lambda fn: fn,
    "jit": jax.jit,
    "checkpoint": jax.checkpoint,
    "loop": lambda fn: lambda x: jax.lax.fori_loop(0, 1, lambda _, y: fn(y), x),
    "branch": lambda fn: lambda x: jax.lax.cond(x > 0, jax.jit(fn), jnp.zeros_like, x),
}


@pytest.mark.parametrize("nested", NESTINGS.values(), ids=NESTINGS)
def test_an_array_that_is_changed_in_place_leaves_the_distribution_as_it_was(nested):
    data = np.ones(64, np.float32)
    dist = d.from_inverse_cdf(nested(lambda u: jnp.sum(u * data)))
    data *= 2
    assert dist.icdf(0.5) == 32


@pytest.mark.slow
def test_a_table_and_its_density_agree_after_the_data_change(key):
    data = np.zeros(64, np.float32)
    proposal = d.from_logdensity(lambda x: -jnp.mean((x - data) ** 2) / 4)
    data += 1
    found = jmc.importance_sample(key, d.Normal().log_prob, proposal, num_samples=4000).expectation(
        lambda x: x
    )
    assert abs(found.value) < 4 * found.stderr < 0.1


@pytest.mark.parametrize(
    "noise",
    [np.random.normal, random.random, lambda: np.random.default_rng().integers(2**30, size=3).sum() % 2**30],
)
def test_a_simulator_with_frozen_noise_warns(noise):
    with pytest.warns(UserWarning, match="numpy.random") as caught:
        d.from_simulator(lambda key: jax.random.normal(key) + noise())
    assert caught[0].filename == __file__


def test_any_function_with_frozen_noise_warns(key):
    generator = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="numpy.random"):
        jmc.replicate(lambda key: jax.random.normal(key, (7,)) + generator.normal(size=7), key, 3)
