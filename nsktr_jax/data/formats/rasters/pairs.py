"""Finding the header of a data file, and the data file of a header."""

import os
import re
from functools import lru_cache
from pathlib import Path

from ...disk.limits import FileError
from ...disk.watch import file_state
from .envi_header import Header

DATA_SUFFIXES = (".img", ".dat", ".raw", ".bsq", ".bil", ".bip", ".bin", ".envi", ".hyspex", ".cube")
RARER_SUFFIXES = (".float", ".flt", ".f32", ".sli")
TIFF_SUFFIXES = (".tif", ".tiff", ".btf")
_NOT_RAW = re.compile(
    r"\.(png|jpe?g|jp2|gif|bmp|webp|svg|pdf"  # previews
    r"|hdr|sta|stx|aux|xml|ovr|msk|enp|rrd|roi|prj|tfw|wld|qml|km[lz]|sh[px]|dbf"  # sidecars
    r"|txt|[ct]sv|xlsx?|json|ya?ml|ini|log|md5?|html|bak|zip|gz"
    r"|tiff?|btf|mat|h5|hdf5?|he5|nc4?|cdf|nii|np[yz])",  # cubes of other formats
    re.IGNORECASE,
)


def existing(stem: Path, suffixes: tuple[str, ...]) -> list[Path]:
    """Return the distinct files named `stem` plus a suffix in lower or upper case."""
    found: list[Path] = []
    for suffix in suffixes:
        for spelling in (suffix, suffix.upper()):
            # `access` raises nothing for a missing file, which makes it the quicker test.
            if os.access(name := f"{stem}{spelling}", os.F_OK) and os.path.isfile(name):
                found.append(Path(name))
                break
    return found


def _expected_size(header: Path) -> int | None:
    try:
        return Header(header).data_size
    except Exception:  # whatever is wrong with the header is reported when it is read
        return None


def header_of(data: Path) -> Path | None:
    """Return the header of ``x.img``: ``x.img.hdr`` or else ``x.hdr``."""
    if found := existing(data, (".hdr",)):
        return found[0]
    found = existing(data.with_suffix(""), (".hdr",))
    if found and _NOT_RAW.fullmatch(data.suffix):  # such as a preview, unless it has the very size
        return found[0] if data.is_file() and data.stat().st_size == _expected_size(found[0]) else None
    return found[0] if found else None


def header_beside(tiff: Path) -> Path | None:
    """Return the header that describes a TIFF file, and not raw data of the same name."""
    for header in existing(tiff, (".hdr",)) + existing(tiff.with_suffix(""), (".hdr",)):
        if [data.name.lower() for data in _data_files(header)] == [tiff.name.lower()]:
            return header
    return None


@lru_cache(maxsize=4)
def _suffixes_by_stem(folder: Path, state: object) -> dict[str, list[str]]:
    """List a folder once for all its headers; its `state` only renews the cache."""
    suffixes: dict[str, list[str]] = {}
    for stem, suffix in map(os.path.splitext, os.listdir(folder)):
        suffixes.setdefault(stem.casefold(), []).append(suffix)
    return suffixes


def _of_any_suffix(header: Path) -> list[Path]:
    folder, stem = header.parent.absolute(), header.stem.casefold()
    if stem not in _suffixes_by_stem(folder, file_state(folder)):
        _suffixes_by_stem.cache_clear()  # a folder's time is too coarse to show a file that was just written
    suffixes = _suffixes_by_stem(folder, file_state(folder)).get(stem, [])
    files = [header.with_suffix(suffix) for suffix in sorted(set(suffixes)) if not _NOT_RAW.fullmatch(suffix)]
    return [data for data in files if data.is_file() and not existing(data, (".hdr",))]


def _data_files(header: Path) -> list[Path]:
    """Return the files that a header most likely describes."""
    stem = header.with_suffix("")
    if stem.is_file():
        return [stem]
    usual = [data for data in existing(stem, DATA_SUFFIXES) if not existing(data, (".hdr",))]
    if len(usual) == 1:
        return usual
    others = _of_any_suffix(header)
    size = _expected_size(header) if others else None
    exact = [data for data in others if data.stat().st_size == size]
    longer = [data for data in others if size is not None and data.stat().st_size > size]
    return exact or usual or existing(stem, TIFF_SUFFIXES) or longer


def pair(path: Path) -> tuple[Path, Path]:
    """Return the header and the data file, given either. The data file of a header may be a TIFF."""
    if path.suffix.lower() != ".hdr":
        if header := header_of(path):
            return header, path
        raise FileNotFoundError(f"{path} has no ENVI header: expected {path.stem}.hdr beside it.")
    found = _data_files(path)
    if not found:
        size = _expected_size(path)
        raise FileNotFoundError(
            f"{path} has no data file: expected {path.stem} beside it, bare or ending in one of "
            f"{', '.join(DATA_SUFFIXES)}" + (f", or with another ending and {size} bytes." if size else ".")
        )
    if len(found) > 1:
        raise FileError(f"{path} could describe {' or '.join(p.name for p in found)}. Give the data file.")
    return path, found[0]
