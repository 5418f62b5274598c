"""The manual's script that keeps its programs on disk, run in new processes on different data."""

import os
import pathlib
import re
import subprocess
import sys
import time
from typing import NamedTuple

import numpy as np

ROOT = pathlib.Path(__file__).parents[2]
NUM_ROWS, NUM_COEFFICIENTS = 200, 5


class Run(NamedTuple):
    """How long a process took, and the names of the programs that were on disk after it."""

    seconds: float
    programs: frozenset[str]


def run_script(folder: pathlib.Path, seed: int) -> Run:
    """Run the script in `folder` on data drawn with `seed`, and check its answer against the exact one."""
    page = (ROOT / "docs" / "compilation.md").read_text(encoding="utf-8")
    (script,) = re.findall(r"^```py\n(# fit\.py.*?)^```", page, re.DOTALL | re.MULTILINE)
    (folder / "fit.py").write_text(script, encoding="utf-8")
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(NUM_ROWS, NUM_COEFFICIENTS))
    y = x @ rng.normal(size=NUM_COEFFICIENTS) + rng.normal(size=NUM_ROWS)
    np.savetxt(folder / f"{seed}.csv", np.column_stack([x, y]), delimiter=",")

    # The script's own settings must be all that it needs.
    unset = ("JAX_COMPILATION_CACHE", "JAX_PERSISTENT_CACHE", "PYTHONDONTWRITEBYTECODE")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(unset)}
    environment["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    command, start = [sys.executable, "fit.py", f"{seed}.csv"], time.perf_counter()
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    seconds = time.perf_counter() - start
    assert done.returncode == 0, done.stderr

    found, stderr = np.loadtxt(done.stdout.splitlines())
    exact = np.linalg.solve(x.T @ x + np.eye(NUM_COEFFICIENTS), x.T @ y)
    assert np.all(abs(found - exact) < 5 * stderr), f"the script found {found} +- {stderr}, not {exact}"
    return Run(seconds, frozenset(path.name for path in (folder / ".jax_cache").glob("*-cache")))
