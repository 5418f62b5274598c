"""What only real processes can show: a kill, several devices and two hosts."""

import contextlib
import json
import os
import pathlib
import signal
import socket
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

import jmc
from jmc.experiments import hosts

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")

SWEEP = "run mine.py:wait --set runs=45 --set batch_size=10 --set n=50 --set sweep.rate=[1,3]"

# Gloo, which carries the CPU's collectives, would listen on the address of the machine's name.
ON_LOOPBACK = """
import functools, sys
from jaxlib import _jax
from jmc.experiments.cli import main
_jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
sys.exit(main())
"""

# Stalls in the third write after the manifest's, with the batch's file half written.
STALLING = """
import itertools, os, pathlib, sys, time
from jmc.experiments.cli import main
writes = itertools.count()
def fsync(file):
    if next(writes) == 3:
        os.ftruncate(file, 50)
        pathlib.Path("stalled").touch()
        time.sleep(300)
os.fsync = fsync
sys.exit(main())
"""


@pytest.fixture
def start(folder):
    """Starts the command in a process of its own, which does not outlive the test."""
    with contextlib.ExitStack() as stack:

        def start(line, devices, script=None):
            root = str(pathlib.Path(jmc.__file__).parents[1])
            env = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
            env.update(JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES=str(devices), PYTHONPATH=root)
            launch = [sys.executable, *(["-c", script] if script else ["-m", "jmc"]), *line.split()]
            process = subprocess.Popen(
                launch, env=env, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        yield start


def finish(process):
    out, err = process.communicate(timeout=300)
    return process.returncode, out, err


def stop_midway(process, folder, number):
    deadline = time.monotonic() + 300
    while not (folder / "stalled").exists():
        assert process.poll() is None, finish(process)
        assert time.monotonic() < deadline
        time.sleep(0.05)
    (folder / "stalled").unlink()
    process.send_signal(number)
    return finish(process)[0]


@pytest.mark.slow
def test_four_devices_resume_after_a_kill_with_identical_numbers(start, command, folder):
    assert stop_midway(start(f"{SWEEP} --out out", 4, STALLING), folder, signal.SIGKILL) == -signal.SIGKILL
    assert len(jmc.load("out", partial=True).at(rate=1)["time"]) == 20
    assert stop_midway(start(f"{SWEEP} --out out", 4, STALLING), folder, signal.SIGTERM) == 130
    code, _, err = finish(start(f"{SWEEP} --out out", 4))
    assert (code, "40 of 90 runs are already stored" in err) == (0, True)

    assert finish(start(f"{SWEEP} --out whole", 4))[0] == command(f"{SWEEP} --out here").code == 0
    assert [each["devices"] for each in jmc.load("out").environments] == [4]
    np.testing.assert_array_equal(jmc.load("out")["time"], jmc.load("whole")["time"])
    np.testing.assert_allclose(jmc.load("out")["time"], jmc.load("here")["time"], rtol=1e-5)


@pytest.mark.slow
def test_two_hosts_match_one_device(start, command, folder):
    with socket.create_server(("127.0.0.1", 0)) as server:
        cluster = f"--coordinator 127.0.0.1:{server.getsockname()[1]} --num-processes 2 --json"
    processes = [start(f"{SWEEP} --out host{i} {cluster} --process-id {i}", 2, ON_LOOPBACK) for i in range(2)]
    first, second = map(finish, processes)
    assert (first[0], second[0]) == (0, 0), first[2] + second[2]
    assert [point["runs"] for point in json.loads(first[1])["points"]] == [45, 45]
    assert not second[1]
    assert not (folder / "host1").exists()

    command(f"{SWEEP} --out here")
    (environment,) = jmc.load("host0").environments
    assert (environment["hosts"], environment["devices"]) == (2, 4)
    np.testing.assert_allclose(jmc.load("host0")["time"], jmc.load("here")["time"], rtol=1e-5)


def test_a_cluster_is_looked_for_only_on_request(command, monkeypatch):
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda *args, **options: calls.append(options))
    monkeypatch.setattr(hosts.signal, "signal", lambda *_: None)
    monkeypatch.setenv("SLURM_JOB_ID", "1")
    line = "run mine.py:wait --set runs=1"

    assert command(line).code == 0
    assert command(f"{line} --coordinator 127.0.0.1:1").code == 2
    assert command(f"{line} --coordinator 127.0.0.1:1 --num-processes 2 --process-id 2").code == 2
    assert not calls
    command(f"{line} --coordinator 127.0.0.1:1 --num-processes 1 --process-id 0")
    command(f"{line} --detect-cluster")
    assert calls == [
        {"cluster_detection_method": "deactivate", "coordinator_bind_address": "127.0.0.1:1"},
        {"cluster_detection_method": None, "coordinator_bind_address": None},
    ]


@pytest.mark.parametrize(
    ("address", "flags", "environment", "claimed"),
    [
        ("127.0.0.1", "", {}, [1]),
        ("127.0.0.1", "", {"CUDA_VISIBLE_DEVICES": "3"}, None),
        ("127.0.0.1", "", {"JAX_LOCAL_DEVICE_IDS": "2"}, None),
        ("node0", "", {}, None),
        ("node0", "--local-devices 2,3", {}, [2, 3]),
        ("node0", "", {"SLURM_LOCALID": "3", "SLURM_STEP_TASKS_PER_NODE": "4(x2)"}, [3]),
        ("node0", "", {"SLURM_LOCALID": "0", "SLURM_STEP_TASKS_PER_NODE": "1(x2)"}, None),
        ("node0", "", {"SLURM_LOCALID": "2", "SLURM_NODEID": "1", "SLURM_STEP_TASKS_PER_NODE": "1,4"}, [2]),
        ("node0", "", {"SLURM_LOCALID": "0", "SLURM_NODEID": "0", "SLURM_STEP_TASKS_PER_NODE": "1,4"}, None),
        (
            "node0",
            "",
            {"SLURM_LOCALID": "0", "SLURM_NODEID": "2", "SLURM_STEP_TASKS_PER_NODE": "4(x2),1"},
            None,
        ),
        ("node0", "", {"SLURM_LOCALID": "2", "SLURM_STEP_TASKS_PER_NODE": "1,4"}, [2]),
        ("node0", "", {"LOCAL_RANK": "1", "LOCAL_WORLD_SIZE": "2", "CUDA_VISIBLE_DEVICES": "4,5"}, [1]),
        ("node0", "", {"LOCAL_RANK": "1", "LOCAL_WORLD_SIZE": "2", "CUDA_VISIBLE_DEVICES": "5"}, None),
    ],
)
def test_processes_on_one_node_take_a_gpu_each(command, monkeypatch, address, flags, environment, claimed):
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda *args, **options: calls.append(options))
    monkeypatch.setattr(hosts.signal, "signal", lambda *_: None)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    line = f"run mine.py:wait --set runs=1 --coordinator {address}:1 --num-processes 2 --process-id 1"
    assert command(f"{line} {flags}").code == 0
    assert calls[0].get("local_device_ids") == claimed
    assert command(f"{line} --local-devices 0,0").code == 2
