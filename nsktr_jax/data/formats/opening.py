"""Reading one cube from a file of any supported format."""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..cube.record import Cube, Orientation
from ..disk.limits import NUMERIC_KINDS, FileError, native, placeholder, reading
from ..tables import text
from .arrays import _containers, _nifti
from .rasters import _envi, _image, _tiff, gdal, pairs
from .rasters._facts import described
from .rasters.envi_header import Header, is_envi

FORMATS = {
    **dict.fromkeys(pairs.TIFF_SUFFIXES, "tiff"),
    ".mat": "matlab",
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".he5"), "hdf5"),
    **dict.fromkeys((".nc", ".nc4", ".cdf"), "netcdf"),
    **dict.fromkeys((".nii.gz", ".nii"), "nifti"),
    ".npy": "npy",
    ".npz": "npz",
    ".jp2": "gdal",
    **dict.fromkeys(text.SUFFIXES, "text"),
}
_PAIR_SUFFIXES = (".hdr", *pairs.DATA_SUFFIXES)
_BINARY_SPECTRA = {"OPUS": r"\d{1,3}", "SPC": "spc", "SPA": "sp[ag]", "ASD": "asd", "JCAMP-DX": "j?dx|jcm"}


def read_cube(path: str | os.PathLike[str], variable: str | None = None) -> np.ndarray:
    """Read an array's values as they are stored, and not in physical units as `open_cube` gives them.

    Parameters
    ----------
    path, variable
        As for `open_cube`, whose errors it shares.

    Returns
    -------
    ndarray
        The values in their stored type and native byte order, bad bands and ignore values included. They are not
        turned or flipped: an image is (rows, columns, bands), but a netCDF, HDF5 or NIfTI array keeps its stored
        axes. Only NIfTI's scaling is applied.
        A matrix gains a band axis of length 1; an array of another order keeps its shape.
    """
    return stored_values(path, open_cube(path, variable))


def open_cube(path: str | os.PathLike[str], variable: str | None = None, *, band_axis: int | None = None) -> Cube:
    """Read an array together with all that its file says about it.

    Parameters
    ----------
    path : str or path-like
        An ENVI, TIFF, JPEG 2000, PNG, BMP, GIF, MATLAB, HDF5, netCDF, NIfTI, NumPy, CSV or xlsx file.
        For ENVI, either the header or the data file.
    variable : str, optional
        Which array to read from a file that holds several.
    band_axis : int, optional
        Which of three stored axes holds the bands, in a plain array or a TIFF file of pages, which are its axis 0.
        ENVI and other images say so themselves.

    Returns
    -------
    Cube
        Its `values` are in physical units and standard orientation, with NaN where there is no data,
        and its `wavelengths` are in nm. A matrix gains a band axis of length 1.

    Raises
    ------
    ValueError
        If the file is damaged or too large, holds several arrays and none is named,
        or says what cannot be applied, such as a scale of zero.
    OSError
        If the file, or the other half of an ENVI pair, cannot be opened.
    """
    return _open(path, variable, band_axis, load=True)


def describe_cube(path: str | os.PathLike[str], variable: str | None = None, *, band_axis: int | None = None) -> Cube:
    """Return what `open_cube` would from headers alone, with placeholders for the values and the mask."""
    return _open(path, variable, band_axis, load=False)


def map_cube(path: str | os.PathLike[str], variable: str | None = None, *, band_axis: int | None = None) -> Cube:
    """Return what `open_cube` would, but with the stored values left on disk where their format allows it."""
    return _open(path, variable, band_axis, load=True, mapped=True)


def is_library(path: str | os.PathLike[str]) -> bool:
    """Tell whether a file is either half of an ENVI spectral library."""
    path = Path(path)
    if not path.is_file() or format_of(path) != "pair":
        return False
    header = path if path.suffix.lower() == ".hdr" else pairs.header_of(path)
    with reading(path):
        return header is not None and is_envi(header) and Header(header).is_library


def open_library(path: str | os.PathLike[str]) -> Cube:
    """Return a spectral library with shape (spectra, bands). The spectra's names label its first axis."""
    header, data = pairs.pair(Path(path))
    with reading(header):
        return _envi.read_library(Header(header), data)


def stored_values(path: str | os.PathLike[str], cube: Cube) -> np.ndarray:
    """Return what `read_cube` gives for the cube opened from `path`: only NIfTI's scaling is applied."""
    if cube.is_packed and _is_nifti(Path(path)):
        return _nifti.scaled(cube)
    return cube.stored


def _is_nifti(path: Path) -> bool:
    kind = format_of(path)
    return kind == "nifti" or (kind == "pair" and _nifti.is_header(pairs.pair(path)[0]))


def _open(
    path: str | os.PathLike[str], variable: str | None, band_axis: int | None, *, load: bool, mapped: bool = False
) -> Cube:
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a cube.")
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    if band_axis not in (None, *range(-3, 3)):
        raise ValueError(f"`band_axis` must be 0, 1 or 2, not {band_axis!r}.")
    if path.stat().st_size == 0:
        raise FileError(f"{path} is empty: it has 0 bytes.")
    with reading(path):
        cube = _read(path, variable, band_axis, load, mapped)
    stored = cube.stored
    if stored.dtype.kind not in NUMERIC_KINDS:
        raise FileError(f"{path} holds values of type {stored.dtype}, not numbers.")
    if not (stored.dtype.isnative or mapped):
        cube = replace(cube, stored=native(stored) if load else placeholder(stored.shape, stored.dtype))
    return cube.with_band_axis()


def _read(path: Path, variable: str | None, band_axis: int | None, load: bool, mapped: bool) -> Cube:
    kind = format_of(path)
    if kind in ("matlab", "hdf5", "netcdf", "npz", "npy"):
        return _with_bands_last(path, _containers.read(path, kind, variable, load, mapped), band_axis)
    if kind == "text":
        return text.read(path, variable)
    if path.suffix.lower() in gdal.DRIVERS and kind != "pair":
        return described(path, *_image.read(path, gdal.DRIVERS[path.suffix.lower()], load, mapped))
    if kind is None:
        refuse_binary_spectra([path])
        raise FileError(
            f"{path} is not of a known format. Cubes end in {', '.join(FORMATS)}, "
            "or have an ENVI header (.hdr) beside them."
        )
    header, data = pairs.pair(path) if kind == "pair" else (path, path)
    if data.suffix.lower() in pairs.TIFF_SUFFIXES:
        return _tiff.read(data, variable, band_axis, load, mapped)
    if variable is not None:
        raise FileError(f"{path} holds one unnamed array, so it has no variable {variable!r}.")
    if kind == "nifti" or _nifti.is_header(header):
        return _with_bands_last(path, _nifti.read(path, load), band_axis)
    return _envi.read(Header(header), data, load, mapped)


def _with_bands_last(path: Path, cube: Cube, band_axis: int | None) -> Cube:
    if band_axis is None or len(cube.shape) == 2:
        return cube
    if len(cube.shape) != 3:
        raise FileError(f"`band_axis` is for arrays of three axes, but {path} has shape {cube.shape}.")
    bands = band_axis % 3
    last = (cube.orientation.order or (0, 1, 2))[-1]
    if bands == last:
        return cube
    if cube.orientation or cube.georeference or cube.bad_bands or cube.axes[-1].spectral:
        raise FileError(f"{path} says itself that axis {last} comes last, not axis {bands}. Leave `band_axis` out.")
    sides = [axis for axis in range(3) if axis != bands]
    return replace(cube, orientation=Orientation((*sides, bands)))


def refuse_binary_spectra(paths: Iterable[Path]) -> None:
    for path in paths:
        for name, ending in _BINARY_SPECTRA.items():
            if re.fullmatch(ending, path.suffix[1:].lower()) and format_of(path) is None:
                raise FileError(
                    f"{path} is named as a spectrum in the {name} format, which is not read. Export it as text."
                )


def _is_text(path: Path) -> bool:
    with suppress(OSError), open(path, "rb") as file:
        start = file.read(4096)
        return start[:2] in (b"\xff\xfe", b"\xfe\xff") or (b"\n" in start and not re.search(rb"[\0-\x08]", start))
    return False


def format_of(path: Path) -> str | None:
    """Return the format that a file's name points to; ``"pair"`` is a header beside raw data."""
    name = path.name.lower()
    for suffix, kind in FORMATS.items():
        if name.endswith(suffix) and not (kind == "text" and pairs.header_of(path)):
            return kind
    if name.endswith(".dat") and not pairs.header_of(path) and _is_text(path):
        return "text"
    return "pair" if name.endswith(_PAIR_SUFFIXES) or pairs.header_of(path) else None


def cube_id(path: str | os.PathLike[str]) -> str:
    """Return a file's name without its format's endings: ``a.img.hdr`` and ``a.nii.gz`` give ``a``.

    Any other ending goes too if the file is the data of a header without it, as ``a.001`` beside ``a.hdr``.
    """
    name = whole = os.path.basename(path)
    for suffixes in (
        (".hdr",),
        (".ome.tif", ".ome.tiff", *FORMATS, *gdal.DRIVERS, *pairs.DATA_SUFFIXES, *pairs.RARER_SUFFIXES),
    ):
        ending = next((suffix for suffix in suffixes if name.lower().endswith(suffix)), "")
        name = name[: len(name) - len(ending)]
    if name == whole and os.path.isfile(path) and (header := pairs.header_of(Path(path))):
        return cube_id(header)
    return name


def files_of(path: Path) -> tuple[Path, ...]:
    """Return every file that opening the cube at `path` reads, sidecars included."""
    kind = format_of(path)
    header, data = pairs.pair(path) if kind == "pair" else (path, path)
    if data.suffix.lower() in pairs.TIFF_SUFFIXES:
        return data, *filter(None, [pairs.header_beside(data)]), *gdal.sidecars(data), *gdal.world_files(data)
    if kind == "pair":
        return header, data, *gdal.sidecars(data)
    return (path, *gdal.sidecars(path), *gdal.world_files(path)) if path.suffix.lower() in gdal.DRIVERS else (path,)
