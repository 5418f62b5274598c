"""Targets on which a warm-up can go wrong, each as a log-density and a start for each of four chains."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.posteriors.targets import NAMES, posterior

CHAINS = 4


def normal(x):
    return -0.5 * jnp.sum(x**2)


def shared(start):
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (CHAINS, *jnp.shape(x))), start)


def unequal_units():
    spread = np.array([1e-4, 1.0, 1e4])
    whiten = np.linalg.inv(np.linalg.cholesky([[1, 0.999, 0.5], [0.999, 1, 0.5], [0.5, 0.5, 1]])) / spread
    return lambda x: normal(whiten @ (x - 20 * spread)), shared(np.zeros(3))


def steep_slope():
    starts = np.random.default_rng(0).uniform(-20, 25, (CHAINS, 2))
    return lambda x: jnp.sum(1e4 * x - jnp.exp(x)), starts


def walls():
    return lambda x: jnp.where((x[0] > 0) & (x[0] < 0.01), normal(x[1]), -jnp.inf), shared(
        np.array([0.005, 3.0])
    )


def far_in_a_heavy_tail():
    return lambda x: jnp.sum(jax.scipy.stats.t.logpdf(x, 7.0)), shared(np.full(5, 1000.0))


def banana():
    return lambda x: normal(x[0] / 10) + normal(x[1] - 0.03 * (x[0] ** 2 - 100)), shared(np.zeros(2))


def a_step():
    return lambda x: normal(x) - jnp.sum(x > 0), shared(np.full(3, 0.5))


def many_coordinates():
    spread = np.geomspace(0.01, 100, 300)
    return lambda x: jnp.sum(jax.scipy.stats.logistic.logpdf(x / spread)), shared(np.ones(300))


def targets(data):
    """Each target's name, and a function that makes it. Those of posteriordb need the folder `data`."""
    made = (unequal_units, steep_slope, walls, far_in_a_heavy_tail, banana, a_step, many_coordinates)
    found = {make.__name__: make for make in made}
    for name in NAMES if data else ["eight_schools", "scaled_normal"]:
        found[name] = lambda name=name: (posterior(data, name)[0], shared(posterior(data, name)[1]))
    return found
