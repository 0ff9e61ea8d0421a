"""The container of a saved model: an .npz with a JSON header, and the arrays that the header points to."""

import json
import math
import os
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from ...data.samples.folder import MODEL_FORMAT
from .encoding import Arrays
from .schema import VERSION

_HEADER = "header.npy"
# We write no compression, but other tools may add it. Coefficients hardly shrink, so a file that inflates to
# more than this is no model. The header gets less room, as parsed JSON takes many times its size.
_MOST_INFLATION, _SPARE_BYTES, _SPARE_HEADER_BYTES = 10, 2**26, 2**22


def write_archive(file: BinaryIO, content: Any, arrays: Arrays) -> None:
    header = json.dumps({"format": MODEL_FORMAT, "version": VERSION, "content": content})
    members: dict[str, Any] = {"header": np.frombuffer(header.encode(), np.uint8), **arrays}
    np.savez(file, **members)


def _check_sizes(archive: zipfile.ZipFile, size: int) -> None:
    members = archive.infolist()
    # Only for these methods does zipfile stop at the size that a member states.
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        raise ValueError("it is compressed by another method than Deflate")
    header = archive.getinfo(_HEADER).file_size
    if header > size + _SPARE_HEADER_BYTES:
        raise ValueError(f"its header would inflate to {header} bytes, from a file of {size}")
    total = sum(member.file_size for member in members)
    if total > _MOST_INFLATION * size + _SPARE_BYTES:
        raise ValueError(f"its arrays would inflate to {total} bytes, from a file of {size}")


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        read_header = npy.read_array_header_1_0 if npy.read_magic(member) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(member)
        if dtype.hasobject:
            raise ValueError(f"{name} holds a pickle")
        # An exact fit also means that reading reaches the member's end, where its checksum is compared.
        held = archive.getinfo(name).file_size - member.tell()
        if math.prod(shape) * dtype.itemsize != held:
            raise ValueError(f"{name} claims shape {shape} of {dtype}, but holds {held} bytes")
        member.seek(0)
        return npy.read_array(member, allow_pickle=False)


def read_archive(file: BinaryIO) -> tuple[int, Any, Arrays]:
    """The format's version, the header's content, and the arrays by name. Of a newer version, only that is read."""
    size = file.seek(0, os.SEEK_END)
    with zipfile.ZipFile(file) as archive:
        if _HEADER not in archive.namelist():
            raise ValueError("it has no model header")
        _check_sizes(archive, size)
        header = json.loads(_array(archive, _HEADER).tobytes())
        if header["format"] != MODEL_FORMAT:
            raise ValueError(f"its format is {header['format']!r}")
        version = header["version"]
        if type(version) is not int or version < 1:
            raise ValueError(f"its version is {version!r}")
        if version > VERSION:
            return version, None, {}
        arrays = {Path(name).stem: _array(archive, name) for name in archive.namelist() if name != _HEADER}
    return version, header["content"], arrays
