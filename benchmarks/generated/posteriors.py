"""Conjugate posteriors: their evidence from draws, and their means from a NumPyro model or in pieces."""

from functools import partial

import numpy as np
from scipy import special, stats

from benchmarks.generated.problem import Case, Generator, Problem, Random, code, log_uniform, pick, uniform

DIMENSIONS = (1, 2, 5, 20, 50)
# Four chains of exact draws, where each draw is the one before with the chance `memory`.
STICKY_DRAWS = """
    key, draw_key, stay_key = jax.random.split(key, 3)
    is_new = jax.random.uniform(stay_key, (4, 2000)) > memory
    places = lax.cummax(jnp.where(is_new, jnp.arange(2000), 0), axis=1)
    draws = jnp.take_along_axis(posterior.sample(draw_key, (4, 2000)), places[..., None], axis=1)
"""


def regression_evidence(random: Random) -> Problem:
    """A linear model with known noise, whose features are correlated and have unequal units."""
    dimension = pick(random, DIMENSIONS)
    body = code(
        "posterior = jd.MultivariateNormal(mean, covariance)",
        STICKY_DRAWS,
        """
        prior = lambda w: stats.norm.logpdf(w, 0, 1 / units).sum()
        logdensity = lambda w: prior(w) + stats.norm.logpdf(data, features @ (w * units), 1.0).sum()
        return jmc.bridge_sampling(key, logdensity, draws)
        """,
    )

    def draw_case(random):
        features = uniform(random, -1, 1, (60, dimension)) + uniform(random, -1, 1, (60, 1))
        units, data = log_uniform(random, 1e-3, 1e3, dimension), uniform(random, -3, 3, 60)
        covariance = np.linalg.inv(features.T @ features + np.eye(dimension))
        numbers = {"features": features, "units": units, "data": data, "memory": uniform(random, 0, 0.8)}
        numbers |= {
            "mean": covariance @ features.T @ data / units,
            "covariance": covariance / np.outer(units, units),
        }
        return Case(numbers, stats.multivariate_normal(cov=features @ features.T + np.eye(60)).logpdf(data))

    return Problem(body, draw_case)


def counts_evidence(random: Random) -> Problem:
    """Poisson counts with gamma priors, whose posteriors are skewed."""
    dimension = pick(random, DIMENSIONS)
    body = code(
        "posterior = jd.Gamma(shapes + counts, scale=0.5)",
        STICKY_DRAWS,
        """
        prior = jd.Gamma(shapes, 1.0)
        logdensity = lambda x: jnp.sum(prior.log_prob(x)) + stats.poisson.logpmf(counts, x).sum()
        return jmc.bridge_sampling(key, logdensity, draws, support=jmc.supports.positive)
        """,
    )

    def draw_case(random):
        shapes = log_uniform(random, 1, 10, dimension)
        counts = random.poisson(shapes).astype(float)
        numbers = {"shapes": shapes, "counts": counts, "memory": uniform(random, 0, 0.8)}
        return Case(numbers, stats.nbinom.logpmf(counts, shapes, 0.5).sum())

    return Problem(body, draw_case)


def circles(random: Random) -> Problem:
    """Von Mises's law on a circle of any size, whose peak may straddle the cut."""
    kernel = pick(random, ["hmc", "random_walk"])
    body = code(f"""
        logdensity = lambda x: strength * jnp.cos(x / radius - centre)
        circle = jmc.supports.periodic(-jnp.pi * radius, jnp.pi * radius)
        kernel = jmc.mcmc.{kernel}(logdensity, support=circle)
        return jmc.mcmc.sample(key, kernel, 0.0, num_samples=1000).expectation(lambda x: jnp.sin(x / radius))
    """)

    def draw_case(random):
        strength, centre = log_uniform(random, 0.1, 300), uniform(random, -3.1, 3.1)
        answer = np.sin(centre) * special.i1e(strength) / special.i0e(strength)
        return Case(
            {"strength": strength, "centre": centre, "radius": log_uniform(random, 1e-3, 1e3)}, answer
        )

    return Problem(body, draw_case)


RUNS = {
    "sample_numpyro": """
        def model():
            import numpyro

            rates = numpyro.sample("rates", npd.Gamma(shapes, 1 / unit))
            numpyro.sample("counts", npd.Poisson(rates / unit), obs=counts)

        return jmc.mcmc.sample_numpyro(key, model).expectation(lambda p: p["rates"][-1] / unit)
    """,
    "concatenate": """
        first = jmc.mcmc.sample(key, kernel, start, num_samples=300)
        more = jmc.mcmc.sample(jax.random.fold_in(key, 1), kernel, first.state, num_samples=700, num_warmup=0)
        return jmc.mcmc.concatenate([first, more]).expectation(lambda x: x[-1] / unit)
    """,
    "hmc, auto": """
        chains = jmc.mcmc.sample(key, kernel, start, num_samples=10, num_chains=128, num_warmup="auto")
        return chains.expectation(lambda x: x[-1] / unit)
    """,
}
KERNEL = """
    logdensity = lambda x: jnp.sum((shapes + counts - 1) * jnp.log(x / unit) - 2 * x / unit)
    kernel, start = jmc.mcmc.hmc(logdensity, support=jmc.supports.positive), jnp.ones_like(shapes)
"""


def rates(method: str, random: Random) -> Problem:
    """The same posteriors, in units that the start knows nothing of."""
    dimension = pick(random, DIMENSIONS[:-1])

    def draw_case(random):
        shapes = log_uniform(random, 1, 100, dimension)
        counts = random.poisson(shapes).astype(float)
        numbers = {"shapes": shapes, "counts": counts, "unit": log_uniform(random, 1e-4, 1e4)}
        return Case(numbers, (shapes + counts)[-1] / 2)

    return Problem(code(KERNEL * (method != "sample_numpyro"), RUNS[method]), draw_case)


GENERATORS = [
    Generator("bridge_sampling", "regressions", regression_evidence, 3),
    Generator("bridge_sampling", "counts", counts_evidence, 3),
    Generator("periodic", "angles", circles, 2),
    *(Generator(method, "counts", partial(rates, method)) for method in RUNS),
]
