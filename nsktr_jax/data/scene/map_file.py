"""Writing a map as a GeoTIFF, a tile of rows at a time."""

import html
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..atomic import atomic_write
from ..cube.record import Georeference
from ..formats import _tiff_tags as tags
from ..notes import note

_GEOGRAPHIC_CODES = range(4000, 5000)
_CLASSIC_LIMIT = 2**32 - 2**25


def _own_keys(source: Path) -> list[tuple]:
    """The tags that spell out a TIFF's coordinate system, whatever it is."""
    import tifffile

    with tifffile.TiffFile(source) as tiff:
        found = [tiff.pages.first.tags.valueof(code) for code in (tags.GEO_KEYS, tags.GEO_DOUBLES, tags.GEO_TEXT)]
    if found[0] is None:
        return []
    keys = np.array(found[0][: len(found[0]) // 4 * 4]).reshape(-1, 4)
    # The transform has been moved to the pixels' corners.
    keys[keys[:, 0] == tags.RASTER_TYPE, 3] = tags.PIXEL_IS_AREA
    given = zip(
        (tags.GEO_KEYS, tags.GEO_DOUBLES, tags.GEO_TEXT), "Hds", (keys.ravel().tolist(), *found[1:]), strict=True
    )
    return [
        (code, kind, 0 if kind == "s" else np.size(value), value) for code, kind, value in given if value is not None
    ]


def _keys(place: Georeference, source: Path) -> list[tuple]:
    crs, text = place.crs or "", []
    own = _own_keys(source) if source.suffix.lower() in (".tif", ".tiff", ".btf") else []
    if own and tags.crs_of({code: value for code, _, _, value in own}) == place.crs:
        return own
    if code := re.fullmatch(r"EPSG:(\d+)", crs):
        geographic = int(code[1]) in _GEOGRAPHIC_CODES
        key = tags.GEOGRAPHIC_CRS if geographic else tags.PROJECTED_CRS
        model, named = tags.GEOGRAPHIC if geographic else tags.PROJECTED, (key, 0, 1, int(code[1]))
    elif re.match(r"[A-Z_]+\[", crs):
        citation = f"{tags.WKT_CITATION}{crs.encode('ascii', 'replace').decode()}|"
        model, named = tags.USER_DEFINED, (tags.PROJECTED_CITATION, tags.GEO_TEXT, len(citation), 0)
        text = [(tags.GEO_TEXT, "s", 0, citation)]
    else:
        if crs:
            note(f"The map has the scene's coordinates, but not their system: {crs} has no EPSG code or WKT.")
        return []
    keys = [1, 1, 0, 3, tags.MODEL_TYPE, 0, 1, model, tags.RASTER_TYPE, 0, 1, tags.PIXEL_IS_AREA, *named]
    return [(tags.GEO_KEYS, "H", len(keys), keys), *text]


def _placing(place: Georeference | None, source: Path) -> list[tuple]:
    if place is None:
        return []
    (x_row, x_column, x), (y_row, y_column, y) = place.transform
    if x_row == y_column == 0:
        where = [(tags.PIXEL_SCALE, "d", 3, (x_column, -y_row, 0)), (tags.TIEPOINTS, "d", 6, (0, 0, 0, x, y, 0))]
    else:
        matrix = x_column, x_row, 0, x, y_column, y_row, 0, y, *[0] * 7, 1
        where = [(tags.TRANSFORMATION, "d", 16, matrix)]
    return [*where, *_keys(place, source)]


def write_geotiff(
    path: Path,
    tiles: Iterable[np.ndarray],
    shape: tuple[int, int],
    dtype: Any,
    no_data: float,
    names: Sequence[str],
    place: Georeference | None,
    source: Path,
    palette: np.ndarray | None = None,
) -> None:
    """Write tiles of shape (rows, columns, bands), with a name for each band, where the scene at `source` lies.

    `palette`, (256, 3) bytes, colours a map of uint8.
    """
    import tifffile

    # GDAL escapes the text twice.
    escaped = (html.escape(html.escape("".join(filter(str.isprintable, name)))) for name in names)
    items = (
        f'<Item name="DESCRIPTION" sample="{band}" role="description">{own}</Item>' for band, own in enumerate(escaped)
    )
    metadata = f"<GDALMetadata>{''.join(items)}</GDALMetadata>".encode()
    extra = [*_placing(place, source), (tags.GDAL_METADATA, "s", 0, metadata), (tags.GDAL_NODATA, "s", 0, str(no_data))]
    dtype = np.dtype(dtype)
    with atomic_write(path) as file:
        tifffile.imwrite(
            file,
            (row.tobytes() for tile in tiles for row in tile.astype(dtype)),
            shape=(*shape, len(names)) if len(names) > 1 else shape,
            dtype=dtype,
            bigtiff=math.prod(shape) * len(names) * dtype.itemsize > _CLASSIC_LIMIT,
            photometric="minisblack" if palette is None else "palette",
            planarconfig="contig" if len(names) > 1 else None,
            colormap=None if palette is None else palette.T.astype(np.uint16) * 257,
            rowsperstrip=1,
            metadata=None,
            extratags=extra,
        )
