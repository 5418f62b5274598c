"""Means, integrals and quantiles of independent draws."""

from functools import partial

import numpy as np
from scipy import special, stats

from benchmarks.generated import laws
from benchmarks.generated.disguises import exceeds, rescaled, sample_size
from benchmarks.generated.problem import (
    Case,
    Generator,
    Problem,
    Random,
    code,
    exactly,
    log_uniform,
    pick,
    rounded,
    uniform,
)

# Each estimates the mean of `fn` under `dist` from n draws.
MEANS = {
    "expectation": "jmc.expectation(key, fn, dist, num_samples={n})",
    "expectation, antithetic": "jmc.expectation(key, fn, dist, num_samples={n}, method='antithetic')",
    "expectation, stratified": "jmc.expectation(key, fn, dist, num_samples={n}, method='stratified')",
    "expectation, sobol": "jmc.expectation(key, fn, dist, num_samples={n}, method='sobol')",
    "rao_blackwell": "jmc.rao_blackwell(key, fn, dist, num_samples={n})",
    "expectation_until": "jmc.expectation_until(key, fn, dist, stderr=0.02 * unit, max_samples=10 * {n})",
    "running_expectation": "last(jmc.running_expectation(key, fn, dist, num_samples={n}, num_points=5))",
}
LAST = "last = lambda path: jax.tree.map(lambda x: x[-1] if jnp.ndim(x) else x, path)"


def mean_of(random, method, dist, statistic, draw, disguises=()):
    """The mean of `statistic`, which is source text in x, in other units or at an offset."""
    size, at_an_edge = sample_size(random)
    call = MEANS[method].format(n=size)
    body = code(
        f"dist = {dist}",
        f"fn = lambda x: offset + unit * ({statistic})",
        LAST if "last" in call else "",
        f"return {call}",
    )
    return Problem(body, rescaled(draw), disguises + at_an_edge)


def products(method: str, random: Random, family=laws.CONTINUOUS) -> Problem:
    """Independent coordinates: a weighted sum of them, or the event that the first passes a level."""
    law, dimension = pick(random, family), pick(random, (1, 2, 3, 8))
    dist, disguises = law.spell(random)
    is_event = family is not laws.HEAVY and random.random() < 0.5
    statistic = exceeds(random, "x.ravel()[0]", "level") if is_event else "jnp.sum(weights * x)"
    if dist.startswith("tfd") and random.random() < 0.5:
        dist, statistic = f"tfd.Sample({dist}, 2)", statistic.replace("weights * x", "weights * x[:, 0]")

    def draw(random):
        parameters, weights = law.parameters(random, dimension), uniform(random, -1, 1, dimension)
        exact = law.exact(*parameters.values())
        level = rounded(exact.ppf(random.uniform(0.05, 0.95))[0] + (0.5 if family is laws.DISCRETE else 0))
        if is_event:
            return parameters | {"level": level}, exact.sf(level)[0]
        return parameters | {"weights": weights}, weights @ exact.mean()

    return mean_of(random, method, dist, statistic, draw, disguises)


def mixtures(method: str, random: Random) -> Problem:
    """Two normals, of which one may be light and far away."""
    parts = "jnp.array([0.0, far]), jnp.array([1.0, width])"
    weights = "jnp.array([1 - share, share])"
    spellings = {
        "jmc": f"jd.Mixture({weights}, [jd.Normal(0.0, 1.0), jd.Normal(far, width)])",
        "NumPyro": f"npd.MixtureSameFamily(npd.Categorical({weights}), npd.Normal({parts}))",
        "distrax": f"distrax.MixtureSameFamily(distrax.Categorical(probs={weights}), "
        f"distrax.Normal({parts}))",
        "TFP": f"tfd.MixtureSameFamily(tfd.Categorical(probs={weights}), tfd.Normal({parts}))",
    }
    library = pick(random, list(spellings))

    def draw(random):
        share, far = log_uniform(random, 0.02, 0.5), uniform(random, 1, 20)
        return {"share": share, "far": far, "width": log_uniform(random, 0.01, 3)}, share * far

    disguises = () if library == "jmc" else (f"a distribution from {library}",)
    return mean_of(random, method, spellings[library], "x", draw, disguises)


def paths(method: str, random: Random) -> Problem:
    """The mean of a Brownian path over its dates is normal."""
    count = pick(random, (1, 2, 16, 255, 256, 257))
    times = np.arange(1, count + 1) / count
    variance = np.minimum.outer(times, times).mean()

    def draw(random):
        rate = uniform(random, 0.2, 1.5)
        return {"rate": rate}, np.exp(-(rate**2) * variance / 2)

    dist = f"jd.BrownianMotion(jnp.arange(1, {count + 1}) / {count})"
    return mean_of(random, method, dist, "jnp.cos(rate * x.mean())", draw)


def integral(method: str, random: Random, integrand: str, limits: str, draw) -> Problem:
    """The integral of `integrand`, which is source text in z, over x = unit z."""
    size = pick(random, (4096, 30_000, 65_537, 100_000))
    body = code(f"""
        low, high = {limits}
        integrand = lambda z: {integrand}
        fn = lambda x: integrand(x / unit) / unit ** jnp.size(x)
        return jmc.integrate(key, fn, unit * low, unit * high, num_samples={size}, method={method!r})
    """)

    def draw_case(random):
        numbers, answer = draw(random)
        is_scaled = "inf" not in limits and random.random() < 0.3
        unit = log_uniform(random, 1e-4, 1e4) if is_scaled else 1.0
        return Case(numbers | {"unit": unit}, answer, ("other units",) * is_scaled, 1e-6 * abs(answer))

    return Problem(body, draw_case)


def peaks(method: str, random: Random) -> Problem:
    dimension = pick(random, (1, 2, 4, 6))

    def draw(random):
        centre, width = uniform(random, 0.1, 0.9, dimension), log_uniform(random, 0.05, 1, dimension)
        inside = stats.norm.cdf(1, centre, width) - stats.norm.cdf(0, centre, width)
        return {"centre": centre, "width": width}, inside.prod()

    limits = f"jnp.zeros({dimension}), jnp.ones({dimension})"
    return integral(method, random, "jnp.prod(stats.norm.pdf(z, centre, width))", limits, draw)


def singular_limits(method: str, random: Random) -> Problem:
    integrand, limits, answer = pick(
        random,
        [
            ("z ** -power", "0.0, 1.0", lambda p: 1 / (1 - p)),
            ("(1 - z) ** -power", "0.0, 1.0", lambda p: 1 / (1 - p)),
            ("jnp.log(z) * z ** -power", "0.0, 1.0", lambda p: -1 / (1 - p) ** 2),
            ("jnp.exp(-z) * z ** -power", "0.0, jnp.inf", lambda p: special.gamma(1 - p)),
            ("z ** (power - 2)", "1.0, jnp.inf", lambda p: 1 / (1 - p)),
        ],
    )

    def draw(random):
        power = uniform(random, 0.1, 0.8)
        return {"power": power}, answer(power)

    return integral(method, random, integrand, limits, draw)


def midpoint(random: Random) -> Problem:
    """The midpoint rule on an exponential is a geometric sum."""
    cells = pick(random, (1, 2, 255, 256, 257, 65_537, 2**17 + 1))
    value = f"jmc.midpoint(lambda x: jnp.exp(rate * x), 0.0, 1.0, num_cells={cells})"

    def draw_case(random):
        rate = uniform(random, -5, 5)
        answer = np.exp(rate / cells / 2) * np.expm1(rate) / np.expm1(rate / cells) / cells
        return Case({"rate": rate}, answer, resolution=2e-6 * answer)

    return Problem(f"return {exactly(value, '0')}", draw_case, ("a size at an edge",))


def quantiles(random: Random, family=laws.CONTINUOUS + laws.HEAVY) -> Problem:
    law = pick(random, family)
    (dist, disguises), (size, at_an_edge) = law.spell(random), sample_size(random)

    def draw_case(random):
        parameters, q = law.parameters(random), uniform(random, 0.01, 0.99)
        return Case(parameters | {"q": q}, law.exact(*parameters.values()).ppf(q))

    body = f"return jmc.quantile(key, lambda x: x, {dist}, q, num_samples={size})"
    return Problem(body, draw_case, disguises + at_an_edge)


def quantiles_of_counts(random: Random) -> Problem:
    """Whole numbers at a whole offset, whose quantile is a whole number."""

    def draw_case(random):
        rate, q, offset = uniform(random, 1, 8), uniform(random, 0.1, 0.9), int(10 ** random.uniform(0, 9))
        answer = offset + stats.poisson(rate).ppf(q)
        return Case({"rate": rate, "q": q, "offset": offset}, answer, ("an offset",), resolution=0)

    body = "return jmc.quantile(key, lambda k: offset + k, jd.Poisson(rate), q, num_samples=20_000)"
    return Problem(body, draw_case)


def weighted_quantiles(random: Random) -> Problem:
    """Frequency weights, with levels that fall exactly on a step of the CDF as often as between two."""
    count = pick(random, (2, 3, 5, 8))
    body = code(
        "sample = jmc.WeightedSample(values, jnp.log(counts))",
        f"return {exactly('sample.quantile(rank / counts.sum())', '0')}",
    )

    def draw_case(random):
        values, counts = np.sort(uniform(random, -5, 5, count)), random.integers(1, 5, count)
        rank = random.integers(1, counts.sum())
        numbers = {"values": values, "counts": counts.astype(float), "rank": float(rank)}
        return Case(numbers, np.repeat(values, counts)[rank - 1])

    return Problem(body, draw_case)


GENERATORS = [
    *(Generator(method, "products", partial(products, method), 3) for method in MEANS),
    *(
        Generator(method, name, partial(products, method, family=family), 3)
        for method in ("expectation", "expectation, sobol")
        for name, family in (("heavy tails", laws.HEAVY), ("counts", laws.DISCRETE))
    ),
    Generator("expectation", "mixtures", partial(mixtures, "expectation"), 2),
    *(
        Generator(method, "paths", partial(paths, method), num_cases=20)
        for method in ("expectation", "expectation, sobol")
    ),
    *(
        Generator(f"integrate, {method}", name, partial(make, method), 2)
        for method in ("iid", "sobol", "vegas")
        for name, make in (("products", peaks), ("singular limits", singular_limits))
    ),
    Generator("midpoint", "products", midpoint, num_cases=10),
    Generator("quantile", "products", quantiles, 3),
    Generator("quantile", "counts", quantiles_of_counts),
    Generator("WeightedSample.quantile", "counts", weighted_quantiles),
]
