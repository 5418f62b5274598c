import jax
import jax.numpy as jnp

from jmc import diagnostics
from jmc import distributions as d
from tests.contract.case import Case


def standard(key, x):
    """One of each way to draw: inversion, choice among components, rejection, and a user's function."""
    dists = [
        d.Mixture([x, 1.0], [d.StudentT(x), d.TruncatedNormal(0.0, x, 4.5)]),
        d.MultivariateStudentT(x, [0.0, 0.0], x * jnp.eye(2)),
        d.Joint([d.Truncated(d.Exponential(x), 1.0, 2.0), d.from_inverse_cdf(lambda u: x * u)]),
        d.Poisson(9 * x),
        d.Binomial(30, x / 4),
    ]
    draws = [dist.sample(subkey) for dist, subkey in zip(dists, jax.random.split(key, 5), strict=True)]
    return draws, dists[1].log_prob(draws[1])


def tabulated(key, x):
    dist = d.from_logdensity(lambda y: -x * y**4, num_cells=512, tolerance=1e-5)
    return {"draws": dist.sample(key, 3), "log_normalizer": dist.log_normalizer, "status": dist.status}


def checked(key, x):
    draws = d.Gamma(2.0, x).sample(key, 50)
    return [check(draws).p_value for check in (diagnostics.ks_test, diagnostics.serial_correlation)]


CASES = [
    Case("distributions", standard),
    Case("from_logdensity", tabulated),
    Case("generator checks", checked),
]
