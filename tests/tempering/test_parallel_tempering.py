import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmc
from jmc import Status
from jmc.distributions import Bernoulli, Normal
from jmc.problems import modes
from tests.tempering.test_smc import assert_near

pytestmark = [pytest.mark.slow, pytest.mark.heavy]


def test_three_modes(key):
    chains = jmc.parallel_tempering(key, *modes.mixture(10), num_samples=1500)
    log_evidence, masses = modes.mixture_answers(10)
    assert isinstance(chains, jmc.Chains) and chains.samples.shape == (16, 1500, 10)
    assert_near(chains.log_evidence, log_evidence, 0.06)
    assert_near(chains.expectation(modes.in_each_mode), masses, 0.04)
    assert np.all(chains.round_trips > 10)
    assert jmc.plot.ladder(chains).get_ylabel() == "swap rejection rate"


@pytest.mark.thorough
def test_the_egg_box(key):
    assert_near(jmc.problems.egg_box(key), 235.855940, 0.08)


@pytest.mark.thorough
def test_the_ladder_is_spaced_to_equal_rejection_rates(key):
    prior, options = Normal(np.zeros(10), 10.0), {"num_temperatures": 48, "num_scouts": 0}
    chains = jmc.parallel_tempering(key, lambda x: -0.495 * jnp.sum(x**2), prior, num_samples=500, **options)
    rates = np.asarray(chains.swap_rejection_rates)
    assert rates.sum() == pytest.approx(5.6665, rel=0.02) and np.ptp(rates) < 0.3 * rates.mean()
    assert chains.inverse_temperatures[0] == 0 and chains.inverse_temperatures[-1] == 1
    assert_near(chains.log_evidence, -10 * np.log(10), 0.06)


def test_discrete_states(key):
    arguments = key, lambda x: -0.6 * modes.ising_energy(x), Bernoulli(np.full((4, 4), 0.5))
    chains = jmc.parallel_tempering(*arguments, num_samples=400, num_warmup=400, kernel_fn=modes.flipping)
    assert_near(chains.log_evidence, modes.ising_log_evidence(0.6, 4), 0.05)
    assert_near(chains.expectation(lambda x: jnp.mean(x, dtype=float)), 0.5, 0.03)


def test_too_few_round_trips_are_flagged(key):
    options = {"num_samples": 200, "num_warmup": 200, "num_temperatures": 3, "num_scouts": 0}
    chains = jmc.parallel_tempering(key, *modes.mixture(10), **options)
    assert chains.log_evidence.status & Status.NOT_MIXED and "num_temperatures" in repr(chains)


def test_the_evidence_is_differentiable(key):
    def log_evidence(y):
        arguments = key, Normal(y, 0.5).log_prob, Normal(0.0, 1.0)
        return jmc.parallel_tempering(*arguments, num_samples=500, num_scouts=0).log_evidence.value

    assert float(jax.grad(log_evidence)(2.0)) == pytest.approx(-2 / 1.25, abs=4 * 2 / np.sqrt(4000))


@pytest.mark.thorough
@pytest.mark.heavy
def test_a_likelihood_that_is_zero_on_most_of_the_prior(key):
    prior = jmc.distributions.Normal(0.0, 1.0)
    chains = jmc.parallel_tempering(
        key, lambda x: jnp.where(x > 2, 0.0, -jnp.inf), prior, num_samples=2000, num_scouts=0
    )
    evidence = jmc.check(chains.log_evidence)
    assert abs(evidence.value + 3.7832) < 4 * evidence.stderr < 0.5


def test_ladders_along_which_a_phase_is_still_spreading_are_flagged(key):
    """Forty spins that attract each other in fours order at a coupling near 0.69, behind a high barrier."""

    @jax.jit
    def status(coupling):
        return jmc.parallel_tempering(
            key,
            lambda bits: 40 * coupling * jnp.mean(2.0 * bits - 1) ** 4,
            Bernoulli(jnp.full(40, 0.5)),
            kernel_fn=lambda logdensity: jmc.mcmc.metropolis(logdensity, jmc.moves.flip_bit()),
            num_samples=500,
            num_chains=64,
            num_temperatures=24,
            num_scouts=0,
        ).status

    assert status(0.8) == Status.NOT_MIXED and status(0.3) == 0
