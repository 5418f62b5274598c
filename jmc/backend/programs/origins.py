"""Whose code made an equation, a program or a rule."""

import functools
import inspect
import pathlib
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

from jmc.backend.programs.reading import HIGH_LEVEL, jaxpr_of, python_code, with_batching_rule

# The package that holds the source of JAX, and those of its parts that hold functions of arrays.
JAX_SOURCE = "jax._src"
JAX_FUNCTIONS = tuple(
    f"{JAX_SOURCE}.{part}" for part in ("nn", "numpy", "scipy", "lax", "ops", "random", "third_party")
)


def scopes(equation: Any) -> str:
    """The names of the `jax.named_scope`s around an equation, within its own program."""
    return str(equation.source_info.name_stack)


class Frame(NamedTuple):
    """A Python call. `package` is the imported package that holds its file, or "" if there is none.

    `function` is a qualified name, such as "outer.<locals>.inner".
    """

    package: str
    function: str
    file: str
    line: int


def frames(equation: Any) -> list[Frame]:
    """The calls that made an equation, the innermost first. They end where its own program was traced."""
    traceback = equation.source_info.traceback
    found = [] if traceback is None else traceback.frames
    return [Frame(package_of(x.file_name), x.function_name, x.file_name, x.line_num) for x in found]


def function_name(program: Any) -> str:
    """The name of the function that was traced."""
    return str(jaxpr_of(program).debug_info.func_name)


def source_module(program: Any) -> str:
    """The module that holds the function that was traced; "" for a script, or if JAX does not say."""
    return module_of(jaxpr_of(program).debug_info.func_filename or "")


def rule_packages(equation: Any) -> set[str]:
    """The packages that hold a custom rule and its function, as far as the equation shows them."""
    described = [
        jaxpr_of(x).debug_info for x in equation.params.values() if hasattr(jaxpr_of(x), "debug_info")
    ]
    files = [info.func_filename for info in described if info and info.func_filename]
    files += [rule.__code__.co_filename for rule in _given_to_defjvps(equation.params.get("jvp_jaxpr_fun"))]
    return set(map(package_of, files))


def _given_to_defjvps(rule: Any) -> list[Any]:
    """The functions of which `defjvps` made a rule. JAX describes such a rule as its own, whoever gave them.

    They lie in the variable `jvps` of one of the closures that JAX has put around them.
    """
    pending, seen = [rule], set()
    while pending:
        fn = python_code(pending.pop())
        if not inspect.isfunction(fn) or fn in seen or package_of(fn.__code__.co_filename) != "jax":
            continue
        seen.add(fn)
        for name, cell in zip(fn.__code__.co_freevars, fn.__closure__ or (), strict=True):
            try:
                contents = cell.cell_contents
            except ValueError:  # the variable has no value yet
                continue
            if name == "jvps":
                return list(filter(inspect.isfunction, contents))
            pending.append(contents)
    return []


def high_level_settings(equation: Any, setting: Any) -> list[Any] | None:
    """All that defines a parameter that is a high-level operation of `jax.numpy`; None for any other."""
    if equation.primitive.name != HIGH_LEVEL:
        return None
    is_of_numpy = is_within(type(setting).__module__, [f"{JAX_SOURCE}.numpy"])
    return [type(setting), *setting.params.items()] if is_of_numpy else None


def runs_hidden_code(equation: Any) -> bool:
    """Whether an equation's values may depend on Python code of the user's that its trace does not show."""
    name = equation.primitive.name
    if name == HIGH_LEVEL:
        operations = filter(python_code, equation.params.values())
        return not all(is_within(type(operation).__module__, ["jax"]) for operation in operations)
    if (program := with_batching_rule(equation)) is not None:
        return not is_within(source_module(program), ["jmc"])
    return "callback" in name and "debug" not in name


@functools.cache
def module_of(file: str) -> str:
    """The dotted name of a source file that lies in an imported package; "" for a script."""
    path = pathlib.Path(file)
    for folder in reversed(path.parents):
        if folder in map(pathlib.Path, getattr(sys.modules.get(folder.name), "__path__", ())):
            return ".".join(path.relative_to(folder.parent).with_suffix("").parts).removesuffix(".__init__")
    return ""


def package_of(file: str) -> str:
    """The top-level package that holds a source file; "" for a script."""
    return module_of(file).partition(".")[0]


def is_within(module: str, packages: Sequence[str]) -> bool:
    """Whether a module is one of these, or lies in one of them."""
    return any(module == package or module.startswith(f"{package}.") for package in packages)
