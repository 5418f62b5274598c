import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as npd
import pytest
from scipy import stats

import jmc
from benchmarks.generated.state_spaces import forward_backward
from jmc import distributions as d
from jmc.filtering import Model, particle_filter
from tests.filtering.series import LINEAR, assert_mean_is, exact, linear, slopes

POINT = np.array([0.9, 1.0, 1.0])


def scores(key, model_fn, point, series, num_runs=24, num_particles=4096, **options):
    def log_likelihood(point, key):
        return particle_filter(
            key, model_fn(*point), series, num_particles=num_particles, **options
        ).log_likelihood.value

    gradient = jax.jit(jax.grad(log_likelihood))
    return np.array([gradient(point, own) for own in jax.random.split(key, num_runs)])


def simulated(a, q, r):
    def step(x, t):
        return d.from_simulator(lambda key: a * x + q * jax.random.normal(key))

    return Model(step(0.0, 0), step, lambda x, t: npd.Normal(x, r))


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize("model_fn", [linear, pytest.param(simulated, marks=pytest.mark.thorough)])
def test_the_score_is_right_and_its_variance_grows_about_as_the_length(key, model_fn):
    short, long = (scores(key, model_fn, POINT, LINEAR[:length]) for length in (100, 1000))
    assert_mean_is(short, [-18.34625, -1.91047, 2.31981])
    assert_mean_is(long, [-86.39310, 1.13745, 27.18740])
    assert np.exp(np.mean(np.log(long.var(0) / short.var(0)))) < 32  # halfway from linear to quadratic


@pytest.mark.slow
@pytest.mark.heavy
def test_the_score_of_a_simulator(key):
    assert_mean_is(scores(key, simulated, POINT, LINEAR[:100]), [-18.34625, -1.91047, 2.31981])


@pytest.mark.slow
@pytest.mark.heavy
def test_a_guided_filter_with_gaps_has_the_gradient_of_a_mean_in_many_parameters(key):
    series = np.where(np.arange(8) == 4, np.nan, LINEAR[:8])

    def last_mean(parameters, key):
        a, q, r = parameters.reshape(3, 6).mean(axis=1)
        options = {"num_particles": 2048, "proposal_fn": lambda x, y, t: d.Normal((a * x + y) / 2, q)}
        return particle_filter(key, linear(a, q, r), series, **options).mean.value[-1]

    gradient = jax.jit(jax.grad(last_mean))
    runs = [6 * gradient(POINT.repeat(6), own)[::6] for own in jax.random.split(key, 32)]
    assert_mean_is(runs, slopes(lambda point: exact(series, *point)[1][-1], POINT))


@pytest.mark.thorough
@pytest.mark.heavy
def test_the_score_of_a_discrete_model_in_which_particles_die(key):
    seen, sizes = np.array([4, 3, 4, 1, 2, 0]), np.arange(9)

    def deaths(first, survival, share):
        return Model(
            d.Binomial(8, first), lambda n, t: d.Binomial(n, survival), lambda n, t: d.Binomial(n, share)
        )

    def answer(point):
        first, transition = (
            stats.binom.pmf(sizes, 8, point[0]),
            stats.binom.pmf(sizes, sizes[:, None], point[1]),
        )
        with np.errstate(invalid="ignore"):
            return forward_backward(stats.binom.pmf(seen[:, None], sizes, point[2]), first, transition)[0]

    point = np.array([0.7, 0.8, 0.6])
    assert_mean_is(scores(key, deaths, point, seen), slopes(answer, point))


def moves(x, t):
    return d.Normal(x, 1.0)


@pytest.mark.parametrize(
    "model_fn",
    [
        lambda a: Model(0, lambda n, t: d.from_simulator(lambda key: n + d.Poisson(a).sample(key)), moves),
        lambda a: Model(d.Normal(), lambda x, t: d.Normal(jnp.where(x > a, 1.0, 0.0)), moves),
        lambda a: Model(d.Uniform(0.0, a), moves, moves),
        lambda a: Model(d.Normal(), moves, lambda x, t: d.Uniform(x - 5 * a, x + 5 * a)),
        lambda a: Model(
            d.from_simulator(lambda key: a + jax.random.normal(key)), moves, lambda x, t: moves(x // 1, t)
        ),
    ],
    ids=[
        "a count in a simulator",
        "a threshold",
        "a first edge",
        "an observation's edge",
        "a path across a jump",
    ],
)
def test_a_derivative_across_a_jump_is_refused(key, model_fn):
    def run(a):
        return particle_filter(key, model_fn(a), [1.0, 2.0], num_particles=8).log_likelihood.value

    with pytest.raises(TypeError, match=r"moves a jump|end of the support"):
        jax.eval_shape(jax.grad(run), 1.0)


@pytest.mark.slow
def test_a_jump_that_no_parameter_moves_is_no_obstacle_but_a_second_derivative_is(key):
    def run(r):
        counts = lambda n, t: d.from_simulator(lambda key: n + d.Poisson(1.0).sample(key))  # noqa: E731
        model = Model(0, counts, lambda n, t: d.Normal(n, r))
        return particle_filter(key, model, [0.5, 2.0], num_particles=8).log_likelihood.value

    assert jax.eval_shape(jax.grad(run), 1.0).shape == ()
    with pytest.raises(TypeError, match="no second derivative"):
        jax.eval_shape(jax.grad(jax.grad(run)), 1.0)
    with pytest.raises(TypeError, match="have no derivative"):
        smooth = jmc.filtering.particle_smoother
        jax.eval_shape(
            jax.grad(lambda a: smooth(key, linear(a), [1.0], num_particles=8, num_paths=2).samples.sum()), 1.0
        )
