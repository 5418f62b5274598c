"""Runs and chains shared among four CPU devices, which needs a process of its own."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import jax, jax.numpy as jnp, numpy as np, jmc

key = jax.random.key(0, impl="philox4x32")
grid = jax.make_mesh((2, 2), ("a", "b"))

def run(key):
    return jax.random.normal(key, (3,))

for count in (8, 10, 3):
    shared = jmc.replicate(run, key, count, batch_size=2, mesh=grid)
    np.testing.assert_allclose(shared, jmc.replicate(run, key, count), rtol=1e-6)
    assert count != 8 or shared.sharding.shard_shape(shared.shape) == (2, 3)
with jax.set_mesh(grid):
    np.testing.assert_allclose(jmc.replicate(run, key, 3, batch_size=2, mesh=grid), np.asarray(shared))
    jitted = jax.jit(lambda key: jmc.replicate(run, key, 3, mesh=grid))(jax.random.key(0))
np.testing.assert_allclose(jitted, jmc.replicate(run, jax.random.key(0), 3), rtol=1e-6)
try:
    jitted = jax.jit(lambda key: jmc.replicate(run, key, 3, mesh=grid))(key)
    np.testing.assert_allclose(jitted, shared, rtol=1e-6)
except ValueError as error:
    assert jax.__version_info__ < (0, 12) and "jax_use_shardy_partitioner" in str(error)
assert jax.config.values["jax_use_shardy_partitioner"]

def logdensity(x):
    return -0.5 * jnp.sum((x / jnp.array([1.0, 5.0])) ** 2)

for scale, count in ((None, 10), (2.0, 8)):
    kernel = jmc.mcmc.random_walk(logdensity, scale)
    shared, alone = (
        jmc.mcmc.sample(key, kernel, jnp.zeros(2), num_samples=20, num_chains=count, num_warmup=50, mesh=mesh)
        for mesh in (grid, None)
    )
    np.testing.assert_allclose(shared.samples, alone.samples, atol=1e-3)
assert shared.samples.sharding.shard_shape((8, 20, 2)) == (2, 20, 2)
np.testing.assert_allclose(shared.expectation().value, alone.expectation().value, atol=1e-3)
"""


@pytest.mark.slow
def test_results_match_one_device_also_when_they_do_not_divide_evenly():
    environment = {**os.environ, "JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4"}
    done = subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
