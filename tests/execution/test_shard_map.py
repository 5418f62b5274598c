"""Derivatives and prebuilt distributions inside a user's `shard_map`. The contract suite has the values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmc
from jmc import distributions as d
from jmc import mcmc


def target(mean):
    return lambda x: -((x - mean) ** 2) / 2


def chains(key, mean):
    return mcmc.sample(
        key, mcmc.random_walk(target(mean), 2.0), 0.0, num_samples=50, num_warmup=5
    ).expectation()


def root(key, mean):
    return jmc.robbins_monro(
        key, lambda key, x: mean + jax.random.normal(key) - x, 0.0, num_steps=200, step_size=0.1
    )


ESTIMATES = {
    "pathwise": lambda key, mean: (
        jmc.expectation(key, jnp.sin, d.Normal(mean, 1.0), num_samples=300_000).value
    ),
    "score": lambda key, mean: (
        jmc.expectation(key, lambda x: x > 0, d.Normal(mean, 1.0), num_samples=16).value
    ),
    "boundary term": lambda key, t: (
        jmc.expectation(key, lambda x: t * (x + t > 0), d.Normal(0.0, 1.0), num_samples=256).value
    ),
    "implicit draws": lambda key, shape: jnp.sum(d.Gamma(shape).sample(key, 3)),
    "importance": lambda key, mean: (
        jmc.importance_expectation(key, jnp.sin, target(mean), d.Normal(0.0, 2.0), num_samples=16).value
    ),
    "rejection": lambda key, mean: (
        jmc.rejection_sample(key, target(mean), d.Laplace(1.0, 1.0), num_samples=16, log_bound=2.0)
        .expectation(jnp.sin)
        .value
    ),
    "chains": lambda key, mean: chains(key, mean).value,
    "root": lambda key, mean: root(key, mean).value,
    "minimum": lambda key, mean: (
        jmc.anneal(key, lambda x: x**2 - mean * x, jmc.moves.gaussian(), 0.0, num_steps=50).energy
    ),
}


def on_each_device(fn):
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("devices",))
    specs = {"in_specs": (jax.P("devices"), jax.P()), "out_specs": jax.P("devices")}
    shared = jax.shard_map(lambda keys, x: fn(keys[0], x)[None], mesh=mesh, **specs)
    return lambda key, x: jnp.sum(shared(key[None], x))


@pytest.mark.sweep
@pytest.mark.slow
@pytest.mark.parametrize("name", ESTIMATES)
def test_the_derivative_in_a_shared_parameter_is_that_of_one_device(key, name):
    alone, shared = (
        jax.jit(jax.grad(fn, 1))(key, 1.0) for fn in (ESTIMATES[name], on_each_device(ESTIMATES[name]))
    )
    assert alone != 0 and float(shared) == pytest.approx(float(alone), rel=1e-3)


def test_a_distribution_of_a_users_function_may_be_built_outside(key):
    dist = d.from_inverse_cdf(lambda u: 2 * jax.nn.softplus(u))
    shared = jax.jit(on_each_device(lambda key, x: x * dist.sample(key)))(key, 1.0)
    assert float(shared) == pytest.approx(float(dist.sample(key)))


@pytest.mark.slow
def test_the_same_inputs_give_a_result_that_all_devices_share(key):
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("devices",))
    for name in ("pathwise", "importance", "rejection", "chains", "root", "minimum"):
        shared = jax.shard_map(ESTIMATES[name], mesh=mesh, in_specs=jax.P(), out_specs=jax.P())
        assert jax.eval_shape(shared, key, 1.0).shape == ()
