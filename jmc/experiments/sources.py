"""The code that a config names: a built-in problem, `module:function` or `file.py:function`."""

import contextlib
import functools
import hashlib
import importlib
import importlib.util
import os
import pathlib
import site
import sys
import traceback
import types
from collections.abc import Iterator
from typing import Any

import jax

from jmc import problems
from jmc.experiments.errors import InputError, closest, suggest

# What to do about an error of JAX's, by a phrase in its message.
_FIXES = {
    "threefry": 'set key_impl = "threefry2x32"',
    "Invalid type": "look for a negative size",
    "__array__()": "use jax.numpy and jax.scipy, or call NumPy and SciPy through jax.pure_callback",
}
_TOO_LARGE = "a number is too large for its type, which for a count is usually below 2^31; lower it"
_SYSTEM = (
    "/proc",
    "/sys",
    "/dev",
    "/etc",
    sys.prefix,
    sys.base_prefix,
    *site.getsitepackages(),
    site.getusersitepackages(),
    os.path.dirname(os.path.dirname(__file__)),
)
# The files that each open `Sources` has seen read. An audit hook cannot be removed, so one serves them all.
_watchers: list[set[str]] = []


@functools.cache
def _start_watching() -> None:
    def note(event: str, arguments: tuple[Any, ...]) -> None:
        is_file = event == "open" and _watchers and not isinstance(arguments[0], int)
        if is_file and not arguments[2] & (os.O_WRONLY | os.O_RDWR):
            _watchers[-1].add(os.path.abspath(os.fsdecode(arguments[0])))

    sys.addaudithook(note)


def digest(path: pathlib.Path) -> str:
    """The SHA-256 of a file's content."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Sources(contextlib.ExitStack):
    """Imports a user's code with `folder` on the module path, and undoes that on exit."""

    def __init__(self, folder: pathlib.Path) -> None:
        super().__init__()
        self.folder = folder
        self._roots: list[pathlib.Path] = []
        self._named: dict[str, types.ModuleType] = {}
        self._read: set[str] = set()
        self._before = set(sys.modules)
        self.callback(self._forget)

    def problem(self, reference: str) -> problems.Problem:
        """The problem that `reference` names."""
        if reference in problems.names():
            return problems.get(reference)
        if ":" not in reference and not reference.endswith(".py"):
            close = closest(reference, problems.names())
            fix = f"did you mean {close!r}?" if close else 'see "jmc list", or name your own as "mine.py:run"'
            raise InputError(f"problem: no built-in problem is called {reference!r}; {fix}")
        found = self.function("problem", reference)
        return found if isinstance(found, problems.Problem) else problems.Problem(found)

    def function(self, key: str, reference: str) -> Any:
        """The function that `reference`, the value of the config's `key`, names."""
        place, _, name = reference.rpartition(":")
        if not place or not name.isidentifier():
            raise InputError(f'{key}: name the function too, as in "{reference.rstrip(":")}:run"')
        if place not in self._named:
            with self.blame(f"{key}: importing {place}"), self.watching(key == "problem"):
                self._named[place] = self._import(key, place)
        functions = {name: value for name, value in vars(self._named[place]).items() if callable(value)}
        if name not in functions:
            raise InputError(f"{key}: {place} has no function {name!r}; {suggest(name, functions)}")
        return functions[name]

    def digests(self) -> dict[str, str]:
        """The digest of each module named so far, and of each that those import from beside them."""
        files = [
            getattr(module, "__file__", None) for module in [*self._named.values(), *self._local().values()]
        ]
        found = {}
        for path in sorted({pathlib.Path(file) for file in files if file}):
            root = next((root for root in self._roots[::-1] if path.is_relative_to(root)), path.parent)
            found[path.relative_to(root).as_posix()] = digest(path)
        return found

    @contextlib.contextmanager
    def watching(self, counts: bool = True) -> Iterator[None]:
        """Note the files that Python opens to read, if that `counts`."""
        _start_watching()
        _watchers.append(self._read if counts else set())
        try:
            yield
        finally:
            _watchers.pop()

    def digests_of_read(self) -> dict[str, str]:
        """The digest of each of those that is the user's own, by a name that survives a move."""
        found, cache = {}, jax.config.values["jax_compilation_cache_dir"]
        for file in sorted(self._read):
            with contextlib.suppress(ValueError):
                file = importlib.util.source_from_cache(file)
            path = pathlib.Path(file)
            if path.is_file() and not any(map(path.is_relative_to, filter(None, (*_SYSTEM, cache)))):
                root = next((root for root in self._roots[::-1] if path.is_relative_to(root)), path.parent)
                with contextlib.suppress(OSError):
                    found[path.relative_to(root).as_posix()] = digest(path)
        return found

    @property
    def code_folder(self) -> pathlib.Path:
        """That of the problem's file, or else of the config."""
        file = next((getattr(module, "__file__", None) for module in self._named.values()), None)
        is_own = file and not any(map(pathlib.Path(file).is_relative_to, _SYSTEM))
        return pathlib.Path(str(file)).parent if is_own else self.folder

    @contextlib.contextmanager
    def blame(self, context: str) -> Iterator[None]:
        """Turn any error into one line, which ends with the last place in the user's code that it passed."""
        try:
            yield
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            files = {getattr(m, "__file__", None) for m in [*self._named.values(), *self._local().values()]}
            frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename in files]
            place = f" ({pathlib.Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
            kind = "" if type(error) is ValueError else f"{type(error).__name__}: "
            message = str(error).strip().partition("\n")[0].rstrip(".:")
            fix = next((f"; {fix}" for sign, fix in _FIXES.items() if sign in message), "")
            if isinstance(error, OverflowError):
                kind, message = "", _TOO_LARGE
            raise InputError(f"{context}: {kind}{message}{place}{fix}") from error

    def _import(self, key: str, place: str) -> types.ModuleType:
        is_file = place.endswith(".py")
        path = (self.folder / pathlib.Path(place.replace("\\", "/")).expanduser()).resolve()
        self._roots.append(path.parent if is_file else self.folder.resolve())
        sys.path.insert(0, str(self._roots[-1]))
        self.callback(sys.path.remove, sys.path[0])
        importlib.invalidate_caches()
        if not is_file:
            return importlib.import_module(place)
        if not path.is_file():
            close = closest(path.name, [file.name for file in path.parent.glob("*.py")])
            fix = f"did you mean {close!r}?" if close else "a path starts from the config's folder"
            raise InputError(f"{key}: there is no file {path}; {fix}")
        # Its own name might be that of a module in use, such as random. Cached bytecode might be stale.
        module = self._named[place] = types.ModuleType(f"_jmc_{path.stem}")
        module.__file__ = str(path)
        sys.modules[module.__name__] = module
        self.callback(sys.modules.pop, module.__name__, None)
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
        return module

    def _local(self) -> dict[str, types.ModuleType]:
        """The modules that were found through the folders added to the path."""
        local = {}
        for name in sys.modules.keys() - self._before:
            top, file = name.partition(".")[0], getattr(sys.modules[name], "__dict__", {}).get("__file__")
            if not isinstance(file, str) or top in self._before:
                continue
            path = pathlib.Path(file)
            if any(path.is_relative_to(root / top) or path == root / f"{top}.py" for root in self._roots):
                local[name] = sys.modules[name]
        return local

    def _forget(self) -> None:
        for name in self._local():
            del sys.modules[name]
