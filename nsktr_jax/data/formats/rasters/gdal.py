"""The one door to GDAL, which places images, reads their masks and decodes JPEG 2000 and pictures.

GDAL would open a mask or an overview beside a file with any of its drivers, some of which read URLs or run code.
So it sees one local file under one driver, and nothing beside it. Sidecars are shown to it beside a stand-in.
"""

import re
import uuid
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ...cube.record import Cube, Grid
from ...disk.cache import scratch
from ...disk.limits import FileError, check_limit, placeholder, reading
from ._gdal_items import DOMAINS, Items, facts_of, read_xml
from ._raster import Bands, Facts, interpreted
from .pairs import existing

DRIVERS = {".jp2": "JP2OpenJPEG", ".png": "PNG", ".bmp": "BMP", ".gif": "GIF"}
_WORLD_SUFFIXES = (".tfw", ".tifw", ".j2w", ".pgw", ".wld")
_UNITS = {"metre": "m", "meter": "m", "foot": "ft", "us survey foot": "us-ft"}
# A cube is described before it is read, and GDAL takes longer to open a small one than we take to read it.
_REMEMBERED = 2**14
_SETTINGS = {"GTIFF_HONOUR_NEGATIVE_SCALEY": True, "GDAL_CACHEMAX": 2**27}


@contextmanager
def opened(path: Path | str, driver: str, mode: str = "r", **profile: Any) -> Iterator[Any]:
    """A path is seen alone. Text is one of GDAL's own names, for a stand-in or a page."""
    import rasterio

    name = str(path.absolute()) if isinstance(path, Path) else path
    alone = not name.startswith("/vsimem/")
    siblings = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR" if alone else "FALSE", "GDAL_PAM_ENABLED": not alone}
    with rasterio.Env(**_SETTINGS, **siblings):
        with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
            dataset = rasterio.open(name, mode, driver=driver, **profile)
        with dataset:
            yield dataset


@contextmanager
def _stand_in(driver: str, files: Mapping[str, bytes]) -> Iterator[Any]:
    """The first of these contents, by their endings, as a file in memory with the others beside it."""
    from rasterio import MemoryFile

    with ExitStack() as stack:
        folder = uuid.uuid4().hex
        held = [stack.enter_context(MemoryFile(files[end], folder, f"image{end}")) for end in files]
        yield stack.enter_context(opened(held[0].name, driver))


def as_crs(text: str | None) -> Any:
    """An EPSG code, WKT or a PROJ string. GDAL would take any other text for a file or a URL."""
    from rasterio.crs import CRS

    text = (text or "").strip()
    if code := re.fullmatch(r"(?:\S*EPSG[:/](?:[\d.]*[:/])?)?(\d+)", text, re.IGNORECASE):
        return CRS.from_epsg(int(code[1]))
    return CRS.from_wkt(text) if re.match(r"[A-Z_]+ ?\[", text) else CRS.from_proj4(text) if "+proj=" in text else None


@lru_cache(maxsize=64)
def _named(wkt: str) -> tuple[str | None, str | None]:
    """A system's EPSG code or else its WKT, and its unit. Looking the code up is slow."""
    if not (crs := as_crs(wkt)) or not (crs.is_projected or crs.is_geographic):
        return None, None
    code, unit = crs.to_epsg(), crs.units_factor[0].lower()
    return f"EPSG:{code}" if code else wkt, _UNITS.get(unit, unit)


def place_of(dataset: Any) -> Facts:
    points, of_points = dataset.gcps
    crs, unit = _named(system.to_wkt()) if (system := dataset.crs or of_points) else (None, None)
    transform = None if dataset.transform.is_identity else dataset.transform.to_gdal()
    places = tuple((point.row, point.col, point.x, point.y, point.z) for point in points)
    return Facts(grid=Grid(transform, crs, places, dataset.tags(ns="RPC") or None), length_unit=unit)


@lru_cache(maxsize=_REMEMBERED)
def place_of_header(fields: tuple[tuple[str, str], ...]) -> Facts:
    """What these fields of an ENVI header say."""
    lines = ["ENVI", "samples = 1", "lines = 1", "bands = 1", "data type = 1"]
    lines += [f"{key} = {{{text}}}" for key, text in fields]
    with _stand_in("ENVI", {".img": bytes(2), ".hdr": "\n".join([*lines, ""]).encode()}) as dataset:
        return place_of(dataset)


@lru_cache(maxsize=_REMEMBERED)
def place_of_page(path: Path, offset: int, tags: str) -> Facts:
    """Where a TIFF file's page lies. Its `tags` only renew the cache."""
    with opened(_page(path, offset), "GTiff") as dataset:
        return place_of(dataset)


def _page(path: Path, offset: int) -> str:
    return f"GTIFF_DIR:off:{offset}:{path.absolute()}"


def _facts(path: Path, dataset: Any, bands: Bands) -> Facts:
    def tags(band: int) -> dict[str, str]:
        return {key.lower(): text for domain in DOMAINS for key, text in dataset.tags(band, domain or None).items()}

    roles = {"@scale": dataset.scales, "@offset": dataset.offsets, "@nodata": dataset.nodatavals}
    roles |= {"@unittype": dataset.units, "@description": dataset.descriptions}
    items: Items = defaultdict(dict, {None: tags(0)})
    for band in range(dataset.count):
        items[band] = tags(band + 1) | {role: str(by[band]) for role, by in roles.items() if by[band] not in (None, "")}
    place = place_of(dataset)
    return replace(facts_of(path, items, bands), grid=place.grid, length_unit=place.length_unit)


def sidecars(image: Path, world: bool = True) -> list[Path]:
    return [*existing(image, (".aux.xml", ".msk")), *existing(image.with_suffix(""), _WORLD_SUFFIXES * world)]


def facts_beside(image: Path, bands: Bands, world: bool = False) -> Facts:
    """What the image's ``.aux.xml`` file says, or its `world` file."""
    for path in existing(image.with_suffix(""), _WORLD_SUFFIXES) if world else existing(image, (".aux.xml",)):
        from rasterio import MemoryFile

        with reading(path), MemoryFile() as blank:
            with opened(blank.name, "GTiff", "w", width=1, height=1, count=bands.count, dtype="float64"):
                content = path.read_text("utf-8-sig").encode() if world else read_xml(path)[0]
            with _stand_in("GTiff", {".tif": blank.read(), ".tfw" if world else ".tif.aux.xml": content}) as dataset:
                if not (facts := _facts(path, dataset, bands)).grid.transform and world:
                    raise FileError(f"{path} is no world file, which has six numbers, one on each line.")
                return facts
    return Facts()


def mask_in(path: Path, shape: tuple[int, ...], load: bool, offset: int | None = None) -> np.ndarray:
    """Where a TIFF file, or its page at an `offset`, is zero: for all bands at once, or for each."""
    with (
        reading(path),
        opened(path if offset is None else _page(path, offset), "GTiff") as mask,
    ):
        if (found := (*mask.shape, mask.count)) not in ((*shape[:2], 1), shape):
            raise FileError(f"The mask in {path} has shape {found}, but the image has {shape}.")
        return np.moveaxis(mask.read(), 0, -1) == 0 if load else placeholder(found, bool)


def mask_beside(image: Path, shape: tuple[int, ...], load: bool) -> np.ndarray | None:
    return next((mask_in(path, shape, load) for path in existing(image, (".msk",))), None)


def read(path: Path, load: bool, interpret: bool, mapped: bool) -> Cube:
    """A JPEG 2000 file or a picture. A palette's indices are the values."""
    with opened(path, DRIVERS[path.suffix.lower()]) as dataset:
        shape, dtype = (*dataset.shape, dataset.count), np.dtype(dataset.dtypes[0])
        check_limit(path, shape, dtype.itemsize)
        planes = (scratch if mapped else np.empty)((shape[2], *shape[:2]), dtype) if load else None
        cube = Cube(placeholder(shape, dtype) if planes is None else np.moveaxis(dataset.read(out=planes), 0, -1))
        if not interpret:
            return cube
        bands = Bands(shape[2], shape[2] - 1 if dataset.colorinterp[-1].name == "alpha" else None)
        sources = [facts_beside(path, bands), _facts(path, dataset, bands), facts_beside(path, bands, world=True)]
    no_data = replace(cube.no_data, mask=mask_beside(path, shape, load))
    return interpreted(path, replace(cube, alpha=bands.alpha, no_data=no_data), sources, load)
