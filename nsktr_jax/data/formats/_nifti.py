"""NIfTI, with the axes as nibabel shows them and the header's scaling applied."""

import gzip
import math
import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..cube import Cube
from ._common import check_expansion, check_holds, check_limit, import_extra


def is_header(path: Path) -> bool:
    """Tell the binary header of a NIfTI or Analyze pair from an ENVI one, by its leading length."""
    with open(path, "rb") as file:
        start = file.read(4)
    return bool({int.from_bytes(start, "little"), int.from_bytes(start, "big")} & {348, 540})


def _unzipped_size(path: Path, expected: int) -> int:
    with open(path, "rb") as file:
        file.seek(-4, 2)
        if int.from_bytes(file.read(4), "little") == expected % 2**32:  # gzip ends with its size
            return expected
    size = 0
    with gzip.open(path) as stream, suppress(EOFError, zlib.error):
        while size < expected and (block := stream.read1(2**20)):
            size += len(block)
    return size


def read(path: Path) -> Cube:
    image = import_extra("nibabel", "nifti", path).load(path, mmap=False)
    stored, data = image.dataobj, Path(image.file_map["image"].filename)
    shape = tuple(map(int, stored.shape))
    expected, size = int(stored.offset) + math.prod(shape) * stored.dtype.itemsize, data.stat().st_size
    zipped = data.suffix.lower() == ".gz"
    (check_expansion if zipped else check_holds)(data, expected, size)
    scaled = (stored.slope, stored.inter) != (1, 0)
    check_limit(data, shape, 8 if scaled else stored.dtype.itemsize)
    if zipped:
        check_holds(data, expected, _unzipped_size(data, expected))
    values = np.asarray(stored)
    while values.ndim > 3 and values.shape[-1] == 1:
        values = values[..., 0]
    return Cube(values)
