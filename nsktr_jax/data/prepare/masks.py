"""The rules that tell an object's pixels from its background, as people type them."""

import operator
import re
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

import numpy as np

from ..cube.axes import Axis
from ..formats.opening import cube_id, format_of
from ..formats.rasters import gdal
from .bands import nearest_band

NONZERO = "nonzero"
_USAGE = (
    "Give nonzero, a threshold like 800nm>0.2 or nd(800nm,670nm)>0.4, "
    "or the name of each cube's mask image, like *_mask.png or *_mask.tif."
)
_COMPARISONS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}
_THRESHOLD = re.compile(
    r"(?:nd\((?P<first>[^,()]+),(?P<second>[^,()]+)\)|(?P<band>[^<>()]+?))"
    r"\s*(?P<comparison>[<>]=?)\s*(?P<level>[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)",
    re.IGNORECASE,
)


class Nonzero(NamedTuple):
    """The object is wherever any band in use is not zero."""

    def find(self, values: np.ndarray) -> np.ndarray:
        if values.dtype.kind != "f":
            return np.bitwise_or.reduce(values, axis=-1) != 0
        # NaN is neither.
        return np.asarray(((values > 0) | (values < 0)).any(-1))


class Threshold(NamedTuple):
    """On one band, or on the normalised difference of two."""

    bands: tuple[str, ...]
    comparison: str
    level: float

    def indices(self, count: int, axis: Axis) -> np.ndarray:
        found = [nearest_band(band, count, axis) for band in self.bands]
        if len(set(found)) < len(found):
            raise ValueError(f"In `mask`, {' and '.join(self.bands)} are the same band, so they have no difference.")
        return np.array(found)

    def find(self, values: np.ndarray) -> np.ndarray:
        """`values` has only this rule's bands. A pixel for which it is undefined is background."""
        first, *second = np.moveaxis(values.astype(float), -1, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            index = (first - second[0]) / (first + second[0]) if second else first
        return np.isfinite(index) & _COMPARISONS[self.comparison](index, self.level)


class MaskImage(NamedTuple):
    """A path from a cube's own folder, in which * stands for the cube's name without its ending."""

    pattern: str

    def of(self, cube: Path) -> Path:
        return cube.parent / self.pattern.replace("*", cube_id(cube))


Mask = Nonzero | Threshold | MaskImage


def parse_mask(text: str) -> Mask:
    if not isinstance(text, str):
        raise ValueError(f"`mask` must be text, not {type(text).__name__}. {_USAGE} An array may have NaN instead.")
    text = text.strip()
    if text.lower() == NONZERO:
        return Nonzero()
    if match := _THRESHOLD.fullmatch(text):
        bands = (match["band"],) if match["band"] else (match["first"], match["second"])
        return Threshold(tuple(band.strip() for band in bands), match["comparison"], float(match["level"]))
    if text.lower().endswith((".jpg", ".jpeg")):
        raise ValueError("JPEG blurs a mask's zeros, so it is not read. Save the masks as PNG.")
    is_image = Path(text).suffix.lower() in gdal.DRIVERS or format_of(Path(text)) not in (None, "text")
    if not is_image or {"<", ">"} & set(text):
        raise ValueError(f"{text!r} is no `mask`. {_USAGE}")
    # An absolute path would give new cubes the masks of the training cubes.
    if PureWindowsPath(text).anchor:
        raise ValueError(f"`mask` is a path from each cube's own folder, like ../masks/*.png, and not {text!r}.")
    return MaskImage(text)
