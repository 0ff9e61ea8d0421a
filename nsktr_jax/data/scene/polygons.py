"""The pixels of a scene that polygons and points label."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..disk.notes import some
from ..formats.rasters import gdal
from ..formats.vectors import Features, read_features
from ..tables.labels import Columns, read_labels
from .scene import Scene
from .truth import Truth, typed_labels


def _in_pixels(features: Features, path: Path, scene: Scene) -> np.ndarray:
    """The features' parts in fractional columns and rows of the scene's own grid."""
    import shapely
    from rasterio import control, transform, warp

    grid = scene.grid
    if not (grid.transform or grid.points):
        raise ValueError(f"{scene.name} does not say where it lies, so {path} cannot be placed on it.")
    points = [control.GroundControlPoint(*point) for point in grid.points]
    place = transform.Affine.from_gdal(*grid.transform) if grid.transform else points
    crs = gdal.as_crs(grid.crs)

    def pixels(vertices: np.ndarray) -> np.ndarray:
        if features.crs and features.crs.is_geographic and (abs(vertices[:, 1]) > 90).any():
            raise ValueError(f"{path} has latitudes beyond 90°. Save it with the coordinate system that it is in.")
        x, y = warp.transform(features.crs, crs, *vertices.T) if crs and features.crs else vertices.T
        rows, columns = transform.rowcol(place, x, y, op=lambda index: index)
        return np.nan_to_num(np.column_stack([columns, rows]), nan=-1)

    return shapely.transform(features.parts, pixels)


def _covered(part: Any, size: np.ndarray) -> np.ndarray:
    """The columns and rows, (N, 2), of the pixel that holds a point, or of those whose centres lie in a polygon."""
    from rasterio import Affine, features

    low = np.floor(part.bounds[:2]).clip(0, size).astype(int)
    high = (np.floor(part.bounds[2:]) + 1).clip(0, size).astype(int)
    if (low >= high).any():
        return np.zeros((0, 2), int)
    if part.geom_type == "Point":
        return low[np.newaxis]
    window = Affine.translation(*low.astype(float))
    inside = features.rasterize([part], (high - low)[::-1].tolist(), transform=window, dtype="uint8")
    return np.argwhere(inside)[:, ::-1] + low


def claims(features: Features, rows: list[int], path: Path, scene: Scene) -> tuple[np.ndarray, np.ndarray]:
    """The pixels, (N, 2), that the features in these `rows` cover, and for each its feature's place among them."""
    used = np.isin(features.rows, rows)
    parts = _in_pixels(features._replace(parts=features.parts[used]), path, scene) if used.any() else ()
    covered = [_covered(part, np.array(scene.grid_shape[::-1])) for part in parts]
    if not any(map(len, covered)):
        raise ValueError(f"No feature of {path} covers a pixel of {scene.name}. Check their coordinate systems.")
    owners = np.repeat(np.searchsorted(rows, features.rows[used]), list(map(len, covered)))
    return scene.from_grid(np.concatenate(covered)[:, ::-1]), owners


def read_polygons(
    path: Path, scene: Scene, target: str | None, task: str | None, groups: str | None, layer: str | None
) -> Truth:
    """Polygons that overlap are one unit. Pixels on which they disagree are left out."""
    features = read_features(path, layer)
    table = features.table
    if target is None and len(table.header) > 1:
        raise ValueError(f"Name the column of {path} that holds the labels as `target`: {some(table.header, 40)}.")
    target = target or table.header[0]
    row_of = {row: row for row in range(len(table.rows))}
    wanted = Columns([target], task=task, groups=groups)
    labels = read_labels(table, row_of, list(map(str, table.lines)), wanted, noun="feature")
    y = typed_labels(labels.targets[target], f"{target!r} in {path}", task, "features")
    remarks = [remark.rstrip(".") for remark in labels.notes]
    if not (features.crs and gdal.as_crs(scene.grid.crs)):
        remarks.append(f"{scene.name if features.crs else path.name} has no coordinate system, so both share one")
    centres, owners = claims(features, labels.kept, path, scene)
    if missed := [labels.ids[index] for index in np.setdiff1d(range(len(y)), owners)]:
        remarks.append(f"{len(missed)} features hold no pixel's centre, and are left out: {some(missed)}")

    _, first, pixel = np.unique(centres @ [max(scene.grid_shape), 1], return_index=True, return_inverse=True)
    first_owners = owners[first][pixel]
    agrees = y[owners] == y[first_owners]
    disputed = np.unique(pixel[~agrees])
    if len(disputed) == len(first):
        raise ValueError(f"All features of {path} share their pixels with other labels. Keep one label for each pixel.")
    if len(disputed):
        remarks.append(f"{len(disputed)} pixels are left out, as they lie in features with different labels")
    kept = np.delete(first, disputed)
    overlaps = coo_array((np.ones(agrees.sum()), (owners[agrees], first_owners[agrees])), (len(y), len(y)))
    units = connected_components(overlaps)[1]
    remarks.append(f"they lie in {len(set(owners[kept]))} features")
    classes = () if y.dtype.kind == "f" else tuple(np.unique(y))
    given = None if labels.groups is None else labels.groups[owners]
    return Truth(target, centres, y[owners], remarks, units[owners], given, classes=classes).taken(kept)
