"""What the samples of one data set must agree in, and how one is brought into line where it can be."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .axes import Axis, converted, standard_unit
from .matching import TOLERANCE, Comparison, Disagreement, Match
from .record import Cube

_IMAGE_SIDE = re.compile(
    r"(?i)[xy](dim|c)?|r?lat(itude)?s?|r?lon(g|gitude)?s?|(east|north)ings?|projection.*"
    r"|rows?|lines?|height|col(umn)?s?|samples?|width|\w+track"
)
# The units of places on a map, of calendar dates, and of mere numbering.
_OWN_UNIT = re.compile(r"(?i)degrees?[ _]?[nesw]|since|index|band|pixel")
_NUMBERS_MATTER = re.compile(r"(?i)times?|chan(nel)?s?|electrodes?|sensors?")
# A path, a file's name, a date, or what GDAL and ERDAS call a band that has no name.
_MADE_UP = re.compile(r"\\|/.*/|\.(?i:tiff?|img|dat|raw|hdr|bi[lp]|bsq|jp2|nc)\b|\d{4}-\d\d-\d\d")
_UNNAMED = ("Band {}", "Layer_{}")
_COMMON_SIZE = "Samples that differ need a common `size`, or for whole objects a `pool`, given when fitting."
_FILE_STEM = re.compile(r"([^\s/\\.]+)(\.\w+)+$")


def real_names(labels: tuple[str, ...] | None, file: str = "") -> tuple[str, ...] | None:
    """Return None for names that a writer made up. They tell nothing of the bands, and may give a sample's id away."""
    if not labels or not any(labels) or any(map(_MADE_UP.search, labels)):
        return None
    if any(all(label == form.format(band) for band, label in enumerate(labels, 1)) for form in _UNNAMED):
        return None
    stem = _FILE_STEM.search(file)
    if stem and all(re.search(rf"(?<![^\W_]){re.escape(stem[1])}(?![^\W_])", label) for label in labels):
        return None
    return labels


def _only_counts(axis: Axis) -> bool:
    numbers = axis.coordinates or ()
    return not axis.unit and numbers[:1] in ((0,), (1,)) and bool((np.diff(numbers) == 1).all())


def _shared_part(axis: Axis, file: str) -> Axis:
    """Where an image lies and when it was taken are its own affair. Coordinates that only count tell nothing."""
    if axis.coordinates and not axis.spectral:
        counts = _only_counts(axis) and not _NUMBERS_MATTER.fullmatch(axis.name or "")
        if counts or _IMAGE_SIDE.fullmatch(axis.name or "") or _OWN_UNIT.search(axis.unit or ""):
            axis = replace(axis, coordinates=None)
    return replace(axis, labels=real_names(axis.labels, file)) if axis.labels else axis


def _with_units(found: Axis, wanted: Axis, guesses: bool) -> tuple[Axis, Axis]:
    """Wavelengths with no unit may be the other file's own numbers, or else its `wavelengths`, which are in nm.

    Up to format version 3 they could also be micrometres, if they were small. A model that `guesses` still takes them.
    """
    ours, theirs = found.coordinates, wanted.coordinates
    if not (ours and theirs and found.spectral and wanted.spectral):
        return found, wanted
    overlap = min(ours) <= max(theirs) and min(theirs) <= max(ours)
    if overlap or not (guesses or standard_unit(found.unit) or standard_unit(wanted.unit)):
        return found, wanted

    def with_unit(axis: Axis, highest: float) -> Axis:
        return axis if standard_unit(axis.unit) else replace(axis, unit="um" if guesses and highest < 30 else "nm")

    return with_unit(found, max(ours)), with_unit(wanted, max(theirs))


class Alignment(NamedTuple):
    """The way from a sample's values to those that a model keeps: reshape, transpose, and match each axis."""

    shape: tuple[int, ...]
    order: tuple[int, ...]
    matches: list[Match]

    def apply(self, values: np.ndarray) -> np.ndarray:
        values = values.reshape(self.shape).transpose(self.order)
        for axis, match in enumerate(self.matches):
            values = match.apply(values, axis)
        return values


@dataclass(frozen=True)
class Layout:
    """The shape, axes and unit of a sample. `origin` says in errors where they come from.

    That of a model from an earlier release `guesses_units`, so that it takes the files that it took then.
    """

    shape: tuple[int, ...]
    axes: tuple[Axis, ...] = ()
    unit: str | None = None
    bad_bands: tuple[int, ...] = ()
    origin: str = field(default="the training data", compare=False)
    guesses_units: bool = False

    def __post_init__(self) -> None:
        if not self.shape or min(self.shape) < 1:
            raise ValueError(f"A cube of shape {self.shape} holds no values.")
        object.__setattr__(self, "shape", tuple(map(int, self.shape)))
        object.__setattr__(self, "axes", tuple(self.axes) or (Axis(),) * len(self.shape))
        for axis, length in zip(self.axes, self.shape, strict=True):
            if axis.coordinates and not (len(axis.coordinates) == length and math.isfinite(sum(axis.coordinates))):
                raise ValueError(f"An axis of length {length} in {self.origin} needs as many finite coordinates.")

    @classmethod
    def of(cls, cube: Cube, name: str) -> "Layout":
        """Return what this cube must share with others."""
        axes = (_shared_part(axis, name) for axis in cube.axes)
        return cls(cube.shape, tuple(axes), cube.unit, tuple(cube.bad_bands), name)

    def turned_like(self, other: "Layout") -> tuple["Layout", tuple[int, ...]]:
        """Return this layout with the other's number and order of axes, and the transposition that gives it."""
        shape, axes = self.shape, self.axes
        # A matrix and an image of one band are the same thing.
        if {len(shape), len(other.shape)} == {2, 3} and max(shape, other.shape, key=len)[2] == 1:
            shape = (*shape[:2], 1)[: len(other.shape)]
            axes = (*axes[:2], Axis())[: len(other.shape)]
        if len(shape) != len(other.shape):
            raise Disagreement(f"{other._shapes(self)}: the bands must agree.")
        order = tuple(range(len(shape)))
        names, wanted = ([axis.name for axis in listed] for listed in (axes, other.axes))
        if len(set(names)) == len(names) and set(names) == set(wanted):
            order = tuple(map(names.index, wanted))
        if (shape, order) == (self.shape, tuple(range(len(shape)))):
            return self, order
        if self.bad_bands and order[-1] != len(order) - 1:
            raise Disagreement(f"{self.origin} is transposed against {other.origin}, and marks bands as bad.")
        turned = replace(self, shape=tuple(shape[axis] for axis in order), axes=tuple(axes[axis] for axis in order))
        return turned, order

    def completed_by(self, other: "Layout") -> "Layout":
        """Return the layout with whatever only the other tells."""
        other, _ = other.turned_like(self)
        axes = tuple(
            max(ours, theirs, key=_richness) if self.shape[index] == other.shape[index] else ours
            for index, (ours, theirs) in enumerate(zip(self.axes, other.axes, strict=True))
        )
        unit = self.unit or other.unit
        if (axes, unit) == (self.axes, self.unit):
            return self
        return replace(self, axes=axes, unit=unit, origin=other.origin)

    def alignment(
        self, sample: "Layout", kept: Sequence[np.ndarray], resizing: bool = False, interpolate: bool = False
    ) -> Alignment:
        """Return where the `kept` indices of each axis lie in the sample. One that disagrees is refused.

        If it is for `resizing`, an axis may have another length, unless it is the last or has coordinates or names.
        """
        turned, order = sample.turned_like(self)
        if len({standard_unit(sample.unit), standard_unit(self.unit)} - {None}) == 2:
            raise Disagreement(
                f"{sample.origin} is in units of {sample.unit!r}, but {self.origin} is in {self.unit!r}."
            )
        matches = [self._match(turned, index, kept[index], resizing, interpolate) for index in range(len(order))]
        return Alignment(tuple(turned.shape[axis] for axis in np.argsort(order)), order, matches)

    def _match(self, sample: "Layout", index: int, kept: np.ndarray, resizing: bool, interpolate: bool) -> Match:
        found, wanted = sample.axes[index], self.axes[index]
        if not found.spectral and _only_counts(found) and _only_counts(wanted):  # from 0 or from 1
            found = replace(found, coordinates=None)
        elif found == wanted and sample.shape[index] == self.shape[index]:
            return Match(kept)
        is_last = index == len(self.shape) - 1
        stretches = not (is_last or wanted.is_marked or found.spectral)
        remedy = _COMMON_SIZE if stretches and not found.is_marked else ""
        if not (resizing and stretches) and _spacings_differ(found, wanted):
            raise Disagreement(
                f"{sample.origin} has a spacing of {found.spacing:g} {found.unit} along axis {index}, "
                f"but {self.origin} has {wanted.spacing:g} {wanted.unit}.",
                remedy,
            )
        found, wanted = _with_units(found, wanted, self.guesses_units)
        wanted = replace(wanted, name=wanted.name or f"axis {index}")
        trimmable = is_last or self.shape[2:] == (1,)
        match = Comparison(found, sample.origin, wanted, self.origin, kept, trimmable).match(interpolate)
        if match is not None:
            return match
        if sample.shape[index] == self.shape[index]:
            return Match(kept)
        if resizing and stretches:
            return Match(np.arange(sample.shape[index]))
        if resizing and is_last:
            counts = f"{sample.shape[-1]} bands, but {self.origin} has {self.shape[-1]}"
            raise Disagreement(f"{sample.origin} has {counts}: the bands must agree.")
        raise Disagreement(self._shapes(sample) + (": the bands must agree." if is_last else "."), remedy)

    def _shapes(self, sample: "Layout") -> str:
        return f"{sample.origin} has shape {sample.shape}, but {self.origin} has {self.shape}"


def _richness(axis: Axis) -> tuple[bool, ...]:
    return bool(axis.coordinates), bool(axis.unit), bool(axis.labels), bool(axis.spacing), bool(axis.name)


def _spacings_differ(found: Axis, wanted: Axis) -> bool:
    if not (found.spacing and wanted.spacing and standard_unit(found.unit) and standard_unit(wanted.unit)):
        return False
    spacing = converted(found.spacing, found.unit, wanted.unit)
    return not found.spectral and spacing is not None and abs(np.log(spacing / wanted.spacing)) > np.log1p(TOLERANCE)
