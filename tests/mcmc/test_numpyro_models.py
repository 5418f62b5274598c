import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

from jmc import Status, mcmc

COUNTS = np.array([3, 5, 4, 7, 2, 4])


def model(size, counts=None):
    rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
    numpyro.deterministic("total", size * rate)
    numpyro.sample("shares", dist.Dirichlet(jnp.array([1.0, 2.0, 5.0])))
    numpyro.sample("heading", dist.VonMises(3.0, 10.0))
    with numpyro.plate("days", size):
        numpyro.sample("counts", dist.Poisson(rate), obs=counts)


@pytest.fixture(scope="module")
def chains():
    return mcmc.sample_numpyro(jax.random.key(0, impl="philox4x32"), model, (6,), {"counts": COUNTS})


slow_and_together = pytest.mark.xdist_group("numpyro")


@pytest.mark.slow
@slow_and_together
def test_every_site_is_right_on_its_own_scale(chains):
    estimate = chains.expectation()
    answers = {"rate": 27 / 7, "total": 6 * 27 / 7, "shares": np.array([1, 2, 5]) / 8, "heading": 3}
    assert estimate.status == 0 and estimate.value.keys() == answers.keys()
    for name, answer in answers.items():
        assert np.all(abs(estimate.value[name] - answer) < 4 * estimate.stderr[name])
    assert 0.25 < np.mean(chains.samples["heading"] < 0) < 0.4


@pytest.mark.slow
@slow_and_together
def test_the_draws_serve_numpyro_and_arviz(chains):
    predictive = numpyro.infer.Predictive(model, chains.samples, batch_ndims=2)
    assert abs(predictive(jax.random.key(1), 6)["counts"].mean() - 27 / 7) < 0.1
    shapes = 27 - COUNTS  # without one count, its predictive law is a negative binomial
    exact = dist.GammaPoisson(shapes, 6.0).log_prob(COUNTS).sum()
    loo = arviz.loo(chains.to_arviz())
    assert abs((loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) - exact) < 0.1


@pytest.mark.thorough
@slow_and_together
def test_a_run_continues_and_joins(key, chains):
    more = mcmc.sample_numpyro(
        jax.random.fold_in(key, 1),
        model,
        (6, COUNTS),
        initial_position=chains.state,
        num_warmup=0,
        num_samples=50,
    )
    assert mcmc.concatenate([chains, more]).to_arviz().log_likelihood["counts"].shape == (4, 1050, 6)


def test_models_that_hmc_would_get_wrong_are_refused_by_name(key):
    def subsampled():
        with numpyro.plate("rows", 100, subsample_size=10):
            numpyro.sample("x", dist.Normal())

    with pytest.raises(ValueError, match="'counts' is discrete"):
        mcmc.sample_numpyro(key, model, (6,))
    with pytest.raises(ValueError, match="'rows' takes a subsample"):
        mcmc.sample_numpyro(key, subsampled)
    with pytest.raises(ValueError, match="some of the sites"):
        mcmc.sample_numpyro(key, model, (6, COUNTS), initial_position={"rat": 1.0})
    with pytest.raises(TypeError, match="args must be a tuple"):
        mcmc.sample_numpyro(key, model, COUNTS)


def test_a_model_with_no_valid_start_asks_for_one(key):
    def bounded():
        numpyro.sample(
            "y",
            dist.Uniform(0, numpyro.sample("top", dist.Pareto(1.0, 2.0)), validate_args=True),
            obs=jnp.array(200.0),
        )

    with pytest.raises(ValueError, match="pass initial_position"):
        mcmc.sample_numpyro(key, bounded)


def located(data, is_seen=True, shift=0.0):
    mean = numpyro.sample("mean", dist.Normal())
    numpyro.deterministic("shifted", mean + shift)
    numpyro.sample("data", dist.Normal(mean, 1.0).expand(jnp.shape(data)).mask(is_seen), obs=data)


@pytest.mark.thorough
def test_masked_points_are_left_out_for_arviz(key):
    chains = mcmc.sample_numpyro(key, located, (np.float32([1, 99, 2]), np.array([True, False, True])))
    exported = chains.to_arviz()
    assert exported.log_likelihood["data"].shape == (4, 1000, 2)
    assert exported.observed_data["data"].values.tolist() == [1, 2]


@pytest.mark.thorough
def test_a_posterior_mean_has_a_derivative_in_the_data(key):
    def mean(data, shift):
        return mcmc.sample_numpyro(key, located, (data, True, shift)).expectation().value["shifted"]

    np.testing.assert_allclose(jax.grad(mean)(1.0, 0.0), 0.5, atol=0.06)
    with pytest.raises(TypeError, match="a deterministic site"):
        jax.grad(mean, 1)(1.0, 0.0)


@pytest.mark.slow
def test_a_posterior_that_reaches_below_the_smallest_float_is_flagged(key):
    def model(shape):
        rate = numpyro.sample("rate", dist.Gamma(shape, shape))
        numpyro.sample("counts", dist.Poisson(rate), obs=jnp.zeros(5, int))

    vague, proper = (mcmc.sample_numpyro(key, model, (jnp.array(shape),)).status for shape in (0.02, 2.0))
    assert vague & Status.INACCURATE and proper == 0


@pytest.mark.slow
def test_shares_that_reach_the_last_float_are_flagged_also_with_keep(key):
    def sparse():
        shares = numpyro.sample("shares", dist.Dirichlet(jnp.full(3, 0.1)))
        numpyro.sample("counts", dist.Multinomial(20, shares), obs=jnp.array([12, 8, 0]))

    chains = mcmc.sample_numpyro(key, sparse, keep=lambda p: p["shares"][2] > 1e-3)
    assert chains.samples.shape == (4, 1000) and chains.status & Status.INACCURATE


@pytest.mark.slow
def test_bounds_so_wide_that_a_site_takes_few_values_are_flagged(key):
    def located(reach):
        numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Uniform(-reach, reach)), 0.3), obs=3.2)

    status = jax.jit(lambda reach: mcmc.sample_numpyro(key, located, (reach,)).status)
    assert status(100.0) == 0 and status(1e6) & Status.INACCURATE
