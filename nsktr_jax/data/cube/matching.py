"""The one comparison of axes: where the entries that a model keeps lie along an axis of a sample."""

import re
from typing import NamedTuple

import numpy as np

from ..disk.notes import some
from .axes import Axis, converted, holes, standard_unit

# As a share of the distance between neighbours, or of a pixel's size.
TOLERANCE = 0.25


class Disagreement(ValueError):
    """A sample does not fit. The `remedy` names options of `Preparation`, and is empty if none would help."""

    def __init__(self, fault: str, remedy: str = "") -> None:
        super().__init__(f"{fault} {remedy}".strip())
        self.fault = fault
        self.remedy = remedy


def _taken(values: np.ndarray, indices: np.ndarray, axis: int) -> np.ndarray:
    """Each way is the quicker one for its order in memory."""
    if abs(values.strides[axis]) == values.itemsize:
        return values.take(indices, axis)
    return values.swapaxes(axis, 0)[indices].swapaxes(0, axis)


class Match(NamedTuple):
    """Each kept entry lies at one of the sample's `indices`, or a `share` of the way from there to those `beyond`."""

    indices: np.ndarray
    beyond: np.ndarray | None = None
    share: np.ndarray | None = None

    def is_at(self, indices: np.ndarray) -> bool:
        return self.share is None and np.array_equal(self.indices, indices)

    def apply(self, values: np.ndarray, axis: int) -> np.ndarray:
        if self.is_at(np.arange(values.shape[axis])):
            return values
        near = _taken(values, self.indices, axis)
        if self.beyond is None or self.share is None:
            return near
        share = np.expand_dims(self.share, tuple(range(1, values.ndim - axis)))
        share = share.astype(np.result_type(values.dtype, np.float32))
        return near * (1 - share) + _taken(values, self.beyond, axis) * share


class Comparison(NamedTuple):
    """The axis `found` in the sample `name`, beside the one that is `wanted` by the model or sample `origin`.

    `kept` are the indices in use along `wanted`. The axis is `trimmable` if `bands` can choose along it.
    """

    found: Axis
    name: str
    wanted: Axis
    origin: str
    kept: np.ndarray
    trimmable: bool = False

    def match(self, interpolate: bool = False) -> Match | None:
        """Return None unless both axes have coordinates, or both have names. What does not match is refused."""
        axes = (self.found, self.wanted)
        # Beside wavelengths, bare numbers that do not claim to be any may only number the bands.
        is_one_kind = self.found.spectral == self.wanted.spectral or all(axis.spectral or axis.unit for axis in axes)
        if self.found.coordinates and self.wanted.coordinates and is_one_kind:
            return self._by_coordinates(interpolate)
        if self.found.labels and self.wanted.labels:
            return self._by_names(self.found.labels, self.wanted.labels)
        return None

    def _by_names(self, found: tuple[str, ...], wanted: tuple[str, ...]) -> Match:
        keys = [_key(label) for label in found]
        needed = [_key(label) for label in wanted]
        if keys == needed:
            return Match(self.kept)
        for band in self.kept.tolist():
            if keys.count(needed[band]) != 1 or needed.count(needed[band]) != 1:
                raise Disagreement(
                    f"{self.name} has other bands: band {band + 1} is {wanted[band]!r} in {self.origin}, "
                    f"and no one band among its own {some(found, 13)} is that."
                )
        return Match(np.array([keys.index(needed[band]) for band in self.kept]))

    def _by_coordinates(self, interpolate: bool) -> Match:
        found = converted(self.found.coordinates, self.found.unit, self.wanted.unit)
        if found is None:
            raise Disagreement(
                f"{self.name} has {self._noun} in {self.found.unit!r}, "
                f"but {self.origin} has them in {self.wanted.unit!r}."
            )
        wanted = np.array(self.wanted.coordinates)
        indices, is_near = _partners(found, wanted, self.kept)
        interpolate = interpolate and self.wanted.spectral
        is_exact = np.allclose(found[indices], wanted[self.kept], rtol=1e-6, atol=0)
        # A line between the bands of two detectors is worse than the near band of the right one.
        has_overlap = len(np.unique(np.sign(np.diff(found)))) > 1
        if is_near.all() and (is_exact or has_overlap or not interpolate):
            return Match(indices)
        line, is_reachable = _interpolation(found, wanted[self.kept], indices, is_near)
        if interpolate and is_reachable.all():
            return line
        band = self.kept[np.argmin(is_reachable if interpolate else is_near)]
        raise Disagreement(self._fault(found, wanted, band), self._remedy(is_near, is_reachable))

    @property
    def _noun(self) -> str:
        return "wavelengths" if self.wanted.spectral else f"coordinates along {self.wanted.name}"

    def _fault(self, found: np.ndarray, wanted: np.ndarray, band: int) -> str:
        unit = f" {self.wanted.unit}" if standard_unit(self.wanted.unit) else ""
        if len(found) == len(wanted):
            entry = "band" if self.wanted.spectral else "entry"
            ours = f"{entry} {band + 1} is at {found[band]:g}{unit}"
            theirs = f"in {self.origin} it is at {wanted[band]:g}{unit}"
        else:
            ours = f"{len(found)} from {found[0]:g} to {found[-1]:g}{unit}, and none at {wanted[band]:g}"
            theirs = f"{self.origin} has {len(wanted)} from {wanted[0]:g} to {wanted[-1]:g}{unit}"
        return f"{self.name} has other {self._noun}: {ours}, but {theirs}."

    def _remedy(self, is_near: np.ndarray, is_reachable: np.ndarray) -> str:
        if self.wanted.spectral and is_reachable.all():
            return "Set `interpolate=True` to bring it onto those wavelengths."
        unit = "cm-1" if standard_unit(self.wanted.unit) == "1/cm" else "nm"
        places = self.wanted.taken(self.kept).spectrum_in(unit)
        if places is None or not self.trimmable:
            return ""
        for usable, also in ((is_near, ""), (is_reachable, ", and set `interpolate=True`")):
            low, high = places[usable].min(initial=np.inf), places[usable].max(initial=-np.inf)
            if low < high and usable[(low <= places) & (places <= high)].all():
                return f"When fitting, keep `bands` within {low:g}-{high:g}{unit}{also}."
        return ""


def _key(label: str) -> str:
    """B02, b2 and band_2 are one name."""
    text = re.sub(r"^band(?=[ _-]?\d)", "b", label.strip().casefold())
    return re.sub(r"(?<=[a-z])[ _-]?0*(?=\d)", "", text)


def _slack(places: np.ndarray) -> np.ndarray:
    """How far each coordinate may be off. Detectors that overlap put some bands close together, but not most."""
    steps = abs(np.diff(places))
    if not steps.any():
        return np.full(len(places), TOLERANCE)
    wider = np.maximum(np.append(steps, 0), np.append(0, steps))
    return TOLERANCE * np.minimum(wider, np.median(steps[steps > 0]))


def _partners(found: np.ndarray, wanted: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The index in `found` for each kept coordinate, and whether it is near enough."""
    found_slack, wanted_slack = _slack(found), _slack(wanted)

    def is_near(indices: np.ndarray, bands: np.ndarray) -> np.ndarray:
        return abs(found[indices] - wanted[bands]) <= np.minimum(found_slack[indices], wanted_slack[bands])

    # The same sequence, shifted or reversed, keeps the bands of overlapping detectors apart.
    starts = np.flatnonzero(is_near(np.arange(len(found)), kept[:1]))
    for start in sorted(starts, key=lambda start: abs(start - kept[0])):
        for indices in (start + (kept - kept[0]), start - (kept - kept[0])):
            if indices.min() >= 0 and indices.max() < len(found) and is_near(indices, kept).all():
                return indices, np.ones(len(kept), bool)
    indices = _nearest(found, wanted)[kept]
    return indices, is_near(indices, kept)


def _nearest(found: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The index in `found` that is nearest to each wanted coordinate. The second of two equal ones gets the second."""
    order = np.argsort(found, kind="stable")
    rising = found[order]
    nearest = rising[np.searchsorted((rising[1:] + rising[:-1]) / 2, wanted)]
    ranks = np.argsort(np.argsort(wanted, kind="stable"))
    equal_before = ranks - np.searchsorted(np.sort(wanted), wanted)
    last_equal = np.searchsorted(rising, nearest, "right") - 1
    return order[np.minimum(np.searchsorted(rising, nearest) + equal_before, last_equal)]


def _interpolation(
    found: np.ndarray, wanted: np.ndarray, partners: np.ndarray, is_near: np.ndarray
) -> tuple[Match, np.ndarray]:
    """Straight lines between neighbours, and which coordinates they reach. At an end, a near partner serves."""
    rising, order = np.unique(found, return_index=True)
    above = np.searchsorted(rising, wanted, "right")
    is_between = np.concatenate([[False], ~holes(rising), [False]])[above] & ~np.isin(wanted, rising)
    lower = np.where(is_between, order[above - 1], partners)
    upper = np.where(is_between, order[above % len(order)], partners)
    share = np.divide(wanted - found[lower], found[upper] - found[lower], np.zeros(len(wanted)), where=is_between)
    return Match(lower, upper, share), is_between | is_near
