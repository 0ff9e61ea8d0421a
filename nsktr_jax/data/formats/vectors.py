"""Polygons and points with their attributes: GeoJSON, shapefiles and GeoPackage."""

import json
import struct
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..disk.limits import FileError, import_extra, reading
from ..disk.notes import some
from ..tables.table import Table, cell_text, check_size
from .rasters import gdal
from .rasters.pairs import existing

SUFFIXES = (".geojson", ".json", ".shp", ".gpkg")
# GDAL picks a driver by a file's first bytes, and some drivers read URLs.
_MARKS = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite format 3\0"}

# The rings of a polygon, each (vertices, 2), or one vertex by itself for a point.
Part = list[np.ndarray]


class Features(NamedTuple):
    """Each feature's parts, and its attributes as a row of the table."""

    parts: list[list[Part]]
    table: Table
    crs: Any


def files_of_features(path: Path) -> list[Path]:
    return [path, *existing(path.with_suffix(""), (".shx", ".dbf", ".prj", ".cpg") * (path.suffix.lower() == ".shp"))]


def _parts_in_json(geometry: dict | None) -> Iterator[Part]:
    kind, listed = (geometry or {}).get("type", ""), (geometry or {}).get("coordinates")
    if "Line" in kind:
        raise ValueError("it holds lines, but labels are polygons or points. Buffer them")
    for member in (geometry or {}).get("geometries", ()):
        yield from _parts_in_json(member)
    for part in filter(None, (listed or []) if kind.startswith("Multi") else [listed]):
        yield [np.array([vertex[:2] for vertex in ring], float) for ring in ([[part]] if "Point" in kind else part)]


def _parts_in_wkb(stream: BytesIO) -> Iterator[Part]:
    order = "<" if stream.read(1) == b"\1" else ">"

    def number() -> int:
        return struct.unpack(f"{order}I", stream.read(4))[0]

    def vertices(count: int) -> np.ndarray:
        return np.frombuffer(stream.read(16 * count), f"{order}f8").reshape(-1, 2)

    if (kind := number()) in (1, 3):
        yield [vertices(1)] if kind == 1 else [vertices(number()) for _ in range(number())]
    elif kind in (4, 6, 7):
        for _ in range(number()):
            yield from _parts_in_wkb(stream)
    else:
        raise ValueError("it holds lines, but labels are polygons or points. Buffer them")


def _from_json(path: Path) -> tuple[list, dict[str, Any], Any]:
    """GDAL is not asked, as it would follow a link to the coordinate system."""
    content = json.loads(path.read_bytes())
    features = content.get("features", [content])
    name = ((content.get("crs") or {}).get("properties") or {}).get("name", "" if content.get("crs") else "CRS84")
    if not (crs := gdal.as_crs("EPSG:4326" if name.endswith("CRS84") else name)):
        raise FileError(f"{path} names its coordinate system in no way that is known. Give its EPSG code.")
    rows = [feature.get("properties") or {} for feature in features]
    columns = {key: [row.get(key) for row in rows] for key in dict.fromkeys(key for row in rows for key in row)}
    return [list(_parts_in_json(feature.get("geometry"))) for feature in features], columns, crs


def _from_layer(path: Path, layer: str | None) -> tuple[list, dict[str, Any], Any]:
    with open(path, "rb") as file:
        start = file.read(72)
    if not start.startswith(_MARKS[path.suffix.lower()]) or (b"SQLite" in start and start[68:70] != b"GP"):
        raise FileError(f"{path} is not the shapefile or GeoPackage that its name says.")
    pyogrio, path = import_extra("pyogrio", "geo", path), path.absolute()
    layers = [name for name, kind in pyogrio.list_layers(path) if kind]
    if layer not in layers and (layer or len(layers) != 1):
        raise FileError(f"{path} has the layers {some(layers, 40)}. Name one as `sheet`.")
    about, _, shapes, fields = pyogrio.raw.read(path, layer or layers[0], force_2d=True, datetime_as_string=True)
    parts = [list(_parts_in_wkb(BytesIO(shape))) if shape else [] for shape in shapes]
    return (
        parts,
        dict(zip(about["fields"], (field.tolist() for field in fields), strict=True)),
        gdal.as_crs(about["crs"]),
    )


def read_features(path: Path, layer: str | None) -> Features:
    is_json = path.suffix.lower() not in _MARKS
    check_size(path, sum(file.stat().st_size for file in files_of_features(path)) // (1 if is_json else 10))
    with reading(path):
        parts, columns, crs = _from_json(path) if is_json else _from_layer(path, layer)
    if not (parts and columns):
        raise FileError(f"{path} holds no features with attributes.")
    rows = [list(map(cell_text, row)) for row in zip(*columns.values(), strict=True)]
    parts = [[part for part in feature if part and np.isfinite(part[0]).all()] for feature in parts]
    return Features(parts, Table(path, list(columns), rows, list(range(1, len(rows) + 1))), crs)
