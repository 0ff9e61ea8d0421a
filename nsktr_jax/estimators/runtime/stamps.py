"""Digests of what a fit depends on, which are the same in any process."""

import functools
import hashlib
import re
import sys
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import jax
import numpy as np

from ...solve.portable import Portable

# Their code is stamped by the release, or by nothing.
_LIBRARIES = {"nsktr_jax", "equinox", "jax", "numpy", "scipy", *sys.stdlib_module_names}


@functools.cache
def release_stamp() -> str:
    """A checkpoint replays the search step by step, so any change to the code that fits is another version."""
    package = Path(__file__).parents[2]
    files = sorted(path for path in package.glob("*/**/*") if path.suffix in (".py", ".npz"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in files if package / "cli" not in path.parents))
    return " ".join([*map(version, ("nsktr-jax", "jax", "numpy")), digest.hexdigest()])


def _content(value: Any, seen: set[int]) -> Iterator[bytes]:
    """A value's bytes. Those of a user's class or function are its code, and the variables that this reads."""
    if isinstance(value, type | FunctionType):
        if id(value) in seen or str(value.__module__).partition(".")[0] in _LIBRARIES:
            return
        seen.add(id(value))
    if isinstance(value, type):
        parts = [*value.__bases__, *(part for name, part in sorted(vars(value).items()) if not name.startswith("_"))]
    elif isinstance(value, FunctionType):
        read = [value.__globals__.get(name) for code in _nested(value.__code__) for name in code.co_names]
        parts = [*_nested(value.__code__), value.__defaults__, *read]
        parts += [cell.cell_contents for cell in value.__closure__ or ()]
    elif isinstance(value, CodeType):
        constants = (constant for constant in value.co_consts if not isinstance(constant, CodeType | frozenset))
        parts = [value.co_code, *value.co_names, *constants]
    elif isinstance(value, staticmethod | property) or hasattr(value, "__wrapped__"):
        parts = [value.fget if isinstance(value, property) else value.__wrapped__]
    elif isinstance(value, Portable):
        parts = [type(value).__name__, type(value), *(part for _, part in sorted(vars(value).items()))]
    elif not jax.tree_util.all_leaves([value]):
        parts = [str(jax.tree.structure(value, _is_portable)), *jax.tree.leaves(value, _is_portable)]
    elif isinstance(value, np.ndarray | jax.Array) and value.dtype != object:
        yield np.asarray(value).tobytes()
        return
    else:
        # Addresses differ from process to process.
        yield re.sub(r" at 0x\w+", "", repr(value.tolist() if isinstance(value, np.ndarray) else value)).encode()
        return
    for part in parts:
        yield from _content(part, seen)


def _is_portable(value: Any) -> bool:
    return isinstance(value, Portable)


def _nested(code: CodeType) -> list[CodeType]:
    return [code, *(inner for part in code.co_consts if isinstance(part, CodeType) for inner in _nested(part))]


def stamp_of(tree: Any) -> str:
    return hashlib.sha256(b"\0".join(_content(tree, set()))).hexdigest()
