import math
from functools import partial

import jax
import jax.numpy as jnp

from benchmarks.calibration.trial import Trial
from jmc import bridge_sampling, mcmc, moves, supports
from jmc.distributions import Dirichlet, Laplace, Normal
from jmc.problems import eight_schools


def normal(x):
    return -0.5 * x**2


def geometric(k):
    return jnp.where(k >= 0, -1.0 * k, -jnp.inf)


def hop(key, k):
    return k + jax.random.randint(key, (), -2, 3)


def two_modes(x):
    return jnp.logaddexp(normal(x - 8), normal(x + 8))


def funnel(x):
    return normal(x[0] / 3) + jnp.sum(normal(x[1:] * jnp.exp(-x[0] / 2)) - x[0] / 2)


def magnet(bits):
    return jnp.sum(2 * bits - 1) ** 2 / bits.size


def mean_of(kernel, start, fn=lambda x: x, **sizes):
    return lambda key: mcmc.sample(key, kernel, start, **{"num_warmup": 200, **sizes}).expectation(fn)


def reweighted(key):
    chains = mcmc.sample(key, mcmc.random_walk(normal, 2.4), 0.0, num_samples=1000, num_warmup=50)
    return chains.reweight(lambda x: normal(x - 1)).expectation(lambda x: x)


def evidence(logdensity, key):
    chains = mcmc.sample(key, WALK, 0.0, num_samples=1000, num_warmup=50)
    return bridge_sampling(jax.random.fold_in(key, 1), logdensity, chains)


HEADING = mcmc.random_walk(lambda x: 2 * jnp.cos(x - 3), support=supports.periodic(-math.pi, math.pi))
SWEEP = mcmc.gibbs(
    lambda p: normal(p["x"]) + normal(p["y"] - p["x"]),
    {"x": mcmc.metropolis_block(), "y": mcmc.exact_block(lambda key, p: Normal(p["x"], 1.0).sample(key))},
)
WALK = mcmc.random_walk(normal, 2.4)
CREEP = mcmc.random_walk(normal, 0.5)
STUCK = mcmc.random_walk(two_modes, 2.4)
SHARES, THIRDS = Dirichlet(jnp.array([0.5, 1.5, 3.0])), jnp.full(3, 1 / 3)

TRIALS = [
    Trial("random walk, 4 chains: normal mean", mean_of(WALK, 3.0, num_samples=500), 0.0, quick=True),
    Trial("random walk, tuned: eight schools", eight_schools, eight_schools.answer()["value"]),
    Trial("random walk, 256 short chains", mean_of(CREEP, 3.0, num_samples=10, num_chains=256, thin=10), 0.0),
    Trial("MALA, tuned: normal variance", mean_of(mcmc.mala(normal), 3.0, jnp.square, num_samples=1000), 1.0),
    Trial("HMC, tuned: normal variance", mean_of(mcmc.hmc(normal), 3.0, jnp.square, num_samples=500), 1.0),
    Trial(
        "HMC on a simplex: Dirichlet mean",
        mean_of(mcmc.hmc(SHARES.log_prob, support=supports.simplex), THIRDS, lambda p: p[0], num_samples=500),
        0.1,
    ),
    Trial(
        "HMC in a funnel",
        mean_of(mcmc.hmc(funnel), jnp.zeros(10), lambda x: x[0] < -5, num_samples=500),
        sound=False,
        share=0.05,
    ),
    Trial(
        "random walk in a funnel",
        mean_of(mcmc.random_walk(funnel), jnp.zeros(4), lambda x: x[0] < -2, num_samples=4000),
        sound=False,
        share=0.25,
    ),
    Trial(
        "Metropolis in one of a magnet's two wells",
        mean_of(mcmc.metropolis(magnet, moves.flip_bit()), jnp.ones(30), jnp.mean, num_samples=4000),
        sound=False,
        share=0.25,
    ),
    Trial(
        "independence sampler, proposal half as wide",
        mean_of(mcmc.independent(normal, Normal(0.0, 0.5)), 0.0, jnp.square, num_samples=4000),
        sound=False,
        share=0.25,
    ),
    Trial(
        "independence sampler: P(Z > 1)",
        mean_of(mcmc.independent(normal, Laplace(0.0, 1.0)), 0.0, lambda x: x > 1, num_samples=500),
        0.15865525,
    ),
    Trial(
        "Metropolis-Hastings: normal mean",
        mean_of(mcmc.metropolis_hastings(normal, lambda x: Normal(x / 2 + 0.5, 1.5)), 0.0, num_samples=500),
        0.0,
    ),
    Trial(
        "Metropolis on the integers: geometric mean",
        mean_of(mcmc.metropolis(geometric, hop), 1, num_samples=2000),
        1 / math.expm1(1),
    ),
    Trial(
        "Gibbs sweep: normal mean",
        mean_of(SWEEP, {"x": 0.0, "y": 0.0}, lambda p: p["y"], num_samples=1000),
        0.0,
    ),
    Trial("a circular mean", lambda key: mcmc.sample(key, HEADING, 0.0, num_samples=4000).expectation(), 3.0),
    Trial(
        "automatic warm-up, 256 chains from afar",
        mean_of(CREEP, 30.0, num_samples=10, num_chains=256, thin=10, num_warmup="auto"),
        0.0,
        share=0.25,
    ),
    Trial("bridge sampling, from a random walk", partial(evidence, normal), math.log(2 * math.pi) / 2),
    Trial(
        "bridge sampling, draws of another density", partial(evidence, lambda x: normal(x / 1.5)), sound=False
    ),
    Trial("reweighted chains: another prior", reweighted, 0.5),
    Trial(
        "4 chains in two modes",
        mean_of(STUCK, jnp.array([-8.0, 8.0, 8.0, 8.0]), num_samples=200, num_warmup=0),
        sound=False,
        quick=True,
    ),
    Trial(
        "4 chains with tiny steps",
        mean_of(mcmc.random_walk(normal, 0.05), 0.0, num_samples=1000),
        sound=False,
    ),
    Trial(
        "256 short chains that remember their start",
        mean_of(CREEP, 3.0, num_samples=10, num_chains=256),
        sound=False,
    ),
    Trial(
        "256 short chains, too little warm-up",
        mean_of(CREEP, 3.0, num_samples=10, num_chains=256, num_warmup=10, thin=10),
        sound=False,
    ),
]
