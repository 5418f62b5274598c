"""The cache's off switch, its strict mode, and its warning about a call that keeps compiling."""

import concurrent.futures
import inspect
import threading
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmc
from jmc.caching import recompiling, store

KEEPS_COMPILING = "This call of jmc keeps compiling"
pytestmark = pytest.mark.filterwarnings(f"error:{KEEPS_COMPILING}")


@pytest.fixture(autouse=True)
def _nothing_kept():
    jax.clear_caches()


@pytest.fixture
def broken_cache(monkeypatch):
    def record(fn, arguments):
        raise KeyError("a fault of the cache")

    monkeypatch.setattr(store, "record", record)


def with_callback(x):
    return jax.pure_callback(np.asarray, x, x, vmap_method="expand_dims")


def ours(caught):
    """JAX warns too, when it reads a file of its disk cache that another thread or worker is writing."""
    return [warning for warning in caught if KEEPS_COMPILING in str(warning.message)]


def at_half(fn, num_cells=1):
    return jmc.midpoint(fn, 0.0, 1.0, num_cells=num_cells)


def test_off_keeps_nothing_and_does_not_warn(monkeypatch):
    monkeypatch.setenv("JMC_CALL_CACHE", "off")
    table = np.ones(2)
    for entry in (1, 3, 5):
        table[0] = entry
        assert at_half(lambda x: jnp.sum(x * table)) == (entry + 1) / 2
    assert len(store.programs) == 0
    monkeypatch.delenv("JMC_CALL_CACHE")
    at_half(jnp.square)
    assert len(store.programs) == 1


def test_another_mode_is_refused(monkeypatch):
    monkeypatch.setenv("JMC_CALL_CACHE", "0")
    with pytest.raises(ValueError, match="JMC_CALL_CACHE must be on, off or strict; got '0'"):
        at_half(jnp.square)


def test_only_strict_raises_a_fault_of_the_cache(broken_cache, monkeypatch):
    monkeypatch.setenv("JMC_CALL_CACHE", "on")
    assert at_half(jnp.square) == 0.25
    monkeypatch.setenv("JMC_CALL_CACHE", "strict")
    with pytest.raises(KeyError, match="a fault of the cache"):
        at_half(jnp.square)


def test_strict_runs_an_uncacheable_call_and_leaves_the_users_error_alone(monkeypatch):
    def faulty(x):
        raise ZeroDivisionError("the user's")

    monkeypatch.setenv("JMC_CALL_CACHE", "strict")
    assert at_half(with_callback) == 0.5
    with pytest.raises(ZeroDivisionError) as raised:
        at_half(faulty)
    assert raised.value.__context__ is None
    assert raised.traceback[-1].name == "faulty"


@pytest.mark.parametrize(
    ("fn_of", "words"),
    [
        (lambda k: with_callback, "holds a pure_callback"),
        (lambda k: lambda x: x * jnp.arange(9)[k], "a Python integer"),
    ],
)
def test_the_third_compilation_warns_once_at_the_users_line(fn_of, words, request):
    request.addfinalizer(recompiling.compilations._warned.clear)
    counts = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        for k in range(2, 7):
            line = inspect.currentframe().f_lineno + 1
            jmc.midpoint(fn_of(k), 0.0, 1.0, num_cells=1)
            counts.append(len(ours(caught)))
    assert counts == [0, 0, 1, 1, 1]
    (warning,) = ours(caught)
    assert (warning.filename, warning.lineno) == (__file__, line)
    assert words in str(warning.message) and "jax.jit" in str(warning.message)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda x: x, with_callback], ids=["cached", "uncacheable"])
def test_other_functions_and_sizes_do_not_warn(wrap, recwarn):
    for fn in (jnp.sin, jnp.cos, jnp.exp):
        at_half(lambda x, fn=fn: fn(wrap(x)))
    for size in (2, 3, 4):
        at_half(wrap, num_cells=size)
        at_half(lambda x, size=size: jnp.sum(wrap(x) * np.ones(size)))
        at_half(lambda x, size=size: wrap(x) ** size)
    assert not ours(recwarn)


def test_other_lines_and_cleared_caches_do_not_warn(recwarn):
    jmc.midpoint(with_callback, 0.0, 1.0, num_cells=1)
    jmc.midpoint(with_callback, 0.0, 1.0, num_cells=1)
    jmc.midpoint(with_callback, 0.0, 1.0, num_cells=1)
    for _ in range(3):
        jax.clear_caches()
        at_half(jnp.square)
    assert not ours(recwarn)


def test_threads_that_compile_one_call_at_once_do_not_warn(recwarn):
    barrier = threading.Barrier(3, timeout=60)

    def fn(x):
        barrier.wait()
        return x

    with concurrent.futures.ThreadPoolExecutor(3) as threads:
        assert list(threads.map(at_half, [fn] * 3)) == [0.5] * 3
    assert not ours(recwarn)


def test_counting_an_uncacheable_call_does_not_trace_it_again(monkeypatch):
    def num_traces(mode):
        traces = []
        monkeypatch.setenv("JMC_CALL_CACHE", mode)
        at_half(lambda x: traces.append(None) or with_callback(x))
        return len(traces)

    assert num_traces("on") == num_traces("off") + 1  # the trace that finds the callback
