import csv
import json
import os
import pathlib
import subprocess
import sys

import jax
import numpy as np
import pytest

import jmc
from jmc.experiments.config import read_config
from jmc.experiments.plan import Plan
from jmc.experiments.sources import Sources

CONFIGS = sorted((pathlib.Path(__file__).parents[2] / "configs").glob("*.toml"))


@pytest.mark.parametrize(("precision", "impl"), [("float32", "philox4x32"), ("float64", "threefry2x32")])
def test_run_i_has_the_key_folded_with_i(command, precision, impl):
    done = command(
        "run mine.py:sized --out out", n=2, runs=7, batch_size=3, seed=5, precision=precision, key_impl=impl
    )
    with jax.enable_x64(precision == "float64"):
        expected = jmc.replicate(lambda key: jax.random.uniform(key, (2,)), jax.random.key(5, impl=impl), 7)
    assert done.code == 0
    np.testing.assert_array_equal(jmc.load("out")["draws"], np.asarray(expected), strict=True)
    assert "7 of 7 runs (100%)" in done.err
    assert "\x1b" not in done.out + done.err


def test_a_swept_float_is_traced_and_a_swept_size_is_not(command, folder, caplog):
    (folder / "c.toml").write_text(
        'problem = "mine.py:wait"\nknown = "mine.py:mean_time"\nruns = 400\nbatch_size = 150\n'
        "[sweep]\nrate = [1, 2.0, 4.0]\nn = [1, 4]"
    )
    with jax.log_compiles():
        done = command("run c.toml --out out --json")
    assert caplog.text.count("Compiling jit(batch)") == 2

    stored = jmc.load("out")
    assert stored["time"].shape == (6, 400)
    assert stored.at(n=4)["time"].shape == (3, 400)
    np.testing.assert_allclose(stored.at(rate=4, n=1)["time"], stored["time"][0] / 4)
    for point, times in zip(done.points, stored["time"].astype(float), strict=True):
        row, known = point["outputs"]["time"], 1 / point["swept"]["rate"]
        expected = {
            "mean": times.mean(),
            "sd": times.std(ddof=1),
            "stderr": times.std(ddof=1) / 20,
            "min": times.min(),
            "max": times.max(),
            "bias": times.mean() - known,
            "rmse": np.sqrt(np.mean((times - known) ** 2)),
        }
        assert {name: row[name] for name in expected} == pytest.approx(expected, rel=1e-9)
        assert abs(row["bias"]) < 4 * row["stderr"]


def test_a_function_that_needs_plain_numbers_is_compiled_for_each(command):
    done = command("run mine.py:branching --out out", runs=2, **{"sweep.rate": [1.0, 2.0]})
    assert "recompiles" in done.err
    np.testing.assert_allclose(jmc.load("out")["log"][:, 0], np.log([1, 2]), rtol=1e-6)


def test_coverage_of_a_pytree_estimate(command):
    settings = {"known.value.a": 0, "known.value.b": [0, 100], "sweep.error": [1.0, 0.5]}
    done = command("run mine.py:estimate --out out --json", runs=500, **settings)
    stored = jmc.load("out")
    for point, a, b in zip(done.points, stored["value.a"], stored["value.b"], strict=True):
        limit, rows = 1.959964 * point["swept"]["error"], point["outputs"]
        assert rows["value.a"]["coverage"] == np.mean(abs(a) <= limit)
        assert rows["value.b[0]"]["coverage"] == np.mean(abs(b[:, 0]) <= limit)
        assert rows["value.b[1]"]["coverage"] == 0


def test_coverage_of_a_p_value(command):
    done = command("run mine.py:test --out out --json", runs=200, **{"known.p_value": 0.5})
    covers = abs(jmc.load("out")["p_value"] - 0.5) <= 0.1959964
    assert done.points[0]["outputs"]["p_value"]["coverage"] == covers.mean()


def test_failed_runs_are_counted_and_set_the_exit_code(command):
    done = command("run mine.py:faulty --out out", runs=100, batch_size=7)
    stored = jmc.load("out")
    is_nan = np.isnan(stored["u"])
    assert done.code == 1
    np.testing.assert_array_equal(stored["status"], is_nan * int(jmc.Status.NOT_FINITE))
    assert f"100 runs, {is_nan.sum()} failed (NOT_FINITE in {is_nan.sum()})" in done.out
    assert f"{np.nanmean(stored['u'], dtype=float):.7g}" in done.out
    np.testing.assert_array_equal(stored["file"], np.ones((100, 2), np.float32), strict=True)


def test_users_text_stays_text(command, folder):
    labels = ["=1+1", '[bold]a, "b"', "-é"]
    done = command("run mine.py:wait --out out", runs=2, **{"sweep.label": json.dumps(labels)})
    with (folder / "out" / "summary.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["sweep.label"] for row in rows] == ["'=1+1", '[bold]a, "b"', "'-é"]
    assert float(rows[0]["mean"]) == pytest.approx(jmc.load("out")["time"][0].mean())
    assert "[bold]a" in done.out


def test_outputs_whose_shape_is_swept_are_read_by_point(command):
    assert (
        "not summarised: draws (20,)"
        in command("run mine:sized --out out", runs=2, **{"sweep.n": [1, 20]}).out
    )
    with pytest.raises(ValueError, match="differs in shape"):
        jmc.load("out")["draws"]
    assert jmc.load("out").at(n=20)["draws"].shape == (2, 20)
    with pytest.raises(KeyError, match="did you mean 'draws'"):
        jmc.load("out")["draw"]


@pytest.mark.heavy
@pytest.mark.slow
def test_variable_selection_on_the_baseball_table(command, data):
    done = command("run variable_selection", path=data / "baseball.dat", response="Salary", log="true")
    assert done.code == 0
    assert "-418.947" in done.out
    chosen = "obp runs triples rbis sos freeagent arbitration runsperso hitsperso soserrors sbsobp sbsruns"
    assert ", ".join(chosen.split()) in done.out


@pytest.mark.heavy
@pytest.mark.slow
def test_demo(command):
    rows = json.loads(command("demo --runs 16 --json").out)
    assert [row["problem"] for row in rows] == ["normal_tail", "eight_schools", "variable_selection"]
    for row in rows:
        assert row["estimate"] == pytest.approx(row["known"], abs=5 * row["stderr"], rel=1e-5)
        assert row["runs_per_second"] > 0


@pytest.mark.sweep
@pytest.mark.slow
@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: path.name)
def test_the_ready_configs_are_valid(path):
    config, folder = read_config(str(path))
    with Sources(folder) as sources:
        assert all(point.known for point in Plan(config, sources, pytest.fail).points)


def test_list_version_and_help(command):
    assert [row["name"] for row in json.loads(command("list --json").out)] == sorted(jmc.problems.names())
    assert "threshold = 4.5" in command("list").out
    assert command("--version").out == f"jmc {jmc.__version__}\n"
    assert "exit codes" in command("run --help").out
    assert command("walk").code == 2


@pytest.mark.slow
def test_importing_jmc_loads_nothing_of_the_command_and_leaves_it_the_choice_of_devices():
    code = """
import sys, jax, jmc
print(*{"pydantic", "rich", "matplotlib", "jmc.experiments"} & sys.modules.keys())
from jmc.experiments import cli, hosts
hosts.use_cores(3)
print(jax.device_count("cpu"))
"""
    env = {
        name: value for name, value in os.environ.items() if name not in ("JAX_NUM_CPU_DEVICES", "XLA_FLAGS")
    }
    assert subprocess.check_output([sys.executable, "-c", code], env=env, text=True).split() == ["3"]
