"""The record that every reader returns: stored values, and all that their file says about them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .axes import Axis


@dataclass(frozen=True, eq=False)
class NoData:
    """The ways in which a file marks entries as invalid. All refer to the stored values and their axes.

    Attributes
    ----------
    ignore_value : float, optional
        The format's own no-data value.
    other_values : tuple of float
        Any more, such as CF's `missing_value` or one from a header beside the file.
    valid_range : pair of float
    mask : bool array that broadcasts to the stored shape, optional
        True where there is no data.
    masked_as : str
        What the mask marks, for messages.
    """

    ignore_value: float | None = None
    other_values: tuple[float, ...] = ()
    valid_range: tuple[float, float] = (-math.inf, math.inf)
    mask: np.ndarray | None = None
    masked_as: str = "masked"

    @property
    def marks(self) -> tuple[float, ...]:
        return self.other_values if self.ignore_value is None else (self.ignore_value, *self.other_values)

    def __bool__(self) -> bool:
        return bool(self.marks) or self.mask is not None or self.valid_range != (-math.inf, math.inf)

    def find(self, stored: np.ndarray) -> np.ndarray | None:
        """Return which stored entries are marked, or None if none is."""
        if not self:
            return None
        found = np.zeros_like(stored, bool)
        with np.errstate(over="ignore", invalid="ignore"):
            for mark in map(float, self.marks):
                # Headers round the value: -3.40282e+38 stands for the lowest float32.
                rounded = stored.dtype.kind == "f" and 1e30 < abs(mark) < math.inf
                found |= np.abs(stored / np.float64(mark) - 1) < 1e-4 if rounded else stored == mark
            if self.valid_range != (-math.inf, math.inf):
                found |= (stored < float(self.valid_range[0])) | (stored > float(self.valid_range[1]))
        if self.mask is not None:
            found |= self.mask
        return found if found.any() else None


@dataclass(frozen=True)
class Orientation:
    """The way from stored axes to standard ones: reverse the stored axes `flipped`, then transpose by `order`.

    Standard is (rows, columns, bands) with north or the top first for an image, and RAS+ for a volume.
    """

    order: tuple[int, ...] | None = None
    flipped: tuple[int, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.flipped) or (self.order is not None and list(self.order) != sorted(self.order))

    def turned(self, stored: np.ndarray) -> np.ndarray:
        return np.flip(stored, self.flipped).transpose(self.order or range(stored.ndim)) if self else stored


@dataclass(frozen=True)
class Georeference:
    """Where `Cube.values` lies.

    Attributes
    ----------
    transform : tuple of tuples of float
        The affine matrix from indices and a 1 to the world. For an image it is 2 × 3, and takes (row, column, 1)
        of a pixel's upper left corner to (x, y). For a volume it is 3 × 4, and takes a voxel's centre.
    crs : str, optional
        The coordinate system, such as "EPSG:32616" or WKT.
    """

    transform: tuple[tuple[float, ...], ...]
    crs: str | None = None


@dataclass(frozen=True, eq=False)
class Cube:
    """An array, and what its file says about it.

    Attributes
    ----------
    values : array
        In physical units and standard orientation, with NaN where there is no data.
    wavelengths : array in nm, or None
    stored : array
        As in the file. `scale`, `offset`, `no_data`, `stored_axes` and `alpha` refer to it.
    scale, offset : float, or array that broadcasts to `stored`
        A physical value is the stored one times `scale`, plus `offset`.
    unit : str or None
        Of the physical values.
    axes : tuple with the name, coordinates and unit of each axis of `values`
    bad_bands : tuple of int
        Indices along the last axis of `values`.
    alpha : int or None
        The index along the last stored axis that holds opacity, and is no part of `values`.
    orientation, georeference
    """

    stored: Any
    scale: Any = 1.0
    offset: Any = 0.0
    unit: str | None = None
    no_data: NoData = NoData()
    stored_axes: tuple[Axis, ...] = ()
    bad_bands: tuple[int, ...] = ()
    alpha: int | None = None
    orientation: Orientation = Orientation()
    georeference: Georeference | None = None

    @property
    def is_packed(self) -> bool:
        return bool(np.any(np.not_equal(self.scale, 1)) or np.any(self.offset))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `values`."""
        lengths = list(self.stored.shape)
        if self.alpha is not None:
            lengths[-1] -= 1
        return tuple(lengths[axis] for axis in self.orientation.order or range(len(lengths)))

    @cached_property
    def axes(self) -> tuple[Axis, ...]:
        shape = self.stored.shape
        axes = [*self.stored_axes, *[Axis()] * (len(shape) - len(self.stored_axes))]
        if self.alpha is not None:
            axes[-1] = axes[-1].taken(np.delete(np.arange(shape[-1]), self.alpha))
        for axis in self.orientation.flipped:
            axes[axis] = axes[axis].taken(np.arange(shape[axis])[::-1])
        return tuple(axes[axis] for axis in self.orientation.order or range(len(axes)))

    @property
    def wavelengths(self) -> np.ndarray | None:
        return next((found for axis in self.axes[::-1] if (found := axis.wavelengths) is not None), None)

    def arranged(self, like_stored: np.ndarray) -> np.ndarray:
        """Return an array of the stored shape with the axes of `values`."""
        return self.orientation.turned(like_stored if self.alpha is None else np.delete(like_stored, self.alpha, -1))

    def decoded(self) -> np.ndarray:
        """Return `values`, but with the bad bands as they are. The stored type stays if nothing has to change."""
        stored = np.asarray(self.stored)
        missing, dtype = self.no_data.find(stored), np.result_type(stored.dtype, np.float32)
        if missing is None and not self.is_packed:
            return self.arranged(stored)
        values = stored.astype(dtype)
        if missing is not None:
            values[missing] = np.nan
        if self.is_packed:
            values *= np.asarray(self.scale, dtype)
            values += np.asarray(self.offset, dtype)
        return self.arranged(values)

    @cached_property
    def values(self) -> np.ndarray:
        values = self.decoded()
        values = values.astype(np.result_type(values.dtype, np.float32), copy=bool(self.bad_bands))
        values[..., list(self.bad_bands)] = np.nan
        return values

    def with_band_axis(self) -> "Cube":
        """Return a matrix as an image of one band, and any other cube as it is."""
        if len(self.stored.shape) != 2:
            return self

        def lifted(values: Any) -> Any:
            return values[..., np.newaxis] if np.ndim(values) else values

        order = self.orientation.order and (*self.orientation.order, 2)
        return replace(
            self,
            stored=lifted(self.stored),
            scale=lifted(self.scale),
            offset=lifted(self.offset),
            no_data=replace(self.no_data, mask=lifted(self.no_data.mask)),
            orientation=replace(self.orientation, order=order),
        )
