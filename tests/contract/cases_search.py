import jax
import jax.numpy as jnp
import numpy as np

import jmc
from jmc.distributions import Normal
from tests.contract.case import Case

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(12, 3))
Y = X[:, 0] + RANDOM.normal(size=12)
DISTANCES = abs(np.subtract.outer(np.arange(5.0) ** 2, np.arange(5.0) ** 2))


def shifted(key, mean):
    # Uniform noise compiles fastest, and these programs hold several copies of it.
    return mean + jax.random.uniform(key, jnp.shape(mean), minval=-1)


def continuous(key, x):
    move = jmc.moves.gaussian(low=-3.0, high=3.0)
    return jmc.anneal(key, lambda p: (p["a"] - x) ** 2 + 1, move, {"a": 0.0}, num_steps=8, temperature=1.0)


def tour(key, x):
    edges = x * jnp.asarray(DISTANCES, float)

    def length(order):
        return jnp.sum(edges[order, jnp.roll(order, 1)])

    move = jmc.moves.two_opt(edges)
    return jmc.anneal(key, length, move, np.arange(5), num_steps=20, num_runs=3, temperature=2.0)


def assignment(key, x):
    edges = x * jnp.asarray(DISTANCES, float)
    flows = np.roll(np.eye(5), 1, axis=1)

    def cost(order):
        return jnp.sum(flows * edges[order][:, order])

    return jmc.anneal(key, cost, jmc.moves.swap(flows, edges), np.arange(5), num_steps=20, temperature=2.0)


def ground_state(key, x):
    model = jmc.ising.Model(x * jnp.array([1.0, -2.0, 4.0]), edges=[(0, 1), (1, 2), (0, 2)])
    return jmc.ising.anneal(key, model, num_sweeps=4, num_runs=3)


def boltzmann(key, x):
    model = jmc.ising.from_qubo(x * jnp.asarray(X[:3], float) / 4)
    return jmc.ising.sample(key, model, 1.0, num_particles=128, num_sweeps=4).log_evidence


def root(key, x):
    return jmc.robbins_monro(key, lambda key, r: shifted(key, x) - r, 0.0, num_steps=200, step_size=0.1)


def em(key, x):
    return jmc.saem(key, lambda key, mean: shifted(key, x + mean), lambda s: s / 2, 0.0, num_steps=200)


def masses(key, x):
    return jmc.samc(
        key, lambda z: -x * z**2, lambda z: z > 0, shifted, 0.0, num_regions=2, num_steps=200, num_chains=4
    )


def interval(key, x):
    return jmc.confidence_interval(key, jnp.sum, shifted, x, 1.0, num_steps=512, level=0.5)


def region(key, x):
    def distance(data, mean):
        return jnp.sum((data - mean) ** 2)

    data = jnp.stack([x, x])
    return jmc.confidence_region(
        key, distance, shifted, data, data, num_steps=512, level=0.5, num_directions=2
    )


def p_value(key, x):
    return jmc.monte_carlo_test(key, jnp.sum, lambda key: shifted(key, 1.0), x, num_samples=99)


CASES = [
    Case("anneal-gaussian", continuous),
    Case("anneal-two_opt", tour),
    Case("anneal-swap", assignment),
    Case("ising.anneal", ground_state),
    Case("ising.sample", boltzmann),
    Case("select_variables", lambda key, x: jmc.select_variables(key, X, x * jnp.asarray(Y), num_steps=20)),
    Case("robbins_monro", root),
    Case("saem", em),
    Case("samc", masses),
    Case("monte_carlo_test", p_value),
    Case("power", lambda key, x: jmc.power(key, lambda z: z > 1, Normal(x, 1.0), num_samples=200)),
    Case("confidence_interval", interval),
    Case("confidence_region", region),
]
