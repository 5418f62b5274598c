"""The types that jmc returns and does not export, as docs/reference/returned.rst shows them."""

import importlib
import inspect
import pathlib
import re

PAGE = pathlib.Path(__file__).parents[2] / "docs" / "reference" / "returned.rst"
ENTRY = re.compile(r"\.\. currentmodule:: (\S+)\n\.\. autoclass:: (\w+)\n(?: +:members: (.*))?")


def returned_types():
    """Yield each class on the page, with the names of the members that the page shows."""
    for module, name, listed in ENTRY.findall(PAGE.read_text(encoding="utf-8")):
        cls = getattr(importlib.import_module(module), name)
        members = listed.split(", ") if listed else documented_methods(cls)
        yield cls, sorted({*members, *documented_fields(cls)})


def own_bases(cls):
    return [base for base in cls.__mro__ if base.__module__.startswith("jmc")]


def documented_methods(cls):
    """The public methods and properties that have a docstring."""
    members = {name: getattr(cls, name) for base in own_bases(cls) for name in vars(base) if name[0] != "_"}
    return [
        name
        for name, member in members.items()
        if (inspect.isroutine(member) or inspect.isdatadescriptor(member)) and inspect.getdoc(member)
    ]


def documented_fields(cls):
    """The names under "Attributes:" or "Args:" in the docstrings of the class and its bases."""
    docstrings = "\n".join(inspect.getdoc(base) for base in own_bases(cls))
    return re.findall(r"^    (\w+):", docstrings, re.MULTILINE)
