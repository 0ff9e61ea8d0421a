"""Samples with a file each, and with a camera's references if they have them."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..camera.calibration import calibrated, check_references
from ..camera.references import References
from ..cube.record import Cube, NoData
from ..formats import text as _text
from ..formats.opening import describe_cube, files_of, format_of, open_cube, read_cube, stored_values
from ..limits import FileError, placeholder, reading
from ..prepare.recipe import COUNTS, REFLECTANCE
from .collection import Cubes, bare


@dataclasses.dataclass(eq=False)
class CubeFiles(Cubes):
    """Text has no header to read by itself, so `parsed` keeps what such files hold."""

    paths: Sequence[Path]
    variable: str | None = None
    references: Mapping[Path, References] = dataclasses.field(default_factory=dict)
    keeps_counts: bool = False
    keeps_band_axis: bool = False
    decimal: str | None = None
    parsed: dict[Path, Cube] = dataclasses.field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.paths)

    def name(self, index: int) -> str:
        return str(self.paths[index])

    def opened(self, path: Path, load: bool = True) -> Cube:
        """A file's cube, before any calibration."""
        if path not in self.parsed and format_of(path) == "text" and self.variable is None:
            with reading(path):
                self.parsed[path] = _text.read(path, self.decimal).with_band_axis()
        return self.parsed.get(path) or (open_cube if load else describe_cube)(path, self.variable)

    def cube(self, index: int) -> Cube:
        cube = self.opened(path := self.paths[index])
        if not self.references:
            return cube
        cube = calibrated(cube, path, self.references[path])
        # What is applied here is not left for others to apply: no two captures share a packing.
        return _as_floats(cube, cube.decoded(), cube.no_data.masked_as)

    def stored_cube(self, index: int) -> Cube:
        try:
            cube = self.opened(self.paths[index])
        except FileError:  # what the file says about its values may be at fault, and is not needed
            return Cube(read_cube(self.paths[index], self.variable))
        return bare(cube, stored_values(self.paths[index], cube), cube.no_data.ignore_value)

    def _described(self, path: Path) -> Cube:
        cube = self.opened(path, load=False)
        if not self.references:
            return cube
        check_references(cube, path, self.references[path])
        return _as_floats(cube, placeholder(cube.shape, np.result_type(cube.stored.dtype, np.float32)))

    @cached_property
    def described(self) -> list[tuple[str, Cube]]:
        return [(str(path), self._described(path)) for path in self.paths]

    @property
    def files(self) -> list[Path]:
        used = (reference for path in self.paths for reference in self.references.get(path, ()) if reference)
        return [part for path in (*self.paths, *dict.fromkeys(used)) for part in files_of(path)]

    @property
    def identity(self) -> tuple[list[Path], Any]:
        pairing = [list(map(str, self.references[path])) for path in self.paths if self.references]
        return self.files, [self.variable, self.decimal, pairing]

    @property
    def matrices(self) -> bool:
        return self.described[0][1].shape[2:] == (1,) and not self.keeps_band_axis

    @property
    def is_plain(self) -> bool:
        return not self.references and super().is_plain

    @property
    def calibration(self) -> str | None:
        return REFLECTANCE if self.references else COUNTS if self.keeps_counts else super().calibration


def _as_floats(cube: Cube, values: np.ndarray, masked_as: str = NoData.masked_as) -> Cube:
    gaps = None if masked_as == NoData.masked_as else np.isnan(values)
    return Cube(values, no_data=NoData(mask=gaps, masked_as=masked_as), stored_axes=cube.axes, bad_bands=cube.bad_bands)
