"""Finding the cubes in a folder and loading them as one array of samples."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .cubes import FORMATS, cube_id, files_of, format_of, listed_bad_bands, read_with_metadata
from .formats._envi import DATA_SUFFIXES
from .prepare import Preparation, plan_preparation
from .stack import Progress, cache_file, stack

StrPath = str | os.PathLike[str]


def list_cubes(folder: StrPath, exclude: Sequence[StrPath] = ()) -> list[Path]:
    """Return the cubes directly in `folder`, sorted by name, with an ENVI pair given by its header.

    Hidden files, files of other kinds and the paths in `exclude` are skipped.
    """
    folder = Path(folder)
    if not folder.is_dir():
        raise NotADirectoryError(f"There is no folder {folder}.")
    skipped = {Path(path).resolve() for path in exclude}
    files = [
        path
        for path in sorted(folder.iterdir())
        if not path.name.startswith((".", "~$")) and not path.is_dir() and path.resolve() not in skipped
    ]
    cubes = [path for path in files if format_of(path) not in (None, "pair")]
    described = {name for path in cubes for name in (path.name, cube_id(path))}
    for path in files:
        if path.suffix.lower() == ".hdr":
            if path.stem not in described or _has_raw_data(path):  # else it describes a TIFF or the like
                files_of(path)  # reports a missing data file
                cubes.append(path)
        elif path.suffix.lower() in DATA_SUFFIXES and path.suffix.lower() not in (".dat", ".bin"):
            files_of(path)  # reports a missing header; .dat and .bin could be anything
    if not cubes:
        raise ValueError(
            f"{folder} holds no cubes: no file ends in .hdr, {', '.join(FORMATS)}. Subfolders are not searched."
        )
    seen: dict[str, Path] = {}
    for path in cubes:
        if (other := seen.setdefault(cube_id(path), path)) != path:
            raise ValueError(f"{other} and {path} have the same id, {cube_id(path)!r}. Move one of them.")
    return sorted(cubes)


def _has_raw_data(header: Path) -> bool:
    try:
        return format_of(files_of(header)[1]) == "pair"
    except FileNotFoundError:
        return False


def learn_preparation(paths: Sequence[StrPath], *, variable: str | None = None, **steps: Any) -> Preparation:
    """Return the preparation for the training cubes at `paths`; `plan_preparation` explains the steps.

    The first cube sets the shape and wavelengths, and a band that any cube marks as bad is left out.
    """
    files = _as_paths(paths)
    bad_bands = tuple({band for path in files for band in listed_bad_bands(path)})
    first = replace(read_with_metadata(files[0], variable), bad_bands=bad_bands)
    return plan_preparation(first, variable=variable, **steps)


def load_cubes(
    paths: Sequence[StrPath],
    preparation: Preparation,
    *,
    memory: int | None = None,
    cache_dir: StrPath | None = None,
    progress: Progress | None = None,
) -> np.ndarray:
    """Return the prepared cubes as one array of shape ``(len(paths), *preparation.output_shape)``.

    If that takes more than `memory` bytes, the cubes are decoded once into a file in `cache_dir`
    (by default the user's cache folder) and the result is a read-only `numpy.memmap` of it.
    `progress` is called with the number of cubes done and the number in all.
    """
    files = _as_paths(paths)
    cache = cache_file(cache_dir, (part for path in files for part in files_of(path)), preparation.to_dict())
    return stack(lambda index: read_prepared(files[index], preparation), len(files), memory, cache, progress)


def _as_paths(paths: Sequence[StrPath]) -> list[Path]:
    if len(paths) == 0:
        raise ValueError("There are no cubes to read.")
    return [Path(path) for path in paths]


def read_prepared(path: Path, preparation: Preparation) -> np.ndarray:
    return preparation.apply(read_with_metadata(path, preparation.variable), str(path))
