"""Distributions of one number, as each library spells them and as SciPy knows them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from benchmarks.generated.problem import Random, pick, uniform

LIBRARIES = {"jd": "jmc", "npd": "NumPyro", "distrax": "distrax", "tfd": "TFP"}


@dataclasses.dataclass(frozen=True)
class Law:
    """A family with the parameters a and b. `exact(a, b)` is SciPy's form of it."""

    spellings: tuple[str, ...]
    exact: Callable[[Any, Any], Any]
    a: tuple[float, float]
    b: tuple[float, float] = (0.5, 2.0)

    def spell(self, random: Random) -> tuple[str, tuple[str, ...]]:
        """Source text for it, and the disguise that this is."""
        text = pick(random, self.spellings)
        library = LIBRARIES[text.partition(".")[0]]
        return text, () if library == "jmc" else (f"a distribution from {library}",)

    def parameters(self, random: Random, size: int | None = None) -> dict[str, Any]:
        return {"a": uniform(random, *self.a, size), "b": uniform(random, *self.b, size)}


def everywhere(text: str, *libraries: str) -> tuple[str, ...]:
    return tuple(f"{library}.{text}" for library in libraries or LIBRARIES)


NORMAL = Law(everywhere("Normal(a, b)"), stats.norm, (-2, 2))
CONTINUOUS = (
    NORMAL,
    Law(everywhere("Laplace(a, b)"), stats.laplace, (-2, 2)),
    Law(everywhere("Uniform(a, a + b)"), stats.uniform, (-2, 2)),
    Law(
        everywhere("LogNormal(a, b)", "jd", "npd", "tfd"),
        lambda a, b: stats.lognorm(b, 0, np.exp(a)),
        (-1, 1),
        (0.1, 0.7),
    ),
    Law(
        ("jd.Gamma(a, 1 / b)", *everywhere("Gamma(a, b)", "npd", "distrax", "tfd")),
        lambda a, b: stats.gamma(a, 0, 1 / b),
        (0.3, 9),
    ),
    Law(everywhere("Beta(a, b)"), stats.beta, (0.5, 6), (0.5, 6)),
    Law(everywhere("Exponential(b)", "jd", "npd", "tfd"), lambda a, b: stats.expon(0, 1 / b), (0, 1)),
    Law(everywhere("Gumbel(a, b)", "npd", "distrax", "tfd"), stats.gumbel_r, (-2, 2)),
    Law(("npd.Weibull(b, a)", "tfd.Weibull(a, b)"), lambda a, b: stats.weibull_min(a, 0, b), (1, 8)),
    Law(
        (
            "jd.TruncatedNormal(0.0, 1.0, a, a + b)",
            "npd.TruncatedNormal(low=a, high=a + b)",
            "tfd.TruncatedNormal(0.0, 1.0, a, a + b)",
        ),
        lambda a, b: stats.truncnorm(a, a + b),
        (-2, 2),
    ),
)
HEAVY = (
    Law(everywhere("StudentT(a, 0.0, b)", "jd", "npd", "tfd"), lambda a, b: stats.t(a, 0, b), (1.2, 6)),
    Law(("npd.Pareto(b, a)", "tfd.Pareto(a, b)"), lambda a, b: stats.pareto(a, 0, b), (1.2, 6)),
)
DISCRETE = (
    Law(everywhere("Poisson(a)", "jd", "npd", "tfd"), lambda a, b: stats.poisson(a), (0.5, 12)),
    Law(
        ("jd.Bernoulli(a)", *everywhere("Bernoulli(probs=a)", "npd", "distrax", "tfd")),
        lambda a, b: stats.bernoulli(a),
        (0.1, 0.6),
    ),
    Law(
        ("jd.Binomial(7, a)", "npd.Binomial(7, a)", "tfd.Binomial(7.0, probs=a)"),
        lambda a, b: stats.binom(7, a),
        (0.1, 0.9),
    ),
    Law(("npd.Geometric(a)", "tfd.Geometric(probs=a)"), lambda a, b: stats.geom(a, -1), (0.3, 0.8)),
    Law(
        ("npd.DiscreteUniform(jnp.zeros(a.shape, int) + 2, 9)",),
        lambda a, b: stats.randint(2 + 0 * a, 10),
        (0, 1),
    ),
)
