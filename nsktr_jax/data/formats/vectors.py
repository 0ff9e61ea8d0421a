"""Polygons and points with their attributes: GeoJSON, shapefiles and GeoPackage."""

import json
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


class Features(NamedTuple):
    """Single polygons and points of shapely, and for each the row of the table that holds its attributes."""

    parts: np.ndarray
    rows: np.ndarray
    table: Table
    crs: Any


def files_of_features(path: Path) -> list[Path]:
    endings = (".shx", ".dbf", ".prj", ".cpg") if path.suffix.lower() == ".shp" else ()
    return [path, *existing(path.with_suffix(""), endings)]


def _single_parts(shapes: list, path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The polygons and points in these shapes, and which shape each is from. Empty ones are left out."""
    import shapely

    parts, owners = shapely.get_parts(shapes, return_index=True)
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():  # collections may be nested
        parts, outer = shapely.get_parts(parts, return_index=True)
        owners = owners[outer]
    if (shapely.get_dimensions(parts) == 1).any():
        raise FileError(f"{path} holds lines, but labels are polygons or points. Buffer them.")
    placed = np.isfinite(shapely.bounds(parts)).all(1)
    return parts[placed], owners[placed]


def _from_json(path: Path) -> tuple[list, dict[str, Any], Any]:
    """GDAL is not asked, as it would follow a link to the coordinate system."""
    from shapely.geometry import shape

    content = json.loads(path.read_bytes())
    features = content.get("features", [content])
    name = ((content.get("crs") or {}).get("properties") or {}).get("name", "" if content.get("crs") else "CRS84")
    if not (crs := gdal.as_crs("EPSG:4326" if name.endswith("CRS84") else name)):
        raise FileError(f"{path} names its coordinate system in no way that is known. Give its EPSG code.")
    rows = [feature.get("properties") or {} for feature in features]
    columns = {key: [row.get(key) for row in rows] for key in dict.fromkeys(key for row in rows for key in row)}
    return [shape(feature["geometry"]) if feature.get("geometry") else None for feature in features], columns, crs


def _from_layer(path: Path, layer: str | None) -> tuple[list, dict[str, Any], Any]:
    import shapely

    with open(path, "rb") as file:
        start = file.read(72)
    if not start.startswith(_MARKS[path.suffix.lower()]) or (b"SQLite" in start and start[68:70] != b"GP"):
        raise FileError(f"{path} is not the shapefile or GeoPackage that its name says.")
    pyogrio = import_extra("pyogrio", "geo", path)
    path = path.absolute()
    layers = [name for name, kind in pyogrio.list_layers(path) if kind]
    if layer not in layers and (layer or len(layers) != 1):
        raise FileError(f"{path} has the layers {some(layers, 40)}. Name one as `sheet`.")
    about, _, shapes, fields = pyogrio.raw.read(path, layer or layers[0], force_2d=True, datetime_as_string=True)
    columns = {name: field.tolist() for name, field in zip(about["fields"], fields, strict=True)}
    return list(shapely.from_wkb(shapes, on_invalid="fix")), columns, gdal.as_crs(about["crs"])


def read_features(path: Path, layer: str | None) -> Features:
    is_json = path.suffix.lower() not in _MARKS
    check_size(path, sum(file.stat().st_size for file in files_of_features(path)) // (1 if is_json else 10))
    with reading(path):
        shapes, columns, crs = _from_json(path) if is_json else _from_layer(path, layer)
    if not (shapes and columns):
        raise FileError(f"{path} holds no features with attributes.")
    rows = [list(map(cell_text, row)) for row in zip(*columns.values(), strict=True)]
    return Features(*_single_parts(shapes, path), Table(path, list(columns), rows, list(range(1, len(rows) + 1))), crs)
