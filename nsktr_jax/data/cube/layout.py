"""What the cubes of one data set must agree in, and how a cube is brought into line where it can be."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from .axes import Axis, standard_unit
from .record import Cube

# As a share of the usual distance between bands, or of a pixel's size.
_TOLERANCE = 0.25


@dataclass(frozen=True)
class Layout:
    """The shape, axes and unit of a sample. `origin` says in errors where they come from."""

    shape: tuple[int, ...]
    axes: tuple[Axis, ...] = ()
    unit: str | None = None
    bad_bands: tuple[int, ...] = ()
    origin: str = field(default="the training data", compare=False)

    def __post_init__(self) -> None:
        if not self.shape or min(self.shape) < 1:
            raise ValueError(f"A cube of shape {self.shape} holds no values.")
        object.__setattr__(self, "shape", tuple(map(int, self.shape)))
        object.__setattr__(self, "axes", tuple(self.axes) or (Axis(),) * len(self.shape))
        for axis, length in zip(self.axes, self.shape, strict=True):
            if axis.coordinates and not (len(axis.coordinates) == length and np.isfinite(axis.coordinates).all()):
                raise ValueError(f"An axis of length {length} needs as many finite coordinates.")

    @property
    def wavelengths(self) -> np.ndarray | None:
        """Those of the last axis, in nm."""
        return self.axes[-1].wavelengths

    def orders(self, cube: Cube, name: str, resizing: bool = False) -> dict[int, np.ndarray]:
        """Return the indices that bring each axis into this layout's order, where it is in another.

        A cube that disagrees is refused. If it is for `resizing`, only its bands have to agree.
        """
        shape = self.shape_of(cube)
        for found, expected in zip(cube.axes, self.axes, strict=False) if shape != self.shape and not resizing else ():
            if found.spectral and expected.spectral and len(found.coordinates or ()) != len(expected.coordinates or ()):
                raise ValueError(
                    f"{name} has other wavelengths: {_grid(found)}, but {self.origin} has {_grid(expected)}."
                )
        if len(shape) != len(self.shape) or shape[-1] != self.shape[-1]:
            raise ValueError(f"{name} has shape {shape}, but {self.origin} has {self.shape}: the bands must agree.")
        if shape != self.shape and not resizing:
            raise ValueError(
                f"{name} has shape {shape}, but {self.origin} has {self.shape}. "
                "Cubes that differ need a common `size`, given when fitting."
            )
        if len({standard_unit(cube.unit), standard_unit(self.unit)} - {None}) == 2:
            raise ValueError(f"{name} is in units of {cube.unit!r}, but {self.origin} is in {self.unit!r}.")
        orders = {}
        for index, (found, expected) in enumerate(zip(cube.axes, self.axes, strict=False)):
            if not resizing:
                _check_spacing(found, expected, f"{name} has", f"along axis {index}, but {self.origin} has")
            if shape[index] == self.shape[index] and (order := _order(found, expected, name, self.origin)) is not None:
                orders[index] = order
        return orders

    def shape_of(self, cube: Cube) -> tuple[int, ...]:
        """A matrix and an image of one band are the same thing."""
        shape = cube.shape
        if len(self.shape) == 2 and shape[2:] == (1,):
            return shape[:2]
        return (*shape, 1) if len(shape) == 2 and self.shape[2:] == (1,) else shape

    def bad_bands_of(self, cube: Cube, orders: Mapping[int, np.ndarray]) -> set[int]:
        order = orders.get(len(self.shape) - 1)
        return set(cube.bad_bands if order is None else np.flatnonzero(np.isin(order, cube.bad_bands)).tolist())

    def completed_by(self, cube: Cube, name: str) -> "Layout":
        """Return the layout with whatever only this cube tells."""
        axes, shape = list(self.axes), self.shape_of(cube)
        for index, (found, known) in enumerate(zip(cube.axes, self.axes, strict=False)):
            if shape[index] == self.shape[index] and _rank(found) > _rank(known):
                axes[index] = _shared_part(found)
        if (tuple(axes), unit := self.unit or cube.unit) == (self.axes, self.unit):
            return self
        return replace(self, axes=tuple(axes), unit=unit, origin=name)


def _grid(axis: Axis) -> str:
    numbers = axis.coordinates or ()
    return f"{len(numbers)} bands from {numbers[0]:g} to {numbers[-1]:g}" if numbers else "none"


def _shared_part(axis: Axis) -> Axis:
    """Where a sample lies is its own affair, and so are band names that spell out a file's path."""
    has_path = any("\\" in label or label.count("/") > 1 for label in axis.labels or ())
    coordinates = axis.coordinates if axis.spectral else None
    return replace(axis, coordinates=coordinates, labels=None if has_path else axis.labels)


def _rank(axis: Axis) -> tuple[bool, ...]:
    """How much an axis tells."""
    return axis.spectral and bool(axis.coordinates), bool(axis.labels), bool(axis.spacing), bool(axis.name)


def _check_spacing(found: Axis, expected: Axis, subject: str, middle: str) -> None:
    sizes = [Axis(None, (axis.spacing,), axis.unit, True).wavelengths for axis in (found, expected) if axis.spacing]
    if len(sizes) < 2 or found.spectral or None in (standard_unit(found.unit), standard_unit(expected.unit)):
        return
    if sizes[0] is None or sizes[1] is None:  # not lengths, such as degrees
        if standard_unit(found.unit) != standard_unit(expected.unit):
            return
        sizes = [np.array(found.spacing), np.array(expected.spacing)]
    if np.ptp(np.log(np.array(sizes))) > np.log1p(_TOLERANCE):
        raise ValueError(
            f"{subject} a spacing of {found.spacing:g} {found.unit} {middle} {expected.spacing:g} {expected.unit}. "
            "Bring them to one grid, or give a common `size` when fitting."
        )


def _is_off(found: np.ndarray, expected: np.ndarray) -> np.ndarray:
    step = np.median(np.abs(np.diff(expected))) if len(expected) > 1 else 1.0
    return ~(np.abs(found - expected) <= _TOLERANCE * step)


def _order(found: Axis, expected: Axis, name: str, origin: str) -> np.ndarray | None:
    if found == expected:
        return None
    if found.spectral and expected.spectral and found.coordinates and expected.coordinates:
        return _order_by_wavelength(found, expected, name, origin)
    if not (found.labels and expected.labels) or found.labels == expected.labels:
        return None
    if sorted(found.labels) == sorted(expected.labels) and len(set(found.labels)) == len(found.labels):
        return np.array([found.labels.index(label) for label in expected.labels])
    # Names with nothing in common were made up by the writer, often from the file's own name.
    if set(found.labels) & set(expected.labels) - {""}:
        band = next(band for band, label in enumerate(found.labels) if label != expected.labels[band])
        raise ValueError(
            f"{name} has other bands: band {band + 1} is {found.labels[band]!r}, "
            f"but in {origin} it is {expected.labels[band]!r}."
        )
    return None


def _order_by_wavelength(found: Axis, expected: Axis, name: str, origin: str) -> np.ndarray | None:
    ours, theirs = np.array(found.coordinates), np.array(expected.coordinates)
    units = {standard_unit(found.unit), standard_unit(expected.unit)}
    if len(units - {None}) < 2 and not _is_off(ours, theirs).any():
        return None
    converted = found.wavelengths, expected.wavelengths
    if converted[0] is not None and converted[1] is not None:
        ours, theirs, unit = converted[0], converted[1], " nm"
    elif len(units - {None}) == 2:
        raise ValueError(f"{name} has wavelengths in {found.unit!r}, but {origin} has them in {expected.unit!r}.")
    else:
        unit = ""
    if not (off := _is_off(ours, theirs)).any():
        return None
    order = np.argsort(ours, kind="stable")[np.argsort(np.argsort(theirs, kind="stable"))]
    if not _is_off(ours[order], theirs).any():
        return order
    band = off.argmax()
    raise ValueError(
        f"{name} has other wavelengths: band {band + 1} is at {ours[band]:g}{unit}, "
        f"but in {origin} it is at {theirs[band]:g}{unit}."
    )


def _without_own_labels(axis: Axis, seen: Counter[frozenset[str]]) -> Axis:
    """Band names that only one of the cubes has often spell out that sample's id, which a model must not keep."""
    is_own = len(seen) > 1 and seen[frozenset(axis.labels or ())] == 1
    return replace(axis, labels=None) if is_own else axis


def agreed(described: Iterable[tuple[str, Cube]], resizing: bool = False, known: Layout | None = None) -> Layout:
    """Return all that these named cubes tell between them, or refuse the first that disagrees with another.

    Against a `known` layout, a cube may be in another order only where that layout tells the right one.
    """
    layout, bad_bands = known, set()
    labels: list[Counter[frozenset[str]]] = []
    for name, cube in described:
        layout = layout or Layout(cube.shape, origin=name)
        orders = layout.orders(cube, name, resizing)
        if known is not None and any(known.axes[index] != layout.axes[index] for index in orders):
            raise ValueError(f"{name} and {layout.origin} have their bands or wavelengths in different orders.")
        bad_bands |= layout.bad_bands_of(cube, orders)
        layout = layout.completed_by(cube, name)
        labels = labels or [Counter() for _ in layout.axes]
        for seen, axis in zip(labels, cube.axes, strict=False):
            if axis.labels:
                seen[frozenset(axis.labels)] += 1
    if layout is None:
        raise ValueError("There are no cubes to read.")
    axes = layout.axes if known else tuple(map(_without_own_labels, layout.axes, labels))
    return replace(layout, axes=axes, bad_bands=tuple(sorted(bad_bands)))
