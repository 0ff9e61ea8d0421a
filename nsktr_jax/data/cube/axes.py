"""What a file says about one axis of a cube, and wavelengths in any unit."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np

_NANOMETRES_IN = {"nm": 1.0, "um": 1e3, "mm": 1e6, "cm": 1e7, "m": 1e9, "angstrom": 0.1}
# These units fall as the wavelength rises: a value times its wavelength in nm is the constant.
_TIMES_NANOMETRES = {
    "1/cm": 1e7,
    "1/m": 1e9,
    "thz": 299792.458,
    "ghz": 299792458.0,
    "mhz": 299792458e3,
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
}
# No spectrometer for cubes works below this many nm, so such fractions with no unit are micrometres.
_SHORTEST_NANOMETRES = 30


def standard_unit(unit: str | None) -> str | None:
    """Return one spelling for each unit, or None if the text names none."""
    text = re.sub(r"\s+", "", unicodedata.normalize("NFKC", unit or "")).casefold()
    if text in ("", "unknown", "unspecified", "none", "n/a"):
        return None
    return next((name for name, pattern in _SPELLINGS.items() if re.fullmatch(pattern, text)), text)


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
        Whether the coordinates tell wavelengths, in any unit.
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
    def wavelengths(self) -> np.ndarray | None:
        """The coordinates in nm, or None if they are not wavelengths or their unit does not convert."""
        if not self.spectral or self.coordinates is None:
            return None
        values, unit = np.array(self.coordinates, float), standard_unit(self.unit)
        if values.min() < 0:  # such as Raman shifts
            return None
        if unit is None:
            unit = "um" if values.max() < _SHORTEST_NANOMETRES and (values != values.round()).any() else "nm"
        if unit in _NANOMETRES_IN:
            return np.round(values * _NANOMETRES_IN[unit], 9)
        return _TIMES_NANOMETRES[unit] / values if unit in _TIMES_NANOMETRES and (values > 0).all() else None

    @property
    def wavenumbers(self) -> np.ndarray | None:
        """The coordinates in 1/cm, which those without a unit are taken to be in."""
        if self.spectral and self.coordinates and standard_unit(self.unit) in (None, "1/cm"):
            return np.array(self.coordinates)
        return None if self.wavelengths is None else _TIMES_NANOMETRES["1/cm"] / np.maximum(self.wavelengths, 1e-9)

    def taken(self, indices: Any) -> "Axis":
        """Return the axis with only these indices, in this order."""
        coordinates = self.coordinates and tuple(self.coordinates[index] for index in indices)
        labels = self.labels and tuple(self.labels[index] for index in indices)
        return Axis(self.name, coordinates, self.unit, self.spectral, self.spacing, labels)
