"""Finding the wavelengths and the bad bands that a file keeps beside an array."""

import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import groupby

import numpy as np

from ...cube.axes import Axis, standard_unit
from . import _cf
from ._entries import Attributes, Container, groups_of, joined, last_part, lookup, numbers, plain, text

BAND_NAMES = re.compile(r"(n|num|numberof)?(bands?|channels?)|spectral|spectrum")
_NAMES = re.compile(
    r"(?P<light>excitation|emission|ex|em)?(band|cent(er|re|ral))*"
    r"(?P<stem>wavelengths?|wavenumbers?|wavelens?|wvls?|wls?|wavs?|waves?|wn|lambdas?|bandcent(er|re)s?)"
    r"(cent(er|re)s?)?(?P<unit>nm|[uμ]m|microns?|(nano|micro)met(er|re)s?|cm1|angstroms?)?"
)
_SPECTRAL_UNITS = ("nm", "um", "mm", "cm", "m", "angstrom", "1/cm", "1/m")
_GOOD_BANDS = ("goodwavelengths", "goodbands", "bbl")


@dataclass(frozen=True)
class _Vector:
    """An entry or an attribute that may have one value per band."""

    name: str
    owner: str  # the entry itself, or the array that has it as an attribute
    size: int
    distance: int
    load: Callable[[], np.ndarray]
    attributes: Attributes
    axis: int | None = None  # where the file's dimensions put it


def is_spectral_name(name: str) -> bool:
    return bool(_NAMES.fullmatch(plain(name)))


def _vectors(container: Container, name: str, above: Attributes) -> Iterator[_Vector]:
    array, groups = container.entries[name], list(groups_of(name))
    for distance, attributes in ((-1, array.attributes), (1, above)):
        for key, value in attributes.items():
            if (is_spectral_name(key) or plain(key) in _GOOD_BANDS) and (values := numbers(value)).size:
                yield _Vector(key, name, values.size, distance, partial(values.astype, float), {})
    names, scales = [item.name for item in array.dimensions], [item.scale for item in array.dimensions]
    for key, entry in container.entries.items():
        if key == name or not entry.is_vector or entry.dtype.kind not in "biuf" or not entry.size:
            continue
        title, parents = plain(last_part(key)), list(groups_of(key))
        is_named = key in scales or title in _GOOD_BANDS or _NAMES.fullmatch(title) or BAND_NAMES.fullmatch(title)
        if not is_named and not (any(names) and _has_spectral_title(entry.attributes)):
            continue
        along = entry.dimensions[0].name if len(entry.shape) == 1 else None
        axis = scales.index(key) if key in scales else names.index(along) if along and along in names else None
        # A step down costs less than a step up, so that an array's own subgroups come before its neighbours.
        distance = -2 if key in scales else 100 * len({*groups} - {*parents}) + 2 * len({*parents} - {*groups})
        yield _Vector(
            last_part(key), key, entry.size, distance, partial(_cf.decoded, container, key), entry.attributes, axis
        )


def _unit(container: Container, name: str, vector: _Vector, above: Attributes) -> str | None:
    match = _NAMES.fullmatch(plain(vector.name))
    if unit := text(lookup(vector.attributes, "units", "unit")):
        return unit
    if match and match["unit"]:
        return "1/cm" if match["unit"] == "cm1" else match["unit"]
    is_wavenumber = bool(match and match["stem"].startswith(("wavenumber", "wn")))
    stems = (plain(vector.name), "wavenumber" if is_wavenumber else "wavelength")
    keys = [stem + ending for stem in stems for ending in ("units", "unit")]
    if unit := text(lookup(container.entries[name].attributes, *keys)):
        return unit
    for group in dict.fromkeys([*groups_of(vector.owner), *groups_of(name)]):
        for key, entry in container.entries.items():
            is_beside = entry.dtype.kind in "OSUT" and key == joined(group, last_part(key))
            if is_beside and plain(last_part(key)) in keys and (unit := text(entry.load())):
                return unit
        if unit := text(lookup(container.group_attributes(group), *keys)):
            return unit
    return "1/cm" if is_wavenumber else None


def _has_spectral_title(attributes: Attributes) -> bool:
    titles = (text(attributes.get(key)) or "" for key in ("standard_name", "long_name", "NAME"))
    return any(is_spectral_name(title) or re.search("radiation_wave(length|number)$", title) for title in titles)


def _tells_wavelengths(vector: _Vector, unit: str | None) -> bool:
    if is_spectral_name(vector.name) or _has_spectral_title(vector.attributes):
        return True
    return bool(BAND_NAMES.fullmatch(plain(vector.name))) and standard_unit(unit) in _SPECTRAL_UNITS


def _fitting(vector: _Vector, shape: tuple[int, ...], free: list[int]) -> list[int]:
    """Return the axes that a vector could describe. The last axis wins over any other."""
    axes = [axis for axis in free if shape[axis] == vector.size and vector.axis in (None, axis)]
    if vector.size == 1 and vector.axis is None:  # a lone `lambda` is more likely a penalty
        return [axis for axis in axes if axis == len(shape) - 1 and plain(vector.name).startswith("wavel")]
    return axes[-1:] if free[-1:] == axes[-1:] else axes


def find(
    container: Container, name: str, above: Attributes, free: list[int], quiet: bool
) -> tuple[dict[int, Axis], tuple[int, np.ndarray] | None]:
    """Return the spectral axes among the axes `free`, and an axis with its bad bands if any are listed."""
    shape = container.entries[name].shape
    vectors = sorted(
        _vectors(container, name, above),
        key=lambda vector: (vector.distance, not plain(vector.name).startswith("wavelength"), vector.name),
    )
    lights: dict[str, list[tuple[_Vector, str | None]]] = {}
    for vector in vectors:
        if plain(vector.name) not in _GOOD_BANDS:
            unit, match = _unit(container, name, vector, above), _NAMES.fullmatch(plain(vector.name))
            if _tells_wavelengths(vector, unit) and not _counts_bands(vector):
                lights.setdefault((match and match["light"]) or "", []).append((vector, unit))

    found: dict[int, Axis] = {}
    for _, listed in sorted(lights.items()):
        if placed := _place(container, name, listed, [axis for axis in free if axis not in found], quiet):
            found[placed[0]] = placed[1]
    for vector in vectors:
        if plain(vector.name) in _GOOD_BANDS and len(axes := _fitting(vector, shape, sorted(found) or free)) == 1:
            return found, (axes[0], vector.load() == 0)
    return found, None


def _counts_bands(vector: _Vector) -> bool:
    """Tell band numbers, to which a `wavelength_units` nearby does not apply."""
    if not BAND_NAMES.fullmatch(plain(vector.name)):
        return False
    values = vector.load()
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all()) or vector.size == 1


def _place(
    container: Container, name: str, listed: list[tuple[_Vector, str | None]], free: list[int], quiet: bool
) -> tuple[int, Axis] | None:
    """Return the nearest vector that fits, and its axis."""
    shape = container.entries[name].shape

    def warn(vector: _Vector, fault: str) -> None:
        if not quiet:
            warnings.warn(f"In {container.path}, {vector.name} is ignored: {fault}.", stacklevel=2)

    fits = [(vector, unit, axes) for vector, unit in listed if (axes := _fitting(vector, shape, free))]
    for _, equally_near in groupby(fits, lambda fit: fit[0].distance):
        (vector, unit, axes), *rivals = equally_near
        values = vector.load()
        if len(axes) > 1:
            warn(vector, f"it fits several axes of {container.shown(name)} {shape}")
        elif not np.isfinite(values).all():
            warn(vector, "some of its values are missing")
        elif any(rival.name == vector.name and not np.array_equal(rival.load(), values) for rival, *_ in rivals):
            warn(vector, f"several of that name fit {container.shown(name)}, and they differ")
        else:
            return axes[0], Axis(vector.name, tuple(values.tolist()), unit, spectral=True)
        return None
    others = {
        n for key, entry in container.entries.items() if key != name and len(entry.shape) > 2 for n in entry.shape
    }
    if (vector := listed[0][0]).size > 1 and vector.size not in others:  # else it is another cube's
        warn(vector, f"its {vector.size} wavelengths fit no band axis of {container.shown(name)} {shape}")
    return None
