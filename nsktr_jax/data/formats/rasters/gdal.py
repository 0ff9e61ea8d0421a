"""The one door to GDAL.

GDAL opens an image's mask, overviews and ``.aux`` file with any of its drivers, some of which read URLs and other
files. So an image is opened under one fixed driver, and only once its mask and ``.aux`` file have opened under theirs.
No dataset is asked for its overviews or its list of files, or read at another size.
"""

import math
import re
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ...cube.record import Grid
from ...disk.limits import FileError, placeholder, reading
from ._facts import Facts, pixels_of
from .pairs import existing

DRIVERS = {".jp2": "JP2OpenJPEG", ".png": "PNG", ".bmp": "BMP", ".gif": "GIF"}
_MAX_XML_BYTES = 10**8
_UNITS = {"metre": "m", "meter": "m", "foot": "ft", "us survey foot": "us-ft"}
_SETTINGS = {
    "GDAL_DISABLE_READDIR_ON_OPEN": True,  # look for each side file by name, and do not list a large folder
    "GTIFF_HONOUR_NEGATIVE_SCALEY": True,
    "GDAL_CACHEMAX": 2**27,
}


@contextmanager
def opened(path: Path, driver: str, mode: str = "r", page: int = 0, **profile: Any) -> Iterator[Any]:
    """Open a file, or the `page` of a TIFF file that lies at this offset."""
    import rasterio

    _check_sidecars(path)
    name = f"GTIFF_DIR:off:{page}:{path.absolute()}" if page else str(path.absolute())
    if driver == "GTiff" and mode == "r":
        name = f"GTIFF_RAW:{name}"  # or else CMYK and the like become RGBA
    with rasterio.Env(**_SETTINGS, GDAL_PAM_ENABLED=mode == "r"):
        with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
            dataset = rasterio.open(name, mode, driver=driver, **profile)
        with dataset:
            yield dataset


def _check_sidecars(image: Path) -> None:
    for path in sidecars(image):
        if path.suffix.lower() == ".xml":
            read_xml(path)  # GDAL would pass over a damaged one in silence
        elif image.suffix.lower() != ".aux":
            with reading(path), opened(path, "GTiff" if path.suffix.lower() == ".msk" else "HFA"):
                pass


def read_xml(path: Path) -> ElementTree.Element:
    if path.stat().st_size > _MAX_XML_BYTES:
        raise FileError(f"{path} is too large for metadata: the limit is {_MAX_XML_BYTES} bytes.")
    content = path.read_bytes() or b"<PAMDataset/>"
    if b"<!DOCTYPE" in content:
        raise FileError(f"{path} has a DOCTYPE, which is not allowed.")
    with reading(path):
        return ElementTree.fromstring(content)


def world_files(image: Path) -> list[Path]:
    """GDAL derives their endings from the image's: ``.tif`` has ``.tfw`` and ``.tifw``."""
    ending = image.suffix.lower()
    return existing(image.with_suffix(""), (f"{ending[:2]}{ending[-1:]}w", f"{ending}w", ".wld"))


def sidecars(image: Path) -> list[Path]:
    """Return the files beside an image that GDAL reads, but for world files."""
    auxiliary = existing(image, (".aux",)) + existing(image.with_suffix(""), (".aux",))
    return existing(image, (".aux.xml", ".msk")) + [path for path in auxiliary if _is_erdas(path)]


def _is_erdas(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(15).upper() == b"EHFA_HEADER_TAG"


def masks_beside(image: Path, shape: tuple[int, ...], load: bool) -> tuple[np.ndarray, ...]:
    """Where the image's ``.msk`` file is zero: for all bands at once, or for each."""
    for path in existing(image, (".msk",)):
        with reading(path), opened(path, "GTiff") as mask:
            found = (*mask.shape, mask.count)
            if found not in ((*shape[:2], 1), shape):
                raise FileError(f"The mask in {path} has shape {found}, but the image has {shape}.")
            return (np.moveaxis(mask.read(), 0, -1) == 0 if load else placeholder(found, bool),)
    return ()


def as_crs(text: str | None) -> Any:
    """An EPSG code, WKT or a PROJ string. GDAL would take any other text for a file or a URL."""
    from rasterio.crs import CRS

    text = (text or "").strip()
    if code := re.fullmatch(r"(?:\S*EPSG[:/](?:[\d.]*[:/])?)?(\d+)", text, re.IGNORECASE):
        return CRS.from_epsg(int(code[1]))
    if re.match(r"[A-Z_]+ ?\[", text):
        return CRS.from_wkt(text)
    return CRS.from_proj4(text) if "+proj=" in text else None


@lru_cache(maxsize=64)
def _named(wkt: str) -> tuple[str | None, str | None]:
    """A system's EPSG code or else its WKT, and its unit. Looking the code up is slow."""
    crs = as_crs(wkt)
    if not crs or not (crs.is_projected or crs.is_geographic):
        return None, None
    code = crs.to_epsg()  # of a system that is only similar, perhaps
    unit = crs.units_factor[0].lower()
    return f"EPSG:{code}" if code and as_crs(str(code)) == crs else wkt, _UNITS.get(unit, unit)


def place_of(dataset: Any) -> Facts:
    points, crs_of_points = dataset.gcps
    system = dataset.crs or crs_of_points
    crs, unit = _named(system.to_wkt()) if system else (None, None)
    transform = None if dataset.transform.is_identity else dataset.transform.to_gdal()
    places = tuple((point.row, point.col, point.x, point.y, point.z) for point in points)
    grid = Grid(transform, crs, places, dataset.tags(ns="RPC") or None)
    sides = transform and pixels_of(math.hypot(*transform[2::3]), math.hypot(*transform[1::3]), unit)
    return Facts(grid=grid if any(grid) else None, sides=sides)


@lru_cache(maxsize=2**14)
def place_in_header(lines: str) -> Facts:
    """What these lines of an ENVI header say.

    GDAL is not shown the header itself: it refuses a byte-order mark, and misses all that follows a long list.
    """
    from rasterio import MemoryFile
    from rasterio.errors import NotGeoreferencedWarning

    header = f"ENVI\nsamples = 1\nlines = 1\nbands = 1\ndata type = 1\n{lines}".encode()
    folder = uuid.uuid4().hex
    with (
        warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
        MemoryFile(header, folder, "a.hdr"),
        MemoryFile(bytes(2), folder, "a.img") as data,
        data.open(driver="ENVI") as dataset,
    ):
        return place_of(dataset)
