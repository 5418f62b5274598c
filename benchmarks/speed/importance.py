import math

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.smc import resampling

import jmc
from benchmarks.timing import Comparison, Entry, floor, philox
from jmc.distributions import Exponential, Normal

RUNS, DRAWS, TAIL, RELATIVE_SD = 2048, 4096, 3.3976731e-6, 1.29882


def tail_runs(num_runs, check_tails):
    return lambda key: jmc.replicate(
        lambda key: jmc.problems.normal_tail(key, num_samples=DRAWS, check_tails=check_tails), key, num_runs
    )


def numpy_runs():
    """Eight runs at a time, in place, so that both arrays stay in the cache."""
    rng, rows = np.random.default_rng(0), 8
    values, errors = np.empty((2, RUNS), np.float32)
    noise, terms = np.empty((2, rows, DRAWS), np.float32)
    for first in range(0, RUNS, rows):
        rng.standard_exponential(out=noise, dtype=np.float32)
        np.add(noise, 4.5, out=terms)
        hits = terms >= 4.5
        terms *= terms
        terms *= -0.5
        terms += noise
        terms -= 0.5 * math.log(2 * math.pi)
        np.exp(terms, out=terms)
        terms *= hits
        values[first : first + rows] = terms.mean(axis=1)
        errors[first : first + rows] = terms.std(axis=1, ddof=1) / math.sqrt(DRAWS)
    return values, errors


def weights_alone(key):
    proposal = Exponential(1.0, loc=4.5)
    x = proposal.sample(key, (DRAWS,))
    return jnp.sum(jnp.exp(Normal(0.0, 1.0).log_prob(x) - proposal.log_prob(x)))


def verify_tail(output):
    values, errors = (output.value, output.stderr) if isinstance(output, jmc.Estimate) else output
    stderr = RELATIVE_SD * TAIL / math.sqrt(DRAWS)
    assert abs(np.mean(values, dtype=float) - TAIL) < 4 * stderr / math.sqrt(len(values))
    assert abs(np.mean(errors, dtype=float) / stderr - 1) < 0.01
    assert not np.any(getattr(output, "status", 0))


def resampling_comparison(size):
    log_weights = jax.random.normal(philox(1), (size,))
    draws = jnp.arange(size)

    def verify(chosen):
        weights = np.exp(np.asarray(log_weights, float))
        expected = len(chosen) * weights / weights.sum()
        counts = np.bincount(chosen, minlength=size)
        assert abs((counts - expected) @ log_weights) / len(chosen) < 4 / math.sqrt(len(chosen))
        return f"{np.sum(np.abs(counts - expected) > 1.001)} counts off by more than one"

    def ours(key, draws, log_weights):
        return jmc.WeightedSample(draws, log_weights).resample(key, len(draws))

    def theirs(key, draws, log_weights):
        return draws[resampling.systematic(key, jax.nn.softmax(log_weights), len(draws))]

    args = (philox(), draws, log_weights)
    larger = (philox(), jnp.arange(10 * size), jnp.tile(log_weights, 10))
    return Comparison(
        "Systematic resampling of a million weights",
        [
            Entry("jmc", ours, args, verify),
            Entry("BlackJAX", theirs, args, verify, target=2),
            Entry(
                "jmc, ten million",
                ours,
                larger,
                lambda chosen: verify(chosen % size) and None,
                work=10 * size,
            ),
        ],
        work=size,
        unit="draw",
    )


def comparisons():
    key = philox()
    yield Comparison(
        "P(Z > 4.5), 2,048 importance runs of 4,096 draws",
        [
            Entry("jmc, check_tails=False", tail_runs(RUNS, False), (key,), verify_tail),
            Entry("NumPy, cache-blocked float32", numpy_runs, (), verify_tail, jit=False, target=2),
            floor(lambda key: jmc.replicate(weights_alone, key, RUNS), key),
            Entry("jmc, with the tail check", tail_runs(RUNS, True), (key,), verify_tail),
            Entry(
                "jmc, ten times the runs",
                tail_runs(10 * RUNS, False),
                (key,),
                verify_tail,
                work=10 * RUNS * DRAWS,
            ),
        ],
        work=RUNS * DRAWS,
        unit="draw",
    )
    yield resampling_comparison(10**6)
