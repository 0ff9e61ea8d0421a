"""NumPy's ``.npy`` and ``.npz``. Nothing is unpickled."""

import math
import struct
import zipfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from ...disk.limits import FileError, check_expansion, check_holds, check_limit
from ._entries import Container, Entry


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


def open_npy(path: Path) -> Container:
    with open(path, "rb") as file:
        layout = Layout.read(file)
    layout.check(path, path.stat().st_size)

    def load() -> np.ndarray:
        check_limit(path, layout.shape, layout.dtype.itemsize)
        values = np.fromfile(path, layout.dtype, math.prod(layout.shape), offset=layout.offset)
        return values.reshape(layout.shape, order="F" if layout.fortran_order else "C")

    return Container(path, {"X": Entry(layout.shape, layout.dtype, load, partial(layout.map, path))})


def _data_start(path: Path, header_offset: int) -> int:
    """Return where a zip member's bytes begin: after its local header, name and extra field."""
    with open(path, "rb") as file:
        file.seek(header_offset + 26)
        return header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))


def _open_archive(path: Path) -> zipfile.ZipFile:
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


def _load_member(path: Path, archive: zipfile.ZipFile, name: str, layout: Layout, lazy: bool) -> np.ndarray:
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


def open_npz(path: Path) -> Container:
    archive = _open_archive(path)
    container = Container(path, {}, close=archive.close)
    for member in archive.namelist():
        if member.endswith(".npy"):
            with archive.open(member) as stream:
                name, layout = member.removesuffix(".npy"), Layout.read(stream)
            if layout.dtype.hasobject:
                container.unreadable[name] = "made of pickled Python objects"
                continue
            load = partial(_load_member, path, archive, name, layout)
            container.entries[name] = Entry(layout.shape, layout.dtype, partial(load, False), partial(load, True))
    return container
