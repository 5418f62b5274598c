"""One compiled program, which does a batch of runs at any value of the swept floats."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jmc import backend, problems
from jmc.autodiff.rules import expecting_derivatives
from jmc.execution.batching import fitting_batch_size, replicate
from jmc.experiments import hosts, provenance
from jmc.experiments.config import Config
from jmc.experiments.fingerprint import Mark, fingerprint
from jmc.experiments.outputs import outputs_of

BATCH_BYTES, BATCH_SECONDS = 2**25, 120


class Program:
    """A problem with its static parameters fixed. Building one traces it, which finds most faults.

    Attributes:
        shapes: The shape and type of each output of one run, in the order that the run gives them.
        width: How many runs to vectorise together.
    """

    def __init__(
        self,
        problem: problems.Problem,
        config: Config,
        static: Mapping[str, Any],
        floats: Mapping[str, float],
    ) -> None:
        self._config, self._floats = config, dict(floats)
        self._compiled: Any = None
        self.width = 1
        self.shapes: dict[str, jax.ShapeDtypeStruct] = {}

        def one_run(key: Array, floats: dict[str, Array]) -> dict[str, Array]:
            # No built-in problem differentiates an estimate, and tracing the rules for that takes time.
            with expecting_derivatives(config.problem not in problems.names()):
                outputs = outputs_of(problem.run(key, **static, **floats))
            self.shapes = {name: jax.ShapeDtypeStruct(x.shape, x.dtype) for name, x in outputs.items()}
            return outputs

        self._run = jax.jit(one_run)
        self._key_data = np.asarray(jax.random.key_data(root_key(config)))

        def measure(key: Array, floats: dict[str, Array]) -> None:
            self.width = problem.vectorized_runs or fitting_batch_size(self._run, key, floats)
            self._trace = self._run.trace(key, floats).jaxpr

        # Among the devices, as it will run: JAX would trace it again for another mesh.
        with self._settings():
            jax.eval_shape(
                self._batch(measure, jax.device_count(), 1), self._key_data, np.uint32(0), self._floats
            )

    def _batch(self, run: Callable[..., Any], size: int, width: int) -> Callable[..., Any]:
        """The seed is an argument of the program, so that one on disk serves every seed."""
        mesh = hosts.mesh() if jax.device_count() > 1 else None

        def batch(key_data: Array, first: Array, floats: dict[str, Array]) -> Any:
            key = jax.random.wrap_key_data(key_data, impl=self._config.key_impl)
            return replicate(
                lambda key: run(key, floats), key, size, batch_size=width, mesh=mesh, first_run=first
            )

        return batch

    @contextlib.contextmanager
    def _settings(self) -> Iterator[None]:
        partitioner = (
            backend.partitioning_philox(False) if jax.device_count() > 1 else contextlib.nullcontext()
        )
        with partitioner, jax.enable_x64(self._config.precision == "float64"):
            yield

    @property
    def bytes_per_run(self) -> int:
        """How much one run stores."""
        return sum(math.prod(x.shape) * x.dtype.itemsize for x in self.shapes.values())

    @functools.cached_property
    def fingerprint(self) -> Mark:
        """Of what one run computes."""
        return fingerprint(self._trace, list(self.shapes))

    @functools.cached_property
    def record(self) -> dict[str, Any]:
        """What a folder keeps of that."""
        digest = None if self.fingerprint.is_opaque else self.fingerprint.digest
        return {"digest": digest, "basis": provenance.basis(list(self._floats))}

    @functools.cached_property
    def seconds_per_run(self) -> float | None:
        """A rough guess, for one device; None on an accelerator."""
        return backend.seconds_on_a_core(self._trace)

    @property
    def is_compiled(self) -> bool:
        """Whether it is ready to run."""
        return self._compiled is not None

    def default_batch_size(self, runs: int) -> int:
        """About a sixteenth of the runs, but enough to keep each device busy, and little to lose or hold."""
        devices = jax.device_count()
        least, most = backend.on_cpu_else((64, 8192), (4096, 65536))
        share = min(max(runs // (16 * devices), min(least, self.width)), most)
        share = max(1, min(share, BATCH_BYTES // (self.bytes_per_run * devices)))
        share = max(1, min(share, int(BATCH_SECONDS / max(self.seconds_per_run or 0, 1e-6))))
        num_batches = -(-runs // (share * devices))
        return -(-runs // (num_batches * devices)) * devices

    def compile(self, batch_size: int, is_brief: bool = False) -> None:
        """Compile for batches of this size, unless that is done. A shorter batch is cut from a full one.

        If the whole experiment `is_brief`, compiling quickly matters more than running quickly.
        """
        if self.is_compiled:
            return
        padded = batch_size + -batch_size % jax.device_count()  # equal shares, so devices exchange nothing
        with self._settings():
            batch = jax.jit(self._batch(self._run, padded, self.width))
            options = backend.on_cpu_else(backend.quick_compilation(), {}) if is_brief else {}
            compiled = batch.lower(self._key_data, np.uint32(0), self._floats).compile(options)
        if memory := compiled.memory_analysis():
            needed, limit = memory.temp_size_in_bytes + memory.output_size_in_bytes, hosts.memory_per_device()
            if needed > limit:
                raise MemoryError(
                    f"a batch needs {needed / 1e9:,.1f} GB on a device that has {limit / 1e9:,.1f} GB; "
                    "lower the sizes under [params], or batch_size"
                )
        self._compiled = compiled

    def release(self) -> None:
        """Drop the compiled code, of which a process can hold only so much."""
        self._compiled = None

    def __call__(self, first: int, floats: Mapping[str, float]) -> dict[str, NDArray[Any]]:
        """The outputs of the batch that begins with run number `first`."""
        outputs = hosts.gather(self._compiled(self._key_data, np.uint32(first), dict(floats)))
        return {name: outputs[name] for name in self.shapes}


def root_key(config: Config) -> Array:
    """The key from which run i takes `fold_in(key, i)`, at every point of the sweep."""
    return jax.random.key(config.seed, impl=config.key_impl)
