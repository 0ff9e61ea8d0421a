"""One object of a scene as a sample."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..cube.axes import Axis
from ..cube.record import Cube
from ..disk.limits import placeholder


def cut_out(cube: Cube, inside: np.ndarray, axes: tuple[Axis, ...]) -> Cube:
    """The cube's physical values, with no data outside these pixels."""
    values = cube.decoded()
    values = np.where(inside[..., None], values, np.array(np.nan, np.result_type(values.dtype, np.float32)))
    return Cube(values, unit=cube.unit, stored_axes=axes, bad_bands=cube.bad_bands)


@dataclass(frozen=True, eq=False)
class Window:
    """A rectangle of a `Scene`, and the pixels in it that are `inside` the object."""

    scene: Any
    box: tuple[slice, ...]
    inside: np.ndarray

    def open(self, load: bool = True) -> Cube:
        """Without `load`, the values are a placeholder."""
        whole, (rows, columns) = self.scene.cube, self.box
        if not load:
            values = placeholder((*self.inside.shape, whole.shape[2]), np.result_type(whole.stored.dtype, np.float32))
            return Cube(values, unit=whole.unit, stored_axes=self.scene.axes, bad_bands=whole.bad_bands)
        cube = cut_out(self.scene.strip(rows.start, rows.stop, columns), self.inside, self.scene.axes)
        self.scene.release()
        return cube

    def as_stored(self) -> "Window":
        return replace(self, scene=replace(self.scene, cube=replace(self.scene.cube, scale=1.0, offset=0.0)))
