"""What the readers share: the limits on size, and the wording of their errors."""

import importlib
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from .sizes import format_bytes

MAX_ARRAY_BYTES = 16 * 10**9
NUMERIC_KINDS = "biufc"


class FileError(ValueError):
    """A fault in a file, with a message that already names the file."""


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in whatever a format library raises; on damaged input that can be any type."""
    try:
        yield
    except (FileError, FileNotFoundError, PermissionError, IsADirectoryError):
        raise
    except Exception as error:
        raise FileError(f"Cannot read {path}: {str(error) or type(error).__name__}") from error


def import_extra(module: str, extra: str, path: Path) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise FileError(f"Reading {path} needs {module}: pip install 'nsktr-jax[{extra}]'") from error


def check_holds(path: Path, expected: int, actual: int) -> None:
    if expected > actual:
        raise FileError(
            f"{path} is truncated, or its header is wrong: expected at least {expected} bytes, found {actual}."
        )


def memory_limit() -> int:
    """The most bytes that an array in memory may have."""
    try:
        return min(MAX_ARRAY_BYTES, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf
        return MAX_ARRAY_BYTES


def check_limit(path: Path, shape: Sequence[int], itemsize: int) -> None:
    """Refuse an array that is empty or too large to read whole."""
    if min(shape, default=1) < 1:
        raise FileError(f"{path} holds no values: its shape is {tuple(shape)}.")
    if (size := math.prod(shape) * itemsize) > memory_limit():
        raise FileError(
            f"{path} holds an array of shape {tuple(shape)}, {format_bytes(size)}. "
            f"The limit for an array that is read whole is {format_bytes(memory_limit())}."
        )


def placeholder(shape: Sequence[int], dtype: Any) -> np.ndarray:
    """Return an array that takes no memory, to stand for values that are not read."""
    return np.broadcast_to(np.zeros((), np.dtype(dtype).newbyteorder("=")), tuple(shape))


def native(values: np.ndarray) -> np.ndarray:
    """Return `values` in this machine's byte order, swapping in place where that is allowed."""
    if values.dtype.isnative:
        return values
    return values.byteswap(inplace=values.flags.writeable).view(values.dtype.newbyteorder("="))
