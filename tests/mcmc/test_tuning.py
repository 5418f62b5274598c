"""With no tuning by the user, in float32, from a start at zero."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmc
from benchmarks.posteriors.targets import posterior
from jmc import mcmc


@pytest.mark.parametrize(
    ("name", "kernel", "num_chains"),
    [
        ("eight_schools", mcmc.random_walk, 4),
        ("kidiq", mcmc.random_walk, 4),
        pytest.param("mesquite", mcmc.random_walk, 4, marks=pytest.mark.thorough),
        ("kidiq", mcmc.random_walk, 4096),
        ("kidiq", mcmc.mala, 4),
        ("mesquite", mcmc.mala, 256),
        pytest.param("diamonds", mcmc.mala, 4, marks=pytest.mark.thorough),
        *((name, mcmc.hmc, 4) for name in ("eight_schools", "kidiq", "mesquite", "diamonds", "gp_pois_regr")),
        ("eight_schools", mcmc.hmc, 64),
        *(
            pytest.param(name, mcmc.hmc, 64, marks=pytest.mark.thorough)
            for name in ("diamonds", "gp_pois_regr")
        ),
    ],
)
@pytest.mark.heavy
@pytest.mark.slow
def test_reference_posteriors(key, data, name, kernel, num_chains, request):
    if name == "gp_pois_regr":
        request.getfixturevalue("x64")
    logdensity, start, listed = posterior(data, name)
    reference = json.loads((data / "posteriordb" / f"{name}.reference.json").read_text()).values()
    mean, mcse, sd = (np.array([row[column] for row in reference]) for column in ("mean", "mcse", "sd"))
    sizes = {"num_samples": 10_000 if num_chains == 4 else 20, "thin": 8}
    if kernel is mcmc.hmc or name == "diamonds":
        sizes = {"num_samples": 1000 if num_chains == 4 else 200}
    chains = mcmc.sample(key, kernel(logdensity), start, num_chains=num_chains, **sizes)

    def moments(position):
        values = listed(position)
        return jnp.stack([values, (values - mean) ** 2])

    jmc.check(chains.expectation(listed))
    estimate = chains.expectation(moments)
    # The square of tau has so long a tail that 4,000 draws are too few in about one run of six.
    is_marginal = (name, kernel, num_chains) == ("eight_schools", mcmc.hmc, 4)
    assert estimate.status == 0 or (is_marginal and estimate.status == jmc.Status.HEAVY_TAILS)
    assert np.all(np.abs(estimate.value[0] - mean) < 4 * np.hypot(estimate.stderr[0], mcse))
    # The reference variance has an error too: that of 10,000 independent draws.
    error = estimate.stderr[1] * np.sqrt(1 + estimate.ess[1] / 10_000)
    assert np.all(np.abs(estimate.value[1] - sd**2) < 4 * error)


@pytest.mark.slow
def test_the_learned_proposal_has_the_shape_of_the_target(key):
    spread = np.array([1e-4, 1.0, 1e4])
    correlation = np.array([[1, 0.99, 0.5], [0.99, 1, 0.5], [0.5, 0.5, 1]])
    whiten = np.linalg.inv(np.linalg.cholesky(correlation)) / spread
    kernel = mcmc.random_walk(lambda x: -0.5 * jnp.sum((whiten @ (x - 20 * spread)) ** 2))
    chains = mcmc.sample(key, kernel, jnp.zeros(3), num_samples=200, num_chains=512)
    steps = np.linalg.svd(whiten @ chains.state.scale[0], compute_uv=False)
    assert steps.max() / steps.min() < 1.2
    assert chains.acceptance_rate.mean() == pytest.approx(0.234 + 0.2 / 3, abs=0.02)


@pytest.mark.heavy
@pytest.mark.slow
def test_many_coordinates_get_a_diagonal(key):
    spread = np.tile([0.3, 3.0], 150)
    kernel = mcmc.mala(lambda x: -0.5 * jnp.sum((x / spread) ** 2))
    chains = mcmc.sample(key, kernel, jnp.zeros(300), num_samples=1, num_chains=32)
    steps = chains.state.scale[0] / spread
    assert steps.shape == (300,) and steps.max() / steps.min() < 1.5


@pytest.mark.slow
def test_each_metropolis_block_of_a_sweep_is_tuned_for_itself(key):
    kernel = mcmc.gibbs(
        lambda p: -0.5 * ((p["a"] / 100) ** 2 + jnp.sum((p["b"] / 0.01) ** 2) + p["c"] ** 2),
        {
            "a": mcmc.metropolis_block(),
            "b": mcmc.metropolis_block(mcmc.mala),
            "c": mcmc.metropolis_block(scale=2.0),
        },
    )
    chains = mcmc.sample(key, kernel, {"a": 0.0, "b": jnp.zeros(2), "c": 0.0}, num_samples=2000)
    assert np.all(chains.state.scale["c"] == 2.0)
    estimate = jmc.check(chains.expectation(lambda p: jax.tree.map(jnp.square, p)))
    for name, variance in {"a": 1e4, "b": 1e-4, "c": 1.0}.items():
        assert np.all(np.abs(estimate.value[name] - variance) < 4 * estimate.stderr[name])
        assert np.all(estimate.rne[name] > 0.1)


@pytest.mark.heavy
@pytest.mark.slow
def test_eight_schools_problem_knows_its_answer(key, data):
    problem = jmc.problems.get("eight_schools")
    reference = json.loads((data / "posteriordb" / "eight_schools.reference.json").read_text())["mu"]
    answer = problem.answer()["value"]
    assert abs(answer - reference["mean"]) < 3 * reference["mcse"]
    values = jmc.replicate(problem, key, 100).value
    assert abs(values.mean() - answer) < 4 * values.std() / 10


@pytest.mark.slow
def test_a_fit_that_fails_in_float32_says_so(data):
    logdensity, start, _ = posterior(data, "gp_pois_regr")
    with pytest.raises(jmc.SamplingError, match="float32"):
        jmc.check(jmc.laplace_proposal(logdensity, start))
