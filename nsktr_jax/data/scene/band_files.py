"""A scene that comes as one file for each band."""

import re
from collections.abc import Sequence
from dataclasses import replace
from os.path import commonprefix
from pathlib import Path
from statistics import mode
from typing import Any

import numpy as np

from ..cube.axes import Axis, standard_unit
from ..cube.record import Cube, NoData, Orientation
from ..disk.cache import scratch
from ..disk.limits import check_limit
from ..disk.notes import note, some
from ..formats.opening import cube_id, describe_cube, map_cube

# Landsat's B4, Sentinel-2's B8A and band_12.
_BAND = re.compile(r".*(?<![a-z\d])(b(?:and)?[ _-]?(\d+)(a?))(?![a-z\d])", re.IGNORECASE)
# A number that counts files. Those of swir1 or red_edge_2 belong to a band's name.
_COUNTER = re.compile(r"(?<!ir)(?<!ir_)(?<!edge)(?<!edge_)(?<!\d)\d+", re.IGNORECASE)


def _own_words(names: Sequence[str]) -> list[str]:
    """Each name without the words that all start or end with, such as their tile's. A bare 4 is B4."""
    words = [re.findall(r"\d+|[^\W\d_]+", name.casefold()) for name in names]
    start = len(commonprefix(words))
    end = len(commonprefix([own[::-1] for own in words]))
    labels = ["".join(own[start : len(own) - end] or own[-1:]) for own in words]
    return [f"B{label}" if label.isdecimal() else label for label in labels]


def _by_name(names: dict[Path, str], is_folder: bool) -> dict[Path, str]:
    """The labels of files that have no band numbers: in the order of their last numbers, if those differ."""
    patterns = {path: _COUNTER.sub("#", name) for path, name in names.items()}
    usual = mode(patterns.values())
    series = [path for path in names if patterns[path] == usual]
    paths = series if is_folder and len(series) > len(names) / 2 else list(names)
    labels = dict(zip(paths, _own_words([names[path] for path in paths]), strict=True))
    numbered = {int(last[1]): path for path in paths if (last := re.search(r"(\d+)\D*$", names[path]))}
    if len(numbered) == len(paths):
        return {path: labels[path] for _, path in sorted(numbered.items())}
    if is_folder:
        paths.sort(key=labels.__getitem__)
        note(f"These files of {paths[0].parent} are taken as its bands: {some([path.name for path in paths], 40)}.")
    return {path: labels[path] for path in paths}


def in_band_order(paths: Sequence[Path], is_folder: bool) -> dict[Path, str]:
    """Each band's file and label. A list keeps its order unless all its files have numbers."""
    names = {path: cube_id(path) for path in paths}
    found = {path: match for path in paths if (match := _BAND.match(names[path]))}
    keys: dict[Path, Any] = {path: (int(match[2]), match[3].lower()) for path, match in found.items()}
    if len(set(keys.values())) >= (2 if is_folder else len(paths)):
        labels = {path: found[path][1].upper() for path in sorted(found, key=keys.__getitem__)}
    else:
        labels = keys = _by_name(names, is_folder)
    twins = [path.name for path in labels if list(keys.values()).count(keys[path]) > 1]
    if twins and is_folder:
        raise ValueError(f"{some(twins)} name the same bands. Keep one file for each band.")
    if others := [path.name for path in paths if path not in labels]:
        note(f"Skipped, as their names have no band number: {some(others)}.")
    return dict.fromkeys(labels, "") if twins else labels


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
    dtype = np.result_type(*(cube.stored.dtype for cube in cubes.values()))
    dtype = dtype if as_stored else np.result_type(dtype, np.float32)
    check_limit(start, first.shape, dtype.itemsize)
    turn = first.orientation if first.grid else Orientation()
    planes = scratch((len(bands), *turn.unturned(np.empty((*first.shape[:2], 0))).shape[:2]), dtype)
    for plane, path in zip(planes, bands, strict=True):
        cube = map_cube(path, variable)
        plane[:] = turn.unturned(cube.arranged(np.asarray(cube.stored[:])) if as_stored else cube.values)[..., 0]
    found = [cube.wavelengths for cube in cubes.values()]
    nm = None if any(one is None for one in found) else tuple(float(one[0]) for one in found if one is not None)
    has_unit = nm and all(standard_unit(cube.axes[-1].unit) for cube in cubes.values())
    axis = Axis(
        None, nm, "nm" if has_unit else None, bool(nm), labels=tuple(bands.values()) if all(bands.values()) else None
    )
    sides = first.stored_axes[:2] if first.grid else first.axes[:2]
    whole = replace(first, stored=np.moveaxis(planes, 0, -1), stored_axes=(*sides, axis), orientation=turn, alpha=None)
    if not as_stored:
        return replace(whole, scale=1.0, offset=0.0, no_data=NoData(), bad_bands=())
    scale, offset = np.array([(cube.scale, cube.offset) for cube in cubes.values()], float).T
    bad_bands = tuple(band for band, cube in enumerate(cubes.values()) if cube.bad_bands)
    return replace(whole, scale=scale, offset=offset, bad_bands=bad_bands)
