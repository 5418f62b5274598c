"""The fused kernels of the largest programs. At 10 to 15 ms each, they set the time of a first call."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jmc
from jmc.autodiff.rules import expecting_derivatives
from jmc.problems import modes

# The release whose counts are the baselines, and the JAX that compiled it. Other versions fuse otherwise.
BASELINE, BASELINE_JAX = "eae60ba", "0.12.2"
COLUMNS = ["Program, 10 dimensions", "Fused kernels", f"At {BASELINE}", "Share", "Aim"]


class Case(NamedTuple):
    """`run(key)` should compile to at most `aim` times its `baseline` count of kernels."""

    run: Callable
    baseline: int
    aim: float


def tuned_hmc(key):
    kernel = jmc.mcmc.hmc(lambda x: -0.5 * jnp.sum(x**2))
    return jmc.mcmc.sample(key, kernel, jnp.ones(10), num_samples=1000).expectation()


def vegas(key):
    def peak(x):
        return jnp.exp(-100 * jnp.sum((x - 0.5) ** 2))

    return jmc.integrate(key, peak, np.zeros(10), np.ones(10), num_samples=180_000, method="vegas")


CASES = {
    "`smc`": Case(lambda key: jmc.smc(key, *modes.mixture(10), num_particles=4096), baseline=762, aim=0.6),
    "`parallel_tempering`": Case(
        lambda key: jmc.parallel_tempering(key, *modes.mixture(10), num_samples=1000), baseline=995, aim=0.6
    ),
    "Tuned `hmc` with its `expectation`": Case(tuned_hmc, baseline=410, aim=0.7),
    "VEGAS+": Case(vegas, baseline=389, aim=0.7),
}


def count_kernels(run: Callable) -> int:
    """Count the fusions of `run(key)`, traced without derivative rules as a call outside `jit` is."""
    with expecting_derivatives(False):
        lowered = jax.jit(run).lower(jax.random.key(0, impl="philox4x32"))
    # XLA fuses before LLVM optimises, so skipping that leaves the count as it is.
    return lowered.compile({"xla_backend_optimization_level": 0}).as_text().count(" fusion(")


def kernel_rows(text: str):
    """The cells of each row whose name contains `text`, and whether it meets its aim."""
    is_comparable = jax.__version__ == BASELINE_JAX and jax.default_backend() == "cpu"
    for name, case in CASES.items():
        if text.lower() in f"{name} kernels".lower():
            count = count_kernels(case.run)
            share = count / case.baseline
            aim = f"{case.aim:.0%}" if is_comparable else f"only on a CPU with JAX {BASELINE_JAX}"
            yield (
                [name, str(count), str(case.baseline), f"{share:.0%}", aim],
                share <= case.aim or not is_comparable,
            )
