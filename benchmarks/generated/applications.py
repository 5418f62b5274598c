"""Kinds of problem from finance, reliability and statistics that make a method trust what it has seen."""

from functools import partial

import numpy as np
from scipy import integrate, stats

from benchmarks.generated.derivatives import DRAWS, METHODS
from benchmarks.generated.problem import Case, Generator, Problem, Random, code, log_uniform, rounded, uniform


def listed_strikes(method: str, random: Random) -> Problem:
    """The delta of a call whose strike is the spot t, rounded to a whole number of ticks."""
    estimate = f"""
        def estimate(key, t):
            fn = lambda z: jnp.maximum(t * jnp.exp(0.2 * z - 0.02) - tick * jnp.round(t / tick), 0)
            return jmc.expectation(key, fn, jd.Normal(), num_samples={DRAWS})
    """

    def draw_case(random):
        tick, ticks = log_uniform(random, 1e-2, 1e2), np.round(log_uniform(random, 3, 3000))
        t = rounded(tick * (ticks + uniform(random, -0.3, 0.3)))
        return Case({"t": t, "tick": tick}, stats.norm.cdf(np.log(t / (tick * ticks)) / 0.2 + 0.1))

    return Problem(code(estimate, METHODS[method]), draw_case)


def design_points(random: Random) -> Problem:
    """A system fails if either of two normals is too large, and the proposal is centred on one failure."""
    body = code("""
        fails = lambda x: (x[0] > first) | (x[1] > second)
        target, proposal = lambda x: stats.norm.logpdf(x).sum(), jd.Normal(jnp.array([first, 0.0]), 1.0)
        options = dict(num_samples=8000, self_normalize=False)
        return jmc.importance_expectation(key, fails, target, proposal, **options)
    """)

    def draw_case(random):
        first = uniform(random, 3, 5)
        second = rounded(first + uniform(random, -0.3, 3))
        one, other = stats.norm.sf([first, second])
        return Case({"first": first, "second": second}, one + other - one * other)

    return Problem(body, draw_case)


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


GENERATORS = [
    *(Generator(method, "listed strikes", partial(listed_strikes, method), 1, 20) for method in METHODS),
    Generator("importance_expectation", "design points", design_points),
    Generator("hmc", "outlying clusters", outlying_clusters),
]
