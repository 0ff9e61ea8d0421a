"""Ranges of bands, as people type them."""

import re
from collections.abc import Sequence

_BAND_RANGE = re.compile(r"(\d+(?:\.\d+)?)\s*(?:nm)?(?:\s*[-–]\s*(\d+(?:\.\d+)?))?\s*(nm)?", re.IGNORECASE)


def parse_bands(text: str, count: int, wavelengths: Sequence[float] | None) -> list[int]:
    """Return the indices, from 0, of band numbers from 1 (``"1-100,120"``) or wavelengths (``"450-900nm"``)."""
    return [band for part in text.split(",") for band in _named_bands(part, count, wavelengths)]


def _named_bands(text: str, count: int, wavelengths: Sequence[float] | None) -> Sequence[int]:
    match = _BAND_RANGE.fullmatch(text.strip())
    if match is None:
        raise ValueError(f"{text!r} is not a range of bands. Write it like 1-100,120 or 450-900nm.")
    low, high = float(match[1]), float(match[2] or match[1])
    if "nm" not in text.lower():
        if not (low.is_integer() and high.is_integer() and 1 <= low <= high <= count):
            raise ValueError(f"{text!r} is not within bands 1-{count}. For wavelengths, add 'nm'.")
        return range(int(low) - 1, int(high))
    if wavelengths is None:
        raise ValueError(f"The cubes list no wavelengths, so give {text!r} as band numbers, 1-{count}.")
    if chosen := [band for band, wavelength in enumerate(wavelengths) if low <= wavelength <= high]:
        return chosen
    raise ValueError(f"No band lies in {text!r}; the cubes cover {min(wavelengths):g}-{max(wavelengths):g}.")
