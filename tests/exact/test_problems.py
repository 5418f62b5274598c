"""The worked problems of rejection sampling, against their published answers."""

import jax
import numpy as np
import pytest

import jmc

NAMES = [
    "normal_from_laplace",
    "normal_tail_draws",
    "adaptive_normal_tail",
    "semicircle",
    "restricted_normal",
]


@pytest.mark.parametrize(
    ("name", "params", "published"),
    [
        ("normal_from_laplace", {}, {"acceptance_rate": 0.760173, "squeeze_rate": 0.571843}),
        (
            "normal_tail_draws",
            {"low": 1},
            {"acceptance_rate": 0.655680, "mean": 1.525135, "deviation": 0.446204},
        ),
        ("normal_tail_draws", {"low": 3}, {"acceptance_rate": 0.913771}),
        ("normal_tail_draws", {}, {"acceptance_rate": 0.956568, "mean": 4.704320, "deviation": 0.197013}),
        ("adaptive_normal_tail", {"low": 10}, {"mean": 10.098093, "deviation": 0.097187}),
        ("adaptive_normal_tail", {"low": 40}, {"mean": 40.024969, "deviation": 0.024953}),
    ],
)
def test_known_answers_match_the_published_ones(name, params, published):
    answer = jmc.problems.get(name).answer(**params)
    assert {output: answer[output] for output in published} == pytest.approx(published, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_runs_reach_the_known_answers(key, name):
    problem, num_runs = jmc.problems.get(name), 30
    outputs = jax.device_get(jmc.replicate(lambda key: problem(key, num_samples=2000), key, num_runs))
    assert not outputs["status"].any()
    for output, exact in problem.answer().items():
        assert abs(outputs[output].mean() - exact) < 4.5 * outputs[output].std() / np.sqrt(num_runs), output
