"""The slips that users make with their own functions and starts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jmc
from jmc import mcmc

NORMAL = jmc.distributions.Normal(0.0, 1.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda key: jmc.anneal(key, jmc.moves.flip_bit(), jnp.sum, [0, 1], num_steps=9),
            r"energy_fn .* \(x\)",
        ),
        (
            lambda key: jmc.anneal(key, jnp.sum, lambda x, key: x, 0.0, num_steps=9),
            r"move .* \(key, position\)",
        ),
        (lambda key: jmc.robbins_monro(key, lambda x: x, 0.0, num_steps=9), r"noisy_fn .* got one of \(x\)"),
        (lambda key: mcmc.metropolis_hastings(jnp.sum, lambda key, k: k), r"proposal_fn .* \(position\)"),
        (lambda key: jmc.power(key, lambda key, z: z > 1, NORMAL, num_samples=9), r"reject_fn .* \(data\)"),
        (lambda key: jmc.replicate(lambda: 1.0, key, 2), r"fn must be a function of \(key\)"),
    ],
)
def test_a_function_of_the_wrong_arguments_is_named(key, call, message):
    with pytest.raises(TypeError, match=message):
        call(key)


def test_unusual_but_valid_functions_and_starts_pass(key):
    def shift(rng, key):
        return jax.tree.map(lambda x: x + jax.random.normal(rng), key)

    start = [{"w": 1.0}, {"w": 2.0}]
    found = jax.eval_shape(
        lambda: jmc.anneal(key, lambda p: p[0]["w"] ** 2, shift, start, num_steps=9).position
    )
    assert jax.tree.structure(found) == jax.tree.structure(start)


def test_a_traced_start_that_a_built_in_move_refuses_is_flagged(key):
    move, sizes = jmc.moves.two_opt(), {"num_samples": 2, "num_warmup": 0}

    def cost(tour):
        return -1.0 * tour[0]

    @jax.jit
    def statuses(tour):
        sweep = mcmc.gibbs(lambda p: cost(p["t"]), {"t": mcmc.metropolis_block(mcmc.metropolis, move=move)})
        return [
            mcmc.sample(key, mcmc.metropolis(cost, move), tour, **sizes).status,
            mcmc.sample(key, sweep, {"t": tour}, **sizes).status,
            jmc.samc(key, cost, lambda t: t[0] > 1, move, tour, num_regions=2, num_steps=2).status,
        ]

    assert np.all(np.array(statuses(jnp.arange(1, 7))) & jmc.Status.INVALID_START)
    assert not np.any(np.array(statuses(jnp.arange(6))) & jmc.Status.INVALID_START)


def test_numpy_in_a_traced_function_gets_a_remedy(key):
    with pytest.raises(TypeError, match="JAX traces energy_fn"):
        jmc.anneal(key, lambda tour: np.eye(3)[tour].sum(), jmc.moves.two_opt(), [0, 1, 2], num_steps=9)


def test_a_list_of_numbers_is_one_vector_for_every_search(key):
    def searches():
        return [
            jmc.anneal(key, lambda x: x @ x, jmc.moves.gaussian(), [1.0, 2.0], num_steps=9).position,
            jmc.robbins_monro(key, lambda key, x: -x, [1, 2], num_steps=9).value,
            jmc.laplace_proposal(lambda x: -x @ x, [1, 2]).loc,
        ]

    assert [found.shape for found in jax.eval_shape(searches)] == [(2,)] * 3


@pytest.mark.parametrize("likelihood", [stats.gumbel_r.logpdf, lambda x: -float(x)])
def test_a_scipy_likelihood_is_pointed_to_a_callback(key, likelihood):
    with pytest.raises(TypeError, match=r"jax\.pure_callback\(f, "):
        mcmc.sample(key, mcmc.random_walk(likelihood), 0.5, num_samples=10)


@pytest.mark.slow
def test_the_advice_on_a_scipy_likelihood_works(key):
    def logdensity(x):
        f = stats.gumbel_r.logpdf
        return jax.pure_callback(f, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="sequential")

    chains = mcmc.sample(key, mcmc.random_walk(logdensity), 0.5, num_samples=300, num_warmup=100)
    mean = chains.expectation()
    assert abs(mean.value - np.euler_gamma) < 4 * mean.stderr < np.euler_gamma


@pytest.mark.parametrize("q", [[], np.zeros((2, 0)), "0.5", ["0.5"], None, 0.5j, [[0.1], [0.2, 0.3]]])
def test_levels_that_are_no_probabilities_are_named(key, q):
    sample = jmc.WeightedSample(jnp.arange(4.0), jnp.zeros(4))
    for call in (
        sample.quantile,
        sample.quantile_estimate,
        lambda q: jmc.quantile(key, abs, NORMAL, q, num_samples=9),
    ):
        with pytest.raises((TypeError, ValueError), match=r"^q must"):
            call(q)


@pytest.mark.parametrize("order", [1.0, 2.0, "1", True])
def test_an_order_that_is_no_integer_is_named(key, order):
    with pytest.raises((TypeError, ValueError), match=r"^order must"):
        jmc.derivative(key, lambda key, t: t, 0.0, order=order)


@pytest.mark.parametrize(
    "make",
    [
        jmc.supports.interval,
        mcmc.adaptive_rejection_block,
        jmc.distributions.Uniform,
        lambda low, high: jmc.midpoint(jnp.sum, low, high, num_cells=2),
    ],
)
def test_bounds_of_unequal_shapes_are_named(make):
    for call in (make, jax.jit(make)):
        with pytest.raises(ValueError, match=r"low.*\(2,\).*\(3,\)"):
            call([0.0, 0.0], [1.0, 1.0, 1.0])
