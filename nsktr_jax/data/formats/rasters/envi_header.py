"""The text of an ENVI header."""

import html
import math
import os
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ...disk.limits import FileError
from ._raster import numbers

_MAX_HEADER_BYTES = 10**7

Header = dict[str, Any]


def header_text(path: Path) -> str:
    if os.path.getsize(path) > _MAX_HEADER_BYTES:
        raise FileError(f"{path} is too large for an ENVI header: the limit is {_MAX_HEADER_BYTES} bytes.")
    raw = path.read_bytes()
    try:
        return raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeError:
        return raw.decode("latin-1")


def read_header(path: Path) -> Header:
    from spectral.io import envi

    text = header_text(path).lstrip().replace("\N{MICRO SIGN}", "u").replace("\N{GREEK SMALL LETTER MU}", "u")
    plain = text.encode("ascii", "xmlcharrefreplace")
    if not plain.startswith(b"ENVI"):
        raise FileError(f"{path} is not an ENVI header: it does not start with 'ENVI'.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Parameters with non-lowercase names")
        if len(plain) == len(text) == os.path.getsize(path):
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
