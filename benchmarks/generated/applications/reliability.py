"""Failures of parts and of systems."""

import numpy as np
from scipy import stats

from benchmarks.generated.problem import (
    Case,
    Generator,
    Problem,
    Random,
    code,
    log_uniform,
    pick,
    rounded,
    uniform,
)
from benchmarks.generated.state_spaces import forward_backward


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


def early_failures(random: Random) -> Problem:
    """The integral of a lifetime's density, of which a share lies nearer to 0 than most points."""
    body = code(f"""
        density = lambda t: share / scale * jnp.exp(-t / scale) + (1 - share) * 3 * t**2
        method = {pick(random, ("sobol", "stratified", "vegas"))!r}
        return jmc.integrate(key, density, 0.0, 1.0, num_samples=4096, method=method)
    """)

    def draw_case(random):
        share, scale = log_uniform(random, 0.001, 0.3), log_uniform(random, 1e-6, 0.1)
        return Case({"share": share, "scale": scale}, 1 - share * np.exp(-1 / scale))

    return Problem(body, draw_case)


def rare_faults(random: Random) -> Problem:
    """Counts of alarms rise after a lasting fault, which may be too rare for any particle to have."""
    body = code("""
        move = lambda is_faulty, t: jd.Bernoulli(jnp.where(is_faulty, 1.0, chance))
        model = jmc.filtering.Model(jd.Bernoulli(chance), move, lambda x, t: jd.Poisson(2.0 + 3 * x))
        return jmc.filtering.particle_filter(key, model, series, num_particles=2048).log_likelihood
    """)

    def draw_case(random):
        chance, onset = log_uniform(random, 1e-6, 0.2), random.integers(80)
        series = random.poisson(np.where(np.arange(60) < onset, 2, 5))
        transition = np.array([[1 - chance, chance], [0, 1]])
        answer = forward_backward(stats.poisson.pmf(series[:, None], [2, 5]), transition[0], transition)[0]
        return Case({"series": series.astype(float), "chance": chance}, answer)

    return Problem(body, draw_case)


GENERATORS = [
    Generator("importance_expectation", "design points", design_points),
    Generator("integrate", "early failures", early_failures),
    Generator("particle_filter", "rare faults", rare_faults),
]
