"""Particle filters of a volatility model. Each resamples once its effective sample size has halved.

`particles` asks for NumPy 1, which JAX does not allow. It runs with NumPy 2 after `pip install --no-deps
particles` and `pip install joblib scikit-learn`, and is left out if it is not there.
"""

import importlib.util
import math
from typing import NamedTuple

import cuthbert
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from cuthbert.smc import particle_filter
from cuthbertlib.resampling import adaptive, systematic
from pypomp import functional

import jmc
from benchmarks.timing import Comparison, Entry, philox
from jmc.distributions import Normal, noise

LENGTH, DECAY, SCALE = 100, 0.95, 0.3
RANDOM = np.random.default_rng(0)
SERIES = RANDOM.normal(size=LENGTH) * np.exp(np.sin(np.arange(LENGTH) / 8) / 2)


def log_observation(x, y):
    return -0.5 * (x + y * y * jnp.exp(-x) + math.log(2 * math.pi))


def on_a_grid():
    grid, step = np.linspace(-8, 8, 1601, retstep=True)
    kernel = (
        np.exp(-0.5 * ((grid[:, None] - DECAY * grid) / SCALE) ** 2) * step / (SCALE * math.sqrt(2 * math.pi))
    )
    masses, total = kernel[:, 800], 0.0
    for y in SERIES:
        masses = masses * np.exp(np.asarray(log_observation(grid, y)))
        total += math.log(masses.sum())
        masses = kernel @ masses / masses.sum()
    return total


class Returns(NamedTuple):
    """The law of an observation, by the formula that the other JAX filters and the floor use."""

    state: jax.Array

    def log_prob(self, y):
        return log_observation(self.state, y)


def by_jmc(key, count):
    model = jmc.filtering.Model(
        Normal(0.0, SCALE), lambda x, t: Normal(DECAY * x, SCALE), lambda x, t: Returns(x)
    )
    return jmc.filtering.particle_filter(key, model, SERIES, num_particles=count)


def by_cuthbert(key, count):
    theirs = particle_filter.build_filter(
        lambda key: jnp.zeros(()),
        lambda key, x, y: DECAY * x + SCALE * jax.random.normal(key),
        lambda previous, x, y: log_observation(x, y),
        count,
        adaptive.ess_decorator(systematic.resampling, 0.5),
    )
    first_key, key = jax.random.split(key)
    states = cuthbert.filter(theirs, jnp.asarray(SERIES), theirs.init_prepare(key=first_key), key=key)
    return states.log_normalizing_constant[-1]


def pypomp_model():
    def rinit(theta_, key, covars, t0):
        return {"x": 0.0}

    def rproc(X_, theta_, key, covars, t, dt):
        return {"x": theta_["decay"] * X_["x"] + SCALE * jax.random.normal(key)}

    def dmeas(Y_, X_, theta_, covars, t):
        return log_observation(X_["x"], Y_["y"])

    series = pd.DataFrame({"y": SERIES}, index=np.arange(1.0, LENGTH + 1))
    theta = pypomp.PompParameters({"decay": DECAY})
    return pypomp.Pomp(series, theta, ["x"], 0.0, rinit, rproc, dmeas=dmeas, nstep=1).to_struct()


def by_particles(count, num_filters):
    import particles
    from particles import state_space_models as models

    class Volatility(models.StateSpaceModel):
        def PX0(self):
            return particles.distributions.Normal(scale=SCALE)

        def PX(self, t, xp):
            return particles.distributions.Normal(DECAY * xp, SCALE)

        def PY(self, t, xp, x):
            return particles.distributions.Normal(0.0, np.exp(x / 2))

    runs = [particles.SMC(models.Bootstrap(Volatility(), SERIES), count) for _ in range(num_filters)]
    for run in runs:
        run.run()
    return [run.logLt for run in runs]


def noise_and_density(key, count):
    def step(both, inputs):
        x = DECAY * both[0] + SCALE * noise.normal(jax.random.fold_in(key, inputs[0]), (count,))
        return (x, both[1] + log_observation(x, inputs[1])), None

    return jax.lax.scan(step, (jnp.zeros(count),) * 2, (jnp.arange(LENGTH), jnp.asarray(SERIES)))[0]


def contest(title, count, num_filters, target):
    exact, keys, pomp = on_a_grid(), jax.random.split(philox(), num_filters), pypomp_model()

    def verify(values):
        error = np.mean(values) - exact
        assert abs(error) < 40 / math.sqrt(count * num_filters), error

    def each(fn):
        return lambda keys: (
            fn(keys[0], count) if num_filters == 1 else jax.vmap(lambda key: fn(key, count))(keys)
        )

    def by_pypomp(keys):
        return functional.pfilter(pomp, jnp.array([[DECAY]]), count, keys[None], thresh=0.5)["logLik"]

    def likelihood(key, count):
        return by_jmc(key, count).log_likelihood.value

    entries = [
        Entry("jmc", each(likelihood), (keys,), verify),
        Entry(
            "jmc with means, error bars and flags",
            each(by_jmc),
            (keys,),
            lambda run: verify(run.log_likelihood.value),
        ),
        Entry("cuthbert", each(by_cuthbert), (keys,), verify, target=target),
        Entry("pypomp", by_pypomp, (keys,), verify, target=target),
        Entry("floor", each(noise_and_density), (keys,), limit=2.5),
    ]
    if importlib.util.find_spec("particles"):
        entries.append(
            Entry("particles", by_particles, (count, num_filters), verify, jit=False, target=target)
        )
    return Comparison(title, entries, count * num_filters * LENGTH, "particle step")


def comparisons():
    yield contest("One filter of 65,536 particles", 65_536, 1, target=2)
    yield contest("64 filters of 1,024 particles", 1024, 64, target=5)
