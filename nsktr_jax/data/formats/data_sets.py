"""Opening a whole data set that is stored in one file."""

import math
import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..cube.record import Cube
from ..disk.limits import FileError, native, reading
from .arrays import _cf
from .arrays._choice import mask_of, matches, refuse_unreadable
from .arrays._containers import describe, open_container
from .arrays._dimensions import coordinate_entries
from .arrays._entries import Container, groups_of, joined, lookup, text
from .opening import format_of

_COMPANIONS = ("y", "groups", "covariates", "sample_weight", "ids")


@dataclass(frozen=True, eq=False)
class StoredArrays:
    """Samples and what is stored with them; every array has one row per sample.

    `samples.stored` and its mask may still be on disk: use only their ``shape``, ``dtype`` and ``[start:stop]``.
    """

    samples: Cube
    y: np.ndarray | None = None
    groups: np.ndarray | None = None
    covariates: np.ndarray | None = None
    sample_weight: np.ndarray | None = None
    ids: np.ndarray | None = None


def is_dataset(path: str | os.PathLike[str]) -> bool:
    """Tell a file or a Zarr store, which `open_dataset` takes, from a folder of cubes."""
    return not os.path.isdir(path) or any(Path(path, n).exists() for n in ("zarr.json", ".zarray", ".zgroup"))


def open_dataset(path: str | os.PathLike[str], variable: str | None = None) -> StoredArrays:
    """Open ``X`` and, where present, ``y``, ``groups``, ``covariates``, ``sample_weight`` and ``ids``.

    `path` is a ``.npz``, MATLAB, HDF5 or netCDF file or a Zarr group with arrays of those names, or a bare
    ``.npy`` or Zarr array of samples. `variable` names the samples if they are not called ``X``.
    """
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder {path}.")
    kind = "zarr" if path.is_dir() else format_of(path)
    if kind not in ("zarr", "npy", "npz", "matlab", "hdf5", "netcdf"):
        raise FileError(f"{path} is not a data set: expected a .npz, .npy, .mat, HDF5 or netCDF file, or a Zarr store.")
    with reading(path):
        container = open_container(path, kind, links=True)  # stays open for as long as the samples are in use
        is_bare = kind == "npy" or (kind == "zarr" and list(container.entries) == ["X"])
        name = "X" if is_bare else _samples_name(container, variable or "X")
        samples = _samples(container, name)
        # The coordinates of an image's rows are often called y too.
        taken = {name, *coordinate_entries(container, name)[1:]}
        found = {role: _companion_name(container, role, name, taken) for role in _COMPANIONS}
        companions = {role: _companion(container, role, key, name) for role, key in found.items() if key}
    return StoredArrays(samples, **companions)


def _samples_name(container: Container, wanted: str) -> str:
    """Return the stored name of the samples, whatever its letter case."""
    names = matches(container, wanted, container.entries)
    if wanted not in names:
        stacks = {name.lower(): name for name, entry in container.entries.items() if len(entry.shape) > 1}
        alike = [stacks[name] for name in matches(container, wanted.lower(), stacks)]
        names = alike if not names or wanted.lower() in stacks else names
    if len(names) == 1:
        return names[0]
    refuse_unreadable(container, matches(container, wanted, container.unreadable))
    listed = ", ".join(map(container.shown, sorted(names or [*container.entries, *container.unreadable])[:30]))
    if names:
        raise FileError(f"{container.path} has several arrays {wanted!r}. Name one as `variable`: {listed}.")
    raise FileError(f"{container.path} has no array {wanted!r} of samples. It holds: {listed or 'nothing'}.")


def _samples(container: Container, name: str) -> Cube:
    entry = container.entries[name]
    if entry.dtype.kind not in "biuf":
        raise FileError(f"In {container.path}, the samples are of type {entry.dtype}, not real numbers.")
    if len(entry.shape) < 2 or 0 in entry.shape:
        raise FileError(f"In {container.path}, the samples have shape {entry.shape}, not (samples, ...) with values.")
    stored = (entry.on_disk or entry.load)()
    if stored.dtype.kind == "c":  # the header of an old MATLAB file does not tell
        raise FileError(f"In {container.path}, the samples are of type {stored.dtype}, not real numbers.")
    mask = container.entries.get(mask_of(container, name) or "")
    cube = describe(container, name, stored, mask and (mask.on_disk or mask.load)(), first=1)
    if math.isnan(cube.no_data.ignore_value or 0):  # xarray's default, which would only cost a search of every chunk
        return replace(cube, no_data=replace(cube.no_data, ignore_value=None))
    return cube


def _companion_name(container: Container, role: str, samples: str, taken: set[str | None]) -> str | None:
    """Return the array for a role, in any letter case, from the samples' group or the closest above."""
    for group in groups_of(samples):
        wanted = joined(group, role)
        alike = [name for name in (*container.entries, *container.unreadable) if name.lower() == wanted.lower()]
        if names := [name for name in alike if name not in taken]:
            name = wanted if wanted in names else names[0]
            refuse_unreadable(container, {name} & set(container.unreadable))
            return name
        if any(name.startswith(f"{wanted}/") for name in container.entries) and wanted not in groups_of(samples):
            raise FileError(f"In {container.path}, {container.shown(wanted)} is not a plain array of numbers or text.")
    return None


def _companion(container: Container, role: str, name: str, samples: str) -> np.ndarray:
    """Return a vector, or a matrix for covariates and several targets, with text as `str`."""
    where, entry, stack = f"In {container.path}, {role}", container.entries[name], container.entries[samples]
    values, shape = entry.load(), stack.shape
    if values.dtype.kind in "SOT" and all(isinstance(item, str | bytes) for item in values.flat):
        items = [item.decode(errors="replace") if isinstance(item, bytes) else item for item in values.flat]
        values = np.array(items, str).reshape(values.shape)
    if values.dtype.kind not in ("biuf" if role in ("covariates", "sample_weight") else "biufU"):
        raise FileError(f"{where} cannot hold values of type {values.dtype}.")
    values = _decoded(container, role, name, values)

    along, dimensions = stack.dimensions[0].name, [dimension.name for dimension in entry.dimensions]
    if along and along in dimensions:
        values = np.moveaxis(values, dimensions.index(along), 0)
    elif dimensions and dimensions[0] and dimensions[0] in [dimension.name for dimension in stack.dimensions]:
        raise FileError(f"{where} runs along {dimensions[0]!r}, which must be the first axis of the samples.")
    if values.shape in ((shape[0], 1), (1, shape[0])):  # MATLAB has no vectors
        values = values.ravel()
    if values.shape[:1] != shape[:1] or values.ndim > (2 if role in ("y", "covariates") else 1):
        raise FileError(
            f"{where} has shape {values.shape} but the samples have shape {shape}. "
            "Both need one entry per sample along their first axis."
        )
    return native(values.reshape(shape[0], -1) if role == "covariates" else values)


def _decoded(container: Container, role: str, name: str, values: np.ndarray) -> np.ndarray:
    """Return physical values with NaN for no data, unless they are names or classes, which have no NaN."""
    if values.dtype.kind == "U":
        attributes = container.entries[name].attributes
        marks = [text(lookup(attributes, key)) for key in ("fillvalue", "missingvalue")]
        missing = np.isin(values, [mark for mark in marks if mark])
    else:
        cube = _cf.described(container, name, values, {})
        is_class = role == "y" and values.dtype.kind != "f" and not cube.is_packed
        if (found := cube.no_data.find(cube.stored)) is None or not (is_class or role in ("groups", "ids")):
            return cube.decoded()
        missing = found
    if missing.any():
        raise FileError(
            f"In {container.path}, {role} is marked as missing in {missing.sum()} of its {missing.size} entries, "
            f"first at index {np.flatnonzero(missing)[0]}. Remove those samples or give them a value."
        )
    return values
