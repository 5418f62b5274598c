import dataclasses

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as npd
import pytest
from scipy import stats

import jmc
from benchmarks.generated.state_spaces import forward_backward, kalman
from jmc import Status
from jmc import distributions as d
from jmc.filtering import Model, particle_filter
from tests.filtering.series import LINEAR, RETURNS, assert_covers, assert_mean_is, exact, linear


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize(("length", "answer"), [(100, -187.463050), (1000, -1887.888924)])
def test_the_likelihood_is_unbiased_and_the_error_bars_cover(key, length, answer):
    def once(key):
        filtered = particle_filter(key, linear(), LINEAR[:length], num_particles=2048)
        return filtered.log_likelihood, filtered.mean

    runs, means = jmc.replicate(once, key, 400, batch_size=1)
    assert np.mean(runs.status != 0) < 0.02
    assert_mean_is(np.exp(runs.value - answer), 1.0)
    for estimate, truth in [(runs, answer), (means, exact(LINEAR[:length])[1])]:
        low, high = map(np.asarray, estimate.interval())
        assert 0.92 < np.mean((low < truth) & (truth < high)) < 0.98


@pytest.mark.slow
def test_stochastic_volatility(key, dtype):
    model = Model(
        d.Normal(0.0, 0.3), lambda x, t: d.Normal(0.95 * x, 0.3), lambda x, t: d.Normal(0.0, jnp.exp(x / 2))
    )
    filtered = particle_filter(key, model, RETURNS, num_particles=4000)
    assert_covers(filtered.log_likelihood, -171.350872)
    assert filtered.collapse_time == -1 and filtered.mean.value.dtype == dtype
    assert filtered.last.log_evidence.value == pytest.approx(float(filtered.log_likelihood.value))
    assert filtered.last.expectation(lambda x: x).value == pytest.approx(
        float(filtered.mean.value[-1]), abs=1e-5
    )


@pytest.mark.slow
def test_the_nile_beside_statsmodels(key):
    import statsmodels.api as sm

    flow = sm.datasets.nile.load_pandas().data["volume"]
    theirs = sm.tsa.UnobservedComponents(flow, "llevel", loglikelihood_burn=0)
    theirs.ssm.initialize_known([1000.0], [[300.0**2]])
    theirs = theirs.filter([15099.0, 1469.1])
    model = Model(
        d.Normal(1000.0, 300.0), lambda x, t: d.Normal(x, 1469.1**0.5), lambda x, t: d.Normal(x, 15099**0.5)
    )
    filtered = particle_filter(key, model, flow, num_particles=8192)
    assert_covers(filtered.log_likelihood, theirs.llf)
    assert_covers(filtered.mean, theirs.filtered_state[0], errors=5)
    np.testing.assert_allclose(filtered.deviation, np.sqrt(theirs.filtered_state_cov[0, 0]), rtol=0.15)


@pytest.mark.slow
def test_sharp_observations_collapse_the_bootstrap_filter_and_not_a_guided_one(key):
    blind = particle_filter(key, linear(r=0.1), LINEAR[:100], num_particles=4096)
    assert blind.status == blind.log_likelihood.status == blind.mean.status == Status.LOW_ESS
    assert blind.collapse_time == np.argmax(blind.ess < 5) and "collapse_time" in repr(blind)

    def proposal_fn(x, y, t):
        return d.Normal((0.9 * x + 100 * y) / 101, 101**-0.5)

    guided = particle_filter(key, linear(r=0.1), LINEAR[:100], num_particles=4096, proposal_fn=proposal_fn)
    assert_covers(guided.log_likelihood, -229.539389)
    gaps = np.where(np.arange(100) % 7 == 3, np.nan, LINEAR[:100])
    guided = particle_filter(key, linear(r=0.1), gaps, num_particles=4096, proposal_fn=proposal_fn)
    assert_covers(guided.log_likelihood, exact(gaps, r=0.1)[0])


@pytest.mark.slow
def test_a_trend_with_a_certain_part_and_correlated_observations_that_are_missing_in_part(key):
    random, errors = np.random.default_rng(0), np.array([[1.0, 0.6], [0.6, 2.0]])
    series = np.where(random.random((30, 2)) < 0.3, np.nan, random.normal(size=(30, 2)))
    model = Model(
        d.Joint({"level": d.Normal(0.0, 1.0), "slope": npd.Normal(0.0, 0.3)}),
        lambda x, t: {"level": x["level"] + x["slope"], "slope": distrax.Normal(0.5 * x["slope"], 0.3)},
        lambda x, t: d.MultivariateNormal(jnp.stack([x["level"], x["slope"]]), errors),
    )
    filtered = particle_filter(key, model, series, num_particles=4096, keep=lambda x: x["level"])
    total, means, _ = kalman(
        series, np.array([[1, 1], [0, 0.5]]), np.diag([0, 0.09]), np.eye(2), errors, np.diag([1, 0.09])
    )
    assert_covers(filtered.log_likelihood, total)
    assert_covers(filtered.mean, means[:, 0])


@pytest.mark.slow
def test_a_hidden_markov_model_with_a_covariate_and_a_state_too_rare_for_any_particle(key):
    transition, rates = (
        np.array([[0.9, 0.1, 1e-7], [0.2, 0.8, 1e-7], [0.5, 0.5, 0]]),
        np.array([1.0, 4.0, 2.0]),
    )
    exposure, counts = np.linspace(0.5, 2, 12), np.array([0, 1, 5, 4, np.nan, 6, 1, 0, 2, 9, 7, 1])
    model = Model(
        0,
        lambda k, t: d.Categorical(jnp.asarray(transition)[k]),
        lambda k, t: d.Poisson(jnp.outer(exposure, rates)[t, k]),
    )
    filtered = particle_filter(key, model, counts, num_particles=4096, keep=lambda k: jax.nn.one_hot(k, 3))
    likelihoods = np.nan_to_num(stats.poisson.pmf(counts[:, None], np.outer(exposure, rates)), nan=1)
    total, chances, _ = forward_backward(likelihoods, np.eye(3)[0], transition)
    assert filtered.status == Status.NO_VARIATION  # the filter cannot know that the rare state is harmless
    assert_covers(dataclasses.replace(filtered.log_likelihood, status=0), total)
    assert_covers(dataclasses.replace(filtered.mean, status=0), chances)


@pytest.mark.slow
def test_failures_are_flagged_with_their_time(key):
    def run(series, chance):
        model = Model(
            5, lambda n, t: d.Binomial(n, jnp.where(t == 2, chance, 0.9)), lambda n, t: d.Binomial(n, 0.5)
        )
        return particle_filter(key, model, series, num_particles=256)

    runs = jax.vmap(run)(jnp.array([[2, 1, 2, 1], [2, 1, 2, 6], [2, 1, 2, 1]]), jnp.array([0.9, 0.9, 1.5]))
    assert runs.status.tolist() == [0, Status.ZERO_WEIGHTS, Status.NOT_FINITE]
    assert runs.collapse_time.tolist() == [-1, 3, 2]
    assert runs.log_likelihood.value[1] == -np.inf and np.isnan(runs.log_likelihood.value[2])
    assert np.isnan(runs.mean.value).sum(axis=1).tolist() == [0, 1, 2]


@pytest.mark.slow
def test_a_state_that_never_moves_is_flagged_once_few_ancestors_are_left(key):
    model = Model(d.Normal(0.0, 10.0), lambda x, t: x, lambda x, t: d.Normal(x, 1.0))
    filtered = particle_filter(key, model, np.random.default_rng(0).normal(size=3000), num_particles=256)
    assert filtered.status == Status.LOW_ESS and filtered.ess.min() > 5


@pytest.mark.slow
@pytest.mark.parametrize(("offset", "status"), [(1e3, 0), (1e7, Status.INACCURATE)])
def test_an_offset_that_takes_the_digits_of_the_noise_is_flagged(key, offset, status):
    model = Model(d.Normal(offset, 1.0), lambda x, t: d.Normal(x, 1.0), lambda x, t: d.Normal(x, 1.0))
    assert particle_filter(key, model, offset + LINEAR[:100], num_particles=2048).status == status


@pytest.mark.slow
def test_memory_does_not_grow_as_particles_times_steps(key):
    def run(a, series):
        return particle_filter(key, linear(a), series, num_particles=10_000).log_likelihood.value

    for fn in (run, jax.grad(run)):
        memory = jax.jit(fn).lower(0.9, LINEAR).compile().memory_analysis()
        assert memory.temp_size_in_bytes < 10_000 * len(LINEAR) / 2


def stays(x, t):
    return d.Normal(x, 1.0)


WALK, PLANE = Model(d.Normal(), stays, stays), Model(d.Normal(jnp.zeros(2)), stays, stays)
SIMULATED = Model(0.0, lambda x, t: d.from_simulator(jax.random.normal), stays)


@pytest.mark.parametrize(
    ("model", "series", "options", "message"),
    [
        (stays, [1.0], {}, "model must be"),
        (WALK, [], {}, "not empty"),
        (WALK, 1.0, {}, "time first"),
        (WALK, np.array(["a"]), {}, "real numbers"),
        (WALK, {"a": [1.0]}, {}, "the observations have shape"),
        (WALK, [1.0], {"num_particles": 2}, "num_particles must be at least"),
        (PLANE, [1.0, 2.0], {}, "first axis must be time"),
        (Model(d.Normal(), lambda x, t: d.Normal(jnp.zeros(2)), stays), [1.0], {}, "transition_fn gives"),
        (Model(d.Normal(), lambda x, t: None, stays), [1.0], {}, "transition_fn must give"),
        (Model(d.Normal(), stays, lambda x, t: -(x**2)), [1.0], {}, "observation_fn must give"),
        (SIMULATED, [1.0], {"proposal_fn": lambda x, y, t: d.Normal(y)}, "a simulator has none"),
        (WALK, [1.0, 2.0], {"proposal_fn": lambda x, y, t: y}, "certain in the same parts"),
        (WALK, [1.0], {"proposal_fn": stays}, r"function of \(state, observation, t\)"),
        (
            Model(d.Normal(), stays, lambda x, t: d.Dirichlet(jnp.ones(2))),
            [[0.5, np.nan]],
            {},
            "t=0 is missing in part",
        ),
    ],
)
def test_bad_arguments_are_named(key, model, series, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        particle_filter(key, model, series, **{"num_particles": 8, **options})


def test_a_slow_state_that_a_shift_of_level_leaves_behind_is_flagged_there(key):
    random = np.random.default_rng(0)
    series = np.cumsum(0.05 * random.normal(size=200)) + random.normal(size=200)
    steady, shifted = (
        particle_filter(key, linear(1.0, 0.05), series + shift * (np.arange(200) > 100), num_particles=1024)
        for shift in (0, 2.5)
    )
    assert_covers(steady.log_likelihood, exact(series, 1.0, 0.05)[0])
    assert shifted.status == Status.LOW_ESS and 100 < shifted.collapse_time < 140


@pytest.mark.slow
def test_a_transition_that_no_particle_makes_is_flagged(key):
    model = Model(
        0, lambda x, t: d.Bernoulli(jnp.where(x == 1, 1, 1e-7)), lambda x, t: d.Normal(3.0 * x, 1.0)
    )
    assert particle_filter(key, model, np.full(20, 3.0), num_particles=256).status & Status.NO_VARIATION


@pytest.mark.slow
def test_error_bars_do_not_depend_on_the_units(key):
    def errors(unit):
        filtered = particle_filter(key, linear(q=unit, r=unit), unit * LINEAR[:20], num_particles=1024)
        return filtered.mean.stderr / unit

    for unit in (2.0**-60, 2.0**66):
        np.testing.assert_allclose(errors(unit), errors(1.0), rtol=0.3)


@pytest.mark.slow
def test_the_deviation_has_no_derivative(key):
    with pytest.raises(TypeError, match="deviation has no derivative"):
        jax.grad(lambda q: particle_filter(key, linear(q=q), LINEAR[:3], num_particles=64).deviation[-1])(1.0)
