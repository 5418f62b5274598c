"""Samplers that warm up for 1,000 steps, or as they prefer, and keep 4,000 draws.

Each takes a log-density, a dimension and a seed. It gives the draws as (chain, draw, coordinate), and the
number of gradients, warm-up included.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jmc

CHAINS, WARMUP, DRAWS = 4, 1000, 1000


def starts(seed, num_chains, dimension):
    return jax.random.uniform(jax.random.key(seed), (num_chains, dimension), minval=-2, maxval=2)


def ours(logdensity, dimension, seed):
    key, kernel = jax.random.key(seed, impl="philox4x32"), jmc.mcmc.hmc(logdensity)
    chains = jmc.mcmc.sample(key, kernel, starts(seed, CHAINS, dimension), num_samples=DRAWS, per_chain=True)
    return chains.samples, chains.num_evaluations


def numpyro_nuts(is_dense, logdensity, dimension, seed):
    from numpyro.infer.hmc import hmc

    init, step = hmc(lambda x: -logdensity(x), algo="NUTS")

    def one_chain(inputs):
        def advance(state, _):
            state = step(state)
            return state, (state.z, state.num_steps)

        first = init(inputs[1], WARMUP, dense_mass=is_dense, rng_key=inputs[0])
        return jax.lax.scan(advance, first, length=WARMUP + DRAWS)[1]

    keys = jax.random.split(jax.random.PRNGKey(seed), CHAINS)
    draws, steps = jax.lax.map(one_chain, (keys, starts(seed, CHAINS, dimension)))
    return draws[:, WARMUP:], steps.sum()


def nutpie_nuts(is_low_rank, logdensity, dimension, seed):
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    gradient = jax.jit(jax.value_and_grad(logdensity)).lower(jnp.zeros(dimension)).compile()

    def evaluate(x):
        value, slope = gradient(x.astype(np.float32))
        return float(value), np.asarray(slope, np.float64)

    def expand(*seeds):
        return lambda x: {"x": np.array(x)}

    model = from_pyfunc(dimension, lambda: evaluate, expand, [np.dtype(float)], [(dimension,)], ["x"])
    options = {"chains": CHAINS, "cores": 1, "seed": seed, "progress_bar": False}
    trace = nutpie.sample(model, draws=DRAWS, low_rank_modified_mass_matrix=is_low_rank, **options)
    count = sum(float(stats["n_steps"].sum()) for stats in (trace.sample_stats, trace.warmup_sample_stats))
    return trace.posterior["x"].values, count


def blackjax_chees(logdensity, dimension, seed, num_chains=16):
    import blackjax
    import optax

    warmup = blackjax.chees_adaptation(logdensity, num_chains, mass_matrix_estimation="diagonal")
    first, second = jax.random.split(jax.random.key(seed))
    optimizer = optax.adam(0.1, b1=0.0, b2=0.95)
    (states, parameters), early = warmup.run(
        first, starts(seed, num_chains, dimension), 0.1, optimizer, WARMUP
    )
    kernel = jax.vmap(blackjax.dynamic_hmc(logdensity, **parameters).step)

    def step(states, key):
        states, info = kernel(jax.random.split(key, num_chains), states)
        return states, (states.position, info.num_integration_steps)

    draws, steps = jax.lax.scan(step, states, jax.random.split(second, DRAWS))[1]
    return draws.swapaxes(0, 1), jnp.sum(early.info.num_integration_steps) + steps.sum()


def gradients_per_draw(sampler, logdensity, dimension, seed):
    """For each effective draw of the worst square."""
    draws, count = sampler(logdensity, dimension, seed)
    squares = jnp.square(draws - draws.mean(axis=(0, 1), keepdims=True))
    return float(count / jnp.min(jmc.diagnostics.ess(squares, "mean")))


SAMPLERS = {
    "jmc": ours,
    "NumPyro": functools.partial(numpyro_nuts, False),
    "NumPyro, dense": functools.partial(numpyro_nuts, True),
    "nutpie": functools.partial(nutpie_nuts, False),
    "nutpie, low rank": functools.partial(nutpie_nuts, True),
    "BlackJAX ChEES": blackjax_chees,
}
