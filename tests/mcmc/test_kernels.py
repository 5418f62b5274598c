"""Each kernel leaves its target invariant: exact draws in, the same law out."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jmc
from jmc import mcmc
from jmc.distributions import Categorical, Exponential, Normal, StudentT

N = 40_000


def skewed(p):
    """u is the log of a Gamma(3), and given u, each v is N(u, 1)."""
    return 3 * p["u"] - jnp.exp(p["u"]) - 0.5 * jnp.sum((p["v"] - p["u"]) ** 2)


def flat(x):
    return skewed({"u": x[0], "v": x[1:]})


def exact_draws():
    rng = np.random.default_rng(0)
    u = np.log(rng.gamma(3, size=N))
    return np.column_stack([u, u[:, None] + rng.normal(size=(N, 2))]).astype(np.float32)


def assert_same_law(before, after):
    assert np.mean(np.any(before != after, axis=1)) > 0.5
    assert stats.kstest(np.exp(after[:, 0]), stats.gamma(3).cdf).pvalue > 1e-3
    assert stats.kstest((after[:, 1:] - after[:, :1]).ravel(), "norm").pvalue > 1e-3


VECTOR_KERNELS = {
    "random walk": lambda: mcmc.random_walk(flat, 0.8),
    "full scale": lambda: mcmc.random_walk(flat, [[0.7, 0.0, 0.0], [0.7, 1.0, 0.0], [0.7, -0.2, 1.0]]),
    "independent": lambda: mcmc.independent(flat, StudentT(5.0, jnp.array([0.5, 1.5, 0.5]), 1.0)),
    "mala": lambda: mcmc.mala(flat, 0.3),
    "symmetric": lambda: mcmc.metropolis(flat, jmc.moves.gaussian(1.0)),
    "asymmetric": lambda: mcmc.metropolis_hastings(flat, lambda x: Normal(x / 2, 0.5 + jnp.abs(x) / 3)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", VECTOR_KERNELS)
def test_invariance(key, name):
    before = exact_draws()
    kernel = VECTOR_KERNELS[name]()
    chains = mcmc.sample(
        key, kernel, before, num_samples=1, num_chains=N, num_warmup=0, thin=12, per_chain=True
    )
    assert_same_law(before, np.asarray(jmc.check(chains).samples[:, 0]))


DICT_KERNELS = {
    "diagonal scale": lambda: mcmc.random_walk(skewed, {"u": 0.5, "v": 1.2}),
    "exact and rejection": lambda: mcmc.gibbs(
        skewed,
        {
            "v": mcmc.exact_block(lambda key, p: p["u"] + jax.random.normal(key, (2,))),
            "u": mcmc.adaptive_rejection_block(),
        },
    ),
    "mala and vector rejection": lambda: mcmc.gibbs(
        skewed, {"u": mcmc.metropolis_block(mcmc.mala, step_size=0.2), "v": mcmc.adaptive_rejection_block()}
    ),
}


@pytest.mark.sweep
@pytest.mark.parametrize("name", DICT_KERNELS)
@pytest.mark.heavy
@pytest.mark.slow
def test_invariance_over_pytrees(key, name):
    before = exact_draws()
    start = {"u": before[:, 0], "v": before[:, 1:]}
    kernel = DICT_KERNELS[name]()
    chains = mcmc.sample(
        key, kernel, start, num_samples=1, num_chains=N, num_warmup=0, thin=4, per_chain=True
    )
    after = jax.tree.map(lambda leaf: leaf[:, 0], jmc.check(chains).samples)
    assert_same_law(before, np.column_stack([after["u"], after["v"]]))
    np.testing.assert_allclose(chains.logdensity[:, 0], jax.vmap(skewed)(after), atol=1e-4)


def test_mala_with_a_matrix_is_invariant(key):
    kernel = mcmc.mala(flat)
    before, scale = exact_draws(), jnp.array([[0.7, 0.0, 0.0], [0.7, 1.0, 0.0], [0.7, -0.2, 1.0]])
    states = jax.vmap(lambda x: kernel.init(x)._replace(scale=scale))(before)
    chains = mcmc.sample(key, kernel, states, num_samples=1, num_warmup=0, thin=12)
    assert_same_law(before, np.asarray(chains.samples[:, 0]))


def test_detailed_balance_on_a_discrete_space(key):
    p = np.array([0.1, 0.2, 0.3, 0.4])
    q = np.array([[0.1, 0.6, 0.3, 0.0], [0.2, 0.1, 0.1, 0.6], [0.5, 0.2, 0.1, 0.2], [0.3, 0.1, 0.4, 0.2]])
    kernel = mcmc.metropolis_hastings(lambda i: jnp.log(p)[i], lambda i: Categorical(jnp.asarray(q)[i]))
    starts = np.repeat(np.arange(4), N)
    step = jax.jit(jax.vmap(lambda key, i: kernel.step(key, kernel.init(i))[0].position))
    ends = step(jax.random.split(key, starts.size), starts)
    assert ends.dtype == jnp.int32
    flow = p[:, None] * np.bincount(4 * starts + ends, minlength=16).reshape(4, 4) / N
    off_diagonal = ~np.eye(4, dtype=bool)
    expected = np.minimum(p[:, None] * q, (p[:, None] * q).T)
    error = np.sqrt(p[:, None] * expected / N)
    assert np.all((np.abs(flow - expected) <= 4 * error)[off_diagonal])


def test_an_integer_start_is_refused_by_continuous_kernels_and_kept_by_metropolis(key):
    def logdensity(k):
        return jnp.where((k >= 0) & (k <= 3), -1.0 * k, -jnp.inf)

    blocks = mcmc.metropolis_block(), mcmc.metropolis_block(mcmc.mala), mcmc.adaptive_rejection_block()
    for block in blocks:
        with pytest.raises(TypeError, match=r"write 1\.0, not 1\. For integers use"):
            mcmc.gibbs(lambda p: logdensity(p["k"]), {"k": block}).init({"k": 1})

    block = mcmc.metropolis_block(mcmc.metropolis, move=lambda key, k: k + jax.random.randint(key, (), -2, 3))
    chains = mcmc.sample(
        key, mcmc.gibbs(lambda p: logdensity(p["k"]), {"k": block}), {"k": 1}, num_samples=5000
    )
    mean = jmc.check(chains.expectation(lambda p: p["k"]))
    assert chains.samples["k"].dtype == jnp.int32
    assert abs(mean.value - np.average(np.arange(4), weights=np.exp(-np.arange(4)))) < 4 * mean.stderr


def test_our_kernels_run_under_blackjax(key):
    for kernel in (mcmc.random_walk(flat, 1.0), mcmc.mala(flat, 0.3)):
        _, (states, infos) = blackjax.util.run_inference_algorithm(
            key, kernel, 20_000, initial_position=jnp.ones(3)
        )
        x = jnp.exp(states.position[None, :, 0])
        assert abs(x.mean() - 3) < 4 * jmc.diagnostics.mcse(x)
        assert abs(infos.is_accepted.mean() - infos.acceptance_rate.mean()) < 0.015


@pytest.mark.slow
def test_blackjax_nuts_runs_under_sample_and_continues(key):
    kernel = blackjax.nuts(flat, step_size=0.3, inverse_mass_matrix=jnp.ones(3))
    chains = mcmc.sample(key, kernel, jnp.ones(3), num_samples=1500, num_warmup=0)
    estimate = jmc.check(chains.expectation(lambda x: jnp.exp(x[0])))
    assert abs(estimate.value - 3) < 4 * estimate.stderr
    assert type(chains.state) is type(kernel.init(jnp.ones(3)))
    too_long = blackjax.hmc(flat, 5.0, jnp.ones(3), 5)
    more = mcmc.sample(key, too_long, chains.state, num_samples=20, num_warmup=0)
    assert more.status == jmc.Status.DIVERGENT
    np.testing.assert_array_equal(more.samples[:, 0], chains.samples[:, -1])


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (lambda: mcmc.random_walk(flat, 0.0), ValueError, "scale must be positive"),
        (lambda: mcmc.random_walk(flat, [1.0, -1.0, 1.0]), ValueError, "scale must be positive"),
        (lambda: mcmc.random_walk(flat, jnp.ones(2)), ValueError, r"scale must be .* shape \(3,\)"),
        (lambda: mcmc.random_walk(Normal(0.0, 1.0)), TypeError, "log_prob method"),
        (lambda: mcmc.random_walk(lambda x: x), ValueError, "logdensity_fn must return one number"),
        (lambda: mcmc.mala(flat, jnp.ones(3)), ValueError, "step_size must be one number"),
        (lambda: mcmc.mala(flat, float("nan")), ValueError, "step_size must be positive"),
        (lambda: mcmc.independent(flat, Exponential(1.0)), ValueError, "proposal gives draws of shape"),
        (lambda: mcmc.independent(flat, 1.0), TypeError, "proposal must be a distribution"),
        (
            lambda: mcmc.metropolis_hastings(flat, lambda x: x),
            TypeError,
            "proposal_fn must be a distribution",
        ),
        (lambda: mcmc.metropolis(flat, jmc.moves.gaussian), TypeError, "built by a call"),
        (lambda: mcmc.metropolis(flat, lambda key, x: x[:2]), ValueError, "move gives draws of shape"),
        (lambda: mcmc.gibbs(skewed, {"u": mcmc.random_walk}), TypeError, "blocks must be a dict"),
        (lambda: mcmc.gibbs(skewed, {"u": mcmc.metropolis_block()}), ValueError, "keys of blocks"),
    ],
)
def test_bad_arguments_are_named(build, error, words):
    with pytest.raises(error, match=words):
        build().init(jnp.ones(3))


def test_a_scale_may_hold_a_list_for_a_leaf_or_one_number_for_a_branch():
    position = {"a": [0.0, 0.0], "b": {"c": 0.0, "d": 0.0}}
    for b in ({"c": 0.5, "d": 0.5}, 0.5):
        scale = {"a": [1.0, 2.0] if isinstance(b, dict) else jnp.array([1.0, 2.0]), "b": b}
        state = mcmc.random_walk(lambda p: -jnp.sum(p["a"] ** 2), scale).init(position)
        np.testing.assert_array_equal(state.scale, [1.0, 2.0, 0.5, 0.5])


@pytest.mark.slow
def test_a_gibbs_draw_that_fails_only_in_warmup_is_reported(key):
    blocks = {"x": mcmc.adaptive_rejection_block(), "t": mcmc.exact_block(lambda key, p: jnp.ones(()))}
    kernel = mcmc.gibbs(lambda p: jnp.where(p["t"] > 0, -(p["x"] ** 2), 0.0), blocks)  # improper at first
    chains = mcmc.sample(key, kernel, {"x": 0.0, "t": 0.0}, num_samples=2, num_warmup=3)
    assert chains.status & jmc.Status.NOT_CONVERGED and np.isnan(chains.samples["x"]).all()


def test_a_move_that_belongs_to_no_module_is_taken():
    exec("step = lambda key, k: k + 1", namespace := {})
    kernel = mcmc.metropolis(lambda k: 0.0 * k, namespace["step"])
    assert kernel.step(jax.random.key(0), kernel.init(3))[0].position == 4
