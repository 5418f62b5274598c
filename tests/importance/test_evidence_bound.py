import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jmc
from jmc.distributions import Bernoulli, Normal


def log_joint(z, y=1.0, prior_mean=0.0):
    """The posterior is N((y + prior_mean) / 2, 1 / 2), and the evidence N(y; prior_mean, 2)."""
    return Normal(prior_mean, 1.0).log_prob(z) + Normal(z, 1.0).log_prob(y)


@pytest.mark.slow
def test_the_elbo_and_its_derivatives_in_proposal_and_target(key):
    def bound(loc, prior_mean):
        return jmc.evidence_bound(
            key, lambda z: log_joint(z, 1.0, prior_mean), Normal(loc, 1.0), num_samples=40_000
        )

    found, evidence = bound(0.0, 0.0), Normal(0.0, 2**0.5).log_prob(1.0)
    assert found.status == 0 and abs(found.value - (evidence - (0.75 - np.log(2) / 2))) < 4 * found.stderr
    slopes = jax.grad(lambda *args: bound(*args).value, (0, 1))(0.0, 0.0)
    np.testing.assert_allclose(slopes, [1.0, 0.0], atol=0.04)


def test_more_particles_close_the_gap(key):
    one, many = (
        jmc.evidence_bound(key, log_joint, Normal(0.0, 1.0), num_samples=2000, num_particles=k)
        for k in (1, 200)
    )
    evidence = Normal(0.0, 2**0.5).log_prob(1.0)
    assert one.value < evidence - 0.2 and abs(many.value - evidence) < 0.001 + 4 * many.stderr


@pytest.mark.slow
def test_a_discrete_proposal_takes_the_score_function(key):
    def exact(p):
        return p * (jnp.log(0.8) - jnp.log(p)) + (1 - p) * (jnp.log(0.2) - jnp.log(1 - p))

    slope = jax.grad(
        lambda p: jmc.evidence_bound(key, Bernoulli(0.8).log_prob, Bernoulli(p), num_samples=40_000).value
    )
    np.testing.assert_allclose(slope(0.4), jax.grad(exact)(0.4), atol=0.05)


def encoder():
    return eqx.nn.MLP("scalar", 2, width_size=8, depth=1, activation=jnp.tanh, key=jax.random.key(0))


def encoded(model, y=1.0):
    loc, log_scale = model(jnp.asarray(y))
    return Normal(loc, jnp.exp(log_scale))


@pytest.mark.slow
def test_an_equinox_encoder_trains(key):
    model, optimizer = encoder(), optax.adam(optax.linear_schedule(0.03, 0.0, 400))

    @eqx.filter_jit
    def step(model, state, key):
        def loss(model):
            def bound(key, y):
                return jmc.evidence_bound(
                    key, lambda z: log_joint(z, y), encoded(model, y), num_samples=16, num_particles=2
                )

            return -jax.vmap(bound)(jax.random.split(key), jnp.array([-1.0, 2.0])).value.sum()

        updates, state = optimizer.update(eqx.filter_grad(loss)(model), state)
        return eqx.apply_updates(model, updates), state

    state = optimizer.init(eqx.filter(model, eqx.is_array))
    for step_key in jax.random.split(key, 400):
        model, state = step(model, state, step_key)
    found = [[encoded(model, y).loc, encoded(model, y).scale] for y in (-1.0, 2.0)]
    np.testing.assert_allclose(found, [[-0.5, 0.5**0.5], [1.0, 0.5**0.5]], atol=0.1)


@pytest.mark.slow
def test_fit_proposal_takes_an_equinox_module(key):
    fit = jmc.fit_proposal(
        key, log_joint, encoded, encoder(), optax.adam(0.02), num_steps=200, num_samples=256
    )
    assert fit.status == 0 and fit.params.activation is jnp.tanh
    np.testing.assert_allclose(
        [encoded(fit.params).loc, encoded(fit.params).scale], [0.5, 0.5**0.5], atol=0.02
    )
