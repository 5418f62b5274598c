"""Posteriors with far modes, vague priors or large counts."""

import numpy as np
from scipy import integrate, special, stats

from benchmarks.generated.problem import Case, Generator, Problem, Random, code, log_uniform, rounded, uniform


def outlying_clusters(random: Random) -> Problem:
    """The location of Cauchy data in two clusters, from a start in the first."""
    body = code("""
        kernel = jmc.mcmc.hmc(lambda x: jnp.sum(stats.cauchy.logpdf(data, x)))
        return jmc.mcmc.sample(key, kernel, 0.0, num_samples=1000).expectation()
    """)

    def draw_case(random):
        is_far = np.arange(7) < random.integers(0, 6)
        data = rounded(uniform(random, -1, 1, 7) + is_far * log_uniform(random, 5, 100))
        grid = np.linspace(-50, 150, 20_001)
        density = stats.cauchy.pdf(data[:, None], grid).prod(axis=0)
        return Case({"data": data}, integrate.simpson(density * grid) / integrate.simpson(density))

    return Problem(body, draw_case)


def change_points(random: Random) -> Problem:
    """One change point is fitted to counts that have two, by chains that start near the first."""
    body = code("""
        def logdensity(p):
            rates = jnp.where(jnp.arange(90) < p["time"], *p["rates"])
            height = jnp.sum(counts * jnp.log(rates) - rates) - p["rates"].sum()
            return jnp.where((p["time"] > 0) & (p["time"] < 90), height, -jnp.inf)
        step = lambda key, time: time + jax.random.randint(key, (), -3, 4)
        blocks = {
            "time": jmc.mcmc.metropolis_block(jmc.mcmc.metropolis, move=step),
            "rates": jmc.mcmc.metropolis_block(support=jmc.supports.positive),
        }
        start = {"time": 30, "rates": jnp.full(2, 3.0)}
        chains = jmc.mcmc.sample(key, jmc.mcmc.gibbs(logdensity, blocks), start, num_samples=3000)
        return chains.expectation(lambda p: p["time"])
    """)

    def log_marginal(counts):
        return special.gammaln(counts.sum() + 1) - (counts.sum() + 1) * np.log(len(counts) + 1)

    def draw_case(random):
        counts = random.poisson(np.repeat([2, uniform(random, 4, 7), log_uniform(random, 1, 12)], 30))
        chances = special.softmax([log_marginal(counts[:t]) + log_marginal(counts[t:]) for t in range(1, 90)])
        return Case({"counts": counts.astype(float)}, chances @ np.arange(1, 90))

    return Problem(body, draw_case)


def vague_priors(random: Random) -> Problem:
    """The evidence for normal data under a gamma prior on their precision, whose draws may underflow."""
    body = code("""
        loglikelihood = lambda precision: 10 * jnp.log(precision) - half_sum * precision
        return jmc.smc(key, loglikelihood, jd.Gamma(shape, 1 / shape), num_particles=2048).log_evidence
    """)

    def draw_case(random):
        shape, half_sum = log_uniform(random, 0.001, 2), log_uniform(random, 3, 100)
        answer = shape * np.log(shape) - special.gammaln(shape)
        answer += special.gammaln(shape + 10) - (shape + 10) * np.log(shape + half_sum)
        return Case({"shape": shape, "half_sum": half_sum}, answer)

    return Problem(body, draw_case)


def zero_counts(random: Random) -> Problem:
    """A rate under a vague prior, after counts of 0. Much of its posterior may lie below the least float."""
    body = code("""
        def model():
            rate = numpyro.sample("rate", npd.Gamma(shape, 1.0))
            numpyro.sample("counts", npd.Poisson(rate), obs=jnp.zeros(5, int))
        chains = jmc.mcmc.sample_numpyro(key, model, num_samples=4000)
        return chains.expectation(lambda p: p["rate"] > 0.01)
    """)

    def draw_case(random):
        shape = log_uniform(random, 0.01, 1)
        return Case({"shape": shape}, stats.gamma.sf(0.01, shape, scale=1 / 6))

    return Problem(body, draw_case)


def large_counts(random: Random) -> Problem:
    """The evidence for Poisson counts, whose log-likelihood is a small difference of large terms."""
    body = code("""
        logdensity = lambda rate: stats.poisson.logpmf(counts, rate).sum()
        proposal = jd.StudentT(5.0, counts.mean(), jnp.sqrt(counts.mean() / 50))
        return jmc.importance_sample(key, logdensity, proposal, num_samples=5000).log_evidence
    """)

    def draw_case(random):
        counts = random.poisson(log_uniform(random, 20, 1e6), 50).astype(float)
        total = counts.sum() + 1
        answer = special.gammaln(total) - total * np.log(50) - special.gammaln(counts + 1).sum()
        return Case({"counts": counts}, answer)

    return Problem(body, draw_case)


GENERATORS = [
    Generator("hmc", "outlying clusters", outlying_clusters),
    Generator("gibbs", "change points", change_points),
    Generator("smc", "vague priors", vague_priors, num_cases=20),
    Generator("sample_numpyro", "zero counts", zero_counts, num_cases=20),
    Generator("importance_sample", "large counts", large_counts),
]
