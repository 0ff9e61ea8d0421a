"""The objects of a scene, as polygons or as an image of their numbers outline them."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.ndimage import label, value_indices

from ..disk.notes import counted, note, some
from ..formats.vectors import read_features
from ..samples.collection import Samples
from ..samples.windows import Window
from ..tables.table import Table, is_id_title
from .label_image import labels_on
from .opening import is_vector
from .polygons import claims
from .scene import Scene


class Objects(NamedTuple):
    """Polygons also have a `table` of their attributes, with a row for each object."""

    samples: Samples
    ids: list[str]
    table: Table | None


def _window(scene: Scene, pixels: np.ndarray) -> Window:
    """Around these rows and columns, (M, 2)."""
    first, last = pixels.min(0), pixels.max(0)
    inside = np.zeros(last - first + 1, bool)
    inside[tuple((pixels - first).T)] = True
    return Window(scene, tuple(map(slice, first.tolist(), (last + 1).tolist())), inside)


def _feature_ids(table: Table, id_column: str | None) -> list[str]:
    """Those of the column that is named or titled as ids, or else the features' positions from 0."""
    titles = [id_column] if id_column else [*filter(is_id_title, table.header)]
    ids = table.column(table.find(titles[0])) if len(titles) == 1 else []
    if id_column and not all(ids):
        raise ValueError(f"Feature {table.lines[ids.index('')]} of {table.path} has no {id_column!r}.")
    return ids if ids and all(ids) else [str(position) for position in range(len(table.rows))]


def _of_polygons(
    path: Path, scene: Scene, id_column: str | None, layer: str | None
) -> tuple[list[np.ndarray], list[str], Table]:
    features = read_features(path, layer)
    table, ids = features.table, _feature_ids(features.table, id_column)
    pixels, owners = claims(features, list(range(len(ids))), path, scene)
    places = {int(row): indices for row, (indices,) in value_indices(owners).items()}
    if missed := [name for row, name in enumerate(ids) if row not in places]:
        note(f"{counted(len(missed), 'feature')} left out, with no pixel's centre of {scene.name}: {some(missed)}.")
    return [pixels[indices] for indices in places.values()], [ids[row] for row in places], table.taken(list(places))


def _of_numbers(path: Path, scene: Scene) -> tuple[list[np.ndarray], list[str]]:
    """0 and no data are the background."""
    _, values, remarks = labels_on(path, scene, None)
    for remark in remarks:
        note(f"{remark}.")
    numbers = np.nan_to_num(values, posinf=0, neginf=0)
    if (numbers % 1).any():
        raise ValueError(f"Objects have whole numbers, but {path} holds {numbers[numbers % 1 != 0][0]:g}.")
    # By their ranks, as the numbers themselves may lie far apart.
    codes, ranks = np.unique(numbers, return_inverse=True)
    places = {int(codes[rank]): where for rank, where in value_indices(ranks.reshape(numbers.shape)).items()}
    places.pop(0, None)
    if not places:
        raise ValueError(f"{path} has no object: all its pixels are 0 or no data.")
    if len(places) == 1 and (count := label(numbers != 0, np.ones((3, 3)))[1]) > 1:
        raise ValueError(
            f"{path} gives {count} separate regions one number, as a mask does. Give each object a number of its own."
        )
    return [np.column_stack(where) for where in places.values()], [str(number) for number in places]


def read_objects(path: Path, scene: Scene, id_column: str | None, layer: str | None) -> Objects:
    table = None
    if is_vector(path):
        pixels, ids, table = _of_polygons(path, scene, id_column, layer)
    else:
        pixels, ids = _of_numbers(path, scene)
    samples = Samples(
        items=[_window(scene, own) for own in pixels],
        names=[f"Object {name} of {scene.name}" for name in ids],
        variable=scene.variable,
        band_axis=scene.band_axis,
        stated=scene.calibration,
        opened=scene.watch,
    )
    return Objects(samples, ids, table)
