"""Count the gradients that `hmc` takes with its defaults, warm-up included, for each effective draw.

The draws are those of the worst coordinate or its square. The counts do not depend on the machine.
"""

import argparse
import pathlib

import jax
import jax.numpy as jnp
import numpy as np

import jmc
from benchmarks.tables import print_row, print_table
from benchmarks.warmup.targets import targets


def one_run(key, logdensity, starts):
    """The gradients for each effective draw, whether the run is flagged, and whether it had a divergence."""
    chains = jmc.mcmc.sample(key, jmc.mcmc.hmc(logdensity), starts, num_samples=1000, per_chain=True)
    x = jnp.concatenate([leaf.reshape(*leaf.shape[:2], -1) for leaf in jax.tree.leaves(chains.samples)], -1)
    x -= x.mean(axis=(0, 1), keepdims=True)
    worst = jnp.min(jmc.diagnostics.ess(jnp.concatenate([x, x**2], -1), "mean"))
    return chains.num_evaluations / worst, chains.expectation().status != 0, chains.num_divergent.any()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.warmup", description=__doc__)
    parser.add_argument("data", nargs="?", type=pathlib.Path, help="a folder that holds posteriordb/")
    parser.add_argument("-k", default="", metavar="TEXT", help="only targets whose name contains TEXT")
    parser.add_argument("--runs", type=int, default=20, help="for each target (default 20)")
    options = parser.parse_args()
    print_table(["Target", "Gradients, median", "worst", "Runs flagged", "Runs with a divergence"], [])
    for name, make in targets(options.data).items():
        if options.k not in name:
            continue
        with jax.enable_x64(name == "gp_pois_regr"):
            run = jax.jit(lambda key, target=make(): one_run(key, *target))  # noqa: B008
            keys = jax.random.split(jax.random.key(0, impl="philox4x32"), options.runs)
            costs, flagged, diverged = np.array([jax.device_get(run(key)) for key in keys]).T
        counts = [f"{x.sum():.0f} of {options.runs}" for x in (flagged, diverged)]
        print_row([name, f"{np.median(costs):.0f}", f"{costs.max():.0f}", *counts])


if __name__ == "__main__":
    main()
