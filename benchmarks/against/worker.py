"""The process that times one task with one side's jmc: `python -m benchmarks.against.worker FOLDER TASK`.

It says when it is ready, and then answers each line of its input with one line of JSON. The first answer is
the time of the task's first call, and each further one is the mean time of its calls during one turn.
"""

import json
import pathlib
import sys
import time

import jax
import numpy as np

import jmc
from benchmarks.against.tasks import TASKS, Task

SECONDS_PER_TURN = 0.25


class WrongAnswer(Exception):
    """A task ran, but its result is too far from the exact answer."""


def check(task: Task, output) -> None:
    found = np.asarray(task.read(output), float)
    if not np.all(np.abs(found - task.answer) <= task.tolerance):
        raise WrongAnswer(f"found {found}, which is not within {task.tolerance} of {np.asarray(task.answer)}")


def timings(task: Task, key: jax.Array):
    """Yield the seconds of the first call, and then the seconds for each call in one turn after another."""
    call = jax.jit(task.run) if task.jit else task.run
    start = time.perf_counter()
    output = jax.block_until_ready(call(key))
    seconds = time.perf_counter() - start
    check(task, output)
    del output
    yield seconds

    while True:
        start, count = time.perf_counter(), 0
        while (elapsed := time.perf_counter() - start) < SECONDS_PER_TURN:
            jax.block_until_ready(call(key))
            count += 1
        yield elapsed / count


def main(folder: str, task_name: str) -> None:
    imported = pathlib.Path(jmc.__file__).resolve().parents[1]
    assert imported == pathlib.Path(folder).resolve(), f"jmc came from {imported}, not from {folder}"

    answers = sys.stdout
    sys.stdout = sys.stderr  # keeps whatever a task prints out of the answers

    def answer(**fields):
        print(json.dumps(fields), file=answers, flush=True)

    key = jax.block_until_ready(jax.random.key(0, impl="philox4x32"))  # starts JAX before any clock does
    times = timings(TASKS[task_name], key)
    answer(ready=True)
    for _ in sys.stdin:
        try:
            answer(seconds=next(times))
        except Exception as error:
            first_line = str(error).partition("\n")[0]
            answer(error=f"{type(error).__name__}: {first_line}", is_wrong=isinstance(error, WrongAnswer))


if __name__ == "__main__":
    main(*sys.argv[1:])
