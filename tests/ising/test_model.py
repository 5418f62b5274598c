import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy import sparse

from jmc import Status, ising
from jmc.ising.tiling import Graph, tiled
from tests.ising.exact import energies, torus

RANDOM = np.random.default_rng(0)
MATRIX = RANDOM.integers(-9, 10, (7, 7)) * (RANDOM.random((7, 7)) < 0.6)
FIELDS, SPINS = RANDOM.integers(-9, 10, 7), RANDOM.choice([-1, 1], (2, 3, 7))


def with_repeated_edges(matrix, fields):
    edges = np.argwhere(matrix)
    values = matrix[*edges.T]
    return ising.Model(np.r_[values - 1, np.ones_like(values)], fields, edges=np.r_[edges, edges[:, ::-1]])


@pytest.mark.parametrize(
    "build",
    [
        lambda matrix, fields: ising.Model(matrix.tolist(), fields.tolist()),
        lambda matrix, fields: ising.Model(sparse.csc_matrix(matrix), fields),
        lambda matrix, fields: ising.Model(BCOO.fromdense(matrix, nse=45), fields),
        with_repeated_edges,
    ],
    ids=["lists", "SciPy", "BCOO", "edges"],
)
def test_every_form_of_a_matrix_gives_its_energy(build):
    np.testing.assert_array_equal(build(MATRIX, FIELDS).energy(SPINS), energies(MATRIX, FIELDS, SPINS))


@pytest.mark.parametrize("form", [np.asarray, sparse.coo_array])
def test_a_traced_model_has_the_energy_and_its_gradient(form):
    model, state = ising.Model(form(MATRIX / 3), FIELDS / 3), SPINS[0, 0]
    value, gradient = jax.jit(jax.value_and_grad(lambda model: model.energy(state)))(model)
    assert value == pytest.approx(energies(MATRIX / 3, FIELDS / 3, state), abs=1e-5)
    products = np.outer(state, state)
    np.testing.assert_allclose(gradient.couplings, products if form is np.asarray else products[MATRIX != 0])
    np.testing.assert_allclose(gradient.fields, state)


def test_a_qubo_takes_bits_and_counts_its_diagonal_as_linear():
    np.testing.assert_array_equal(
        ising.from_qubo(MATRIX).energy(SPINS > 0), energies(MATRIX, 0, (SPINS > 0) * 1)
    )


def test_energies_beyond_float32_are_exact_integers():
    matrix = MATRIX * 1_000_003 + 1
    assert ising.Model(matrix, FIELDS).energy(SPINS).tolist() == energies(matrix, FIELDS, SPINS).tolist()


def test_huge_weights_that_cancel_leave_the_small_ones_exact(dtype):
    model = ising.Model([10**15, -(10**15), 3], [0, 0, 1], edges=[(0, 1), (1, 2), (0, 2)])
    assert model.energy([1, 1, 1]) == 4 and float(model.energy([-1, 1, 1])) == pytest.approx(-2e15)


@pytest.mark.parametrize("kind", [np.int8, np.int32])
def test_traced_integers_do_not_wrap_round(kind):
    matrix = np.full((7, 7), np.iinfo(kind).max, kind)
    energy = jax.jit(lambda matrix: ising.Model(matrix).energy(jnp.ones(7)))(matrix)
    assert energy == pytest.approx(49.0 * np.iinfo(kind).max, rel=1e-7)


def test_weights_that_an_optimiser_replaces_are_laid_out_afresh():
    empty = ising.Model(np.zeros((7, 7), int))
    updated = jax.tree.map(lambda leaf: leaf + 0.25, empty)
    assert empty.energy(np.ones(7)) == 0 and updated.energy(np.ones(7)) == 14


def test_a_traced_state_of_other_values_has_no_energy():
    assert np.isnan(jax.jit(ising.Model(MATRIX).energy)(jnp.zeros(7)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ising.Model(np.ones((2, 3))), "square"),
        (lambda: ising.Model([[1, 2], [3]]), "rows of one length"),
        (lambda: ising.Model(np.eye(2) * 1j), "real numbers"),
        (lambda: ising.Model(np.eye(2), [1, 2, 3]), "one for each spin"),
        (lambda: ising.Model(np.eye(2), np.inf), "fields must be finite"),
        (lambda: ising.Model(np.eye(2) * 1e-50), "rescale"),
        (lambda: ising.Model(1, [0, 0], edges=[(0, 2)]), "from 0 to 1"),
        (lambda: ising.Model([1, 2], edges=[(0, 2)]), "one for each edge"),
        (
            lambda: jax.jit(lambda edges: ising.Model(1, edges=edges))(np.eye(2, dtype=int)),
            "cannot be traced",
        ),
        (lambda: ising.Model(MATRIX).energy(SPINS > 0), "only -1 and 1"),
        (lambda: ising.from_qubo(MATRIX).energy([0, 1]), "7 spins"),
        (lambda: ising.anneal(jax.random.key(0), MATRIX), "jmc.ising.Model"),
        (lambda: ising.anneal(jax.random.key(0), ising.Model(MATRIX), num_sweeps=0), "num_sweeps"),
        (lambda: ising.sample(jax.random.key(0), ising.Model(MATRIX), 0.0, num_particles=8), "positive"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_no_tile_holds_two_neighbours_and_a_hub_pads_no_one_else():
    edges = np.r_[torus(31), np.c_[np.zeros(900, int), np.arange(50, 950)]]
    tiling = tiled(Graph(961, *edges.T), 1024)
    sizes = [band.tile_size for band in tiling.bands for _ in range(band.num_tiles)]
    tile_of_spin = np.repeat(np.arange(len(sizes)), sizes)[tiling.places]
    assert len(set(tiling.places)) == 961 and np.all(np.not_equal(*tile_of_spin[edges.T]))
    assert len(tiling.neighbors) < 1.5 * 2 * len(edges)
    np.testing.assert_array_equal(tiling.neighbors[tiling.slots], tiling.places[edges.T[::-1]])


@pytest.mark.slow
def test_a_model_that_is_an_argument_of_jit_sums_exactly_and_flags_an_energy_that_it_must_round(key):
    cancelling, large = (ising.Model(np.array([[0, 2**28 + 1], [other, 0]])) for other in (-(2**28), 0))
    assert jax.jit(lambda model: model.energy(np.ones(2, int)))(cancelling) == 1
    status = jax.jit(lambda model: ising.anneal(key, model, num_sweeps=4).status)(large)
    assert np.all(status == Status.INACCURATE)


def test_the_energy_has_no_derivative_in_the_state():
    with pytest.raises(TypeError, match="no derivative in the state"):
        jax.grad(ising.Model(MATRIX / 3).energy)(jnp.ones(7))


def test_a_bcoo_matrix_may_have_a_batch_axis():
    model = ising.Model(BCOO.fromdense(MATRIX, n_batch=1), FIELDS)
    np.testing.assert_array_equal(model.energy(SPINS), energies(MATRIX, FIELDS, SPINS))
