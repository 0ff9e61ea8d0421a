"""What a file says about one axis of a cube, and its coordinates in any unit."""

import re
import unicodedata
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.ndimage import median_filter

_SECONDS_IN = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "day": 86400.0}
_NANOMETRES_IN = {"nm": 1.0, "um": 1e3, "mm": 1e6, "cm": 1e7, "m": 1e9, "km": 1e12, "angstrom": 0.1}
# These units fall as the wavelength rises: a value times its wavelength in nm is the constant.
_TIMES_NANOMETRES = {
    "1/cm": 1e7,
    "1/m": 1e9,
    "thz": 299792.458,
    "ghz": 299792458.0,
    "mhz": 299792458e3,
    "khz": 299792458e6,
    "hz": 299792458e9,
    "ev": 1239.84198,
}
_SPELLINGS = {
    "nm": r"nm|nanomet(er|re)s?",
    "um": r"[uμ]m|microns?|micromet(er|re)s?",
    "mm": r"mm|millimet(er|re)s?",
    "cm": r"cm|centimet(er|re)s?",
    "m": r"m|met(er|re)s?",
    "angstrom": r"[aå]|[aå]ngstr[oö]ms?",
    "1/cm": r"wavenumbers?|1/cm|/cm|cm(\^|\*\*)?\(?[-−]1\)?|(reciprocal|inverse|per)centimet(er|re)s?",
    "1/m": r"1/m|m(\^|\*\*)?\(?[-−]1\)?",
    "us": r"[uμ]s(ec)?|microseconds?",
    "ms": r"ms(ec)?|milliseconds?",
    "s": r"s|sec(ond)?s?",
    "min": r"min(ute)?s?",
    "h": r"h|hrs?|hours?",
    "day": r"d|days?",
}
# A step between coordinates is a hole if it is this many times those around it. Rounded ones differ by up to two.
_HOLE = 2.5


def standard_unit(unit: str | None) -> str | None:
    """Return one spelling for each unit, or None if the text names none. "Days since 1970" are days."""
    text = re.sub(r"\s+|since.*", "", unicodedata.normalize("NFKC", unit or "").casefold())
    if text in ("", "unknown", "unspecified", "none", "n/a"):
        return None
    return next((name for name, pattern in _SPELLINGS.items() if re.fullmatch(pattern, text)), text)


def converted(values: Any, unit: str | None, wanted: str | None) -> np.ndarray | None:
    """Return the values in the `wanted` unit, or None if they do not convert. If a unit is unknown, they stay."""
    values = np.array(values, float)
    old, new = standard_unit(unit), standard_unit(wanted)
    if old is None or new is None or old == new:
        return values
    for sizes in (_SECONDS_IN, _NANOMETRES_IN):
        if old in sizes and new in sizes:
            return values * sizes[old] / sizes[new]
    if old in _TIMES_NANOMETRES and new in _TIMES_NANOMETRES:
        return values * _TIMES_NANOMETRES[new] / _TIMES_NANOMETRES[old]
    for length, frequency in ((old, new), (new, old)):
        # Raman shifts may be negative, and are no wavelengths. Some files put a dead band at 0.
        if length in _NANOMETRES_IN and frequency in _TIMES_NANOMETRES and values.min() >= 0:
            return _TIMES_NANOMETRES[frequency] / _NANOMETRES_IN[length] / np.maximum(values, 1e-30)
    return None


def holes(rising: np.ndarray) -> np.ndarray:
    """Return which steps between these sorted coordinates are far wider than the others."""
    steps = np.diff(rising)
    if len(steps) < 2:
        return np.zeros(len(steps), bool)
    return steps > _HOLE * np.maximum(median_filter(steps, 5, mode="mirror"), np.median(steps))


@dataclass(frozen=True)
class Axis:
    """One axis, as its file describes it.

    Attributes
    ----------
    name : str, optional
    coordinates : tuple of float, optional
        The position of each index, in `unit`.
    unit : str, optional
    spectral : bool
        Whether the coordinates tell wavelengths, in any unit or in none.
    spacing : float, optional
        The size of a pixel or voxel, in `unit`.
    labels : tuple of str, optional
        The name of each index, such as a band's.
    """

    name: str | None = None
    coordinates: tuple[float, ...] | None = None
    unit: str | None = None
    spectral: bool = False
    spacing: float | None = None
    labels: tuple[str, ...] | None = None

    @property
    def is_marked(self) -> bool:
        """Whether its entries are known by coordinates or names, and not only by their order."""
        return bool(self.coordinates or self.labels)

    @property
    def is_spatial(self) -> bool:
        """Whether it is known to run through space, as the last axis of a volume does."""
        return bool(self.spacing) and not self.spectral

    @property
    def wavelengths(self) -> np.ndarray | None:
        """The coordinates in nm, or as they are if their unit is unknown. None if they are no wavelengths."""
        return self.spectrum_in("nm")

    def spectrum_in(self, unit: str) -> np.ndarray | None:
        if not self.spectral or self.coordinates is None:
            return None
        values = converted(self.coordinates, self.unit, unit)
        return None if values is None else np.round(values, 9)

    def taken(self, indices: Any) -> "Axis":
        """Return the axis with only these indices, in this order."""
        coordinates = self.coordinates and tuple(self.coordinates[index] for index in indices)
        labels = self.labels and tuple(self.labels[index] for index in indices)
        return replace(self, coordinates=coordinates, labels=labels)
