import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jmc
from jmc import Status
from jmc import distributions as d
from jmc.problems import queue_wait


def pair(key):
    first, second = jax.random.split(key)
    return {"count": jax.random.poisson(first, 3.0), "z": jax.random.normal(second, (2,))}


@pytest.mark.slow
def test_draws_are_pytrees_and_serve_the_estimators(key):
    dist = d.from_simulator(pair)
    assert jax.tree.map(jnp.shape, dist.sample(key, (4, 3))) == {"count": (4, 3), "z": (4, 3, 2)}
    control = (lambda x: x["z"][0], 0.0)
    estimate = jmc.expectation(
        key, lambda x: x["count"] + 9 * x["z"][0], dist, num_samples=10_000, control=control
    )
    assert not estimate.status and abs(estimate.value - 3) < 4 * estimate.stderr < 0.08


@pytest.mark.slow
def test_rao_blackwell_and_a_quantile(key):
    options = {"num_samples": 10_000, "conditional_variance_fn": lambda x: 1.0 * x["count"]}
    estimate = jmc.rao_blackwell(key, lambda x: x["count"], d.from_simulator(pair), **options)
    assert abs(estimate.value - 3) < 4 * estimate.stderr and abs(estimate.rne - 2) < 0.1
    wait = queue_wait(key)
    assert abs(wait.value - queue_wait.answer()["value"]) < 4 * wait.stderr < 0.6


def test_what_needs_more_says_so_by_name(key):
    dist = d.from_simulator(jax.random.normal)
    with pytest.raises(TypeError, match=r"inverse CDF.*from_simulator"):
        jmc.expectation(key, abs, dist, num_samples=64, method="sobol")
    with pytest.raises(TypeError, match=r"density.*from_simulator"):
        jmc.importance_sample(key, jnp.cos, dist, num_samples=64)
    with pytest.raises(TypeError, match=r"density.*from_simulator"):
        jmc.smc(key, jnp.cos, dist, num_particles=64)
    with pytest.raises(ValueError, match="simulate_fn must return"):
        d.from_simulator(lambda key: None)


def test_a_draw_that_is_nan_is_not_hidden_by_a_comparison(key):
    dist = d.from_simulator(lambda key: jnp.log(jax.random.normal(key)))
    estimate = jmc.expectation(key, lambda x: x > 0, dist, num_samples=64)
    assert estimate.status & Status.NOT_FINITE and np.isnan(estimate.value)


def walk(key, t):
    def step(x, key):
        return x + t + jax.random.normal(key), None

    return jax.lax.scan(step, 0.0, jax.random.split(key, 4))[0] > 0


def derivative(key, simulate):
    def value(t):
        dist = d.from_simulator(lambda key: simulate(key, t))
        return jmc.expectation(key, lambda x: x, dist, num_samples=200_000).value

    return jax.grad(value)(0.3), jax.jit(jax.grad(value))(0.3)


SLOPES = {
    "smooth": (lambda key, t: (t + jax.random.normal(key)) ** 2, 0.6),
    "a coin": (lambda key, t: jax.random.bernoulli(key, t), 1.0),
    "a step after a scan": (walk, 2 * stats.norm.pdf(0.6)),
    "a race": (lambda key, t: jnp.diff(jax.random.uniform(key, (2,)))[0] < t, 0.7),
    "a step past whole numbers": (lambda key, t: t + (jax.random.randint(key, (), 0, 3) > 3.2 * t), 1.0),
    "jmc's normal": (lambda key, t: d.Normal(t, 1.0).sample(key) > 0, stats.norm.pdf(0.3)),
    "jmc's coin": (lambda key, t: d.Bernoulli(t).sample(key), 1.0),
    "jmc's gamma": (lambda key, t: d.Gamma(1 + t).sample(key), 1.0),
    "JAX's gamma": (lambda key, t: jax.random.gamma(key, 1 + t), 1.0),
    "JAX's categorical": (lambda key, t: jax.random.categorical(key, jnp.log(jnp.array([1 - t, t]))), 1.0),
}


@pytest.mark.sweep
@pytest.mark.slow
@pytest.mark.parametrize("name", SLOPES)
def test_derivatives_pass_through_the_simulator_and_its_jumps(key, name):
    simulate, slope = SLOPES[name]
    assert list(map(float, derivative(key, simulate))) == pytest.approx([slope, slope], rel=0.08)


def until_one(key, t):
    """The number of Poisson draws up to the first that is not 0, whose mean is 1 / (1 - exp(-t))."""

    def leap(state):
        key, own = jax.random.split(state[0])
        return key, d.Poisson(t).sample(own), state[2] + 1

    return jax.lax.while_loop(lambda state: state[1] == 0, leap, (key, 0, 0))[2]


WAIT = -np.exp(-0.3) / np.expm1(-0.3) ** 2
DISCRETE = {
    "JAX's Poisson": (jax.random.poisson, 1.0),
    "JAX's binomial": (lambda key, t: jax.random.binomial(key, 5, t), 5.0),
    "Poisson": (lambda key, t: d.Poisson(t).sample(key), 1.0),
    "Poisson by inversion": (lambda key, t: d.Poisson(t).icdf(jax.random.uniform(key)), 1.0),
    "truncated Poisson": (
        lambda key, t: d.Truncated(d.Poisson(t), 1, 9).sample(key),
        0.3 * WAIT - 1 / np.expm1(-0.3),
    ),
    "Poisson in a loop": (until_one, WAIT),
    "categorical": (lambda key, t: d.Categorical(jnp.array([1 - t, t])).sample(key), 1.0),
    "mixture": (
        lambda key, t: d.Mixture(jnp.array([1 - t, t]), [d.Normal(0.0, 0.1), d.Normal(1.0, 0.1)]).sample(key),
        1.0,
    ),
}


@pytest.mark.sweep
@pytest.mark.slow
@pytest.mark.parametrize("name", DISCRETE)
def test_a_derivative_through_a_discrete_draw(key, name):
    simulate, answer = DISCRETE[name]

    def mean(t, key):
        return jmc.expectation(
            key, lambda x: x, d.from_simulator(lambda key: simulate(key, t)), num_samples=2000
        ).value

    slopes = jmc.replicate(lambda key: jax.grad(mean)(0.3, key), key, 16, batch_size=1)
    assert abs(slopes.mean() - answer) < slopes.std(ddof=1) < 0.2 * abs(answer)


@pytest.mark.slow
def test_a_discrete_draw_leaves_other_parameters_their_derivatives(key):
    def value(rate, size):
        dist = d.from_simulator(
            lambda key: (
                size * (d.Poisson(rate).sample(key) + jax.random.poisson(jax.random.fold_in(key, 9), rate))
            )
        )
        return jmc.expectation(key, lambda x: x, dist, num_samples=20_000).value

    assert float(jax.grad(value, 1)(3.0, 2.0)) == pytest.approx(6, abs=4 * (6 / 20_000) ** 0.5)


@pytest.mark.thorough
def test_a_simulator_in_a_joint(key):
    def value(t):
        coin = d.from_simulator(lambda key: jax.random.bernoulli(key, t))
        dist = d.Joint({"coin": coin, "count": d.Poisson(t)})
        return jmc.expectation(key, lambda x: x["coin"] + x["count"], dist, num_samples=200_000).value

    assert float(jax.grad(value)(0.3)) == pytest.approx(2, rel=0.05)
