"""Opening a whole data set that is stored in one file."""

import os
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from .cubes import format_of
from .formats import _hdf5, _matlab, _numpy
from .formats._common import FileError, check_limit, import_extra, native, reading
from .prepare import Preparation
from .stack import Progress, cache_file, stack

_COMPANIONS = ("y", "groups", "covariates", "sample_weight", "ids")
_BLOCK_BYTES = 2**26


@dataclass(frozen=True, eq=False)
class Dataset:
    """Samples and what is stored with them; every array has one row per sample.

    `X` may still be on disk: use only its ``shape``, its ``dtype`` and ``X[start:stop]``.
    """

    X: Any
    y: np.ndarray | None = None
    groups: np.ndarray | None = None
    covariates: np.ndarray | None = None
    sample_weight: np.ndarray | None = None
    ids: np.ndarray | None = None


class _Transposed:
    """A MATLAB v7.3 array on disk, with its axes in MATLAB's order."""

    def __init__(self, stored: Any) -> None:
        self._stored, self.shape, self.dtype = stored, stored.shape[::-1], stored.dtype
        self.chunks = stored.chunks and stored.chunks[::-1]  # by which an estimator knows to stream it

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, samples: slice) -> np.ndarray:
        return self._stored[..., samples].T


def is_dataset(path: str | os.PathLike[str]) -> bool:
    """Tell a file or a Zarr store, which `open_dataset` takes, from a folder of cubes."""
    return not os.path.isdir(path) or any(Path(path, n).exists() for n in ("zarr.json", ".zarray", ".zgroup"))


def open_dataset(path: str | os.PathLike[str], variable: str | None = None) -> Dataset:
    """Open ``X`` and, where present, ``y``, ``groups``, ``covariates``, ``sample_weight`` and ``ids``.

    `path` is a ``.npz``, MATLAB or HDF5 file or a Zarr group with arrays of those names, or a bare
    ``.npy`` or Zarr array of samples. `variable` names the samples if they are not called ``X``.
    """
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder {path}.")
    with reading(path):
        arrays = _open(path, variable)
    X = arrays.pop("X")
    if np.dtype(X.dtype).kind not in "biuf":
        raise FileError(f"In {path}, the samples are of type {X.dtype}, not real numbers.")
    if len(X.shape) < 2 or 0 in X.shape:
        raise FileError(f"In {path}, the samples have shape {X.shape}, not (samples, ...) with values.")
    return Dataset(X, **{name: _per_sample(path, name, item, X.shape) for name, item in arrays.items()})


def _open(path: Path, variable: str | None) -> dict[str, Any]:
    def gather(names: Collection[str], load: Callable[[str, bool], Any]) -> dict[str, Any]:
        return {role: load(name, role == "X") for role, name in _roles(path, names, variable).items()}

    kind = "zarr" if path.is_dir() else format_of(path)
    if kind == "npy":
        return {"X": _numpy.map_npy(path)}
    if kind == "npz":
        with _numpy.open_npz(path) as archive:
            found = _numpy.layouts(archive)
            return gather(found, lambda name, lazy: _numpy.load_member(path, archive, name, found[name], lazy))
    if kind == "matlab":
        with open(path, "rb") as stream:
            if not _matlab.is_hdf5(stream):
                listed = _matlab.variables(path, stream)
                return gather(listed, lambda name, _: _from_matlab(_matlab.load(path, stream, name, listed)))
    if kind in ("matlab", "hdf5"):
        file = _hdf5.open_file(path)  # stays open for as long as X is in use
        names = [*file, *([variable] if variable and variable in file else [])]
        return gather(names, lambda name, lazy: _from_hdf5(path, file[name], lazy))
    if kind == "zarr":
        store = import_extra("zarr", "zarr", path).open(str(path), mode="r")
        if hasattr(store, "shape"):
            return {"X": store}
        return gather(list(store.array_keys()), lambda name, lazy: _from_zarr(path, store[name], lazy))
    raise FileError(f"{path} is not a data set: expected a .npz, .npy, .mat or HDF5 file, or a Zarr store.")


def _roles(path: Path, names: Collection[str], variable: str | None) -> dict[str, str]:
    """Return the stored name of each array, whatever its letter case."""
    roles = {}
    for role, wanted in {"X": variable or "X", **{role: role for role in _COMPANIONS}}.items():
        if matches := [wanted] if wanted in names else [n for n in names if n.lower() == wanted.lower()]:
            roles[role] = matches[0]
    if "X" not in roles:
        raise FileError(
            f"{path} has no array {variable or 'X'!r} of samples. "
            f"It holds: {', '.join(sorted(names)[:30]) or 'nothing'}."
        )
    return roles


def _from_matlab(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "U":  # rows of a character matrix are padded
        return np.char.rstrip(values)
    if values.dtype.hasobject and all(cell.dtype.kind == "U" and cell.size < 2 for cell in values.flat):
        return np.array(["".join(cell) for cell in values.flat])
    return values


def _from_hdf5(path: Path, dataset: Any, lazy: bool) -> Any:
    kind = _hdf5.matlab_class(dataset)
    if not hasattr(dataset, "shape") or (kind not in (None, "char", "cell") and not _hdf5.is_numeric(dataset)):
        raise FileError(f"In {path}, {dataset.name} is not a plain array of numbers or text.")
    if lazy:
        _hdf5.check_stored(path, dataset)
        return _Transposed(dataset) if kind else dataset
    values = _hdf5.load(path, dataset)
    if kind == "char":
        return np.array([row.astype("<u2").tobytes().decode("utf-16-le").rstrip() for row in values])
    if kind == "cell":
        cells = [dataset.file[reference] for reference in values.flat]
        if any(_hdf5.matlab_class(cell) != "char" or not cell.size for cell in cells):
            raise FileError(f"In {path}, {dataset.name} is a cell array of something other than text.")
        return np.array([_from_hdf5(path, cell, lazy=False).item() for cell in cells])
    return values


def _from_zarr(path: Path, array: Any, lazy: bool) -> Any:
    if lazy:
        return array
    check_limit(path, array.shape, array.dtype.itemsize)
    return np.asarray(array[...])


def _per_sample(path: Path, name: str, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return a vector, or a matrix for covariates and several targets, with text as `str`."""
    if values.dtype.kind in "SOT" and all(isinstance(item, str | bytes) for item in values.flat):
        text = [item.decode(errors="replace") if isinstance(item, bytes) else item for item in values.flat]
        values = np.array(text, str).reshape(values.shape)
    if values.dtype.kind not in ("biuf" if name in ("covariates", "sample_weight") else "biufU"):
        raise FileError(f"In {path}, {name} cannot hold values of type {values.dtype}.")
    if values.shape in ((shape[0], 1), (1, shape[0])):  # MATLAB has no vectors
        values = values.ravel()
    if values.shape[:1] != shape[:1] or values.ndim > (2 if name in ("y", "covariates") else 1):
        raise FileError(
            f"In {path}, {name} has shape {values.shape} but the samples have shape {shape}. "
            "Both need one entry per sample along their first axis."
        )
    return native(values.reshape(shape[0], -1) if name == "covariates" else values)


def prepare_samples(
    X: Any,
    preparation: Preparation,
    source: str | os.PathLike[str],
    *,
    rows: np.ndarray | None = None,
    memory: int | None = None,
    cache_dir: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> Any:
    """Return the samples `X` of the data set at `source`, prepared as `load_cubes` prepares a folder.

    `X` must be the whole array that `preparation.variable` names, as the cache goes by that name.
    `rows` picks samples, best in rising order. If there is nothing to pick or change, `X` comes back unread.
    """
    if rows is None and not preparation.changes_values and tuple(X.shape[1:]) == preparation.shape:
        return X
    step = max(1, _BLOCK_BYTES // (int(np.prod(X.shape[1:])) * np.dtype(X.dtype).itemsize))

    @lru_cache(maxsize=1)
    def block(number: int) -> np.ndarray:
        with reading(Path(source)):
            return np.asarray(X[number * step : (number + 1) * step])

    def cube_at(index: int) -> np.ndarray:
        row = index if rows is None else int(rows[index])
        return preparation.apply(block(row // step)[row % step], f"Sample {row} of {source}")

    files = sorted(Path(source).rglob("*")) if os.path.isdir(source) else [Path(source)]
    picked = None if rows is None else rows.tolist()
    cache = cache_file(cache_dir, files, [preparation.to_dict(), list(X.shape), picked])
    return stack(cube_at, X.shape[0] if rows is None else len(rows), memory, cache, progress)
