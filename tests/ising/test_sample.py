import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jmc
from jmc import Status, ising
from jmc.problems.modes import ising_log_evidence
from tests.ising.exact import energies, states, torus

RANDOM = np.random.default_rng(1)
GLASS, FIELDS = RANDOM.normal(size=(8, 8)), RANDOM.normal(size=8)
slow = pytest.mark.slow


def assert_near(estimate, answer):
    assert np.all(abs(jmc.check(estimate).value - answer) < 4 * estimate.stderr)


@pytest.mark.slow
def test_a_qubo_has_its_partition_function_and_its_means(key):
    heights = -energies(GLASS, 0, states(8, 0)) / 1.5
    sample = ising.sample(key, ising.from_qubo(GLASS), 1.5, num_particles=2000, num_sweeps=40)
    assert_near(sample.log_evidence, special.logsumexp(heights))
    assert_near(sample.expectation(lambda x: x), special.softmax(heights) @ states(8, 0))


@slow
@pytest.mark.heavy
@pytest.mark.faithful
@pytest.mark.parametrize(("beta", "mean"), [(0.3, -180.3604), (0.4406868, -371.9846), (0.6, -488.7261)])
def test_the_torus_has_kaufmans_partition_function(key, beta, mean):
    model = ising.Model(-1, edges=torus(16))
    sample = ising.sample(key, model, 1 / beta, num_particles=1024)
    assert_near(sample.log_evidence, ising_log_evidence(beta, 16) + 256 * np.log(2))
    assert_near(sample.expectation(model.energy), mean)
    assert sample.log_evidence.stderr < 0.1


@slow
def test_the_gradient_of_log_z_is_the_mean_gradient_of_the_log_weight(key):
    def log_z(model, temperature):
        return ising.sample(key, model, temperature, num_particles=10_000, num_sweeps=40).log_evidence.value

    in_model, in_temperature = jax.jit(jax.grad(log_z, (0, 1)))(ising.Model(GLASS, FIELDS), 3.0)
    spins = states(8)
    energy = energies(GLASS, FIELDS, spins)
    weights = special.softmax(-energy / 3)
    error = 4 / np.sqrt(5000)  # four errors of a mean of spins, with half the particles effective
    np.testing.assert_allclose(-3 * in_model.couplings, spins.T * weights @ spins, atol=error)
    np.testing.assert_allclose(-3 * in_model.fields, weights @ spins, atol=error)
    spread = np.sqrt(weights @ energy**2 - (weights @ energy) ** 2)
    assert abs(9 * in_temperature - weights @ energy) < error * spread


@pytest.mark.thorough
@slow
def test_a_huge_constant_or_a_tiny_temperature_takes_no_digits_from_the_weights(key):
    matrix = np.triu(np.round(2 * GLASS).astype(int), 1)
    energy = energies(matrix, 1, states(8)).astype(float)
    for constant, temperature in [(10**6, 4.0), (0, 1e-6)]:
        model = ising.Model(matrix + constant * np.eye(8, dtype=int), 1)
        sample = ising.sample(key, model, temperature, num_particles=2048)
        assert_near(
            sample.log_evidence, special.logsumexp(-energy / temperature) - 8 * constant / temperature
        )
        mean = sample.expectation(lambda s: jnp.sum(s))
        assert (
            abs(mean.value - special.softmax(-energy / temperature) @ states(8).sum(1))
            < 4 * mean.stderr + 1e-5
        )


@pytest.mark.thorough
@slow
@pytest.mark.heavy
def test_too_few_sweeps_and_rounded_energies_are_flagged(key):
    hasty = ising.sample(key, ising.Model(-1, edges=torus(16)), 1.5, num_particles=512, num_sweeps=8)
    assert hasty.log_evidence.status & Status.LOW_ESS
    rounded = ising.sample(key, ising.Model(GLASS, FIELDS), 1e-6, num_particles=512)
    assert rounded.log_evidence.status & Status.INACCURATE
