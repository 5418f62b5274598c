import jax
import jax.numpy as jnp

from jmc import diagnostics
from jmc import distributions as d
from tests.contract.case import Case


def drawn(make):
    """A few draws of each distribution that `make(x)` lists, with their log-densities."""

    def run(key, x):
        dists = make(x)
        draws = [
            dist.sample(subkey, 3)
            for dist, subkey in zip(dists, jax.random.split(key, len(dists)), strict=True)
        ]
        return draws, [dist.log_prob(points) for dist, points in zip(dists, draws, strict=True)]

    return run


def by_inversion(x):
    mixture = d.Mixture([x, 1.0], [d.Cauchy(x), d.Uniform(0.0, x)])
    rayleigh = d.from_inverse_cdf(lambda u: x * jnp.sqrt(u), lambda y: jnp.log(2 * y / x**2))
    return [
        mixture,
        rayleigh,
        d.StudentT(x),
        d.TruncatedNormal(0.0, x, 4.5),
        d.Truncated(d.Exponential(x), 1, 2),
    ]


def by_rejection(x):
    return [d.MultivariateStudentT(x, [0.0, 0.0], x * jnp.eye(2)), d.Poisson(9 * x)]


def tabulated(key, x):
    dist = d.from_logdensity(lambda y: -x * y**4, num_cells=256)
    return {"draws": dist.sample(key, 3), "log_normalizer": dist.log_normalizer, "status": dist.status}


def checked(key, x):
    draws = d.Laplace(0.0, x).sample(key, 50)
    return [check(draws).p_value for check in (diagnostics.ks_test, diagnostics.serial_correlation)]


CASES = [
    Case("distributions by inversion", drawn(by_inversion)),
    Case("distributions by rejection", drawn(by_rejection)),
    Case("from_logdensity", tabulated),
    Case("generator checks", checked),
]
