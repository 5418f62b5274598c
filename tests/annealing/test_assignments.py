import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse, stats

import jmc
from jmc import moves

RANDOM = np.random.default_rng(0)
FLOWS, DISTANCES = RANDOM.integers(-9, 10, (2, 7, 7)).astype(float)


def cost(flows, distances, order):
    return np.sum(flows * distances[np.ix_(order, order)])


@pytest.mark.parametrize(
    ("flows", "distances"),
    [(FLOWS, DISTANCES), (FLOWS + FLOWS.T, DISTANCES), (FLOWS, DISTANCES + DISTANCES.T)],
)
def test_the_rise_of_a_swap_is_the_change_in_cost(key, flows, distances):
    start, move = RANDOM.permutation(7), moves.swap(flows, distances)
    orders, rises = jax.jit(jax.vmap(lambda key: move.once(key, jnp.array(start))))(
        jax.random.split(key, 300)
    )
    assert len(np.unique(orders, axis=0)) == 21 and np.all(np.sum(orders != start, axis=1) == 2)
    before = cost(flows, distances, start)
    assert rises.tolist() == [cost(flows, distances, order) - before for order in np.asarray(orders)]


@pytest.mark.slow
def test_swaps_at_a_fixed_temperature_follow_boltzmann(key):
    flows, distances = FLOWS[:4, :4], DISTANCES[:4, :4]

    def energy(order):
        return jnp.sum(flows * jnp.asarray(distances)[order][:, order])

    options = {"num_steps": 200, "num_runs": 5000, "temperature": 150.0, "trace_every": 200}
    runs = jmc.check(jmc.anneal(key, energy, moves.swap(flows, distances), np.arange(4), **options))
    orders = np.array(list(itertools.permutations(range(4))))
    weights = np.exp(-np.array([cost(flows, distances, order) for order in orders]) / 150)
    counts = np.all(runs.trace.position == orders[None], axis=2).sum(axis=0)
    assert stats.chisquare(counts, 5000 * weights / weights.sum()).pvalue > 1e-3


@pytest.mark.parametrize("size", [255, 256, 257])
@pytest.mark.slow
def test_sizes_at_the_edge_of_a_narrow_type_reach_their_last_entry(key, size):
    start = np.r_[size - 1, 1 : size - 1, 0]
    best = jmc.anneal(
        key,
        lambda p: jnp.sum(p != jnp.arange(size)),
        moves.swap(),
        start,
        num_steps=size**2,
        num_runs=8,
        temperature=0.0,
    ).best()
    assert best.energy == 0 and best.position.tolist() == list(range(size))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: moves.swap(FLOWS), "both"),
        (lambda: moves.swap(FLOWS, DISTANCES[1:]), "distances must be a square"),
        (lambda: moves.swap(FLOWS[1:, 1:], DISTANCES), "one shape"),
        (lambda: moves.swap(FLOWS * np.nan, DISTANCES), "flows must be finite"),
        (lambda: moves.swap(FLOWS, DISTANCES)(jax.random.key(0), np.arange(5)), "5 entries"),
        (lambda: moves.swap()(jax.random.key(0), np.ones(5, int)), "permutation"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_sparse_matrix_is_refused_by_name():
    with pytest.raises(TypeError, match="flows must be a dense matrix"):
        moves.swap(sparse.csr_array(FLOWS), DISTANCES)
