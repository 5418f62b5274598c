"""Draws from the standard distributions, beside `jax.random`, NumPy and SciPy's numerical inversion."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.stats.sampling import NumericalInversePolynomial

from benchmarks.timing import Comparison, Entry, floor, philox
from jmc import distributions as d
from jmc.distributions import noise

DRAWS = 1_000_000
CHAINS = 4096


def follows(exact):
    def verify(x):
        x = np.asarray(x, float).ravel()[:100_000]
        if hasattr(exact, "pmf"):
            # These uniforms must not be those from which NumPy, with seed 0, made its draws.
            x = exact.cdf(x) - np.random.default_rng(1).random(x.size) * exact.pmf(x)
        test = stats.kstest(x, "uniform" if hasattr(exact, "pmf") else exact.cdf, method="asymp")
        assert test.pvalue > 1e-4, test

    return verify


def proposals(key, count):
    """What one proposal of each of `count` gammas needs: a normal, a uniform, a log and an exp."""
    total = 0
    for subkey in jax.random.split(key, count):
        first, second = noise.bit_pairs(subkey, (DRAWS,))
        z = noise.normal_from(first)
        total += jnp.where(noise.uniform_from(second) < jnp.exp(z * jnp.log(8 + z)), z, 0)
    return total


def polar_noise(key):
    """What one t draw needs: an exponential and a uniform."""
    first, second = noise.bit_pairs(key, (DRAWS,))
    return jnp.log(noise.uniform_from(first)) * noise.uniform_from(second)


def contest(title, parameters, ours, theirs, numpy, exact, *more, target=None):
    """Parameters are traced on both sides, so that neither is compiled for one value."""
    verify, rng = follows(exact), np.random.default_rng(0)
    arguments = (philox(), *map(jnp.float32, parameters))
    entries = [Entry("jmc", lambda key, *p: ours(*p).sample(key, DRAWS), arguments, verify)]
    if theirs:
        entries.append(
            Entry("jax.random", lambda key, *p: theirs(key, *p, (DRAWS,)), arguments, verify, target=target)
        )
    entries.append(Entry(numpy[0], lambda: numpy[1](rng), verify=verify, jit=False))
    return Comparison(title, [*entries, *more], DRAWS, "draw")


class Quartic:
    """The density in the form that SciPy's sampler takes."""

    def pdf(self, x):
        return math.exp(-(x**4))


def comparisons():
    gamma = stats.gamma(2.5)
    yield contest(
        "Gamma(2.5)",
        (2.5,),
        d.Gamma,
        jax.random.gamma,
        ("NumPy", lambda rng: rng.standard_gamma(2.5, DRAWS, np.float32)),
        gamma,
        Entry(
            "jmc, constant shape", lambda key: d.Gamma(2.5).sample(key, DRAWS), (philox(),), follows(gamma)
        ),
        Entry(
            "jmc, ten times the draws",
            lambda key, a: d.Gamma(a).sample(key, 10 * DRAWS),
            (philox(), 2.5),
            follows(gamma),
            work=10 * DRAWS,
        ),
        Entry(
            "jmc, with each draw's derivative",
            lambda key, a: jax.jvp(lambda a: d.Gamma(a).sample(key, DRAWS), (a,), (1.0,)),
            (philox(), 2.5),
            lambda pair: np.testing.assert_allclose(np.mean(pair[1]), 1, atol=0.002),
        ),
        floor(lambda key: proposals(key, 1), philox()),
        target=15,
    )
    yield contest(
        "Beta(2, 3)",
        (2, 3),
        d.Beta,
        jax.random.beta,
        ("NumPy, float64", lambda rng: rng.beta(2, 3, DRAWS)),
        stats.beta(2, 3),
        floor(lambda key: proposals(key, 2), philox()),
        target=15,
    )
    yield contest(
        "Student t(5)",
        (5,),
        d.StudentT,
        jax.random.t,
        ("NumPy, float64", lambda rng: rng.standard_t(5, DRAWS)),
        stats.t(5),
        floor(polar_noise, philox()),
        target=15,
    )
    yield contest(
        "Normal",
        (),
        d.Normal,
        jax.random.normal,
        ("NumPy", lambda rng: rng.standard_normal(DRAWS, np.float32)),
        stats.norm,
        floor(lambda key: noise.bits(key, (DRAWS,)), philox()),
    )
    numpy = ("NumPy", lambda rng: rng.poisson(30, DRAWS))
    yield contest("Poisson(30)", (30,), d.Poisson, None, numpy, stats.poisson(30))
    numpy = ("NumPy", lambda rng: rng.binomial(1000, 0.3, DRAWS))
    yield contest(
        "Binomial(1000, 0.3)", (0.3,), lambda p: d.Binomial(1000, p), None, numpy, stats.binom(1000, 0.3)
    )
    yield contest(
        "exp(-x^4) by numerical inversion, set-up included",
        (1,),
        lambda c: d.from_logdensity(lambda x: -c * x**4),
        None,
        (
            "SciPy, float64",
            lambda rng: NumericalInversePolynomial(Quartic(), u_resolution=1e-6, random_state=rng).rvs(DRAWS),
        ),
        stats.gennorm(4),
    )

    shapes = jnp.linspace(0.5, 10, CHAINS)
    arguments, verify = (jax.random.split(philox(), CHAINS), shapes), follows(stats.uniform)

    def verify_each(x):
        verify(stats.gamma(np.asarray(shapes)).cdf(x))

    yield Comparison(
        "One gamma for each of 4,096 chains, under vmap",
        [
            Entry("jmc", jax.vmap(lambda key, a: d.Gamma(a).sample(key)), arguments, verify_each),
            Entry("jax.random", jax.vmap(jax.random.gamma), arguments, verify_each),
        ],
        CHAINS,
        "draw",
    )
