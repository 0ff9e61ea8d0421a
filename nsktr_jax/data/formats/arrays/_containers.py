"""Reading a cube from a file of named arrays: HDF5, netCDF, MATLAB, NumPy or Zarr."""

from contextlib import closing, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...cube.record import Cube
from ...disk.limits import FileError, check_limit, placeholder
from . import _cf, _hdf5, _matlab, _netcdf, _prisma, _spectra, _zarr, npy
from ._choice import choose, mask_of
from ._dimensions import Dimensions
from ._entries import Container

OPENERS = {
    "npy": npy.open_npy,
    "npz": npy.open_npz,
    "matlab": _matlab.open_file,
    "hdf5": _hdf5.open_file,
    "netcdf": _netcdf.open_file,
    "zarr": _zarr.open_store,
}


def read(path: Path, kind: str, variable: str | None, load: bool, mapped: bool) -> Cube:
    """Return a file's cube. Without `load`, its values are a placeholder, and it gives no warnings.

    If it is `mapped`, the file stays open for as long as the values are in use.
    """

    def values(key: str) -> np.ndarray:
        entry = container.entries[key]
        check_limit(path, entry.shape, entry.dtype.itemsize)
        return entry.load() if load else placeholder(entry.shape, entry.dtype)

    if kind == "npy" and variable is not None:
        raise FileError(f"{path} holds one unnamed array, so it has no variable {variable!r}.")
    with (nullcontext if mapped else closing)(OPENERS[kind](path)) as container:
        name = choose(container, variable)
        entry = _prisma.completed(container, name)
        if kind == "netcdf":
            entry = _netcdf.at_its_only_time(entry)
        container.entries[name] = entry
        stored = entry.on_disk() if mapped and entry.on_disk and len(entry.shape) == 3 else values(name)
        mask = mask_of(container, name)
        return describe(container, name, stored, values(mask) if mask else None, first=0, quiet=not load)


def describe(container: Container, name: str, stored: Any, mask: Any, first: int, quiet: bool = False) -> Cube:
    """Return `stored` with all that the file says about its entry. The axes before `first` count samples."""
    dimensions = Dimensions(container, name, first)
    search = _spectra.Search(container, name, quiet)
    spectral = search.wavelengths(dimensions.could_be_bands)
    listed = search.bad_bands(sorted(spectral) or dimensions.could_be_bands)
    for index, axis in spectral.items():
        dimensions.set_spectral(index, axis)
    orientation = dimensions.orientation()
    last = len(stored.shape) - 1
    band_axis = orientation.order[-1] if orientation.order else last
    cube = _cf.described(container, name, stored, max(spectral, default=band_axis))

    bad_bands: tuple[int, ...] = ()
    is_bad = listed | (cube.scale == 0)  # a band with no scale was never calibrated
    if is_bad.any() and is_bad.shape[band_axis] == is_bad.size and (first or last > 1):
        bad_bands = tuple(np.flatnonzero(is_bad).tolist())
    elif is_bad.any():  # they lie along another axis, or a matrix is about to gain a last one
        mask = is_bad if mask is None else mask[:] | is_bad
    return replace(
        cube,
        no_data=replace(cube.no_data, mask=mask),
        stored_axes=tuple(dimensions.axes),
        bad_bands=bad_bands,
        orientation=orientation,
        georeference=dimensions.georeference(),
    )
