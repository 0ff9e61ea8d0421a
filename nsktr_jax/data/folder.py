"""Finding the cubes in a folder."""

import os
from collections.abc import Sequence
from pathlib import Path

from .cubes import FORMATS, cube_id, format_of
from .formats._pairs import DATA_SUFFIXES, pair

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
            if _has_raw_data(path, optional=path.stem in described):
                cubes.append(path)
        elif path.suffix.lower() in DATA_SUFFIXES and path.suffix.lower() not in (".dat", ".bin"):
            pair(path)  # reports a missing header; .dat and .bin could be anything
    if not cubes:
        raise ValueError(
            f"{folder} holds no cubes: no file ends in .hdr, {', '.join(FORMATS)}. Subfolders are not searched."
        )
    seen: dict[str, Path] = {}
    for path in cubes:
        if (other := seen.setdefault(cube_id(path), path)) != path:
            raise ValueError(f"{other} and {path} have the same id, {cube_id(path)!r}. Move one of them.")
    return sorted(cubes)


def _has_raw_data(header: Path, optional: bool) -> bool:
    """Tell the header of raw data from one that describes a TIFF or the like."""
    try:
        return format_of(pair(header)[1]) == "pair"
    except FileNotFoundError:
        if optional:
            return False
        raise
