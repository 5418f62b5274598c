"""Every example and every snippet runs, and the manual keeps up with the code."""

import importlib
import inspect
import pathlib
import re
import runpy

import matplotlib
import pytest

import jmc
from tests.released.names import MODULES, attributes

ROOT = pathlib.Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page",
    [PAGES[0], *(pytest.param(page, marks=pytest.mark.slow) for page in PAGES[1:] if snippets(page))],
    ids=lambda page: page.name,
)
def test_snippets_run(page, scratch):
    namespace = {"__name__": "__main__"}
    for snippet in snippets(page):
        exec(compile(snippet, page.name, "exec"), namespace)
    assert "jmc" in namespace


def example(script):
    is_long = script.stem in ("barrier_option", "epidemic", "gamma_region")
    marks = [pytest.mark.heavy] * (is_long or script.stem == "shortest_tour") + [
        pytest.mark.thorough
    ] * is_long
    return pytest.param(script, id=script.name, marks=marks)


@pytest.mark.parametrize("script", [example(script) for script in sorted(ROOT.glob("examples/*.py"))])
@pytest.mark.slow
def test_examples_run(script, scratch, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", [script.name])
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed and not re.search(r"\bnan\b", printed)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_readme_names_only_files_that_exist():
    commands = "".join(
        re.findall(r"^```sh\n(.*?)^```", PAGES[0].read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    )
    files = re.findall(r"[\w/]+\.(?:toml|csv|tsp|py)\b", commands)
    assert files and all((ROOT / name).is_file() for name in files)


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert not [
        page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme and page.stem != "index"
    ]


def test_every_flag_is_explained():
    page = (ROOT / "docs" / "status.md").read_text(encoding="utf-8")
    assert not [flag.name for flag in jmc.Status if f"| `{flag.name}` | {flag.value} |" not in page]


def public(module):
    things = {
        name: getattr(importlib.import_module(module), name)
        for name in importlib.import_module(module).__all__
    }
    return {name: thing for name, thing in things.items() if not inspect.ismodule(thing)}


@pytest.mark.parametrize("module", MODULES)
def test_the_list_of_public_names_is_current(module):
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    section = page.split(f"\n## {module}\n")[1].split("\n## ")[0]
    assert set(re.findall(r"`(\w+)`", section)) == set(public(module))
    assert (ROOT / "docs" / "reference" / f"{module}.rst").is_file()


@pytest.mark.parametrize("module", MODULES)
def test_the_reference_misses_no_method_and_no_returned_type(module):
    shown = (ROOT / "docs" / "reference" / "returned.rst").read_text(encoding="utf-8")
    exported = {name for other in MODULES for name in public(other)}
    functions = {name: thing for name, thing in public(module).items() if inspect.isfunction(thing)}
    for name, cls in public(module).items():
        for member in attributes(cls) if inspect.isclass(cls) else ():
            if inspect.isfunction(method := getattr(cls, member, None)):
                functions[f"{name}.{member}"] = method
    for name, function in functions.items():
        assert inspect.getdoc(function), f"{name} is public, so it needs a docstring"
        returned = inspect.signature(function).return_annotation
        if inspect.isclass(returned) and returned.__module__.startswith("jmc"):
            assert returned.__name__ in exported or f"class:: {returned.__name__}\n" in shown, name
