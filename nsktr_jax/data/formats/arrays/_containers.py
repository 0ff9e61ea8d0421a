"""Reading a cube from a file of named arrays: HDF5, netCDF, MATLAB, NumPy or Zarr."""

from contextlib import closing, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...cube.record import Cube, NoData
from ...disk.limits import FileError, check_limit, placeholder
from . import _cf, _hdf5, _matlab, _netcdf, _prisma, _spectra, _zarr, npy
from ._choice import choose, mask_of
from ._dimensions import Dimensions
from ._entries import Container, Entry, groups_of, plain

KINDS = ("npy", "npz", "matlab", "hdf5", "netcdf", "zarr")


def open_container(path: Path, kind: str, only: str | None = None, links: bool = False) -> Container:
    """Open a file. If `only` names an array, others may be left out; `links` adds the links of an HDF5 file."""
    if kind == "npy":
        return npy.open_npy(path)
    if kind == "npz":
        return npy.open_npz(path)
    if kind == "zarr":
        return _zarr.open_store(path)
    if kind == "netcdf" and _netcdf.is_classic(path):
        return _netcdf.open_file(path)
    if kind == "matlab" and not _matlab.is_hdf5(path):
        return _matlab.open_file(path, only)
    return _hdf5.open_file(path, kind == "matlab", links)


def read_stored(path: Path, kind: str, variable: str | None) -> np.ndarray:
    """Return `read(...).stored`, without reading or checking what the file says about it."""
    with closing(open_container(path, kind, only=variable)) as container:
        entry = container.entries[_chosen(container, kind, variable)]
        return _cf.with_meant_sign(entry, entry.load()) if kind == "netcdf" else entry.load()


def read(path: Path, kind: str, variable: str | None, load: bool, mapped: bool) -> Cube:
    """Return a file's cube. Without `load`, its values are a placeholder, and it gives no warnings.

    If it is `mapped`, the file stays open for as long as the values are in use.
    """

    def values(entry: Entry) -> np.ndarray:
        if load:
            return entry.load()
        check_limit(path, entry.shape, entry.dtype.itemsize)
        return placeholder(entry.shape, entry.dtype)

    with (nullcontext if mapped else closing)(open_container(path, kind)) as container:
        name = _chosen(container, kind, variable)
        entry, mask = container.entries[name], mask_of(container, name)
        stored = entry.on_disk() if mapped and entry.on_disk and len(entry.shape) == 3 else values(entry)
        if not entry.is_numeric:
            return Cube(stored)
        cube = describe(
            container, name, stored, values(container.entries[mask]) if mask else None, first=0, quiet=not load
        )
        as_stored = mapped or kind == "netcdf" or cube.stored.dtype == stored.dtype
        return cube if as_stored else _as_stored(cube, entry, stored, load)


def _chosen(container: Container, kind: str, variable: str | None) -> str:
    if kind == "npy":
        if variable is not None:
            raise FileError(f"{container.path} holds one unnamed array, so it has no variable {variable!r}.")
        return "X"
    name = choose(container, variable)
    container.entries[name] = _prisma.completed(container, name)
    if kind == "netcdf":
        container.entries[name] = _at_its_only_time(container.entries[name])
    return name


def _at_its_only_time(entry: Entry) -> Entry:
    if len(entry.shape) < 4 or entry.shape[0] != 1 or plain(entry.dimensions[0].name or "") not in ("t", "time"):
        return entry
    return replace(
        entry,
        shape=entry.shape[1:],
        load=lambda: entry.load()[0],
        on_disk=None,
        read_dimensions=lambda: entry.dimensions[1:],
    )


def _as_stored(cube: Cube, entry: Entry, stored: np.ndarray, load: bool) -> Cube:
    """Keep the stored type despite `_Unsigned`, which only netCDF defines, and let the offset mend the sign."""
    if not load:
        return replace(cube, stored=stored)
    offset = cube.offset + cube.scale * (cube.stored.astype(float) - stored)
    no_data = NoData(_cf.ignore_value(entry), mask=cube.no_data.find(cube.stored))
    return replace(cube, stored=stored, offset=offset, no_data=no_data)


def describe(container: Container, name: str, stored: Any, mask: Any, first: int, quiet: bool = False) -> Cube:
    """Return `stored` with all that the file says about its entry. The axes before `first` count samples."""
    above: dict[str, Any] = {}
    for group in groups_of(name):
        above = {**container.group_attributes(group), **above}
    grid, last = Dimensions(container, name, first), len(stored.shape) - 1
    spectral, listed = _spectra.find(container, name, above, grid.could_be_bands, quiet)
    for index, axis in spectral.items():
        grid.set_spectral(index, axis)
    orientation = grid.orientation()
    band_axis = orientation.order[-1] if orientation.order else last
    cube = _cf.described(container, name, stored, above, max(spectral, default=band_axis))

    bad_bands: tuple[int, ...] = ()
    if np.ndim(cube.scale) and not np.all(cube.scale):  # bands that were never calibrated
        listed = int(np.argmax(cube.scale.shape)), (cube.scale.ravel() == 0) | (listed[1] if listed else False)
    if listed and listed[1].any():
        index, bad = listed
        if index == band_axis and (first or last > 1):  # a matrix is about to gain another last axis
            bad_bands = tuple(np.flatnonzero(bad).tolist())
        else:
            bad = bad.reshape([-1 if axis == index else 1 for axis in range(last + 1)])
            mask = bad if mask is None else mask[:] | bad
    return replace(
        cube,
        no_data=replace(cube.no_data, mask=mask),
        stored_axes=tuple(grid.axes),
        bad_bands=bad_bands,
        orientation=orientation,
        georeference=grid.georeference(),
    )
