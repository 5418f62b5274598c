"""Imports point one way, and importing jmc has no side effects."""

import ast
import pathlib
import re
import subprocess
import sys

import pytest

import jmc
from tests.released.names import FURTHER, MODULES

PACKAGE = pathlib.Path(jmc.__file__).parent
LAYERS = [
    {"backend"},
    {"core", "readers"},
    {"autodiff"},
    {"caching"},
    {"execution"},
    {"streaming"},
    {"particles"},
    {"distributions", "diagnostics", "transforms", "lcg", "schedules", "supports"},
    {"extend"},
    {"exact", "integration", "importance", "mcmc", "roots", "annealing", "moves", "significance"},
    {"tempering", "rare", "ising", "filtering"},
    {"problems"},
    {"experiments", "plot", "__main__"},
]
LAYER_OF = {part: height for height, parts in enumerate(LAYERS) for part in parts}


def imports():
    """Every import in the package, as (file, the part of jmc that holds it, the dotted name imported)."""
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((path, part, prefix + alias.name) for alias in node.names)


def test_no_part_imports_from_a_layer_above_it():
    for path, part, name in imports():
        if part != "__init__" and name.startswith("jmc.") and name != "jmc.__version__":
            assert LAYER_OF[name.split(".")[1]] <= LAYER_OF[part], f"{path} imports {name}"


def files_that_mention(pattern):
    paths = [path for path in PACKAGE.rglob("*.py") if re.search(pattern, path.read_text(encoding="utf-8"))]
    return {path.relative_to(PACKAGE).as_posix() for path in paths}


def test_only_the_backend_asks_about_the_hardware_or_the_version():
    assert files_that_mention(r"__version_info__|jaxlib\.version|jax_0_10") == {"backend/versions.py"}
    reporters = {"experiments/hosts.py", "experiments/provenance.py"}
    asking = files_that_mention(r"\bon_[ct]pu\(|default_backend") - reporters
    assert all(path.startswith("backend/") for path in asking)


def files_that_read(attributes):
    """The files outside `backend/programs` that read one of these attributes of any object."""
    return {
        path.relative_to(PACKAGE).as_posix()
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute) and node.attr in attributes and path.parent.name != "programs"
    }


def test_only_one_package_reads_the_parameters_and_the_sources_of_equations():
    assert not files_that_read({"source_info", "debug_info", "ctx", "get_bind_params", "call_wrapped"})
    # Results and experiments have `params` too, so look only where equations are handled.
    handlers = files_that_mention(
        r"\.eqns\b|\.primitive\b|\.equation\b|backend\.programs|backend import .*programs"
    )
    for path in handlers & files_that_read({"params"}):
        assert path.startswith("autodiff/"), path
        readings = re.findall(r"\.params\b(.{0,5})", (PACKAGE / path).read_text(encoding="utf-8"))
        assert set(readings) == {'["y"]'}, path  # the exponent of `integer_pow`
    assert all(path.startswith("backend/programs/") for path in files_that_mention(r"jax[./]_src"))


def test_only_that_package_imports_jaxs_types_of_programs():
    allowed = {"jax.extend.core.Literal", "jax.extend.backend.register_backend_cache"}
    for path, _, name in imports():
        if name.startswith(("jax.extend", "jax.interpreters")) and path.parent.name != "programs":
            assert name in allowed, f"{path} imports {name}"


def test_the_guide_and_the_examples_import_nothing_private():
    root = PACKAGE.parent
    for path in [*root.glob("examples/*.py"), *root.glob("docs/*.md"), *root.glob("configs/*.py")]:
        modules = set(
            re.findall(r"^(?:from|import) (jmc[\w.]*)", path.read_text(encoding="utf-8"), re.MULTILINE)
        )
        assert modules <= {*MODULES, *FURTHER}, path


def test_no_private_jax_module_and_no_peer_is_imported():
    banned = ("jax._src", "blackjax", "numpyro", "distrax", "tensorflow_probability")
    # These two import NumPyro only when a user hands them something of NumPyro's.
    allowed = {("numpyro_models.py", "numpyro"), ("foreign.py", "numpyro")}
    found = {(path.name, name.partition(".")[0]) for path, _, name in imports() if name.startswith(banned)}
    assert found <= allowed


@pytest.mark.slow
def test_importing_loads_no_other_package_and_changes_no_setting():
    script = """
import os, sys, chex, jax, jax.scipy.stats, optax
def packages():
    return {name.partition(".")[0] for name in sys.modules} - set(sys.stdlib_module_names)
before, settings, environment = packages(), dict(jax.config.values), dict(os.environ)
import jmc
assert {name for name in packages() - before if not name.startswith("_")} == {"jmc"}, packages() - before
assert dict(jax.config.values) == settings and dict(os.environ) == environment
jax.config.update("jax_num_cpu_devices", 3)  # fails if the import has started a backend
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
