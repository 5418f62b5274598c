import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jmc import Status, mcmc

WALK = mcmc.random_walk(lambda x: -0.5 * x**2, scale=2.4)


def pieces(key, kernel, lengths, **options):
    runs = [mcmc.sample(key, kernel, 0.0, num_samples=lengths[0], num_warmup=100, **options)]
    for index, length in enumerate(lengths[1:]):
        next_key = jax.random.fold_in(key, index)
        runs.append(
            mcmc.sample(next_key, kernel, runs[-1].state, num_samples=length, num_warmup=0, **options)
        )
    return runs


@pytest.mark.slow
def test_pieces_that_are_too_short_alone_pass_together(key):
    runs = pieces(key, WALK, [40] * 20)
    joined = mcmc.concatenate(runs)
    np.testing.assert_array_equal(joined.samples, np.concatenate([run.samples for run in runs], axis=1))
    np.testing.assert_array_equal(joined.state.position, runs[-1].state.position)
    np.testing.assert_allclose(
        joined.acceptance_rate, np.mean([run.acceptance_rate for run in runs], 0), rtol=1e-5
    )
    estimate = joined.expectation()
    assert (
        runs[0].expectation().status != 0
        and estimate.status == 0
        and abs(estimate.value) < 4 * estimate.stderr
    )


@pytest.mark.slow
def test_a_fault_in_any_piece_is_kept(key):
    first = pieces(key, mcmc.random_walk(lambda x: jnp.log(1 - x**2), scale=2.4), [40])[0]
    second = mcmc.sample(jax.random.fold_in(key, 1), WALK, first.state, num_samples=40, num_warmup=0)
    joined = mcmc.concatenate([first, second])
    assert (
        second.status == 0 and joined.status == Status.NAN_DENSITY and np.all(joined.num_nan == first.num_nan)
    )


@pytest.mark.slow
def test_the_counts_and_statistics_of_hmc_add_up_for_each_of_many_runs(key):
    kernel = mcmc.hmc(lambda x: -0.5 * x**2, 0.5, 3)
    runs = jax.vmap(lambda key: pieces(key, kernel, [30, 50]))(jax.random.split(key, 2))
    joined = mcmc.concatenate(runs)
    assert joined.statistics["energy"].shape == (2, 4, 80) and np.all(joined.status == 0)
    np.testing.assert_array_equal(joined.num_evaluations, runs[0].num_evaluations + runs[1].num_evaluations)


def test_what_is_no_continuation_is_refused(key):
    [run] = pieces(key, WALK, [40])
    with pytest.raises(TypeError, match="list of one or more"):
        mcmc.concatenate(run)
    again = mcmc.sample(key, WALK, run.state, num_samples=40, num_warmup=0)
    with pytest.raises(ValueError, match="the same key"):
        mcmc.concatenate([run, again])
    assert jax.jit(mcmc.concatenate)([run, again]).status == Status.INVALID_PARAMETER
    with pytest.raises(ValueError, match="does not continue"):
        mcmc.concatenate([run, *pieces(key, WALK, [40], num_chains=2)])
