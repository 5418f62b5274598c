"""Roots, minima, tests and confidence sets."""

import itertools

import numpy as np
from scipy import stats

from benchmarks.generated import disguises, laws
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


def roots(random: Random) -> Problem:
    """A quantile is the root of an indicator's mean."""
    law = pick(random, laws.CONTINUOUS + laws.HEAVY)
    dist, names = law.spell(random)
    body = code(f"""
        def noisy(key, x):
            draw = offset + unit * jmc.extend.draw({dist}, key)
            return ({disguises.exceeds(random, "draw", "x")}) - (1 - q)
        return jmc.robbins_monro(key, noisy, offset + 0.5 * unit, num_steps=10_000)
    """)

    def draw(random):
        parameters, q = law.parameters(random), uniform(random, 0.1, 0.9)
        return parameters | {"q": q}, law.exact(*parameters.values()).ppf(q)

    return Problem(body, disguises.rescaled(draw), names)


def censored_lifetimes(random: Random) -> Problem:
    """The likeliest mean of exponential lifetimes is the time observed over the number of deaths."""
    body = code("""
        complete = lambda key, mean: observed + mean * jnp.sum(jax.random.exponential(key, (4,)))
        return jmc.saem(key, complete, lambda total: total / (deaths + 4), observed, num_steps=4000)
    """)

    def draw_case(random):
        observed, deaths = log_uniform(random, 1e-4, 1e4), float(random.integers(2, 20))
        return Case({"observed": observed, "deaths": deaths}, observed / deaths, ("other units",))

    return Problem(body, draw_case)


def region_masses(random: Random) -> Problem:
    body = code(
        """
        standard = lambda x: (x - offset) / unit
        logdensity = lambda x: constant - standard(x) ** 2 / 2
        region = lambda x: jnp.sum(standard(x) > gap * jnp.arange(1, 4))
        move = jmc.moves.gaussian(unit)
        masses = jmc.samc(key, logdensity, region, move, offset, num_regions=4, num_steps=10_000)
        """,
        "return jax.tree.map(lambda x: x[-1] if jnp.ndim(x) else x, masses)",
    )

    def draw_case(random):
        (change, names), gap = disguises.scale_and_shift(random), uniform(random, 0.5, 1.8)
        return Case(change | {"gap": gap}, stats.norm.sf(3 * gap), names)

    return Problem(body, draw_case)


def tours(random: Random) -> Problem:
    """Cities on a circle, whose best tour is the circle. The start has a few pairs of neighbours swapped."""
    count, neighbours = pick(random, (12, 255, 256, 257)), pick(random, (None, 8, 8))
    steps = 200 * count if neighbours else 10 * count**2
    body = code(
        f"""
        cities = unit * jnp.exp(2j * jnp.pi * jnp.arange({count}) / {count})
        distances = abs(cities[:, None] - cities[None])
        length = lambda tour: jnp.sum(distances[tour, jnp.roll(tour, 1)])
        start = jnp.arange({count}).at[swapped].add(1).at[swapped + 1].add(-1)
        move = jmc.moves.two_opt(distances, num_neighbors={neighbours})
        best = jmc.anneal(key, length, move, start, num_steps={steps}, temperature=0.0)
        """,
        f"return {exactly('best.energy', 'best.status')}",
    )

    def draw_case(random):
        unit, swapped = log_uniform(random, 1e-3, 1e3), 4 * random.choice(count // 4, 2, replace=False)
        answer = unit * 2 * count * np.sin(np.pi / count)
        return Case({"unit": unit, "swapped": swapped}, answer, ("other units",), 1e-4 * answer)

    return Problem(body, draw_case, ("a size at an edge",) * (count > 12))


def subsets(random: Random) -> Problem:
    """The least AIC of a small regression, by trying every subset."""
    rows, columns = 30, pick(random, (1, 2, 6))
    body = code(
        "best = jmc.select_variables(key, X, y, num_runs=16).best()",
        f"return {exactly('best.energy', 'best.status')}",
    )

    def draw_case(random):
        standard = random.normal(size=(rows, columns))
        X = rounded(standard * log_uniform(random, 1e-3, 1e3, columns))
        y = rounded(standard @ random.normal(0, 0.5, columns) + random.normal(size=rows))

        def aic(chosen):
            design = np.column_stack([np.ones(rows), X[:, np.array(chosen)]])
            squares = np.linalg.lstsq(design, y)[1][0]
            return rows * np.log(squares / rows) + 2 * design.shape[1]

        best = min(map(aic, itertools.product([False, True], repeat=columns)))
        return Case({"X": X, "y": y}, best, ("other units",), 1e-3)

    return Problem(body, draw_case)


def p_values(random: Random) -> Problem:
    """A sum of counts has ties. The p-value's mean is (1 + n p) / (1 + n)."""
    size = pick(random, (999, 9999, 65_535, 65_536))
    body = code(f"""
        simulate = lambda key: offset + unit * jax.random.bernoulli(key, chance, (12,))
        observed = offset + unit * (jnp.arange(12) < hits)
        test = jmc.monte_carlo_test(key, jnp.mean, simulate, observed, num_samples={size})
        return jmc.Estimate(test.p_value, test.stderr, {size}, 1.0, test.status)
    """)

    def draw_case(random):
        change, names = disguises.scale_and_shift(random, has_density=False)
        chance = uniform(random, 0.2, 0.7)
        hits = stats.binom(12, chance).ppf(random.uniform(0.3, 0.97))
        p = stats.binom(12, chance).sf(hits - 1)
        return Case(change | {"chance": chance, "hits": hits}, (1 + size * p) / (1 + size), names)

    return Problem(body, draw_case)


def powers(random: Random) -> Problem:
    dist, names = laws.NORMAL.spell(random)
    size, at_an_edge = disguises.sample_size(random)

    def draw_case(random):
        parameters, z = laws.NORMAL.parameters(random, 5), uniform(random, -1, 2)
        level = parameters["a"].sum() + z * np.linalg.norm(parameters["b"])
        return Case(parameters | {"level": level}, stats.norm.sf(z))

    body = f"return jmc.power(key, lambda x: x.sum() > level, {dist}, num_samples={size})"
    return Problem(body, draw_case, names + at_an_edge)


def intervals(random: Random) -> Problem:
    """The upper limit for the mean of four normals."""
    body = code(
        """
        simulate = lambda key, mean: mean + unit * jax.random.normal(key, (4,))
        centre = offset + unit * seen
        data = jnp.full(4, centre)
        limits = jmc.confidence_interval(key, jnp.mean, simulate, data, centre, num_steps=10_000)
        return jmc.Estimate(limits.value[1], limits.stderr[1], 1, 1.0, limits.status)
        """
    )

    def draw(random):
        seen = uniform(random, -3, 3)
        return {"seen": seen}, seen + stats.norm.isf(0.025) / 2

    return Problem(body, disguises.rescaled(draw))


def regions(random: Random) -> Problem:
    """The region for the mean of one normal point in the plane is a disc. The estimate is of its radius."""
    body = code("""
        simulate = lambda key, mean: mean + unit * jax.random.normal(key, (2,))
        statistic = lambda x, mean: jnp.sum((x - mean) ** 2)
        seen = jnp.zeros(2)
        edge = jmc.confidence_region(key, statistic, simulate, seen, seen, num_steps=5000, num_directions=4)
        radius, stderr = jnp.linalg.norm(edge.value[0]), jnp.linalg.norm(edge.stderr[0])
        return jmc.Estimate(radius, stderr, 1, 1.0, edge.status)
    """)

    def draw_case(random):
        unit = log_uniform(random, 1e-3, 1e3)
        return Case({"unit": unit}, unit * np.sqrt(stats.chi2(2).ppf(0.95)), ("other units",))

    return Problem(body, draw_case)


GENERATORS = [
    Generator("robbins_monro", "products", roots, 2, num_cases=30),
    Generator("saem", "products", censored_lifetimes),
    Generator("samc", "products", region_masses, num_cases=30),
    Generator("anneal", "tours", tours, 5, num_cases=3),
    Generator("select_variables", "subsets", subsets, num_cases=10),
    Generator("monte_carlo_test", "counts", p_values),
    Generator("power", "products", powers),
    Generator("confidence_interval", "products", intervals, num_cases=30),
    Generator("confidence_region", "products", regions, num_cases=30),
]
