"""The evidence and posterior means, by sequential Monte Carlo and parallel tempering."""

from functools import partial

import numpy as np
from scipy import special, stats

from benchmarks.generated import disguises, laws, targets
from benchmarks.generated.problem import Case, Generator, Problem, Random, code, log_uniform, pick, uniform

CALLS = {
    "smc": "jmc.smc(key, loglikelihood, prior, num_particles=2048)",
    "parallel_tempering": "jmc.parallel_tempering(key, loglikelihood, prior, num_samples=300)",
}


def in_a_box(method: str, family: str, random: Random) -> Problem:
    """A target as the likelihood, under a uniform prior that holds all its mass, or is far wider."""
    target = targets.FAMILIES[family](random, pick(random, (1, 2, 4)))
    asks_evidence = random.random() < 0.5
    body = code(f"""
        standard = lambda x: (x - offset) / unit
        target = lambda z: {target.logdensity}
        statistic = lambda z: {target.statistic}
        loglikelihood = lambda x: target(standard(x)) + constant
        half = jnp.full({target.dimension}, reach * unit)
        prior = jd.Uniform(offset - half, offset + half)
        result = {CALLS[method]}
        return result.{"log_evidence" if asks_evidence else "expectation(lambda x: statistic(standard(x)))"}
    """)

    def draw_case(random):
        (numbers, mean), (change, names) = target.draw(random), disguises.scale_and_shift(random)
        is_wide = family == "products" and random.random() < 0.4
        reach = log_uniform(random, 1e4, 1e8) if is_wide else 50.0
        reach = 15.0 if family == "necks" else reach  # further out its density overflows, which is flagged
        log_evidence = change["constant"] - target.dimension * np.log(2 * reach)
        names += ("bounds far too wide",) * is_wide
        return Case(numbers | change | {"reach": reach}, log_evidence if asks_evidence else mean, names)

    return Problem(body, draw_case)


def forbidden_regions(method: str, random: Random, family=laws.CONTINUOUS) -> Problem:
    """A likelihood that only rules out part of the prior, so that the evidence is a tail's probability."""
    law = pick(random, family)
    dist, names = law.spell(random)
    body = code(f"""
        prior = {dist}
        loglikelihood = lambda x: jnp.where(x > level, 0.0, -jnp.inf)
        return {CALLS[method]}.log_evidence
    """)

    def draw_case(random):
        parameters = law.parameters(random)
        exact = law.exact(*parameters.values())
        level = exact.isf(log_uniform(random, 0.01, 0.5))
        return Case(parameters | {"level": level}, exact.logsf(level))

    return Problem(body, draw_case, names)


def counts(method: str, random: Random) -> Problem:
    """A count and a normal, whose sum is seen with noise. A method may refuse the count."""
    law = laws.DISCRETE[0]
    dist, names = law.spell(random)
    body = code(f"""
        prior = jd.Joint(dict(count={dist}, shift=jd.Normal(0.0, 0.1)))
        loglikelihood = lambda x: stats.norm.logpdf(seen, x["count"] + x["shift"], noise)
        return {CALLS[method]}.log_evidence
    """)

    def draw_case(random):
        parameters, noise, values = law.parameters(random), uniform(random, 0.1, 0.5), np.arange(100)
        exact = law.exact(*parameters.values())
        seen = exact.mean() + uniform(random, 0, 2)
        terms = exact.logpmf(values) + stats.norm.logpdf(seen, values, np.hypot(0.1, noise))
        return Case(parameters | {"seen": seen, "noise": noise}, special.logsumexp(terms))

    return Problem(body, draw_case, names)


GENERATORS = [
    *(
        Generator(method, family, partial(in_a_box, method, family), num_cases=30)
        for method in CALLS
        for family in ("products", "mixtures", "necks")
    ),
    *(
        Generator(method, "forbidden regions", partial(forbidden_regions, method), num_cases=30)
        for method in CALLS
    ),
    Generator("smc", "heavy tails", partial(forbidden_regions, "smc", family=laws.HEAVY), num_cases=30),
    Generator("smc", "counts", partial(counts, "smc"), 3, num_cases=10),
]
