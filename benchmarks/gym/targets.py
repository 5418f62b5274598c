"""The inference gym's standard targets (Sountsov, Radul and others, 2020), as densities of one free vector.

Data are simulated from each model. Each function gives the log-density and the dimension.
"""

import jax
import jax.numpy as jnp
import numpy as np


def normal(x):
    return -0.5 * jnp.sum(x**2)


def bernoulli(logits, outcomes):
    return outcomes * logits - jax.nn.softplus(logits)


def banana():
    return lambda x: normal(x[0] / 10) + normal(x[1] - 0.03 * (x[0] ** 2 - 100)), 2


def ill_conditioned_normal():
    random = np.random.default_rng(0)
    whiten = np.sqrt(random.gamma(0.5, size=(100, 1))) * np.linalg.qr(random.normal(size=(100, 100)))[0]
    return lambda x: normal(whiten.astype(x.dtype) @ x), 100


def sparse_logistic_regression():
    """1,000 cases and 25 features, as in the German credit data. The scales have gamma(1/2, 1/2) priors."""
    random = np.random.default_rng(0)
    features = np.c_[random.normal(size=(1000, 24)), np.ones(1000)]
    weights = random.normal(size=25) * random.gamma(0.5, 2, 25) / 3
    outcomes = random.logistic(size=1000) < features @ weights

    def logdensity(x):
        z, logs = x[:25], x[25:]
        logits = features.astype(x.dtype) @ (z * jnp.exp(logs[0] + logs[1:]))
        return normal(z) + jnp.sum(logs - jnp.exp(logs)) / 2 + jnp.sum(bernoulli(logits, outcomes))

    return logdensity, 51


def item_response():
    """400 students answer three quarters of 100 questions."""
    random = np.random.default_rng(0)
    margins = 0.75 + random.normal(size=(400, 1)) - random.normal(size=(1, 100))
    is_right, is_asked = random.logistic(size=(400, 100)) < margins, random.random((400, 100)) < 0.75

    def logdensity(x):
        logits = 0.75 + x[0] + x[1:401, None] - x[None, 401:]
        return normal(x) + jnp.sum(is_asked * bernoulli(logits, is_right))

    return logdensity, 501


def brownian_motion():
    """30 places, of which the middle 10 are not observed, and both noises' scales."""
    random = np.random.default_rng(0)
    seen = np.r_[:10, 20:30]
    observed = (np.cumsum(0.1 * random.normal(size=30)) + 0.15 * random.normal(size=30))[seen]

    def logdensity(x):
        logs, path = x[:2], x[2:]
        steps, errors = (
            jnp.diff(path, prepend=0) / jnp.exp(logs[0]),
            (path[seen] - observed) / jnp.exp(logs[1]),
        )
        return normal(logs / 2) + normal(steps) + normal(errors) - 30 * logs[0] - 20 * logs[1]

    return logdensity, 32


def stochastic_volatility():
    """500 days, with the shocks as coordinates."""
    random, level, returns = np.random.default_rng(0), 0.0, np.empty(500)
    for day in range(500):
        level = 0.95 * level + 0.25 * random.normal()
        returns[day] = np.exp(level / 2) * random.normal()

    def logdensity(x):
        persistence, mean, scale, shocks = jnp.tanh(x[0] / 2), x[1], jnp.exp(x[2]), x[3:]
        first = shocks[0] * jnp.cosh(x[0] / 2)
        levels = jax.lax.scan(lambda h, shock: (persistence * h + shock,) * 2, first, shocks[1:])[1]
        logs = mean + scale * jnp.append(first, levels)
        prior = 20 * jax.nn.log_sigmoid(x[0]) + 1.5 * jax.nn.log_sigmoid(-x[0])
        prior += x[2] - jnp.log1p((scale / 2) ** 2) - jnp.log1p((mean / 5) ** 2)
        return prior + normal(shocks) - jnp.sum(logs + returns**2 * jnp.exp(-logs)) / 2

    return logdensity, 503


def five_wide_directions():
    """Not of the gym: a normal in 1,000 dimensions, 30 times as wide along five random directions."""
    directions = np.float32(np.linalg.qr(np.random.default_rng(0).normal(size=(1000, 5)))[0])
    return lambda x: normal(x - (1 - 1 / 30) * directions @ (x @ directions)), 1000


TARGETS = {
    make.__name__: make
    for make in (
        banana,
        ill_conditioned_normal,
        sparse_logistic_regression,
        item_response,
        brownian_motion,
        stochastic_volatility,
        five_wide_directions,
    )
}
