"""Compile cases for one platform, and print a line of JSON for each. `compilers.start` runs this."""

import faulthandler
import json
import pathlib
import sys
import time

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from benchmarks.accelerators import compilers
from benchmarks.accelerators.programs import Program

GIVE_UP_SECONDS = {"float32": 600, "float64": 900}


def compile_case(case, platform: str, devices: list, dump: str) -> dict:
    mesh = Mesh(np.array(devices[: case.chips]), ("chips",))
    whole = NamedSharding(mesh, PartitionSpec())
    key = jax.eval_shape(lambda: jax.random.key(0, impl=case.key))
    inputs = [(key.shape, key.dtype), *((shape, jax.numpy.result_type(float)) for shape in case.inputs)]
    options = {"mesh": mesh} if case.chips > 1 else {}
    start = time.perf_counter()
    lowered = jax.jit(lambda *args: case.run(*args, **options)).lower(
        *(jax.ShapeDtypeStruct(*described, sharding=whole) for described in inputs)
    )
    compiled = lowered.compile()
    seconds, text = time.perf_counter() - start, compiled.as_text()
    if dump:
        pathlib.Path(dump, f"{case.name}.{platform}.txt").write_text(text)
    memory = compiled.memory_analysis().temp_size_in_bytes
    return {**Program(text).counts(platform), "memory": memory, "seconds": seconds}


def main(platform: str, precision: str, dump: str, *names: str) -> None:
    devices = compilers.devices(platform)
    jax.default_backend = lambda: platform  # by which jmc chooses its layouts
    jax.config.update("jax_enable_x64", precision == "float64")
    from benchmarks.accelerators.cases import CASES

    for name in names:
        faulthandler.dump_traceback_later(GIVE_UP_SECONDS[precision], exit=True)
        try:
            row = compile_case(CASES[name], platform, devices, dump)
        except Exception as error:
            is_refusal = isinstance(error, NotImplementedError) and "float64" in str(error)
            row = {"refused" if is_refusal else "error": f"{type(error).__name__}: {error}"[:400]}
        print(json.dumps(row), flush=True)
        jax.clear_caches()


if __name__ == "__main__":
    main(*sys.argv[1:])
