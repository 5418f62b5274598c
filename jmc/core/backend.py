"""The sizes and device layouts that suit the hardware."""

import jax
from jax.sharding import Mesh

AXIS = "runs"


def on_cpu() -> bool:
    """Whether programs are being traced for a CPU. Every choice of layout or block size asks here."""
    return jax.default_backend() == "cpu"


def block_elements() -> int:
    """How many numbers one array of a loop's body should hold: cache-sized, or enough to fill a GPU."""
    return 2**17 if on_cpu() else 2**24


def flat_mesh(mesh: Mesh) -> Mesh:
    """The devices of `mesh` along one axis, `AXIS`."""
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh; got {type(mesh).__name__}")
    return Mesh(mesh.devices.reshape(-1), (AXIS,))
