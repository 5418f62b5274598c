import math

import jax.numpy as jnp

import jmc
from benchmarks.calibration.trial import Trial
from jmc import problems
from jmc.distributions import Beta, Cauchy, Gamma, Normal, Uniform

NORMAL, UNIT = Normal(0.0, 1.0), Uniform(0.0, 1.0)
BIAS_BOUND = "the error bar holds a bound on the bias, so it errs on the wide side"


def mean_of(fn, dist, num_samples=4096, **options):
    return lambda key: jmc.expectation(key, fn, dist, num_samples=num_samples, **options)


def gaussian_integral(key):
    low, high = [-math.inf, 0.0], [math.inf, math.inf]
    return jmc.integrate(key, lambda x: jnp.exp(-jnp.sum(x**2)), low, high, num_samples=4096, method="sobol")


def slope_of(fn, at, order=1):
    def estimate(key, t):
        return jmc.expectation(key, lambda z: fn(z, t), NORMAL, num_samples=500)

    return lambda key: jmc.derivative(key, estimate, at, order=order)


def bound(key):
    return jmc.evidence_bound(key, Normal(1.0, 1.0).log_prob, NORMAL, num_samples=1000)


TRIALS = [
    Trial("derivative, smooth", slope_of(lambda z, t: jnp.sin(z + t), 0.0), math.exp(-0.5)),
    Trial(
        "derivative, across a jump",
        slope_of(lambda z, t: t * (z + t > 0), 1.0),
        1.08331547,
        errs_wide=BIAS_BOUND,
    ),
    Trial(
        "derivative, second, across a kink", slope_of(lambda z, t: jnp.maximum(z + t, 0), 0.0, 2), 0.39894228
    ),
    Trial(
        "derivative, second, across a jump",
        slope_of(lambda z, t: z + t > 0, 1.0, 2),
        -0.24197072,
        errs_wide=BIAS_BOUND,
    ),
    Trial("evidence_bound", bound, -0.5),
    Trial("expectation, 20 normal draws", mean_of(lambda x: x, NORMAL, 20), 0.0),
    Trial("expectation, normal x^2", mean_of(jnp.square, NORMAL, 1000), 1.0, quick=True),
    Trial("expectation, lognormal", mean_of(jnp.exp, NORMAL), math.exp(0.5)),
    Trial("expectation, indicator with 25 hits", mean_of(lambda x: x > 2.5, NORMAL), 0.00620967),
    Trial("expectation, antithetic", mean_of(jnp.exp, UNIT, method="antithetic"), math.e - 1),
    Trial("expectation, stratified", mean_of(jnp.cos, NORMAL, method="stratified"), math.exp(-0.5)),
    Trial(
        "expectation, stratified indicator",
        mean_of(lambda x: x > 1, NORMAL, method="stratified"),
        0.15865525,
        errs_wide="across a jump, the error bar is at least the effect of one point",
    ),
    Trial("expectation, Sobol, unbounded", mean_of(jnp.square, NORMAL, method="sobol"), 1.0),
    Trial("expectation, control variate", mean_of(jnp.exp, UNIT, control=(lambda u: u, 0.5)), math.e - 1),
    Trial("integrate, Sobol, indicator", lambda key: problems.darts(key, method="sobol"), math.pi / 4),
    Trial("integrate, Sobol, infinite limits", gaussian_integral, math.pi / 2),
    Trial("rao_blackwell", problems.correlated_race, 0.5),
    Trial(
        "expectation_until",
        lambda key: jmc.expectation_until(key, jnp.square, NORMAL, stderr=0.012, max_samples=10**5),
        1.0,
    ),
    Trial("few floats: x^2 at an offset of 1e4", mean_of(lambda x: (x - 1e4) ** 2, Normal(1e4, 1.0)), 1.0),
    Trial("few floats: the mean of Beta(0.1, 0.1)", mean_of(lambda x: x, Beta(0.1, 0.1)), 0.5),
    Trial(
        "few floats: log(1 - x) under Beta(0.02, 0.02)",
        mean_of(lambda x: jnp.log1p(-x), Beta(0.02, 0.02)),
        sound=False,
    ),
    Trial("few floats: log x under Gamma(0.001)", mean_of(jnp.log, Gamma(0.001)), sound=False),
    Trial("expectation, Cauchy mean", mean_of(lambda x: x, Cauchy(0.0, 1.0)), sound=False, quick=True),
    Trial("expectation, singular u^-0.75", mean_of(lambda u: u**-0.75, UNIT), sound=False),
    Trial("expectation, indicator with 2 hits", mean_of(lambda x: x > 3.3, NORMAL), sound=False),
]
