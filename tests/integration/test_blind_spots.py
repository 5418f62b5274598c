"""Derivatives in a distribution where the score function alone would be wrong."""

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
import pytest
from scipy import stats
from scipy.special import expit

import jmc
from jmc import distributions as d
from tests.distributions.foreign_classes import tfd

N, RUNS = 2**14, 16
slow, thorough = pytest.mark.slow, pytest.mark.thorough


def mean_of(fn, dist, **options):
    return lambda key, t: jmc.expectation(key, lambda x: fn(x, t), dist(t), num_samples=N, **options).value


def assert_slope(mean, at, answer, key):
    """The mean of 16 runs is within four standard errors, and one run's error is small beside the answer."""
    slopes = np.float64(jmc.replicate(lambda key: jax.grad(mean, 1)(key, at), key, RUNS, batch_size=1))
    assert abs(slopes.mean() - answer) <= slopes.std(ddof=1) + 1e-5 <= 0.2 * abs(answer)


def slope_of(fn, at):
    return (fn(at * (1 + 1e-6)) - fn(at * (1 - 1e-6))) / (2e-6 * at)


def above(level):
    return lambda x, t: jnp.ravel(x)[0] > level


GAMMA = slope_of(lambda a: stats.gamma.sf(0.01, a), 0.01)
BETA = np.log(0.5) * 0.5**0.1
DIRICHLET = slope_of(lambda a: stats.beta.sf(0.5, a, 0.04), 0.02)


def squashed(t):
    return nd.TransformedDistribution(nd.Normal(t, 30.0), nd.transforms.SigmoidTransform())


def tanh_normal(scale):
    return lambda t: distrax.Transformed(distrax.Normal(t, scale), distrax.Tanh())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fn", "dist", "at", "answer"),
    [
        (lambda x, t: (x > 0.5) + 2 * t, lambda t: d.Beta(1.0, t), 0.1, BETA + 2),
        # The mean of the score is 0 here, by symmetry, though the score is wrong at both ends.
        (above(0), tanh_normal(20.0), 0.0, stats.norm.pdf(0) / 20),
        pytest.param(above(0), tanh_normal(2.5), 0.0, stats.norm.pdf(0) / 2.5, marks=thorough),
        pytest.param(above(0.01), d.Gamma, 0.01, GAMMA, marks=thorough),
        pytest.param(above(0.01), nd.Gamma, 0.01, GAMMA, marks=thorough),
        pytest.param(above(0.5), lambda t: tfd.Beta(1.0, t), 0.1, BETA, marks=thorough),
        pytest.param(above(0.5), lambda t: d.Dirichlet([t, 0.02, 0.02]), 0.02, DIRICHLET, marks=thorough),
        pytest.param(above(0.5), squashed, 0.0, stats.norm.pdf(0) / 30, marks=thorough),
        pytest.param(
            above(0.5), lambda t: tfd.RelaxedBernoulli(0.05, t), 1.0, slope_of(expit, 1.0), marks=thorough
        ),
        pytest.param(
            above(0.5),
            lambda t: d.Mixture([1, 1], [d.Beta(1.0, t), d.Normal()]),
            0.1,
            BETA / 2,
            marks=thorough,
        ),
    ],
)
def test_draws_that_round_to_an_end_of_the_support(key, fn, dist, at, answer):
    assert_slope(mean_of(fn, dist), at, answer, key)


@pytest.mark.thorough
@slow
def test_each_run_takes_its_own_route_and_differences_have_no_second_derivative(key):
    mean, at = mean_of(above(0.5), lambda t: d.Beta(1.0, t)), jnp.array([0.1, 2.0])
    second, first = jax.jit(jax.vmap(jax.jacfwd(lambda t: (jax.grad(mean, 1)(key, t),) * 2, has_aux=True)))(
        at
    )
    # Each tolerance is four standard deviations, or more.
    np.testing.assert_allclose(first, np.log(0.5) * 0.5**at, rtol=0.2)
    np.testing.assert_allclose(second, [np.nan, np.log(0.5) ** 2 / 4], rtol=0.2)


def weights(t):
    return jnp.stack([1 - t, t])


def total(x, t):
    return 3.0 * sum(map(jnp.sum, jax.tree.leaves(x)))


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("dist", "at", "answer"),
    [
        (d.Bernoulli, 0.0, 3),
        (lambda t: d.Mixture(weights(t), [d.Normal(), d.Normal(10.0)]), 0.0, 30),
        *(
            pytest.param(*case, marks=slow)
            for case in [
                (d.Bernoulli, 1e-6, 3),
                (d.Bernoulli, 1.0, 3),
                (d.Poisson, 0.0, 3),
                (lambda t: d.Categorical(weights(t)), 1e-6, 3),
                (lambda t: d.Joint([d.Bernoulli(jnp.full(50, t)), d.Normal(t)]), 0.0, 153),
                (lambda t: nd.Bernoulli(t).expand([4]).to_event(1), 0.0, 12),
                (lambda t: tfd.Sample(tfd.Bernoulli(probs=t), 4), 1e-6, 12),
                (lambda t: distrax.Categorical(probs=weights(t)), 0.0, 3),
                (
                    lambda t: nd.MixtureSameFamily(
                        nd.Categorical(weights(t)), nd.Normal(jnp.array([0, 10.0]))
                    ),
                    0.0,
                    30,
                ),
            ]
        ),
    ],
)
def test_a_chance_at_or_near_zero(key, dist, at, answer):
    assert_slope(mean_of(total, dist), at, answer, key)


def test_a_function_may_be_undefined_at_an_outcome_that_is_masked(key):
    def policy(t):
        return d.Categorical(jax.nn.softmax(jnp.stack([0.0, t, -jnp.inf])))

    assert_slope(mean_of(lambda x, t: t * jnp.array([0.0, 1.0, np.nan])[x], policy), 1.0, 0.92767, key)


def test_the_refusal_of_a_quantile_names_the_draws(key):
    def median(t):
        mixture = d.Mixture(weights(t), [d.Normal(), d.Normal(2.0)])
        return jmc.quantile(key, lambda x: x, mixture, 0.5, num_samples=100).value

    with pytest.raises(TypeError, match="differentiated through its draws"):
        jax.eval_shape(jax.grad(median), 0.5)


@slow
@pytest.mark.parametrize(
    ("dist", "at", "answer"),
    [
        (lambda t: nd.Binomial(10, probs=jnp.array([t, 0.5])), 0.0, np.nan),
        (lambda t: nd.Binomial(10, probs=jnp.array([t, 0.5])), 0.3, 30),
        (lambda t: nd.ZeroInflatedPoisson(t, 20.0), 1e-7, np.nan),
    ],
)
def test_a_rare_chance_that_cannot_be_raised_has_no_derivative(dist, at, answer):
    slope = jax.grad(mean_of(total, dist), 1)(jax.random.key(0), at)
    np.testing.assert_allclose(slope, answer, rtol=0.1)


@pytest.mark.parametrize(
    ("ramp", "height"),
    [
        (lambda x: x / (abs(x) + 1e-8), 2),
        pytest.param(lambda x: jax.nn.relu(x) / jnp.maximum(jax.nn.relu(x), 1e-9), 1, marks=slow),
        pytest.param(lambda x: jnp.clip(1e9 * x, 0, 1), 1, marks=slow),
        pytest.param(lambda x: jax.nn.sigmoid(x / 1e-7), 1, marks=slow),
    ],
)
@pytest.mark.parametrize("is_bare", [False, pytest.param(True, marks=slow)])
def test_a_ramp_too_narrow_for_the_draws_counts_as_a_jump(key, ramp, height, is_bare):
    mean, answer = mean_of(lambda x, t: ramp(x - t), lambda t: d.Normal()), -height * stats.norm.pdf(0.5)
    if is_bare:  # the constants are then inputs of a kept program
        assert jax.grad(mean, 1)(key, 0.5) == pytest.approx(answer, rel=0.2)
    else:
        assert_slope(mean, 0.5, answer, key)
