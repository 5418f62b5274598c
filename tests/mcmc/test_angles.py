import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jmc
from jmc import mcmc, supports

CIRCLE = supports.periodic(-np.pi, np.pi)
LENGTH = special.i1(10) / special.i0(10)


def beside_the_cut(x):
    return 10 * jnp.cos(x - 3)


@pytest.mark.parametrize(
    "kernel_fn",
    [
        pytest.param(mcmc.hmc, marks=pytest.mark.slow),
        mcmc.random_walk,
        pytest.param(mcmc.mala, marks=pytest.mark.slow),
    ],
)
def test_chains_cross_the_cut_and_give_the_circular_mean(key, kernel_fn):
    chains = mcmc.sample(key, kernel_fn(beside_the_cut, support=CIRCLE), 0.0, num_samples=4000)
    assert np.all(abs(chains.samples) <= np.float32(np.pi)) and 0.25 < np.mean(chains.samples < 0) < 0.4
    for estimate, answer in [(chains.expectation(jnp.sin), LENGTH * np.sin(3)), (chains.expectation(), 3)]:
        assert estimate.status == 0 and abs(estimate.value - answer) < 4 * estimate.stderr < 0.04
    _, mean, _, deviation, low, _, high, *_ = chains.summary().splitlines()[1].split()
    np.testing.assert_allclose(np.float64([mean, deviation, low, high]), [3, 0.325, 2.466, 3.534], atol=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("kernel_fn", [mcmc.hmc, mcmc.random_walk])
def test_a_uniform_angle_neither_spoils_the_tuning_nor_claims_a_mean(key, kernel_fn):
    kernel = kernel_fn(lambda p: -0.5 * (p["x"] / 100) ** 2, support={"hour": supports.periodic(0, 24)})
    chains = mcmc.sample(key, kernel, {"hour": 1.0, "x": 0.0}, num_samples=2000)
    assert chains.expectation().stderr["hour"] == 12
    estimate = chains.expectation(lambda p: jnp.stack([p["hour"] < 6, p["x"] ** 2 / 1e4]))
    assert estimate.status == 0 and np.all(abs(estimate.value - np.array([0.25, 1])) < 4 * estimate.stderr)
    assert np.all(estimate.ess > 500)


@pytest.mark.slow
def test_the_circular_mean_has_a_derivative_and_works_for_each_of_many_runs(key):
    def direction(centre):
        kernel = mcmc.random_walk(lambda x: 4 * jnp.cos(x - centre), scale=1.2, support=CIRCLE)
        return (
            mcmc.sample(key, kernel, 0.0, num_samples=2000, num_chains=32, num_warmup=100).expectation().value
        )

    centres = jnp.array([-3.1, 0.0, 3.1])
    values, slopes = jax.vmap(jax.value_and_grad(direction))(centres)
    np.testing.assert_allclose(values, centres, atol=0.02)
    np.testing.assert_allclose(slopes, 1, atol=0.05)


def test_bad_circles_are_refused():
    with pytest.raises(ValueError, match="must be finite"):
        supports.periodic(0, np.inf)
    with pytest.raises(ValueError, match="low must be below high"):
        supports.periodic(1, 1)
    with pytest.raises(ValueError, match="no periodic support"):
        jmc.laplace_proposal(beside_the_cut, 0.0, support=CIRCLE)
