"""The tasks that both sides run.

They use public names only, and look them up only when they run, so that this file can be imported beside the
jmc of any commit. Unless it repeats a headline benchmark, a task returns jmc's whole result, so that the
compiler cannot drop the work on its error bars and flags.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jmc


@dataclasses.dataclass(frozen=True)
class Task:
    """`run(key)` is timed. `read` takes numbers from its output, each within `tolerance` of `answer`.

    A tolerance is five standard errors or more, since another commit may make other draws from the same key.
    """

    run: Callable[[jax.Array], Any]
    read: Callable[[Any], Any]
    answer: Any
    tolerance: float
    jit: bool = True


def normal(loc=0.0, scale=1.0):
    return jmc.distributions.Normal(loc, scale)


def standard_logdensity(x):
    return -0.5 * jnp.sum(x**2)


def value(result):
    return np.mean(result.value, dtype=float)


def mean_square(draws):
    return np.mean(np.square(draws), dtype=float)


def samples_mean_square(result):
    return mean_square(result.samples)


# Markov chains


def headline_chains(num_steps, thin):
    def run(key):
        kernel = jmc.mcmc.random_walk(standard_logdensity, 0.75)
        sizes = {"num_samples": num_steps // thin, "num_chains": 4096, "num_warmup": 0, "thin": thin}
        return jmc.mcmc.sample(key, kernel, jnp.ones(10), per_chain=False, **sizes).samples

    return Task(run, lambda samples: mean_square(samples[:, -1]), 1.0, 0.04)


def tuned_chains(kernel_name):
    def run(key):
        kernel = getattr(jmc.mcmc, kernel_name)(standard_logdensity)
        return jmc.mcmc.sample(key, kernel, jnp.ones(10), num_samples=1000, num_chains=64)

    return Task(run, samples_mean_square, 1.0, 0.07)


# Independent draws and integrals


def importance_runs(check_tails):
    def one_run(key):
        proposal = jmc.distributions.Exponential(1.0, loc=4.5)
        options = {"num_samples": 4096, "self_normalize": False, "check_tails": check_tails}
        return jmc.importance_expectation(key, lambda z: z > 4.5, normal().log_prob, proposal, **options)

    return Task(lambda key: jmc.replicate(one_run, key, 2048), value, stats.norm.sf(4.5), 1e-8)


def resampling(key):
    """Weights of exp(x) turn draws of N(0, 1) into draws of N(1, 1)."""
    draw_key, resample_key = jax.random.split(key)
    draws = jax.random.normal(draw_key, (10**6,))
    return jmc.WeightedSample(draws, draws).resample(resample_key, 10**6)


def gamma_draws(key):
    return jmc.distributions.Gamma(2.5).sample(key, (10**6,))


def rejection(key):
    proposal = jmc.distributions.Laplace(0.0, 1.0)
    log_bound = math.log(2) + 0.5
    return jmc.rejection_sample(key, standard_logdensity, proposal, num_samples=10**6, log_bound=log_bound)


def adaptive_rejection(key):
    return jmc.adaptive_rejection_sample(key, standard_logdensity, num_samples=10**6)


def expectation(key):
    return jmc.expectation(key, jnp.abs, normal(), num_samples=2**23)


def small_expectation(key):
    """Makes a new function for each call, as a notebook's cell does each time that it is run."""
    return jmc.expectation(key, lambda x: jnp.cos(x), normal(), num_samples=100_000)


def peak_integral(method, dimension, num_samples, tolerance):
    def peak(x):
        return jnp.exp(-100 * jnp.sum((x - 0.5) ** 2)) * (10 / math.sqrt(math.pi)) ** dimension

    def run(key):
        low, high = np.zeros(dimension), np.ones(dimension)
        return jmc.integrate(key, peak, low, high, num_samples=num_samples, method=method)

    return Task(run, value, 1.0, tolerance)


# Gradients. Each function estimates a mean that depends on the parameter t.

T = 0.5
GRADIENT_DRAWS = 2**21


def smooth_mean(t, key):
    return jmc.expectation(key, jnp.square, normal(t), num_samples=GRADIENT_DRAWS).value


def kinked_mean(t, key):
    return jmc.expectation(key, lambda x: jnp.maximum(x - t, 0), normal(), num_samples=GRADIENT_DRAWS).value


def chance_above_one(t, key):
    return jmc.expectation(key, lambda x: x > 1, normal(t), num_samples=GRADIENT_DRAWS).value


def chance_above_t(t, key):
    return jmc.expectation(key, lambda x: x > t, normal(), num_samples=GRADIENT_DRAWS).value


def importance_mean(t, key):
    target, proposal = normal(t).log_prob, normal(0.0, 2.0)
    return jmc.importance_expectation(key, jnp.square, target, proposal, num_samples=GRADIENT_DRAWS).value


def gradient(estimate, mean, slope):
    def run(key):
        t = jax.lax.optimization_barrier(jnp.asarray(T))  # so that the compiler does not fold t in
        return jax.value_and_grad(estimate)(t, key)

    return Task(run, np.array, (mean, slope), 0.015)


# Tempering and rare events. The likelihood has modes at -2 and 2 on every axis, and the prior is N(0, 3^2).

DIMENSION = 4
LOG_EVIDENCE = math.log(2) + DIMENSION * stats.norm.logpdf(2, scale=math.hypot(3, 0.5))


def two_modes(x):
    log_modes = [jnp.sum(jax.scipy.stats.norm.logpdf(x, centre, 0.5)) for centre in (-2.0, 2.0)]
    return jnp.logaddexp(*log_modes)


def smc(key):
    return jmc.smc(key, two_modes, normal(np.zeros(DIMENSION), 3.0), num_particles=7000)


def parallel_tempering(key):
    return jmc.parallel_tempering(key, two_modes, normal(np.zeros(DIMENSION), 3.0), num_samples=1000)


def log_evidence(result):
    return result.log_evidence.value


def rare_event(key):
    return jmc.rare_event(key, jnp.sum, normal(np.zeros(100)), threshold=50.0, num_samples=4096)


# Searches and tests

NUM_CITIES = 52
SHORTEST_TOUR = NUM_CITIES * 2 * math.sin(math.pi / NUM_CITIES)


def two_opt(key):
    """The cities lie on the unit circle in a shuffled order, so the shortest tour is a regular polygon."""
    cities = np.exp(2j * np.pi * np.random.default_rng(0).permutation(NUM_CITIES) / NUM_CITIES)
    distances = jnp.asarray(np.abs(cities[:, None] - cities))
    return jmc.anneal(
        key,
        lambda tour: jnp.sum(distances[tour, jnp.roll(tour, 1)]),
        jmc.moves.two_opt(distances),
        np.arange(NUM_CITIES),
        num_steps=8192,
        num_runs=1024,
        temperature=jmc.schedules.geometric(0.3, 0.005, 8192),
    )


def robbins_monro(key):
    """128 searches for the 0.8 quantile of N(0, 1), from indicators."""

    def one_run(key):
        return jmc.robbins_monro(key, lambda key, x: 0.8 - (jax.random.normal(key) < x), 0.0, num_steps=4000)

    return jmc.replicate(one_run, key, 128)


def monte_carlo_test(key):
    """The statistic is chi-squared with 50 degrees of freedom, and is observed to be 50."""

    def simulate(key):
        return jax.random.normal(key, (50,))

    return jmc.monte_carlo_test(key, lambda x: jnp.sum(x**2), simulate, jnp.ones(50), num_samples=99_999)


TAIL, DENSITY = stats.norm.sf(T), stats.norm.pdf(T)  # T is also the distance from T to 1

TASKS = {
    "4,096 chains, 1 step in 50 kept": headline_chains(num_steps=500, thin=50),
    "4,096 chains, every step kept": headline_chains(num_steps=300, thin=1),
    "tuned random walk": tuned_chains("random_walk"),
    "tuned hmc": tuned_chains("hmc"),
    "2,048 importance runs, no tail check": importance_runs(check_tails=False),
    "2,048 importance runs, with the tail check": importance_runs(check_tails=True),
    "resampling": Task(resampling, np.mean, 1.0, 0.02),
    "gamma draws": Task(gamma_draws, np.mean, 2.5, 0.01),
    "rejection": Task(rejection, samples_mean_square, 1.0, 0.01),
    "adaptive rejection": Task(adaptive_rejection, samples_mean_square, 1.0, 0.01),
    "expectation": Task(expectation, value, math.sqrt(2 / math.pi), 0.0012),
    "expectation, called again without jit": Task(small_expectation, value, math.exp(-0.5), 0.01, jit=False),
    "Sobol integral": peak_integral("sobol", dimension=2, num_samples=2**20, tolerance=0.005),
    "VEGAS+ integral": peak_integral("vegas", dimension=9, num_samples=180_000, tolerance=0.01),
    "gradient of a smooth expectation": gradient(smooth_mean, 1 + T**2, 2 * T),
    "gradient of a kinked expectation": gradient(kinked_mean, DENSITY - T * TAIL, -TAIL),
    "gradient of an indicator, by the score function": gradient(chance_above_one, TAIL, DENSITY),
    "gradient in a moving threshold": gradient(chance_above_t, TAIL, -DENSITY),
    "gradient of an importance estimate": gradient(importance_mean, 1 + T**2, 2 * T),
    "smc": Task(smc, log_evidence, LOG_EVIDENCE, 0.3),
    "parallel_tempering": Task(parallel_tempering, log_evidence, LOG_EVIDENCE, 0.3),
    "rare_event": Task(rare_event, lambda result: np.log(result.value), special.log_ndtr(-5), 1.0),
    "two-opt annealing": Task(two_opt, lambda result: np.min(result.energy), SHORTEST_TOUR, 0.001),
    "robbins_monro": Task(robbins_monro, value, stats.norm.ppf(0.8), 0.02),
    "monte_carlo_test": Task(monte_carlo_test, lambda result: result.p_value, stats.chi2.sf(50, 50), 0.01),
}
