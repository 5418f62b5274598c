"""Error bars from exact draws, and the flags of the rejection samplers."""

import math

import jax.numpy as jnp

import jmc
from benchmarks.calibration.trial import Trial
from jmc.distributions import Laplace, Normal

LOG_BOUND = math.log(2) + 0.5


def normal(x):
    return -x * x / 2


def student(x):
    return -2 * jnp.log1p(x * x / 3)


def rejection(key, logdensity=normal, proposal=None, **options):
    return jmc.rejection_sample(key, logdensity, proposal or Laplace(0.0, 1.0), num_samples=500, **options)


def adaptive(key, logdensity, num_samples=500, **options):
    return jmc.adaptive_rejection_sample(key, logdensity, num_samples=num_samples, **options)


TRIALS = [
    Trial("rejection, bound found: E X^2", lambda key: rejection(key).expectation(jnp.square), 1.0),
    Trial(
        "rejection, exact bound and a squeeze: P(X > 1)",
        lambda key: rejection(
            key, log_bound=LOG_BOUND, log_squeeze_fn=lambda x: jnp.log1p(-x * x / 2)
        ).expectation(lambda x: x > 1),
        math.erfc(math.sqrt(0.5)) / 2,
    ),
    Trial(
        "adaptive rejection: mean of Gamma(3)",
        lambda key: adaptive(key, lambda x: 2 * jnp.log(x) - x, low=0.0).expectation(lambda x: x),
        3.0,
    ),
    Trial(
        "adaptive rejection, secants: one draw from a normal at 1e4",
        lambda key: adaptive(key, lambda x: normal(x - 1e4), 1, envelope="secant"),
        covers=lambda draws: jnp.abs(draws.samples[0] - 1e4) < 1.959964,
    ),
    Trial(
        "normal tail: E[Z given Z >= 4.5]",
        lambda key: jmc.normal_tail_sample(key, 4.5, num_samples=500).expectation(lambda z: z),
        4.704320,
        quick=True,
    ),
    Trial(
        "rejection, bound 1% too low",
        lambda key: rejection(key, log_bound=LOG_BOUND - 0.01),
        sound=False,
        quick=True,
    ),
    Trial(
        "rejection, squeeze 1% too high",
        lambda key: rejection(key, log_bound=LOG_BOUND, log_squeeze_fn=lambda x: 0.01 - x * x),
        sound=False,
    ),
    Trial(
        "rejection, normal proposal for a Student t",
        lambda key: rejection(key, student, Normal(0.0, 2.0), log_bound=4.0),
        sound=False,
    ),
    Trial(
        "adaptive rejection: one draw from a Student t", lambda key: adaptive(key, student, 1), sound=False
    ),
    Trial(
        "adaptive rejection: one draw from two modes",
        lambda key: adaptive(key, lambda x: jnp.logaddexp(normal(x), normal(x - 40)), 1),
        sound=False,
    ),
]
