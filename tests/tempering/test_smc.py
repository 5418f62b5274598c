import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jmc
from jmc import Status, mcmc
from jmc.distributions import Bernoulli, Beta, Dirichlet, Gamma, Joint, Normal, Uniform
from jmc.problems import modes

NORMAL = Normal(0.0, 1.0)
LIGHT = {"num_particles": 1024, "num_scouts": 0}
slow = pytest.mark.slow


def assert_near(estimate, answer, max_stderr):
    assert not np.any(estimate.status), estimate
    assert np.all(abs(estimate.value - np.asarray(answer)) < 4 * estimate.stderr), estimate
    assert np.all(estimate.stderr < max_stderr), estimate


def test_the_exact_answers_are_the_published_ones():
    assert modes.mixture_answers(10)[0] == pytest.approx(-33.474603, abs=1e-6)
    assert modes.mixture_answers(32, np.array([1, 0.5, 0.25]))[0] == pytest.approx(-107.113678, abs=1e-6)
    assert jmc.problems.egg_box.answer()["value"] == pytest.approx(235.855940, abs=1e-5)
    for beta, log_z in ((0.3, 202.38323), (0.4406868, 238.64226), (0.6, 310.48704)):
        assert modes.ising_log_evidence(beta, 16) + 256 * np.log(2) == pytest.approx(log_z, abs=1e-4)


@pytest.mark.sweep
@slow
@pytest.mark.heavy
@pytest.mark.parametrize("widths", [0.5, np.array([1, 0.5, 0.25])], ids=["equal", "unequal"])
def test_three_modes(key, widths):
    sample = jmc.smc(key, *modes.mixture(10, widths), num_particles=4096)
    log_evidence, masses = modes.mixture_answers(10, widths)
    assert isinstance(sample, jmc.WeightedSample) and sample.samples.shape == (4096, 10)
    assert_near(sample.log_evidence, log_evidence, 0.15)
    assert_near(sample.expectation(modes.in_each_mode), masses, 0.06)
    assert np.ndim(widths) or sample.num_filled_modes == 0


@pytest.mark.thorough
@slow
@pytest.mark.heavy
def test_a_spike_that_tempering_passes_by_is_found(key):
    def loglikelihood(x):
        slab, spike = (jnp.sum(Normal(0.0, width).log_prob(x)) for width in (0.1, 0.01))
        return jnp.logaddexp(slab, spike + jnp.log(100.0))

    sample = jmc.smc(key, loglikelihood, Uniform(np.full(20, -0.5), 0.5), num_particles=2048)
    assert_near(sample.log_evidence, np.log(101), 0.1)
    assert sample.num_filled_modes > 0


@pytest.mark.thorough
@slow
def test_bounded_priors_in_a_pytree(key):
    counts = np.array([12, 1, 7])
    prior = Joint({"rate": Gamma(0.5), "p": Beta(2.0, 3.0), "shares": Dirichlet(np.ones(3))})

    def loglikelihood(x):
        rest = 9 * jnp.log(x["p"]) + jnp.sum(counts * jnp.log(x["shares"]))
        return rest + 30 * jnp.log(x["rate"]) - 4 * x["rate"]

    rate = special.gammaln(30.5) - special.gammaln(0.5) - 30.5 * np.log(5)
    shares = np.log(2) + special.gammaln(counts + 1).sum() - special.gammaln(23)
    sample = jmc.smc(key, loglikelihood, prior, **LIGHT)
    assert_near(sample.log_evidence, rate + shares + special.betaln(11, 3) - special.betaln(2, 3), 0.15)
    means = sample.expectation(lambda x: jnp.array([x["rate"], x["p"], x["shares"][1]]))
    assert_near(means, [6.1, 11 / 14, 2 / 23], 0.1)


@slow
def test_a_likelihood_that_is_zero_on_most_of_the_prior_with_uneven_islands(key):
    def loglikelihood(x):
        return jnp.where(x[0] > 1, -49.5 * x[1] ** 2, -jnp.inf)

    sample = jmc.smc(key, loglikelihood, Normal(np.zeros(2), 1.0), num_particles=2001, num_scouts=0)
    assert sample.log_weights.shape == (2001,)
    assert_near(sample.log_evidence, stats.norm.logsf(1) - np.log(10), 0.1)
    assert_near(sample.expectation(lambda x: x[0]), 1.525135, 0.03)


@pytest.mark.sweep
@slow
@pytest.mark.heavy
@pytest.mark.parametrize("beta", [0.3, 0.4406868, 0.6])
def test_the_ising_model(key, beta):
    assert_near(jmc.problems.ising(key, beta=beta, side=6), modes.ising_log_evidence(beta, 6), 0.25)


def sweep(logdensity_fn):
    return mcmc.gibbs(logdensity_fn, {"x": mcmc.metropolis_block(), "y": mcmc.metropolis_block()})


@pytest.mark.sweep
@slow
@pytest.mark.parametrize(
    "kernel_fn",
    [mcmc.random_walk, mcmc.hmc, sweep, lambda fn: blackjax.mala(fn, 0.01)],
    ids=["random_walk", "hmc", "gibbs", "blackjax"],
)
def test_any_kernel_serves(key, kernel_fn):
    prior = Joint({"x": NORMAL, "y": NORMAL})
    sample = jmc.smc(key, lambda p: -12 * (p["x"] - 1) ** 2, prior, kernel_fn=kernel_fn, **LIGHT)
    assert_near(sample.log_evidence, -np.log(5) - 12 / 25, 0.1)
    assert_near(sample.expectation(lambda p: p["x"]), 0.96, 0.02)


@slow
def test_the_evidence_has_the_derivatives_of_the_exact_one(key):
    def log_evidence(params):
        y, scale = params
        sample = jmc.smc(key, Normal(y, 0.5).log_prob, Normal(0.0, scale), num_particles=8192, num_scouts=0)
        return sample.log_evidence.value

    exact = jax.grad(lambda p: Normal(0.0, jnp.hypot(0.5, p[1])).log_prob(p[0]))((2.0, 1.0))
    # Each is a mean over the posterior of a term whose standard deviation is below 2.
    np.testing.assert_allclose(jax.grad(log_evidence)((2.0, 1.0)), exact, atol=4 * 2 / np.sqrt(4000))


@slow
def test_the_evidence_is_unbiased_even_with_few_particles(key):
    def ratio(key):
        sample = jmc.smc(key, Normal(2.0, 0.1).log_prob, NORMAL, num_particles=16, num_scouts=0)
        return jnp.exp(sample.log_evidence.value - stats.norm.logpdf(2, 0, np.sqrt(1.01)))

    ratios = np.asarray(jmc.replicate(ratio, key, 300))
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.1


@pytest.mark.thorough
@slow
def test_too_few_stages_and_moves_that_do_not_mix_are_flagged(key):
    far = Normal(np.full(10, 3.0), 0.01)
    arguments = key, lambda x: jnp.sum(far.log_prob(x)), Normal(np.zeros(10), 10.0)
    assert jmc.smc(*arguments, max_stages=4, **LIGHT).status & Status.BUDGET_EXHAUSTED
    stuck = jmc.smc(*arguments, kernel_fn=lambda fn: mcmc.random_walk(fn, 1e-5), max_stages=40, **LIGHT)
    assert stuck.log_evidence.status & Status.NOT_MIXED


@slow
def test_a_likelihood_that_is_zero_everywhere_gives_no_number(key):
    sample = jmc.smc(key, lambda x: jnp.where(x > 30, 0.0, -jnp.inf), NORMAL, **LIGHT)
    assert sample.status & Status.ZERO_WEIGHTS and np.isnan(sample.log_evidence.value)


def test_bad_arguments_are_named(key):
    with pytest.raises(TypeError, match="Pass a kernel_fn"):
        jmc.smc(key, lambda x: 1.0 * x, Bernoulli(0.5), **LIGHT)
    with pytest.raises(TypeError, match="kernel_fn must return a kernel"):
        jmc.smc(key, jnp.cos, NORMAL, kernel_fn=lambda fn: fn, **LIGHT)
    with pytest.raises(TypeError, match="prior must be a distribution"):
        jmc.smc(key, jnp.cos, NORMAL.log_prob, **LIGHT)
    with pytest.raises(ValueError, match="loglikelihood_fn"):
        jmc.smc(key, jnp.cos, Normal(np.zeros(2), 1.0), **LIGHT)
    with pytest.raises(ValueError, match="num_particles"):
        jmc.smc(key, jnp.cos, NORMAL, num_particles=4)


@pytest.mark.thorough
@slow
@pytest.mark.heavy
def test_a_prior_that_is_far_too_wide_is_right_and_a_rough_likelihood_is_flagged(key):
    @jax.jit
    def evidence(large):
        def loglikelihood(x):
            return large * (x + 1) * (x - 1) - (x - 0.3) ** 2 / 0.02 - large * (x * x - 1)

        return jmc.smc(key, loglikelihood, Uniform(-1e7, 1e7), **LIGHT).log_evidence

    assert_near(evidence(0.0), np.log(np.sqrt(0.02 * np.pi) / 2e7), 0.3)
    assert evidence(1e7).status


@pytest.mark.slow
def test_draws_that_underflow_to_the_bound_of_a_vague_prior_keep_their_mass(key):
    from numpyro import distributions as npd

    shape, events, exposure = 0.001, 10, 30
    sample = jmc.smc(
        key, lambda t: events * jnp.log(t) - exposure * t, npd.Gamma(shape, shape), num_particles=2048
    )
    exact = special.gammaln(shape + events) - special.gammaln(shape) + shape * np.log(shape)
    exact -= (shape + events) * np.log(shape + exposure)
    assert abs(sample.log_evidence.value - exact) < 4 * sample.log_evidence.stderr < 1


@slow
def test_a_phase_beyond_a_first_order_transition_is_flagged(key):
    """Ten colours on 60 sites, all of which attract each other. They order at a coupling near 4.9."""

    def recolour(key, colours):
        site, colour = jax.random.randint(key, (2,), 0, jnp.array([60, 10]))
        return colours.at[site].set(colour)

    @jax.jit
    def status(key, coupling):
        def loglikelihood(colours):
            return coupling * jnp.sum(jax.nn.one_hot(colours, 10).sum(axis=0) ** 2) / 120

        prior = jmc.distributions.Categorical(jnp.full((60, 10), 0.1))
        kernel_fn = lambda logdensity: mcmc.metropolis(logdensity, recolour)  # noqa: E731
        return jmc.smc(key, loglikelihood, prior, num_particles=512, kernel_fn=kernel_fn).status

    keys = jax.random.split(key, 5)
    assert np.count_nonzero([status(key, 5.6) & Status.MISSED_MODE for key in keys]) >= 3
    assert np.count_nonzero([status(key, 3.0) for key in keys]) <= 1
