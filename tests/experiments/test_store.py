import errno
import json
import os
import pathlib
import shutil
import tracemalloc

import filelock
import numpy as np
import pytest

import jmc
from jmc.experiments.writer import Store

RUN = "run mine.py:wait --set runs=10 --set batch_size=4 --out"


def batches(folder):
    return sorted(folder.glob("runs/*/*.npz"))


def contents(folder):
    """Every byte, but for the manifest's last key: when the runs were done."""
    files = {p.relative_to(folder): p.read_bytes() for p in folder.rglob("[!.]*") if p.is_file()}
    return {p: x.partition(b'"history"')[0] if p.suffix == ".json" else x for p, x in files.items()}


# The five writes are the manifest, three batches and the summary.
@pytest.mark.parametrize(("write", "stored"), [(0, 0), (2, 1), (4, 3)])
@pytest.mark.parametrize(
    ("fault", "code"), [(OSError(errno.ENOSPC, "No space"), 3), (KeyboardInterrupt(), 130)]
)
def test_a_failed_write_loses_nothing(command, folder, monkeypatch, write, stored, fault, code):
    writes = iter(range(99))

    def fsync(_):
        if next(writes) == write:
            raise fault

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        stopped = command(f"{RUN} out")
    assert stopped.code == code
    assert "the same command resumes" in stopped.err
    kept = {path: path.stat().st_mtime_ns for path in batches(folder / "out")}
    assert len(kept) == stored

    assert command(f"{RUN} out").code == command(f"{RUN} whole").code == 0
    assert contents(folder / "out") == contents(folder / "whole")
    assert kept == {path: path.stat().st_mtime_ns for path in kept}


def test_a_damaged_batch_is_named_and_a_missing_one_redone(command, folder):
    command(f"{RUN} out")
    whole, middle = jmc.load("out")["time"], batches(folder / "out")[1]
    middle.write_bytes(middle.read_bytes()[:100])
    assert f"{middle.name} is damaged; delete it" in command(f"{RUN} out").err

    middle.unlink()
    with pytest.raises(ValueError, match="6 of 10 runs"):
        jmc.load("out")
    np.testing.assert_array_equal(jmc.load("out", partial=True)["time"], np.delete(whole, range(4, 8)))
    assert "have changed" in command(f"{RUN} out", batch_size=3).err
    np.testing.assert_allclose(jmc.load("out")["time"], whole, rtol=1e-6)
    assert [each["batch_size"] for each in jmc.load("out").environments] == [4, 3]


def test_another_experiments_folder_is_refused_and_left_untouched(command, folder, snapshot):
    command(f"{RUN} out")
    (folder / "out" / ".lock").unlink(missing_ok=True)
    before = snapshot(folder / "out")
    for change, message in [
        ({"seed": 1}, "seed is 0 there and 1 here"),
        ({"rate": 2}, "params.rate is unset there and 2.0 here"),
        ({"precision": "float64"}, "precision"),
    ]:
        done = command(f"{RUN} out", **change)
        assert (done.code, message in done.err) == (2, True)
    (folder / "mine.py").write_text((folder / "mine.py").read_text().replace("/ rate", "* rate"))
    assert "the content of mine.py differs" in command(f"{RUN} out").err
    assert snapshot(folder / "out") == before


def test_files_count_by_content_and_start_from_the_config(command, folder):
    study = folder / "study"
    study.mkdir()
    (study / "c.toml").write_text('problem = "model.py:run"\nruns = 2\n[params]\npath = "x.txt"')
    (study / "model.py").write_text("import aid\ndef run(key, path): return aid.read(path)")
    (study / "aid.py").write_text("import numpy\ndef read(path): return numpy.loadtxt(path)")
    (study / "x.txt").write_text("7")
    command("run study/c.toml --out out")
    assert jmc.load("out")["value"].tolist() == [7, 7]

    moved = study.rename(folder / "moved")
    assert "2 of 2 runs are already stored" in command("run moved/c.toml --out out", path="moved/x.txt").err
    (moved / "x.txt").write_text("8")
    assert "params.path differs" in command("run moved/c.toml --out out").err
    (moved / "aid.py").write_text("def read(path): return 1.0")
    assert "aid.py differs" in command("run moved/c.toml --out out").err


def test_a_strangers_folder_or_file_is_refused(command, folder, snapshot):
    before = snapshot(folder)
    assert "holds other files" in command(f"{RUN} .").err
    assert "is a file" in command(f"{RUN} mine.py").err
    assert command(f"{RUN} mine.py/out").code == 2
    assert snapshot(folder) == before


def test_a_schedulers_files_do_not_make_a_folder_foreign(command, folder):
    (folder / "out").mkdir()
    for name in ("slurm-1.out", "job.o123", "nohup.out", ".nfs0001"):
        (folder / "out" / name).write_text("log")
    assert command(f"{RUN} out").code == 0 and (folder / "out" / "slurm-1.out").read_text() == "log"


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_is_named(command, monkeypatch, number):
    def flock(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    done = command(f"{RUN} out")
    assert done.code == 0 and "has no locks" in done.err and len(jmc.load("out")["time"]) == 10


def test_a_folder_in_use_is_refused_and_left_untouched(command, folder):
    command(f"{RUN} out")
    batches(folder / "out")[-1].unlink()
    before = contents(folder / "out")
    with filelock.FileLock(folder / "out" / ".lock"):
        done = command(f"{RUN} out")
    assert (done.code, "in use" in done.err) == (2, True)
    assert contents(folder / "out") == before


def test_runs_that_the_disk_cannot_hold_are_refused(command, monkeypatch):
    usage = shutil.disk_usage(".")._replace(free=10**6)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    assert "runs: they need 8.0 MB" in command(f"{RUN} out", runs=10**6).err


def test_a_million_runs_and_their_summary_take_little_memory(command, monkeypatch):
    add_batch = Store.add_batch

    def watch(*args):
        if not tracemalloc.is_tracing():  # from the first batch on, when compilation is over
            tracemalloc.start()
        add_batch(*args)

    monkeypatch.setattr(Store, "add_batch", watch)
    try:
        done = command("run mine.py:wait --json", runs=10**6, batch_size=10**4)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert done.points[0]["outputs"]["time"]["mean"] == pytest.approx(1, abs=4e-3)
    assert 0 < peak < 2e6  # the runs themselves come to 8e6 bytes


# Written by release 0.1.0. Never write it again: it stands for the folders that users have.
FORMAT_1 = pathlib.Path(__file__).parent / "format_1"


def test_a_folder_of_format_1_opens():
    stored = jmc.load(FORMAT_1)
    assert list(stored) == ["value", "stderr", "ess", "num_samples", "status", "low", "high"]
    assert stored.points == [{"threshold": 4.0}, {"threshold": 4.5}]
    assert (stored.config["problem"], stored.environments[0]["versions"]["jmc"]) == ("normal_tail", "0.1.0")
    values = [[3.0476353e-05, 3.37237e-05, 2.9415167e-05], [3.273194e-06, 3.6171405e-06, 3.1205266e-06]]
    np.testing.assert_array_equal(stored["value"], np.array(values, np.float32), strict=True)


# Written by the release at commit eae60ba, and grown once there. Never write it again either.
FORMAT_2 = pathlib.Path(__file__).parent / "format_2"


def test_a_folder_of_format_2_opens():
    stored = jmc.load(FORMAT_2)
    assert list(stored) == ["hits", "x", "status"]
    assert stored.points == [{"scale": 1.0}, {"scale": 2.0}]  # the first was added later, as runs/00001
    assert (stored.config["problem"], stored.config["runs"]) == ("model.py:run", 3)
    assert [each["versions"]["jax"] for each in stored.environments] == ["0.12.1"]
    times = ["2026-12-24T23:55:26+00:00", "2026-12-24T23:55:30+00:00"]
    assert [each["time"] for each in stored.history] == times

    x = [
        [[1.567695, 1.5827347], [1.1144704, 1.6796978], [1.8274069, 1.6308485]],
        [[2.13539, 2.1654694], [1.2289407, 2.3593955], [2.6548138, 2.261697]],
    ]
    np.testing.assert_array_equal(stored["x"], np.array(x, np.float32), strict=True)
    np.testing.assert_array_equal(stored.at(scale=2.0)["x"], np.array(x[1], np.float32), strict=True)
    np.testing.assert_array_equal(stored["hits"], np.array([[0, 1, 0], [0, 1, 0]], np.int32), strict=True)
    np.testing.assert_array_equal(stored["status"], np.zeros((2, 3), np.int32), strict=True)


def test_a_later_format_is_refused(tmp_path):
    (tmp_path / "experiment.json").write_text(json.dumps({"format": 3}))
    with pytest.raises(ValueError, match="needs a newer release"):
        jmc.load(tmp_path)


@pytest.mark.parametrize(("stored", "name"), [("format_1", "value"), ("format_2", "x")])
@pytest.mark.parametrize(
    ("spoil", "fault"),
    [
        (lambda x: x[:1], "has the shape"),
        (lambda x: np.concatenate([x, x]), "has the shape"),
        (lambda x: x[..., :1] if x.ndim > 1 else x[0], "has the shape"),  # which would broadcast
        (lambda x: x.astype(str), "has the type"),
        (None, "lacks the output"),
    ],
)
def test_a_stored_array_is_checked_against_its_declaration(tmp_path, stored, name, spoil, fault):
    shutil.copytree(pathlib.Path(__file__).parent / stored, tmp_path / "out")
    first = batches(tmp_path / "out")[0]
    with np.load(first) as archive:
        arrays = dict(archive)
    array = arrays.pop(name)
    np.savez(first, **arrays, **({name: spoil(array)} if spoil else {}))
    with pytest.raises(ValueError, match=f"{first.name} is damaged.*{fault}"):
        jmc.load(tmp_path / "out")[name]


def test_a_batch_whose_name_runs_backwards_is_named(tmp_path):
    shutil.copytree(pathlib.Path(__file__).parent / "format_2", tmp_path / "out")
    last = batches(tmp_path / "out")[-1]
    last.rename(last.with_name("0000000003-0000000002.npz"))
    with pytest.raises(ValueError, match=r"0000000002\.npz is damaged"):
        jmc.load(tmp_path / "out", partial=True)
