import itertools

import jax
import numpy as np
import pytest

import jmc
from jmc.problems import get


def bic(X, y):
    design = np.column_stack([np.ones(len(y)), X - X.mean(axis=0)])
    residuals = y - design @ np.linalg.lstsq(design, y)[0]
    return len(y) * np.log(np.mean(residuals**2)) + np.log(len(y)) * design.shape[1]


def run_all(name, key, runs, **params):
    problem = get(name)
    found = jmc.check(jmc.replicate(lambda key: problem(key, **params), key, runs))
    return found, problem.report(vars(found), {**problem.defaults, **params})


@pytest.mark.slow
def test_collinear_constant_and_offset_columns_match_enumeration(key):
    z = np.random.default_rng(0).normal(size=(60, 5))
    X = np.column_stack(
        [z[:, 0], z[:, 1], z[:, 0] + z[:, 1], np.full(60, 0.1), 1e4 + z[:, 2], 1e-6 * z[:, 3], z[:, 1]]
    )
    signal = X[:, 2] + z[:, 2] + z[:, 3]
    ys = np.stack([signal + z[:, 4], signal + 0.01 * z[:, 4], X[:, 2], np.ones(60)])
    X, ys = X.astype(np.float32), ys.astype(np.float32)
    runs = jax.vmap(lambda y: jmc.select_variables(key, X, y, criterion="bic", num_runs=8).best())(ys)
    for lane in (0, 1):  # the second has R^2 = 0.99997, beyond the normal equations in float32
        subsets = np.array(list(itertools.product([False, True], repeat=7)))
        scores = [bic(X[:, subset].astype(float), ys[lane].astype(float)) for subset in subsets]
        assert runs.energy[lane] == pytest.approx(min(scores), abs=0.005)
        assert np.flatnonzero(runs.position[lane]).tolist() == [2, 4, 5]
    assert np.flatnonzero(runs.position[2]).tolist() == [2]
    assert runs.status.tolist() == [0, 0, jmc.Status.INACCURATE, jmc.Status.INVALID_START]


@pytest.mark.heavy
@pytest.mark.slow
def test_baseball(key, data):
    found, lines = run_all(
        "variable_selection", key, 64, path=str(data / "baseball.dat"), response="Salary", log=True
    )
    assert found.energy.dtype == np.float32 and found.energy.min() == pytest.approx(-418.947211, abs=2e-4)
    assert lines[0].startswith("best AIC -418.947")
    assert lines[1] == (
        "12 of 27 predictors: obp, runs, triples, rbis, sos, freeagent, arbitration, runsperso, hitsperso, "
        "soserrors, sbsobp, sbsruns"
    )


@pytest.mark.parametrize(
    ("text", "params", "named"),
    [
        ("y,a\n1,2\n0,3\n4,1\n", {"log": True}, "positive response.*row 2"),
        ("y,a\n1,2\n2,3\n4,1\n", {"response": "wage"}, "no column 'wage'"),
        ("y,a,b\n1,2,3\n2,3,1\n4,1,1\n", {}, "too few rows"),
        ("y,a\n1,2\n1,3\n1,1\n", {}, "constant"),
        ("y\n1\n2\n3\n", {}, "no predictors"),
        ("y,a\n1,2\n2,3\n4,1\n", {"criterion": "cp"}, "criterion"),
    ],
)
def test_bad_tables(key, tmp_path, text, params, named):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(ValueError, match=named):
        get("variable_selection")(key, path=str(tmp_path / "t.csv"), **params)


@pytest.mark.parametrize(
    ("X", "y", "named"),
    [
        (np.ones(5), np.arange(5), "shape"),
        (np.eye(5), np.arange(5), "too few rows"),
        (np.full((5, 2), np.nan), np.arange(5), r"X\[0, 0\]"),
        (np.eye(5, 2), np.ones(5), "constant"),
    ],
)
def test_bad_arrays(key, X, y, named):
    with pytest.raises(ValueError, match=named):
        jmc.select_variables(key, X, y)


@pytest.mark.slow
def test_a_predictor_that_hides_in_the_difference_of_two_columns_is_flagged(key):
    random = np.random.default_rng(1)
    start, duration, noise = (
        random.uniform(0, 3e7, 120),
        random.uniform(10, 300, 120),
        random.normal(size=120),
    )
    times = np.c_[start, start + duration]
    assert jmc.select_variables(key, times, 0.05 * duration + noise).status == jmc.Status.INACCURATE
    assert jmc.select_variables(key, times, 1e-7 * start + noise).status == 0
