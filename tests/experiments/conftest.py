import dataclasses
import json

import pytest

from jmc.experiments.cli import main

PROBLEMS = '''
import math

import jax
import jax.numpy as jnp

import jmc


def wait(key, rate=1.0, n: int = 1, label=""):
    """The mean of n exponential waiting times."""
    print("tracing")
    return {"time": jnp.mean(jax.random.exponential(key, (n,))) / rate}


def mean_time(rate, **_):
    return {"time": 1 / rate}


def branching(key, rate=1.0):
    return {"log": jnp.zeros(()) + math.log(rate)}


def estimate(key, error=1.0):
    z = jax.random.normal(key, (3,))
    value, stderr = {"a": z[0], "b": z[1:]}, {"a": error, "b": jnp.full(2, error)}
    return jmc.Estimate(value, stderr, 1, stderr, status=0)


def test(key):
    return jmc.Significance(statistic=3.0, p_value=jax.random.uniform(key), stderr=0.1, status=0)


def faulty(key):
    u = jax.random.uniform(key)
    return {"u": jnp.where(u < 0.25, jnp.nan, u), "file": jnp.ones(2, jnp.bfloat16)}


def sized(key, n: int):
    return {"draws": jax.random.uniform(key, (n,))}


def broken(key):
    return {"x": 1 / 0}


def wordy(key):
    return {"x": "text"}
'''


@dataclasses.dataclass
class Finished:
    code: int
    out: str
    err: str

    @property
    def points(self):
        return json.loads(self.out)["points"]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The current folder, which holds the problem file mine.py."""
    (tmp_path / "mine.py").write_text(PROBLEMS)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def command(folder, capsys):
    """Runs `jmc` in this process. Keywords become `--set` options."""

    def run(line, **settings):
        code = main([*line.split(), *(f"--set={name}={value}" for name, value in settings.items())])
        return Finished(code, *capsys.readouterr())

    return run


@pytest.fixture
def snapshot():
    """Gives the content and the time of change of every file in a folder."""
    return lambda top: {p: (p.read_bytes(), p.stat().st_mtime_ns) for p in top.rglob("*") if p.is_file()}
