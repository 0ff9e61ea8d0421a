"""Which of a file's arrays is meant."""

import re
from collections.abc import Collection

from ...disk.limits import FileError
from ._entries import Container, Entry, groups_of, joined, last_part, text


def matches(container: Container, variable: str, names: Collection[str]) -> list[str]:
    """Return the names that are `variable`, or else end in it. MATLAB's `a.b`, `a{1}` and `a(1)` are paths."""
    wanted = str(variable).lstrip("/")
    spellings = [wanted, re.sub(r"[.{(]", "/", re.sub(r"[})]", "", wanted))]
    if container.is_matlab:  # a cell with one array goes by its own name
        spellings.append(spellings[1].removesuffix("/1"))
    for spelling in spellings:
        if found := [spelling] if spelling in names else [name for name in names if name.endswith(f"/{spelling}")]:
            return found
    return []


def stacks_called(container: Container, wanted: str) -> list[str]:
    """Return the arrays of several axes that match, in any letter case if none does as it is."""
    stacks = [name for name, entry in container.entries.items() if len(entry.shape) > 1]
    lowered = {name.lower(): name for name in stacks}
    return matches(container, wanted, stacks) or [lowered[name] for name in matches(container, wanted.lower(), lowered)]


def array_beside(container: Container, wanted: str, samples: str, taken: Collection[str | None] = ()) -> str | None:
    """Return what has this name, in any letter case, in the samples' group or the closest above."""
    structs = {group for name in container.entries for group in groups_of(name)} - set(groups_of(samples))
    names = {*container.entries, *container.unreadable, *structs} - {samples, *taken}
    for group in groups_of(samples):
        exact = joined(group, wanted)
        if alike := [name for name in names if name.lower() == exact.lower()]:
            return exact if exact in alike else min(alike)
    return None


def named_array(container: Container, wanted: str, option: str, samples: str | None = None) -> str:
    """Return the array of a data set that an option names: the samples, or one that goes with `samples`."""
    if samples and (beside := array_beside(container, wanted, samples)):
        return beside
    names = matches(container, wanted, container.entries)
    if samples is None:
        names = stacks_called(container, wanted) or names
    if len(names) == 1:
        return names[0]
    container.refuse_unreadable(matches(container, wanted, container.unreadable))
    fault = f"several arrays {wanted!r}" if names else f"no array {wanted!r}{'' if samples else ' of samples'}"
    raise FileError(f"{container.path} has {fault}. It holds: {container.listing(names)}. Name one as `{option}`.")


def mask_of(container: Container, name: str) -> str | None:
    """Return the `mask` that goes with `data` as in `numpy.ma`. Any other mask could mean valid or invalid."""
    key = joined(next(groups_of(name)), "mask")
    if last_part(name) != "data" or container.is_matlab or (mask := container.entries.get(key)) is None:
        return None
    return key if mask.dtype.kind == "b" and mask.shape == container.entries[name].shape else None


def choose(container: Container, variable: str | None) -> str:
    """Return the array asked for, or the file's only cube."""
    arrays = {name: entry for name, entry in container.entries.items() if entry.is_numeric}
    if variable is None:
        names = _candidates(container, arrays)
        if all(arrays[name].is_vector for name in names):  # the cube may be in what cannot be read
            container.refuse_unreadable(container.unreadable)
    elif not (names := matches(container, variable, arrays)):
        for part in (variable, re.split(r"[./]", str(variable))[0]):
            container.refuse_unreadable(matches(container, part, container.unreadable))
        groups = matches(container, variable, {group for name in arrays for group in groups_of(name)})
        if len(groups) == 1:
            names = _candidates(container, {name: arrays[name] for name in arrays if groups[0] in groups_of(name)})
    if len(names) == 1:
        return names[0]
    if not arrays:
        raise FileError(f"{container.path} holds no numeric array.")
    if variable is None:
        raise FileError(f"{container.path} holds several arrays. Name one as `variable`: {container.listing(arrays)}.")
    raise FileError(
        f"{container.path} has no single numeric array {variable!r}. It holds: {container.listing(arrays)}."
    )


def _candidates(container: Container, arrays: dict[str, Entry]) -> list[str]:
    names = [name for name, entry in arrays.items() if entry.size > 1] or list(arrays)
    cubes = [name for name in names if not arrays[name].is_vector]
    if len(cubes) > 1:
        helpers = {mask_of(container, name) for name in cubes}
        for name, entry in arrays.items():
            for key in ("coordinates", "bounds"):
                helpers |= {container.nearest(item, name) for item in (text(entry.attributes.get(key)) or "").split()}
        cubes = [name for name in cubes if name not in helpers]
    # A struct of settings does not compete with an array beside it that outdoes all it holds.
    outside = [name for name in names if not (container.is_matlab and "/" in name)]
    if len(outside) == 1 and outside[0] in cubes:
        others = [arrays[name] for name in cubes if name != outside[0]]
        if all(other.size < arrays[outside[0]].size and len(other.shape) < 3 for other in others):
            return outside
    return cubes or names
