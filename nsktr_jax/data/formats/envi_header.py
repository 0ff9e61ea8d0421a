"""The text of an ENVI header, and what it says about the values."""

import html
import math
import os
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..limits import FileError
from ._raster import Bands, Facts, numbers, packing, spectrum

_MAX_HEADER_BYTES = 10**7

Header = dict[str, Any]


def read_header(path: Path) -> Header:
    from spectral.io import envi

    if os.path.getsize(path) > _MAX_HEADER_BYTES:
        raise FileError(f"{path} is too large for an ENVI header: the limit is {_MAX_HEADER_BYTES} bytes.")
    raw = path.read_bytes()
    try:
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeError:
        text = raw.decode("latin-1")
    text = text.lstrip().replace("\N{MICRO SIGN}", "u").replace("\N{GREEK SMALL LETTER MU}", "u")
    plain = text.encode("ascii", "xmlcharrefreplace")
    if not plain.startswith(b"ENVI"):
        raise FileError(f"{path} is not an ENVI header: it does not start with 'ENVI'.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Parameters with non-lowercase names")
        if plain == raw:
            header = envi.read_envi_header(path)
        else:  # spectral takes only a path, and decodes it in the locale's encoding
            with tempfile.TemporaryDirectory() as folder:
                (copy := Path(folder, "plain.hdr")).write_bytes(plain)
                header = envi.read_envi_header(copy)
    return {" ".join(key.lower().split()): value for key, value in header.items() if value not in ("", [""])}


def whole_number(path: Path, header: Header, key: str, default: int | None = None) -> int:
    text = str(header.get(key, default))
    if not text.isdecimal():
        found = f"{text!r}, not a whole number" if key in header else "missing"
        raise FileError(f"In {path}, '{key}' is {found}.")
    return int(text)


def text_of(header: Header, key: str) -> str:
    entries = header.get(key, "")
    return html.unescape(entries if isinstance(entries, str) else ",".join(entries))


def listed(path: Path, header: Header, key: str) -> list[float]:
    return numbers(path, f"'{key}'", text_of(header, key)) if key in header else []


def value_type(path: Path, header: Header) -> np.dtype:
    from spectral.io.envi import envi_to_dtype

    code = str(whole_number(path, header, "data type"))
    if code not in envi_to_dtype:
        raise FileError(f"In {path}, 'data type' is {code}, not one of {', '.join(envi_to_dtype)}.")
    return np.dtype(envi_to_dtype[code])


def shape_of(path: Path, header: Header) -> list[int]:
    return [whole_number(path, header, key) for key in ("lines", "samples", "bands")]


def data_size(path: Path, header: Header) -> int:
    """Return the number of bytes that the data file should have."""
    offset = whole_number(path, header, "header offset", default=0)
    return offset + math.prod(shape_of(path, header)) * value_type(path, header).itemsize


def bad_bands(path: Path, header: Header, bands: Bands) -> tuple[int, ...]:
    good = bands.of_data(path, "the bad-band list 'bbl'", listed(path, header, "bbl"))
    return tuple(band for band, flag in enumerate(good) if not flag)


def exposure(path: Path) -> float:
    """Return the integration time that a Specim header gives, or 0."""
    times = listed(path, read_header(path), "tint") if path.suffix.lower() == ".hdr" else []
    return times[0] if len(times) == 1 and 0 < times[0] < math.inf else 0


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


def _crs(entries: list[str]) -> str | None:
    """Return the EPSG code of the commonest projections that 'map info' names, or else their description."""
    name, *details = (entry.lower() for entry in (entries[0], *entries[7:]))
    if name == "utm" and details[2:] == ["wgs-84"] and details[0].isdecimal():
        return f"EPSG:{(32700 if details[1] == 'south' else 32600) + int(details[0])}"
    if name == "geographic lat/lon" and details == ["wgs-84"]:
        return "EPSG:4326"
    return None if name == "arbitrary" else ", ".join((entries[0], *entries[7:]))


def _options(text: str) -> tuple[list[str], dict[str, str]]:
    """Split a list such as ``30, 30, units=Meters`` into its plain and its named entries."""
    parts = [entry.partition("=") for entry in text.split(",") if entry.strip()]
    named = {key.strip().lower(): value.strip() for key, sign, value in parts if sign}
    return [entry.strip() for entry, sign, _ in parts if not sign], named


def _place(path: Path, header: Header) -> Facts:
    entries, named = _options(text_of(header, "map info"))
    if len(entries) < 7:
        entries, named = _options(text_of(header, "pixel size"))
        size = numbers(path, "'pixel size'", " ".join(entries[:2]))
        return Facts(spacing=(size[1], size[0]), length_unit=named.get("units")) if len(size) == 2 else Facts()
    column, row, x, y, width, height = numbers(path, "'map info'", " ".join(entries[1:7]))[:6]
    degrees = sum(numbers(path, "the rotation in 'map info'", named.get("rotation", "")))
    cos, sin = round(math.cos(math.radians(degrees)), 15), round(math.sin(math.radians(degrees)), 15)
    # As in GDAL, which writes a south-up image as one turned by 180 degrees.
    steps = (width, 0, 0, height) if abs(degrees) == 180 else (cos * width, sin * width, sin * height, -cos * height)
    x -= (column - 1) * steps[0] + (row - 1) * steps[1]
    y -= (column - 1) * steps[2] + (row - 1) * steps[3]
    usual_unit = {"geographic lat/lon": "degree", "arbitrary": None}.get(entries[0].lower(), "m")
    unit = named.get("units", "").lower()
    return Facts(
        transform=(x, *steps[:2], y, *steps[2:]) if width and height else None,
        crs=text_of(header, "coordinate system string") or _crs(entries),
        length_unit={"meters": "m", "degrees": "degree", "feet": "ft"}.get(unit, unit) or usual_unit,
    )


def facts_of(path: Path, header: Header, bands: Bands) -> Facts:
    unit = text_of(header, "wavelength units") or None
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
