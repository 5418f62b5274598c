"""XLA's real TPU and CUDA compilers, on a machine that has neither device."""

import importlib.metadata
import os
import pathlib
import re
import shutil
import subprocess
import sys

import jax
from jax.experimental import topologies

ROOT = pathlib.Path(__file__).resolve().parents[2]
# Off the import path, so that nothing else ever loads them.
FOLDER = ROOT / "build" / "compilers" / f"jax-{jax.__version__}"
NAMES = {"gpu": "A100", "tpu": "TPU v5e"}

# By default libtpu asks a cloud's metadata server for these. It also gets a process with no network.
TPU_SETTINGS = {
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_ID": "0",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "ENABLE_RUNTIME_UPTIME_TELEMETRY": "0",
    "TPU_LOG_DIR": "disabled",
}
NO_NETWORK = ("unshare", "-n")

# NVIDIA's published figures for the A100 SXM4 with 40 GB.
KIB, MIB = 2**10, 2**20
A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 64 * KIB,
    "registers_per_core_limit": 64 * KIB,
    "shared_memory_per_block": 48 * KIB,
    "shared_memory_per_block_optin": 163 * KIB,
    "shared_memory_per_core": 164 * KIB,
    "l2_cache_size": 40 * MIB,
    "device_memory_size": 40 * KIB * MIB,
    "memory_bandwidth": 1555 * 10**9,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 8 }",
}


def why_not_isolated() -> str | None:
    """The reason that no process without a network can be started here, if there is one."""
    if not shutil.which(NO_NETWORK[0]):
        return "there is no unshare command"
    done = subprocess.run([*NO_NETWORK, "true"], capture_output=True, text=True)
    return f"unshare -n is refused: {done.stderr.strip()}" if done.returncode else None


def install(platform: str) -> bool:
    """Install the compiler that matches this JAX, unless it is there. Return whether it is there now."""
    if (FOLDER / platform).is_dir():
        return True
    if platform == "tpu":
        extra = [line for line in importlib.metadata.requires("jax") if re.search(r"extra == .tpu.$", line)]
        packages = [line.partition(";")[0] for line in extra if line.startswith("libtpu")]
    else:
        version = importlib.metadata.version("jaxlib")
        packages = [f"jax-cuda12-plugin=={version}", f"jax-cuda12-pjrt=={version}", "nvidia-cuda-nvcc-cu12"]
    partial = FOLDER / f"{platform}.partial"
    shutil.rmtree(partial, ignore_errors=True)
    print(f"Installing {' '.join(packages)}", file=sys.stderr)
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", str(partial)]
    if subprocess.run([*pip, *packages]).returncode:
        return False
    partial.rename(FOLDER / platform)
    return True


def start(platform: str, *arguments: str, **options) -> subprocess.Popen:
    """Start Python with one compiler on its path, and no network."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("XLA_", "JAX_"))}
    environment |= {"JAX_PLATFORMS": "cpu", "PYTHONPATH": f"{FOLDER / platform}{os.pathsep}{ROOT}"}
    if platform == "tpu":
        environment |= TPU_SETTINGS
    else:
        environment["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={FOLDER / platform / 'nvidia' / 'cuda_nvcc'}"
    return subprocess.Popen([*NO_NETWORK, sys.executable, *arguments], env=environment, **options)


def devices(platform: str) -> list:
    """Devices that can be compiled for and not run on. Call this in a process from `start`."""
    if platform == "tpu":
        if any(os.environ.get(name) != value for name, value in TPU_SETTINGS.items()):
            raise RuntimeError("libtpu may be loaded only in a process from compilers.start")
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices
    figures = " ".join(f"{name}: {value}" for name, value in A100.items())
    config = f'platform_name: "CUDA" device_description_str: "NVIDIA A100" gpu_device_info {{ {figures} }}'
    return topologies.get_topology_desc("a100", "cuda", topology="1x1x1", target_config=config).devices
