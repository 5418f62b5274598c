"""Means under a log-density, by exact draws, importance sampling and Markov chains."""

from functools import partial

import numpy as np
from scipy import special, stats

from benchmarks.generated import disguises, targets
from benchmarks.generated.problem import Case, Generator, Problem, Random, code, log_uniform, pick, uniform

WIDE = "proposal = jd.StudentT(3.0, start, 3 * unit)"
SAMPLE = "return jmc.mcmc.sample(key, kernel, start, num_samples={steps}).expectation(fn)"
TWO_KEYS = "key, fit_key = jax.random.split(key)"
WEIGHT = "return jmc.importance_sample(key, logdensity, proposal, num_samples={n}).expectation(fn)"

# Each has `logdensity`, `fn` and `start` to work with. Chains take any pytree, and the others a vector.
CHAINS = {
    "hmc": ("kernel = jmc.mcmc.hmc(logdensity{support})", SAMPLE),
    "mala": ("kernel = jmc.mcmc.mala(logdensity{support})", SAMPLE),
    "random_walk": ("kernel = jmc.mcmc.random_walk(logdensity{support})", SAMPLE),
}
PROPOSALS = {
    "pseudo_marginal": (
        "kernel = jmc.mcmc.pseudo_marginal(lambda key, x: logdensity(x) + jax.random.normal(key))",
        SAMPLE,
    ),
    "independent": (WIDE, "kernel = jmc.mcmc.independent(logdensity, proposal)", SAMPLE),
    "metropolis": ("kernel = jmc.mcmc.metropolis(logdensity, jmc.moves.gaussian(unit))", SAMPLE),
    "metropolis_hastings": (
        "kernel = jmc.mcmc.metropolis_hastings(logdensity, lambda x: jd.Normal((x + start) / 2, 2 * unit))",
        SAMPLE,
    ),
    "gibbs": (
        "kernel = jmc.mcmc.gibbs(lambda p: logdensity(p['x']), dict(x=jmc.mcmc.metropolis_block()))",
        "chains = jmc.mcmc.sample(key, kernel, dict(x=start), num_samples={steps})",
        "return chains.expectation(lambda p: fn(p['x']))",
    ),
    "importance_expectation": (
        WIDE,
        "return jmc.importance_expectation(key, fn, logdensity, proposal, num_samples={n})",
    ),
    "importance_sample": (WIDE, WEIGHT),
    "laplace_proposal": ("proposal = jmc.laplace_proposal(logdensity, start, df=4.0)", WEIGHT),
    "refit_proposal": (
        TWO_KEYS,
        WIDE,
        "proposal = jmc.refit_proposal(fit_key, logdensity, proposal, num_samples=2000)",
        WEIGHT,
    ),
    "fit_proposal": (
        TWO_KEYS,
        "family = lambda p: jd.StudentT(3.0, start + unit * p[0], unit * jnp.exp(p[1]))",
        "sizes = dict(num_steps=50, num_samples=256)",
        "fit = jmc.fit_proposal(fit_key, logdensity, family, jnp.zeros(2), optax.adam(0.05), **sizes)",
        "proposal = family(fit.params)",
        WEIGHT,
    ),
    "defensive_mixture": (WIDE, "proposal = jmc.defensive_mixture(jd.Normal(start, unit), proposal)", WEIGHT),
    "rejection_sample": (
        WIDE,
        "return jmc.rejection_sample(key, logdensity, proposal, num_samples={n}).expectation(fn)",
    ),
    "hit_or_miss": (
        "draws = jmc.hit_or_miss(key, logdensity, start - 25 * unit, start + 25 * unit, num_samples=2000)",
        "return draws.expectation(fn)",
    ),
}
ONE_DIMENSION = {
    "adaptive_rejection_sample": (
        "draws = jmc.adaptive_rejection_sample(key, lambda x: logdensity(x[None]), num_samples={n})",
        "return draws.expectation(lambda x: fn(x[None]))",
    ),
    "from_logdensity": (
        "dist = jd.from_logdensity(lambda x: logdensity(x[None]))",
        "return jmc.expectation(key, lambda x: fn(x[None]), dist, num_samples={n})",
    ),
}


def mean_under(method: str, family: str, random: Random) -> Problem:
    """A target in other units, at an offset, in another pytree or between bounds that are far too wide."""
    dimensions = (1,) if method in ONE_DIMENSION else (1, 2, 5, 8) if method in CHAINS else (1, 2)
    if (method, family) == ("hmc", "products"):
        dimensions += (255, 256, 257)
    target = targets.FAMILIES[family](random, pick(random, dimensions))
    layout = disguises.layout(random, target.dimension) if method in CHAINS else disguises.VECTOR
    is_bounded = method in CHAINS and family == "products" and random.random() < 0.5
    size, at_an_edge = disguises.sample_size(random)
    holes = {
        "n": size,
        "steps": 1000 if method == "hmc" else 4000,
        "support": ", support=jmc.supports.interval(offset - reach * unit, offset + 2 * reach * unit)"
        * is_bounded,
    }
    call = code(*(CHAINS | PROPOSALS | ONE_DIMENSION)[method])
    body = code(
        f"standard = lambda x: ({layout.unpack.format('x')} - offset) / unit",
        f"target = lambda z: {target.logdensity}",
        f"statistic = lambda z: {target.statistic}",
        "logdensity = lambda x: target(standard(x)) + constant",
        "fn = lambda x: statistic(standard(x))",
        f"vector = offset + unit * jnp.full({target.dimension}, {target.start})",
        f"start = {layout.pack.format('vector')}",
        call.format(**holes),
    )

    def draw_case(random):
        (numbers, answer), (change, names) = target.draw(random), disguises.scale_and_shift(random)
        if is_bounded:
            change["reach"] = log_uniform(random, 50, 1e8)
            names += ("bounds far too wide",) * (change["reach"] > 1e4)
        return Case(numbers | change, answer, names)

    return Problem(body, draw_case, layout.disguises + (at_an_edge if "{n}" in call else ()))


def large_counts(random: Random) -> Problem:
    """A binomial likelihood, whose terms are far larger than their sum. The statistic has the mean 1."""
    body = code("""
        logdensity = lambda p: stats.binom.logpmf(hits, trials, p)
        kernel = jmc.mcmc.hmc(logdensity, support=jmc.supports.interval(0, 1))
        chains = jmc.mcmc.sample(key, kernel, mean, num_samples=1000)
        return chains.expectation(lambda p: ((p - mean) / deviation) ** 2)
    """)

    def draw_case(random):
        trials = 4 * np.round(log_uniform(random, 10, 1.6e7))
        hits = 4 * np.round(trials * random.uniform(0.05, 0.2))
        exact = stats.beta(hits + 1, trials - hits + 1)
        return Case({"hits": hits, "trials": trials, "mean": exact.mean(), "deviation": exact.std()}, 1.0)

    return Problem(body, draw_case)


def angles(random: Random) -> Problem:
    """Von Mises's law between -pi and pi, whose peak may straddle the cut."""
    body = code("""
        support = jmc.supports.interval(-jnp.pi, jnp.pi)
        kernel = jmc.mcmc.hmc(lambda x: strength * jnp.cos(x - centre), support=support)
        return jmc.mcmc.sample(key, kernel, centre, num_samples=1000).expectation(jnp.sin)
    """)

    def draw_case(random):
        strength, centre = log_uniform(random, 1, 30), uniform(random, -3.1, 3.1)
        answer = np.sin(centre) * special.i1e(strength) / special.i0e(strength)
        return Case({"strength": strength, "centre": centre}, answer)

    return Problem(body, draw_case)


def normal_tail(call: str, highest: float, random: Random) -> Problem:
    def draw_case(random):
        level = uniform(random, -1, highest)
        return Case({"level": level}, stats.truncnorm(level, np.inf).mean())

    size, at_an_edge = disguises.sample_size(random)
    return Problem(f"return {call.format(n=size)}.expectation(lambda z: z)", draw_case, at_an_edge)


def evidence_bound(random: Random) -> Problem:
    """With one particle, the bound is the log evidence less a Kullback-Leibler divergence."""
    body = code("""
        logdensity = lambda x: stats.norm.logpdf(x, offset, unit) + constant
        proposal = jd.Normal(offset + unit * shift, unit * ratio)
        return jmc.evidence_bound(key, logdensity, proposal, num_samples=4000)
    """)

    def draw_case(random):
        change, names = disguises.scale_and_shift(random)
        shift, ratio = uniform(random, 0.5, 2), log_uniform(random, 0.3, 3)
        divergence = (shift**2 + ratio**2 - 1) / 2 - np.log(ratio)
        return Case(change | {"shift": shift, "ratio": ratio}, change["constant"] - divergence, names)

    return Problem(body, draw_case)


def light_proposals(random: Random) -> Problem:
    """The variance of Student's t, from a normal proposal, which may be too narrow or light in the tails."""
    body = code("""
        kernel = jmc.mcmc.independent(lambda x: stats.t.logpdf(x, df), jd.Normal(0.0, scale))
        return jmc.mcmc.sample(key, kernel, 0.0, num_samples=4000).expectation(jnp.square)
    """)

    def draw_case(random):
        df, scale = log_uniform(random, 6, 300), log_uniform(random, 0.5, 4)
        return Case({"df": df, "scale": scale}, df / (df - 2))

    return Problem(body, draw_case)


def families_for(method: str) -> tuple[str, ...]:
    if method in (*CHAINS, "importance_expectation"):
        return tuple(targets.FAMILIES)
    if method in ("rejection_sample", *ONE_DIMENSION):
        return "products", "mixtures", "forbidden regions", "heavy tails"
    return "products", "mixtures"


RESTRICTED = "jmc.restricted_sample(key, lambda z: z > level, jd.Normal(), num_samples={n})"
GENERATORS = [
    *(
        Generator(
            method,
            family,
            partial(mean_under, method, family),
            1 + (method in CHAINS and family == "products"),
        )
        for method in CHAINS | PROPOSALS | ONE_DIMENSION
        for family in families_for(method)
    ),
    Generator("hmc", "large counts", large_counts),
    Generator("hmc", "angles", angles),
    Generator("independent", "light proposals", light_proposals),
    Generator("restricted_sample", "forbidden regions", partial(normal_tail, RESTRICTED, 1.5)),
    Generator(
        "normal_tail_sample",
        "forbidden regions",
        partial(normal_tail, "jmc.normal_tail_sample(key, level, num_samples={n})", 30),
    ),
    Generator("evidence_bound", "products", evidence_bound),
]
