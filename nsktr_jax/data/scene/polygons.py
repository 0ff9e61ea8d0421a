"""The pixels of a scene that polygons and points label."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..disk.notes import some
from ..formats.rasters import gdal
from ..formats.vectors import Features, Part, read_features
from ..tables.labels import Columns, read_labels
from .scene import Scene
from .truth import Truth, are_classes


def _to_pixels(features: Features, path: Path, scene: Scene, remarks: list[str]) -> Callable[[np.ndarray], np.ndarray]:
    """From the features' vertices, (N, 2), to fractional columns and rows of the scene's own grid."""
    from rasterio import control, transform, warp

    grid, crs = scene.grid, gdal.as_crs(scene.grid.crs)
    if not (grid.transform or grid.points):
        raise ValueError(f"{scene.name} does not say where it lies, so {path} cannot be placed on it.")
    if not (crs and features.crs):
        remarks.append(f"{scene.name if features.crs else path.name} has no coordinate system, so both share one")
    points = [control.GroundControlPoint(*point) for point in grid.points]
    place = transform.Affine.from_gdal(*grid.transform) if grid.transform else points

    def pixels(vertices: np.ndarray) -> np.ndarray:
        if features.crs and features.crs.is_geographic and abs(vertices[:, 1]).max() > 90:
            raise ValueError(f"{path} has latitudes beyond 90°. Save it with the coordinate system that it is in.")
        x, y = warp.transform(features.crs, crs, *vertices.T) if crs and features.crs else vertices.T
        return np.column_stack(transform.rowcol(place, x, y, op=lambda index: index)[::-1])

    return pixels


def _covered(part: Part, size: np.ndarray) -> np.ndarray:
    """The columns and rows, (N, 2), of the pixel that holds a point, or of those whose centres lie in a polygon."""
    from rasterio import Affine, features

    low, high = (np.floor(end).clip(-1, size).astype(int) for end in (part[0].min(0), part[0].max(0)))
    low, high = np.maximum(low, 0), np.minimum(high + 1, size)
    if (low >= high).any() or len(part[0]) == 1:
        return low[None][: int((low < high).all())]
    shape = {"type": "Polygon", "coordinates": [ring.tolist() for ring in part]}
    inside = features.rasterize(
        [shape], (high - low)[::-1].tolist(), transform=Affine.translation(*low - 0.0), dtype="uint8"
    )
    return np.argwhere(inside)[:, ::-1] + low


def read_polygons(
    path: Path, scene: Scene, target: str | None, task: str | None, groups: str | None, layer: str | None
) -> Truth:
    """Polygons that overlap are one unit. Pixels on which they disagree are left out."""
    features = read_features(path, layer)
    if target is None and len(header := features.table.header) > 1:
        raise ValueError(f"Name the column of {path} that holds the labels as `target`: {some(header, 40)}.")
    target, names = target or features.table.header[0], list(map(str, features.table.lines))
    labels = read_labels(
        features.table,
        dict(enumerate(range(len(names)))),
        names,
        Columns([target], task=task, groups=groups),
        noun="feature",
    )
    y, remarks = labels.targets[target], [remark.rstrip(".") for remark in labels.notes]
    if y.dtype.kind == "f" and are_classes(y, task):
        y = y.astype(np.int64)
    parts = [(index, part) for index, row in enumerate(labels.kept) for part in features.parts[row]]
    rings, size = [ring for _, part in parts for ring in part], np.array(scene.grid_shape[::-1])
    vertices = _to_pixels(features, path, scene, remarks)(np.concatenate(rings)) if rings else np.zeros((0, 2))
    moved = iter(np.split(np.nan_to_num(vertices, nan=-1), np.cumsum([len(ring) for ring in rings])))
    covered = [_covered([next(moved) for _ in part], size) for _, part in parts]
    if not sum(map(len, covered)):
        raise ValueError(f"No feature of {path} covers a pixel of {scene.name}. Check their coordinate systems.")
    feature = np.repeat([index for index, _ in parts], list(map(len, covered)))
    centres = scene.from_grid(np.concatenate(covered)[:, ::-1])
    _, first, pixel = np.unique(centres @ [size.max(), 1], return_index=True, return_inverse=True)
    if missed := [labels.ids[index] for index in np.setdiff1d(range(len(y)), feature)]:
        remarks.append(f"{len(missed)} features hold no pixel's centre, and are left out: {some(missed)}")
    agrees = y[feature] == y[feature[first]][pixel]
    if (disputed := np.isin(range(len(first)), pixel[~agrees])).any():
        remarks.append(f"{disputed.sum()} pixels are left out, as they lie in features with different labels")
    overlaps = coo_array((np.ones(agrees.sum()), (feature[agrees], feature[first][pixel][agrees])), (len(y),) * 2)
    kept = feature[first := first[~disputed]]
    units, given = connected_components(overlaps)[1][kept], None if labels.groups is None else labels.groups[kept]
    return Truth(target, centres[first], y[kept], [*remarks, f"they lie in {len(set(kept))} features"], units, given)
