"""MATLAB files up to v7. The later v7.3 is HDF5."""

import math
import os
import struct
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ._common import (
    Cube,
    check_expansion,
    check_holds,
    check_limit,
    choose_variable,
    read_named,
)

_HEADER_BYTES = 128
_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
DTYPES = {name: np.dtype(name) for name in ("double", "single", *_INTEGERS)} | {"logical": np.dtype(bool)}

Variables = dict[str, tuple[tuple[int, ...], str]]


def is_hdf5(file: BinaryIO) -> bool:
    start = file.read(_HEADER_BYTES)
    return start.startswith(b"\x89HDF") or start[124:] in (b"\x00\x02IM", b"\x02\x00MI")


def _check_complete(path: Path, file: BinaryIO) -> None:
    """Follow the variables' byte counts to the end of the file."""
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    header = file.read(_HEADER_BYTES)
    if not header.startswith(b"MATLAB"):  # v4 has neither header nor counts
        return
    position = _HEADER_BYTES
    while position < size:
        check_holds(path, position + 8, size)
        file.seek(position)
        position += 8 + struct.unpack("<II" if header[126:] == b"IM" else ">II", file.read(8))[1]
    check_holds(path, position, size)


def variables(path: Path, file: BinaryIO) -> Variables:
    """Return each variable's shape and MATLAB class."""
    from scipy.io import whosmat

    _check_complete(path, file)
    listed = whosmat(file)
    return {name: (shape, kind) for name, shape, kind in listed if not name.startswith("__")}


def load(path: Path, file: BinaryIO, name: str, listed: Variables) -> np.ndarray:
    from scipy.io import loadmat

    shape, kind = listed[name]
    check_expansion(path, math.prod(shape), file.seek(0, os.SEEK_END))
    check_limit(path, shape, DTYPES.get(kind, DTYPES["double"]).itemsize)
    values = loadmat(file, variable_names=[name])[name]
    # MATLAB packs whole-numbered doubles as integers. SciPy's `mat_dtype` would undo
    # that too, but it drops imaginary parts.
    if kind in DTYPES and values.dtype.kind in "iu":
        return values.astype(DTYPES[kind], copy=False)
    return values


def read(path: Path, file: BinaryIO, variable: str | None) -> Cube:
    listed = variables(path, file)
    shapes = {name: shape for name, (shape, kind) in listed.items() if kind in DTYPES and 0 not in shape}
    return read_named(shapes, choose_variable(path, shapes, variable), lambda name: load(path, file, name, listed))
