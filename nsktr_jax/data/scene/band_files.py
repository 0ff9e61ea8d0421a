"""A scene that comes as one file for each band."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..cube.axes import Axis
from ..cube.record import Cube, NoData
from ..disk.cache import scratch
from ..disk.limits import check_limit
from ..disk.notes import note, some
from ..formats.opening import cube_id, describe_cube, map_cube

# Landsat's B4, Sentinel-2's B8A and band_12; or else the number that a name ends in.
_NUMBERS = r".*(?<![a-z\d])(b(?:and)?[ _-]?(\d+)(a?))(?![a-z\d]).*", r"(?:.*\D)?((\d+)())\D*"


def in_band_order(paths: Sequence[Path], is_folder: bool) -> dict[Path, str]:
    """Each band's file and name. A list keeps its order unless all its files have numbers."""
    for pattern in _NUMBERS:
        found = {path: match for path in paths if (match := re.fullmatch(pattern, cube_id(path), re.IGNORECASE))}
        numbers = {path: (int(match[2]), match[3].lower()) for path, match in found.items()}
        if len(found) == len(paths) == len(set(numbers.values())) or (is_folder and found):
            break
    else:
        if is_folder:
            raise ValueError(f"The files in {paths[0].parent} have no band numbers, such as B4. Give them as a list.")
        return dict.fromkeys(paths, "")
    if twins := [path.name for path in found if [*numbers.values()].count(numbers[path]) > 1]:
        raise ValueError(f"{some(twins)} share band numbers. Keep one file for each band, or give them as a list.")
    if others := [path.name for path in paths if path not in found]:
        note(f"Skipped, as their names have no band number: {some(others)}.")
    return {path: found[path][1].upper() * (pattern == _NUMBERS[0]) for path in sorted(found, key=numbers.__getitem__)}


def stacked(bands: dict[Path, str], variable: str | None) -> Cube:
    """The bands as one cube. Their stored values are kept if all mark no data in one way."""
    cubes = {path: describe_cube(path, variable) for path in bands}
    start, first = next(iter(cubes.items()))
    for path, cube in cubes.items():
        if cube.shape[2:] != (1,):
            raise ValueError(f"{path} has shape {cube.shape}, but an image of labels goes with files of one band each.")
        if (cube.shape, cube.georeference, cube.grid) != (first.shape, first.georeference, first.grid):
            raise ValueError(f"{path} lies on another grid than {start}. Resample it, or leave it out.")
    ways = [(cube.no_data.marks, cube.no_data.valid_range, cube.no_data.mask is None) for cube in cubes.values()]
    as_stored = len(set(map(repr, ways))) == 1 and first.no_data.mask is None and first.stored.shape[2] == 1
    dtype = np.result_type(*(cube.stored.dtype for cube in cubes.values()), *[np.float32] * (not as_stored))
    check_limit(start, first.shape, dtype.itemsize)
    turn = first.orientation if first.grid else type(first.orientation)()
    planes = scratch((len(bands), *turn.unturned(np.empty((*first.shape[:2], 0))).shape[:2]), dtype)
    for plane, path in zip(planes, bands, strict=True):
        cube = map_cube(path, variable)
        plane[:] = turn.unturned(cube.arranged(np.asarray(cube.stored[:])) if as_stored else cube.values)[..., 0]
    found = [cube.wavelengths for cube in cubes.values()]
    nm = None if any(one is None for one in found) else tuple(float(one[0]) for one in found if one is not None)
    axis = Axis(None, nm, "nm" if nm else None, bool(nm), labels=tuple(bands.values()) if all(bands.values()) else None)
    sides = first.stored_axes[:2] if first.grid else first.axes[:2]
    whole = replace(first, stored=np.moveaxis(planes, 0, -1), stored_axes=(*sides, axis), orientation=turn, alpha=None)
    if not as_stored:
        return replace(whole, scale=1.0, offset=0.0, no_data=NoData(), bad_bands=())
    scale, offset = np.array([(cube.scale, cube.offset) for cube in cubes.values()], float).T
    bad_bands = tuple(band for band, cube in enumerate(cubes.values()) if cube.bad_bands)
    return replace(whole, scale=scale, offset=offset, bad_bands=bad_bands)
