import jax.numpy as jnp

import jmc
from jmc.distributions import Laplace, Normal
from tests.contract.case import Case


def squeezed(key, x):
    def squeeze(y):
        return -((y / x) ** 2)

    return jmc.rejection_sample(
        key, lambda y: squeeze(y) / 2, Laplace(0.0, x), num_samples=20, log_squeeze_fn=squeeze
    )


CASES = [
    Case("rejection_sample", squeezed),
    Case(
        "adaptive_rejection_sample",
        lambda key, x: jmc.adaptive_rejection_sample(
            key, lambda y: x * jnp.log(y) - y, num_samples=1, low=0.0
        ),
    ),
    Case("hit_or_miss", lambda key, x: jmc.hit_or_miss(key, jnp.log, 0.0, x, num_samples=5, log_height=1.0)),
    Case(
        "restricted_sample",
        lambda key, x: jmc.restricted_sample(key, lambda y: y > 1, Normal(x, 1.0), num_samples=5),
    ),
    Case(
        "normal_tail_sample",
        lambda key, x: jmc.normal_tail_sample(key, x, num_samples=20).expectation(jnp.log),
    ),
]
