"""What models of earlier releases need: their metadata read anew, their modules' old names, and values as stored.

Models of plain arrays may ask for stored values too.
"""

import sys
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ...data.cube import axes, layout
from ...data.cube.axes import Axis
from ...data.cube.layout import Layout
from ...data.cube.record import Cube, NoData
from ...data.formats.opening import read_cube, stored_values
from ...data.limits import FileError
from ...data.prepare import recipe
from ...data.prepare.recipe import Recipe
from ...data.samples.collection import Samples
from ...data.samples.files import CubeFile

# Pickles name each class by its module.
sys.modules.update({f"nsktr_jax.data.{one.__name__.rpartition('.')[2]}": one for one in (axes, layout, recipe)})


def recipe_of_version_1(metadata: Any) -> Recipe | None:
    """Version 1 knew stored values only, and kept the command's preparation among the metadata."""
    if not (isinstance(metadata, dict) and str(metadata.get("written_by")) == "nsktr fit"):
        return None
    steps = dict(metadata["preparation"])
    shape, wavelengths = tuple(steps.pop("shape")), steps.pop("wavelengths")
    bands = Axis() if wavelengths is None else Axis(coordinates=tuple(wavelengths), spectral=True)
    return Recipe(Layout(shape, (*[Axis()] * (len(shape) - 1), bands)), stored=True, **steps)


def _bare(cube: Cube, stored: np.ndarray) -> Cube:
    """With nothing applied but the format's own no-data value."""
    spectral = tuple(axis if axis.spectral else Axis() for axis in cube.stored_axes)
    bad_bands = () if cube.orientation else cube.bad_bands
    return Cube(stored, no_data=NoData(cube.no_data.ignore_value), stored_axes=spectral, bad_bands=bad_bands)


class _StoredFile(CubeFile):
    def open(self, load: bool = True) -> Cube:
        try:
            cube = self.uncalibrated(load)
        except FileError:  # what the file says about its values may be at fault, and is not needed
            return Cube(read_cube(self.path, self.variable))
        return _bare(cube, stored_values(self.path, cube) if load else cube.stored)


def is_plain(samples: Samples) -> bool:
    """Whether the stored values are the physical ones, on the standard axes."""
    if samples.source is not None:
        return is_plain(samples.source)
    if any(file.references for file in samples.files):
        return False
    cubes = [cube for _, cube in samples.described] if samples.stack is None else [samples.stack]
    return not any(cube.is_packed or cube.orientation or cube.alpha is not None for cube in cubes)


def as_stored(samples: Samples) -> Samples:
    """The samples as `read_cube` gives them."""
    if samples.source is not None and not is_plain(samples):
        return as_stored(samples.source).taken(samples.rows)
    if samples.stack is not None:
        bare = _bare(samples.stack, samples.stack.stored)
        return replace(samples, stack=replace(bare, no_data=NoData(), bad_bands=()))
    items = [
        _bare(item, item.stored) if isinstance(item, Cube) else _StoredFile(item.path, item.variable, item.decimal)
        for item in samples.items
    ]
    return replace(samples, items=items)


def as_expected(samples: Samples, steps: Recipe) -> Samples:
    """The samples with the kind of values that these steps take."""
    if not steps.stored:
        return samples
    with suppress(FileError):  # reading the values reports it, if it concerns them
        if not is_plain(samples) or any(replace(cube.no_data, ignore_value=None) for _, cube in samples.described):
            warnings.warn(
                "The model was fitted on stored values, so the scales, orientation and masks that these files give "
                "are not applied. It is right only for files that are stored as its training data was.",
                stacklevel=2,
            )
    return as_stored(samples)
