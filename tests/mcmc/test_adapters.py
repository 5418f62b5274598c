"""The adapters of the Hamiltonian warm-up, each by itself on a normal target, where the answer is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from jmc.mcmc.leapfrog import Trajectory
from jmc.mcmc.metric import Metric, sums_of_squares, weighted_secants
from jmc.mcmc.metric_adapter import MetricAdapter
from jmc.mcmc.step_size import StepSizeAdapter, factor_for_acceptance
from jmc.mcmc.trajectory_length import LengthAdapter
from jmc.mcmc.warmup_schedule import Phase, WarmupSchedule

COVARIANCE = np.array([[1, 0.99, 0.5], [0.99, 1, 0.5], [0.5, 0.5, 1]]) * np.outer(*[[0.01, 1, 100]] * 2)


@pytest.mark.parametrize("first", [1e-3, 2.0])
def test_the_step_size_finds_the_error_that_is_wanted(first):
    adapter = StepSizeAdapter.start(jnp.float32(first), 2)
    for _ in range(60):
        adapter = adapter.update((adapter.step_size / 0.3) ** 4, power=4, rate=0.5, least=0.0)
    assert float(adapter.step_size) == pytest.approx(0.3, rel=1e-3)
    assert float(adapter.update(jnp.inf, power=4, rate=0.5, least=0.01).step_size) == pytest.approx(0.01)


def test_a_chain_that_fails_backs_off_alone_and_only_while_that_is_allowed():
    adapter, has_failed = StepSizeAdapter.start(jnp.float32(1), 2), jnp.array([True, False])
    adapter = adapter.back_off(has_failed, True).back_off(has_failed, True)
    np.testing.assert_array_equal(adapter.factors, [0.25, 1])
    np.testing.assert_array_equal(adapter.back_off(has_failed, False).factors, [1, 1])


@pytest.mark.parametrize(("goal", "power"), [(0.234, 1), (0.44, 1), (0.574, 3), (0.75, 2)])
@pytest.mark.parametrize("step", [0.01, 30.0])
def test_an_acceptance_rate_is_reached_in_a_few_rounds(goal, power, step):
    for _ in range(9):
        acceptance = 2 * special.ndtr(-(step**power))
        step *= float(factor_for_acceptance(jnp.float32(acceptance), goal))
    assert acceptance == pytest.approx(goal, abs=0.01)


def secants_under(factor, random):
    """Any displacements will do, since a normal's gradient changes in proportion to them."""
    displacements = random.normal(size=(3, 8))
    changes = -factor.T @ np.linalg.solve(COVARIANCE, factor @ displacements)
    return weighted_secants(jnp.asarray(displacements), jnp.asarray(changes), jnp.ones(8))


def roundness(factor):
    return np.linalg.svd(np.linalg.solve(np.linalg.cholesky(COVARIANCE), factor), compute_uv=False)


def test_the_metric_learns_the_scales_and_then_the_shape():
    adapter, random, anywhere = MetricAdapter.start(jnp.ones(3), True), np.random.default_rng(0), jnp.inf
    update = jax.jit(
        lambda adapter, secants, is_descending: adapter.update(secants, anywhere, is_descending, same)
    )
    fit = jax.jit(lambda adapter: adapter.fit_shape(0.0, anywhere, True, same))
    for _ in range(20):
        adapter = update(adapter, secants_under(np.float64(adapter.factor), random), True)
    # The scales settle where a step changes every scaled gradient as much as it does the position.
    curvature = np.linalg.inv(COVARIANCE) * np.outer(*[adapter.scales.factor] * 2)
    np.testing.assert_allclose(np.linalg.norm(curvature, axis=1), 1, atol=0.3)
    for _ in range(6):
        adapter = fit(update(adapter, secants_under(np.float64(adapter.factor), random), False))
    np.testing.assert_allclose(roundness(adapter.factor), 1, atol=0.01)
    np.testing.assert_allclose(adapter.whitened(adapter.factor), np.eye(3), atol=1e-3)


def same(x):
    return x


@pytest.mark.parametrize("is_dense", [False, True])
@pytest.mark.parametrize("fault", [0.0, np.nan, np.inf])
def test_secants_that_tell_nothing_leave_the_metric_as_it_is(is_dense, fault):
    metric = Metric.of(jnp.array([0.1, 5.0]), is_dense)
    fitted = metric.fitted(sums_of_squares(jnp.full((2, 2, 4), fault), is_dense), 1.0)
    np.testing.assert_allclose(fitted.factor, metric.factor, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("first", [0.5, 20.0])
def test_the_length_settles_below_a_quarter_of_the_widest_period(key, first):
    widths, count = jnp.array([[1.0], [8.0]]), 256

    def step(adapter, key):  # exact dynamics, with lengths that vary as the kernel's do
        noise_key, length_key = jax.random.split(key)
        z, p = jax.random.normal(noise_key, (2, 2, count))
        durations = adapter.length * jax.random.uniform(length_key, (count,), minval=0.5, maxval=1.5)
        cos, sin = jnp.cos(durations[None] / widths), jnp.sin(durations[None] / widths)
        paths = Trajectory(widths * (z * (cos - 1) + p * sin), None, p * cos - z * sin, durations, None, None)
        adapter, slope = adapter.observe(widths * z, paths, jnp.ones(count), 0.5, lambda x: x.mean(-1), 0.2)
        return adapter.climb(slope, 0.1, longest=100.0), None

    adapter, _ = jax.lax.scan(step, LengthAdapter.start(jnp.float32(first), 2), jax.random.split(key, 300))
    assert abs(adapter.component[1]) == pytest.approx(64, rel=0.15) and abs(adapter.component[0]) < 2
    assert 0.4 < adapter.length / (8 * np.pi / 2) < 1


@pytest.mark.parametrize("num_steps", [1, 7, 1000])
@pytest.mark.parametrize("is_fresh", [False, True])
def test_every_learning_rate_of_the_schedule_is_a_share(num_steps, is_fresh):
    schedule = WarmupSchedule.of(num_steps, 4, 10, is_fresh)
    phases = Phase(*jax.vmap(lambda t: schedule.row(t, float), 0, 1)(jnp.arange(num_steps)))
    for rate in (phases.step_size_rate, phases.memory_rate, phases.length_rate):
        assert np.all((rate > 0) & (rate < 1))
    assert phases.is_descending.sum() == schedule.descent == (150 if is_fresh and num_steps == 1000 else 0)
