import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jmc
from jmc import Status, moves, schedules

pytestmark = pytest.mark.usefixtures("strict")


@pytest.fixture
def strict():
    with jax.numpy_rank_promotion("raise"):
        yield


def final_positions(key, energy, move, start, temperature, num_steps=100):
    runs = jmc.anneal(
        key,
        energy,
        move,
        start,
        num_steps=num_steps,
        num_runs=4000,
        temperature=temperature,
        trace_every=num_steps,
    )
    return np.asarray(jmc.check(runs).trace.position[:, -1])


def assert_boltzmann(positions, states, energy, temperature):
    weights = np.exp([-float(energy(state)) / temperature for state in states])
    counts = [np.all(positions == state, axis=1).sum() for state in states]
    assert stats.chisquare(counts, len(positions) * weights / weights.sum()).pvalue > 1e-3


def test_bits_at_a_fixed_temperature_follow_boltzmann(key):
    def energy(bits):
        return (np.array([1.0, -2.0, 0.5]) * bits).sum() + 1.5 * bits[0] * bits[1]

    positions = final_positions(key, energy, moves.flip_bit(), np.zeros(3, int), 1.7)
    assert_boltzmann(positions, np.array(list(itertools.product([0, 1], repeat=3))), energy, 1.7)


def test_tours_with_incremental_energy_follow_boltzmann(key):
    points = np.random.default_rng(0).random((5, 2))
    distances = np.linalg.norm(points[:, None] - points, axis=2)

    def length(tour):
        edges = distances if isinstance(tour, np.ndarray) else jnp.asarray(distances)
        return edges[tour, tour[np.roll(np.arange(5), 1)]].sum()

    positions = final_positions(key, length, moves.two_opt(distances), np.arange(5), 0.5)
    assert_boltzmann(positions, np.array(list(itertools.permutations(range(5)))), length, 0.5)


@pytest.mark.slow
def test_reflected_gaussian_steps_follow_boltzmann(key):
    # The first step is several times as long as its interval. Clipping would leave atoms at the bounds.
    move = moves.gaussian([3.0, 1.0, 1.0], low=[0.0, 0.0, -np.inf], high=[1.0, np.inf, 0.0])
    x = final_positions(key, lambda x: x[0] + x[1] - x[2], move, np.array([0.5, 1.0, -1.0]), 0.5, 300)
    laws = [stats.truncexpon(2, scale=0.5), stats.expon(scale=0.5), stats.expon(scale=0.5)]
    for draws, law in zip(abs(x.T), laws, strict=True):
        assert draws.min() > 0 and stats.kstest(draws, law.cdf).pvalue > 1e-3


@pytest.mark.parametrize("n", [2, 32, 256, 257])
def test_two_opt_reverses_one_stretch(key, n):
    tours = np.asarray(
        jax.jit(jax.vmap(lambda key: moves.two_opt()(key, np.arange(n))))(jax.random.split(key, 500))
    )
    for tour in tours:
        i, j = np.flatnonzero(tour != np.arange(n))[[0, -1]]
        assert tour.tolist() == [*range(i), *range(j, i - 1, -1), *range(j + 1, n)]


@pytest.mark.heavy
@pytest.mark.slow
def test_default_temperatures_solve_rastrigin_at_any_scale(key):
    def solve(scale):
        def rastrigin(x):
            return scale * jnp.sum(x**2 + 10 - 10 * jnp.cos(2 * jnp.pi * x))

        move = moves.gaussian(low=-5.12, high=5.12)
        return jmc.anneal(key, rastrigin, move, np.full(10, 3.3), num_steps=40_000, num_runs=8)

    runs = jmc.check(jax.vmap(solve)(jnp.array([1e-6, 1.0, 1e6])))
    assert np.all(np.mean(abs(runs.position).max(axis=-1) < 0.01, axis=1) >= 0.75)
    assert runs.best().energy == runs.energy.min() and runs.best().position.shape == (10,)


def test_temperatures_of_zero_nan_energies_and_bad_lanes(key):
    def run(temperature, start):
        def energy(x):
            return jnp.where(x > 2, jnp.nan, jnp.where(x < -2, jnp.inf, -x))

        move = moves.gaussian(1.0)
        return jmc.anneal(key, energy, move, start, num_steps=301, temperature=temperature, trace_every=1)

    runs = jax.vmap(run)(jnp.array([0.0, jnp.inf, -1.0, 1.0, 1.0]), jnp.array([0.0, 0.0, 0.0, 3.0, -3.0]))
    trace = runs.trace
    assert np.all(np.diff(trace.energy[0]) <= 0) and 1.999 < runs.position[0] <= 2
    assert np.all(abs(trace.position[:2]) <= 2) and np.diff(trace.energy[1]).max() > 1
    np.testing.assert_array_equal(trace.step[0], np.arange(1, 302))
    np.testing.assert_array_equal(trace.best_energy[1], np.minimum.accumulate(np.minimum(trace.energy[1], 0)))
    assert runs.energy[1] == trace.best_energy[1, -1]
    assert runs.acceptance_rate[1] == pytest.approx(np.mean(np.diff(trace.position[1], prepend=0) != 0))
    assert runs.status[0] == Status.NAN_DENSITY and runs.status[2] & Status.INVALID_PARAMETER
    assert np.all(runs.status[3:] == Status.INVALID_START) and np.isnan(runs.energy[2:]).all()
    assert runs.best().energy == runs.energy[:2].min()


def test_a_users_rise_leaves_no_drift_and_a_wrong_one_is_flagged(key):
    def energy(state):
        return 1000.1 + 0.1 * (state["k"] - 7) ** 2 + state["pair"][0]

    def run(factor):
        def move(key, state):
            new = {**state, "k": state["k"] + jnp.where(jax.random.bernoulli(key), 1, -1)}
            return new, factor * 0.1 * ((new["k"] - 7) ** 2 - (state["k"] - 7) ** 2)

        start, cooling = {"k": 60, "pair": (0.0, True)}, optax.cosine_decay_schedule(5.0, 20_000)
        return jmc.anneal(key, energy, move, start, num_steps=20_000, temperature=cooling, trace_every=3000)

    runs = jax.vmap(run)(jnp.array([1.0, 2.0]))
    assert runs.position["k"][0] == 7 and runs.energy[0] == np.float32(1000.1)
    assert runs.status.tolist() == [0, Status.INACCURATE]
    assert runs.trace.step[0].tolist() == list(range(3000, 20_000, 3000))
    np.testing.assert_allclose(
        runs.trace.temperature[0, 0], 2.5 * (1 + np.cos(np.pi * 2999 / 20_000)), rtol=1e-5
    )


def test_the_lowest_energy_has_the_envelope_derivative(key):
    def lowest(a):  # the minimum of exp(x) - a x is a - a ln a
        cooling = schedules.geometric(a, 1e-6, 1000)
        return jmc.anneal(
            key, lambda x: jnp.exp(x) - a * x, moves.gaussian(), a, num_steps=1000, temperature=cooling
        ).energy

    slopes = jax.jit(lambda a: (jax.grad(jax.jit(lowest))(a), jax.jacfwd(lowest)(a)))(3.0)
    np.testing.assert_allclose(slopes, -np.log(3), atol=2e-3)
    with pytest.raises(TypeError, match="bounds"):
        jax.grad(lambda a: jmc.anneal(key, jnp.exp, moves.gaussian(low=a), 1.0, num_steps=9).energy)(0.0)


def test_schedules():
    t = np.arange(25)
    np.testing.assert_allclose(schedules.polynomial(0.75, 2.0)(t), 2 * (1 + t) ** -0.75, rtol=1e-5)
    np.testing.assert_allclose(schedules.geometric(8.0, 1e-3, 25)(t), np.geomspace(8, 1e-3, 25), rtol=1e-5)
    np.testing.assert_allclose(schedules.linear(8.0, 2.0, 25)(t), np.linspace(8, 2, 25), rtol=1e-5)
    levels = np.repeat(10 / np.log([np.e, np.e + 10, np.e + 20]), [10, 10, 5])
    np.testing.assert_allclose(schedules.logarithmic()(t), levels, rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "error", "named"),
    [
        ({"num_steps": 0}, ValueError, "num_steps"),
        ({"num_runs": 0}, ValueError, "num_runs"),
        ({"trace_every": 11}, ValueError, "trace_every"),
        ({"temperature": -1.0}, ValueError, "temperature"),
        ({"temperature": (1.0, 0.1)}, TypeError, "temperature"),
        ({"energy_fn": lambda x: x}, ValueError, "energy_fn"),
        ({"move": moves.flip_bit}, TypeError, r"flip_bit\(\)"),
        ({"move": lambda key, x: x[1:]}, ValueError, "move"),
        ({"move": lambda key, x: x + 0.5}, TypeError, "move"),
        ({"move": lambda key, x: (x, x)}, TypeError, "move"),
        ({"move": moves.gaussian()}, TypeError, "floats"),
        ({"move": moves.two_opt()}, ValueError, "permutation"),
        ({"move": moves.two_opt(np.ones((4, 4)))}, ValueError, "distances"),
        ({"initial_position": np.full(3, 2)}, ValueError, "0s and 1s"),
        ({"move": moves.gaussian(low=1.0), "initial_position": 0.0}, ValueError, "between low and high"),
        ({"move": moves.gaussian(low=0.0, high=0.0), "initial_position": 0.0}, ValueError, "below high"),
        ({"move": moves.gaussian(low=np.zeros(2)), "initial_position": np.ones(3)}, ValueError, "low"),
    ],
)
def test_bad_arguments(key, change, error, named):
    good = {
        "energy_fn": jnp.sum,
        "move": moves.flip_bit(),
        "initial_position": np.zeros(3, int),
        "num_steps": 10,
    }
    with pytest.raises(error, match=named):
        jmc.anneal(key, **{**good, **change})


def test_one_way_distances_are_refused():
    with pytest.raises(ValueError, match="symmetric"):
        moves.two_opt(np.triu(np.ones((3, 3))))


def test_an_energy_of_minus_infinity_does_not_set_the_default_temperature(key):
    found = jmc.anneal(
        key,
        lambda b: jnp.log(jnp.sum(b)),
        moves.flip_bit(),
        np.ones(30, int),
        num_steps=3000,
        trace_every=1000,
    )
    assert found.trace.temperature.max() < np.log(2)  # the largest finite change


def test_a_search_that_never_moved_is_flagged(key):
    def search(step):
        return jmc.anneal(key, abs, lambda key, x: x + step, 5.0, num_steps=10, temperature=0.0).status

    stuck = jmc.Status.NOT_CONVERGED
    assert jax.jit(jax.vmap(search))(jnp.array([0.0, 1.0, -1.0, -0.1])).tolist() == [stuck, stuck, 0, 0]


def test_the_best_run_is_found_among_integers_that_one_float_would_hold():
    energies, status = jnp.array([-1, 2**28 + 2, 2**28 + 1]), jnp.array([int(Status.INVALID_PARAMETER), 0, 0])
    assert jmc.Optimum(jnp.arange(3), energies, jnp.ones(3), status).best().position == 2


def test_the_best_run_is_in_doubt_if_a_rounded_energy_ties_with_it():
    status = jnp.array([0, int(Status.INACCURATE)])
    assert jmc.Optimum(jnp.arange(2), jnp.ones(2), jnp.ones(2), status).best().status == Status.INACCURATE
    assert jmc.Optimum(jnp.arange(2), jnp.arange(2.0), jnp.ones(2), status).best().status == 0


def test_an_integer_energy_that_a_float_cannot_hold_is_flagged(key):
    def search(offset):
        return jmc.anneal(
            key, lambda bits: offset + jnp.sum(bits), moves.flip_bit(), jnp.ones(4, int), num_steps=200
        )

    found = jax.vmap(search)(jnp.array([10**7, 10**9]))
    assert found.energy[0] == 10**7 and found.status[0] == 0 and found.status[1] & Status.INACCURATE


@pytest.mark.slow
def test_a_minimum_at_a_corner_has_no_slope_in_what_moves_the_corner_and_none_has_a_curvature(key):
    def lowest(bound, weight):
        energy = lambda x: x @ x + weight * jnp.maximum(bound - x.sum(), 0)  # noqa: E731
        return jmc.anneal(key, energy, moves.gaussian(1.0), jnp.zeros(2), num_steps=20_000).energy

    slopes = jax.jit(jax.grad(lowest))
    assert slopes(2.0, 0.5) == 0.5 and np.isnan(slopes(2.0, 100.0))
    with pytest.raises(TypeError, match="no second derivative"):
        jax.eval_shape(jax.grad(jax.grad(lowest, 1), 1), 2.0, 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("fine", [1000.0, np.inf])
def test_a_minimum_at_a_jump_that_moves_has_no_slope(key, fine):
    def lowest(bound):
        energy = lambda x: (x - 1) ** 2 + jnp.where(x < bound, fine, 0)  # noqa: E731
        return jmc.anneal(key, energy, moves.gaussian(1.0), 5.0, num_steps=5000).energy

    slopes = jax.jit(jax.grad(lowest))
    assert np.isnan(slopes(3.0)) and slopes(-3.0) == 0
