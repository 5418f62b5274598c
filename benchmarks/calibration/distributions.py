"""Checks on generators should reject 5% of sound streams; numerical inversion should know when it fails."""

import jax
import jax.numpy as jnp

from benchmarks.calibration.trial import Trial
from jmc import diagnostics
from jmc.distributions import Gamma, Normal, Uniform, from_logdensity


def accepts(check):
    return check.p_value > 0.05


def gamma_fit(key):
    dist = Gamma(0.7)
    return diagnostics.ks_test(dist.sample(key, 200), dist.cdf)


def three_modes(key):
    locs, log_scales = Normal(0.0, jnp.array([[10.0], [1.0]]) * jnp.ones((2, 3))).sample(key)
    modes = Normal(locs, jnp.exp(log_scales))
    return from_logdensity(lambda x: jax.nn.logsumexp(modes.log_prob(x)))


def improper(key):
    power = Uniform(0.0, 0.5).sample(key)
    return from_logdensity(lambda x: -power * jnp.log1p(x * x))


TRIALS = [
    Trial(
        "ks_test, 20 uniforms",
        lambda key: diagnostics.ks_test(Uniform().sample(key, 20)),
        covers=accepts,
        quick=True,
    ),
    Trial("ks_test, 200 gamma draws", gamma_fit, covers=accepts),
    Trial(
        "serial_correlation, 200 uniforms",
        lambda key: diagnostics.serial_correlation(Uniform().sample(key, 200)),
        covers=accepts,
        quick=True,
    ),
    Trial("from_logdensity, three random modes", three_modes),
    Trial("from_logdensity, not integrable", improper, sound=False),
]
