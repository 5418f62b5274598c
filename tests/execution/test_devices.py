"""Runs and chains shared among four CPU devices, which needs a process of its own."""

import concurrent.futures
import os
import subprocess
import sys

import jax
import pytest

from jmc import backend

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

ring = jmc.ising.Model(1, edges=[(i, (i + 1) % 21) for i in range(21)])
shared, alone = (jmc.ising.anneal(key, ring, num_sweeps=3, num_runs=7, mesh=mesh) for mesh in (grid, None))
np.testing.assert_array_equal(shared.position, alone.position)

def logdensity(x):
    return -0.5 * jnp.sum((x / jnp.array([1.0, 5.0])) ** 2)

for scale, count in ((None, 10), (None, 1030), (2.0, 2048), (2.0, 8)):
    kernel = jmc.mcmc.random_walk(logdensity, scale)
    shared, alone = (
        jmc.mcmc.sample(key, kernel, jnp.zeros(2), num_samples=20, num_chains=count, num_warmup=50, mesh=mesh)
        for mesh in (grid, None)
    )
    # Sums over devices round differently, which may turn a rare decision during warm-up.
    is_same = np.all(abs(shared.samples - alone.samples) < 1e-3, axis=(1, 2))
    assert is_same.all() or (scale is None and count > 1000 and is_same.mean() > 0.99)
    assert shared.status == 0
assert shared.samples.sharding.shard_shape((8, 20, 2)) == (2, 20, 2)
np.testing.assert_allclose(shared.expectation().value, alone.expectation().value, atol=1e-3)
"""

HAMILTONIAN = """
import jax, jax.numpy as jnp, numpy as np, jmc

def logdensity(p):
    return 2 * jnp.log(p["rate"]) - p["rate"] - 0.5 * jnp.sum((p["x"] / jnp.array([0.1, 5.0])) ** 2)

kernel = jmc.mcmc.hmc(logdensity, support={"rate": jmc.supports.positive})
start, mesh = {"rate": 1.0, "x": jnp.ones(2)}, jax.make_mesh((4,), ("a",))
chains = jmc.mcmc.sample(jax.random.key(0), kernel, start, num_samples=400, num_chains=10, mesh=mesh)
more = jmc.mcmc.sample(jax.random.key(1), kernel, chains.state, num_samples=400, num_warmup=0, mesh=mesh)
assert np.all(chains.state.scale.metric == chains.state.scale.metric[0])
for run in (chains, more):
    estimate = jmc.check(run.expectation(lambda p: jnp.append(p["x"] ** 2, p["rate"])))
    assert np.all(abs(estimate.value - np.array([0.01, 25, 3])) < 4 * estimate.stderr)
"""


# Gradients inside a sampler must not be summed over the devices, which only several devices can show.
USERS_SHARD_MAP = """
import blackjax, jax, jax.numpy as jnp, numpy as np, optax, jmc
from jmc.distributions import Normal

def run(key, mean):
    target, short = Normal(mean, 1.0).log_prob, {"num_samples": 3, "num_warmup": 0}
    return [
        jmc.mcmc.sample(key, jmc.mcmc.mala(target, 0.3), 0.0, **short).samples,
        jmc.mcmc.sample(key, blackjax.mala(target, 0.3), 0.0, **short).samples,
        jmc.laplace_proposal(target, 0.0).loc,
        jmc.fit_proposal(key, target, Normal, 0.0, optax.sgd(0.1), num_steps=2, num_samples=16).params,
    ]

mesh, key, means = jax.sharding.Mesh(np.array(jax.devices()), ("d",)), jax.random.key(0), jnp.arange(1.0, 5.0)
each = jax.vmap(run, (None, 0))
shared = jax.jit(jax.shard_map(each, mesh=mesh, in_specs=(jax.P(), jax.P("d")), out_specs=jax.P("d")))
for ours, alone in zip(shared(key, means), jax.jit(each)(key, means)):
    np.testing.assert_allclose(ours, alone, atol=1e-4)
"""


@pytest.mark.sweep
@pytest.mark.slow
@pytest.mark.parametrize("script", [SCRIPT, HAMILTONIAN, USERS_SHARD_MAP], ids=["mesh", "hmc", "shard_map"])
def test_results_match_one_device_also_when_they_do_not_divide_evenly(script):
    environment = {**os.environ, "JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4"}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_choosing_a_partitioner_is_not_seen_by_another_thread():
    def setting():
        return jax.config.values["jax_use_shardy_partitioner"]

    if jax.__version_info__ >= (0, 12):
        pytest.skip("this JAX needs no other partitioner")
    with backend.partitioning_philox(False), concurrent.futures.ThreadPoolExecutor() as pool:
        assert not setting() and pool.submit(setting).result()
    assert setting()
