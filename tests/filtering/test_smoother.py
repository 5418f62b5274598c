import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmc
from benchmarks.generated.state_spaces import kalman
from jmc import distributions as d
from jmc.filtering import Model, particle_smoother
from tests.filtering.series import LINEAR, assert_covers, exact, linear


@pytest.mark.slow
def test_paths_have_the_smoothed_law_and_early_times_keep_their_variety(key):
    paths = particle_smoother(key, linear(), LINEAR[:100], num_particles=2048, num_paths=512)
    total, _, means = exact(LINEAR[:100])
    assert_covers(paths.expectation(lambda path: path), means)
    assert_covers(paths.expectation(jnp.mean), means.mean())
    assert_covers(paths.log_evidence, total)
    assert paths.samples.shape == (512, 100) and len(np.unique(paths.samples[:, 0])) > 300

    lags = np.eye(100) - 0.9 * np.eye(100, k=-1)
    covariance = np.linalg.inv(lags.T @ lags + np.eye(100))
    products = paths.expectation(lambda path: jnp.mean((path - means)[1:] * (path - means)[:-1]))
    assert_covers(products, np.diagonal(covariance, 1).mean())


@pytest.mark.slow
def test_a_part_that_is_certain_stays_so_along_every_path(key):
    model = Model(
        (d.Normal(0.0, 1.0), d.Normal(0.0, 1.0)),
        lambda x, t: (x[0] + x[1], d.Normal(0.5 * x[1], 1.0)),
        lambda x, t: d.Normal(x[0], 1.0),
    )
    paths = particle_smoother(key, model, LINEAR[:6], num_particles=16_384, num_paths=256)
    level, slope = paths.samples
    np.testing.assert_array_equal(level[:, 1:], (level + slope)[:, :-1])
    means = kalman(
        LINEAR[:6, None], np.array([[1, 1], [0, 0.5]]), np.diag([0, 1]), np.eye(1, 2), np.eye(1), np.eye(2)
    )[2]
    assert_covers(paths.expectation(lambda path: path[0]), means[:, 0])


@pytest.mark.slow
def test_paths_that_must_share_their_early_particles_are_flagged(key):
    model = Model(
        (d.Normal(), d.Normal()), lambda x, t: (x[0] / 2 + x[1], d.Normal()), lambda x, t: d.Normal(x[0], 2.0)
    )
    assert jmc.filtering.particle_filter(key, model, LINEAR[:200], num_particles=512).status == 0
    paths = particle_smoother(key, model, LINEAR[:200], num_particles=512, num_paths=128)
    assert paths.status & jmc.Status.LOW_ESS and paths.num_distinct[0] < 15 < paths.num_distinct[-1]


def test_a_simulator_is_refused(key):
    model = Model(0.0, lambda x, t: d.from_simulator(jax.random.normal), lambda x, t: d.Normal(x, 1.0))
    with pytest.raises(TypeError, match="a simulator has none"):
        particle_smoother(key, model, [1.0], num_particles=8, num_paths=2)
