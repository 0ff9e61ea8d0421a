"""An image that gives a class or a number to some pixels of a scene."""

from pathlib import Path
from typing import Any

import numpy as np

from ..cube.record import Cube
from ..formats.opening import cube_id, format_of, open_cube
from ..formats.rasters import gdal
from ..formats.rasters.legends import legend_of
from ..tables.kinds import CLASSIFICATION, MOST_CLASSES
from .scene import Scene
from .truth import Legend, Truth, typed_labels

_NAMED_ARRAYS = ("matlab", "hdf5", "netcdf", "npz")
# As a share of a pixel.
_TOLERANCE = 0.25


def _place(cube: Cube) -> tuple[Any, Any]:
    """The affine transform and the coordinate system of its `values`."""
    if cube.georeference is None or len(cube.georeference.transform) != 2:
        return None, None
    from rasterio import Affine

    (x_row, x_column, x), (y_row, y_column, y) = cube.georeference.transform
    return Affine(x_column, x_row, x, y_column, y_row, y), gdal.as_crs(cube.georeference.crs)


def _on_grid(labels: Cube, path: Path, scene: Scene) -> tuple[np.ndarray, list[str]]:
    """The labels at the scene's pixels, and a remark if they had to be moved there."""
    ours, our_crs = _place(labels)
    theirs, their_crs = _place(scene.cube)
    values = labels.values[..., 0]
    same_size = values.shape == scene.cube.shape[:2]
    shift = 0.0
    if ours and theirs:
        corners = np.array([[0, values.shape[1], 0], [0, 0, values.shape[0]], [1, 1, 1]])
        shift = abs(np.linalg.solve(np.reshape(theirs, (3, 3)), np.reshape(ours, (3, 3)) @ corners) - corners).max()
    if our_crs and their_crs and (shift > _TOLERANCE or not same_size or our_crs != their_crs):
        from rasterio.warp import reproject

        moved = np.full(scene.cube.shape[:2], np.nan, values.dtype)
        places = {"src_transform": ours, "src_crs": our_crs, "dst_transform": theirs, "dst_crs": their_crs}
        reproject(np.ascontiguousarray(values), moved, src_nodata=np.nan, dst_nodata=np.nan, **places)
        if np.isnan(moved).all():
            raise ValueError(f"By their georeferences, no label of {path} lies within {scene.name}.")
        return moved, [f"{path.name} lies on another grid, so each pixel took the nearest label"]
    if not same_size:
        size, wanted = (" x ".join(map(str, cube.shape[:2])) for cube in (labels, scene.cube))
        raise ValueError(f"{path} has {size} pixels, but {scene.name} has {wanted}. They must be of one size.")
    if shift > _TOLERANCE:
        raise ValueError(f"{path} lies {shift:.3g} pixels off {scene.name}, and one of them has no coordinate system.")
    return values, []


def labels_on(path: Path, scene: Scene, variable: str | None) -> tuple[Cube, np.ndarray, list[str]]:
    """An image of one band, its values at the scene's pixels, and any remarks on how they got there."""
    labels = open_cube(path, variable)
    if labels.shape[2:] != (1,):
        raise ValueError(f"{path} has shape {labels.shape}, but a label image has one band of class numbers or values.")
    labels = labels.drawn_on(scene.cube)
    return labels, *_on_grid(labels, path, scene)


def read_label_image(path: Path, scene: Scene, target: str | None, task: str | None) -> Truth:
    """In a file of named arrays, `target` may name one."""
    labels, values, remarks = labels_on(path, scene, target if format_of(path) in _NAMED_ARRAYS else None)
    labelled = np.isfinite(values)
    if not labelled.all():
        remarks.append(f"{np.count_nonzero(~labelled)} pixels have no data in {path.name}, and are left out")
    # Without a mark for no data, class 0 is the mark.
    zero_is_blank = not (labels.no_data.marks or np.isnan(labels.values).any())
    codes = np.unique(labels.values[np.isfinite(labels.values)])
    codes = codes[codes != 0] if zero_is_blank else codes
    legend = Legend(*legend_of(path)).among(codes)
    has_legend = len(legend.names | legend.colours) == len(codes)
    codes = typed_labels(codes, str(path), task or (CLASSIFICATION if has_legend else None), "image")
    are_classes = codes.dtype.kind != "f"
    zeros = np.count_nonzero(values == 0)
    if zeros and are_classes and zero_is_blank:
        labelled &= values != 0
        remarks.append(
            f"{zeros} pixels of value 0 are left out as unlabelled, since {path.name} names no no-data value"
        )
    elif zeros:
        remarks.append(f"its {zeros} pixels of value 0 count as labelled, since they are not marked as no data")
    if not labelled.any():
        raise ValueError(f"{path} labels no pixel: all are 0 or no data.")
    if task is None and are_classes and (labels.stored.dtype.kind == "f" or len(codes) > MOST_CLASSES):
        remarks.append("its values are taken as classes, unless `task` says otherwise")
    truth = Truth(target or cube_id(path), np.argwhere(labelled), values[labelled].astype(codes.dtype), remarks)
    return truth._replace(legend=legend, classes=tuple(codes)) if are_classes else truth
