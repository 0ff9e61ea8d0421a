"""Opening a whole data set that is stored in one file."""

import math
import os
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..cube.record import Cube
from ..disk.limits import FileError, reading
from .arrays import _companions
from .arrays._choice import array_beside, choose, mask_of, named_array, stacks_called
from .arrays._containers import OPENERS, describe
from .arrays._entries import Container
from .opening import format_of


@dataclass(frozen=True, eq=False)
class StoredArrays:
    """Samples and what is stored with them; every array has one row per sample.

    `samples.stored` and its mask may still be on disk: use only their ``shape``, ``dtype`` and ``[start:stop]``.
    """

    samples: Cube
    targets: dict[str, np.ndarray]
    covariates: np.ndarray | None
    covariate_names: list[str]
    groups: np.ndarray | None
    sample_weight: np.ndarray | None
    ids: np.ndarray | None


def is_plain_folder(path: Path) -> bool:
    """Whether this is a folder, and no Zarr store."""
    return path.is_dir() and not any(Path(path, n).exists() for n in ("zarr.json", ".zarray", ".zgroup"))


def holds_samples(path: Path, variable: str | None, sample: tuple[int, ...]) -> bool:
    """Tell a file of many samples from one cube like a `sample`, by the labels beside it or by its number of axes."""
    if path.is_dir() or (kind := _kind_of(path)) not in OPENERS:
        return True
    with reading(path), closing(OPENERS[kind](path)) as container:
        container.add_links()
        stacks = stacks_called(container, variable or "X")
        if any(_companions.are_beside(container, samples) for samples in stacks):
            return True
        shape = container.entries[stacks[0] if stacks else choose(container, variable)].shape
    # MATLAB's vectors, images of one band and netCDF's single times have an axis to spare.
    return len(shape) > len(sample) and [n for n in shape if n > 1] != [n for n in sample if n > 1]


def arrays_with_columns(path: Path, variable: str | None, titles: Sequence[str]) -> list[str]:
    """The arrays of a data set that have the columns of these titles, or none if it lacks any.

    Those with default names are left to `open_dataset`, which checks whose they are.
    """
    if not titles or (kind := _kind_of(path)) not in OPENERS:
        return []
    with reading(path), closing(OPENERS[kind](path)) as container:
        container.add_links()
        stacks = stacks_called(container, variable or "X")
        names = [_companions.with_column(container, stacks[0], title) if stacks else None for title in titles]
    if None in names or set(names) == {"y"}:
        return []
    return list(dict.fromkeys(filter(None, names)))


def open_dataset(
    path: str | os.PathLike[str],
    variable: str | None = None,
    *,
    targets: Sequence[str] = (),
    groups: str | None = None,
    covariates: Sequence[str] = (),
    ids: str | None = None,
    ids_are_optional: bool = False,
) -> StoredArrays:
    """Open a ``.npz``, MATLAB, HDF5 or netCDF file, a Zarr store, or a bare ``.npy`` of samples.

    The options name its arrays. Those that are not named are ``X`` and, where present, ``y``, ``groups``,
    ``covariates``, ``sample_weight`` and ``ids``.
    """
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder {path}.")
    if (kind := _kind_of(path)) not in OPENERS:
        raise FileError(f"{path} is not a data set: expected a .npz, .npy, .mat, HDF5 or netCDF file, or a Zarr store.")
    with reading(path):
        container = OPENERS[kind](path)  # stays open for as long as the samples are in use
        container.add_links()
        is_bare = kind in ("npy", "zarr") and list(container.entries) == ["X"]
        name = "X" if is_bare else named_array(container, variable or "X", "variable")
        samples = _samples(container, name)
        if ids and ids_are_optional and array_beside(container, ids, name) is None:
            ids = None
        named = {
            "y": targets,
            "covariates": covariates,
            "groups": [groups] if groups else [],
            "ids": [ids] if ids else [],
        }
        found = _companions.read(container, name, named)
    columns = found["covariates"]
    return StoredArrays(
        samples,
        targets=found["y"],
        covariates=np.column_stack(list(columns.values())) if columns else None,
        covariate_names=list(columns) if covariates else [f"covariate {index}" for index in range(len(columns))],
        groups=found["groups"].get(groups or "groups"),
        sample_weight=found["sample_weight"].get("sample_weight"),
        ids=found["ids"].get(ids or "ids"),
    )


def _kind_of(path: Path) -> str:
    return "zarr" if path.is_dir() else format_of(path) or ""


def _samples(container: Container, name: str) -> Cube:
    entry = container.entries[name]
    if len(entry.shape) < 2 or 0 in entry.shape:
        raise FileError(f"In {container.path}, the samples have shape {entry.shape}, not (samples, ...) with values.")
    stored = container.on_disk(name)
    if stored.dtype.kind not in "biuf":
        raise FileError(f"In {container.path}, the samples are of type {stored.dtype}, not real numbers.")
    mask = mask_of(container, name)
    cube = describe(container, name, stored, container.on_disk(mask) if mask else None, first=1)
    if math.isnan(cube.no_data.ignore_value or 0):  # xarray's default, which would only cost a search of every chunk
        return replace(cube, no_data=replace(cube.no_data, ignore_value=None))
    return cube
