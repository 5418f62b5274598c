import pathlib

import jax
import pytest

DATA = pathlib.Path(__file__).resolve().parents[2] / "shared" / "data"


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
def data():
    """The folder of public reference data, which is not part of the repository."""
    if not DATA.is_dir():
        pytest.skip("the reference data folder, ../shared/data, is absent")
    return DATA


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Every compiled program holds memory maps, of which a process may have only so many."""
    yield
    jax.clear_caches()
