import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jmc
from jmc import Status, ising
from tests.ising.exact import energies, lowest_rise, states, torus

RANDOM = np.random.default_rng(0)
GLASS, FIELDS = RANDOM.normal(size=(12, 12)), RANDOM.normal(size=12)
slow = pytest.mark.slow


@pytest.mark.slow
def test_the_ground_state_is_found_in_any_units(key):
    best = states(12)[np.argmin(energies(GLASS, FIELDS, states(12)))]
    for unit in (1e-20, 1.0, 1e-3):
        runs = jmc.check(ising.anneal(key, ising.Model(GLASS * unit, FIELDS * unit), num_sweeps=100))
        assert np.mean(np.all(runs.position == best, axis=1)) > 0.5
        np.testing.assert_allclose(runs.energy, unit * energies(GLASS, FIELDS, runs.position), rtol=1e-5)


@pytest.mark.sweep
@slow
@pytest.mark.parametrize(
    ("size", "density", "largest", "low"),
    [(150, 1, 1, -1), (100, 1, 10**9, 0), (150, 0.05, 300, 0), (40, 0.2, 10**17, -1)],
    ids=["dense int8", "dense digits", "sparse int16", "sparse digits"],
)
def test_each_layout_ends_at_a_local_minimum_with_its_energy(key, size, density, largest, low):
    random = np.random.default_rng(size)
    matrix = random.integers(-largest, largest + 1, (size, size)) * (random.random((size, size)) < density)
    model = ising.Model(matrix) if low else ising.from_qubo(matrix)
    runs = ising.anneal(key, model, num_sweeps=3, num_runs=5)
    exact = energies(matrix, 0, runs.position)
    assert lowest_rise(matrix.astype(object), 0, runs.position, low) >= 0
    np.testing.assert_allclose(runs.energy, exact.astype(float), rtol=3e-7)
    is_rounded = [int(energy) != value for energy, value in zip(runs.energy, exact, strict=True)]
    np.testing.assert_array_equal(runs.status, np.where(is_rounded, Status.INACCURATE, 0))


@slow
@pytest.mark.parametrize("is_traced", [False, True], ids=["sparse", "dense"])
def test_a_fixed_temperature_gives_boltzmanns_law_though_fields_are_often_zero(key, is_traced):
    ring = np.roll(np.eye(4), 1, axis=1)

    def run(matrix):
        return ising.anneal(key, ising.Model(matrix), num_sweeps=41, num_runs=20_000, temperature=2.0)

    runs = jmc.check(jax.jit(run)(ring) if is_traced else run(ring))
    weights = np.exp(-energies(ring, 0, states(4)) / 2)
    counts = np.all(runs.position[:, None] == states(4), axis=2).sum(axis=0)
    assert stats.chisquare(counts, 20_000 * weights / weights.sum()).pvalue > 1e-3


@slow
@pytest.mark.heavy
def test_a_flip_rarer_than_one_in_65536_has_its_rate(key):
    model = ising.Model(0, np.ones(4096), edges=[])
    runs = ising.anneal(key, model, num_sweeps=1020, temperature=2 / np.log(300_000), trace_every=1)
    excited = np.sum((runs.trace.energy[:, 20:] + 4096) / 2)
    expected = 64 * 1000 * 4096 / 300_001
    assert abs(excited - expected) < 4 * np.sqrt(1.3 * expected)


@slow
def test_small_rewards_count_beside_large_penalties(key):
    """The largest independent set of an even torus is half of it. A descent alone finds about a third."""
    edges = np.r_[torus(12), np.arange(144).repeat(2).reshape(-1, 2)]
    model = ising.from_qubo(np.where(edges[:, 0] == edges[:, 1], -1, 10**5), edges=edges)
    assert np.mean(jmc.check(ising.anneal(key, model)).energy == -72) > 0.3


@slow
def test_a_run_is_the_same_alone_among_others_and_under_vmap(key):
    model, keys = ising.Model(RANDOM.choice([-1, 1], 72), edges=torus(6)), jax.random.split(key, 3)
    together = jax.vmap(lambda key: ising.anneal(key, model, num_sweeps=5, num_runs=4))(keys)
    alone = ising.anneal(keys[2], model, num_sweeps=5, num_runs=None)
    np.testing.assert_array_equal(together.position[2, 0], alone.position)
    assert len(np.unique(together.position.reshape(12, -1), axis=0)) > 6


@slow
def test_vmap_runs_many_instances_of_one_graph_and_differentiates_their_minima(key):
    edges, values = torus(3), RANDOM.normal(size=(3, 18))
    values[1, 0] = np.nan
    products = states(9)[:, edges].prod(axis=2)

    def lowest(values):
        best = ising.anneal(key, ising.Model(values, edges=edges), num_sweeps=50, num_runs=16).best()
        return best.energy, best.status

    (energy, status), gradient = jax.jit(jax.vmap(jax.value_and_grad(lowest, has_aux=True)))(values)
    np.testing.assert_allclose(energy, np.min(values @ products.T, axis=1), rtol=1e-5)
    np.testing.assert_array_equal(gradient[::2], products[np.argmin(values[::2] @ products.T, axis=1)])
    assert status.tolist() == [0, Status.INVALID_PARAMETER, 0]


@slow
def test_a_descent_that_is_cut_short_is_flagged(key):
    """Each spin must follow the next, which the order of a sweep lets it do only slowly."""
    chain = ising.Model(-(3.0 ** np.arange(0, 1, 1 / 600)), edges=np.c_[np.arange(600), np.arange(1, 601)])
    runs = ising.anneal(key, chain, num_sweeps=1, num_runs=4, temperature=0.0)
    assert np.all(runs.status == Status.NOT_CONVERGED)
    longer = jmc.check(ising.anneal(key, chain, num_sweeps=400, num_runs=4, temperature=0.0))
    assert np.all(longer.position == longer.position[:, :1])


@slow
def test_a_search_keeps_the_best_state_that_it_saw(key):
    model = ising.Model(GLASS, FIELDS)
    runs = ising.anneal(key, model, num_sweeps=30, num_runs=8, temperature=lambda t: 9.0, trace_every=1)
    np.testing.assert_allclose(runs.trace.energy, model.energy(runs.trace.position), atol=1e-4)
    assert np.all(runs.trace.best_energy <= jax.lax.cummin(runs.trace.energy, axis=1) + 1e-4)
    assert np.all(runs.energy <= runs.trace.best_energy[:, -1] + 1e-4)


@slow
def test_a_large_torus_needs_memory_only_for_its_spins(key):
    model = ising.Model(1, edges=torus(200))
    program = jax.jit(lambda key: ising.anneal(key, model)).lower(key).compile().memory_analysis()
    assert program.temp_size_in_bytes + program.output_size_in_bytes < 20 * 64 * 200**2


@slow
def test_a_model_with_nothing_to_gain_is_no_fault(key):
    runs = jmc.check(ising.anneal(key, ising.Model([[2.5]]), num_sweeps=2))
    assert jnp.all(runs.energy == 2.5)


@pytest.mark.slow
def test_fractions_that_are_lost_beside_a_penalty_are_flagged(key):
    random = np.random.default_rng(0)
    sizes, values = random.integers(100, 900, 16), random.uniform(1, 10, 16)
    penalty = np.outer(sizes, sizes) - 2 * sizes[::2].sum() * np.diag(sizes)

    def status(matrix):
        return jmc.ising.anneal(key, jmc.ising.from_qubo(matrix), num_sweeps=200).best().status

    assert status(10 * penalty - np.diag(values)) == jmc.Status.INACCURATE
    assert status(1e-3 * penalty - np.diag(values)) == 0
