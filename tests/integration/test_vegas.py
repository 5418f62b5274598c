import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jmc
from jmc.integration.unseen_mass import unseen_mass
from jmc.integration.vegas_grid import Grid
from jmc.problems import lepage_peaks

slow = pytest.mark.slow


def vegas(key, fn, low, high, num_samples=30_000):
    return jmc.integrate(key, fn, low, high, num_samples=num_samples, method="vegas")


@pytest.mark.sweep
@slow
@pytest.mark.heavy
@pytest.mark.parametrize(("dimension", "num_peaks", "error"), [(9, 1, 2e-3), (8, 2, 2e-2), (6, 3, 2e-2)])
def test_lepages_peaks(key, dimension, num_peaks, error):
    estimate = lepage_peaks(key, dimension=dimension, num_peaks=num_peaks)
    answer = lepage_peaks.answer(dimension=dimension, num_peaks=num_peaks)["value"]
    assert abs(estimate.value - answer) < 4 * estimate.stderr < 4 * error
    assert 170_000 < estimate.num_samples <= 180_000


@pytest.mark.sweep
@slow
def test_a_smooth_integrand_keeps_the_gain_of_sobol_points(key, dtype):
    i = np.arange(1, 9)
    arguments = key, lambda x: jnp.exp(-jnp.sum((7.03 * i / 36 * (x - 0.25 - i / 18)) ** 2)), np.zeros(8), 1.0
    estimate = vegas(*arguments, 180_000)
    assert not estimate.status and abs(estimate.value - 0.4887349554) < 4 * estimate.stderr
    assert estimate.stderr < 2 * jmc.integrate(*arguments, num_samples=180_000, method="sobol").stderr


@pytest.mark.slow
def test_several_outputs_of_any_size_over_infinite_limits(key):
    def fn(x):
        bell = jnp.exp(-jnp.sum((x - np.array([6.0, 3.0])) ** 2))
        return {"mass": 1e-12 * bell, "moments": x * bell}

    estimate = vegas(key, fn, [-np.inf, -2.0], np.inf)
    for name, answer in {"mass": 1e-12 * np.pi, "moments": np.array([6, 3]) * np.pi}.items():
        assert np.all(abs(estimate.value[name] - answer) < 4 * estimate.stderr[name])
        assert np.all(estimate.stderr[name] < 3e-3 * answer)


@slow
def test_derivatives_in_a_peak_a_limit_and_a_jump(key):
    def value(width, high, edge):
        return vegas(key, lambda x: jnp.exp(-((x / width) ** 2) / 2) * (x > edge), -1.0, high, 100_000).value

    def exact(width, high, edge):
        return (
            width
            * np.sqrt(2 * np.pi)
            * (jax.scipy.special.ndtr(high / width) - jax.scipy.special.ndtr(edge / width))
        )

    found, wanted = (jax.grad(fn, (0, 1, 2))(0.02, 0.03, -0.01) for fn in (value, exact))
    np.testing.assert_allclose(found, wanted, rtol=0.05)


@slow
def test_a_jump_at_which_the_points_crowd_on_one_side_has_a_steady_derivative(key):
    def value(edge, key):
        return vegas(key, lambda x: jnp.exp(-((x / 0.02) ** 2) / 2) * (x > edge), -1.0, 0.03, 100_000).value

    slopes = jmc.replicate(lambda key: jax.grad(value)(-0.01, key), key, 100)
    np.testing.assert_allclose(slopes, -np.exp(-1 / 8), rtol=0.02)
    assert np.std(slopes) < 0.004


@slow
def test_it_is_unbiased_with_the_fewest_points(key):
    runs = jmc.replicate(
        lambda key: vegas(key, lambda x: jnp.prod(3 * x**2), np.zeros(3), 1.0, 1024).value, key, 1000
    )
    assert abs(runs.mean() - 1) < 4 * stats.sem(runs) < 0.005


def test_too_few_points_and_an_unknown_method_are_named(key):
    with pytest.raises(ValueError, match="num_samples must be at least 1024"):
        vegas(key, jnp.cos, 0.0, 1.0, 100)
    with pytest.raises(ValueError, match="vegas"):
        jmc.integrate(key, jnp.cos, 0.0, 1.0, num_samples=100, method="vega")


@slow
def test_intervals_cover_beside_a_singular_limit_and_stay_narrow_without_one(key):
    @jax.jit
    def runs(power, decay, high):
        def fn(x):
            return jnp.exp(-decay * x) * x**-power

        return jax.lax.map(lambda key: vegas(key, fn, 0.0, high, 10_000), jax.random.split(key, 200))

    for arguments, answer in [((0.5, 0.0, 1.0), 2), ((0.5, 1.0, np.inf), np.sqrt(np.pi))]:
        found = runs(*arguments)
        (low, high), is_trusted = found.interval(), found.status == 0
        assert np.mean(is_trusted) > 0.7 and np.mean(((low < answer) & (answer < high))[is_trusted]) > 0.93
    assert np.all(runs(1.0, 0.0, 1.0).status)
    smooth = runs(0.0, 1.0, 1.0)
    assert not np.any(smooth.status)
    assert np.mean(smooth.stderr**2) < 1.5 * np.mean((smooth.value - (1 - np.exp(-1))) ** 2)


def test_the_unseen_mass_is_that_beside_each_face():
    def fn(u):
        return jnp.array([u[0] ** -0.5, 3 * (1 - u[1]) ** -0.5, jnp.exp(u[0]), 1 / u[1]])

    grid = Grid.even(jnp.zeros(2), 1000)
    unseen = jax.jit(lambda: unseen_mass(fn, (2,), grid.edges, 20_000, jnp.zeros((2, 2))))()
    np.testing.assert_allclose(unseen.total[:3], [0.01, 0.03, 0], rtol=0.01, atol=1e-5)
    assert (unseen.diverging > 0).tolist() == [False, False, False, True]
