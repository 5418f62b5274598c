import jax
import numpy as np
import pytest

import jmc
from jmc import problems

NAMES = [
    name
    for name in problems.names()
    if problems.get(name).run.__module__ in ("jmc.problems.integrals", "jmc.problems.importance")
]
SOUND = [name for name in NAMES if not problems.get(name).flag]
NUM_RUNS = 50


def field(result, name):
    return result[name] if isinstance(result, dict) else getattr(result, name)


def runs(key, problem, *names, **params):
    """Only what is named is compiled."""
    chosen = jmc.replicate(
        lambda key: (lambda result: [field(result, name) for name in names])(problem(key, **params)),
        key,
        NUM_RUNS,
    )
    return jax.tree.map(np.float64, chosen)


@pytest.mark.parametrize("name", SOUND)
@pytest.mark.slow
def test_answer_and_variance(key, name):
    problem = problems.get(name)
    answers = problem.answer()
    stderr, *outputs = runs(key, problem, "stderr", *answers)
    for output, answer in zip(outputs, answers.values(), strict=True):
        assert np.all(np.abs(output.mean(axis=0) - answer) < 4 * output.std(axis=0) / np.sqrt(NUM_RUNS))
    if problem.variance is not None:
        variances = stderr**2 * problem.defaults["num_samples"]
        assert abs(variances.mean() - problem.variance) < 4 * variances.std() / np.sqrt(NUM_RUNS)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in NAMES if name not in SOUND])
def test_an_infinite_variance_is_flagged(key, name):
    (status,) = runs(key, problems.get(name), "status")
    assert np.mean(status.astype(int) & problems.get(name).flag > 0) > 0.9


@pytest.mark.slow
def test_efficiencies(key):
    def rne(df):
        return problems.normal_from_t(key, df=df, num_samples=2**17).rne

    measured = jax.jit(jax.vmap(rne))(np.array([3.0, 4.0, 10.0, 100.0]))
    np.testing.assert_allclose(measured, [1.0783, 1.0921, 1.0856, 1.0177], rtol=0.01)
    (gain,) = runs(key, problems.correlated_race, "rne")
    assert gain.mean() == pytest.approx(0.25 / 0.02396368, rel=0.012)


@pytest.mark.slow
def test_more_data_collapse_the_ess_and_the_distinct_draws(key):
    def run(count):
        result = problems.resample_from_prior(key, num_observations=count)
        return result["ess_share"], result["num_distinct"]

    share, distinct = jax.jit(jax.vmap(run))(np.array([1.0, 1e4]))
    assert share[0] > 0.7 and distinct[0] == 1024 and share[1] < 0.015 and distinct[1] < 100
