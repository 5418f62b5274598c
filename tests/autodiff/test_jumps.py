"""Derivatives in a parameter that moves a jump or a kink."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jmc
from jmc import mcmc
from jmc.autodiff.jumps import may_jump
from jmc.distributions import Exponential, Normal, Poisson

NORMAL, N = Normal(0.0, 1.0), 2**15
CELLS = np.arange(-20, 21)


def in_a_scan(z, t):
    return jax.lax.scan(lambda total, _: (total + t * (z + t > 0), None), 0.0, length=3)[0] / 3


def absorbed(z, t):
    """Below the level, the state stays where it is and is tested again."""
    last = jax.lax.scan(lambda x, _: (jnp.where(x > -t, x + 10, x), None), z, length=3)[0]
    return t * (last - z) / 30


# Each has the mean t P(Z + t > 0).
STEP = norm.cdf(1) + norm.pdf(1)
JUMPS = {
    "a float times an indicator": (lambda z, t: t * (z + t > 0), STEP),
    "where": (lambda z, t: jnp.where(z <= -t, 0.0, t), STEP),
    "scan": (in_a_scan, STEP),
    "searchsorted": (
        lambda z, t: t * jnp.array([0.0, 0.0, 1.0, 1.0])[jnp.searchsorted(jnp.array([-9, -t, 9]), z)],
        STEP,
    ),
    "cond": (lambda z, t: jax.lax.cond(z > -9, lambda: t * (z + t > 0), lambda: 2.0 * (z > t)), STEP),
    "three times over": (lambda z, t: t * (z > -t) * (z > -t) * (-t < z), STEP),
    "a state that freezes": (absorbed, STEP),
    "sign": (lambda z, t: t * (1 + jnp.sign(z + t)) / 2, STEP),
    "argmax": (lambda z, t: t * jnp.argmax(jnp.stack([-t, z, z - 9])), STEP),
    "a long tail": (lambda z, t: t * (jnp.exp(4 * z) > jnp.exp(-4 * t)), STEP),
    "only the threshold": (lambda z, t: z > t, -norm.pdf(1)),
    "a branch that varies": (lambda z, t: jnp.where(z > t, z, 0.0), -norm.pdf(1)),
    "undefined beyond": (
        lambda z, t: jnp.where(z > t, 1 + 0 * jnp.log(jax.lax.stop_gradient(z - t)), 0),
        -norm.pdf(1),
    ),
    "floor": (lambda z, t: jnp.floor(z + t), norm.pdf(CELLS).sum()),
    "ceil": (lambda z, t: jnp.ceil(z + t), norm.pdf(CELLS).sum()),
    "round": (lambda z, t: jnp.round(z + t), norm.pdf(CELLS + 0.5).sum()),
    "a cast": (lambda z, t: (z + t).astype(int), norm.pdf(CELLS).sum() - norm.pdf(1)),
    "a while_loop": (
        lambda z, t: jax.lax.while_loop(lambda n: (n < 1) & (z < t), lambda n: n + 1, 0),
        norm.pdf(1),
    ),
    "a remainder": (lambda z, t: (z / 4 + t / 2) % 1, 0.5 - 2 * norm.pdf(4 * CELLS + 2).sum()),
    "an ordering": (lambda z, t: jnp.argsort(jnp.stack([z, t]))[0], -norm.pdf(1)),
    "an equality": (lambda z, t: z == jnp.maximum(z, t), -norm.pdf(1)),
    "signbit": (lambda z, t: jnp.signbit(z - t), norm.pdf(1)),
    "frexp": (lambda z, t: jnp.frexp(jnp.clip(z + t, 0.6, 1.9))[1], norm.pdf(0)),
    "a held threshold": (lambda z, t: t * (z > jax.lax.stop_gradient(t)) + (z > t), norm.sf(1) - norm.pdf(1)),
}


def assert_mean_slope(value_fn, at, answer, key, bias=0.005):
    """Of 16 runs. A step's bias is below 0.5%."""
    slopes = jmc.replicate(lambda key: jax.grad(value_fn, 1)(key, at), key, 16)
    assert abs(slopes.mean() - answer) <= 4 * slopes.std(ddof=1) / np.sqrt(16) + bias * abs(answer)
    assert slopes.std() <= 0.04


@pytest.mark.sweep
@pytest.mark.parametrize(
    "name", [name if i < 4 else pytest.param(name, marks=pytest.mark.slow) for i, name in enumerate(JUMPS)]
)
def test_a_jump_however_it_is_written(key, name):
    fn, answer = JUMPS[name]
    assert_mean_slope(
        lambda key, t: jmc.expectation(key, lambda z: fn(z, t), NORMAL, num_samples=N).value, 1.0, answer, key
    )


@pytest.mark.slow
@pytest.mark.heavy
def test_a_step_does_not_reach_an_atom_beside_the_threshold(key):
    """No step can exceed 0.001, so this takes many more draws for the same noise."""

    def value(key, t):
        return jmc.expectation(
            key, lambda z: jnp.where(z > 2, 1.001, z) > t, NORMAL, num_samples=32 * N
        ).value

    assert_mean_slope(value, 1.0, -norm.pdf(1), key)


def target(z):
    return -z * z / 2


ESTIMATORS = {
    "blocks": lambda key, fn: jmc.expectation(key, fn, NORMAL, num_samples=300_001),
    "Sobol": lambda key, fn: jmc.expectation(key, fn, NORMAL, num_samples=N, method="sobol"),
    "control": lambda key, fn: jmc.expectation(key, fn, NORMAL, num_samples=N, control=(lambda z: z, 0.0)),
    "integrate": lambda key, fn: jmc.integrate(
        key, lambda z: fn(z) * jnp.exp(NORMAL.log_prob(z)), -5.0, 5.0, num_samples=4 * N
    ),
    "importance": lambda key, fn: jmc.importance_expectation(
        key, fn, target, Normal(0.0, 1.5), num_samples=N
    ),
    "WeightedSample": lambda key, fn: jmc.importance_sample(
        key, target, Normal(0.0, 1.5), num_samples=N
    ).expectation(fn),
    "Draws": lambda key, fn: jmc.normal_tail_sample(key, -6.0, num_samples=N).expectation(fn),
    "Chains": lambda key, fn: mcmc.sample(
        key, mcmc.random_walk(target, 2.4), 0.0, num_samples=N, num_warmup=20
    ).expectation(fn),
}


@pytest.mark.sweep
@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_sees_a_jump(key, name):
    assert_mean_slope(lambda key, t: ESTIMATORS[name](key, lambda z: t * (z + t > 0)).value, 1.0, STEP, key)


def test_a_draw_that_moves_across_a_branch(key):
    def value(key, loc):
        return jmc.expectation(key, lambda x: jnp.where(x > 1, x, 0.0), Normal(loc, 1.0), num_samples=N).value

    assert_mean_slope(value, 0.0, norm.sf(1) + norm.pdf(1), key)


def up_and_out(key, spot, style):
    def payoff(z):
        steps = (0.05 - 0.02) / 64 + 0.2 / 8 * z
        if style == "max":
            path = spot * jnp.exp(jnp.cumsum(steps))
            last, is_alive = path[-1], path.max() < 120
        else:

            def advance(carry, step):
                price = carry[0] * jnp.exp(step)
                return (price, carry[1] & (price < 120)), None

            (last, is_alive), _ = jax.lax.scan(advance, (spot, True), steps)
        return np.exp(-0.05) * jnp.maximum(last - 100, 0) * is_alive

    return jmc.expectation(key, payoff, Normal(np.zeros(64), 1.0), num_samples=2 * N).value


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize("style", ["max", "scan"])
def test_the_delta_of_a_barrier_option(key, style):
    """The answer is known to 0.002, and the two terms are each ten times its size."""
    assert_mean_slope(lambda key, spot: up_and_out(key, spot, style), 100.0, -0.017, key, bias=0.002 / 0.017)


def test_the_rho_of_a_digital_in_forward_mode(key):
    def price(key, rate):
        def payoff(z):
            return jnp.exp(-rate) * (100 * jnp.exp(rate - 0.02 + 0.2 * z) > 100)

        return jmc.expectation(key, payoff, NORMAL, num_samples=N).value

    slopes = jmc.replicate(lambda key: jax.jacfwd(price, 1)(key, 0.05), key, 16)
    assert abs(slopes.mean() - 1.344) < slopes.std(ddof=1) + 0.005


CONTINUOUS = [
    lambda z, t: (z - t) * (z > t),
    lambda z, t: jnp.where(z > t, z, t),
    lambda z, t: jnp.where(t * z > 0, t * z, 0.1 * (t * z)),
    lambda z, t: jnp.where(z < t, 0.0, 3 * (z - t) ** 2),
    lambda z, t: jnp.sum(jax.nn.elu(jax.nn.leaky_relu(jax.nn.relu(t * z + np.arange(3.0)) - 1))),
    lambda z, t: z * t + jax.lax.stop_gradient(jnp.round(z * t) - z * t),
]


@pytest.mark.parametrize("fn", CONTINUOUS)
def test_a_continuous_function_keeps_its_pathwise_gradient_and_does_no_more_work(key, fn):
    assert not may_jump(lambda t, z: fn(z, t), 1.0, 1.0)
    draws = np.linspace(-2, 2, 20, dtype=np.float32)

    class Grid:
        has_rsample = True

        def sample(self, key, sample_shape=()):
            return jnp.asarray(draws if sample_shape else 0.0)

    slope = jax.grad(lambda t: jmc.expectation(key, lambda z: fn(z, t), Grid(), num_samples=20).value)(0.9)
    np.testing.assert_allclose(
        slope, jax.grad(lambda t: jax.vmap(fn, (0, None))(draws, t).mean())(0.9), rtol=1e-5
    )


@pytest.mark.parametrize(
    "fn",
    [
        lambda z, t: (z - t) * (z + t > 0),
        lambda z, t: jnp.where(z > t, z, 0.0),
        lambda z, t: jnp.where(z + t > 0, jnp.sin(z + t) / (z + t), 0.0),
        lambda z, t: (z - t + 1) * (z > t),
        lambda z, t: ((x := (z - t) * np.arange(2.0))[:, None] > 0) * x[None],
    ],
)
def test_no_jump_is_taken_for_continuous(fn):
    assert may_jump(lambda t, z: fn(z, t), 1.0, 1.0)


@pytest.mark.slow
def test_whole_numbers_cross_no_threshold(key):
    for dist in (Poisson(30.0), jmc.distributions.from_inverse_cdf(lambda u: jnp.floor(60 * u))):
        assert (
            jax.grad(lambda t, d=dist: jmc.expectation(key, lambda k: k > t, d, num_samples=999).value)(30.1)
            == 0
        )


@pytest.mark.slow
def test_a_proposal_that_covers_one_side_of_the_jump_gives_nan(key):
    def tail(t):
        options = {"num_samples": 16 * N, "self_normalize": False}
        return jmc.importance_expectation(
            key, lambda z: z > t, NORMAL.log_prob, Exponential(1.0, loc=4.5), **options
        ).value

    at_the_edge, inside = jax.vmap(jax.grad(tail))(jnp.array([4.5, 5.0]))
    assert np.isnan(at_the_edge) and inside == pytest.approx(-norm.pdf(5), rel=0.1)


@pytest.mark.parametrize("fn", [lambda x: jnp.maximum(x, 0), jax.nn.relu, abs])
@pytest.mark.parametrize("twice", [jax.hessian, lambda f: jax.grad(jax.grad(f))])
def test_a_second_derivative_across_a_kink_is_refused(key, fn, twice):
    for value in (
        lambda t: jmc.expectation(key, lambda z: fn(z + t), NORMAL, num_samples=8).value,
        lambda t: jmc.expectation(key, fn, Normal(t, 1.0), num_samples=8).value,
    ):
        with pytest.raises(TypeError, match=r"jmc\.derivative with order=2"):
            jax.eval_shape(twice(value), 0.0)


@pytest.mark.slow
def test_a_second_derivative_across_a_jump_needs_the_score_function(key):
    def fn(x):
        return jnp.where(x > 1, x, 0.0)

    with pytest.raises(TypeError, match=r"jmc\.derivative with order=2"):
        jax.hessian(lambda t: jmc.expectation(key, lambda z: fn(z + t), NORMAL, num_samples=8).value)(0.0)
    found = jax.hessian(lambda t: jmc.expectation(key, fn, Normal(t, 1.0), num_samples=N).value)(0.0)
    assert abs(found - 2 * norm.pdf(1)) < 4 * 3 / np.sqrt(N)  # a draw's term has a spread below 3


def test_a_second_derivative_beside_a_kink_that_stays_put(key):
    found = jax.hessian(
        lambda t: jmc.expectation(key, lambda z: t * t * abs(z), NORMAL, num_samples=N).value
    )(1.0)
    assert found == pytest.approx(2 * np.sqrt(2 / np.pi), rel=0.02)


def stepped(t):
    """Twice as dense above t, and tilted by t."""
    return lambda z: -z * z / 2 + 0.1 * t * z + jnp.where(z > t, np.log(2), 0.0)


def stepped_mean(t):
    above = norm.sf(0.9 * t)
    return 0.1 * t + norm.pdf(0.9 * t) / (1 + above)


@pytest.mark.sweep
@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize(
    "estimate",
    [
        lambda key, p: jmc.importance_expectation(key, lambda z: z, p, Normal(0.0, 1.5), num_samples=N),
        lambda key, p: jmc.rejection_sample(
            key, p, Normal(0.0, 1.5), num_samples=N, log_bound=2.5
        ).expectation(lambda z: z),
        lambda key, p: mcmc.sample(
            key, mcmc.random_walk(p, 2.4), 0.0, num_samples=N, num_warmup=20
        ).expectation(),
    ],
)
def test_a_step_of_the_log_density(key, estimate):
    answer = (stepped_mean(1.001) - stepped_mean(0.999)) / 0.002
    assert_mean_slope(lambda key, t: estimate(key, stepped(t)).value, 1.0, answer, key)


@pytest.mark.slow
def test_a_smooth_log_density_of_jmcs_has_a_second_derivative_and_a_bent_one_has_none(key):
    def bend(dist_of):
        def mean(t):
            return jmc.importance_expectation(
                key, abs, dist_of(t).log_prob, Exponential(1.0), num_samples=8
            ).value

        return jax.eval_shape(jax.hessian(mean), 2.0)

    d = jmc.distributions
    for dist_of in (d.StudentT, d.Gamma, lambda t: d.Mixture([t, 1.0], [d.Cauchy(t, t), d.Normal(t, t)])):
        assert bend(dist_of).shape == ()
    with pytest.raises(TypeError, match="kink or a jump of logdensity_fn"):
        bend(lambda t: d.Laplace(t, 1.0))


def test_midpoint_sees_a_moving_jump_and_refuses_a_second_derivative():
    def area(t):  # t^2
        return jmc.midpoint(lambda x: t * (x < t), 0.0, 1.0, num_cells=100)

    assert jax.grad(area)(0.4) == pytest.approx(0.8, abs=0.005)
    with pytest.raises(TypeError, match="order=2"):
        jax.grad(jax.grad(lambda t: jmc.midpoint(lambda x: abs(x - t), 0.0, 1.0, num_cells=100)))(0.4)


@pytest.mark.slow
def test_the_score_function_notices_the_moving_support_of_an_inverse_cdf(key):
    def chance(t, log_prob, icdf):
        dist = jmc.distributions.from_inverse_cdf(lambda u: icdf(u, t), lambda x: log_prob(x, t))
        return jmc.expectation(key, lambda x: x > 0.5, dist, num_samples=20_000).value

    def uniform(x, t):
        return jnp.where(x <= t, -jnp.log(t), -jnp.inf)

    assert jnp.isnan(jax.grad(chance)(1.0, uniform, lambda u, t: t * u))
    slope = jax.grad(chance)(1.0, lambda x, t: jnp.log(t) - t * x, lambda u, t: -jnp.log(u) / t)
    assert slope == pytest.approx(-0.5 * np.exp(-0.5), abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["weighted", "reweighted", "draws", "chains"])
def test_one_boundary_of_both_the_function_and_the_density_is_refused(key, method):
    normal, few = jmc.distributions.Normal(0.0, 1.0), {"num_samples": 100}

    def value(t):
        def fn(x):
            return t * (x > t)

        def logdensity(x):
            return normal.log_prob(x) - t * (x > t)

        sample = {
            "weighted": lambda: jmc.importance_sample(key, logdensity, normal, **few),
            "reweighted": lambda: jmc.importance_sample(key, normal.log_prob, normal, **few).reweight(
                logdensity
            ),
            "draws": lambda: jmc.rejection_sample(key, logdensity, normal, log_bound=0.0, **few),
            "chains": lambda: jmc.mcmc.sample(key, jmc.mcmc.random_walk(logdensity, 2.0), 0.0, **few),
        }[method]()
        return sample.expectation(fn).value

    with pytest.raises(TypeError, match="one boundary"):
        jax.grad(value)(1.0)


@pytest.mark.slow
def test_one_boundary_of_both_in_a_streamed_importance_estimate(key):
    def value(key, t):
        def logdensity(x):
            return NORMAL.log_prob(x) - t * (x > t)

        return jmc.importance_expectation(key, lambda x: t * (x > t), logdensity, NORMAL, num_samples=N).value

    def exact(t):
        above = np.exp(-t) * norm.sf(t)
        return t * above / (norm.cdf(t) + above)

    assert_mean_slope(value, 1.0, (exact(1.001) - exact(0.999)) / 0.002, key)
