"""The classical transforms, the congruential generator and the checks on generators."""

import jax
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

import jmc
from jmc import diagnostics, lcg, transforms
from tests.distributions.quick import quick_jit

COVARIANCE = np.array([[1, 0.7], [0.7, 2]])


@quick_jit
def constructions(u):
    first, second = transforms.box_muller(u[:, 0], u[:, 1])
    vector = transforms.multivariate_normal(u[:, :2], [1.0, 2.0], COVARIANCE)
    return [
        transforms.exponential(u[:, 0], 2.0),
        first,
        first**2 + second**2,
        transforms.gamma(u, 2.0),
        transforms.chi_squared(u, 6),
        transforms.chi_squared(u, 5),
        vector[:, 0] + vector[:, 1],
        transforms.truncated(u[:, 0], jmc.distributions.Exponential(), 50.0, 52.0),
    ], transforms.discrete(u[:, 0], [0.0, 1.0, 0.0, 3.0, 0.0])


def test_constructions_have_their_distributions():
    u = np.random.default_rng(0).random((20_000, 3))
    u[:3] = [[0], [1], [1.5]]
    draws, indices = jax.device_get(constructions(u))
    exact = [
        *(
            stats.expon(0, 0.5),
            stats.norm,
            stats.chi2(2),
            stats.gamma(3, scale=2),
            stats.chi2(6),
            stats.chi2(5),
        ),
        *(stats.norm(3, COVARIANCE.sum() ** 0.5), stats.truncexpon(2, 50)),
    ]
    for x, dist in zip(draws, exact, strict=True):
        assert np.all(np.isfinite(x[:2])) and np.isnan(x[2])
        assert stats.kstest(x[3:], dist.cdf).pvalue > 1e-3
    assert indices[:3].tolist() == [1, 3, -1]
    np.testing.assert_array_equal(indices[3:], np.where(u[3:, 0] <= 0.25, 1, 3))


def test_the_minimal_standard_generator(dtype):
    assert lcg.sequence(1, num_samples=10_000)[-1] == 1043618065


@pytest.mark.parametrize(
    ("a", "c", "m"), [(5, 3, 17), (1664525, 1013904223, 2**32), (2**32 - 7, 2**32 - 6, 2**32 - 5)]
)
def test_the_arithmetic_is_exact(a, c, m):
    states = [m - 1]
    for _ in range(200):
        states.append((a * states[-1] + c) % m)
    run = quick_jit(lambda seed: lcg.sequence(seed, num_samples=200, multiplier=a, increment=c, modulus=m))
    assert run(np.uint32(m - 1)).tolist() == states[1:]


@settings(derandomize=True, max_examples=200, database=None, deadline=None)
@given(st.integers(2, 400), st.integers(0, 999), st.integers(0, 999), st.integers(0, 999))
@example(31, 12, 0, 1)
@example(32, 12, 0, 1)
def test_the_period_is_the_length_of_the_cycle(m, a, c, seed):
    a, c, x, seen = 1 + a % (m - 1), c % m, seed % m, {}
    while x not in seen:
        seen[x], x = len(seen), (a * x + c) % m
    assert lcg.period(seed % m, multiplier=a, increment=c, modulus=m) == len(seen) - seen[x]


def test_known_periods():
    assert [lcg.period(1, multiplier=13, modulus=m) for m in (31, 32)] == [30, 8]
    assert lcg.period(0, multiplier=1664525, increment=1013904223, modulus=2**32) == 2**32
    assert lcg.period(1, multiplier=65539, modulus=2**31) == 2**29


@pytest.mark.parametrize("size", [10, 2000])
def test_ks_test_agrees_with_scipy(size):
    x = np.random.default_rng(0).normal(np.linspace(0, 3, 40)[:, None] / size**0.5, size=(40, size))
    ours = quick_jit(jax.vmap(lambda x: diagnostics.ks_test(x, jax.scipy.stats.norm.cdf)))(x)
    exact = stats.kstest(x, "norm", axis=1)
    np.testing.assert_allclose(ours.statistic, exact.statistic, atol=1e-6)
    np.testing.assert_allclose(ours.p_value, exact.pvalue, atol=0.01 if size == 10 else 1e-4)


def test_serial_correlation_has_uniform_p_values_even_far_from_zero():
    x = 1e4 + np.random.default_rng(0).random((2000, 200))
    result = quick_jit(jax.vmap(lambda x: diagnostics.serial_correlation(x, lag=3)))(x)
    assert stats.kstest(result.p_value, "uniform").pvalue > 1e-3


def test_the_checks_tell_good_generators_from_poor_ones():
    checks = quick_jit(lambda u: (diagnostics.ks_test(u), diagnostics.serial_correlation(u)))

    def passes(**generator):
        return [
            bool(check.p_value > 1e-3)
            for check in checks(
                lcg.uniforms(12345 % generator.get("modulus", 2**31), num_samples=10_000, **generator)
            )
        ]

    assert passes() == [True, True]
    assert passes(multiplier=13, modulus=32)[0] is False
    assert passes(multiplier=7) == [True, False]
    assert [int(check.status) for check in checks(np.full(10_000, np.nan))] == [jmc.Status.NOT_FINITE] * 2
    assert checks(np.full(10_000, 0.5))[1].status == jmc.Status.NO_VARIATION


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: transforms.gamma(0.5), ValueError, "u must have a last axis"),
        (lambda: transforms.chi_squared([0.5], 3), ValueError, "length 2 for df=3"),
        (lambda: transforms.exponential(0.5, -1), ValueError, "rate must be positive"),
        (
            lambda: lcg.sequence(17, num_samples=1, multiplier=5, modulus=17),
            ValueError,
            "seed must be at most",
        ),
        (lambda: lcg.sequence(1.5, num_samples=1), TypeError, "seed must be an integer"),
        (lambda: lcg.period(1, modulus=2**33), ValueError, "modulus must be at most"),
        (lambda: diagnostics.ks_test(np.ones((2, 2))), ValueError, "x must be a vector"),
        (lambda: diagnostics.serial_correlation(np.ones(5), 0), ValueError, "lag must be at least 1"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize(
    ("name", "params", "published"),
    [
        ("small_generator", {}, [4, 6, 16, 15]),
        ("minimal_standard", {}, 1043618065),
        ("poor_generator", {}, 8),
        ("poor_generator", {"modulus": 31}, 30),
    ],
)
def test_the_worked_generators(key, name, params, published):
    problem = jmc.problems.get(name)
    assert problem(key, **params)["value"].tolist() == problem.answer(**params)["value"] == published
