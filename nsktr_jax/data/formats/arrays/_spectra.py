"""Finding the wavelengths and the bad bands that a file keeps beside an array."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ...cube.axes import Axis, standard_unit
from ...disk.notes import note
from . import _cf
from ._entries import Attributes, Container, groups_of, last_part, lookup, numbers, plain, text

BAND_NAMES = re.compile(r"(n|num|numberof)?(bands?|channels?)|spectral|spectrum")
SPECTRAL_NAMES = re.compile(
    r"(?P<light>excitation|emission|ex|em)?(band|cent(er|re|ral))*"
    r"(wavelengths?|(?P<inverse>wavenumbers?|wn)|wavelens?|wvls?|wls?|wavs?|waves?|lambdas?|bandcent(er|re)s?)"
    r"(cent(er|re)s?)?(?P<unit>nm|[uμ]m|microns?|(nano|micro)met(er|re)s?|cm1|angstroms?)?"
)
_SPECTRAL_UNITS = ("nm", "um", "mm", "cm", "m", "angstrom", "1/cm", "1/m")
_GOOD_BANDS = ("goodwavelengths", "goodbands", "bbl")


class _Vector(NamedTuple):
    """An entry or an attribute that may have one value per band."""

    name: str
    owner: str  # the entry itself, or the array or group that has it as an attribute
    size: int
    load: Callable[[], np.ndarray]
    attributes: Attributes
    dimension: str | None = None

    def part(self, group: str) -> str:
        """Return what a group of `SPECTRAL_NAMES` matches in the name."""
        match = SPECTRAL_NAMES.fullmatch(plain(self.name))
        return (match[group] or "") if match else ""


class Search:
    """A search around one array. What cannot be placed is left unknown, with a note unless it is `quiet`."""

    def __init__(self, container: Container, name: str, quiet: bool) -> None:
        self._container = container
        self._name = name
        self._array = container.entries[name]
        self._quiet = quiet
        self._vectors = list(self._all_vectors())

    def wavelengths(self, free: list[int]) -> dict[int, Axis]:
        """Return the spectral axes among those that are `free`. Excitation and emission each have their own."""
        vectors = [vector for vector in self._vectors if self._tells_wavelengths(vector)]
        coordinates = self._container.coordinates(self._name)
        found = {axis: vector for axis in free for vector in vectors if vector.owner == coordinates[axis]}
        lights = {vector.part("light") for vector in vectors} - {vector.part("light") for vector in found.values()}
        for light in sorted(lights):
            alike = [vector for vector in vectors if vector.part("light") == light]
            found |= self._only_fit(alike, [axis for axis in free if axis not in found], len(lights) == 1)
        axes = {index: self._axis(vector) for index, vector in found.items()}
        for index, vector in found.items():
            if not np.isfinite(vector.load()).all():
                self._ignore(vector, "some of its values are missing")
                del axes[index]
        return axes

    def bad_bands(self, free: list[int]) -> np.ndarray:
        """Return which bands are listed as bad, in a shape that broadcasts to the array's."""
        shape = [1] * len(self._array.shape)
        lists = [vector for vector in self._vectors if plain(vector.name) in _GOOD_BANDS]
        for axis, vector in self._only_fit(lists, free, prefer_last=True).items():
            shape[axis] = vector.size
            return (vector.load() == 0).reshape(shape)
        return np.zeros(shape, bool)

    def _all_vectors(self) -> Iterator[_Vector]:
        container = self._container
        holders = {group: container.group_attributes(group) for group in groups_of(self._name)}
        for owner, attributes in (holders | {self._name: self._array.attributes}).items():
            for key, value in attributes.items():
                if (SPECTRAL_NAMES.fullmatch(plain(key)) or plain(key) in _GOOD_BANDS) and numbers(value).size:
                    yield _Vector(key, owner, numbers(value).size, partial(numbers(value).astype, float), {})
        for key, entry in container.entries.items():
            if key != self._name and entry.is_vector and entry.dtype.kind in "biuf" and entry.size:
                along = entry.dimensions[0].name if len(entry.shape) == 1 else None
                load = partial(_cf.decoded, container, key)
                yield _Vector(last_part(key), key, entry.size, load, entry.attributes, along)

    def _tells_wavelengths(self, vector: _Vector) -> bool:
        titles = [text(vector.attributes.get(key)) or "" for key in ("standard_name", "long_name", "NAME")]
        for title in (vector.name, *titles):
            if SPECTRAL_NAMES.fullmatch(plain(title)) or re.search("radiation_wave(length|number)$", title):
                return True
        if not BAND_NAMES.fullmatch(plain(vector.name)) or standard_unit(self._unit(vector)) not in _SPECTRAL_UNITS:
            return False
        # A `wavelength_units` nearby does not apply to a count of bands, or to their numbers.
        offsets = set(vector.load() - np.arange(vector.size))
        return vector.size > 1 and offsets not in ({0}, {1})

    def _unit(self, vector: _Vector) -> str | None:
        if unit := text(lookup(vector.attributes, "units", "unit")) or vector.part("unit").replace("cm1", "1/cm"):
            return unit
        quantity = "wavenumber" if vector.part("inverse") else "wavelength"
        keys = [stem + ending for stem in (plain(vector.name), quantity) for ending in ("units", "unit")]
        told = [lookup(self._array.attributes, *keys)]
        entries = [key for key in self._container.entries if plain(last_part(key)) in keys]
        for group in dict.fromkeys([*groups_of(vector.owner), *groups_of(self._name)]):
            told += [self._container.load(key) for key in entries if next(groups_of(key)) == group]
            told.append(lookup(self._container.group_attributes(group), *keys))
        return next(filter(None, map(text, told)), "1/cm" if vector.part("inverse") else None)

    def _axis(self, vector: _Vector) -> Axis:
        return Axis(vector.name, tuple(vector.load().tolist()), self._unit(vector), spectral=True)

    def _fitting(self, vector: _Vector, free: list[int]) -> list[int]:
        """Return the axes that a vector could describe."""
        names = [dimension.name for dimension in self._array.dimensions]
        if vector.dimension and vector.dimension in names:
            free = [axis for axis in free if names[axis] == vector.dimension]
        elif vector.size == 1:  # a lone `lambda` is more likely a penalty
            free = [axis for axis in free if axis == len(names) - 1 and plain(vector.name).startswith("wavel")]
        return [axis for axis in free if self._array.shape[axis] == vector.size]

    def _only_fit(self, vectors: list[_Vector], free: list[int], prefer_last: bool) -> dict[int, _Vector]:
        """Return the one vector that fits, by its axis. A group that has any hides those outside it."""
        array = f"{self._container.shown(self._name)} {self._array.shape}"
        fits = [vector for vector in vectors if self._fitting(vector, free)]
        for scope in (self._name, *groups_of(self._name)):
            if inside := [vector for vector in fits if scope in (vector.owner, *groups_of(vector.owner))]:
                vector, *others = inside
                axes = self._fitting(vector, free)
                if not all(_agree(self._axis(vector), self._axis(other)) for other in others):
                    self._ignore(vector, f"{len(inside)} such vectors fit {array}, and they differ")
                elif len(axes) > 1 and not (prefer_last and axes[-1] == free[-1]):
                    self._ignore(vector, f"it fits several axes of {array}")
                else:
                    return {axes[-1]: vector}
                return {}
        cubes = [
            entry for entry in self._container.entries.values() if len(entry.shape) > 2 and entry is not self._array
        ]
        if vectors and vectors[0].size > 1 and not any(vectors[0].size in cube.shape for cube in cubes):
            self._ignore(vectors[0], f"its {vectors[0].size} wavelengths fit no band axis of {array}")
        return {}

    def _ignore(self, vector: _Vector, fault: str) -> None:
        if not self._quiet:
            note(f"In {self._container.path}, {vector.name} is ignored: {fault}.")


def _agree(one: Axis, other: Axis) -> bool:
    ours, theirs = one.wavelengths, other.wavelengths
    if ours is None or theirs is None:
        ours, theirs = np.array(one.coordinates), np.array(other.coordinates)
    return ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=1e-4)
