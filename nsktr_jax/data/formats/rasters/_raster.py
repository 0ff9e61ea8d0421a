"""What an image's header, tags and sidecars say, and the cube that they describe together."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...cube.axes import Axis, standard_unit
from ...cube.record import Cube, Georeference, Grid, NoData, Orientation
from ...disk.limits import FileError, placeholder

# Not m, cm or mm, which in a band's name are a resolution or a depth, and not the end of a range.
_WAVELENGTH_IN_NAME = re.compile(
    r"(?<![\d.])(?<!\d[-–,])(?<!\d [-–] )(\d+(?:\.\d*)?(?:e[-+]?\d+)?)[\s_]*"
    r"(nm|[uµμ]m|microns?|(?:nano|micro|milli|centi)met(?:er|re)s?|angstroms?|wavenumbers?|cm\^?-1|1/cm|[tgm]hz)"
    r"(?![a-z])",
    re.IGNORECASE,
)
_NOT_WAVELENGTHS = ("index", "band", "bands")


@dataclass(frozen=True)
class Bands:
    """How many bands an image stores, and which of them holds opacity and no data."""

    count: int
    alpha: int | None = None

    @property
    def indices(self) -> list[int]:
        return [band for band in range(self.count) if band != self.alpha]

    def of_data(self, path: Path, what: str, entries: Sequence[Any]) -> tuple[Any, ...]:
        """Return one entry for each band of data, from a list that may have one for alpha too."""
        if len(entries) == self.count:
            return tuple(entries[band] for band in self.indices)
        if len(entries) not in (0, len(self.indices)):
            raise FileError(f"In {path}, {what} has {len(entries)} entries for {self.count} bands.")
        return tuple(entries)

    def as_stored(self, entries: Sequence[Any], filler: Any) -> tuple[Any, ...]:
        return tuple(entries) if self.alpha is None else (*entries[: self.alpha], filler, *entries[self.alpha :])


@dataclass(frozen=True)
class Facts:
    """What one source says about an image. Sequences run over the bands of data."""

    packing: tuple[Sequence[float], Sequence[float]] | None = None  # scales and offsets
    unit: str | None = None
    band_marks: tuple[float, ...] = ()  # each band's own no-data value, or NaN
    pixel_mark: tuple[float, ...] = ()  # a pixel has no data if all its bands have these values
    spectrum: Axis | None = None
    labels: tuple[str, ...] = ()
    bad_bands: tuple[int, ...] = ()
    grid: Grid = Grid()
    spacing: tuple[float, float] | None = None  # of rows and columns, where there is no transform
    length_unit: str | None = None
    orientation: Orientation | None = None


def numbers(path: Path, what: str, text: str) -> list[float]:
    try:
        return list(map(float, text.strip("{}[] \n").replace(",", " ").split()))
    except ValueError as error:
        raise FileError(f"In {path}, {what} is not numeric: {error}.") from None


def packing(path: Path, scales: Sequence[float], offsets: Sequence[float]) -> tuple[Any, Any] | None:
    """Return the scales and offsets once checked, or None if they change nothing."""
    for band, (scale, offset) in enumerate(zip(scales, offsets, strict=True), 1):
        if not any(scales) or not math.isfinite(scale) or not math.isfinite(offset):
            raise FileError(
                f"In {path}, band {band} has scale {scale} and offset {offset}. "
                "Both must be finite, and not every scale can be 0."
            )
    return (scales, offsets) if any(offsets) or any(scale != 1 for scale in scales) else None


def spectrum(path: Path, values: Sequence[float], units: Sequence[str | None]) -> Axis | None:
    """Return the axis with these wavelengths, in nm if their units differ."""
    if not all(map(math.isfinite, values)):
        raise FileError(f"In {path}, some wavelengths are not finite.")
    if not any(values) or (len(values) > 1 and len(set(values)) == 1):  # a writer's placeholders
        return None
    names = {standard_unit(unit) for unit in set(units)}
    if len(names - {None}) <= 1:
        unit = next((unit for unit in units if standard_unit(unit)), units[0])
        return Axis(None, tuple(values), unit, standard_unit(unit) not in _NOT_WAVELENGTHS)
    each = [Axis(None, (value,), unit, True).wavelengths for value, unit in zip(values, units, strict=True)]
    converted = tuple(float(found[0]) for found in each if found is not None)
    return Axis(None, converted, "nm", True) if len(converted) == len(values) else None


def spectrum_in_names(path: Path, names: Sequence[str]) -> Axis | None:
    """Return the wavelengths in names such as "450 nm" or "Band 1 (0.45 Micrometers)", if each has one."""
    found = [_WAVELENGTH_IN_NAME.findall(name) for name in names]
    if not found or any(len(matches) != 1 for matches in found):
        return None
    return spectrum(path, [float(matches[0][0]) for matches in found], [matches[0][1] for matches in found])


def _north_up(path: Path, transform: Sequence[float], shape: Sequence[int]) -> tuple[Orientation, np.ndarray]:
    """Return the turn that comes nearest to north-up, and the matrix that places the turned image."""
    matrix = np.array(transform, float).reshape(2, 3)[:, ::-1].copy()
    if not np.isfinite(matrix).all() or matrix[0, 0] * matrix[1, 1] == matrix[0, 1] * matrix[1, 0]:
        raise FileError(f"The georeference of {path} gives its pixels no size: {tuple(transform)}.")
    swapped = abs(matrix[0, 0] * matrix[1, 1]) > abs(matrix[0, 1] * matrix[1, 0]) * (1 + 1e-9)
    rows, columns = (1, 0) if swapped else (0, 1)
    flipped = [axis for axis, wrong in ((rows, matrix[1, rows] > 0), (columns, matrix[0, columns] < 0)) if wrong]
    for axis in flipped:
        matrix[:, 2] += shape[axis] * matrix[:, axis]
        matrix[:, axis] *= -1
    return Orientation((rows, columns, 2), tuple(sorted(flipped))), matrix[:, [rows, columns, 2]]


def _placed(path: Path, cube: Cube, facts: Facts, band_axis: Axis) -> Cube:
    orientation, georeference = facts.orientation or Orientation(), None
    spacing: Sequence[float | None] = facts.spacing or (None, None)
    if transform := facts.grid.transform:
        orientation, matrix = _north_up(path, transform, cube.stored.shape)
        georeference = Georeference(tuple(map(tuple, (matrix + 0.0).tolist())), facts.grid.crs)
        spacing = [math.hypot(*transform[2::3]), math.hypot(*transform[1::3])]
    axes = [Axis(unit=facts.length_unit, spacing=size) if size else Axis() for size in spacing]
    return replace(
        cube, stored_axes=(*axes, band_axis), orientation=orientation, georeference=georeference, grid=facts.grid
    )


def _no_data(cube: Cube, sources: Sequence[Facts], bands: Bands, load: bool) -> NoData:
    stored, marks = cube.stored, list(cube.no_data.marks)
    masks = [] if cube.no_data.mask is None else [cube.no_data.mask]

    def matches(values: Sequence[float]) -> np.ndarray:
        if not load:
            return placeholder(stored.shape, bool)
        found = np.zeros(stored.shape, bool)
        for band, value in zip(bands.indices, values, strict=True):
            if (marked := NoData(value).find(stored[..., band])) is not None:
                found[..., band] = marked
        return found

    for facts in sources:
        distinct = {None if math.isnan(mark) else mark for mark in facts.band_marks}
        if len(distinct) > 1:
            masks.append(matches(facts.band_marks))
        else:
            marks += [mark for mark in distinct if mark is not None and mark not in marks]
        if facts.pixel_mark:
            found = matches(facts.pixel_mark)
            masks.append(np.asarray(found[..., bands.indices].all(-1, keepdims=True)) if load else found)
    if bands.alpha is not None:
        masks.append(stored[..., [bands.alpha]] == 0 if load else placeholder(stored.shape, bool))
    mask = masks[0] if masks else None
    for other in masks[1:] if load else ():
        mask = other | mask
    ignored = cube.no_data.ignore_value
    return NoData(ignored, tuple(marks[ignored is not None :]), mask=mask)


def interpreted(path: Path, cube: Cube, sources: Sequence[Facts], load: bool) -> Cube:
    """Return the cube with what the sources say. All their marks of no data count; otherwise the first wins."""

    def first(field: str) -> Any:
        return next((found for facts in sources if (found := getattr(facts, field))), None)

    def per_band(values: Sequence[float], filler: float) -> Any:
        return float(values[0]) if len(set(values)) == 1 else np.array(bands.as_stored(values, filler), float)

    bands = Bands(cube.stored.shape[-1], cube.alpha)
    labels = first("labels")
    axis = first("spectrum") or spectrum_in_names(path, labels or ()) or Axis()
    axis = replace(
        axis,
        coordinates=axis.coordinates and bands.as_stored(axis.coordinates, math.nan),
        labels=labels and bands.as_stored(labels, "alpha"),
    )
    scales, offsets = first("packing") or ([1.0], [0.0])
    # A gain of 0 marks a band that was never calibrated.
    bad = {band for band, scale in enumerate(scales) if not scale}.union(*(facts.bad_bands for facts in sources))
    cube = replace(cube, scale=per_band(scales, 1.0), offset=per_band(offsets, 0.0), unit=first("unit"))
    cube = replace(cube, no_data=_no_data(cube, sources, bands, load), bad_bands=tuple(sorted(bad)))
    grid = Grid(*(next(filter(None, told), told[0]) for told in zip(*(one.grid for one in sources), strict=True)))
    place = Facts(grid=grid, **{field: first(field) for field in ("spacing", "length_unit", "orientation")})
    return _placed(path, cube, place, axis)
