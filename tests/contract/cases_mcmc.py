import jax
import jax.numpy as jnp
import numpyro

import jmc
from jmc import mcmc, moves, supports
from jmc.distributions import Laplace, Normal
from tests.contract.case import Case


def target(scale):
    return lambda x: -0.5 * jnp.sum((x / scale) ** 2)


def run(key, kernel, start):
    return mcmc.sample(key, kernel, start, num_samples=6, num_warmup=12, thin=2)


def sweep(key, x):
    blocks = {
        "a": mcmc.exact_block(lambda key, p: x * jax.random.normal(key)),
        "b": mcmc.metropolis_block(),
        "c": mcmc.adaptive_rejection_block(),
    }
    kernel = mcmc.gibbs(lambda p: sum(map(target(x), p.values())), blocks)
    return mcmc.sample(key, kernel, dict.fromkeys("abc", 0.5), num_samples=4, num_warmup=0)


def estimate(key, x):
    kernel = mcmc.independent(target(x), Laplace(0.0, 1.5))
    return mcmc.sample(key, kernel, 0.5, num_samples=200, num_warmup=0).expectation()


def angles_in_pieces(key, x):
    kernel = mcmc.random_walk(lambda y: x * jnp.cos(y), 2.0, support=supports.periodic(0.0, 2 * jnp.pi))
    first_key, second_key = jax.random.split(key)
    first = mcmc.sample(first_key, kernel, 0.5, num_samples=200, num_warmup=0)
    return mcmc.concatenate(
        [first, mcmc.sample(second_key, kernel, first.state, num_samples=200, num_warmup=0)]
    )


def until_settled(key, x):
    kernel = mcmc.random_walk(target(x), 2.4)
    return mcmc.sample(key, kernel, 0.5, num_samples=4, num_warmup="auto")


def evidence(key, x):
    draw_key, key = jax.random.split(key)
    return jmc.bridge_sampling(key, target(x), x * jax.random.normal(draw_key, (2, 400)))


def numpyro_model(key, x):
    def model(scale):
        numpyro.sample("x", numpyro.distributions.Normal(0.0, scale, validate_args=False))

    return mcmc.sample_numpyro(key, model, (x,), num_samples=6, num_warmup=12).samples


def hamiltonian_block(key, x):
    block = mcmc.metropolis_block(mcmc.hmc, support=supports.covariance)
    kernel = mcmc.gibbs(lambda p: 20 * jnp.log(p["a"][0, 0]) - x * p["a"][0, 0], {"a": block})
    return mcmc.sample(key, kernel, {"a": jnp.full((1, 1), 15.0)}, num_samples=4, num_warmup=40)


START = [0.5, 0.5]
CASES = [
    Case("random_walk", lambda key, x: run(key, mcmc.random_walk(target(x)), START)),
    Case("mala", lambda key, x: run(key, mcmc.mala(target(1.0), step_size=x), START), bad=-1.0),
    Case(
        "metropolis_hastings",
        lambda key, x: run(key, mcmc.metropolis_hastings(target(x), lambda y: Normal(y / 2, 1.0)), 0.5),
    ),
    Case("metropolis", lambda key, x: run(key, mcmc.metropolis(target(x), moves.gaussian()), START)),
    Case("hmc", lambda key, x: run(key, mcmc.hmc(target(x), support=supports.positive), START)),
    Case("independent", estimate),
    Case("gibbs", sweep),
    Case("periodic, concatenate", angles_in_pieces),
    Case("automatic warm-up", until_settled),
    Case("bridge_sampling", evidence),
    Case("sample_numpyro", numpyro_model),
    Case("hmc block, covariance", hamiltonian_block),
]
