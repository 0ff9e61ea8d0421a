"""Digests of what a fit depends on, which are the same in any process."""

import dataclasses
import dis
import functools
import hashlib
import importlib
import re
import site
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import jax
import numpy as np

# Their code is stamped by its name, and by the release.
_LIBRARIES = {"nsktr_jax", "equinox", "jax", "jaxlib", "numpy", "scipy", *sys.stdlib_module_names}


@functools.cache
def release_stamp() -> str:
    """A checkpoint replays the search step by step, so any change to the code that fits is another version."""
    package = Path(__file__).parents[1]
    files = sorted(path for path in package.glob("*/**/*") if path.suffix in (".py", ".npz"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in files if package / "cli" not in path.parents))
    return " ".join([*map(version, ("nsktr-jax", "jax", "numpy")), digest.hexdigest()])


def stamp_of(value: Any) -> str:
    """A digest of a value, and of all the user's code and variables that it can reach."""
    stamp = _Stamp()
    stamp.add(value)
    stamp.add_module_attributes()
    return stamp.digest.hexdigest()


class _Stamp:
    def __init__(self) -> None:
        self.digest = hashlib.sha256()
        # Functions, classes and modules are read once, and after that go by their number.
        self._numbers: dict[Any, int] = {}
        self._enclosing: set[int] = set()
        self._names: set[str] = set()

    def add(self, value: Any) -> None:
        if isinstance(value, FunctionType | type | ModuleType):
            if value in self._numbers:
                self.add(self._numbers[value])
                return
            self._numbers[value] = len(self._numbers)
        if isinstance(value, bytes):
            self.digest.update(b"%d:" % len(value))
            self.digest.update(value)
            return
        if id(value) in self._enclosing:  # it holds itself
            return
        if isinstance(value, str):
            self._names.add(value)
        self._enclosing.add(id(value))
        for part in _parts(value):
            self.add(part)
        self._enclosing.remove(id(value))
        self.digest.update(b";")

    def add_module_attributes(self) -> None:
        """Add what the user's modules hold under any name that was met. The rest of them cannot matter."""
        done: set[tuple[ModuleType, str]] = set()
        while True:
            modules = [one for one in self._numbers if isinstance(one, ModuleType) and _is_users(one.__name__)]
            named = [(module, name) for module in modules for name in sorted(self._names & vars(module).keys())]
            pending = [(module, name) for module, name in named if (module, name) not in done and not _is_dunder(name)]
            if not pending:
                return
            for module, name in pending:
                self.add((name, vars(module)[name]))
            done.update(pending)


def _is_library(module: object) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


@functools.cache
def _installed_source(package: str) -> bytes | None:
    """A digest of an installed package, whose code is too much to follow call by call. None if it is not installed."""
    file = getattr(sys.modules.get(package), "__file__", None)
    places = [*site.getsitepackages(), site.getusersitepackages()]
    if file is None or not any(map(Path(file).is_relative_to, places)):
        return None
    files = sorted(Path(file).parent.rglob("*.py")) if Path(file).stem == "__init__" else [Path(file)]
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).digest()


def _source_of(module: object) -> bytes | None:
    return None if _is_library(module) else _installed_source(str(module).partition(".")[0])


def _is_users(module: object) -> bool:
    return not _is_library(module) and _source_of(module) is None


def _is_dunder(name: str) -> bool:
    return name.startswith("__") and name.endswith("__")


def _parts(value: Any) -> list[Any]:
    """What a value is made of. In the end, all is bytes."""
    match value:
        case ModuleType():
            return [value.__name__, _source_of(value.__name__)]
        case type():
            return _class_parts(value)
        case FunctionType():
            return _function_parts(value)
        case CodeType():
            return [value.co_code, value.co_names, value.co_consts]
        case MethodType():
            return [value.__func__, value.__self__]
        case functools.partial() | functools.partialmethod():
            return [value.func, value.args, value.keywords]
        case functools.cached_property():
            return [value.func]
        case property():
            return [value.fget]
        case Mapping():
            return list(value.items())
        case list() | tuple():
            return [type(value), *value]
        case set() | frozenset():
            return sorted(value, key=stamp_of)
    return _object_parts(value)


def _class_parts(kind: type) -> list[Any]:
    if not _is_users(kind.__module__):
        return [kind.__module__, kind.__qualname__, _source_of(kind.__module__)]
    # What Python notes under double underscores, such as line numbers, does not change what a class does.
    members = {name: member for name, member in vars(kind).items() if callable(member) or not _is_dunder(name)}
    return [kind.__bases__, sorted(members.items())]


def _function_parts(function: FunctionType) -> list[Any]:
    enclosed = list(_enclosed(function))
    module = function.__globals__.get("__name__")
    name = module, function.__code__.co_qualname
    if _is_library(module):
        return [name, *_wrapped_by(function), *(part for part in enclosed if isinstance(part, FunctionType))]
    if not _is_users(module):
        return [name, _source_of(module), enclosed]
    codes = _nested(function.__code__)
    read = {name: function.__globals__.get(name) for code in codes for name in code.co_names}
    imported = [module for code in codes for module in _imported(code, function.__globals__.get("__package__"))]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, vars(function), enclosed, read, imported]


def _object_parts(value: Any) -> list[Any]:
    kind = type(value)
    if hasattr(kind, "__array__") and not dataclasses.is_dataclass(value):
        is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)
        return [array.shape, str(array.dtype), array.tolist() if array.dtype == object else array.tobytes()]
    if dataclasses.is_dataclass(value):
        return [kind, {field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)}]
    # Addresses differ from process to process.
    text = re.sub(r" at 0x\w+", "", repr(value)).encode(errors="backslashreplace")
    if isinstance(value, SimpleNamespace) or not _is_library(kind.__module__):
        return [text, kind, getattr(value, "__dict__", None), _slots(value)]
    return [text, *_wrapped_by(value)]


def _slots(value: Any) -> list[Any]:
    names = [name for kind in type(value).__mro__ for name in vars(kind).get("__slots__", ())]
    return [getattr(value, name, None) for name in names if not _is_dunder(name)]


def _wrapped_by(wrapper: Any) -> list[Any]:
    """The functions inside what a decorator has made, such as `jax.jit`, or `jax.custom_jvp` with its rule."""
    if not hasattr(wrapper, "__wrapped__"):
        return []
    attributes = getattr(wrapper, "__dict__", {}).values()
    return [wrapper.__wrapped__, *(part for part in attributes if isinstance(part, FunctionType))]


def _enclosed(function: FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # the variable has no value yet
            yield cell.cell_contents


def _nested(code: CodeType) -> list[CodeType]:
    return [code, *(inner for part in code.co_consts if isinstance(part, CodeType) for inner in _nested(part))]


def _imported(code: CodeType, package: str | None) -> Iterator[ModuleType]:
    """The modules that this code imports when it runs, but for the libraries."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    # An import comes two steps after its number of leading dots.
    for dots, step in zip(steps, steps[2:], strict=False):
        if step.opname != "IMPORT_NAME":
            continue
        name = "." * dots.argval + step.argval
        if not _is_library(name):
            with suppress(ImportError):
                yield importlib.import_module(name, package)
