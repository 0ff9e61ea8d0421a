"""Writing a map as a GeoTIFF on its scene's own grid, a tile of rows at a time."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..disk.atomic import atomic_write, claim_room
from ..disk.notes import note
from ..formats.rasters import gdal
from ..formats.rasters.legends import CLASS_TAG
from .scene import Scene
from .truth import Legend

_HEADER_BYTES = 2**16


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

    grid, turn, (height, width) = scene.grid, scene.grid_turn, scene.grid_shape
    axis, crs = (turn.order or (0,))[0], gdal.as_crs(grid.crs)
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
            image.descriptions, first = ["".join(filter(str.isprintable, name)) for name in names], 0
            image.update_tags(1, **{f"{CLASS_TAG}{code}": name for code, name in legend.names.items()})
            if legend.colours:
                image.write_colormap(1, legend.colours)
            for tile in tiles:
                window, first = [(0, height), (0, width)], first + len(tile)
                start = window[axis][1] - first if axis in turn.flipped else first - len(tile)
                window[axis] = start, start + len(tile)
                image.write(np.moveaxis(turn.unturned(tile), 2, 0).astype(dtype), window=tuple(window))
        # GDAL only logs a disk that fills up while it closes the file.
        with gdal.opened(Path(file.name), "GTiff") as image:
            image.read(window=tuple(window))
