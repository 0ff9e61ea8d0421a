"""The record that every reader returns: stored values, and all that their file says about them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .axes import Axis

REFLECTANCE, COUNTS = "reflectance", "counts"


@dataclass(frozen=True, eq=False)
class NoData:
    """The ways in which a file marks entries as invalid. All refer to the stored values and their axes.

    `ignore_value` is the format's own, and `other_values` any more. `masked_as` says in messages what `mask` marks.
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

    @property
    def description(self) -> str:
        """What a missing value may have been, for a message."""
        ways = ["NaN", "infinite", *(f"its no-data value {mark:g}" for mark in self.marks[:3])]
        if self.mask is not None:
            ways.append(self.masked_as)
        if self.valid_range != (-math.inf, math.inf):
            ways.append("outside its valid range")
        return " or ".join(ways)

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

    def unturned(self, values: np.ndarray) -> np.ndarray:
        return np.flip(values.transpose(np.argsort(self.order or range(values.ndim))), self.flipped)


class Grid(NamedTuple):
    """Where an image's stored pixels lie, in GDAL's terms. A control point is a row, a column, x, y and z."""

    transform: tuple[float, ...] | None = None
    crs: str | None = None
    points: tuple[tuple[float, ...], ...] = ()
    rpcs: dict[str, str] | None = None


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
        In physical units and standard orientation, with NaN where there is no data, and in bad bands.
    wavelengths : array in nm, or None
        If the file gives no unit, they are its own numbers.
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
    orientation : the flips and the transpose that lead from `stored` to `values`
    georeference : the affine `transform` and the `crs` of `values`, or None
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
    grid: Grid | None = None

    @property
    def holds_counts(self) -> bool:
        return self.stored.dtype.kind in "iu" and not self.is_packed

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
        if self.bad_bands:
            values[..., list(self.bad_bands)] = np.nan
        return values

    @property
    def level(self) -> float:
        """What a twentieth of the values exceed, or NaN if there are none."""
        values = self.values.ravel()[:: 1 + self.values.size // 4099]
        return float(np.quantile(valid, 0.95)) if len(valid := values[np.isfinite(values)]) else math.nan

    def sample(self, row: int, stored: np.ndarray) -> "Cube":
        """Return the record of these values, which lie at one index of the first axis."""

        def at_row(values: Any) -> Any:
            if len(getattr(values, "shape", ())) <= stored.ndim:
                return values
            return np.asarray(values[row : row + 1] if values.shape[0] > 1 else values[:])[0]

        order = self.orientation.order and tuple(axis - 1 for axis in self.orientation.order[1:])
        turn = Orientation(order, tuple(axis - 1 for axis in self.orientation.flipped))
        no_data, axes = replace(self.no_data, mask=at_row(self.no_data.mask)), self.stored_axes[1:]
        return Cube(
            stored, at_row(self.scale), at_row(self.offset), self.unit, no_data, axes, self.bad_bands, None, turn
        )

    def drawn_on(self, image: "Cube") -> "Cube":
        """Return these labels of an image. If they do not say where they lie, they were drawn on it as it is stored."""
        if self.georeference is not None or self.orientation:
            return self
        turn, sides = image.orientation, sorted((image.orientation.order or (0, 1))[:2])
        order = turn.order and (*(sides.index(axis) for axis in turn.order[:2]), 2)
        flipped = tuple(sides.index(axis) for axis in turn.flipped if axis in sides)
        return replace(self, orientation=replace(turn, order=order, flipped=flipped))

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
