"""A folder takes more runs of the same computation, and none of another."""

import json
import pathlib
import shutil
import subprocess
import sys

import numpy as np
import pytest

import jmc
from jmc.experiments import provenance

MODEL = """
import jax, numpy as np

def run(key, scale: float = 1.0, n: int = 2):
    import aid
    centre = float(np.loadtxt("centre.txt"))
    noise = jax.random.normal(key, (n,))
    return {"x": centre + aid.WIDTH * scale * noise.mean(), "noise": noise}
"""
COSMETIC = """
import jax, numpy as np

def draws(key, n):  # standard normal
    return jax.random.normal(key, (n,))

def run(key, scale: float = 1.0, n: int = 2):
    import aid
    z, unused = jax.jit(draws, static_argnums=1)(key, n), jax.numpy.ones(3).sum()
    return {"x": aid.WIDTH * scale * z.mean() + float(np.loadtxt("centre.txt")), "noise": z}
"""
RUN = "run model.py:run --out out"
FORMAT_1 = pathlib.Path(__file__).parent / "format_1"
FORMAT_2 = pathlib.Path(__file__).parent / "format_2"
# The folder of format 2 holds this text's digest, so the text must never change.
FORMAT_2_MODEL = """\
import jax
import numpy as np

def run(key, scale: float = 1.0, n: int = 2):
    u = jax.random.uniform(key, (n,))
    return {"x": scale * u + float(np.loadtxt("centre.txt")), "hits": (u < 0.5).sum()}
"""


@pytest.fixture
def begun(command, folder, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for name, text in {"model.py": MODEL, "aid.py": "WIDTH = 0.1", "centre.txt": "1"}.items():
        (folder / name).write_text(text)
    assert command(RUN, runs=8).code == 0


def as_format_1(folder):
    """Strip the manifest of all that format 2 added."""
    path = folder / "out" / "experiment.json"
    manifest = json.loads(path.read_text())
    manifest["points"] = [
        {name: point[name] for name in ("swept", "outputs")} for point in manifest["points"]
    ]
    for name in ("centre.txt", "aid.py"):
        del manifest["identity"][f"the content of {name}"]
    del manifest["history"]
    path.write_text(json.dumps({**manifest, "format": 1}))


@pytest.mark.parametrize(("name", "text"), [("centre.txt", "1.000001"), ("aid.py", "WIDTH = 0.2")])
def test_a_changed_file_is_refused_by_name(begun, command, folder, snapshot, name, text):
    (folder / name).write_text(text)
    before, done = snapshot(folder / "out"), command(RUN, runs=16)
    assert done.code == 2 and f"the content of {name} differs" in done.err
    assert snapshot(folder / "out") == before


def test_cosmetic_changes_are_accepted(begun, command, folder):
    (folder / "model.py").write_text(COSMETIC)
    (folder / "centre.txt").write_text("# metres\r\n1.0\r\n")
    done = command(RUN, runs=16, n=2)
    assert done.code == 0 and "8 of 16 runs" in done.err and "Notice" not in done.err


@pytest.mark.thorough
def test_a_fingerprint_is_the_same_in_another_process(folder):
    line = [sys.executable, "-m", "jmc", "run", "eight_schools", "--out", "out", "--set", "batch_size=2"]
    for runs in (2, 4):
        done = subprocess.run([*line, "--set", f"runs={runs}"], capture_output=True, text=True)
        assert done.returncode == 0 and "Notice" not in done.stderr, done.stderr


@pytest.mark.slow
def test_more_runs_and_more_values_keep_what_is_there(begun, command, folder, snapshot):
    first, kept = jmc.load("out")["x"], snapshot(folder / "out" / "runs")
    assert command(RUN, runs=8, **{"sweep.n": "[3, 2]"}).code == 0
    sweep = {"sweep.scale": "[1.0, 0.5]", "sweep.n": "[1, 2, 3]"}
    assert (
        command(RUN, runs=12, **sweep).code
        == command("run model.py:run --out whole", runs=12, **sweep).code
        == 0
    )
    assert kept.items() <= snapshot(folder / "out" / "runs").items()
    grown, whole = jmc.load("out"), jmc.load("whole")
    assert grown.points == whole.points and len(grown.history) == 3
    np.testing.assert_allclose(grown["x"], whole["x"], rtol=1e-6)
    np.testing.assert_array_equal(grown.at(n=2, scale=1.0)["x"][:8], first)

    assert "may only be raised" in command(RUN, runs=4, **sweep).err
    assert (
        "n = 3, scale = 1.0, which the sweep here lacks"
        in command(RUN, runs=12, **sweep | {"sweep.n": "[1, 2]"}).err
    )
    assert command(RUN, runs=12, **sweep | {"sweep.n": "[3, 2, 1]"}).code == 0
    np.testing.assert_array_equal(jmc.load("out").at(n=2, scale=1.0)["x"][:8], first)


@pytest.mark.parametrize("age", ["format 1", "other software"])
@pytest.mark.slow
def test_without_a_fingerprint_stored_runs_are_done_again(begun, command, folder, monkeypatch, age):
    if age == "format 1":
        as_format_1(folder)
    else:
        monkeypatch.setattr(provenance, "_own_code", lambda: "a later release")
    (folder / "centre.txt").write_text("100")
    done = command(RUN, runs=16)
    assert done.code == 2 and ("x averages" if age == "format 1" else "centre.txt differs") in done.err
    (folder / "centre.txt").write_text("1")
    (folder / "model.py").write_text(COSMETIC)
    done = command(RUN, runs=16)
    assert done.code == 0 and "cannot be checked in full. 8 stored runs came out the same" in done.err


@pytest.mark.slow
def test_a_folder_begun_by_the_first_release_resumes_and_grows(command, folder):
    shutil.copytree(FORMAT_1, folder / "out")
    done = command(
        "run normal_tail --out out", runs=5, num_samples=512, **{"sweep.threshold": "[3.5, 4.0, 4.5]"}
    )
    assert done.code == 0 and "Notice: the folder holds no fingerprint" in done.err
    np.testing.assert_array_equal(jmc.load("out")["value"][1:, :3], jmc.load(FORMAT_1)["value"])


@pytest.fixture
def begun_in_format_2(folder, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    shutil.copytree(FORMAT_2, folder / "out")
    (folder / "model.py").write_bytes(FORMAT_2_MODEL.encode())
    (folder / "centre.txt").write_text("1")


def test_a_released_folder_of_format_2_resumes(begun_in_format_2, command, folder):
    (folder / "out/runs/00001/0000000002-0000000003.npz").unlink()
    done = command(RUN, runs=3, batch_size=2, **{"sweep.scale": "[1.0, 2.0]"})
    assert done.code == 0 and "5 of 6 runs are already stored" in done.err
    np.testing.assert_allclose(jmc.load("out")["x"], jmc.load(FORMAT_2)["x"], rtol=1e-6)


def test_a_released_folder_of_format_2_grows(begun_in_format_2, command):
    done = command(RUN, runs=5, **{"sweep.scale": "[0.5, 1.0, 2.0]"})
    assert done.code == 0 and "6 of 15 runs are already stored" in done.err
    grown, released = jmc.load("out"), jmc.load(FORMAT_2)
    assert grown["x"].shape == (3, 5, 2)
    assert grown.history[:-1] == released.history
    for name in released:
        np.testing.assert_array_equal(grown[name][1:, :3], released[name], strict=True)


def test_a_released_folder_of_format_2_refuses_changed_data(begun_in_format_2, command, folder):
    (folder / "centre.txt").write_text("2")
    done = command(RUN, runs=5, **{"sweep.scale": "[1.0, 2.0]"})
    assert done.code == 2 and "the content of centre.txt differs" in done.err
    assert "model.py differs" not in done.err


def test_the_time_and_the_commit_are_recorded(begun, command, folder):
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    git = ["git", "-c", "user.name=a", "-c", "user.email=a@example.org", "-c", "commit.gpgsign=false"]
    for arguments in (["init", "-q"], ["add", "model.py"], ["commit", "-qm", "Add a model"]):
        subprocess.run([*git, *arguments], check=True)
    (folder / "model.py").write_text(COSMETIC)
    command(RUN, runs=9)
    first, second = jmc.load("out").history
    assert second["commit"] == subprocess.check_output([*git, "rev-parse", "HEAD"], text=True).strip()
    assert second["has_uncommitted_changes"] and "2" <= first["time"] <= second["time"]


def test_a_function_that_ignores_its_key_is_warned_of(command, folder):
    (folder / "lazy.py").write_text("import numpy as np\ndef run(key): return np.random.normal()")
    assert "no output depends on the key" in command("run lazy.py:run --out out", runs=2).err
    assert "draws without its key" in command("run lazy.py:run --out out", runs=4).err
    assert "depends on the key" not in command("run mine.py:wait", runs=2).err


@pytest.mark.slow
def test_pandas_and_xarray(begun, command):
    command(RUN, runs=8, **{"sweep.scale": "[1.0, 0.5]", "sweep.n": "[1, 2]"})
    stored = jmc.load("out")
    wanted, table, cube = stored.at(scale=0.5, n=2), stored.to_pandas(), stored.to_xarray()
    rows = table.query("scale == 0.5 and n == 2")
    assert len(table) == 32 and rows["run"].tolist() == list(range(8))
    np.testing.assert_array_equal(rows[["x", "noise[1]"]].T, [wanted["x"], wanted["noise"][:, 1]])
    assert cube["x"].dims == ("scale", "n", "run") and cube["status"].dtype == np.int32
    np.testing.assert_array_equal(cube["noise"].sel(scale=0.5, n=2), wanted["noise"])
    assert cube["noise"].sel(n=1)[..., 1].isnull().all()
    assert wanted.to_xarray()["x"].shape == (1, 1, 8)
    assert jmc.load(FORMAT_1).to_pandas()["threshold"].tolist() == [4.0] * 3 + [4.5] * 3


TWO_PARAMETERS = """
import jax, jax.numpy as jnp

def run(key, a, b=1):
    u = jax.random.uniform(key)
    return {"x": a * b * u + CHANGE}
"""


def write_model(folder, change, name="model.py"):
    (folder / name).write_text(TWO_PARAMETERS.replace("CHANGE", change))


@pytest.mark.parametrize(
    ("values", "change"),
    [
        ("[1.0, 2.0]", "jnp.where(a == 2, 100, 0)"),
        ("[1.0, 2.0]", "jnp.where(u < 1e-6, 100, 0)"),  # which no stored run shows
        ("[1.0, 2.0]", "(100 if a == 2 else 0)"),  # which needs `a` as a plain number
        ("[1, 2]", "(100 if a == 2 else 0)"),
    ],
)
def test_a_change_is_refused_while_a_parameter_becomes_a_sweep(command, folder, snapshot, values, change):
    write_model(folder, "0")
    assert command(RUN, runs=2, **{"sweep.a": values}).code == 0
    write_model(folder, change)
    before, done = (
        snapshot(folder / "out"),
        command(RUN, runs=4, **{"sweep.a": values, "sweep.b": "[1.0, 3.0]"}),
    )
    assert done.code == 2 and "the content of model.py differs" in done.err
    assert snapshot(folder / "out") == before


def test_a_parameter_that_becomes_a_sweep_is_checked_in_full(command, folder):
    write_model(folder, "jnp.ones(()) ** b")
    command(RUN, runs=2, **{"sweep.a": "[1.0, 2.0]"})
    done = command(RUN, runs=4, **{"sweep.a": "[1.0, 2.0]", "sweep.b": "[1.0, 3.0]"})
    assert done.code == 0 and "4 of 16 runs" in done.err and "Notice" not in done.err


@pytest.mark.parametrize("name", ["model.py", "another.py"])
def test_under_other_software_a_whole_batch_of_every_point_is_compared(command, folder, monkeypatch, name):
    write_model(folder, "0")
    command(RUN, runs=4, batch_size=4, **{"sweep.a": "[1.0, 2.0]"})
    last = jmc.load("out")["x"][0, -1]
    monkeypatch.setattr(provenance, "_own_code", lambda: "a later release")
    write_model(folder, f"jnp.where((a == 2) & (abs(u - {last}) < 1e-6), 0.01, 0)", name)
    done = command(f"run {name}:run --out out", runs=5, batch_size=1, **{"sweep.a": "[1.0, 2.0]"})
    assert done.code == 2 and "the content of model.py differs" in done.err


@pytest.mark.parametrize(("noise", "code"), [("0", 2), ("1e-2 * np.random.rand()", 0)])
def test_a_callback_must_repeat_its_runs_unless_it_draws_by_itself(command, folder, monkeypatch, noise, code):
    shift = f"np.float32(float(os.environ['SHIFT']) + {noise})"
    write_model(folder, f"jax.pure_callback(lambda u: {shift}, u, u, vmap_method='sequential')")
    (folder / "model.py").write_text("import os, numpy as np" + (folder / "model.py").read_text())
    monkeypatch.setenv("SHIFT", "0")
    assert command(RUN, runs=8, a=1).code == 0
    monkeypatch.setenv("SHIFT", "0.001")
    assert command(RUN, runs=16, a=1).code == code
