"""NumPy's ``.npy`` and ``.npz``. Nothing is unpickled."""

import math
import struct
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from ...disk.limits import check_holds
from ._entries import Container, Entry


def map_npy(path: Path) -> np.memmap:
    return npy.open_memmap(path, mode="r")


def open_npy(path: Path) -> Container:
    mapped = map_npy(path)
    return Container(path, {"X": Entry(mapped.shape, mapped.dtype, partial(np.load, path), lambda: mapped)})


def open_npz(path: Path) -> Container:
    archive = zipfile.ZipFile(path)
    container = Container(path, {}, close=archive.close)
    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            _add(container, archive, member)
    return container


def _add(container: Container, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> None:
    name = member.filename.removesuffix(".npy")
    with archive.open(member) as stream:
        parse = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        shape, is_fortran, dtype = parse(stream)
        header_size = stream.tell()
    if dtype.hasobject:
        container.unreadable[name] = "made of pickled Python objects"
        return
    # A map would run on into the next member without a word.
    check_holds(container.path, header_size + math.prod(shape) * dtype.itemsize, member.file_size)

    def load() -> np.ndarray:
        with archive.open(member) as stream:
            return npy.read_array(stream, allow_pickle=False)

    def mapped() -> np.memmap:
        with open(container.path, "rb") as file:
            file.seek(member.header_offset + 26)  # the lengths of the name and extra field that precede the content
            start = sum(struct.unpack("<HH", file.read(4))) + file.tell()
        return np.memmap(container.path, dtype, "r", start + header_size, shape, "F" if is_fortran else "C")

    container.entries[name] = Entry(shape, dtype, load, mapped if member.compress_type == zipfile.ZIP_STORED else None)
