import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions
import pytest
from scipy import stats

import jmc
from jmc import Status, problems
from jmc import distributions as d
from jmc.rare.branches import entries_of

PLANE = d.Normal(np.zeros(2), 1.0)
slow = pytest.mark.slow


def assert_covers(estimate, answer, max_error=0.3):
    low, high = estimate.interval(0.999)
    assert not estimate.status and 0 < low < answer < high, estimate
    assert estimate.stderr < max_error * estimate.value


def test_the_exact_answers_are_the_published_ones():
    assert problems.four_branches.answer()["value"] == pytest.approx(8.983176e-7, rel=1e-6)
    assert problems.parabolic_limit_state.answer()["value"] == pytest.approx(3.016312e-3, rel=1e-6)


@pytest.mark.slow
def test_a_linear_limit_state_with_draws_from_the_event(key):
    estimate = jmc.rare_event(key, jnp.sum, d.Normal(np.zeros(9), 1.0), threshold=21.0, num_samples=4001)
    assert isinstance(estimate, jmc.Estimate)
    assert_covers(estimate, 1.279813e-12)
    totals = estimate.draws.samples.sum(axis=1)
    assert totals.shape == (4001,) and np.all(totals >= 21 - 1e-5)
    mean = estimate.draws.expectation(jnp.sum)
    assert abs(mean.value - 3 * stats.truncnorm.mean(7, np.inf)) < 4 * mean.stderr < 0.1


@pytest.mark.sweep
@slow
@pytest.mark.parametrize("problem", [problems.four_branches, problems.parabolic_limit_state])
def test_several_branches(key, problem, dtype):
    assert_covers(problem(key), problem.answer()["value"])


@pytest.mark.sweep
@slow
@pytest.mark.heavy
@pytest.mark.parametrize("dimension", [2, 40])
def test_a_decoy_is_right_or_flagged(key, dimension):
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(dimension, 2)))[0].T

    def score(x):
        first, second = jnp.asarray(axes) @ x
        return jnp.maximum(first - 6, 10 * (second - 4))

    def run(key):
        estimate = jmc.rare_event(
            key, score, d.Normal(np.zeros(dimension), 1.0), threshold=0, num_samples=512
        )
        low, high = estimate.interval()
        return (estimate.status != 0) | ((low < 3.167223e-5) & (high > 3.167223e-5))

    assert np.mean(jax.lax.map(run, jax.random.split(key, 60))) >= 0.9


KINDS = {
    "steps": (lambda x: jnp.floor(x[0]), PLANE, 5, stats.norm.sf(5)),
    "a plateau": (lambda x: jnp.maximum(x[0], 2.5), PLANE, 4.5, stats.norm.sf(4.5)),
    "coins": (jnp.sum, d.Bernoulli(np.full(30, 0.2)), 20, stats.binom.sf(19, 30, 0.2)),
    "an upper tail": (lambda x: x, d.Exponential(1.0), 30, np.exp(-30)),
    "no inverse CDF": (
        jnp.sum,
        d.MultivariateStudentT(4.0, np.zeros(2), np.eye(2) / 2),
        20,
        stats.t.sf(20, 4),
    ),
    "counts with no inverse CDF": (
        lambda x: x["count"] + 0 * x["noise"],
        d.Joint({"count": numpyro.distributions.Binomial(40, 0.1), "noise": d.Normal(0.0, 1.0)}),
        18,
        stats.binom.sf(17, 40, 0.1),
    ),
}


@pytest.mark.sweep
@slow
@pytest.mark.parametrize("kind", KINDS)
def test_kinds_of_score_and_distribution(key, kind):
    score_fn, dist, threshold, answer = KINDS[kind]
    assert_covers(
        jmc.rare_event(key, score_fn, dist, threshold=threshold, num_samples=4096, num_scouts=0), answer
    )


@pytest.mark.thorough
@slow
def test_certain_and_impossible_events_end_and_say_so(key):
    def run(threshold):
        return jmc.rare_event(key, lambda x: -(x[0] ** 2), PLANE, threshold=threshold, num_samples=256)

    certain, impossible = run(-1e9), run(1.0)
    assert certain.value == 1 and certain.num_levels == 1 and certain.status == Status.NO_VARIATION
    assert 0.98 < certain.interval()[0] < certain.interval()[1] == 1
    assert impossible.value == 0 and impossible.num_levels < 100 and "impossible" in repr(impossible)
    assert impossible.interval()[0] == 0 and 0 < impossible.interval()[1] < 1e-10


@pytest.mark.thorough
@slow
def test_a_tail_beyond_an_inverse_cdfs_digits_is_flagged(key):
    dist = d.from_inverse_cdf(lambda u: -jnp.log1p(-u))
    assert jmc.rare_event(key, lambda x: x, dist, threshold=16.0, num_samples=1024).status & Status.INACCURATE


@slow
def test_derivatives_in_the_distribution_are_right_and_others_refused(key):
    def log_probability(loc, threshold):
        options = {"threshold": threshold, "num_samples": 4096, "num_scouts": 0}
        return jnp.log(jmc.rare_event(key, lambda x: x, d.Normal(loc, 1.0), **options).value)

    assert float(jax.grad(log_probability)(0.0, 4.5)) == pytest.approx(4.704320, abs=0.03)
    with pytest.raises(TypeError, match=r"jmc\.derivative"):
        jax.make_jaxpr(jax.grad(log_probability, 1))(0.0, 4.5)


def test_bad_arguments_are_named(key):
    options = {"threshold": 1.0, "num_samples": 64}
    with pytest.raises(TypeError, match="from_simulator"):
        jmc.rare_event(key, abs, d.from_simulator(jax.random.normal), **options)
    with pytest.raises(ValueError, match="threshold must be one number, or one for each entry"):
        jmc.rare_event(key, abs, PLANE, threshold=np.ones(3), num_samples=64)
    with pytest.raises(ValueError, match="threshold"):
        jmc.rare_event(key, jnp.sum, PLANE, threshold=np.nan, num_samples=64)


SPELLINGS = {
    "an array": lambda margins: margins,
    "a dict": lambda margins: {"first": margins[0], "others": margins[1:]},
    "the largest": jnp.max,
    "the least reserve": lambda margins: 1 - (1 + jnp.minimum(-margins[0], jnp.min(-margins[1:]))),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_spelling_of_a_series_system_has_the_same_entries(spelling):
    margins = jnp.array([0.5, -2.0, 30.0])
    entries, thresholds = entries_of(SPELLINGS[spelling], 0.0, margins, jnp.float32)
    np.testing.assert_array_equal(entries(margins), margins)
    assert thresholds.shape == (3,)


def test_a_floor_under_a_series_system_is_put_under_each_entry():
    x = jnp.array([0.5, -2.0, 30.0])
    entries, _ = entries_of(lambda x: -jnp.minimum(jnp.min(-x), 1.0), 0.0, x, jnp.float32)
    np.testing.assert_array_equal(entries(x), [0.5, -1.0, 30.0])


@slow
def test_an_entry_that_never_changes_does_no_harm(key):
    estimate = jmc.rare_event(key, lambda x: (x[0] - 5, -1.0), PLANE, threshold=0.0, num_samples=4096)
    assert_covers(estimate, stats.norm.sf(5))


@pytest.mark.parametrize("score", [jnp.min, lambda x: -jnp.max(x), lambda x: jnp.maximum(x[0], 0.0)])
def test_a_parallel_system_or_a_clamp_is_one_entry(score):
    x = jnp.array([0.5, -2.0, 30.0])
    np.testing.assert_array_equal(entries_of(score, 0.0, x, jnp.float32)[0](x), [score(x)])


@pytest.mark.thorough
@slow
@pytest.mark.heavy
def test_the_units_of_a_series_system_do_not_matter_and_a_lost_branch_is_flagged(key):
    def run(fold, units, key):
        dist = d.Normal(np.zeros(3), 1.0)
        return jmc.rare_event(key, lambda x: fold(units * (x - 4.3)), dist, threshold=0.0, num_samples=4096)

    answer, units = 3 * stats.norm.sf(4.3), jnp.array([1.0, 32.0, 1024.0])
    apart, hidden = (jax.jit(functools.partial(run, fold)) for fold in (jnp.asarray, lambda x: x.sort()[-1]))
    assert_covers(apart(units, key), answer)
    assert apart(units, key).value == apart(jnp.ones(3), key).value
    assert_covers(hidden(jnp.ones(3), key), answer)
    runs = [hidden(units, key) for key in jax.random.split(key, 20)]
    assert sum(not run.status and run.interval()[1] < answer for run in runs) <= 2
