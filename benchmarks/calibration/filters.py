import jax
import jax.numpy as jnp
import numpy as np

import jmc
from benchmarks.calibration.trial import Trial
from benchmarks.generated.state_spaces import kalman
from jmc.distributions import Normal
from jmc.filtering import Model, particle_filter, particle_smoother

NOISE = np.random.default_rng(0).normal(size=(2, 1000))
SERIES = np.convolve(NOISE[0], 0.9 ** np.arange(1000))[:1000] + NOISE[1]


def model(error):
    return Model(Normal(0.0, 1.0), lambda x, t: Normal(0.9 * x, 1.0), lambda x, t: Normal(x, error))


def exact(length, error=1.0):
    return kalman(SERIES[:length, None], *np.reshape([0.9, 1, 1, error**2, 1], (5, 1, 1)))


def run(key, length, error=1.0, num_particles=2048, **options):
    return particle_filter(key, model(error), SERIES[:length], num_particles=num_particles, **options)


def mean_at_50(key):
    mean = run(key, 100).mean
    return jmc.Estimate(mean.value[50], mean.stderr[50], mean.num_samples, mean.ess[50], mean.status, mean.df)


def looking_ahead(state, y, t):
    return Normal((0.9 * state + 100 * y) / 101, 101**-0.5)


def first_state(key):
    paths = particle_smoother(key, model(1.0), SERIES[:100], num_particles=2048, num_paths=128)
    return paths.expectation(lambda path: path[0])


def noisy_chains(key, noise):
    kernel = jmc.mcmc.pseudo_marginal(lambda key, x: -0.5 * jnp.sum(x**2) + noise * jax.random.normal(key))
    return jmc.mcmc.sample(key, kernel, jnp.ones(2), num_samples=2000).expectation(lambda x: x[0] ** 2)


WIDE = "the error bar errs on the wide side at some times, so that it covers at the worst ones"
USUAL_TIME = "the error bar is never narrower than that of a usual time"
TRIALS = [
    Trial(
        "particle filter, 100 times: log-likelihood", lambda key: run(key, 100).log_likelihood, exact(100)[0]
    ),
    Trial(
        "particle filter, 1,000 times: log-likelihood",
        lambda key: run(key, 1000, num_particles=4096).log_likelihood,
        exact(1000)[0],
        share=0.25,
    ),
    Trial("particle filter: a filtered mean", mean_at_50, exact(100)[1][50, 0], errs_wide=WIDE),
    Trial(
        "guided filter, sharp observations: log-likelihood",
        lambda key: run(key, 100, 0.1, proposal_fn=looking_ahead).log_likelihood,
        exact(100, 0.1)[0],
    ),
    Trial("bootstrap filter, sharp observations", lambda key: run(key, 100, 0.1), sound=False),
    Trial("particle smoother: the first state", first_state, exact(100)[2][0, 0], errs_wide=USUAL_TIME),
    Trial("pseudo-marginal chains, noise of variance 1", lambda key: noisy_chains(key, 1.0), 1.0),
    Trial("pseudo-marginal chains, noise of variance 9", lambda key: noisy_chains(key, 3.0), sound=False),
]
