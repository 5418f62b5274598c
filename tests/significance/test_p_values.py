import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jmc
from jmc import Status, backend
from jmc.distributions import Normal, Poisson
from jmc.distributions.noise import normal


def identity(x):
    return x


@pytest.mark.parametrize("tail", ["upper", "lower", "both"])
def test_each_tail_with_padded_blocks(key, tail, monkeypatch):
    monkeypatch.setattr(backend, "block_elements", lambda: 4096)
    n, observed = 20_011, np.array([-np.inf, -1.5, 0.7, 50.0])
    found = jmc.monte_carlo_test(
        key, identity, lambda key: normal(key, (4,)), observed, num_samples=n, tail=tail
    )
    upper, lower, least = stats.norm.sf(observed), stats.norm.cdf(observed), 1 / (n + 1)
    exact = {"upper": upper, "lower": lower, "both": 2 * np.minimum(upper, lower)}[tail]
    assert np.all(abs(jmc.check(found).p_value - exact)[1:3] < 4 * found.stderr[1:3])
    variance = exact * ((2 if tail == "both" else 1) - exact) / n
    np.testing.assert_allclose(found.stderr[1:3], np.sqrt(variance[1:3]), rtol=0.05)
    ends = {"upper": [1, least], "lower": [least, 1], "both": [2 * least, 2 * least]}[tail]
    np.testing.assert_allclose(found.p_value[::3], ends, rtol=1e-6)


def test_p_is_uniform_under_the_hypothesis_for_few_simulations(key):
    def run(key):
        data_key, key = jax.random.split(key)
        return jmc.monte_carlo_test(key, identity, normal, normal(data_key), num_samples=4).p_value

    values, counts = np.unique(jmc.replicate(run, key, 5000), return_counts=True)
    np.testing.assert_allclose(values, [0.2, 0.4, 0.6, 0.8, 1.0], rtol=1e-6)
    assert stats.chisquare(counts).pvalue > 1e-3


def test_ties_that_differ_by_rounding_count(key, dtype):
    # Both a difference of means that is 0 but for rounding, and a sum that is the same in every order.
    tenths = np.array([11, 17, 23, 13, 19, 19])

    def statistic(x):
        return jnp.stack([jnp.mean(x[:3]) - jnp.mean(x[3:]), jnp.sum(x**2)])

    def run(tolerance):
        def shuffle(key):
            return jax.random.permutation(key, tenths / 10)

        return jmc.monte_carlo_test(
            key, statistic, shuffle, tenths / 10, num_samples=20_000, tolerance=tolerance
        )

    exact = np.mean([sum(order[:3]) >= sum(order[3:]) for order in itertools.permutations(tenths)])
    found = run(None)
    assert abs(found.p_value[0] - exact) < 4 * found.stderr[0] and found.p_value[1] == 1
    assert found.p_value.dtype == dtype


def test_large_integers_compare_exactly_and_nan_counts_as_extreme(key):
    large = jmc.monte_carlo_test(key, identity, lambda key: jnp.int32(2**30), 2**30 + 1, num_samples=9)
    assert large.p_value == pytest.approx(0.1)
    broken = jmc.monte_carlo_test(key, jnp.log, normal, 1e9, num_samples=4000)
    assert broken.status == Status.NOT_FINITE and abs(broken.p_value - 0.5) < 4 * broken.stderr


def test_the_poisson_likelihood_ratio(key):
    found = jmc.problems.get("poisson_test")(key, num_samples=200_000)
    assert found.statistic == pytest.approx(3.550686, abs=1e-4)
    assert abs(found.p_value - 0.0733455) < 4 * found.stderr < 0.003


def test_bad_arguments_and_derivatives(key):
    def p_value(observed=1.0, mean=0.0, **options):
        options = {"num_samples": 9, **options}
        return jmc.monte_carlo_test(
            key, identity, lambda key: mean + normal(key), observed, **options
        ).p_value

    for change in [{"num_samples": 0}, {"tail": "left"}, {"tolerance": -1.0}, {"observed": np.ones(2)}]:
        with pytest.raises(ValueError, match=next(iter(change))):
            p_value(**change)
    for derivative in (jax.grad(p_value, 0), jax.jacfwd(jax.jit(p_value), 1)):
        with pytest.raises(TypeError, match="no derivative"):
            jax.eval_shape(derivative, 1.0, 0.0)


@pytest.mark.slow
def test_size_plainly_and_by_importance_sampling(key):
    def rejects(total):
        return (total / 10 - 2) / 0.2**0.5 >= 1.645

    null = Poisson(20.0)
    for model, proposal, deviation in [(null.sample, None, 0.222994), (null, Poisson(24.653), 0.095337)]:
        size = jmc.check(jmc.power(key, rejects, model, num_samples=40_000, proposal=proposal))
        assert abs(size.value - 0.05248071) < 4 * size.stderr
        assert size.stderr == pytest.approx(deviation / 200, rel=0.05)


@pytest.mark.parametrize("proposal", [None, Normal(1.0, 1.5)], ids=["plain", "importance"])
@pytest.mark.slow
def test_power_has_the_right_derivative(key, proposal):
    def rate(mean, key):
        return jmc.power(key, lambda z: z > 1, Normal(mean, 1.0), num_samples=1000, proposal=proposal).value

    slopes = jmc.replicate(lambda key: (jax.grad(rate)(0.2, key), jax.jacfwd(rate)(0.2, key)), key, 64)
    for slope in slopes:
        assert abs(slope.mean() - stats.norm.pdf(0.8)) < 4 * slope.std() / 8


def test_the_power_of_a_test_that_simulates(key):
    """With 19 simulations, the test rejects at 5% if the observation is the largest of 20."""

    def model(key):
        data_key, test_key = jax.random.split(key)
        return 1 + normal(data_key), test_key

    def rejects(drawn):
        return jmc.monte_carlo_test(drawn[1], identity, normal, drawn[0], num_samples=19).p_value < 0.051

    rate = jmc.check(jmc.power(key, rejects, model, num_samples=20_000))
    assert abs(rate.value - stats.norm(1).expect(lambda x: stats.norm.cdf(x) ** 19)) < 4 * rate.stderr


def test_power_refuses_what_it_cannot_do(key):
    def rate(mean):
        return jmc.power(key, lambda z: z > 1, lambda key: mean + normal(key), num_samples=99).value

    with pytest.raises(TypeError, match="derivative"):
        jax.eval_shape(jax.grad(rate), 0.0)
    with pytest.raises(TypeError, match="reject_fn"):
        jmc.power(key, identity, normal, num_samples=99)
    with pytest.raises(TypeError, match="model"):
        jmc.power(key, lambda z: z > 1, normal, num_samples=99, proposal=Normal(1.0, 1.0))


def test_a_traced_tolerance_below_zero_gives_no_p_value(key):
    def run(tolerance):
        return jmc.monte_carlo_test(key, jnp.sum, jax.random.normal, 1.0, num_samples=99, tolerance=tolerance)

    found = jax.vmap(run)(jnp.array([0.0, -1.0]))
    assert list(found.status) == [0, jmc.Status.INVALID_PARAMETER]
    assert list(np.isnan(found.p_value)) == [False, True]
