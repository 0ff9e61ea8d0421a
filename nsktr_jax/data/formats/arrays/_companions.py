"""The arrays that go with a data set's samples. Each has a role, which is also its default name."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from ...disk.limits import FileError, native
from ...disk.notes import note
from . import _cf
from ._choice import array_beside, named_array
from ._entries import Container, groups_of, joined, last_part, lookup, text

# The option that names the array of each role. Weights have none, and follow a target that is named as `y`.
_OPTIONS = {"y": "target", "groups": "groups", "covariates": "covariates", "ids": "id_column", "sample_weight": ""}


def are_beside(container: Container, samples: str) -> bool:
    entries = [container.entries[key] for key in _defaults(container, samples).values() if key in container.entries]
    return any(container.entries[samples].shape[0] in entry.shape for entry in entries)


def read(container: Container, samples: str, named: Mapping[str, Sequence[str]]) -> dict[str, dict[str, np.ndarray]]:
    """Return the columns of each role by their titles: those of the arrays `named`, or else of its default array."""
    keys: dict[str, dict[str, str]] = {role: {} for role in _OPTIONS}
    for role, titles in named.items():
        keys[role] = {title: named_array(container, title, _OPTIONS[role], samples) for title in titles}
    defaults = _defaults(container, samples)
    is_confirmed = defaults.get("y") in keys["y"].values()
    companions = {*defaults.values(), *keys["y"].values(), *keys["covariates"].values()}
    for role, key in defaults.items():
        if keys[role]:
            continue
        if is_confirmed or _belongs_to(container, key, samples, companions):
            keys[role] = {role: key}
            continue
        advice = f" If it is theirs, name it as `{_OPTIONS[role]}`." if _OPTIONS[role] else ""
        note(
            f"In {container.path}, {container.shown(key)} is left out: it may go with other samples than "
            f"{container.shown(samples)}. The file holds: {container.listing()}.{advice}"
        )
    return {role: _columns(container, role, keys[role], samples) for role in keys}


def with_column(container: Container, samples: str, title: str) -> str | None:
    """The array whose column `read` would title so. A vector's title is its name, and a matrix's adds a number."""
    count = container.entries[samples].shape[0]
    stems = [title[:end] for end in range(len(title) - 1, 0, -1) if re.fullmatch(r"\d+", title[end:])]
    for name in (title, *stems):
        try:
            entry = container.entries.get(named_array(container, name, "", samples))
        except FileError:
            continue
        if entry is not None and count in entry.shape and entry.is_vector == (name == title):
            return name
    return None


def _defaults(container: Container, samples: str) -> dict[str, str]:
    # The coordinates of an image's rows are often called y too.
    coordinates = container.coordinates(samples)
    first_axis = container.entries[samples].dimensions[0].name
    taken = coordinates if first_axis == "y" else coordinates[1:]
    found = {role: array_beside(container, role, samples, taken) for role in _OPTIONS}
    if found["ids"] is None and coordinates[0] and not container.entries[coordinates[0]].is_numeric:
        found["ids"] = coordinates[0]  # the samples' own coordinate, if it is names and no mere count
    return {role: key for role, key in found.items() if key}


def _belongs_to(container: Container, key: str, samples: str, companions: set[str]) -> bool:
    """An array with a default name goes with the `X` of its group, or else with the only samples that it fits."""
    group = next(groups_of(key))
    if samples.lower() == joined(group, "X").lower() or key not in container.entries:
        return True
    stack, entry = container.entries[samples], container.entries[key]
    if stack.dimensions[0].name and entry.dimensions and entry.dimensions[0].name:
        return stack.dimensions[0].name in [dimension.name for dimension in entry.dimensions]
    count = entry.size if entry.is_vector else entry.shape[0]
    for name, other in container.entries.items():
        if name == samples or name in companions or other.is_vector or group not in groups_of(name):
            continue
        is_alike = last_part(name).lower() == "x" or len(other.shape) == len(stack.shape)
        if is_alike and other.shape[0] == count and other.dtype.kind in "iuf":
            return False
    return stack.shape[0] == count


def _columns(container: Container, role: str, keys: Mapping[str, str], samples: str) -> dict[str, np.ndarray]:
    columns = {}
    for title, key in keys.items():
        values = _by_sample(container, role, key, samples)
        if values.ndim == 1:
            columns[title] = values
        else:
            columns |= {f"{title}{index}": column for index, column in enumerate(values.T)}
    return columns


def _by_sample(container: Container, role: str, key: str, samples: str) -> np.ndarray:
    """Return a vector, or a matrix for several targets or covariates."""
    where = f"In {container.path}, {container.shown(key)}"
    container.refuse_unreadable([key])
    if key not in container.entries:
        raise FileError(f"{where} is not a plain array of numbers or text.")
    stack, values = container.entries[samples], _decoded(container, role, key)
    sample_axes = [dimension.name for dimension in stack.dimensions]
    own_axes = [dimension.name for dimension in container.entries[key].dimensions]
    if sample_axes[0] and sample_axes[0] in own_axes:
        values = np.moveaxis(values, own_axes.index(sample_axes[0]), 0)
    elif own_axes and own_axes[0] and own_axes[0] in sample_axes:
        raise FileError(f"{where} runs along {own_axes[0]!r}, which must be the first axis of the samples.")
    if values.shape in ((stack.shape[0], 1), (1, stack.shape[0])):  # MATLAB has no vectors
        values = values.ravel()
    if values.shape[:1] != stack.shape[:1] or values.ndim > (2 if role in ("y", "covariates") else 1):
        raise FileError(
            f"{where} has shape {values.shape} but the samples have shape {stack.shape}. "
            f"Both need one entry per sample along their first axis. The file holds: {container.listing()}."
        )
    return native(values)


def _decoded(container: Container, role: str, key: str) -> np.ndarray:
    """Return physical values with NaN for no data, unless they are names or classes, which have no NaN."""
    where, entry = f"In {container.path}, {container.shown(key)}", container.entries[key]
    values = container.load(key)
    if values.dtype.kind in "biuf":
        cube = _cf.described(container, key, values)
        is_class = role == "y" and values.dtype.kind != "f" and not cube.is_packed
        missing = cube.no_data.find(cube.stored)
        if missing is None or not (is_class or role in ("groups", "ids")):
            return cube.decoded()
    elif role in ("y", "groups", "ids") and all(isinstance(item, str | bytes) for item in values.flat):
        values = np.reshape([text(item) or "" for item in values.flat], values.shape)
        marks = [text(lookup(entry.attributes, name)) or "" for name in ("fillvalue", "missingvalue")]
        missing = np.isin(values, ["", *marks])
    else:
        raise FileError(f"{where} cannot hold values of type {values.dtype}.")
    if missing.any():
        raise FileError(
            f"{where} is marked as missing in {missing.sum()} of its {missing.size} entries, "
            f"first at index {np.flatnonzero(missing)[0]}. Remove those samples or give them a value."
        )
    return values
