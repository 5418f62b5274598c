import gc
import os
import pathlib
import tempfile

import jax
import pytest

DATA = pathlib.Path(os.environ.get("JMC_DATA") or pathlib.Path(__file__).resolve().parents[2] / "shared/data")


def pytest_addoption(parser):
    parser.addoption(
        "--optimized", action="store_true", help="compile every test as a user's program is compiled"
    )


def pytest_configure(config):
    """Compiling is most of the suite's time. The workers and subprocesses inherit these savings."""
    config.addinivalue_line("markers", "heavy: runs for long enough to repay LLVM's optimisation")
    config.addinivalue_line("markers", "slow: left out unless asked for with -m slow, as .ci/run does")
    config.addinivalue_line(
        "markers", "faithful: the core of the contract and the reference answers, which CI runs --optimized"
    )
    config.addinivalue_line("markers", "thorough: a slow case of a sweep for which CI has no time")
    config.addinivalue_line("markers", "sweep: its slow cases are thorough, except for the test's first case")
    os.environ.setdefault("JMC_CALL_CACHE", "strict")  # a fault in the cache must not pass as a slow call
    gc.freeze()
    gc.set_threshold(200_000, 50, 100)  # tracing makes millions of short-lived objects
    if hasattr(config, "workerinput"):
        return
    if not config.getoption("optimized"):
        flags = "--xla_cpu_parallel_codegen_split_count=1"  # the other core has tests of its own
        if jax.__version_info__ < (0, 11):
            flags += " --xla_cpu_use_fusion_emitters=false"  # twice as quick
        os.environ.setdefault("XLA_FLAGS", flags)
    cache = tempfile.TemporaryDirectory(prefix="jmc-compiled-")
    config.add_cleanup(cache.cleanup)
    os.environ["JMC_CACHE_DIR"] = cache.name  # never the user's own
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", cache.name)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    seen = set()
    for item in items:
        if "data" in getattr(item, "fixturenames", ()):
            item.add_marker("faithful")
        is_double = "float64" in getattr(getattr(item, "callspec", None), "id", "")
        if is_double or isinstance(item, pytest.DoctestItem) or item.get_closest_marker("thorough"):
            item.add_marker("slow")
        test = item.nodeid.partition("[")[0]
        if test in seen and item.get_closest_marker("sweep") and item.get_closest_marker("slow"):
            item.add_marker("thorough")
        seen.add(test)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_protocol(item):
    is_optimized = item.config.getoption("optimized") or item.get_closest_marker("heavy") is not None
    jax.config.update("jax_disable_most_optimizations", not is_optimized)


@pytest.fixture
def key():
    return jax.random.key(0, impl="philox4x32")


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Runs the test in both precisions."""
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def trace_for(monkeypatch):
    """`trace_for("tpu")` makes jmc take that backend's branches, which the CPU then runs."""

    def pretend(platform):
        jax.clear_caches()
        monkeypatch.setattr(jax, "default_backend", lambda: platform)

    yield pretend
    jax.clear_caches()


@pytest.fixture
def data():
    """The folder of public reference data, which is not part of the repository."""
    if not DATA.is_dir():
        pytest.skip("there is no folder of reference data; set JMC_DATA")
    return DATA


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Every compiled program holds memory maps, of which a process may have only so many."""
    yield
    jax.clear_caches()
