"""Classic netCDF. The later netCDF-4 is HDF5."""

from pathlib import Path
from typing import Any

import numpy as np

from ...disk.chunks import Sliced
from ...disk.limits import FileError, check_limit
from ._cf import netcdf_fill
from ._entries import Container, Dimension, Entry


def is_classic(path: Path) -> bool:
    with open(path, "rb") as stream:
        return stream.read(3) == b"CDF"


def open_file(path: Path) -> Container:
    from scipy.io import netcdf_file

    # SciPy's map of the file outlives the stream, for as long as an array refers to it.
    with open(path, "rb") as stream:
        if stream.read(4) == b"CDF\x05":
            raise FileError(f"{path} is in netCDF's CDF-5 format, which is not supported. Convert it: nccopy -k nc4")
        stream.seek(0)
        try:
            file = netcdf_file(stream, mmap=True)
        except (ValueError, IndexError) as error:
            raise FileError(f"{path} is truncated, or its header is wrong: {error}.") from None
    entries = {name: _entry(path, variable) for name, variable in file.variables.items()}
    return Container(path, entries, group_attributes=lambda group: file._attributes)


def _entry(path: Path, variable: Any) -> Entry:
    data, dimensions = variable.data, tuple(map(Dimension, variable.dimensions))
    if data.dtype.kind == "S" and data.ndim and data.size:  # the last axis spells out text
        data, dimensions = np.ascontiguousarray(data).view(f"S{data.shape[-1]}")[..., 0], dimensions[:-1]
    dtype = data.dtype.newbyteorder("=")

    def load() -> np.ndarray:
        check_limit(path, data.shape, dtype.itemsize)
        return data.astype(dtype)

    return Entry(
        data.shape,
        dtype,
        load,
        on_disk=lambda: Sliced(data.shape, dtype, None, lambda samples: data[samples].astype(dtype)),
        read_attributes=lambda: variable._attributes,
        read_dimensions=lambda: dimensions,
        read_fill=lambda: netcdf_fill(dtype),
    )
