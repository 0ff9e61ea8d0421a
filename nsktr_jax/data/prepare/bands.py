"""Ranges of bands, as people type them."""

import re

import numpy as np

from ..cube.axes import Axis, standard_unit
from ..disk.notes import some

_UNIT = r"nm|cm\^?-1|cm⁻¹|1?/cm"
_NUMBER = r"-?\d+?(?:\.\d+?)?(?=1/cm|[^\d.]|$)"
_RANGE = re.compile(rf"({_NUMBER})\s*({_UNIT})?(?:\s*[-–]\s*({_NUMBER}))?\s*({_UNIT})?", re.IGNORECASE)


def has_unit(text: str) -> bool:
    return bool(re.search(_UNIT, text, re.IGNORECASE))


def parse_bands(text: str, count: int, axis: Axis, may_miss: bool = False) -> list[int]:
    """Return the indices, from 0, of band numbers from 1 (``"1-100,120"``) or of ranges in nm or 1/cm.

    On an axis whose unit is unknown, a range with either unit is read in the axis's own numbers.
    """
    return sorted({band for part in text.split(",") for band in _named_bands(part, count, axis, may_miss)})


def nearest_band(text: str, count: int, axis: Axis) -> int:
    """Return the index of one band, from its name, its number from 1, or a place in nm or 1/cm."""
    names = [label.casefold() for label in axis.labels or ()]
    if names.count(text.casefold()) == 1 and not text.isdecimal():
        return names.index(text.casefold())
    if (match := _RANGE.fullmatch(text)) is None or match[3]:
        known = f", or one of the names {some(axis.labels, 20)}" if axis.labels else ""
        raise ValueError(f"{text!r} is no band. Write it like 800nm or 1200cm-1, or give its number from 1{known}.")
    unit = standard_unit(match[4] or match[2])
    if unit is None or (places := axis.spectrum_in(unit)) is None:
        return _named_bands(text, count, axis, may_miss=False)[0]
    distances = abs(places - float(match[1]))
    nearest = int(distances.argmin())
    usual_step = np.median(np.diff(np.sort(places))) if count > 1 else 0
    if distances[nearest] > usual_step:
        raise ValueError(f"No band lies near {text!r}: the nearest is at {places[nearest]:g}.")
    return nearest


def _named_bands(text: str, count: int, axis: Axis, may_miss: bool) -> list[int]:
    if (match := _RANGE.fullmatch(text.strip())) is None:
        raise ValueError(f"{text!r} is not a range of bands. Write it like 1-100,120, 450-900nm or 600-1800cm-1.")
    low, high, unit = float(match[1]), float(match[3] or match[1]), standard_unit(match[4] or match[2])
    if unit is None:
        if not (low.is_integer() and high.is_integer() and 1 <= low <= high <= count):
            raise ValueError(f"{text!r} is not within bands 1-{count}. For wavelengths, add 'nm' or 'cm-1'.")
        return list(range(int(low) - 1, int(high)))
    if (places := axis.spectrum_in(unit)) is None:
        raise ValueError(f"The cubes list no wavelengths in {unit}, so give {text!r} as band numbers, 1-{count}.")
    if (chosen := np.flatnonzero((min(low, high) <= places) & (places <= max(low, high))).tolist()) or may_miss:
        return chosen
    told = unit if standard_unit(axis.unit) else "in a unit that they do not give"
    raise ValueError(f"No band lies in {text!r}; the cubes cover {places.min():g}-{places.max():g} {told}.")
