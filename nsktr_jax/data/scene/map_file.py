"""Writing a map as a GeoTIFF on its scene's own grid, a tile of rows at a time."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..disk.atomic import atomic_write, claim_room
from ..disk.notes import note
from ..formats.rasters import gdal, pairs
from ..formats.rasters.envi_header import Header, is_envi
from ..formats.rasters.legends import CLASS_TAG
from .scene import Scene
from .truth import Legend

_HEADER_BYTES = 2**16
# What a GIS adds to an image's whole name, but for what `gdal.sidecars` finds.
_ADDED = (".ovr", ".ovr.aux.xml", ".msk.ovr", ".msk.aux.xml", ".vat.dbf", ".vat.cpg", ".hdr")
_IMAGES = (*pairs.TIFF_SUFFIXES, *pairs.DATA_SUFFIXES, *gdal.DRIVERS, ".jpg", ".jpeg")


def remove_sidecars(path: Path) -> None:
    """Delete the files that described an older image of this name, and would be taken to describe the new one."""
    stem = path.with_suffix("")
    stale = {*pairs.existing(path, _ADDED), *gdal.sidecars(path), *gdal.world_files(path)}
    # A file that shares only the stem may be another image's.
    others = [image for image in pairs.existing(stem, _IMAGES) if not image.samefile(path)]
    for image in others:
        stale -= {*gdal.sidecars(image), *gdal.world_files(image)}
    if not others:
        stale.update(pairs.existing(stem, (".rrd", ".rpb", "_rpc.txt")))
        header = pairs.header_beside(path)
        if header and is_envi(header) and "tiff" in Header(header).get("file type", "").lower():
            stale.add(header)
    for file in stale:
        file.unlink(missing_ok=True)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """GDAL's errors name neither the map nor the cause."""
    from rasterio.errors import RasterioIOError

    try:
        yield
    except RasterioIOError as error:
        raise OSError(f"Cannot write {path}. Check that its disk has room.") from error


def write_geotiff(
    path: Path,
    tiles: Iterable[np.ndarray],
    scene: Scene,
    dtype: Any,
    no_data: float,
    names: Sequence[str],
    legend: Legend,
) -> None:
    """Tiles have shape (rows, columns, bands) in the standard orientation, and each band has a name."""
    from rasterio import Affine, control

    grid, turn = scene.grid, scene.grid_turn
    height, width = scene.grid_shape
    axis = turn.order[0] if turn.order else 0  # the stored axis that the tiles' rows run along
    crs = gdal.as_crs(grid.crs)
    if grid.crs and not crs:
        note(f"The map has the scene's coordinates, but not their system: {grid.crs} has no EPSG code or WKT.")
    profile = {"height": height, "width": width, "count": len(names), "dtype": dtype, "nodata": no_data, "crs": crs}
    if grid.transform:
        profile["transform"] = Affine.from_gdal(*grid.transform)
    elif grid.points:
        profile |= {"gcps": [control.GroundControlPoint(*point) for point in grid.points], "crs": crs or {}}
    with _naming(path), atomic_write(path) as file:
        # Try the room first: GDAL would find out late, and print lines of its own.
        claim_room(file, height * width * len(names) * np.dtype(dtype).itemsize + _HEADER_BYTES)
        file.truncate(0)
        with gdal.opened(Path(file.name), "GTiff", "w", tiled=bool(axis), rpcs=grid.rpcs, **profile) as image:
            image.descriptions = ["".join(filter(str.isprintable, name)) for name in names]
            image.update_tags(1, **{f"{CLASS_TAG}{code}": name for code, name in legend.names.items()})
            if legend.colours:
                image.write_colormap(1, legend.colours)
            done = 0
            for tile in tiles:
                window = [(0, height), (0, width)]
                start = window[axis][1] - done - len(tile) if axis in turn.flipped else done
                window[axis] = start, start + len(tile)
                done += len(tile)
                image.write(np.moveaxis(turn.unturned(tile), 2, 0).astype(dtype), window=tuple(window))
        # GDAL only logs a disk that fills up while it closes the file.
        with gdal.opened(Path(file.name), "GTiff") as image:
            image.read(window=tuple(window))
    for name in {path, path.resolve()}:
        remove_sidecars(name)
