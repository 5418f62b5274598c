"""Spin models and assignments: small ones by enumeration, and large ones with a planted optimum."""

import itertools

import numpy as np
from scipy import special

from benchmarks.generated.problem import (
    Case,
    Generator,
    Problem,
    Random,
    code,
    exactly,
    log_uniform,
    pick,
    rounded,
)

LOWEST = f"return {exactly('best.energy', 'best.status')}"


def _small_model(random: Random):
    """The source of a model of a few spins or bits, and a way to draw its numbers and all its energies."""
    size, low, is_sparse = pick(random, (1, 2, 7, 12)), pick(random, (-1, 0)), random.random() < 0.5
    is_entry = (random.random((size, size)) < 0.3 if is_sparse else True) | np.eye(size, dtype=bool)
    given = f"matrix[*jnp.array({np.argwhere(is_entry).T.tolist()})]" if is_sparse else "matrix"
    given += ", fields" * (low == -1) + f", edges={np.argwhere(is_entry).tolist()}" * is_sparse
    states = np.array(list(itertools.product([low, 1], repeat=size)))

    def draw(random):
        unit, lean = log_uniform(random, 1e-6, 1e6), pick(random, (0, 0, -1))
        values = random.normal(lean, 1, (size + 1, size)) * np.exp(
            pick(random, (0, 1)) * random.normal(size=size)
        )
        values = np.round(values) if random.random() < 0.5 else values  # so that fields are often zero
        matrix, fields = (
            rounded(unit * values[1:] * is_entry),
            rounded(unit * values[0] * pick(random, (0, -low))),
        )
        energies = np.sum(states @ matrix * states, axis=1) + states @ fields
        return {"matrix": matrix, "fields": fields}, states, energies

    return f"model = jmc.ising.{'Model' if low else 'from_qubo'}({given})", draw


def ground_states(random: Random) -> Problem:
    model, draw = _small_model(random)

    def draw_case(random):
        numbers, _, energies = draw(random)
        return Case(
            numbers,
            energies.min(),
            ("other units",),
            1e-6 * abs(numbers["matrix"]).sum() + 1e-6 * abs(energies).max(),
        )

    return Problem(
        code(model, "best = jmc.ising.anneal(key, model, num_sweeps=200).best()", LOWEST), draw_case
    )


def boltzmann(random: Random) -> Problem:
    (model, draw), is_evidence = _small_model(random), random.random() < 0.6
    body = code(
        model,
        f"sample = jmc.ising.sample(key, model, temperature, num_particles={pick(random, (257, 1024))})",
        "return sample.log_evidence"
        if is_evidence
        else "return sample.expectation(lambda s: s[0] * s.sum())",
    )

    def draw_case(random):
        numbers, states, energies = draw(random)
        temperature = rounded((energies.std() or 1.0) * log_uniform(random, 0.1, 3))
        mean = special.softmax(-energies / temperature) @ (states[:, 0] * states.sum(axis=1))
        answer = special.logsumexp(-energies / temperature) if is_evidence else mean
        return Case(numbers | {"temperature": temperature}, answer, ("other units",))

    return Problem(body, draw_case)


def magnets(random: Random) -> Problem:
    """The Curie-Weiss model by single flips from one start. Above a coupling of 1 it has two wells."""
    size, dtype = pick(random, (10, 30, 60)), pick(random, ("int", "float"))
    body = code(f"""
        logdensity = lambda s: coupling * s.sum() ** 2 / {2 * size} + field * s.mean()
        flip = lambda key, s: s.at[jax.random.randint(key, (), 0, {size})].multiply(-1)
        kernel, start = jmc.mcmc.metropolis(logdensity, flip), jnp.ones({size}, {dtype})
        return jmc.mcmc.sample(key, kernel, start, num_samples=4000, thin=3).expectation(jnp.mean)
    """)

    def draw_case(random):
        coupling, field = rounded(random.uniform(0.3, 2.5)), rounded(random.uniform(-1, 6))
        num_up = np.arange(size + 1)
        means = 2 * num_up / size - 1
        log_masses = np.log(special.comb(size, num_up)) + coupling * size * means**2 / 2 + field * means
        return Case({"coupling": coupling, "field": field}, special.softmax(log_masses) @ means)

    return Problem(body, draw_case)


def planted_loops(random: Random) -> Problem:
    """A sum of loops on a torus, each with one frustrated bond, so that one state is the best for all."""
    side = pick(random, (15, 16))
    body = code(
        f"""
        with jax.ensure_compile_time_eval():
            nodes = jnp.arange({side**2}).reshape({side}, {side})
            edges = jnp.stack([jnp.stack([nodes, jnp.roll(nodes, -1, axis)], -1) for axis in (0, 1)])
            edges = edges.reshape(-1, 2)
        model = jmc.ising.Model(couplings, edges=edges)
        best = jmc.ising.anneal(key, model).best()
        """,
        LOWEST,
    )

    def draw_case(random):
        planted, bonds = random.choice([-1, 1], (side, side)), np.zeros((2, side, side))
        corners, unit = random.integers(side, size=(side**2 // 4, 2)), log_uniform(random, 1e-6, 1e6)
        for i, j in corners:
            square = [0, 1, 0, 1], [i, i, i, (i + 1) % side], [j, j, (j + 1) % side, j]
            bonds[square] += random.permutation([-1, -1, -1, 1])
        bonds *= [planted * np.roll(planted, -1, axis) for axis in (0, 1)]
        answer = -2 * unit * len(corners)
        return Case({"couplings": unit * bonds.ravel()}, answer, ("other units",), -1e-5 * answer)

    return Problem(body, draw_case, ("a size at an edge",) * (side == 16))


def assignments(random: Random) -> Problem:
    size = pick(random, (2, 3, 7))
    orders = np.array(list(itertools.permutations(range(size))))
    body = code(
        f"""
        cost = lambda p: jnp.sum(flows * distances[p][:, p])
        move = jmc.moves.swap(flows, distances)
        best = jmc.anneal(key, cost, move, jnp.arange({size}), num_steps=2000, num_runs=16).best()
        """,
        LOWEST,
    )

    def draw_case(random):
        flows, distances = rounded(random.normal(size=(2, size, size)) * log_uniform(random, 1e-3, 1e3))
        costs = np.sum(flows * distances[orders[:, :, None], orders[:, None]], axis=(1, 2))
        return Case(
            {"flows": flows, "distances": distances}, costs.min(), ("other units",), 1e-5 * abs(costs).max()
        )

    return Problem(body, draw_case)


GENERATORS = [
    Generator("ising.anneal", "small models", ground_states, 2, num_cases=30),
    Generator("ising.anneal", "planted optima", planted_loops, num_cases=10),
    Generator("ising.sample", "small models", boltzmann, 3),
    Generator("metropolis", "magnets", magnets),
    Generator("anneal", "assignments", assignments, num_cases=30),
]
