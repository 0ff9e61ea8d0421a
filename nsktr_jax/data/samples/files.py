"""The file of one sample, with a camera's references if it has them."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from ..camera.calibration import band_orders, calibrated
from ..camera.references import References
from ..cube.record import Cube, NoData
from ..disk.limits import FileError, placeholder, reading
from ..formats.opening import describe_cube, files_of, format_of, open_cube
from ..tables import text
from ..tables.table import UNSTATED, Dialect


@dataclass(eq=False)
class CubeFile:
    path: Path
    variable: str | None = None
    dialect: Dialect = UNSTATED
    band_axis: int | None = None
    references: References | None = None

    @cached_property
    def _parsed(self) -> Cube | None:
        """Text has no header to read by itself, so what it holds is kept."""
        if format_of(self.path) != "text":
            return None
        with reading(self.path):
            return text.read(self.path, self.variable, self.dialect).with_band_axis()

    @cached_property
    def holds_measurements(self) -> bool:
        """Whether a text file is a matrix or a spectrum. One with a fault is, so that the fault is reported."""
        try:
            return self._parsed is not None
        except FileError as error:
            return not isinstance(error, text.NotMeasurements)

    def uncalibrated(self, load: bool = True) -> Cube:
        read = open_cube if load else describe_cube
        return self._parsed or read(self.path, self.variable, band_axis=self.band_axis)

    def open(self, load: bool = True) -> Cube:
        """Without `load`, the values are a placeholder."""
        cube = self.uncalibrated(load)
        if self.references is None:
            return cube
        if load:
            # What is applied here is not left for others to apply: no two captures share a packing.
            values = (cube := calibrated(cube, self.path, self.references)).decoded()
        else:
            band_orders(cube, self.path, self.references)
            values = placeholder(cube.shape, np.result_type(cube.stored.dtype, np.float32))
        why = cube.no_data.masked_as
        no_data = NoData(mask=None if why == NoData.masked_as else np.isnan(values), masked_as=why)
        return Cube(values, no_data=no_data, stored_axes=cube.axes, bad_bands=cube.bad_bands)

    @property
    def parts(self) -> list[Path]:
        return [part for path in (self.path, *(self.references or ())) if path for part in files_of(path)]
