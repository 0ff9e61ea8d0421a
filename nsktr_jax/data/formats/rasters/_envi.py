"""ENVI: a text header beside a file of raw values."""

import math
import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...cube.axes import Axis, standard_unit
from ...cube.record import Cube, NoData
from ...disk.limits import FileError, check_holds, check_limit, native, placeholder, read_values
from . import gdal
from ._raster import Bands, Facts, interpreted, numbers, packing, spectrum
from .envi_header import Header, listed, read_header, shape_of, text_of, value_type, whole_number

_STORED_AXES = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}  # of (rows, columns, bands)
_PLACING = ("map info", "coordinate system string", "projection info", "geo points")


def _dtype(path: Path, header: Header, warn: bool) -> np.dtype:
    dtype = value_type(path, header)
    if warn and "byte order" not in header and dtype.itemsize > 1:
        warnings.warn(f"{path} gives no 'byte order': read as little-endian.", stacklevel=2)
    order = whole_number(path, header, "byte order", default=0)
    if order > 1:
        raise FileError(f"In {path}, 'byte order' is {order}, not 0 or 1.")
    return dtype.newbyteorder(">" if order else "<")


def _stored_axes(path: Path, header: Header, data: Path, warn: bool) -> tuple[int, int, int]:
    suffix = data.suffix.lower()[1:]
    interleave = str(header.get("interleave", suffix if suffix in _STORED_AXES else "bsq")).lower()
    if interleave not in _STORED_AXES:
        raise FileError(f"In {path}, 'interleave' is {interleave!r}, not bsq, bil or bip.")
    if warn and "interleave" not in header:
        warnings.warn(f"{path} gives no 'interleave': read as {interleave}.", stacklevel=2)
    return _STORED_AXES[interleave]


def _read_values(path: Path, header: Header, data: Path, load: bool, mapped: bool) -> np.ndarray:
    for key in ("file compression", "major frame offsets", "minor frame offsets"):
        if any(listed(path, header, key)):
            raise FileError(f"{path} uses '{key}', which is not supported.")
    if "tiff" in text_of(header, "file type").lower():
        raise FileError(f"{path} describes a TIFF file. Give that file instead.")
    shape = shape_of(path, header)
    dtype, axes = _dtype(path, header, load), _stored_axes(path, header, data, load and shape[2] > 1)
    offset = whole_number(path, header, "header offset", default=0)
    expected, actual = offset + math.prod(shape) * dtype.itemsize, data.stat().st_size
    check_holds(data, expected, actual)
    check_limit(data, shape, 0 if mapped else dtype.itemsize)
    if not load:
        return placeholder(shape, dtype)
    if actual > expected:
        warnings.warn(f"{data} has {actual} bytes, but its header describes only {expected}.", stacklevel=2)
    lengths, order = tuple(shape[axis] for axis in axes), [axes.index(axis) for axis in range(3)]
    if mapped:
        return np.memmap(data, dtype, "r", offset, lengths).transpose(order)
    with open(data, "rb") as file:
        file.seek(offset)
        return native(read_values(data, file, lengths, dtype)).transpose(order)


def bad_bands(path: Path, header: Header, bands: Bands) -> tuple[int, ...]:
    good = bands.of_data(path, "the bad-band list 'bbl'", listed(path, header, "bbl"))
    return tuple(band for band, flag in enumerate(good) if not flag)


def _packing(path: Path, header: Header, bands: Bands) -> tuple[Any, Any] | None:
    count, found = len(bands.indices), None
    # Both kinds of gain start from the stored numbers, one for reflectance and one for radiance, so only one applies.
    for kind in ("data reflectance", "data"):
        gains, offsets = (
            bands.of_data(path, f"'{key}'", listed(path, header, key))
            for key in (f"{kind} gain values", f"{kind} offset values")
        )
        if (gains or offsets) and (found := packing(path, gains or [1.0] * count, offsets or [0.0] * count)):
            break
    factors = listed(path, header, "reflectance scale factor")
    if not factors:
        return found
    if len(set(factors)) > 1:
        factors = list(bands.of_data(path, "'reflectance scale factor'", factors))
    else:
        factors = factors[:1] * count
    if not all(factors) or not all(map(math.isfinite, factors)):
        text = text_of(header, "reflectance scale factor")
        raise FileError(f"In {path}, 'reflectance scale factor' is {text}. It must be finite, and cannot be 0.")
    scales, shifts = found or (np.ones(count), np.zeros(count))
    if np.allclose(np.multiply(scales, factors), 1, rtol=1e-6, atol=0):  # the gains only repeat the factor
        return found
    return packing(path, np.divide(scales, factors).tolist(), np.divide(shifts, factors).tolist())


def _place(path: Path, header: Header) -> Facts:
    fields = {key: text_of(header, key) for key in _PLACING if key in header}
    if "map info" in fields or "nan" not in fields.get("geo points", "nan"):
        return gdal.place_of_header(tuple(fields.items()))
    sizes, _, unit = text_of(header, "pixel size").partition("units")
    size = numbers(path, "'pixel size'", sizes)
    return Facts(spacing=(size[1], size[0]), length_unit=unit.strip(" =") or None) if len(size) >= 2 else Facts()


def facts_of(path: Path, header: Header, bands: Bands) -> Facts:
    in_title = re.search(r"wavenumber|cm\W*1", text_of(header, "z plot titles").partition(",")[0], re.IGNORECASE)
    unit = text_of(header, "wavelength units") or None
    unit = "1/cm" if in_title and not standard_unit(unit) else unit
    entries = listed(path, header, "wavelength")
    if len(entries) not in (0, bands.count, len(bands.indices)):
        warnings.warn(f"{path} lists {len(entries)} wavelengths for {bands.count} bands: ignored.", stacklevel=2)
        entries = []
    wavelengths = bands.of_data(path, "'wavelength'", entries)
    names = [name.strip() for name in text_of(header, "band names").rstrip(",").split(",")]
    # A comma inside a name also changes their number, and names change no value, so that is no error.
    labels = bands.of_data(path, "'band names'", names) if len(names) == bands.count and any(names) else ()
    if not wavelengths and unit and labels and all(name.replace(".", "", 1).isdecimal() for name in labels):
        wavelengths = tuple(map(float, labels))
    return replace(
        _place(path, header),
        packing=_packing(path, header, bands),
        unit=text_of(header, "data units") or None,
        band_marks=tuple(listed(path, header, "data ignore value")[:1] * len(bands.indices)),
        spectrum=spectrum(path, wavelengths, [unit] * len(wavelengths)),
        labels=labels,
        bad_bands=bad_bands(path, header, bands),
    )


def _as_library(path: Path, header: Header, cube: Cube, load: bool) -> Cube:
    """Interpret a spectral library, which has one spectrum in each row: its lists run along the columns."""
    facts = facts_of(path, header, Bands(cube.stored.shape[1]))
    spectra = interpreted(path, replace(cube, stored=cube.stored.swapaxes(1, 2)), [facts], load)
    bad = np.isin(np.arange(cube.stored.shape[1]), facts.bad_bands)[:, np.newaxis]
    scale, offset = (value[:, np.newaxis] if np.ndim(value) else value for value in (spectra.scale, spectra.offset))
    no_data = replace(cube.no_data, mask=bad if bad.any() else None)
    return Cube(cube.stored, scale, offset, spectra.unit, no_data, (Axis(), spectra.stored_axes[2], Axis()))


def read(path: Path, data: Path, load: bool, interpret: bool, mapped: bool) -> Cube:
    header = read_header(path)
    stored = _read_values(path, header, data, load, mapped)
    ignore = listed(path, header, "data ignore value")
    cube, bands = Cube(stored, no_data=NoData(ignore[0] if ignore else None)), Bands(stored.shape[2])
    if bands.count == 1 and "spectral library" in text_of(header, "file type").lower():
        return _as_library(path, header, cube, load) if interpret else cube
    if not interpret:
        bad_bands(path, header, bands)  # a list of the wrong length casts doubt on the shape
        return cube
    cube = replace(cube, no_data=replace(cube.no_data, mask=gdal.mask_beside(data, stored.shape, load)))
    return interpreted(path, cube, [facts_of(path, header, bands), gdal.facts_beside(data, bands)], load)


def read_library(path: Path, data: Path) -> Cube:
    header = read_header(path)
    stored = _read_values(path, header, data, True, False).swapaxes(1, 2)
    cube = interpreted(path, Cube(stored), [facts_of(path, header, Bands(stored.shape[2]))], True)
    names = tuple(text_of(header, "spectra names").split(",")) if "spectra names" in header else None
    return replace(cube, stored=stored[:, 0], stored_axes=(Axis(labels=names), cube.stored_axes[2]), grid=None)
