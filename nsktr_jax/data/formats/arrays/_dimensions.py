"""What an array's named dimensions and their coordinates say about its axes, orientation and place."""

import re
from dataclasses import replace

import numpy as np

from ...cube.axes import Axis
from ...cube.record import Georeference, Orientation
from . import _cf
from ._entries import Attributes, Container, lookup, plain, text
from ._grid_mapping import coordinate_system
from ._spectra import BAND_NAMES, SPECTRAL_NAMES

# On a map, y rises to the north. Rows and lines count down from the top, whatever their coordinates.
_MAP_NAMES = {
    "y": r"y(dim|c)?|lat(itude)?s?|rlat|northings?|(projectiony|gridlatitude)(coordinate)?|degrees?n(orth)?",
    "x": r"x(dim|c)?|lon(g|gitude)?s?|rlon|eastings?|(projectionx|gridlongitude)(coordinate)?|degrees?e(ast)?",
}
_IMAGE_NAMES = {
    "row": r"(n|numberof)?(rows?|lines?)|height|downtrack|alongtrack",
    "column": r"(n|numberof)?(col(umn)?s?|samples?)|width|a?crosstrack|pixelsperline",
}


class Dimensions:
    """The axes of one entry. Those before `first` count samples, and never move."""

    def __init__(self, container: Container, name: str, first: int) -> None:
        self._container = container
        self._name = name
        self._first = first
        self._entry = container.entries[name]
        self._attributes: list[Attributes] = []
        self.axes: list[Axis] = []
        self.roles: list[str | None] = []
        for index, key in enumerate(container.coordinates(name)):
            title = self._entry.dimensions[index].name
            self._attributes.append(container.entries[key].attributes if key else {})
            self.roles.append(_role(title, self._attributes[-1]) if title and index >= first else None)
            self.axes.append(self._axis(title, key if index >= first else None))

    def _axis(self, title: str | None, key: str | None) -> Axis:
        if key is None:
            return Axis(title)
        entry = self._container.entries[key]
        if not entry.is_numeric:
            return Axis(title, labels=tuple(text(item) or "" for item in self._container.load(key)))
        values = _cf.decoded(self._container, key)
        step = _step(values)
        unit = text(lookup(entry.attributes, "units", "unit"))
        return Axis(title, tuple(values.tolist()), unit, spacing=step and abs(step))

    @property
    def could_be_bands(self) -> list[int]:
        """The axes that are named as bands or, if there are none, those not named as something else."""
        axes = range(self._first, len(self.roles))
        named = [axis for axis in axes if self.roles[axis] == "band"]
        unnamed = [axis for axis in axes if self.roles[axis] is None]
        return sorted(named + [axis for axis in unnamed if not named or self.axes[axis].name])

    def set_spectral(self, index: int, axis: Axis) -> None:
        self.axes[index] = replace(axis, name=self.axes[index].name or axis.name)
        is_plain_cube = self._first == 0 and len(self.axes) == 3
        if is_plain_cube or self._entry.dimensions[index].name:
            self.roles[index] = "band"

    def orientation(self) -> Orientation:
        roles, axes = self.roles, range(self._first, len(self.roles))
        rows, columns = self._only("y", "row"), self._only("x", "column")
        bands = [axis for axis in axes if roles[axis] == "band"]
        # With two spectral axes, as in fluorescence, neither has the better claim to be last.
        rank = {bands[0]: 3} if len(bands) == 1 else {}
        if rows is not None and columns is not None:
            rank |= {rows: 0, columns: 1}
            rank |= {
                axis: -1 for axis in axes if roles[axis] == "time" and self._entry.shape[axis] == 1 < len(axes) - 2
            }
        order = (*range(self._first), *sorted(axes, key=lambda axis: rank.get(axis, 2)))
        flipped = tuple(axis for axis in axes if self._is_reversed(axis))
        return turn if (turn := Orientation(order, flipped)) else Orientation()

    def _only(self, *roles: str) -> int | None:
        axes = [axis for axis, role in enumerate(self.roles) if role in roles]
        return axes[0] if len(axes) == 1 else None

    def _is_on_map(self, axis: int) -> bool:
        """Tell map coordinates from a bare `y` or `x` that only numbers the pixels."""
        values = self.axes[axis].coordinates
        if self.roles[axis] not in _MAP_NAMES or values is None or len(values) < 2:
            return False
        unit = plain(self.axes[axis].unit or "")
        if unit.startswith(("pixel", "px")):
            return False
        is_bare = plain(self.axes[axis].name or "") in _MAP_NAMES and not unit
        is_bare = is_bare and not {"standard_name", "axis"} & set(self._attributes[axis])
        return not (is_bare and values[0] in (0, 0.5, 1) and (np.diff(values) == 1).all() and not self._crs())

    def _is_reversed(self, axis: int) -> bool:
        if not self._is_on_map(axis):
            return False
        steps = np.diff(self.axes[axis].coordinates or ())
        return bool((steps > 0).all() if self.roles[axis] == "y" else (steps < 0).all())

    def _grid_mapping(self) -> Attributes:
        """Return the attributes that may tell the coordinate system."""
        named = (text(self._entry.attributes.get("grid_mapping")) or "").partition(":")[0]
        keys = (self._container.nearest(name, self._name) for name in (named, "spatial_ref", "crs") if name)
        return next((self._container.entries[key].attributes for key in keys if key), {})

    def _crs(self) -> str | None:
        told = {**self._entry.attributes, **self._grid_mapping()}
        return text(lookup(told, "crswkt", "spatialref", "epsgcode", "crs"))

    def georeference(self) -> Georeference | None:
        rows, columns = self._only("y"), self._only("x")
        if rows is None or columns is None or not (self._is_on_map(rows) and self._is_on_map(columns)):
            return None
        y, x = self.axes[rows], self.axes[columns]
        if not (y.spacing and x.spacing and y.coordinates and x.coordinates):
            return None
        # Coordinates are the centres of pixels.
        left, top = min(x.coordinates) - x.spacing / 2, max(y.coordinates) + y.spacing / 2
        transform = np.array([[0, x.spacing, left], [-y.spacing, 0, top]])
        crs = self._crs()
        if not crs and "grid_mapping_name" in self._grid_mapping():
            crs, factor = coordinate_system(self._grid_mapping(), x.unit)
            transform *= factor
        return Georeference(tuple(map(tuple, transform.tolist())), crs)


def _role(name: str, attributes: Attributes) -> str | None:
    if SPECTRAL_NAMES.fullmatch(plain(name)) or BAND_NAMES.fullmatch(plain(name)):
        return "band"
    for title in (name, *(text(attributes.get(key)) for key in ("axis", "standard_name", "units", "NAME"))):
        for role, pattern in (_MAP_NAMES | _IMAGE_NAMES | {"time": "t|time"}).items():
            if title and re.fullmatch(pattern, plain(title)):
                return role
    return None


def _step(values: np.ndarray) -> float | None:
    """Return the step of evenly spaced values, allowing for their rounding to single precision."""
    if len(values) < 2:
        return None
    step = float(values[-1] - values[0]) / (len(values) - 1)
    slack = 1e-3 * abs(step) + 2e-7 * np.abs(values).max()
    return step if step and (np.abs(np.diff(values) - step) <= slack).all() else None
