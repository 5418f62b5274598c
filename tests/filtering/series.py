"""Series that any language can make again, from Park and Miller's generator, with their exact answers."""

import numpy as np
from scipy.special import ndtri

from benchmarks.generated.state_spaces import kalman
from jmc.distributions import Normal
from jmc.filtering import Model


def states_and_noise(seed, length, decay, scale):
    words = [seed := 48271 * seed % (2**31 - 1) for _ in range(2 * length)]
    steps, noise = ndtri(np.array(words) / (2**31 - 1)).reshape(-1, 2).T
    return np.convolve(scale * steps, decay ** np.arange(length))[:length], noise


LINEAR = np.add(*states_and_noise(20240606, 1000, 0.9, 1.0))
STATES, NOISE = states_and_noise(20240707, 100, 0.95, 0.3)
RETURNS = np.exp(STATES / 2) * NOISE


def linear(a=0.9, q=1.0, r=1.0):
    return Model(Normal(0.0, q), lambda x, t: Normal(a * x, q), lambda x, t: Normal(x, r))


def exact(series, a=0.9, q=1.0, r=1.0):
    """The log-likelihood, and the filtered and the smoothed means."""
    total, *means = kalman(series[:, None], *np.reshape([a, q**2, 1, r**2, q**2], (5, 1, 1)))
    return total, *(x[:, 0] for x in means)


def slopes(fn, point):
    return np.array([(fn(point + step) - fn(point - step)) / 2e-5 for step in 1e-5 * np.eye(len(point))])


def assert_covers(estimate, answer, errors=4):
    assert estimate.status == 0
    assert np.all(abs(estimate.value - answer) < errors * estimate.stderr)


def assert_mean_is(runs, answer):
    runs = np.asarray(runs)
    assert np.all(abs(runs.mean(0) - answer) < 4 * runs.std(0, ddof=1) / np.sqrt(len(runs)))
