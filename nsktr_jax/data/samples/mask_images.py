"""The images that say where the object in each cube's file lies."""

from pathlib import Path

import numpy as np

from ..cube.record import Cube
from ..formats.opening import open_cube
from ..prepare.masks import MaskImage
from ..prepare.recipe import Recipe
from .collection import Samples
from .files import CubeFile
from .windows import cut_out


def read_mask(rule: MaskImage, file: CubeFile | None, name: str) -> np.ndarray:
    """Which pixels of the cube in this file are its object."""
    if file is None:
        raise ValueError(f"{name} has no file of its own to find its mask {rule.pattern!r} beside. Use `read_dataset`.")
    path, cube = rule.of(file.path), file.uncalibrated(load=False)
    if not path.is_file():
        raise ValueError(
            f"{name} has no mask image: there is no {path}. "
            "If it is a mask itself, read the data set with that mask, which then leaves the masks out."
        )
    values = open_cube(path).drawn_on(cube).values
    if values.ndim != 3 or values.shape[:2] != cube.shape[:2]:
        raise ValueError(f"{path} has shape {values.shape}, but {name} has {cube.shape[0]} x {cube.shape[1]} pixels.")
    inside = np.asarray((abs(values) > 0).any(-1))
    if not inside.any():
        raise ValueError(f"{path} is zero everywhere, so nothing is left of {name}.")
    if inside.all() and (values != values[0, 0]).any():
        raise ValueError(f"{path} has several colours, and none is zero. Save the mask with a black background.")
    return inside


def mask_files(cubes: Samples, recipe: Recipe) -> list[Path]:
    rule = recipe.rule
    paths = [rule.of(path) for path in cubes.paths] if isinstance(rule, MaskImage) else []
    return [path for path in paths if path.is_file()]


def cube_for(cubes: Samples, index: int, recipe: Recipe) -> Cube:
    """A sample's cube. If the recipe takes mask images, it has no data outside its object."""
    cube = cubes.cube(index)
    if not isinstance(recipe.rule, MaskImage):
        return cube
    return cut_out(cube, read_mask(recipe.rule, cubes.file(index), cubes.name(index)), cube.axes)
