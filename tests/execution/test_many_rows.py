"""Memory does not grow as draws times rows of data, in any method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmc
from jmc import mcmc
from jmc.backend import vmap_in_batches
from jmc.backend.batches import array_sizes
from jmc.distributions import Normal

ROWS, MANY = 100_000, 10_240
PRIOR, START = Normal(np.zeros(10), 1.0), jnp.zeros(10)
SHORT = {"num_samples": 1, "num_warmup": 20, "num_chains": MANY}

METHODS = {
    "smc": lambda key, fn: jmc.smc(key, fn, PRIOR, num_particles=MANY),
    "smc with a kernel": lambda key, fn: jmc.smc(key, fn, PRIOR, num_particles=MANY, kernel_fn=mcmc.mala),
    "parallel_tempering": lambda key, fn: jmc.parallel_tempering(
        key, fn, PRIOR, num_samples=99, num_chains=256
    ),
    "rare_event": lambda key, fn: jmc.rare_event(key, fn, PRIOR, threshold=0.0, num_samples=MANY),
    "hmc": lambda key, fn: mcmc.sample(key, mcmc.hmc(fn), START, **SHORT).expectation(fn),
    "random_walk": lambda key, fn: mcmc.sample(key, mcmc.random_walk(fn), START, keep=fn, **SHORT),
    "importance_sample": lambda key, fn: jmc.importance_sample(key, fn, PRIOR, num_samples=MANY).expectation(
        fn
    ),
    "importance_expectation": lambda key, fn: jmc.importance_expectation(
        key, fn, fn, PRIOR, num_samples=MANY
    ),
    "refit_proposal": lambda key, fn: jmc.refit_proposal(key, fn, PRIOR, num_samples=MANY),
    "evidence_bound": lambda key, fn: jmc.evidence_bound(key, fn, PRIOR, num_samples=MANY),
    "rejection_sample": lambda key, fn: jmc.rejection_sample(key, fn, PRIOR, num_samples=MANY).expectation(
        fn
    ),
    "restricted_sample": lambda key, fn: jmc.restricted_sample(
        key, lambda x: fn(x) > 0, PRIOR, num_samples=MANY
    ),
    "expectation": lambda key, fn: jmc.expectation(key, fn, PRIOR, num_samples=MANY, method="sobol"),
    "quantile": lambda key, fn: jmc.quantile(key, fn, PRIOR, 0.5, num_samples=MANY),
    "vegas": lambda key, fn: jmc.integrate(key, fn, START, 1.0, num_samples=100 * MANY, method="vegas"),
    "anneal": lambda key, fn: jmc.anneal(key, fn, jmc.moves.gaussian(), START, num_steps=9, num_runs=MANY),
}


def on_data(method):
    def run(key, X):
        return METHODS[method](key, lambda beta: -jnp.sum(jax.nn.softplus(X @ beta)))

    return jax.jit(run).trace(jax.random.key(0), jax.ShapeDtypeStruct((ROWS, 10), jnp.float32))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_no_array_holds_every_row_for_every_draw(method):
    assert max(array_sizes(on_data(method).jaxpr)) < 100 * ROWS


@pytest.mark.slow
def test_smc_on_many_rows_needs_well_under_a_gigabyte():
    assert on_data("smc").lower().compile().memory_analysis().temp_size_in_bytes < 5e8


def test_batches_give_the_values_and_the_gradient_of_vmap():
    rows = jnp.linspace(0, 1, 2**16)

    def total(mapping, scale):
        def fn(x, shared):
            return {"own": jnp.mean(jnp.sin(scale * x[0] * rows)) * x, "shared": 2 * shared}

        results = mapping(fn, (-1, None), {"own": -1, "shared": None})(
            jnp.arange(262.0).reshape(2, 131) / 99, 3.0
        )
        return jnp.sum(results["own"] * jnp.arange(131)[None]) * results["shared"]

    batched, plain = (jax.jit(jax.value_and_grad(total, 1), static_argnums=0) for _ in range(2))
    np.testing.assert_allclose(batched(vmap_in_batches, 1.5), plain(jax.vmap, 1.5), rtol=1e-4)
    assert max(array_sizes(batched.trace(vmap_in_batches, 1.5).jaxpr)) < 131 * len(rows) / 2
