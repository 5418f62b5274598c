"""Run jmc on generated problems with exact answers, and count what it gets right, flags, refuses or misses.

Each program that fails is printed as a script that repeats its worst case. Exits with 1 if, for some method
and family, unflagged runs are wrong or fail to cover more often than chance explains.
"""

import argparse
import multiprocessing
import secrets
import sys
from concurrent.futures import ProcessPoolExecutor

import jax

from benchmarks.generated import GENERATORS
from benchmarks.generated.kinds import kind_of
from benchmarks.generated.report import grouped, shortfalls, table, worst_script
from benchmarks.generated.running import Verdict, run_in_a_worker


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.generated", description=__doc__)
    parser.add_argument("-k", default="", metavar="TEXT", help='only where "method: family" contains TEXT')
    parser.add_argument("--seed", type=int, default=secrets.randbits(31), help="default: a new one")
    parser.add_argument("--rounds", type=int, default=1, help="multiplies the number of programs (default 1)")
    parser.add_argument("--jobs", type=int, default=2, help="processes (default 2)")
    parser.add_argument("--float64", action="store_true", help="in place of float32")
    parser.add_argument("--verbose", action="store_true", help="also print scripts of flags and refusals")
    options = parser.parse_args()
    tasks = [
        (name, options.seed, index, options.float64)
        for name, generator in GENERATORS.items()
        if options.k.lower() in name.lower()
        for index in range(options.rounds * generator.num_programs)
    ]
    if not tasks:
        parser.error(f"nothing to run: no method or family contains {options.k!r}, or --rounds is below 1")

    print(f"JAX {jax.__version__}, seed {options.seed}, {len(tasks)} programs", flush=True)
    outcomes, also = [], (Verdict.FLAGGED, Verdict.REFUSED) * options.verbose
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        for found in pool.map(run_in_a_worker, *zip(*tasks, strict=True)):
            outcomes += found
            if script := worst_script(found, also):
                print(
                    f"\n## {found[0].generator}, program {found[0].program}\n\n```python\n{script}\n```",
                    flush=True,
                )

    by_generator = grouped(outcomes, lambda outcome: [outcome.generator])
    by_method = grouped(outcomes, lambda outcome: [outcome.generator.partition(":")[0]])
    by_disguise = grouped(outcomes, lambda outcome: outcome.disguises or ["none"])
    by_kind = grouped(outcomes, lambda outcome: [kind_of(outcome.generator)])
    print("", table("kind of method", by_kind | {"All": outcomes}), sep="\n")
    print("", table("method", by_method), sep="\n")
    print("", table("method: family", by_generator), sep="\n")
    print("", table("disguise", by_disguise), sep="\n")
    return int(any(map(shortfalls, by_generator.values())))


if __name__ == "__main__":
    sys.exit(main())
