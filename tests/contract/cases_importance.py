import jax
import jax.numpy as jnp
import optax

import jmc
from jmc.distributions import Normal
from tests.contract.case import Case


def resampled(key, x):
    sample_key, resample_key = jax.random.split(key)
    sample = jmc.importance_sample(sample_key, Normal(x, 1.0).log_prob, Normal(1.2, 1.2), num_samples=16)
    return sample.resample(resample_key, 8, "residual")


CASES = [
    Case(
        "importance_expectation",
        lambda key, x: jmc.importance_expectation(
            key, jnp.sin, Normal(x, 1.0).log_prob, Normal(1.2, 1.2), num_samples=512
        ),
    ),
    Case("importance_sample", resampled),
    Case("laplace_proposal", lambda key, x: jmc.laplace_proposal(lambda y: 3 * x * y - jnp.exp(y), 0.0)),
    Case(
        "refit_proposal",
        lambda key, x: jmc.refit_proposal(
            key, Normal(x, 1.0).log_prob, Normal(1.2, 1.2), num_samples=64, num_rounds=1, df=None
        ),
    ),
    Case(
        "fit_proposal",
        lambda key, x: jmc.fit_proposal(
            key,
            Normal(x, 1.0).log_prob,
            lambda loc: Normal(loc, 1.2),
            1.2,
            optax.sgd(0.1),
            num_steps=2,
            num_samples=16,
        ),
    ),
]
