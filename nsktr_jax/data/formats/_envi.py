"""ENVI: a text header beside a file of raw values."""

import math
import os
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..axes import Axis
from ..cube import Cube, NoData
from ._common import FileError, check_holds, check_limit, read_values

DATA_SUFFIXES = (".img", ".dat", ".raw", ".bsq", ".bil", ".bip", ".bin", ".envi", ".hyspex", ".cube")
_MAX_HEADER_BYTES = 10**7
_STORED_AXES = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}  # of (rows, columns, bands)
_MICROMETRES = ("micrometers", "micrometres", "microns", "um")

Header = dict[str, Any]


def _existing(stem: Path, suffixes: tuple[str, ...]) -> list[Path]:
    """Return the distinct files named `stem` plus a suffix in lower or upper case."""
    found: list[Path] = []
    for suffix in suffixes:
        for spelling in (suffix, suffix.upper()):
            # `access` raises nothing for a missing file, which makes it the quicker test.
            if os.access(name := f"{stem}{spelling}", os.F_OK) and os.path.isfile(name):
                found.append(Path(name))
                break
    return found


def header_of(data: Path) -> Path | None:
    """Return the header of ``x.img``: ``x.img.hdr`` or else ``x.hdr``."""
    found = _existing(data, (".hdr",)) or _existing(data.with_suffix(""), (".hdr",))
    return found[0] if found else None


def pair(path: Path) -> tuple[Path, Path]:
    """Return the header and the data file, given either."""
    if path.suffix.lower() != ".hdr":
        if header := header_of(path):
            return header, path
        raise FileNotFoundError(f"{path} has no ENVI header: expected {path.stem}.hdr beside it.")
    stem = path.with_suffix("")
    if stem.is_file():
        return path, stem
    found = [data for data in _existing(stem, DATA_SUFFIXES) if not _existing(data, (".hdr",))]
    if not found:
        raise FileNotFoundError(
            f"{path} has no data file: expected {stem.name} beside it, "
            f"bare or ending in one of {', '.join(DATA_SUFFIXES)}."
        )
    if len(found) > 1:
        raise FileError(f"{path} could describe {' or '.join(p.name for p in found)}. Give the data file.")
    return path, found[0]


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
    plain = text.encode("ascii", "replace")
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


def _whole_number(path: Path, header: Header, key: str, default: int | None = None) -> int:
    text = str(header.get(key, default))
    if not text.isdecimal():
        found = f"{text!r}, not a whole number" if key in header else "missing"
        raise FileError(f"In {path}, '{key}' is {found}.")
    return int(text)


def _numbers(path: Path, header: Header, key: str) -> list[float]:
    entries = header.get(key, [])
    text = entries if isinstance(entries, str) else " ".join(entries)
    try:
        return list(map(float, text.replace(",", " ").split()))
    except ValueError as error:
        raise FileError(f"In {path}, '{key}' is not numeric: {error}.") from None


def bad_bands(path: Path, header: Header) -> tuple[int, ...]:
    good, bands = _numbers(path, header, "bbl"), _whole_number(path, header, "bands")
    if good and len(good) != bands:
        raise FileError(f"In {path}, the bad-band list 'bbl' has {len(good)} entries for {bands} bands.")
    return tuple(band for band, flag in enumerate(good) if not flag)


def _wavelengths(path: Path, header: Header, bands: int) -> tuple[float, ...] | None:
    listed = _numbers(path, header, "wavelength")
    if listed and len(listed) != bands:
        warnings.warn(f"{path} lists {len(listed)} wavelengths for {bands} bands: ignored.", stacklevel=2)
        return None
    if str(header.get("wavelength units")).lower() in _MICROMETRES:
        listed = np.round(np.array(listed) * 1000, 9).tolist()
    return tuple(listed) or None


def _dtype(path: Path, header: Header) -> np.dtype:
    from spectral.io.envi import envi_to_dtype

    code = str(_whole_number(path, header, "data type"))
    if code not in envi_to_dtype:
        raise FileError(f"In {path}, 'data type' is {code}, not one of {', '.join(envi_to_dtype)}.")
    dtype = np.dtype(envi_to_dtype[code])
    if "byte order" not in header and dtype.itemsize > 1:
        warnings.warn(f"{path} gives no 'byte order': read as little-endian.", stacklevel=2)
    order = _whole_number(path, header, "byte order", default=0)
    if order > 1:
        raise FileError(f"In {path}, 'byte order' is {order}, not 0 or 1.")
    return dtype.newbyteorder("<>"[order])


def _stored_axes(path: Path, header: Header, data: Path, bands: int) -> tuple[int, int, int]:
    suffix = data.suffix.lower()[1:]
    interleave = str(header.get("interleave", suffix if suffix in _STORED_AXES else "bsq")).lower()
    if interleave not in _STORED_AXES:
        raise FileError(f"In {path}, 'interleave' is {interleave!r}, not bsq, bil or bip.")
    if "interleave" not in header and bands > 1:
        warnings.warn(f"{path} gives no 'interleave': read as {interleave}.", stacklevel=2)
    return _STORED_AXES[interleave]


def read(path: Path, data: Path) -> Cube:
    header = read_header(path)
    for key in ("file compression", "major frame offsets", "minor frame offsets"):
        if any(_numbers(path, header, key)):
            raise FileError(f"{path} uses '{key}', which is not supported.")
    if "tiff" in str(header.get("file type")).lower():
        raise FileError(f"{path} describes a TIFF file. Give that file instead.")
    shape = [_whole_number(path, header, key) for key in ("lines", "samples", "bands")]
    offset = _whole_number(path, header, "header offset", default=0)
    dtype, axes = _dtype(path, header), _stored_axes(path, header, data, shape[2])

    expected, actual = offset + math.prod(shape) * dtype.itemsize, data.stat().st_size
    check_holds(data, expected, actual)
    check_limit(data, shape, dtype.itemsize)
    if actual > expected:
        warnings.warn(f"{data} has {actual} bytes, but its header describes only {expected}.", stacklevel=2)
    with open(data, "rb") as file:
        file.seek(offset)
        stored = read_values(data, file, [shape[axis] for axis in axes], dtype)
    ignore = _numbers(path, header, "data ignore value")
    return Cube(
        stored.transpose([axes.index(axis) for axis in range(3)]),
        stored_axes=(Axis(), Axis(), Axis(None, _wavelengths(path, header, shape[2]), spectral=True)),
        bad_bands=bad_bands(path, header),
        no_data=NoData(ignore[0] if ignore else None),
    )
