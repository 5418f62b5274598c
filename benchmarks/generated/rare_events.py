"""Small probabilities."""

from functools import partial

import numpy as np
from scipy import stats

from benchmarks.generated import laws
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

CALL = "return jmc.rare_event(key, score, dist, threshold=threshold, num_samples=4096)"


def planes(random: Random) -> Problem:
    """A linear margin in standard normals."""
    dimension = pick(random, (1, 2, 10, 50))
    body = code(f"dist = jd.Normal(jnp.zeros({dimension}), 1.0)", "score = lambda x: weights @ x", CALL)

    def draw_case(random):
        is_scaled = random.random() < 0.5
        weights = rounded(
            random.normal(size=dimension) * (log_uniform(random, 1e-5, 1e5) if is_scaled else 1)
        )
        length = np.linalg.norm(weights)
        threshold = rounded(length * random.uniform(2.5, 6))
        numbers = {"weights": weights, "threshold": threshold}
        return Case(numbers, stats.norm.sf(threshold / length), ("other units",) * is_scaled)

    return Problem(body, draw_case)


# One system, as an array of margins, as their largest, and folded where no program shows its branches.
MARGINS = "units * (x - capacities)"
SERIES_SCORES = {
    "series systems": f"jnp.max({MARGINS})",
    "series systems as arrays": MARGINS,
    "series systems, folded": f"jnp.sort({MARGINS})[-1]",
}


def series_systems(score: str, random: Random) -> Problem:
    """Independent parts, of which any may fail. Their margins may each have their own unit."""
    law, count = (
        pick(random, (laws.NORMAL, *laws.CONTINUOUS[:2], laws.CONTINUOUS[3])),
        pick(random, (2, 3, 5)),
    )
    dist, disguises = law.spell(random)
    body = code(f"dist = {dist}", f"score = lambda x: {score}", CALL)

    def draw_case(random):
        parameters, is_scaled = law.parameters(random, count), random.random() < 0.6
        exact = law.exact(*parameters.values())
        capacities = rounded(exact.isf(log_uniform(random, 1e-5, 1e-3) * uniform(random, 0.5, 2, count)))
        units = log_uniform(random, 0.01, 100, count) if is_scaled else np.ones(count)
        numbers = parameters | {"capacities": capacities, "units": units, "threshold": 0.0}
        return Case(numbers, -np.expm1(exact.logcdf(capacities).sum()), ("other units",) * is_scaled)

    return Problem(body, draw_case, disguises)


def tails(random: Random) -> Problem:
    law = pick(random, laws.HEAVY)
    dist, disguises = law.spell(random)

    def draw_case(random):
        parameters = law.parameters(random)
        exact = law.exact(*parameters.values())
        threshold = rounded(exact.isf(log_uniform(random, 1e-7, 1e-2)))
        return Case(parameters | {"threshold": threshold}, exact.sf(threshold))

    return Problem(code(f"dist = {dist}", "score = lambda x: x", CALL), draw_case, disguises)


def sums_of_counts(random: Random) -> Problem:
    """The law of the sum comes from convolving those of its terms."""
    law, count = pick(random, laws.DISCRETE), pick(random, (8, 12))
    dist, disguises = law.spell(random)

    def draw_case(random):
        parameters, chances = law.parameters(random, count), np.ones(1)
        for own in law.exact(*parameters.values()).pmf(np.arange(80)[:, None]).T:
            chances = np.convolve(chances, own)
        at_least = np.cumsum(chances[::-1])[::-1]
        threshold = np.flatnonzero(at_least > log_uniform(random, 1e-4, 0.03))[-1]
        return Case(parameters | {"threshold": float(threshold)}, at_least[threshold])

    return Problem(code(f"dist = {dist}", "score = jnp.sum", CALL), draw_case, disguises)


GENERATORS = [
    Generator("rare_event", "products", planes, num_cases=30),
    *(
        Generator("rare_event", family, partial(series_systems, score), num_cases=40)
        for family, score in SERIES_SCORES.items()
    ),
    Generator("rare_event", "heavy tails", tails, num_cases=30),
    Generator("rare_event", "counts", sums_of_counts, 4, num_cases=10),
]
