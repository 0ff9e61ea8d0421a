"""Reading one cube from a file of any supported format."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from .formats import _envi, _hdf5, _matlab, _nifti, _numpy, _tiff
from .formats._common import NUMERIC_KINDS, Cube, FileError, native, reading

FORMATS = {
    ".tif": "tiff",
    ".tiff": "tiff",
    ".btf": "tiff",
    ".mat": "matlab",
    ".h5": "hdf5",
    ".hdf5": "hdf5",
    ".hdf": "hdf5",
    ".he5": "hdf5",
    ".nii.gz": "nifti",
    ".nii": "nifti",
    ".npy": "npy",
    ".npz": "npz",
}
_PAIR_SUFFIXES = (".hdr", *_envi.DATA_SUFFIXES)


def read_cube(path: str | os.PathLike[str], variable: str | None = None) -> np.ndarray:
    """Read an array from an ENVI, TIFF, MATLAB, HDF5, NIfTI, ``.npy`` or ``.npz`` file.

    Parameters
    ----------
    path : str or path-like
        The file. For ENVI, either the header or the data file.
    variable : str, optional
        Which array to read from a file that holds several.

    Returns
    -------
    ndarray of shape (rows, columns, bands)
        The values in their stored type and native byte order, bad bands and ignore values included.
        A matrix gains a band axis of length 1; an array of another order keeps its shape.

    Raises
    ------
    ValueError
        If the file is damaged or too large, or holds several arrays and none is named.
    OSError
        If the file, or the other half of an ENVI pair, cannot be opened.
    """
    return read_with_metadata(path, variable).values


def read_with_metadata(path: str | os.PathLike[str], variable: str | None = None) -> Cube:
    """Like `read_cube`, with the wavelengths, bad bands and ignore value that the file gives."""
    path = Path(path)
    if not path.is_file():
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a folder, not a cube.")
        raise FileNotFoundError(f"There is no file {path}.")
    if path.stat().st_size == 0:
        raise FileError(f"{path} is empty: it has 0 bytes.")
    with reading(path):
        cube = _read(path, variable)
    if cube.values.dtype.kind not in NUMERIC_KINDS:
        raise FileError(f"{path} holds values of type {cube.values.dtype}, not numbers.")
    values = native(cube.values)
    values = values[..., np.newaxis] if values.ndim == 2 else values
    return cube if values is cube.values else replace(cube, values=values)


def _read(path: Path, variable: str | None) -> Cube:
    kind = format_of(path)
    if kind == "matlab":
        with open(path, "rb") as file:
            if not _matlab.is_hdf5(file):
                return _matlab.read(path, file, variable)
    if kind in ("matlab", "hdf5"):
        return _hdf5.read(path, variable)
    if kind == "npz":
        return _numpy.read_npz(path, variable)
    if kind == "tiff":
        return _tiff.read(path, variable)
    if kind is None:
        raise FileError(
            f"{path} is not of a known format. Cubes end in {', '.join(FORMATS)}, "
            "or have an ENVI header (.hdr) beside them."
        )
    if variable is not None:
        raise FileError(f"{path} holds one unnamed array, so it has no variable {variable!r}.")
    if kind == "npy":
        return _numpy.read_npy(path)
    if kind == "nifti":
        return _nifti.read(path)
    header, data = _envi.pair(path)
    return _nifti.read(path) if _nifti.is_header(header) else _envi.read(header, data)


def format_of(path: Path) -> str | None:
    """Return the format that a file's name points to; ``"pair"`` is a header beside raw data."""
    name = path.name.lower()
    for suffix, kind in FORMATS.items():
        if name.endswith(suffix):
            return kind
    return "pair" if name.endswith(_PAIR_SUFFIXES) or _envi.header_of(path) else None


def cube_id(path: str | os.PathLike[str]) -> str:
    """Return a file's name without its format's endings: ``a.img.hdr`` and ``a.nii.gz`` give ``a``."""
    name = os.path.basename(path)
    for suffixes in ((".hdr",), (".ome.tif", ".ome.tiff", *FORMATS, *_envi.DATA_SUFFIXES)):
        ending = next((suffix for suffix in suffixes if name.lower().endswith(suffix)), "")
        name = name[: len(name) - len(ending)]
    return name


def files_of(path: Path) -> tuple[Path, ...]:
    """Return every file that reading the cube at `path` opens."""
    return _envi.pair(path) if format_of(path) == "pair" else (path,)


def listed_bad_bands(path: Path) -> tuple[int, ...]:
    """Return a cube's bad bands without reading its values."""
    if format_of(path) != "pair" or _nifti.is_header(header := _envi.pair(path)[0]):
        return ()
    with reading(header):
        return _envi.bad_bands(header, _envi.read_header(header))
