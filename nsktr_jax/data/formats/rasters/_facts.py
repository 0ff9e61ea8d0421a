"""What a header or a file's tags say about an image, and the cube that this describes."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from ...cube.axes import Axis, standard_unit
from ...cube.record import Cube, Georeference, Grid, NoData, Orientation
from ...disk.limits import FileError

# Not m, cm or mm, which in a band's name are a resolution or a depth, and not the end of a range.
_WAVELENGTH_IN_NAME = re.compile(
    r"(?<![\d.])(?<!\d[-–,])(?<!\d [-–] )(\d+(?:\.\d*)?(?:e[-+]?\d+)?)[\s_]*"
    r"(nm|[uµμ]m|microns?|(?:nano|micro|milli|centi)met(?:er|re)s?|angstroms?|wavenumbers?|cm\^?-1|1/cm|[tgm]hz)"
    r"(?![a-z])",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Facts:
    """Sequences run over the bands of data, and so leave alpha out."""

    packing: Sequence[tuple[float, float]] = ()  # each band's scale and offset
    unit: str | None = None
    marks: tuple[float, ...] = ()  # of no data
    masks: tuple[np.ndarray, ...] = ()  # each broadcasts to the stored values
    spectrum: Axis | None = None
    labels: tuple[str, ...] = ()
    bad_bands: tuple[int, ...] = ()
    grid: Grid | None = None
    sides: tuple[Axis, Axis] | None = None  # rows and columns

    def over(self, other: "Facts") -> "Facts":
        """Fill in what only the `other` says. Every mark of no data counts."""
        told = {field: value for field, value in vars(self).items() if value}
        for field in ("marks", "masks", "bad_bands"):
            told[field] = getattr(self, field) + getattr(other, field)
        return replace(other, **told)


def pixels_of(height: float, width: float, unit: str | None) -> tuple[Axis, Axis]:
    return Axis(unit=unit, spacing=height or None), Axis(unit=unit, spacing=width or None)


def spectrum(values: Sequence[float], units: Sequence[str | None]) -> Axis | None:
    """Return the axis with these wavelengths, in nm if their units differ."""
    if not all(map(math.isfinite, values)):
        raise ValueError("some wavelengths are not finite.")
    if not any(values) or (len(values) > 1 and len(set(values)) == 1):  # a writer's placeholders
        return None
    stated = {standard_unit(unit): unit for unit in set(units) if unit and standard_unit(unit)}
    if len(stated) <= 1:
        is_spectral = stated.keys().isdisjoint({"index", "band", "bands"})
        return Axis(None, tuple(values), min(stated.values(), default=None), is_spectral)
    each = [Axis(None, (value,), unit, True).wavelengths for value, unit in zip(values, units, strict=True)]
    converted = tuple(float(found[0]) for found in each if found is not None)
    return Axis(None, converted, "nm", True) if len(converted) == len(values) else None


def spectrum_in_names(names: Sequence[str]) -> Axis | None:
    """Return the wavelengths in names such as "450 nm" or "Band 1 (0.45 Micrometers)", if each has one."""
    found = [_WAVELENGTH_IN_NAME.findall(name) for name in names]
    if any(len(matches) != 1 for matches in found):
        return None
    return spectrum([float(number) for [(number, _)] in found], [unit for [(_, unit)] in found])


def _north_up(cube: Cube, transform: Sequence[float], crs: str | None) -> Cube:
    """Return the cube with the turn that comes nearest to north-up, and with the place of the turned image."""
    matrix = np.array(transform, float).reshape(2, 3)[:, ::-1].copy()
    straight, crossed = matrix[0, 1] * matrix[1, 0], matrix[0, 0] * matrix[1, 1]
    if not np.isfinite(matrix).all() or straight == crossed:
        raise ValueError(f"its georeference gives the pixels no size: {tuple(transform)}.")
    rows, columns = (1, 0) if abs(crossed) > abs(straight) * (1 + 1e-9) else (0, 1)
    flipped = [axis for axis, wrong in ((rows, matrix[1, rows] > 0), (columns, matrix[0, columns] < 0)) if wrong]
    for axis in flipped:
        matrix[:, 2] += cube.stored.shape[axis] * matrix[:, axis]
        matrix[:, axis] *= -1
    place = Georeference(tuple(map(tuple, (matrix[:, [rows, columns, 2]] + 0.0).tolist())), crs)
    return replace(cube, orientation=Orientation((rows, columns, 2), tuple(sorted(flipped))), georeference=place)


def described(path: Path, cube: Cube, facts: Facts) -> Cube:
    """Add the facts to a cube that has only its stored values, its alpha and a turn that any georeference overrules."""

    def as_stored(entries: Sequence[Any], for_alpha: Any) -> tuple[Any, ...]:
        return tuple(entries) if cube.alpha is None else (*entries[: cube.alpha], for_alpha, *entries[cube.alpha :])

    def per_band(values: Sequence[float], for_alpha: float) -> Any:
        return float(values[0]) if len(set(values)) == 1 else np.array(as_stored(values, for_alpha))

    scales, offsets = zip(*facts.packing or [(1.0, 0.0)], strict=True)
    for band, (scale, offset) in enumerate(facts.packing, 1):
        if not (any(scales) and math.isfinite(scale) and math.isfinite(offset)):
            raise FileError(
                f"In {path}, band {band} has scale {scale} and offset {offset}. "
                "Both must be finite, and not every scale can be 0."
            )
    never_calibrated = {band for band, scale in enumerate(scales) if scale == 0}
    bands = facts.spectrum or spectrum_in_names(facts.labels) or Axis()
    bands = replace(
        bands,
        coordinates=bands.coordinates and as_stored(bands.coordinates, math.nan),
        labels=as_stored(facts.labels, "alpha") if facts.labels else None,
    )
    marks = tuple(dict.fromkeys(facts.marks))
    mask = reduce(np.logical_or, facts.masks) if facts.masks else None
    cube = replace(
        cube,
        scale=per_band(scales, 1.0),
        offset=per_band(offsets, 0.0),
        unit=facts.unit,
        no_data=NoData(marks[0] if marks else None, marks[1:], mask=mask),
        stored_axes=(*(facts.sides or (Axis(), Axis())), bands),
        bad_bands=tuple(sorted(never_calibrated.union(facts.bad_bands))),
        grid=facts.grid or Grid(),
    )
    return _north_up(cube, facts.grid.transform, facts.grid.crs) if facts.grid and facts.grid.transform else cube
