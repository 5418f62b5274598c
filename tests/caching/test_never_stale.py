"""Whatever a call reads may change before the next, and nothing of the user's outlives a call."""

import concurrent.futures
import gc
import logging
import types
import weakref
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmc
from jmc import extend, mcmc, moves
from jmc.caching import store
from jmc.distributions import Normal, Uniform, simulator
from jmc.execution.compilation import compiled

# These tests change what a function reads in order to make it compile again.
pytestmark = pytest.mark.filterwarnings("ignore:This call of jmc keeps compiling")

POINT = Uniform(2.0, 2.000001)
SETTINGS = types.SimpleNamespace(value=None)


def value_of(fn, dist=POINT):
    return jmc.expectation(jax.random.key(0), fn, dist, num_samples=8).value


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fn", "values", "answers"),
    [
        (lambda x: x * SETTINGS.value, [1.0, 0.0, -3.0, 2, True, 1.0], [2, 0, -6, 4, 2, 2]),
        (lambda x: x**SETTINGS.value, [2, 3, 2.0, 3.0, 4.0, 5.0], [4, 8, 4, 8, 16, 32]),
        (lambda x: jnp.minimum(x, SETTINGS.value), [1.0, np.inf, 0.5], [1, 2, 0.5]),
        (lambda x: SETTINGS.value(x), [jnp.sin, jnp.cos, jax.nn.relu], [np.sin(2), np.cos(2), 2]),
        (lambda x: x * jnp.arange(5)[SETTINGS.value], [1, 4], [2, 8]),
        (lambda x: jnp.searchsorted(jnp.arange(4.0), x // 1, SETTINGS.value), ["left", "right"], [2, 3]),
        (lambda x: x - 1.0 if SETTINGS.value else 1.0 - x, [True, False], [1, -1]),
        (lambda x: jax.lax.fori_loop(0, SETTINGS.value, lambda i, s: s + 1, x), [1, 3], [3, 5]),
        (lambda x: jax.checkpoint(lambda y: y * SETTINGS.value)(x), [1.5, 2.5], [3, 5]),
        (lambda x: jnp.sum(x * SETTINGS.value), [np.ones(2), np.ones(3), jnp.arange(3.0)], [4, 6, 6]),
    ],
)
def test_a_global_that_changes_gives_the_new_answer(fn, values, answers, monkeypatch):
    for value, answer in zip(values, answers, strict=True):
        monkeypatch.setattr(SETTINGS, "value", value)
        assert value_of(fn) == pytest.approx(answer, abs=1e-4)


@pytest.mark.parametrize("kind", [np.float32, np.float64])
@pytest.mark.parametrize("form", ["plain", "in a loop", "not cached"])
def test_an_array_that_is_changed_in_place_gives_the_new_answer(kind, form, request):
    table = np.ones(3, kind)

    def fn(x):
        if form == "in a loop":
            return jax.lax.fori_loop(0, 1, lambda _, y: jnp.sum(y * table), x)
        if form == "not cached":
            x = jax.pure_callback(np.asarray, x, x, vmap_method="expand_dims")
        return jnp.sum(x * table)

    request.addfinalizer(gc.enable)
    gc.disable()  # the answer must not wait for a collection
    for entry in (1, 5, 8):
        table[0] = entry
        assert value_of(fn) == pytest.approx(4 + 2 * entry, abs=1e-4)


def test_a_call_that_is_not_cached_leaves_no_old_array_for_one_that_is(request):
    table = np.ones(3)

    def cached(x):
        return jnp.sum(x * table)

    def not_cached(x):
        return cached(jax.pure_callback(np.asarray, x, x, vmap_method="expand_dims"))

    request.addfinalizer(gc.enable)
    gc.disable()
    assert value_of(not_cached) == pytest.approx(6, abs=1e-4)
    table[0] = 5
    assert value_of(cached) == pytest.approx(14, abs=1e-4)


class Shifted:
    def __init__(self, shift):
        self.shift = shift

    def sample(self, key, sample_shape=()):
        return jnp.zeros(sample_shape) + self.shift + (SETTINGS.value or 0)


@extend.pytree
class ShiftedPytree(Shifted):
    shift: float


class ShiftedTuple(NamedTuple):
    shift: float
    sample = Shifted.sample


class Shift(NamedTuple):
    shift: float

    def __call__(self, x):
        return x + self.shift + SETTINGS.value


def test_the_methods_of_a_named_tuple_may_read_a_global(monkeypatch):
    for value in (1, 5):
        monkeypatch.setattr(SETTINGS, "value", value)
        assert value_of(abs, ShiftedTuple(1.0)) == 1 + value
        assert value_of(Shift(1.0)) == pytest.approx(3 + value)


@pytest.mark.parametrize("fn", [jnp.tanh, jax.nn.relu, Normal(0.0, 1.0).log_prob])
@pytest.mark.slow
def test_a_users_rule_for_a_librarys_function_counts(fn):
    def gradients(slope):
        forward, reverse = jax.custom_jvp(fn), jax.custom_vjp(fn)
        forward.defjvps(lambda change, _, x: slope * change)
        reverse.defvjp(lambda x: (fn(x), None), lambda _, change: (slope * change,))
        return [jax.grad(lambda a, f=f: value_of(lambda x: f(x + a)))(0.0) for f in (forward, reverse)]

    assert gradients(1.0) + gradients(5.0) == pytest.approx([1, 1, 5, 5])


def test_a_dict_passes_from_one_function_to_another_in_its_own_order(key):
    def simulate(key):
        return {"b": 10 + jax.random.normal(key), "a": 0.0}

    def first(data):
        return next(iter(data.values()))

    assert jmc.power(key, lambda data: first(data) > 5, simulate, num_samples=9).value == 1


@pytest.mark.parametrize("kind", [Shifted, ShiftedPytree])
def test_a_distribution_is_known_by_what_it_does(kind, monkeypatch):
    dist = kind(1.0)
    assert value_of(lambda x: x, dist) == 1
    vars(dist)["shift"] = 2.0
    assert value_of(lambda x: x, dist) == 2
    monkeypatch.setattr(SETTINGS, "value", 3)
    assert value_of(lambda x: x, dist) == 5
    vars(dist)["status"] = int(jmc.Status.INACCURATE)
    assert jmc.expectation(jax.random.key(0), abs, dist, num_samples=8).status & jmc.Status.INACCURATE


def test_an_estimator_of_ones_own_may_read_a_global(key, monkeypatch):
    estimator = extend.sampler(lambda key: jnp.ones(SETTINGS.value))
    for size in (1, 2):
        monkeypatch.setattr(SETTINGS, "value", size)
        assert estimator(key).shape == (size,)


def test_a_changed_derivative_rule_is_used_and_the_log_says_why_it_compiles(key, caplog):
    def gradient_at_start(slope):
        logdensity = jax.custom_jvp(lambda x: -x * x)
        logdensity.defjvps(lambda change, _, x: slope * change)
        return mcmc.sample(key, mcmc.mala(logdensity, 0.1), 0.0, num_samples=1, num_warmup=0).state.cache[
            0, 0
        ]

    with caplog.at_level(logging.INFO, "jmc"):
        assert [gradient_at_start(1.0), gradient_at_start(2.0)] == [1, 2]
    assert "custom_jvp_call" in caplog.text


def test_the_order_of_gibbs_blocks_counts(key):
    blocks = {
        "a": mcmc.exact_block(lambda key, p: p["b"] + 1),
        "b": mcmc.exact_block(lambda key, p: p["a"] + 1),
    }
    for names, wanted in [("ab", 1), ("ba", 2)]:
        kernel = mcmc.gibbs(lambda p: 0.0, {name: blocks[name] for name in names})
        chains = mcmc.sample(key, kernel, {"a": 0.0, "b": 0.0}, num_samples=1, num_warmup=0)
        assert chains.samples["a"][0, 0] == wanted


def test_a_setting_of_jax_counts():
    def product(x):
        return jnp.asarray(1.5) * x

    assert value_of(product).dtype == np.float32
    with jax.enable_x64(True):
        assert value_of(product, Uniform(0.0, 1.0)).dtype == np.float64
    assert value_of(lambda x: x * jnp.ones(2)[None] + jnp.ones(2)).shape == (1, 2)
    with jax.numpy_rank_promotion("raise"), pytest.raises(ValueError, match="rank_promotion"):
        value_of(lambda x: x * jnp.ones(2)[None] + jnp.ones(2))


def search(key, start):
    return jmc.anneal(key, jnp.sum, moves.gaussian(low=0.0, high=1.0), start, num_steps=2, temperature=1.0)


@pytest.mark.parametrize(
    ("call", "good", "bad", "words"),
    [
        (lambda key, a: jmc.integrate(key, jnp.cos, 0.0, a, num_samples=8), 1.0, -1.0, "high=-1.0"),
        (lambda key, a: value_of(lambda x: Normal(0.0, a).log_prob(x)), 1.0, -1.0, "scale must be positive"),
        (search, 0.5, 1.5, "between low and high"),
        (lambda key, a: jmc.replicate(lambda key: search(key, a), key, 2), 0.5, 1.5, "between low and high"),
    ],
)
def test_a_concrete_bad_argument_raises_after_a_good_one(key, call, good, bad, words):
    call(key, good)
    with pytest.raises(ValueError, match=words) as raised:
        call(key, bad)
    assert raised.value.__context__ is None


@pytest.mark.slow
def test_no_data_or_function_of_the_users_is_kept(key):
    def call():
        data, start, loc = jnp.arange(7.0), jnp.zeros(7), np.ones(7, np.float32)

        def logdensity(x):
            return -jnp.sum(jax.nn.softplus(x - data) * loc)

        dist = Normal(start, 1.0)
        chains = mcmc.sample(key, mcmc.random_walk(logdensity, 1.0), start, num_samples=8, num_warmup=0)
        jax.block_until_ready(jmc.replicate(lambda key: value_of(logdensity, dist), key, 2))
        jax.block_until_ready(jax.grad(lambda a: value_of(lambda x: a * logdensity(x), dist))(1.0))
        jax.block_until_ready(chains.expectation(logdensity))
        return [weakref.ref(x) for x in (data, start, loc, logdensity, dist, chains._samples)]

    references = call()
    gc.collect()
    assert len(store.programs) >= 4
    assert [reference() for reference in references] == [None] * 6


def test_the_store_is_bounded_and_jax_empties_it(key, monkeypatch, no_compiling):
    monkeypatch.setattr(store, "CAPACITY", 2)
    for size in (1, 2, 1, 3):
        jmc.replicate(jax.random.key_data, key, size)
    assert len(store.programs) == 2
    with no_compiling():
        jmc.replicate(jax.random.key_data, key, 1)
    jax.clear_caches()
    assert len(store.programs) == 0


def test_threads_get_their_own_answers():
    def call(i):
        return value_of(lambda x: x * float(i) if i % 2 else x + float(i))

    with concurrent.futures.ThreadPoolExecutor(4) as threads:
        found = list(threads.map(call, range(40)))
    np.testing.assert_allclose(found, [2 * i if i % 2 else 2 + i for i in range(40)], rtol=1e-5)


def has_parts(dist):
    return jnp.asarray([isinstance(dist, jmc.distributions.Joint), simulator.has_simulator(dist)])


def test_a_joint_and_a_simulator_keep_their_types_in_a_kept_program():
    d = jmc.distributions
    dist = d.Joint({"wait": d.from_inverse_cdf(jnp.sqrt), "coin": d.from_simulator(jax.random.bernoulli)})
    assert compiled(has_parts, dist).all()


def test_a_setting_that_a_function_makes_for_itself_counts():
    def draw_with(is_partitionable):
        def draw(x):
            with jax.threefry_partitionable(is_partitionable):
                return jax.random.uniform(jax.random.key(0, impl="threefry2x32"), (3,))[1] + 0 * x

        return draw

    wanted = [float(jax.jit(lambda fn=fn: value_of(fn))()) for fn in map(draw_with, (True, False))]
    assert wanted[0] != wanted[1]
    assert [value_of(draw_with(True)), value_of(draw_with(False))] == pytest.approx(wanted)


def test_a_users_batching_rule_for_a_function_of_jmcs_counts():
    for value in (1.0, 5.0):
        fn = jax.custom_batching.custom_vmap(Normal(0.0, 1.0).log_prob)
        fn.def_vmap(lambda size, is_batched, x, value=value: (jnp.full(size, value), True))
        assert value_of(fn) == value


def test_a_loop_with_a_test_for_each_entry_is_kept_and_follows_its_numbers(no_compiling):
    def climb_to(limit):
        def climb(x):
            return jax.lax.while_loop(lambda s: s < limit, lambda s: s + 1, x)

        return lambda x: jnp.sum(jax.vmap(climb)(x + jnp.arange(2.0)))

    assert [value_of(climb_to(4.5)), value_of(climb_to(6.5))] == pytest.approx([10, 14])
    with no_compiling():
        value_of(climb_to(6.5))
