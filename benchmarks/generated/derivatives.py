"""Derivatives in a parameter t, which lies in the function, the distribution or a simulator."""

import functools
import textwrap
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from benchmarks.generated.disguises import exceeds
from benchmarks.generated.expressions import composition
from benchmarks.generated.problem import Case, Generator, Problem, Random, code, log_uniform, pick, uniform

DRAWS, KEYS = 2**13, 16
# It divides the number of points of the lattice.
BATCH = 2440
# The manual's way to an error bar for `jax.grad`. A derivative that is NaN counts as a flag.
BY_GRAD = f"""
    def value(t, key):
        found = estimate(key, t)
        return found.value, found.status
    slope = jax.grad(value, has_aux=True)
    slopes, flags = jmc.replicate(lambda key: slope(t, key), key, {KEYS}, batch_size=1)
    status = jnp.where(jnp.isfinite(slopes).all(), jnp.sort(flags)[{KEYS // 2}], int(jmc.Status.NOT_FINITE))
    return jmc.Estimate(slopes.mean(), slopes.std(ddof=1) / {KEYS**0.5}, {KEYS}, 1.0, status, df={KEYS - 1.0})
"""
METHODS = {"jax.grad": BY_GRAD, "derivative": "return jmc.derivative(key, estimate, t)"}

# Estimators of the mean of `fn` over two normals, of which the first is `shift` higher.
PLAIN = f"jmc.expectation(key, fn, dist, num_samples={DRAWS})"
TARGET = "lambda z: -((z[0] - shift) ** 2 + z[1] ** 2) / 2"
WIDER = "jd.Normal(jnp.array([0.5, 0.0]), 1.5)"
ESTIMATORS = (
    f"jmc.importance_expectation(key, fn, {TARGET}, {WIDER}, num_samples={DRAWS})",
    f"jmc.importance_sample(key, {TARGET}, {WIDER}, num_samples={DRAWS}).expectation(fn)",
    f"jmc.rejection_sample(key, {TARGET}, {WIDER}, num_samples={DRAWS}, log_bound=3.5).expectation(fn)",
    f"jmc.expectation(key, fn, jd.Normal(jnp.array([shift, 0.0]), 1.0), num_samples={DRAWS}, method='sobol')",
    f"jmc.integrate(key, lambda z: fn(z) * stats.norm.pdf(z - jnp.array([shift, 0.0])).prod(), "
    f"jnp.full(2, -6.0), 7.0, num_samples={4 * DRAWS})",
)

# Laws of x that depend on t: x as a function of a uniform u and a normal z, and the spellings of that law.
HALVES = "jnp.array([0.5, 0.5])"
LAWS = {
    lambda u, z, t: t + z: (
        "jd.Normal(t, 1.0)",
        "npd.Normal(t, 1.0)",
        "distrax.Normal(t, 1.0)",
        "tfd.Normal(t, 1.0)",
    ),
    lambda u, z, t: t * z: ("jd.Normal(0.0, t)", "tfb.Scale(t)(tfd.Normal(jnp.zeros(()), 1.0))"),
    lambda u, z, t: -np.log(u) / t: (
        "jd.Exponential(t)",
        "jd.Gamma(1.0, 1 / t)",
        "npd.Exponential(t)",
        "tfd.Exponential(t)",
    ),
    lambda u, z, t: 2 * t * u: (
        "jd.Uniform(0.0, 2 * t)",
        "jd.from_inverse_cdf(lambda u: 2 * t * u)",
        "npd.TransformedDistribution(npd.Uniform(0.0, 2.0), npd.transforms.AffineTransform(0.0, t))",
        "distrax.Transformed(distrax.Uniform(0.0, 2.0), distrax.ScalarAffine(0.0, t))",
        f"distrax.MixtureSameFamily(distrax.Categorical(probs={HALVES}), "
        "distrax.Uniform(t * jnp.arange(2), t * jnp.arange(1, 3)))",
    ),
    lambda u, z, t: t - 1 - np.log(u): (
        "jd.Exponential(1.0, t - 1)",
        "tfb.Shift(t - 1)(tfd.Exponential(jnp.ones(())))",
    ),
}


@functools.cache
def lattice() -> tuple[np.ndarray, np.ndarray]:
    """Fibonacci's lattice rule on the unit square, and the normals that its points stand for."""
    size, stride = 832_040, 514_229
    u = (np.stack([np.arange(size), np.arange(size) * stride % size]) + 0.5) / size
    return u, special.ndtri(u)


def slope_by_quadrature(source: str, law, t: float) -> Case | None:
    """The derivative of the mean of the function h in `source`. None if it is flat, wild or has a corner."""
    namespace = {"jax": jax, "jnp": jnp, "lax": jax.lax}
    exec(source, namespace)
    u, z = lattice()
    with jax.enable_x64(True):

        @jax.jit
        def at_points(x, y, t):  # in batches, as vmap makes a few functions quadratic in memory
            return jax.lax.map(lambda point: namespace["h"](*point, t), (x, y), batch_size=BATCH)

        def values(t):
            return np.asarray(at_points(law(u[0], z[0], t), z[1], np.float64(t)))

        centre = values(t)
        if not (np.all(np.isfinite(centre)) and centre.std() > 0.02 and abs(centre).max() < 100):
            return None
        steps = np.array([0.01, 0.02, 0.04])
        ahead, behind = (np.array([values(t + side * step).mean() for step in steps]) for side in (1, -1))
    quotients, bends = (ahead - behind) / (2 * steps), (ahead + behind - 2 * centre.mean()) / steps
    fine, coarse = (4 * quotients[:-1] - quotients[1:]) / 3
    error = abs(fine - coarse) + abs(2 * bends[0] - bends[1]) + 1e-3 * centre.std()
    return Case({"t": t}, coarse, resolution=error) if error < 0.02 * centre.std() else None


def composed(method: str, place: str, random: Random) -> Problem:
    """A random composition, with t in the given place."""
    case = None
    while case is None:
        law, spellings = (lambda u, z, t: z), ("jd.Normal(0.0, 1.0)",)
        if place == "the distribution":
            law, spellings = pick(random, list(LAWS.items()))
        if place == "another estimator" and (is_shifted := random.random() < 0.5):
            law = next(iter(LAWS))
        has_parameter = place != "the distribution" or random.random() < 0.3
        function = "def h(x, y, t):\n" + textwrap.indent(composition(random, has_parameter), "    ")
        case = slope_by_quadrature(function, law, uniform(random, 0.5, 1.3))

    spelling, fn, call = pick(random, spellings), "lambda z: h(z[0], z[1], t)", PLAIN
    first = f"dist = jd.Joint(({spelling}, jd.Normal(0.0, 1.0)))"
    if place == "a simulator":
        first, fn = "dist = jd.from_simulator(lambda key: h(*jax.random.normal(key, (2,)), t))", "lambda x: x"
    elif place == "another estimator":
        first, call = f"shift = {'t' if is_shifted else 0.0}", pick(random, ESTIMATORS)
    estimate = f"def estimate(key, t):\n    {first}\n    fn = {fn}\n    return {call}"
    disguises = ("another library's distribution",) * (not spelling.startswith("jd."))
    return Problem(code(function, estimate, METHODS[method]), lambda _: case, disguises)


def small_probabilities(method: str, random: Random) -> Problem:
    """The count of events whose chance is near an edge of the noise's range."""
    count = pick(random, (1, 10, 40))
    event, slope = pick(
        random,
        [
            ("jax.random.bernoulli(key, t, shape)", lambda t: 1.0),
            ("jax.random.uniform(key, shape) > 1 - t", lambda t: 1.0),
            ("jax.random.exponential(key, shape) / t < 1", lambda t: np.exp(-t)),
            ("jax.random.exponential(key, shape) > t", lambda t: -np.exp(-t)),
            ("jax.random.poisson(key, t, shape)", lambda t: 1.0),
            ("jd.Bernoulli(t).sample(key, shape)", lambda t: 1.0),
            ("jd.Poisson(t).sample(key, shape)", lambda t: 1.0),
        ],
    )
    estimate = f"""
        def estimate(key, t):
            shape = ({count},)
            dist = jd.from_simulator(lambda key: {event})
            return jmc.expectation(key, jnp.sum, dist, num_samples={4 * DRAWS})
    """

    def draw_case(random):
        t = log_uniform(random, 2e-3 / count, 0.1)
        return Case({"t": t}, count * slope(t))

    return Problem(code(estimate, METHODS[method]), draw_case)


def many_parameters(method: str, random: Random) -> Problem:
    """A linear score of many weights passes a threshold. The weights move with t along a fixed direction."""
    count = pick(random, (8, 60, 257))
    estimate = f"""
        def estimate(key, t):
            moved = weights + t * direction
            fn = lambda z: {exceeds(random, "moved @ z", "level")}
            return jmc.expectation(key, fn, jd.Normal(jnp.zeros({count}), 1.0), num_samples={DRAWS})
    """

    def draw_case(random):
        weights, level = uniform(random, -1, 1, count), uniform(random, 0.5, 1.5)
        direction, length = weights + uniform(random, -1, 1, count), np.linalg.norm(weights)
        answer = stats.norm.pdf(level) * level * (weights @ direction) / length**2
        return Case({"t": 0.0, "weights": weights, "direction": direction, "level": level * length}, answer)

    return Problem(code(estimate, METHODS[method]), draw_case)


PLACES = ("the function", "the distribution", "a simulator", "another estimator")
GENERATORS = [
    *(
        Generator("jax.grad", f"t in {place}", partial(composed, "jax.grad", place), 24, 1)
        for place in PLACES
    ),
    *(
        Generator("derivative", f"t in {place}", partial(composed, "derivative", place), 2, 4)
        for place in PLACES[:3]
    ),
    *(
        Generator(method, "small probabilities", partial(small_probabilities, method), 3, 4)
        for method in METHODS
    ),
    Generator("jax.grad", "many parameters", partial(many_parameters, "jax.grad"), 2, 2),
]
