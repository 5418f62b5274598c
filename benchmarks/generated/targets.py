"""Normalised log-densities of a vector z, each with a statistic whose mean is known."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate, stats

from benchmarks.generated.disguises import exceeds
from benchmarks.generated.problem import Random, log_uniform, pick, uniform


@dataclasses.dataclass(frozen=True)
class Target:
    """`logdensity`, `statistic` and `start` are source text. `draw` gives their numbers, and the mean."""

    dimension: int
    logdensity: str
    statistic: str
    draw: Callable[[Random], tuple[dict[str, Any], float]]
    start: str = "0.5"


def products(random: Random, dimension: int) -> Target:
    name, law = pick(random, [("norm", stats.norm), ("logistic", stats.logistic)])
    is_event = random.random() < 0.5

    def draw(random):
        scales, level = log_uniform(random, 0.3, 1.5, dimension), uniform(random, -1.5, 1.5)
        return {"scales": scales, "level": level}, law.sf(level) if is_event else law.var() + level

    statistic = (
        exceeds(random, "z[-1] / scales[-1]", "level") if is_event else "(z[-1] / scales[-1]) ** 2 + level"
    )
    return Target(dimension, f"jnp.sum(stats.{name}.logpdf(z / scales) - jnp.log(scales))", statistic, draw)


def mixtures(random: Random, dimension: int) -> Target:
    """Two normals of unequal weights and widths. The start is in the first."""
    parts = (
        "jnp.log1p(-share) + stats.norm.logpdf(z).sum()",
        "jnp.log(share) + stats.norm.logpdf(z, far, width).sum()",
    )

    def draw(random):
        share, width = uniform(random, 0.1, 0.9), log_uniform(random, 0.5, 1.5)
        far = uniform(random, 2 / dimension**0.5, 12 / dimension**0.5)
        return {"share": share, "far": far, "width": width}, share * far

    return Target(dimension, f"jnp.logaddexp({', '.join(parts)})", "z[0]", draw)


def necks(random: Random, dimension: int) -> Target:
    """A centred hierarchy: z[0] is the log of the spread of the other entries, which are seen with noise."""
    groups = dimension + 2
    terms = (
        "stats.norm.logpdf(z[0], 0, spread)",
        "stats.norm.logpdf(z[1:], 0, jnp.exp(z[0])).sum()",
        "stats.norm.logpdf(data, z[1:], noise).sum()",
    )

    def draw(random):
        spread, noise, level = (
            uniform(random, 0.7, 1.8),
            log_uniform(random, 0.5, 3),
            uniform(random, -1.5, 0),
        )
        data = uniform(random, -2 * noise, 2 * noise, groups)

        def mass(low, high):
            v = np.linspace(low, high, 4001)
            likelihood = stats.norm.pdf(data, 0, np.hypot(noise, np.exp(v))[:, None]).prod(axis=1)
            return integrate.simpson(stats.norm.pdf(v, 0, spread) * likelihood, x=v)

        below, total = mass(-15, level), mass(-15, 15)
        numbers = {"spread": spread, "noise": noise, "level": level, "data": data, "log_total": np.log(total)}
        return numbers, below / total

    return Target(1 + groups, f"{' + '.join(terms)} - log_total", exceeds(random, "level", "z[0]"), draw)


def forbidden_regions(random: Random, dimension: int) -> Target:
    """A normal whose first entry must exceed a level."""

    def draw(random):
        level = uniform(random, -1, 2.5)
        return {"level": level}, stats.truncnorm(level, np.inf).mean()

    inside = "stats.norm.logpdf(z).sum() - stats.norm.logsf(level)"
    return Target(dimension, f"jnp.where(z[0] > level, {inside}, -jnp.inf)", "z[0]", draw, "level + 0.5")


def heavy_tails(random: Random, dimension: int) -> Target:
    def draw(random):
        df, level = log_uniform(random, 1, 6), uniform(random, 0, 4)
        return {"df": df, "level": level}, stats.t(df).sf(level)

    return Target(dimension, "stats.t.logpdf(z, df).sum()", exceeds(random, "z[0]", "level"), draw)


FAMILIES = {
    "products": products,
    "mixtures": mixtures,
    "necks": necks,
    "forbidden regions": forbidden_regions,
    "heavy tails": heavy_tails,
}
