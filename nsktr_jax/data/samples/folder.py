"""Finding the samples in a folder, or in a camera's export with a subfolder for each."""

import functools
import os
import re
import zipfile
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from ..camera.references import References, Shelf, as_reference, references_of
from ..formats.opening import FORMATS, cube_id, format_of, refuse_binary_spectra
from ..formats.rasters.pairs import DATA_SUFFIXES, pair

StrPath = str | os.PathLike[str]

MODEL_FORMAT = "nsktr-jax model"
# Specim's folder of counts. Those beside it hold results, previews and maps of bad pixels.
_CAPTURE = "capture"
# Headwall's name for counts, beside which it puts what it has made of them.
_RAW = re.compile(r"raw(_\d+)?|data", re.IGNORECASE)


class NoCubes(ValueError):
    pass


def _entries(folder: Path) -> list[Path]:
    return [path for path in sorted(folder.iterdir()) if not path.name.startswith((".", "~$", "__MACOSX"))]


def _has_raw_data(header: Path, optional: bool) -> bool:
    """Tell the header of raw data from one that describes a TIFF or the like."""
    try:
        return format_of(pair(header)[1]) == "pair"
    except FileNotFoundError:
        if optional:
            return False
        raise


def _cubes_in(folder: Path, skipped: Collection[Path] = (), only_references: bool = False) -> list[Path]:
    """The cubes directly in a folder, with an ENVI pair given by its header."""
    files = [path for path in _entries(folder) if not only_references or as_reference(path, bare=True)]
    files = [path for path in files if not path.is_dir() and not (skipped and path.resolve() in skipped)]
    cubes = [path for path in files if format_of(path) not in (None, "pair", "text")]
    described = {name for path in cubes for name in (path.name, cube_id(path))}
    for path in files:
        if path.suffix.lower() == ".hdr":
            if _has_raw_data(path, optional=path.stem in described):
                cubes.append(path)
        elif path.suffix.lower() in DATA_SUFFIXES and path.suffix.lower() not in (".dat", ".bin"):
            pair(path)  # reports a missing header; .dat and .bin could be anything
    return sorted(cubes)


def _texts_in(folder: Path, skipped: Collection[Path]) -> list[Path]:
    return [
        path
        for path in _entries(folder)
        if path.is_file() and format_of(path) == "text" and path.resolve() not in skipped
    ]


def _samples_of_capture(folder: Path, skipped: Collection[Path]) -> list[Path]:
    """A subfolder's cubes, without its references, previews and derived cubes."""
    cubes = {path: as_reference(path, bare=True) for path in _cubes_in(folder, skipped)}
    samples = [path for path, reference in cubes.items() if reference is None]
    samples = [path for path in samples if path.suffix.lower() == ".hdr"] or samples
    owners = {reference.owner for reference in cubes.values() if reference}
    raw = [path for path in samples if _RAW.fullmatch(cube_id(path))]
    raw = raw or [path for path in samples if cube_id(path).casefold() in owners and _is_capture(folder)]
    return raw if len(raw) == 1 else samples


def _subfolders(folder: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """The folders below this one that may hold samples. A link back up is not followed."""
    above |= {folder.resolve()}
    below = [path for path in _entries(folder) if path.is_dir() and path.resolve() not in above]
    below = [path for path in below if os.access(path, os.R_OK | os.X_OK)]
    for path in [*filter(_is_capture, below)] or below:
        if not any(map(_is_capture, _entries(path))):
            yield path
        yield from _subfolders(path, above)


def _is_capture(folder: Path) -> bool:
    return folder.name.lower() == _CAPTURE


def list_cubes(folder: StrPath, exclude: Sequence[StrPath] = ()) -> list[Path]:
    """Return a folder's samples, sorted: its cubes, or else its subfolders', or else its or their text files.

    Hidden files, references, files of other kinds and the paths in `exclude` are skipped.
    """
    folder = Path(folder)
    if not folder.is_dir():
        raise NotADirectoryError(f"There is no folder {folder}.")
    skipped = {Path(path).resolve() for path in (*exclude, *filter(is_model_file, folder.glob("*.npz")))}
    cubes = [path for path in _cubes_in(folder, skipped) if as_reference(path) is None]
    if {"white", "dark"} < {cube_id(path).lower() for path in cubes} and len(
        one := _samples_of_capture(folder, skipped)
    ) == 1:
        return one
    if not any(path.suffix.lower() == ".hdr" for path in cubes):
        below, texts = list(_subfolders(folder)), _texts_in(folder, skipped)
        # Pictures and tables may lie around a camera's export, and a stray subfolder among loose samples.
        exported = [child for child in below if _is_capture(child) or any(map(as_reference, _entries(child)))]
        if not cubes or len(exported) >= len(cubes):
            cubes = [
                path for child in (below if not cubes else exported) for path in _samples_of_capture(child, skipped)
            ]
            cubes = texts if not exported and len(texts) > len(cubes) else cubes
            cubes = cubes or [path for subfolder in below for path in _texts_in(subfolder, skipped)]
    if not cubes:
        refuse_binary_spectra(path for subfolder in (folder, *_subfolders(folder)) for path in _entries(subfolder))
        raise NoCubes(f"{folder} holds no cubes: no file in it or below it ends in .hdr, {', '.join(FORMATS)}.")
    seen: dict[str, Path] = {}
    for name, path in zip(sample_ids(cubes, folder), cubes, strict=True):
        if (other := seen.setdefault(name, path)) != path:
            raise ValueError(f"{other} and {path} have the same id, {name!r}. Move one of them.")
    return cubes


def is_model_file(path: Path) -> bool:
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return "header.npy" in archive.namelist() and MODEL_FORMAT.encode() in archive.open("header.npy").read(1000)
    return False


def sample_ids(paths: Sequence[Path], root: Path | None) -> list[str]:
    """The names of the samples' folders, if each has its own below `root`, and otherwise those of their files."""
    folders = [path.parent.parent if _is_capture(path.parent) else path.parent for path in paths]
    names = [folder.name for folder in folders]
    if root is not None and root not in folders and len(set(names)) == len(paths):
        return names
    return [cube_id(path) for path in paths]


def find_references(
    paths: Sequence[Path], root: Path | None, given: Mapping[str, Path | None]
) -> dict[Path, References]:
    """Each sample's references, from its own folder or the nearest above it within `root`."""
    samples: dict[Path, list[Path]] = {}
    for path in paths:
        samples.setdefault(path.parent, []).append(path)

    @functools.cache
    def shelf(folder: Path) -> Shelf:
        listed = samples.get(folder, [])
        # Outside an export, files named white and dark are references only if they have one sample between them.
        plain = {"white", "dark"} <= {cube_id(path).lower() for path in _entries(folder)}
        bare = root not in (None, folder) or (plain and len(_samples_of_capture(folder, ())) == 1)
        found = [as_reference(path, bare) for path in _cubes_in(folder, only_references=True) if path not in listed]
        # The others tell whose references are whose, also if only one sample is asked for.
        return Shelf([*filter(None, found)], [path for path in _entries(folder) if not as_reference(path, bare)])

    def shelves(path: Path) -> list[Shelf]:
        above = [] if root is None else [folder for folder in path.parent.parents if folder.is_relative_to(root)]
        return [shelf(folder) for folder in (path.parent, *above)]

    return references_of(paths, shelves, given)
