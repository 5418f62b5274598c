import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, special

import jmc
from jmc import Status, mcmc
from jmc.mcmc import mixing, report


def autoregression(phi, chains, draws, start=None):
    rng = np.random.default_rng(0)
    first = rng.normal(size=(chains, 1)) if start is None else np.full((chains, 1), start)
    shocks = np.sqrt(1 - phi**2) * rng.normal(size=(chains, draws - 1))
    return signal.lfilter([1], [1, -phi], np.hstack([first, shocks]))


def judge(x):
    return jax.jit(lambda x: mixing.errors(x.reshape(-1, 1), len(x)))(x)


@pytest.mark.parametrize(("chains", "draws"), [(4, 20_000), (2000, 40)])
def test_the_error_allows_for_autocorrelation(chains, draws):
    lags = np.arange(1, draws)
    time = 1 + 2 * np.sum((1 - lags / draws) * 0.9**lags)
    errors = judge(autoregression(0.9, chains, draws))
    assert errors.status == 0
    assert errors.stderr[0] == pytest.approx(np.sqrt(time / (chains * draws)), rel=0.1)


def test_many_short_chains_that_have_not_arrived_or_not_moved_far_are_flagged():
    assert judge(autoregression(0.9, 2000, 40, start=0.5)).status == Status.NOT_MIXED
    assert judge(autoregression(0.999, 2000, 40)).status == Status.NOT_MIXED
    assert (
        judge(autoregression(0.0, 2000, 40) + 3 * (np.arange(2000) % 2)[:, None]).status == Status.NOT_MIXED
    )


def test_the_mean_of_a_long_tail_is_flagged_and_that_of_a_short_one_is_not():
    tails = special.ndtr(autoregression(0.5, 4, 1000))
    assert judge(tails ** (-1 / 1.2)).status == Status.HEAVY_TAILS
    assert judge(-np.log(tails)).status == 0


def test_a_skewed_mean_with_a_finite_variance_passes_in_most_runs_and_then_covers():
    draws = autoregression(0.9, 4 * 400, 1000).reshape(400, 4, 1000) ** 4
    errors = jax.vmap(judge)(draws)
    is_unflagged = errors.flags[:, 0] == 0
    covers = abs(draws.mean(axis=(1, 2)) - 3) < 1.96 * errors.stderr[:, 0]  # a normal's fourth moment is 3
    assert is_unflagged.mean() > 0.5 and covers[is_unflagged].mean() > 0.89


def test_too_few_effective_draws_are_flagged():
    assert judge(autoregression(0.0, 1, 40)).status == Status.LOW_ESS


@pytest.mark.slow
def test_chains_in_different_modes_are_flagged_and_the_value_kept(key):
    kernel = mcmc.random_walk(lambda x: jnp.logaddexp(-0.5 * (x - 20) ** 2, -0.5 * (x + 20) ** 2), 1.0)
    chains = mcmc.sample(key, kernel, jnp.array([-20.0, -20.0, 20.0, 20.0]), num_samples=500, num_warmup=0)
    estimate = chains.expectation()
    assert estimate.status == Status.NOT_MIXED and np.isfinite(estimate.value)
    assert "Do not trust" in chains.summary() and "NOT_MIXED" in chains.summary()
    assert chains.reweight(lambda x: 0.0 * x).status & Status.NOT_MIXED


def test_chains_that_never_move_are_flagged(key):
    chains = mcmc.sample(key, mcmc.random_walk(lambda x: -(x**2), 1e9), 0.1, num_samples=50, num_warmup=0)
    assert chains.expectation().status & Status.NOT_MIXED


@pytest.fixture(scope="module")
def chains():
    kernel = mcmc.random_walk(lambda p: -0.5 * ((p["mu"] - 1000) ** 2 + jnp.sum(p["z"] ** 2)), 1.4)
    return mcmc.sample(jax.random.key(0), kernel, {"mu": 1000.0, "z": jnp.zeros(2)}, num_samples=4000)


@pytest.mark.slow
def test_summary_names_the_parameters(chains):
    lines = chains.summary().splitlines()
    assert [line.split()[0] for line in lines[1:4]] == ["mu", "z[0]", "z[1]"]
    mean, _, sd, low, *_ = map(float, lines[1].split()[1:])
    draws = np.asarray(chains.samples["mu"], float)
    assert (mean, sd, low) == pytest.approx((draws.mean(), draws.std(), np.quantile(draws, 0.05)), abs=2e-3)
    assert "have mixed" in lines[-1]


def test_summary_warns_of_quantiles_that_rest_on_few_draws():
    x = np.random.default_rng(0).normal(size=(4, 2000)).astype(np.float32)
    x[:, 900:1000] -= 4  # one long visit to the lower tail
    sound = jmc.Estimate(x.mean(), 0.01, x.size, 1000.0, 0)
    chains = jmc.Chains(x, x, np.ones(4), np.zeros(4, int), None, 0)
    assert "quantiles of x rest on fewer than 400" in report.summary(chains, x, sound, np.zeros(1, int))


def test_an_event_that_was_visited_a_few_times_is_flagged(key):
    chains = mcmc.sample(
        key, mcmc.random_walk(lambda x: -(x**2) / 2, 2.4), 0.0, num_samples=1000, num_warmup=0
    )
    rare, common = (chains.expectation(lambda x, limit=limit: abs(x) > limit) for limit in (2.9, 1.5))
    assert rare.value > 0 and rare.ess > 100 and rare.status == jmc.Status.LOW_ESS and common.status == 0


def test_to_arviz(chains):
    converted = chains.to_arviz()
    np.testing.assert_array_equal(converted.posterior["z"], chains.samples["z"])
    assert converted.sample_stats["lp"].dims == ("chain", "draw")


@pytest.mark.slow
def test_reweighting_to_another_prior_allows_for_autocorrelation(chains):
    estimate = chains.reweight(lambda p: 0.3 * p["z"][0]).expectation(lambda p: p["z"][0])
    assert estimate.status == 0 and abs(estimate.value - 0.3) < 4 * estimate.stderr
    assert estimate.stderr == pytest.approx(float(chains.expectation().stderr["z"][0]), rel=0.3)


def test_methods_of_many_runs(chains):
    both = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), chains)
    assert both.expectation().value["z"].shape == (2, 2)
    with pytest.raises(ValueError, match="one run"):
        both.summary()


def gaussian_chains(key, theta, **options):
    kernel = mcmc.random_walk(lambda x: -0.5 * ((x - theta[0]) / theta[1]) ** 2, 2.4 * theta[1])
    return mcmc.sample(key, kernel, 0.0, num_samples=100, num_chains=64, num_warmup=50, thin=3, **options)


@pytest.mark.slow
def test_gradient_matches_the_closed_form_in_both_modes(key):
    def moment(theta, key):  # c (mu^2 + sigma^2)
        return gaussian_chains(key, theta).expectation(lambda x: theta[2] * x**2).value

    theta = jnp.array([1.0, 2.0, 3.0])
    reverse = jmc.replicate(lambda key: jax.grad(jax.jit(moment))(theta, key), key, 30)
    assert np.all(np.abs(reverse.mean(0) - np.array([6.0, 12.0, 5.0])) < 4 * reverse.std(0) / np.sqrt(30))
    np.testing.assert_allclose(jax.jacfwd(moment)(theta, jax.random.fold_in(key, 0)), reverse[0], rtol=1e-3)


@pytest.mark.slow
def test_gradient_memory_does_not_grow_with_warmup(key):
    def temporary_bytes(num_warmup):
        def mean(mu):
            kernel = mcmc.random_walk(lambda x: -0.5 * (x - mu) ** 2, 2.0)
            return (
                mcmc.sample(key, kernel, 0.0, num_samples=3, num_chains=16, num_warmup=num_warmup)
                .expectation()
                .value
            )

        return jax.jit(jax.grad(mean)).lower(1.0).compile().memory_analysis().temp_size_in_bytes

    assert temporary_bytes(1_280_000) <= 1.1 * temporary_bytes(1280)


@pytest.mark.parametrize(
    ("read", "options", "words"),
    [
        (lambda chains, theta: chains.samples.mean(), {}, "no valid derivative"),
        (lambda chains, theta: chains.logdensity.mean(), {}, "no valid derivative"),
        (lambda chains, theta: chains.expectation().value, {"keep": jnp.square}, "without keep="),
    ],
)
def test_invalid_gradients_are_refused(key, read, options, words):
    with pytest.raises(TypeError, match=words):
        jax.eval_shape(
            jax.grad(lambda theta: read(gaussian_chains(key, theta, **options), theta)), jnp.ones(2)
        )


@pytest.mark.slow
def test_a_moving_edge_of_the_support_gives_nan_and_not_a_wrong_gradient(key):
    def means(top, shift):
        target = jmc.distributions.Uniform(0.0, top).log_prob
        chains = mcmc.sample(key, mcmc.random_walk(target, 1.0), 0.5, num_samples=200, num_warmup=0)
        weighted = jmc.importance_sample(key, target, jmc.distributions.Uniform(0.0, 4.0), num_samples=800)
        return jnp.stack([draws.expectation(lambda x: x + shift).value for draws in (chains, weighted)])

    in_top, in_shift = jax.jit(jax.jacrev(means, (0, 1)))(2.0, 0.0)
    assert np.isnan(in_top).all()
    np.testing.assert_allclose(in_shift, 1.0, rtol=1e-5)


def test_the_status_of_a_run_is_one_number_also_in_its_shapes(key):
    kernel = mcmc.random_walk(lambda x: -x * x, 1.0)
    shapes = jax.eval_shape(lambda: mcmc.sample(key, kernel, 0.0, num_samples=4, num_warmup=0))
    assert shapes.status.shape == ()
