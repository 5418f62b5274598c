"""`support=`: the density, the start and the draws are on the natural scale."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jmc
from jmc import Status, mcmc, supports
from jmc import distributions as d

SUPPORT = {
    "rate": supports.positive,
    "share": supports.interval(2.0, 4.0),
    "weights": supports.simplex,
    "cuts": supports.ordered,
}
START = {"rate": 1.0, "share": 3.0, "weights": np.full(3, 1 / 3), "cuts": np.array([0.0, 1.0]), "free": 0.0}
MEANS = {"rate": 3, "share": 2.5, "weights": [1 / 7, 2 / 7, 4 / 7], "cuts": [-0.56419, 0.56419], "free": 0}


def logdensity(p):
    return (
        d.Gamma(3.0).log_prob(p["rate"])
        + d.Beta(1.0, 3.0).log_prob(p["share"] / 2 - 1)
        + d.Dirichlet([1.0, 2.0, 4.0]).log_prob(p["weights"])
        + jnp.sum(d.Normal(0.0, 1.0).log_prob(jnp.append(p["cuts"], p["free"])))
    )


def assert_means(estimate):
    for name, mean in MEANS.items():
        assert np.all(abs(jmc.check(estimate).value[name] - np.array(mean)) < 4 * estimate.stderr[name])


@pytest.mark.parametrize(
    "support",
    [
        supports.real,
        supports.positive,
        supports.interval([-1.0, 2.0, -np.inf, -np.inf], [3.0, np.inf, 1.0, np.inf]),
        supports.simplex,
        supports.ordered,
    ],
    ids=lambda support: type(support).__name__,
)
def test_the_map_has_its_inverse_and_its_jacobian_and_never_leaves(support):
    @jax.jit
    def facts(u):
        x, log_jacobian = support.constrain(u)
        determinant = jnp.linalg.slogdet(jax.jacobian(lambda u: support.constrain(u)[0][:4])(u))[1]
        return support.contains(x), support.unconstrain(x), log_jacobian, determinant

    u = np.float32([0.3, -1.2, 0.0, 2.0])
    _, back, log_jacobian, determinant = facts(u)
    np.testing.assert_allclose(back, u, atol=1e-5)
    assert log_jacobian == pytest.approx(float(determinant), abs=1e-5)
    assert all(np.all(facts(np.float32(far))[0]) for far in ([40, -200, -200, 3], [-200, 3, 40, -90]))


@pytest.mark.sweep
@pytest.mark.slow
@pytest.mark.parametrize("kernel_fn", [mcmc.hmc, mcmc.mala, mcmc.random_walk])
def test_chains(key, kernel_fn):
    kernel, (first, second) = kernel_fn(logdensity, support=SUPPORT), jax.random.split(key)
    chains = mcmc.sample(first, kernel, START, num_samples=300, num_chains=32, thin=3)
    assert_means(chains.expectation())
    heights = jax.vmap(logdensity)(jax.tree.map(lambda leaf: leaf[0], chains.samples))
    np.testing.assert_allclose(chains.logdensity[0], heights, atol=2e-3)
    assert "weights[2]" in chains.summary()
    assert chains.to_arviz().posterior["weights"].shape == (32, 300, 3)
    more = mcmc.sample(second, kernel, chains.state, num_samples=100, num_warmup=0)
    assert more.acceptance_rate.mean() == pytest.approx(float(chains.acceptance_rate.mean()), abs=0.04)


@pytest.mark.thorough
def test_a_block_of_a_sweep_is_tuned_in_its_free_coordinates(key):
    blocks = {name: mcmc.metropolis_block(support=SUPPORT.get(name)) for name in START}
    assert_means(mcmc.sample(key, mcmc.gibbs(logdensity, blocks), START, num_samples=3000).expectation())


@pytest.mark.thorough
def test_a_laplace_proposal_gives_the_means_and_the_evidence(key):
    def rounder(p):  # a normal pair is a curved ridge in its free coordinates, which no ellipse covers
        gap = d.LogNormal(np.log(2 * 0.56419) - 0.02, 0.2).log_prob(jnp.diff(p["cuts"])[0])
        cuts = d.Normal(-0.56419, 1.0).log_prob(p["cuts"][0]) + gap
        return logdensity(p) - jnp.sum(d.Normal(0.0, 1.0).log_prob(p["cuts"])) + cuts

    proposal = jmc.check(jmc.laplace_proposal(rounder, START, df=4, support=SUPPORT))
    assert proposal.loc["rate"] == pytest.approx(3, rel=1e-2)  # the mode of the logarithm
    sample = jmc.importance_sample(key, rounder, proposal, num_samples=50_000)
    assert_means(sample.expectation(lambda p: p))
    evidence = sample.log_evidence
    assert abs(evidence.value - np.log(2)) < 4 * evidence.stderr  # the share's width
    assert proposal.log_prob({**START, "rate": -1.0}) == -np.inf


@pytest.mark.thorough
def test_the_derivative_of_a_mean_and_not_of_a_bound(key):
    def mean(shape, high):
        kernel = mcmc.hmc(lambda x: (shape - 1) * jnp.log(x) - x, support=supports.interval(0.0, high))
        return mcmc.sample(key, kernel, 1.0, num_samples=500, num_chains=64).expectation().value

    assert jax.grad(mean)(3.0, np.inf) == pytest.approx(1, abs=0.06)
    with pytest.raises(TypeError, match="bound in support"):
        jax.grad(mean, 1)(3.0, 5.0)


@pytest.mark.slow
def test_mass_beyond_the_last_float_is_flagged(key):
    def run(a):
        kernel = mcmc.random_walk(d.Beta(a, a).log_prob, 2 / a, support=supports.interval(0.0, 1.0))
        return mcmc.sample(key, kernel, 0.5, num_samples=3000, num_warmup=0).status

    assert jax.jit(jax.vmap(run))(np.array([0.1, 1.0])).tolist() == [Status.INACCURATE, 0]


@pytest.mark.parametrize(
    ("name", "value"),
    [("rate", 0.0), ("share", 4.0), ("weights", np.ones(3)), ("cuts", np.zeros(2)), ("cuts", 1.0)],
)
def test_a_start_outside_is_named(key, name, value):
    kernel, start = mcmc.hmc(logdensity, support=SUPPORT), {**START, name: value}
    many = jax.tree.map(lambda *leaves: np.stack(leaves), start, start, start, start)
    calls = [
        lambda: mcmc.sample(key, kernel, start, num_samples=1),
        lambda: mcmc.sample(key, kernel, many, num_samples=1, per_chain=True),
        lambda: kernel.init(start),
        lambda: jmc.laplace_proposal(logdensity, start, support=SUPPORT),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=rf"initial_position\['{name}'\]"):
            call()


def test_a_traced_start_outside_is_flagged(key):
    kernel = mcmc.random_walk(lambda x: -x, 1.0, support=supports.positive)
    run = jax.jit(jax.vmap(lambda x: mcmc.sample(key, kernel, x, num_samples=3, num_warmup=0).status))
    assert run(np.array([-1.0, 0.0, 1.0])).tolist() == [Status.INVALID_START, Status.INVALID_START, 0]


def test_a_wrong_support_is_named():
    with pytest.raises(TypeError, match=r"support\['rate'\] must be one of jmc.supports"):
        mcmc.hmc(logdensity, support={"rate": "positive"})
    with pytest.raises(ValueError, match="names 'rat'"):
        mcmc.hmc(logdensity, support={"rat": supports.positive}).init(START)
    with pytest.raises(ValueError, match="structure of the position"):
        mcmc.hmc(logdensity, support=(supports.positive,)).init(START)
    with pytest.raises(ValueError, match="low must be below high"):
        supports.interval(1.0, 1.0)


def test_lognormal_and_dirichlet_agree_with_scipy(key, dtype):
    x, ours, theirs = (
        np.array([-1.0, 0.0, 0.01, 2.0, 1e4]),
        d.LogNormal(0.5, 2.0),
        stats.lognorm(2, 0, np.exp(0.5)),
    )
    for mine, name in (("log_prob", "logpdf"), ("cdf", "cdf"), ("sf", "sf")):
        np.testing.assert_allclose(getattr(ours, mine)(x), getattr(theirs, name)(x), rtol=1e-5)
    np.testing.assert_allclose(ours.isf(1e-20), theirs.isf(1e-20), rtol=1e-4)
    assert stats.kstest(ours.sample(key, 5000), theirs.cdf).pvalue > 0.001

    for a, point in (
        ([0.5, 2.0, 7.0], [0.25, 0.25, 0.5]),
        ([1e6, 1e6, 2e6], [0.25, 0.25, 0.5]),
        ([1.0, 3.0, 1.0], [0, 0.5, 0.5]),
    ):
        assert d.Dirichlet(a).log_prob(point) == pytest.approx(stats.dirichlet.logpdf(point, a), abs=1e-4)
    sparse = d.Dirichlet([0.3, 0.001, 2.0])
    draws = sparse.sample(key, 5000)
    assert stats.kstest(draws[:, 0], stats.beta(0.3, 2.001).cdf).pvalue > 0.001
    assert np.isfinite(sparse.log_prob(draws)).all()
    assert np.all(sparse.log_prob([[0.5, 0.6, 0.1], [-0.1, 0.6, 0.5]]) == -np.inf)
    with pytest.raises(ValueError, match="concentration"):
        d.Dirichlet(1.0)


@pytest.mark.slow
def test_a_dirichlet_mean_by_sobol_points_and_its_derivative(key):
    def mean(a, method):
        dist = d.Dirichlet(jnp.stack([a, 1.0, 2.0]))
        return jmc.expectation(key, lambda x: x[0], dist, num_samples=4096, method=method).value

    for method in ("iid", "sobol"):
        np.testing.assert_allclose(jax.value_and_grad(mean)(1.0, method), [1 / 4, 3 / 16], atol=0.01)
