"""From a line camera's counts to reflectance, column by column and band by band."""

import re
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..cube.layout import Layout
from ..cube.matching import Disagreement
from ..cube.record import Cube, NoData, Orientation
from ..disk.watch import file_state
from ..formats.opening import describe_cube, files_of, map_cube, open_cube
from ..formats.rasters.envi_header import header_text
from .references import References

# The full scale of sensors of 8 to 16 bits, also when shifted to the top of 16.
_FULL_SCALES = (255, 1023, 4095, 16383, 65472, 65520, 65532, 65535)
# A sensor pixel is dead if the white panel raises it by less than this share of its band's median, or of dark noise.
_DEAD_SHARE, _DEAD_DEVIATIONS = 0.02, 3
_WHY = "on a dead or saturated pixel of its references"
# Specim's tint, Headwall's comment line, and the keys of HySpex, Senop and Resonon.
_EXPOSURES = ("tint", "exposure (ms)", "exposure", "exposure time", "integration time", "shutter")


class Line(NamedTuple):
    """A reference's mean and standard deviation over its lines, (columns, bands), and how often it has its `top`."""

    mean: np.ndarray
    deviation: np.ndarray
    at_top: np.ndarray
    top: float
    lines: int


def _as_scanned(cube: Cube) -> Cube:
    return replace(cube, orientation=Orientation())


def _line(path: Path) -> Line:
    return _read_line(path, tuple(map(file_state, files_of(path))))


@lru_cache(maxsize=4)
def _read_line(path: Path, stamp: tuple) -> Line:
    """References for a whole folder are read once; `stamp` only renews the cache."""
    cube = _as_scanned(open_cube(path))
    counts, values = cube.arranged(cube.stored), cube.values
    return Line(values.mean(0, float), values.std(0, float), (counts == counts.max()).sum(0), counts.max(), len(counts))


def _settings(path: Path) -> dict[str, np.ndarray]:
    """The numbers in a capture's header by their keys, comment lines included."""
    text = "".join(header_text(file) for file in files_of(path) if file.suffix.lower() == ".hdr")
    found = re.findall(r"(?m)^[; \t]*([^=\n]*?)[ \t]*=[ \t]*(\{[\d.,\s]+\}|[\d.]+(?:[eE][-+]?\d+)?)", text)
    return {key.lower(): np.array(re.findall(r"\d*\.?\d+(?:[eE][-+]?\d+)?", listed), float) for key, listed in found}


def _exposure(settings: dict[str, np.ndarray], bands: int) -> np.ndarray:
    """Each band's, or 0 if it is not told. A camera with two detectors tells each one's time and bands."""
    times = np.zeros(bands)
    for key in _EXPOSURES[::-1]:
        times[:] = settings[key] if len(settings.get(key, ())) in (1, bands) else times
    for detector in "12":
        if f"tint{detector}" in settings and len(ends := settings.get(f"vimg{detector}", np.zeros(0))) == 2:
            times[int(ends[0]) - 1 : int(ends[1])] = settings[f"tint{detector}"][0]
    return times


def _is_saturated(white: Line, cube: Cube, settings: dict[str, np.ndarray]) -> bool:
    """Whether the white's top count is the sensor's: by its header, or as a full scale that nothing exceeds."""
    if "ceiling" in settings or "bit depth" in settings:
        return white.top >= (settings["ceiling"] if "ceiling" in settings else 2 ** settings["bit depth"] - 1)[0]
    repeats = white.at_top.sum() >= min(2, white.lines) or white.top == _FULL_SCALES[-1]
    return white.top in _FULL_SCALES and repeats and np.asarray(cube.stored[:]).max() <= white.top


def is_reflectance(path: Path, variable: str | None, references: References) -> bool:
    """Counts lie above the dark frame, and far above 1 under a white that does."""
    if describe_cube(path, variable).holds_counts:
        return False
    cube = _as_scanned(map_cube(path, variable))
    middle = cube.shape[0] // 2
    level = cube.sample(middle, np.array(cube.stored[middle : middle + 1])[0]).level
    white, dark = (np.nanmedian(_line(one).mean) for one in references[:2])
    return bool(level < min(dark, 100) or level < 2 < white / 20)


def _check_gain(name: Path, reference: Path) -> None:
    """A header's gain may be a factor, in decibels or a mode's number, so it cannot be allowed for."""
    gains = [_settings(path).get("gain") for path in (name, reference)]
    if len({tuple(gain) for gain in gains if gain is not None}) > 1:
        raise ValueError(
            f"{name} was taken at another gain than {reference}, so its reflectance is unknown. "
            "Give references of its own gain as `white` and `dark`, or keep the counts with `calibrate=False`."
        )


def _band_order(cube: Cube, name: Path, path: Path) -> np.ndarray:
    """How to bring a reference's bands into its capture's order."""
    reference = _as_scanned(describe_cube(path))
    if len(cube.shape) != 3 or reference.shape[1:] not in (cube.shape[1:], (1, cube.shape[2])):
        raise ValueError(
            f"The reference {path} has shape {reference.shape}, but {name} has {cube.shape}. "
            "They need the same columns and bands."
        )
    _check_gain(name, path)
    capture = Layout.of(cube, str(name))
    bands = Layout(capture.shape[2:], capture.axes[2:], origin=capture.origin)
    found = Layout.of(reference, f"The reference {path}")
    try:
        way = bands.alignment(Layout(found.shape[2:], found.axes[2:], origin=found.origin), [np.arange(cube.shape[2])])
    except Disagreement as error:
        raise ValueError(error.fault) from None
    return way.matches[0].indices


def band_orders(cube: Cube, name: Path, references: References) -> dict[Path, np.ndarray]:
    """For each reference, from its header alone. One that does not fit is refused."""
    return {path: _band_order(_as_scanned(cube), name, path) for path in filter(None, references)}


def calibrated(cube: Cube, name: Path, references: References) -> Cube:
    """The cube with a scale and offset that give (counts - dark) / (white - dark)."""
    orders = band_orders(cube, name, references)

    def line(path: Path) -> Line:
        order, found = orders[path], _line(path)
        return Line(found.mean[:, order], found.deviation[:, order], found.at_top[:, order], found.top, found.lines)

    white, dark, under_white = map(line, (*references[:2], references.white_dark or references.dark))
    of_white, of_cube = _settings(references.white), _settings(name)
    span = np.where((white.at_top > 0) & _is_saturated(white, cube, of_white), np.nan, white.mean - under_white.mean)
    typical = np.ma.median(np.ma.masked_invalid(span), 0).filled(0)
    least = np.maximum(_DEAD_SHARE * abs(typical), _DEAD_DEVIATIONS * under_white.deviation)
    alive = (span > least) & np.isfinite(dark.mean)
    if 2 * alive.sum() < alive.size:
        raise ValueError(
            f"{references.white} is saturated, or no brighter than {references.dark}, in most of its pixels. "
            "Check that they are the right files."
        )
    order, bands = orders[references.white], span.shape[1]
    times = _exposure(of_white, bands)[order], _exposure(of_cube, bands)
    gain = np.divide(*times, out=np.ones(bands), where=np.all(times, 0)) / np.where(alive, span, 1)
    dead = None if alive.all() else ~alive[np.newaxis]
    marked = cube.no_data.mask
    mask = dead if marked is None else marked if dead is None else marked | dead
    no_data: NoData = cube.no_data if dead is None else replace(cube.no_data, mask=mask, masked_as=_WHY)
    scale, offset = cube.scale * gain, (cube.offset - np.where(alive, dark.mean, 0)) * gain
    return replace(cube, scale=scale[np.newaxis], offset=offset[np.newaxis], no_data=no_data, unit=None)
