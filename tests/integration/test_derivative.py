import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jmc
from jmc.distributions import Normal

NORMAL = Normal(0.0, 1.0)


def mean_of(fn, num_samples=2000):
    return lambda key, t: jmc.expectation(key, lambda z: fn(z, t), NORMAL, num_samples=num_samples)


def assert_covers(found, answer, largest_error):
    assert found.status == 0
    np.testing.assert_array_less(abs(found.value - answer), 4 * found.stderr)
    np.testing.assert_array_less(found.stderr, largest_error)


@pytest.mark.slow
def test_a_jump_at_any_place_and_scale(key):
    def slope(centre, scale):
        def step(z, t):
            return (t - centre) / scale * (z + (t - centre) / scale > 0)

        return jmc.derivative(key, mean_of(step), centre + scale)

    for centre, scale in [(0.0, 1.0), (0.0, 1e-5), (0.0, 1e6), (2000.0, 1.0)]:
        assert_covers(slope(centre, scale), (norm.cdf(1) + norm.pdf(1)) / scale, 0.03 / scale)


@pytest.mark.slow
def test_a_hessian_across_a_kink_is_shaped_as_jax_shapes_it(key):
    def outputs(z, t):
        return {"kink": jnp.maximum(z + t["a"] + 2 * t["b"][0], 0), "smooth": t["b"] * t["a"] ** 2 + z}

    at = {"a": 0.0, "b": np.array([0.0, 3.0])}
    found = jmc.derivative(key, mean_of(outputs), at, order=2)

    def exact(t):
        shift = t["a"] + 2 * t["b"][0]
        return {"kink": norm.pdf(0) * shift**2 / 2, "smooth": t["b"] * t["a"] ** 2}

    def check(value, stderr, answer):
        assert (
            value.shape == answer.shape and np.all(abs(value - answer) <= 4 * stderr) and np.all(stderr < 0.1)
        )

    jax.tree.map(check, found.value, found.stderr, jax.hessian(exact)(at))


@pytest.mark.slow
def test_steps_stay_where_the_parameter_is_valid_and_a_failed_estimate_fails(key):
    def variance(key, scale):
        return jmc.expectation(key, jnp.square, Normal(0.0, scale), num_samples=2000)

    found = jax.vmap(lambda scale: jmc.derivative(key, variance, scale))(jnp.array([1e-3, -1.0]))
    assert_covers(jax.tree.map(lambda x: x[0], found), 2e-3, 1e-4)
    assert found.status[1] == jmc.Status.NOT_FINITE and np.isnan(found.value[1])


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"order": 3}, ValueError, "order must be 1 or 2"),
        ({"at": np.nan}, ValueError, "at must be finite"),
        ({"estimate_fn": lambda key, t: t}, TypeError, "must return an Estimate"),
        ({"estimate_fn": lambda t: t}, TypeError, "estimate_fn must be a function of"),
    ],
)
def test_bad_arguments_are_named(key, change, error, words):
    with pytest.raises(error, match=words):
        jmc.derivative(key, **{"estimate_fn": mean_of(jnp.add), "at": 1.0} | change)


@pytest.mark.slow
def test_a_rounded_parameter_gives_the_slope_on_its_own_stair(key):
    call = mean_of(lambda z, spot: jnp.maximum(spot * jnp.exp(0.2 * z - 0.02) - jnp.round(spot), 0))
    spots = jnp.array([100.2, 450.2, 4500.2])
    deltas = jax.lax.map(lambda spot: jmc.derivative(key, call, spot), spots)
    exact = norm.cdf(np.log(spots / np.round(spots)) / 0.2 + 0.1)
    assert not deltas.status.any() and np.all(deltas.stderr < 0.02)
    assert np.all(abs(deltas.value - exact) < 4 * deltas.stderr)
