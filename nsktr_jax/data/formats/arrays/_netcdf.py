"""netCDF: the classic format, and what only netCDF defines. The later netCDF-4 is stored as HDF5."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...disk.chunks import Sliced
from ...disk.limits import FileError
from . import _hdf5
from ._cf import netcdf_fill
from ._entries import Container, Dimension, Entry, plain, text


def open_file(path: Path) -> Container:
    from scipy.io import netcdf_file

    with open(path, "rb") as stream:
        start = stream.read(4)
        stream.seek(0)
        if start == b"CDF\x05":
            raise FileError(f"{path} is in netCDF's CDF-5 format, which is not supported. Convert it: nccopy -k nc4")
        if start.startswith(b"CDF"):
            # SciPy's map of the file outlives the stream, for as long as an array refers to it.
            try:
                file = netcdf_file(stream, mmap=True)
            except (ValueError, IndexError) as error:
                raise FileError(f"{path} is truncated, or its header is wrong: {error}.") from None
            entries = {name: _entry(variable) for name, variable in file.variables.items()}
            container = Container(path, entries, group_attributes=lambda group: file._attributes)
        else:
            container = _hdf5.open_file(path)
    container.entries.update({name: _with_meant_sign(entry) for name, entry in container.entries.items()})
    return container


def _entry(variable: Any) -> Entry:
    data = variable.data
    if data.dtype.kind == "S" and data.ndim and data.size:  # the last axis spells out text
        data = np.ascontiguousarray(data).view(f"S{data.shape[-1]}")[..., 0]
    dtype = data.dtype.newbyteorder("=")
    return Entry(
        data.shape,
        dtype,
        load=lambda: data.astype(dtype),
        on_disk=lambda: Sliced(data.shape, dtype, None, lambda samples: data[samples].astype(dtype)),
        read_attributes=lambda: variable._attributes,
        read_dimensions=lambda: tuple(map(Dimension, variable.dimensions[: data.ndim])),
        read_fill=lambda: netcdf_fill(dtype),
    )


def _with_meant_sign(entry: Entry) -> Entry:
    """Classic netCDF has only signed integers. `_Unsigned` says that their bits, and those of their marks, are not."""
    if entry.dtype.kind != "i" or (text(entry.attributes.get("_Unsigned")) or "").lower() != "true":
        return entry
    dtype = np.dtype(entry.dtype.str.replace("i", "u"))
    attributes = dict(entry.attributes)
    for key in {"_FillValue", "missing_value", "valid_range", "valid_min", "valid_max"} & set(attributes):
        if np.asarray(attributes[key]).dtype.kind == "i":
            attributes[key] = np.asarray(attributes[key]).astype(dtype)

    def on_disk() -> Sliced:
        stored: Any = (entry.on_disk or entry.load)()
        return Sliced(entry.shape, dtype, stored.chunks, lambda samples: stored[samples].view(dtype))

    return Entry(entry.shape, dtype, lambda: entry.load().view(dtype), on_disk, attributes.copy, entry.read_dimensions)


def at_its_only_time(entry: Entry) -> Entry:
    if len(entry.shape) < 4 or entry.shape[0] != 1 or plain(entry.dimensions[0].name or "") not in ("t", "time"):
        return entry
    moment = replace(entry, shape=entry.shape[1:], load=lambda: entry.load()[0], on_disk=None)
    return replace(moment, read_dimensions=lambda: entry.dimensions[1:])
