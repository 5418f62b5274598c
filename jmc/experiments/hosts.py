"""Devices and hosts. Each computes a share of every batch; only the first host touches the folder."""

import contextlib
import hashlib
import os
import re
import signal
import sys
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.typing import NDArray

from jmc import backend
from jmc.experiments.errors import InputError

# Where Slurm, Open MPI and torchrun put a process's number on its node, and how many that node has.
_LAUNCHERS = (
    ("SLURM_LOCALID", "SLURM_STEP_TASKS_PER_NODE"),
    ("OMPI_COMM_WORLD_LOCAL_RANK", "OMPI_COMM_WORLD_LOCAL_SIZE"),
    ("LOCAL_RANK", "LOCAL_WORLD_SIZE"),
)


def count_cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def use_cores(count: int) -> None:
    """Make `count` CPU devices, since XLA runs a small loop on one core.

    A number that the user chose stands, and so does that of a backend that is already running.
    """
    if jax.config.values["jax_num_cpu_devices"] > 0 or "device_count" in os.environ.get("XLA_FLAGS", ""):
        return
    with contextlib.suppress(RuntimeError):
        jax.config.update("jax_num_cpu_devices", count)


def connect(
    coordinator: str | None, num_processes: int | None, process_id: int | None, detect: bool, gpus: str | None
) -> None:
    """Join the other hosts. JAX looks for a cluster only if `detect` asks it to."""
    if not detect and (coordinator is None or num_processes is None or process_id is None):
        raise InputError("give --coordinator, --num-processes and --process-id together, or --detect-cluster")
    host, _, port = (coordinator or "").rpartition(":")
    if coordinator is not None and not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError(f"--coordinator: write HOST:PORT, not {coordinator!r}")
    if num_processes is not None and not 0 <= (process_id or 0) < num_processes:
        raise InputError("--process-id: must be at least 0 and below --num-processes")
    is_loopback = host in ("127.0.0.1", "localhost", "[::1]")
    own = _own_gpus(gpus, process_id if is_loopback and num_processes != 1 else None)
    claim: dict[str, Any] = {} if own is None else {"local_device_ids": own}
    # Stopping is always safe, and a host that stopped gracefully would wait for the others.
    jax.config.update("jax_enable_preemption_service", False)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)
    jax.distributed.initialize(
        coordinator,
        num_processes,
        process_id,
        cluster_detection_method=None if detect else "deactivate",
        # JAX would listen on every interface, even for a coordinator that only this machine can reach.
        coordinator_bind_address=coordinator if is_loopback else None,
        **claim,
    )
    if jax.process_count() > 1 and sys.stdout is sys.__stdout__:
        # The CPU's collectives log to descriptor 1, so the results move to one of their own.
        sys.stdout = os.fdopen(os.dup(1), "w", errors="backslashreplace")
        os.dup2(2, 1)


def _own_gpus(given: str | None, local_rank: int | None) -> list[int] | None:
    """The GPUs of its node that this process takes; None leaves that to JAX, which may take them all.

    Processes that are known to share a node take one each. `local_rank` is given if all are on this one.
    """
    if given is not None:
        numbers = [number.strip() for number in given.split(",")]
        if not all(map(str.isdecimal, numbers)) or len(set(map(int, numbers))) < len(numbers):
            raise InputError(f"--local-devices: write different GPU numbers, such as 0 or 2,3; not {given!r}")
        return [int(number) for number in numbers]
    if os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    for rank_name, size_name in _LAUNCHERS:
        rank, size = os.environ.get(rank_name, ""), _processes_on_this_node(os.environ.get(size_name, ""))
        if rank.isdecimal() and size > 1:
            # Too few for all means that the launcher has shared them out already.
            return [int(rank)] if visible is None or len(visible.split(",")) >= size else None
    return None if local_rank is None or visible is not None else [local_rank]


def _processes_on_this_node(counts: str) -> int:
    """Read a launcher's count. Slurm lists one for every node: "2(x3),1" stands for 2, 2, 2 and 1."""
    each_node: list[int] = []
    for count, repeats in re.findall(r"(\d+)(?:\(x(\d+)\))?", counts):
        each_node += [int(count)] * int(repeats or 1)
    node = os.environ.get("SLURM_NODEID", "")
    if node.isdecimal() and int(node) < len(each_node):
        return each_node[int(node)]
    return max(each_node, default=0)  # if the node is unknown, it may be the fullest


def hush_compiler() -> None:
    """Unless the user has chosen a level of logging, drop XLA's notices, as of an old partitioner."""
    if (os.environ.get("TF_CPP_MIN_LOG_LEVEL"), jax.config.values["jax_logging_level"]) == ("1", "NOTSET"):
        jax.config.update("jax_logging_level", "ERROR")


def mesh() -> Mesh:
    """Every device along one axis, the first host's first."""
    return Mesh(np.array(sorted(jax.devices(), key=lambda device: device.process_index)), (backend.AXIS,))


def _identity(array: Array) -> Array:
    return array


def _whole(array: Array) -> NDArray[Any]:
    """A copy on every host of an array that is spread over the mesh.

    This is the only exchange between hosts, and one ends before the next begins. In JAX 0.12, the gather and
    broadcast of `multihost_utils` hang here when each host has two CPU devices.
    """
    copies = jax.jit(_identity, out_shardings=NamedSharding(mesh(), PartitionSpec()))(array)
    return np.asarray(jax.block_until_ready(copies))


def _exchange(numbers: NDArray[Any]) -> NDArray[Any]:
    """The vector that each host passed, in a row for each of its devices."""
    sharding = NamedSharding(mesh(), PartitionSpec(backend.AXIS))
    shape = (jax.device_count(), len(numbers))
    return _whole(jax.make_array_from_callback(shape, sharding, lambda _: numbers[None]))


def all_agree(text: str) -> bool:
    """Whether every host passed the same text."""
    if jax.process_count() == 1:
        return True
    digest = np.frombuffer(hashlib.sha256(text.encode()).digest(), np.uint32)
    return bool(np.all(_exchange(digest) == digest))


def broadcast(first: int = 0, second: int = 0) -> tuple[int, int]:
    """The two numbers that the first host passed."""
    if jax.process_count() > 1:
        first, second = _exchange(np.array([first, second], np.int32))[0].tolist()
    return first, second


def gather(arrays: Mapping[str, Array]) -> dict[str, NDArray[Any]]:
    """Bring the shares of all devices to this host."""
    # This wait can be interrupted, which the one inside a transfer cannot.
    jax.block_until_ready(arrays)
    if jax.process_count() > 1:
        return {name: _whole(array) for name, array in arrays.items()}
    return {name: np.asarray(array) for name, array in arrays.items()}


def memory_per_device() -> float:
    """How many bytes one device can hold; infinite if that is unknown."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return float(limit)
    if jax.default_backend() == "cpu" and hasattr(os, "sysconf"):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / jax.local_device_count()
    return float("inf")
