"""One image that may be larger than memory, read a strip of rows at a time."""

import mmap
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..cube.axes import Axis
from ..cube.record import Cube, Grid, Orientation
from ..disk.chunks import Sliced
from ..disk.limits import reading
from ..disk.watch import NO_FILES, Watch
from ..formats.opening import map_cube
from ..samples.reopening import closed


@dataclass(frozen=True, eq=False)
class Scene:
    """A cube of shape (rows, columns, bands), whose stored values may be on disk."""

    cube: Cube
    name: str
    calibration: str | None = None
    files: tuple[Path, ...] = ()
    variable: str | None = None
    watch: Watch = NO_FILES
    band_axis: int | None = None

    def __post_init__(self) -> None:
        if len(self.cube.shape) != 3 or self.cube.stored.dtype.kind not in "biuf":
            raise ValueError(
                f"{self.name} has shape {self.cube.shape} and type {self.cube.stored.dtype}, "
                "but a scene is real numbers of shape (rows, columns, bands)."
            )
        if isinstance(self.cube.stored, Sliced) and (self.cube.orientation.order or (0,))[0]:
            object.__setattr__(self, "cube", replace(self.cube, stored=self.cube.stored[:]))

    def __getstate__(self) -> dict[str, Any]:
        if not (path := Path(self.name)).is_file():
            return vars(self)
        reopen = partial(map_cube, path, self.variable, band_axis=self.band_axis)
        return vars(self) | {"cube": closed(self.cube, self.watch, reopen)}

    @property
    def grid(self) -> Grid:
        """Its own, which GDAL would find. That of a file of named arrays has the standard orientation."""
        if self.cube.grid or (place := self.cube.georeference) is None or len(place.transform) != 2:
            return self.cube.grid or Grid()
        return Grid((*place.transform[0][::-1], *place.transform[1][::-1]), place.crs)

    @property
    def grid_turn(self) -> Orientation:
        return self.cube.orientation if self.cube.grid else Orientation()

    @property
    def grid_shape(self) -> tuple[int, ...]:
        return self.cube.stored.shape[:2] if self.cube.grid else self.cube.shape[:2]

    def from_grid(self, pixels: np.ndarray) -> np.ndarray:
        """Rows and columns of its own grid, (N, 2), in the standard orientation."""
        flipped = np.where(np.isin([0, 1], self.grid_turn.flipped), np.array(self.grid_shape) - 1 - pixels, pixels)
        return flipped[:, list(self.grid_turn.order or (0, 1))[:2]]

    @property
    def middle(self) -> Cube:
        return self.strip(self.cube.shape[0] // 2, self.cube.shape[0] // 2 + 1)

    @property
    def axes(self) -> tuple[Axis, ...]:
        """Those of any window: where it lies is left out."""
        *sides, bands = self.cube.axes
        return *(Axis(unit=side.unit, spacing=side.spacing) for side in sides), bands

    def strip(self, first: int, last: int, columns: slice | None = None) -> Cube:
        """These rows of the standard orientation, in memory: whole, or only some `columns`."""
        cube = self.cube
        wanted = slice(first, last), slice(0, cube.shape[1]) if columns is None else columns

        def along(values: Any, side: int) -> Any:
            axis, length, own = (cube.orientation.order or (0, 1))[side], cube.shape[side], wanted[side]
            if axis in cube.orientation.flipped:
                own = slice(length - own.stop, length - own.start)
            place = axis - 3 + len(values.shape)
            if place < 0 or values.shape[place] == 1:
                return values[:]
            return values[(*[slice(None)] * place, own) if place else own]

        def part(values: Any) -> Any:
            if not getattr(values, "shape", ()):
                return values
            # A view of a map would follow its file after the watch has been checked.
            return np.array(along(np.asarray(along(values, 0)), 1))

        with self.watch, reading(Path(self.name)):
            no_data = replace(cube.no_data, mask=part(cube.no_data.mask))
            return replace(
                cube, stored=part(cube.stored), scale=part(cube.scale), offset=part(cube.offset), no_data=no_data
            )

    def release(self) -> None:
        """Let go of the mapped pages that have been read, which would otherwise count as this process's memory."""
        base = self.cube.stored
        while isinstance(base, np.ndarray) and not (isinstance(base, np.memmap) and base.mode == "c"):
            base = base.base
        if isinstance(base, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
            base.madvise(mmap.MADV_DONTNEED)
