"""From a line camera's counts to reflectance, column by column and band by band."""

from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..cube.layout import Layout
from ..cube.record import Cube, NoData, Orientation
from ..formats.envi_header import exposure
from ..formats.opening import describe_cube, files_of, open_cube
from .references import References

# The full scale of sensors of 8 to 16 bits, also when shifted to the top of 16.
_FULL_SCALES = (255, 1023, 4095, 16383, 65535, 65472, 65520, 65532)
# A sensor pixel is dead if the white panel raises it by less than this share of its band's median, or of dark noise.
_DEAD_SHARE, _DEAD_DEVIATIONS = 0.02, 3
_WHY = "on a dead or saturated pixel of its references"


class Line(NamedTuple):
    """A reference's mean and standard deviation over its lines, (columns, bands). The mean is NaN where it clips."""

    mean: np.ndarray
    deviation: np.ndarray


def _as_scanned(cube: Cube) -> Cube:
    return replace(cube, orientation=Orientation())


@lru_cache(maxsize=4)
def _line(path: Path, stamp: tuple) -> Line:
    """References for a whole folder are read once; `stamp` only renews the cache."""
    cube = _as_scanned(open_cube(path))
    counts, values = cube.arranged(cube.stored), cube.values
    clipped = (counts == top).any(0) if (top := counts.max()) in _FULL_SCALES else False
    return Line(np.where(clipped, np.nan, values.mean(0, float)), values.std(0, float))


def _band_order(cube: Cube, name: Path, path: Path) -> np.ndarray | slice:
    """How to bring a reference's bands into its capture's order. One that does not fit is refused."""
    reference = _as_scanned(describe_cube(path))
    if len(cube.shape) != 3 or reference.shape[1:] not in (cube.shape[1:], (1, cube.shape[2])):
        raise ValueError(
            f"The reference {path} has shape {reference.shape}, but {name} has {cube.shape}. "
            "They need the same columns and bands."
        )
    layout = Layout(cube.shape, cube.axes, origin=str(name))
    return layout.orders(reference, f"The reference {path}", resizing=True).get(2, slice(None))


def check_references(cube: Cube, name: Path, references: References) -> None:
    for path in filter(None, references):
        _band_order(_as_scanned(cube), name, path)


def calibrated(cube: Cube, name: Path, references: References) -> Cube:
    """The cube with a scale and offset that give (counts - dark) / (white - dark)."""

    def line(path: Path) -> Line:
        stamp = tuple((status.st_size, status.st_mtime_ns) for status in map(Path.stat, files_of(path)))
        order = _band_order(_as_scanned(cube), name, path)
        return Line(*(own[:, order] for own in _line(path, stamp)))

    white, dark, under_white = map(line, (*references[:2], references.white_dark or references.dark))
    span = white.mean - under_white.mean
    typical = np.ma.median(np.ma.masked_invalid(span), 0).filled(0)
    least = np.maximum(_DEAD_SHARE * abs(typical), _DEAD_DEVIATIONS * under_white.deviation)
    alive = (span > least) & np.isfinite(dark.mean)
    if 2 * alive.sum() < alive.size:
        raise ValueError(
            f"{references.white} is saturated, or no brighter than {references.dark}, in most of its pixels. "
            "Check that they are the right files."
        )
    times = exposure(files_of(references.white)[0]), exposure(files_of(name)[0])
    gain = (times[0] / times[1] if all(times) else 1) / np.where(alive, span, 1)
    dead = None if alive.all() else ~alive[np.newaxis]
    own = cube.no_data.mask
    mask = dead if own is None else own if dead is None else own | dead
    no_data: NoData = cube.no_data if dead is None else replace(cube.no_data, mask=mask, masked_as=_WHY)
    scale, offset = cube.scale * gain, (cube.offset - np.where(alive, dark.mean, 0)) * gain
    return replace(cube, scale=scale[np.newaxis], offset=offset[np.newaxis], no_data=no_data, unit=None)
