"""ENVI: a text header beside a file of raw values."""

import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...cube.axes import Axis, standard_unit
from ...cube.record import Cube
from ...disk.limits import FileError, check_holds, check_limit, placeholder
from . import _image, gdal
from ._facts import Facts, described, pixels_of, spectrum
from .envi_header import Header
from .pairs import existing

_STORED_AXES = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}  # of (rows, columns, bands)
_PLACING = ("map info", "coordinate system string", "projection info", "geo points")


def _evident_order(header: Header, data: Path) -> str:
    """Single bytes have no order, and floats in the wrong one have absurd exponents. Whole numbers tell nothing."""
    if header.dtype.kind != "f":
        return "0" if header.dtype.itemsize == 1 else ""
    raw = np.memmap(data, header.dtype, "r", header.whole_number("header offset", 0), math.prod(header.shape))
    sample = raw[:: 1 + len(raw) // 10**5]
    readings = {"0": sample.view(raw.dtype.newbyteorder("<")), "1": sample.view(raw.dtype.newbyteorder(">"))}
    sizes = {order: abs(values[values != 0]) for order, values in readings.items()}
    sane = [order for order, size in sizes.items() if not ((size < 1e-20) | (size > 1e20)).any()]
    return sane[0] if len(sane) == 1 or not sample.any() else ""


def _layout(header: Header, data: Path) -> tuple[np.dtype, tuple[int, ...]]:
    """Return the type and the order of the stored values. A line may be missing where only one reading is left."""
    order = header.get("byte order") or _evident_order(header, data)
    if order not in ("0", "1"):
        raise FileError(
            f"{header.path} must give 'byte order' as 0 (little-endian) or 1, in a line such as 'byte order = 0'."
        )
    interleave = header.get("interleave", "bsq" if header.shape[2] == 1 else "").lower()
    if interleave not in _STORED_AXES:
        raise FileError(
            f"{header.path} must give 'interleave' as bsq, bil or bip, in a line such as 'interleave = bil'."
        )
    return header.dtype.newbyteorder("<" if order == "0" else ">"), _STORED_AXES[interleave]


def _values(header: Header, data: Path, load: bool, mapped: bool) -> np.ndarray:
    for key in ("file compression", "major frame offsets", "minor frame offsets"):
        if any(header.numbers(key)):
            raise FileError(f"{header.path} uses '{key}', which is not supported.")
    if "tiff" in header.get("file type", "").lower():
        raise FileError(f"{header.path} describes a TIFF file. Give that file instead.")
    size = data.stat().st_size
    check_holds(data, header.data_size, size)
    check_limit(data, header.shape, 0 if mapped else header.dtype.itemsize)
    dtype, axes = _layout(header, data)
    if not load:
        return placeholder(header.shape, dtype)
    if size > header.data_size:
        warnings.warn(f"{data} has {size} bytes, but its header describes only {header.data_size}.", stacklevel=2)
    lengths = tuple(header.shape[axis] for axis in axes)
    values = np.memmap(data, dtype, "r", header.whole_number("header offset", 0), lengths)
    return (values if mapped else np.array(values)).transpose(np.argsort(axes))


def _place(header: Header) -> Facts:
    if "map info" in header or "nan" not in header.get("geo points", "nan"):
        return gdal.place_in_header("".join(f"{key} = {{{header[key]}}}\n" for key in _PLACING if key in header))
    sizes = re.match(r"([\d.eE+-]+),([\d.eE+-]+)(?:,units *= *(.+))?", header.get("pixel size", ""))
    return Facts(sides=sizes and pixels_of(float(sizes[2]), float(sizes[1]), sizes[3]))


def facts_of(header: Header, count: int, alpha: int | None = None) -> Facts:
    """Return what a header says about so many bands of data. Its lists may have an entry for `alpha` too."""

    def without_alpha(entries: Sequence[Any]) -> Sequence[Any]:
        return entries if alpha is None or len(entries) != count + 1 else (*entries[:alpha], *entries[alpha + 1 :])

    def listed(key: str, default: float) -> np.ndarray:
        entries = without_alpha(header.numbers(key)) or [default] * count
        if len(entries) != count:
            raise FileError(f"In {header.path}, '{key}' has {len(entries)} entries for {count} bands.")
        return np.array(entries)

    # Both kinds of gain start from the stored numbers, one for reflectance and one for radiance, so only one applies.
    for kind in ("data reflectance", "data"):
        gains, offsets = listed(f"{kind} gain values", 1.0), listed(f"{kind} offset values", 0.0)
        if (gains != 1).any() or offsets.any():
            break
    key = "reflectance scale factor"
    factors = listed(key, 1.0) if len(set(header.numbers(key))) != 1 else np.array(header.numbers(key)[0])
    if not (factors.all() and np.isfinite(factors).all()):
        raise FileError(f"In {header.path}, '{key}' is {header[key]}. It must be finite, and cannot be 0.")
    if (abs(gains * factors - 1) > 1e-6).any():  # or else the gains only repeat the factor
        gains, offsets = gains / factors, offsets / factors
    is_packed = any(key.endswith(("gain values", "offset values", "scale factor")) for key in header)

    unit = header.get("wavelength units")
    if not standard_unit(unit) and re.match(r"[^,]*(wavenumber|cm\W*1)", header.get("z plot titles", "").lower()):
        unit = "1/cm"
    names = without_alpha(header.names("band names"))
    # A comma inside a name also changes their number, and names change no value, so that is no error.
    labels = tuple(names) if len(names) == count and any(names) else ()
    wavelengths = without_alpha(header.numbers("wavelength"))
    if len(wavelengths) not in (0, count):
        warnings.warn(f"{header.path} lists {len(wavelengths)} wavelengths for {count} bands: ignored.", stacklevel=2)
        wavelengths = []
    if not wavelengths and unit and all(name.replace(".", "", 1).isdecimal() for name in labels):
        wavelengths = [float(name) for name in labels]
    return replace(
        _place(header),
        packing=list(zip(gains.tolist(), offsets.tolist(), strict=True)) if is_packed else (),
        unit=header.get("data units"),
        marks=tuple(header.numbers("data ignore value")[:1]),
        spectrum=spectrum(wavelengths, [unit]),
        labels=labels,
        bad_bands=tuple(np.flatnonzero(listed("bbl", 1.0) == 0).tolist()),
    )


def read_library(header: Header, data: Path, load: bool = True, mapped: bool = False) -> Cube:
    """Return a spectral library as (spectra, bands): it has a spectrum in each row."""
    stored = _values(header, data, load, mapped)[..., 0]
    names = header.names("spectra names")
    if len(names) not in (0, len(stored)):
        raise FileError(f"In {header.path}, 'spectra names' has {len(names)} entries for {len(stored)} spectra.")
    cube = described(header.path, Cube(stored), replace(facts_of(header, stored.shape[1]), grid=None))
    return replace(cube, stored_axes=(Axis(labels=names or None), cube.stored_axes[-1]), grid=None)


def read(header: Header, data: Path, load: bool, mapped: bool) -> Cube:
    if header.is_library:
        cube = read_library(header, data, load, mapped)
        # As an image it gains a last axis, which is not the one that its bad bands lie along.
        bad = np.isin(np.arange(cube.shape[1]), cube.bad_bands) if cube.bad_bands else None
        return replace(cube, bad_bands=(), no_data=replace(cube.no_data, mask=bad))
    cube = Cube(_values(header, data, load, mapped))
    facts = facts_of(header, cube.shape[2])
    if not existing(data, (".aux.xml",)):
        return described(header.path, cube, replace(facts, masks=gdal.masks_beside(data, cube.shape, load)))
    with gdal.opened(data, "ENVI") as dataset:
        facts = facts.over(_image.facts_of(dataset, dataset.indexes))
        return described(header.path, cube, replace(facts, masks=_image.masks_of(data, dataset, cube, load)))
