"""NumPy's ``.npy`` and ``.npz``. Nothing is unpickled."""

import math
import struct
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from ._common import (
    NUMERIC_KINDS,
    Cube,
    FileError,
    check_expansion,
    check_holds,
    check_limit,
    choose_variable,
    read_named,
)


@dataclass(frozen=True)
class Layout:
    """What the header of a ``.npy`` stream says."""

    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype
    offset: int

    @classmethod
    def read(cls, stream: IO[bytes]) -> "Layout":
        parse = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        return cls(*parse(stream), offset=stream.tell())

    def check(self, path: Path, stream_size: int) -> None:
        if self.dtype.hasobject:
            raise FileError(
                f"{path} holds pickled Python objects, which are never loaded. "
                "Save numbers, or text as `array.astype(str)`."
            )
        check_holds(path, self.offset + math.prod(self.shape) * self.dtype.itemsize, stream_size)

    def map(self, path: Path, start: int = 0) -> np.memmap:
        order = "F" if self.fortran_order else "C"
        return np.memmap(path, self.dtype, "r", start + self.offset, self.shape, order)  # type: ignore[call-overload]


def map_npy(path: Path) -> np.memmap:
    with open(path, "rb") as file:
        layout = Layout.read(file)
    layout.check(path, path.stat().st_size)
    return layout.map(path)


def read_npy(path: Path) -> Cube:
    with open(path, "rb") as file:
        layout = Layout.read(file)
        layout.check(path, path.stat().st_size)
        check_limit(path, layout.shape, layout.dtype.itemsize)
        values = np.fromfile(file, layout.dtype, math.prod(layout.shape))
    return Cube(values.reshape(layout.shape, order="F" if layout.fortran_order else "C"))


def _data_start(path: Path, header_offset: int) -> int:
    """Return where a zip member's bytes begin: after its local header, name and extra field."""
    with open(path, "rb") as file:
        file.seek(header_offset + 26)
        return header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))


def open_npz(path: Path) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(path)
    except zipfile.BadZipFile:
        size = path.stat().st_size
        with open(path, "rb") as file:
            if file.read(4) != b"PK\x03\x04":
                raise
            if size > 30:
                file.seek(8)
                if file.read(2) == b"\0\0" and file.seek(_data_start(path, 0)) + 128 <= size:
                    Layout.read(file).check(path, size)  # the first member is uncompressed
        raise FileError(
            f"{path} is truncated: expected more than the {size} bytes found, as its index is missing."
        ) from None


def layouts(archive: zipfile.ZipFile) -> dict[str, Layout]:
    found = {}
    for name in archive.namelist():
        if name.endswith(".npy"):
            with archive.open(name) as stream:
                found[name.removesuffix(".npy")] = Layout.read(stream)
    return found


def load_member(path: Path, archive: zipfile.ZipFile, name: str, layout: Layout, lazy: bool) -> np.ndarray:
    member = archive.getinfo(f"{name}.npy")
    layout.check(path, member.file_size)
    check_holds(path, member.header_offset + member.compress_size, path.stat().st_size)
    if member.compress_type == zipfile.ZIP_DEFLATED:
        check_expansion(path, member.file_size, member.compress_size)
    elif member.compress_type == zipfile.ZIP_STORED:
        check_holds(path, member.file_size, member.compress_size)
        if lazy:
            return layout.map(path, _data_start(path, member.header_offset))
    check_limit(path, layout.shape, layout.dtype.itemsize)
    with archive.open(member) as stream:
        return npy.read_array(stream, allow_pickle=False)


def read_npz(path: Path, variable: str | None) -> Cube:
    with open_npz(path) as archive:
        found = layouts(archive)
        shapes = {name: item.shape for name, item in found.items() if item.dtype.kind in NUMERIC_KINDS}
        for name, layout in found.items():
            if layout.dtype.hasobject and (name == variable or not shapes):
                layout.check(path, 0)  # says that pickles are refused
        name = choose_variable(path, shapes, variable)
        return read_named(shapes, name, lambda name: load_member(path, archive, name, found[name], False))
