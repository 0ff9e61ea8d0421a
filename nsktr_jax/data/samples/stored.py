"""Samples as their files store them, for a model that was fitted on such values and not on physical ones."""

import warnings
from dataclasses import replace

import numpy as np

from ..cube.axes import Axis
from ..cube.record import Cube, NoData
from ..formats.opening import stored_values
from ..prepare.recipe import Recipe
from .collection import Samples
from .files import CubeFile
from .windows import Window


def _bare(cube: Cube, stored: np.ndarray) -> Cube:
    """With nothing applied but the format's own no-data value."""
    spectral = tuple(axis if axis.spectral else Axis() for axis in cube.stored_axes)
    bad_bands = () if cube.orientation else cube.bad_bands
    return Cube(stored, no_data=NoData(cube.no_data.ignore_value), stored_axes=spectral, bad_bands=bad_bands)


class _StoredFile(CubeFile):
    def open(self, load: bool = True) -> Cube:
        cube = self.uncalibrated(load)
        return _bare(cube, stored_values(self.path, cube) if load else cube.stored)


def _stored_item(item: Cube | CubeFile | Window) -> Cube | CubeFile | Window:
    if isinstance(item, Window):
        return item.as_stored()
    return _bare(item, item.stored) if isinstance(item, Cube) else _StoredFile(**vars(replace(item, references=None)))


def is_plain(samples: Samples) -> bool:
    """Whether the stored values are the physical ones, on the standard axes."""
    if samples.source is not None:
        return is_plain(samples.source)
    if any(file.references for file in samples.files) or any(one.scene.cube.is_packed for one in samples.windows[:1]):
        return False
    cubes = [cube for _, cube in samples.described] if samples.stack is None else [samples.stack]
    return not any(cube.is_packed or cube.orientation or cube.alpha is not None for cube in cubes)


def _as_stored(samples: Samples) -> Samples:
    """The samples as `read_cube` gives them."""
    if samples.source is not None and not is_plain(samples):
        return _as_stored(samples.source).taken(samples.rows)
    if samples.stack is not None:
        bare = _bare(samples.stack, samples.stack.stored)
        return replace(samples, stack=replace(bare, no_data=NoData(), bad_bands=()))
    return replace(samples, items=[_stored_item(item) for item in samples.items])


def as_expected(samples: Samples, recipe: Recipe) -> Samples:
    """The samples with the kind of values that the recipe takes."""
    if not recipe.stored:
        return samples
    if not is_plain(samples) or any(replace(cube.no_data, ignore_value=None) for _, cube in samples.described):
        warnings.warn(
            "The model was fitted on stored values, so the scales, orientation and masks that these files give "
            "are not applied. It is right only for files that are stored as its training data was.",
            stacklevel=2,
        )
    return _as_stored(samples)
