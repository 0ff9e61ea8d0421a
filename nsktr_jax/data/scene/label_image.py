"""An image that gives a class or a number to some pixels of a scene."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..cube.record import Cube
from ..formats.opening import format_of, open_cube
from ..limits import reading
from .scene import Scene

_PICTURES = (".png", ".bmp", ".gif")
_NAMED_ARRAYS = ("matlab", "hdf5", "netcdf", "npz")
# As a share of a pixel.
_TOLERANCE = 0.25


def is_label_image(path: Path) -> bool:
    return path.suffix.lower() in _PICTURES or format_of(path) not in (None, "text")


def _opened(path: Path, variable: str | None) -> Cube:
    if path.suffix.lower() not in _PICTURES:
        return open_cube(path, variable)
    from PIL import Image

    # Pillow keeps a palette's indices, which are the classes.
    with reading(path), Image.open(path) as picture:
        return Cube(np.asarray(picture)).with_band_axis()


def _check_place(labels: Cube, path: Path, scene: Scene) -> None:
    ours, theirs = labels.georeference, scene.cube.georeference
    if ours is None or theirs is None:
        return
    corners = np.array([[0, labels.shape[0], 0], [0, 0, labels.shape[1]], [1, 1, 1]])
    shift = np.linalg.solve(np.array(theirs.transform)[:, :2], np.subtract(ours.transform, theirs.transform) @ corners)
    if abs(shift).max() > _TOLERANCE:
        raise ValueError(
            f"{path} lies {abs(shift).max():.3g} pixels off {scene.name}, by their georeferences. "
            "Bring the labels to the scene's grid."
        )


def read_label_image(path: Path, scene: Scene, target: str | None, task: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The labelled pixels, (N, 2), and their labels: integers for classes, and floats for numbers.

    In a file of named arrays, `target` may name one.
    """
    labels = _opened(path, target if format_of(path) in _NAMED_ARRAYS else None)
    if labels.georeference is None and not labels.orientation and len(labels.shape) == 3:
        # Labels that do not say where they lie were drawn on the scene as it is stored.
        turn, sides = scene.cube.orientation, sorted((scene.cube.orientation.order or (0, 1))[:2])
        order = turn.order and (*(sides.index(axis) for axis in turn.order[:2]), 2)
        flipped = tuple(sides.index(axis) for axis in turn.flipped if axis in sides)
        labels = replace(labels, orientation=replace(turn, order=order, flipped=flipped))
    if labels.shape[:2] != scene.cube.shape[:2]:
        size, wanted = (" x ".join(map(str, own.shape[:2])) for own in (labels, scene.cube))
        raise ValueError(f"{path} has {size} pixels, but {scene.name} has {wanted}. They must be of one size.")
    if labels.shape[2:] != (1,):
        raise ValueError(f"{path} has shape {labels.shape}, but a label image has one band of class numbers or values.")
    _check_place(labels, path, scene)
    whole = labels.stored.dtype.kind in "biu" and not labels.is_packed
    values = (
        replace(labels, stored=labels.stored.astype(float) if whole else labels.stored).values[..., 0].astype(float)
    )
    classes = task == "classification" or (task is None and whole)
    labelled = np.isfinite(values) & ((values != 0) | (not classes))
    if not labelled.any():
        raise ValueError(f"{path} labels no pixel: all are {'0 or ' * classes}no data.")
    y = values[labelled]
    if classes and (y != y.round()).any():
        raise ValueError(f"Classes are whole numbers, but {path} holds {y[y != y.round()][0]:g}.")
    return np.argwhere(labelled), y.astype(np.int64) if classes else y
