"""Count gradients on the inference gym's targets. The counts do not depend on the machine."""

import argparse

import numpy as np

from benchmarks.gym import few_chains, many_chains
from benchmarks.gym.targets import TARGETS
from benchmarks.tables import print_row, print_table

# A dense metric cannot be learned in 1,000 steps of NumPyro's warm-up beyond this dimension.
MAX_DENSE = 100


def with_few_chains(targets, runs: int) -> None:
    print_table(["Target", *few_chains.SAMPLERS, "Best peer over jmc"], [])
    for name, (logdensity, dimension) in targets.items():
        costs = [
            np.median(
                [few_chains.gradients_per_draw(run, logdensity, dimension, seed) for seed in range(runs)]
            )
            if "dense" not in sampler or dimension <= MAX_DENSE
            else np.nan
            for sampler, run in few_chains.SAMPLERS.items()
        ]
        cells = ["" if np.isnan(cost) else f"{cost:,.0f}" for cost in costs]
        print_row([name, *cells, f"{np.nanmin(costs[1:]) / costs[0]:.2f}"])


def with_many_chains(targets) -> None:
    print_table(["Target", 'jmc, "auto"', "Its worst squared bias", "BlackJAX LAPS"], [])
    for name, target in targets.items():
        bias = many_chains.worst_bias(*target)
        cost, left = many_chains.ours(*target, bias, seed=0)
        print_row(
            [name, f"{cost:,.0f}", f"{left:.3f}", f"{many_chains.blackjax_laps(*target, bias, seed=0):,.0f}"]
        )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gym", description=__doc__)
    parser.add_argument("chains", choices=["few", "many"], help="4 chains, or 1,024")
    parser.add_argument("-k", default="", metavar="TEXT", help="only targets whose name contains TEXT")
    parser.add_argument(
        "--runs", type=int, default=3, help="with few chains, the median of so many (default 3)"
    )
    options = parser.parse_args()
    targets = {name: make() for name, make in TARGETS.items() if options.k in name}
    if options.chains == "few":
        with_few_chains(targets, options.runs)
    else:
        with_many_chains(targets)


if __name__ == "__main__":
    main()
