import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jmc
from jmc import backend
from jmc.distributions import Exponential, Normal
from tests.integration.test_expectation_gradients import assert_derivative

NORMAL = Normal(0.0, 1.0)


@pytest.mark.slow
def test_nan_outside_the_support_spoils_neither_value_nor_gradient(key, monkeypatch):
    # With blocks of 32 and a proposal that is mostly outside, some blocks have no draw that counts.
    monkeypatch.setattr(backend, "block_elements", lambda: 32)

    def estimate(key, t):
        def logdensity(x):
            return jnp.where(x > 0, (t[0] - 1) * jnp.log(x) - x, -jnp.inf)

        return jmc.importance_expectation(
            key, lambda x: t[1] * jnp.log(x), logdensity, Normal(-15.0, 12.0), num_samples=4001
        )

    assert_derivative(estimate, [3.0, 2.0], [2 * special.polygamma(1, 3), special.digamma(3)], key)


def test_a_rare_event_in_the_targets_parameter_whatever_the_proposals(key):
    def estimate(key, t):
        target, proposal = Normal(t[0], 1.0), Normal(t[0] + t[1], 1.0)
        return jmc.importance_expectation(
            key, lambda x: 1e5 * (x > 4.5), target.log_prob, proposal, num_samples=1024, self_normalize=False
        )

    assert_derivative(estimate, [0.0, 4.5], [1e5 * stats.norm.pdf(4.5), 0.0], key)


@pytest.mark.slow
def test_the_log_evidence_with_a_laplace_proposal_and_the_proposal_itself(key):
    def estimate(key, shape):
        def log_joint(x):
            return shape * x - jnp.exp(x)

        proposal = jmc.laplace_proposal(log_joint, 0.0)
        wider = jax.tree.map(lambda leaf: 1.5 * leaf if leaf.ndim == 2 else leaf, proposal)
        evidence = jmc.importance_sample(key, log_joint, wider, num_samples=1024).log_evidence
        return jmc.Estimate(
            jnp.stack([evidence.value, proposal.loc, proposal.scale_matrix[0, 0]]), 0, 0, 0, 0
        )

    assert_derivative(estimate, 9.0, [special.digamma(9), 1 / 9, -1 / 81], key)


@pytest.mark.slow
def test_reweighting_and_smoothing_keep_the_derivative(key):
    def estimate(key, tilt):
        sample = jmc.WeightedSample(NORMAL.sample(key, (1024,)), jnp.zeros(1024))
        return sample.reweight(lambda x: tilt * x).smooth().expectation(lambda x: x)

    assert_derivative(estimate, 0.2, 1.0, key)


def tilted(t):
    return jmc.WeightedSample(jnp.arange(8.0), t * jnp.arange(8.0))


def plain(key, fn, logdensity_fn, proposal):
    return jmc.importance_expectation(
        key, fn, logdensity_fn, proposal, num_samples=8, self_normalize=False
    ).value


@pytest.mark.parametrize(
    ("output", "message"),
    [
        (lambda k, t: tilted(t).resample(k, 4).sum(), "resampling"),
        (lambda k, t: tilted(t).quantile(0.5), "quantile"),
        (
            lambda k, t: tilted(1.0).reweight(lambda x: jnp.where(x > t, -x, -jnp.inf)).log_evidence.value,
            "log_ratio_fn jumps",
        ),
        (lambda k, t: plain(k, abs, NORMAL.log_prob, Exponential(1.0, loc=t)), "support"),
    ],
)
def test_a_derivative_that_cannot_be_had_raises(key, output, message):
    assert jax.eval_shape(output, key, 0.5).shape == ()
    with pytest.raises(TypeError, match=message):
        jax.eval_shape(jax.grad(lambda t: output(key, t)), 0.5)


@pytest.mark.slow
def test_reverse_mode_memory_does_not_grow_with_the_draws(key):
    def memory(num_samples):
        def mean(loc):
            target = Normal(loc, 1.0)
            return jmc.importance_expectation(
                key, abs, target.log_prob, NORMAL, num_samples=num_samples
            ).value

        return jax.jit(jax.grad(mean)).lower(np.float32(0)).compile().memory_analysis().temp_size_in_bytes

    assert memory(2**30) < 1.2 * memory(2**20)


@pytest.mark.slow
def test_a_moving_edge_is_followed_though_few_blocks_have_any_weight(key, monkeypatch):
    monkeypatch.setattr(backend, "block_elements", lambda: 1024)

    def mean(t):
        target, proposal = jmc.distributions.Uniform(t, 4.2), jmc.distributions.Normal(0.0, 1.0)
        return jmc.importance_expectation(
            key, lambda x: x, target.log_prob, proposal, num_samples=2**20
        ).value

    value, slope = jax.jit(jax.value_and_grad(mean))(3.7)
    # About 100 draws have any weight, and at least a quarter of them cross the edge.
    assert abs(value - 3.95) < 0.3 and abs(slope - 0.5) < 4 * 0.5 / np.sqrt(25)


@pytest.mark.slow
def test_the_advice_on_resampling_gives_a_filters_score(key):
    def log_likelihood(key, t, hold=lambda x: x):
        """A filter for a constant state, N(0, 1), that is seen twice as t with unit noise."""
        first_key, second_key = jax.random.split(key)
        states = jnp.sort(jax.random.normal(first_key, (500,)))
        first = jmc.WeightedSample(states, NORMAL.log_prob(t - states))
        survivors = hold(first).resample(second_key, 500)
        log_weights = jnp.log(jnp.mean(jnp.exp(first.log_weights))) + NORMAL.log_prob(t - survivors)
        return jmc.WeightedSample(survivors, log_weights).log_evidence

    with pytest.raises(TypeError, match=r"jmc\.derivative.*jmc\.filtering\.particle_filter"):
        jax.eval_shape(jax.grad(lambda t: log_likelihood(key, t).value), 1.0)
    exact = -2 / 3  # the log-likelihood is -t^2 / 3, and a constant
    score = jmc.derivative(key, log_likelihood, 1.0, method="differences")
    assert abs(score.value - exact) < 4 * score.stderr < 0.1
    # Holding the weights gives -1/2 for the first observation and -1/3 for the second.
    held_score = jax.grad(lambda t, key: log_likelihood(key, t, jax.lax.stop_gradient).value)
    held = np.asarray(jax.jit(jax.vmap(held_score, (None, 0)))(1.0, jax.random.split(key, 64)))
    assert abs(held.mean() + 5 / 6) < 4 * stats.sem(held) < 0.1
