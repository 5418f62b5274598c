"""Start a worker process for each side, and time one task on both in alternation."""

import contextlib
import json
import os
import pathlib
import subprocess
import sys

from benchmarks.against.verdicts import Measurement, Times

CHECKOUT = pathlib.Path(__file__).resolve().parents[2]


class TaskError(Exception):
    """A task raised an error, or gave a wrong answer, with the jmc in `folder`."""

    def __init__(self, folder: pathlib.Path, message: str, is_wrong: bool = False):
        super().__init__(message)
        self.folder = folder
        self.is_wrong = is_wrong


class WorkerDied(Exception):
    """A worker ended without an answer, as when its jmc cannot be imported."""


class Worker:
    """A fresh process that has the checkout's tasks, and the jmc that is in `folder`."""

    def __init__(self, folder: pathlib.Path, task_name: str):
        self.folder = folder
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join([str(folder), str(CHECKOUT)]),
            "JAX_ENABLE_COMPILATION_CACHE": "false",
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # two workers may share a GPU
        }
        # -P keeps the current folder, which may hold another jmc, off the import path.
        command = [sys.executable, "-P", "-m", "benchmarks.against.worker", str(folder), task_name]
        self.process = subprocess.Popen(
            command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )

    def read(self) -> dict:
        line = self.process.stdout.readline()
        if not line:
            side = "checkout" if self.folder == CHECKOUT else "commit"
            raise WorkerDied(f"the worker for the {side} ended with exit code {self.process.wait()}")
        return json.loads(line)

    def time(self) -> float:
        """The seconds that the first call takes, and from then on those that a later call takes."""
        print(file=self.process.stdin, flush=True)
        answer = self.read()
        if "error" in answer:
            raise TaskError(self.folder, answer["error"], answer["is_wrong"])
        return answer["seconds"]

    def close(self) -> None:
        self.process.kill()
        self.process.communicate()


@contextlib.contextmanager
def ready_worker(folder: pathlib.Path, task_name: str):
    with contextlib.closing(Worker(folder, task_name)) as worker:
        worker.read()
        yield worker


def measure(old_folder: pathlib.Path, task_name: str, rounds: int) -> Measurement:
    """Time a first call on each side, and then `rounds` turns of later calls. One side runs at a time."""
    with ready_worker(CHECKOUT, task_name) as new, ready_worker(old_folder, task_name) as old:
        # The checkout starts, so that its answer is checked even if the commit lacks the task.
        first_call = Times(new=new.time(), old=old.time())
        turns = []
        for number in range(rounds):
            order = (old, new) if number % 2 == 0 else (new, old)
            seconds = {worker: worker.time() for worker in order}
            turns.append(Times(old=seconds[old], new=seconds[new]))
    return Measurement(first_call, turns)
