"""A cube with its mask, for the eye."""

import math
from typing import NamedTuple

import numpy as np

from ..prepare.recipe import Recipe
from .collection import Samples
from .mask_images import cube_for

# A cube of which more than this share is blank has a background.
_BLANK_SHARE = 0.1
_LOOKED_AT = 4


class Preview(NamedTuple):
    """Which pixels of a cube are its object, and each pixel's mean over the bands in use."""

    inside: np.ndarray
    brightness: np.ndarray

    def shrunk(self, side: int) -> "Preview":
        step = math.ceil(max(self.inside.shape) / side)
        return Preview(self.inside[::step, ::step], self.brightness[::step, ::step])


def preview(cubes: Samples, index: int, recipe: Recipe) -> Preview:
    name = cubes.name(index)
    _, inside = recipe.object_in(cube_for(cubes, index, recipe), name)
    values = np.ma.masked_invalid(recipe.selected(cubes.cube(index), name))
    return Preview(inside, values.mean(-1, float).filled(np.nan))


def a_few(cubes: Samples) -> list[int]:
    """Some samples that are spread over them all."""
    return np.unique(np.linspace(0, len(cubes) - 1, _LOOKED_AT).astype(int)).tolist()


def keeps_everything(cubes: Samples, recipe: Recipe) -> bool:
    return all(recipe.object_in(cube_for(cubes, row, recipe), cubes.name(row))[1].all() for row in a_few(cubes))


def blank_share(cubes: Samples) -> float | None:
    """Of the pixels of a few images, the share that is zero or has no data in every band. None if that is small."""
    shares = []
    for cube in map(cubes.cube, a_few(cubes)):
        if len(cube.shape) != 3 or cube.shape[2] == 1 or cube.axes[2].is_spatial:
            return None
        shares.append(1 - (abs(cube.values) > 0).any(-1).mean())
    return float(np.mean(shares)) if np.median(shares) > _BLANK_SHARE else None
