"""Derivatives across jumps that no list of comparisons and roundings would find."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate
from scipy.stats import norm

import jmc
from jmc import distributions as d
from jmc.extend import continuous

N, RUNS = 2**14, 16
PHI = norm.pdf(0)


def assert_slope(estimate, at, answer, key, noise=0.2):
    """The mean of 16 runs is within four standard errors, and one run's error is small beside the answer."""
    slopes = jmc.replicate(
        lambda key: jax.grad(lambda t: estimate(key, t).value)(at), key, RUNS, batch_size=1
    )
    assert abs(slopes.mean() - answer) <= slopes.std(ddof=1) <= noise * abs(answer)


def mean_of(fn, shape=()):
    return lambda key, t: jmc.expectation(key, lambda z: fn(z, t), d.Normal(jnp.zeros(shape)), num_samples=N)


def through_a_ref(z, t):
    ref = jax.new_ref(z)
    ref[...] = z - t
    return ref[...] > 0


@jax.jit
def _interp(x):
    """A step, under the name of one of JAX's continuous functions."""
    return x > 0


def leader(z, t):
    u = jnp.stack([z - t, 0.0])
    return u[0] >= u.max()


def record(z, t):
    x = jnp.stack([t, z])
    return (x >= jax.lax.cummax(x))[1]


# Each has the mean P(Z > t), or its complement, at t = 0.
STEPS = {
    "after a clamp": (lambda z, t: jnp.maximum(z - t, 0) > 0, -PHI),
    "arctan2": (lambda z, t: jnp.arctan2(z - t, -1), -1.8510),
    "the leader": (leader, -PHI),
    "a record": (record, -PHI),
    "a full queue": (lambda z, t: jnp.clip(z - t + 3, 0, 3) >= 3, -PHI),
    "ceil of a clamp": (lambda z, t: jnp.ceil(jnp.maximum(z - t, 0)), -norm.pdf(np.arange(9)).sum()),
    "equal to the clamp": (lambda z, t: jnp.maximum(z - t, 0) == 0, PHI),
    "a cast to bool": (lambda z, t: jax.nn.relu(z - t).astype(bool), -PHI),
    "count_nonzero": (lambda z, t: jnp.count_nonzero(jax.nn.relu(z - t)), -PHI),
    "arctan of a pole": (lambda z, t: jnp.arctan(1 / (z + t)), np.pi * PHI - 0.65568),
    "isnan": (lambda z, t: jnp.isnan(jnp.sqrt(z - t)), PHI),
    "x over its size": (lambda z, t: (z - t) / abs(z - t), -2 * PHI),
    "slogdet": (lambda z, t: jnp.linalg.slogdet(jnp.diag(jnp.stack([z - t, 1.0, 2.0])))[0], -2 * PHI),
    "interp": (lambda z, t: jnp.interp(z - t, jnp.arange(2.0), jnp.ones(2), left=0), -PHI),
    "a mutable array": (through_a_ref, -PHI),
    "a familiar name": (lambda z, t: _interp(z - t), -PHI),
    "a checkpoint": (lambda z, t: jax.checkpoint(lambda x: 1.0 * (x > 0))(z - t), -PHI),
    "a density with an edge": (lambda z, t: jnp.exp(d.Gamma(1.0, 1e6).log_prob(z - t)) * 1e6, -PHI),
    "a callback": (
        lambda z, t: jax.pure_callback(
            lambda x: np.float32(np.asarray(x) > 0),
            jax.ShapeDtypeStruct((), "float32"),
            z - t,
            vmap_method="expand_dims",
        ),
        -PHI,
    ),
}


@pytest.mark.sweep
@pytest.mark.parametrize(
    "name", [name if i < 2 else pytest.param(name, marks=pytest.mark.slow) for i, name in enumerate(STEPS)]
)
def test_a_step_in_disguise(key, name):
    fn, answer = STEPS[name]
    assert_slope(mean_of(fn), 0.0, answer, key)


@pytest.mark.slow
def test_a_step_inside_the_newer_checkpoint(key):
    if "jax_remat3" not in jax.config.values:
        pytest.skip("this JAX has one kind of checkpoint")
    before = jax.config.values["jax_remat3"]
    jax.config.update("jax_remat3", True)
    try:
        assert_slope(mean_of(STEPS["a checkpoint"][0]), 0.0, -PHI, key)
    finally:
        jax.config.update("jax_remat3", before)


@pytest.mark.sweep
@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize(
    ("simulate", "at", "answer"),
    [
        (lambda key, t: jax.random.bernoulli(key, t, (50,)), 1e-3, 50),
        (lambda key, t: jax.random.bernoulli(key, t, (50,)), 1 - 1e-3, 50),
        (lambda key, t: jax.random.exponential(key, (50,)) / t < 1, 1e-4, 50 * np.exp(-1e-4)),
        (lambda key, t: jax.random.exponential(key) > t, 0.02, -np.exp(-0.02)),
        (lambda key, t: 1000 + jax.random.exponential(key) > t, 1000.02, -np.exp(-0.02)),
        (lambda key, t: jax.random.bits(key) < (t * 2.0**32).astype(jnp.uint32), 0.3, 1),
        (lambda key, t: d.Bernoulli(t).sample(key), 0.5, 1),
    ],
)
def test_probabilities_near_an_end_of_the_noise(key, simulate, at, answer):
    def estimate(key, t):
        return jmc.expectation(
            key, jnp.sum, d.from_simulator(lambda key: simulate(key, t)), num_samples=4 * N
        )

    assert_slope(estimate, at, answer, key)


def dome(x, radius):
    depth = radius**2 - x @ x
    return jnp.where(depth > 0, jnp.sqrt(jnp.where(depth > 0, depth, 1)), 0)


@pytest.mark.slow
def test_branches_that_meet_make_no_false_jump(key):
    answer = integrate.quad(lambda h: 0.8 * np.exp((h * h - 0.64) / 2), 0, 0.8)[0]
    assert_slope(mean_of(dome, 2), 0.8, answer, key, noise=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("spelling", ["argmin", "where"])
def test_the_nearer_of_two_discs(key, spelling):
    def seen(x, t):
        heights = jnp.stack([dome(x, t), dome(x - jnp.array([0.7, 0.0]), 0.8)])
        depths = jnp.where(heights > 0, jnp.array([3.0, 3.3]) - heights, 9.0)
        if spelling == "argmin":
            return jnp.array([1.0, 0.4])[jnp.argmin(depths)] * (depths.min() < 9)
        return jnp.where(depths[0] < depths[1], 1.0, jnp.where(heights[1] > 0, 0.4, 0.0))

    assert_slope(mean_of(seen, 2), 0.8, 0.514, key)


@pytest.mark.slow
@pytest.mark.parametrize(
    "dist",
    [
        lambda t: d.Uniform(0.0, t),
        lambda t: d.from_inverse_cdf(lambda u: t * u),
        lambda t: d.Mixture([1.0, 1.0], [d.Uniform(0.0, t / 4), d.Uniform(0.0, t)]),
    ],
)
def test_a_step_while_the_support_moves(key, dist):
    share = 0.5 if isinstance(dist(2.0), d.Mixture) else 1
    assert_slope(
        lambda key, t: jmc.expectation(key, lambda x: x > 1, dist(t), num_samples=N), 2.0, share / 4, key
    )


@pytest.mark.slow
def test_draws_of_a_weighted_sample_that_move_across_a_step(key):
    def estimate(key, t):
        return jmc.WeightedSample(t + jax.random.normal(key, (N,)), jnp.zeros(N)).expectation(lambda x: x > 0)

    assert_slope(estimate, 0.0, PHI, key)


@pytest.mark.slow
def test_a_quantile_across_a_jump(key):
    def median(key, t):  # a share P(Z > t) of the draws is moved from the top to the bottom
        return jmc.quantile(key, lambda z: z - 20 * (z > t), d.Normal(), 0.5, num_samples=N)

    assert_slope(median, 1.0, norm.pdf(1) / norm.pdf(norm.ppf(0.5 - norm.sf(1))), key)


@pytest.mark.slow
def test_a_table_has_no_derivative_across_a_moving_jump_but_has_one_where_branches_meet(key):
    def slope(logdensity):
        def mean(t):
            dist = d.from_logdensity(lambda x: logdensity(x, t))
            return jmc.expectation(key, lambda x: x, dist, num_samples=N).value

        return jax.jit(jax.grad(mean))(0.5)

    assert np.isnan(slope(lambda x, t: (x > t) - x * x / 2))
    huber = slope(lambda x, t: -jnp.where(abs(x - t) < 1, (x - t) ** 2 / 2, abs(x - t) - 0.5))
    assert huber == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_a_vouched_function_has_the_derivative_of_plain_jax_and_is_not_confused_with_its_twin(key):
    def step(z, t):
        return 1.0 * (z > t)

    def slope(fn):
        return jax.grad(lambda t: mean_of(fn)(key, t).value)(0.0)

    assert slope(continuous(step)) == 0
    assert slope(step) == pytest.approx(-PHI, rel=0.1)


def test_a_straight_through_rule_is_believed(key):
    rounded = jax.custom_jvp(jnp.floor)
    rounded.defjvp(lambda primals, tangents: (jnp.floor(primals[0]), 3 * tangents[0]))
    assert jax.grad(lambda t: mean_of(lambda z, t: rounded(z + t))(key, t).value)(0.0) == pytest.approx(3)


def test_a_refusal_names_the_operation_and_the_line(key):
    def fn(z, t):
        return jnp.floor(z + t)

    with pytest.raises(TypeError, match=rf"`floor` at {__file__}:{fn.__code__.co_firstlineno + 1}\b"):
        jax.hessian(lambda t: mean_of(fn)(key, t).value)(0.0)


def test_a_hold_inside_a_loop_that_jumps_is_refused(key):
    def fn(z, t):
        return jax.lax.fori_loop(0, 2, lambda _, x: x + (z > t) * jax.lax.stop_gradient(t), 0.0)

    with pytest.raises(TypeError, match=r"`stop_gradient` at .* inside a loop"):
        jax.eval_shape(jax.grad(lambda t: mean_of(fn)(key, t).value), 0.0)


def test_a_state_that_holds_only_the_likelihood_is_refused(key):
    def mean(t):
        kernel = blackjax.elliptical_slice(lambda x: -jnp.sum(x**2) / 2, mean=jnp.full(1, t), cov=jnp.ones(1))
        return jmc.mcmc.sample(key, kernel, jnp.zeros(1), num_samples=10).expectation().value[0]

    with pytest.raises(TypeError, match="whole target"):
        jax.eval_shape(jax.grad(mean), 0.0)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_rare_failure_beside_a_cost_that_every_draw_shares(key):
    def cost(key, t):
        return jmc.expectation(key, lambda z: t + 1e4 * (z > t), d.Normal(), num_samples=2**21)

    assert_slope(cost, 3.8, 1 - 1e4 * norm.pdf(3.8), key, noise=0.4)  # 150 draws fail


STAIRS = {
    "floor": lambda z, t: jnp.floor(30 * t) / 30,
    "count": lambda z, t: jnp.searchsorted(jnp.arange(0, 3, 0.01), t) / 100,
    "in one array with the draw": lambda z, t: jnp.floor(3 * jnp.stack([z + t, t]))[1],
}


@pytest.mark.parametrize("name", ["floor", *(pytest.param(x, marks=pytest.mark.slow) for x in [*STAIRS][1:])])
def test_stairs_that_all_draws_share_are_not_taken_for_a_slope(key, name):
    estimate, places = mean_of(lambda z, t: (z < t) + z + STAIRS[name](z, t)), np.linspace(0.503, 1.903, 15)
    slopes = jax.lax.map(jax.grad(lambda t: estimate(key, t).value), jnp.asarray(places + 0.001))
    np.testing.assert_allclose(slopes, norm.pdf(places), atol=0.12)


@pytest.mark.slow
def test_at_the_edge_of_a_shared_stair_each_side_takes_its_own(key):
    def interpolated(z, t):
        low, high = jnp.floor(t), jnp.ceil(t)
        return (z + t > 0) + 3 * ((1 - (t - low)) * low + (t - low) * high)

    assert_slope(mean_of(interpolated), 1.0, 3 + norm.pdf(1), key)
    assert np.isnan(jax.grad(lambda t: mean_of(lambda z, t: (z < t) + jnp.floor(t))(key, t).value)(1.0))
