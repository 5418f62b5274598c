"""Spin models beside dwave-samplers, and assignments beside Numba. Each has a thread on each core."""

import concurrent.futures
import math
import os

import dimod
import jax
import jax.numpy as jnp
import numba
import numpy as np
from dwave.samplers import SimulatedAnnealingSampler

import jmc
from benchmarks.timing import DATA, Comparison, Entry, floor, philox, timed_compile
from jmc.ising import sweeps
from jmc.ising.model import hamiltonian_of
from jmc.readers.graphs import read_gset
from jmc.readers.qaplib import read_qaplib

CORES = os.cpu_count()
POOL = concurrent.futures.ThreadPoolExecutor(CORES)
SWEEPS = 1000
# Cuts that dwave-samplers reaches in some but under half of its runs, at its default of 1,000 sweeps.
GOALS = {"G1": 11_615, "G11": 562, "G14": 3050, "G22": 13_340}


def on_each_core(fn):
    """A call of `fn(seed)` on every core at once, with the results joined."""
    return lambda: np.concatenate(list(POOL.map(lambda seed: np.asarray(fn(seed)), range(CORES))))


def compiled(fn):
    """A call of `fn(key)` on every core at once, and the seconds that compiling it took."""
    program, seconds = timed_compile(fn, philox())
    return on_each_core(lambda seed: program(philox(seed))), seconds


def time_to_goal(title, edges, weights, goal, target, peer_runs):
    """The unit of work is the runs that reach the energy `goal` at least once with probability 0.99."""
    model = jmc.ising.Model(weights, edges=edges)
    theirs = dimod.BQM({}, dict(zip(map(tuple, edges.tolist()), weights.tolist(), strict=True)), 0, "SPIN")

    def by_dwave(seed):
        found = SimulatedAnnealingSampler().sample(theirs, num_reads=peer_runs, num_sweeps=SWEEPS, seed=seed)
        return found.record.energy

    def by_jmc(key):
        return jmc.ising.anneal(key, model, num_sweeps=SWEEPS, num_runs=128).energy

    def noise_and_fields(key):
        hamiltonian, keys = (
            jax.tree.map(jnp.asarray, hamiltonian_of(model)),
            jax.random.split(key, (SWEEPS, 128)),
        )

        def sweep(state, keys):
            return hamiltonian.sweep(state, sweeps.thresholds(hamiltonian, keys, jnp.ones(())))[0], None

        return jax.lax.scan(sweep, sweeps.random_state(hamiltonian, keys[0]), keys)[0][0]

    def entry(name, fn, **options):
        energies = fn()
        share = np.mean(energies <= goal)
        needed = math.log(0.01) / math.log1p(-min(share, 0.99))
        remark = f"{share:.0%} of {len(energies)} runs reach it; mean energy {energies.mean():.0f}"
        return Entry(name, fn, (), lambda _: remark, jit=False, work=len(energies) / needed, **options)

    run_jmc, compile_time = compiled(by_jmc)
    run_floor, _ = compiled(noise_and_fields)
    ours = entry("jmc", run_jmc, compile_time=compile_time)
    bare = floor(run_floor)
    bare.jit, bare.work = False, ours.work
    return Comparison(
        title, [ours, entry("dwave-samplers", on_each_core(by_dwave), target=target), bare], unit="success"
    )


def cuts(name):
    edges, weights, _ = read_gset(DATA / "gset" / f"{name}.txt")
    return time_to_goal(
        f"a cut of {GOALS[name]:,} in {name}", edges, weights, weights.sum() - 2 * GOALS[name], 5, 64
    )


def dense():
    edges = np.argwhere(np.tri(1000, k=-1))
    weights = np.random.default_rng(0).choice([-1, 1], len(edges))
    return time_to_goal("an energy of -23,750 in 1,000 dense spins", edges, weights, -23_750, 2, 16)


@numba.njit
def compiled_run(flows, distances, steps, temperature, cooling):
    """The same moves and temperatures as a compiled loop, for symmetric matrices with zero diagonals."""
    n, cost = len(flows), np.sum(flows * distances)
    order, best, lowest = np.arange(n).astype(np.uint32), np.arange(n).astype(np.uint32), cost
    for _ in range(steps):
        i, j = int(np.random.random() * n), int(np.random.random() * (n - 1))
        j += j >= i
        a, b = order[i], order[j]
        rise = 2 * flows[i, j] * distances[a, b]
        for k in range(n):
            rise += (flows[i, k] - flows[j, k]) * (distances[b, order[k]] - distances[a, order[k]])
        if rise <= 0 or np.random.random() < np.exp(-2 * rise / temperature):
            order[i], order[j], cost = b, a, cost + 2 * rise
            if cost < lowest:
                best[:], lowest = order, cost
        temperature *= cooling
    return lowest


@numba.njit(parallel=True)
def compiled_swaps(flows, distances, runs, steps, hot, cold):
    costs = np.empty(runs)
    for run in numba.prange(runs):
        np.random.seed(run)
        costs[run] = compiled_run(flows, distances, steps, hot, (cold / hot) ** (1 / (steps - 1)))
    return costs


def assignments():
    (flows, distances), runs, steps, hot, cold = (
        read_qaplib(DATA / "qaplib" / "nug30.dat"),
        512,
        20_000,
        25.0,
        4.0,
    )

    def anneal(key, runs=runs // CORES):
        return jmc.anneal(
            key,
            lambda order: jnp.sum(flows * jnp.asarray(distances, float)[order][:, order]),
            jmc.moves.swap(flows, distances),
            np.arange(len(flows)),
            num_steps=steps,
            num_runs=runs,
            temperature=jmc.schedules.geometric(hot, cold, steps),
        ).energy

    def peer():
        numba.set_num_threads(numba.config.NUMBA_NUM_THREADS)
        return compiled_swaps(flows, distances, runs, steps, hot, cold)

    reference = peer()

    def verify(costs):
        assert abs(np.mean(costs) - reference.mean()) < 5 * reference.std() * (2 / runs) ** 0.5
        return f"mean cost {np.mean(costs):.0f}"

    run_jmc, compile_time = compiled(anneal)
    entries = [
        Entry("jmc", run_jmc, (), verify, jit=False, compile_time=compile_time),
        Entry("jmc, one call", lambda key: anneal(key, runs), (philox(),), verify),
        Entry("Numba, on all cores", peer, (), verify, jit=False, target=1),
    ]
    return Comparison(f"swaps in nug30, {runs} runs", entries, runs * steps, "move")


def comparisons():
    if DATA.is_dir():
        yield from map(cuts, GOALS)
        yield assignments()
    yield dense()
