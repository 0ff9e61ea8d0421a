"""Finding the samples in a folder, or in a camera's export with a subfolder for each."""

import os
import re
import zipfile
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from ..camera.references import as_reference
from ..formats.opening import FORMATS, cube_id, format_of, refuse_binary_spectra
from ..formats.rasters.pairs import DATA_SUFFIXES, header_of, pair

Filter = Callable[[list[Path]], list[Path]]

MODEL_FORMAT = "nsktr-jax model"
# Specim's folder of counts. Those beside it hold results, previews and maps of bad pixels.
_CAPTURE = "capture"
# Headwall's name for counts, beside which it puts what it has made of them.
_RAW = re.compile(r"raw(_\d+)?|data", re.IGNORECASE)
# Without a header, .dat and .bin could be anything.
_NEED_A_HEADER = set(DATA_SUFFIXES) - {".dat", ".bin"}


def list_cubes(
    folder: Path,
    exclude: Sequence[Path] = (),
    pattern: str | None = None,
    keep_measurements: Filter = lambda texts: texts,
) -> list[Path]:
    """Return a folder's samples, sorted: those that match `pattern`, or else those of its layout.

    Hidden files, references, models and the paths in `exclude` are skipped.
    `keep_measurements` picks the text files that hold a matrix or a spectrum.
    """
    skipped = {path.resolve() for path in (*exclude, *filter(is_model_file, folder.glob("*.npz")))}
    if pattern is not None:
        return _matching(folder, pattern, skipped)
    lone: list[Path] = []
    for samples in _layouts(folder, skipped, keep_measurements):
        # One file, such as an overview, may lie beside the samples of a later layout.
        if len(samples) > 1:
            return samples
        lone = lone or samples
    if not lone:
        refuse_binary_spectra(path for place in (folder, *_subfolders(folder)) for path in _entries(place))
        raise ValueError(
            f"{folder} holds no cubes, matrices or spectra, in it or below it. They end in .hdr, {', '.join(FORMATS)}."
        )
    return lone


def _layouts(folder: Path, skipped: Collection[Path], keep_measurements: Filter) -> Iterator[list[Path]]:
    """The samples under each way of laying out a folder, in order of precedence. Each is listed only if it is due."""
    if is_one_capture(folder):
        yield _samples_of_capture(folder, skipped)
        return
    loose_cubes = [path for path in cubes_in(folder, skipped) if as_reference(path) is None]
    if any(map(_is_header, loose_cubes)):
        yield loose_cubes

    below = list(_subfolders(folder))
    cubes_below = {place: _samples_of_capture(place, skipped) for place in below}
    exported = sum(len(cubes) for place, cubes in cubes_below.items() if _is_exported(place))
    # Pictures may lie around an export, and one stray capture among loose cubes.
    if exported < min(2, len(loose_cubes)):
        yield loose_cubes
    yield [path for cubes in cubes_below.values() for path in cubes]
    yield keep_measurements(_texts_in(folder, skipped))
    yield keep_measurements([path for place in below for path in _texts_in(place, skipped)])


def _is_exported(folder: Path) -> bool:
    return _is_capture(folder) or any(map(as_reference, _entries(folder)))


def _matching(folder: Path, pattern: str, skipped: Collection[Path]) -> list[Path]:
    if Path(pattern).is_absolute() or not pattern:
        raise ValueError(f"`pattern` names files within {folder}, like '*.tif' or '**/*_T1w.nii.gz', not {pattern!r}.")
    files = [path for path in folder.glob(pattern) if not any(map(_is_hidden, path.relative_to(folder).parts))]
    files = [path for path in files if path.is_file() and path.resolve() not in skipped]
    files = [path for path in files if format_of(path) and as_reference(path) is None]
    if not (samples := {header_of(path) or path if format_of(path) == "pair" else path for path in files}):
        raise ValueError(f"No cube in {folder} matches the `pattern` {pattern!r}. For subfolders, start it with **/.")
    return sorted(samples)


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "~$", "__MACOSX"))


def _entries(folder: Path) -> list[Path]:
    return [path for path in sorted(folder.iterdir()) if not _is_hidden(path.name)]


def _is_header(path: Path) -> bool:
    return path.suffix.lower() == ".hdr"


def _is_capture(folder: Path) -> bool:
    return folder.name.lower() == _CAPTURE


def _subfolders(folder: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """The folders below this one that may hold samples. A link back up is not followed."""
    above |= {folder.resolve()}
    below = [path for path in _entries(folder) if path.is_dir() and path.resolve() not in above]
    below = [path for path in below if os.access(path, os.R_OK | os.X_OK)]
    for path in [*filter(_is_capture, below)] or below:
        if not any(map(_is_capture, _entries(path))):
            yield path
        yield from _subfolders(path, above)


def _files_in(folder: Path, skipped: Collection[Path]) -> list[Path]:
    return [path for path in _entries(folder) if not path.is_dir() and not (skipped and path.resolve() in skipped)]


def _texts_in(folder: Path, skipped: Collection[Path]) -> list[Path]:
    return [path for path in _files_in(folder, skipped) if format_of(path) == "text"]


def cubes_in(folder: Path, skipped: Collection[Path] = ()) -> list[Path]:
    """The cubes directly in a folder, with an ENVI pair given by its header.

    Half of a pair is listed too, so that opening it says what is missing.
    """
    files = _files_in(folder, skipped)
    whole = [path for path in files if format_of(path) not in (None, "pair", "text")]
    described = {name for path in whole for name in (path.name, cube_id(path))}
    headers = [path for path in files if _is_header(path) and (path.stem not in described or _has_raw_data(path))]
    orphans = [path for path in files if path.suffix.lower() in _NEED_A_HEADER and header_of(path) is None]
    return sorted([*whole, *headers, *orphans])


def _has_raw_data(header: Path) -> bool:
    """Tell the header of raw data from one that describes a TIFF or the like."""
    with suppress(FileNotFoundError):
        return format_of(pair(header)[1]) == "pair"
    return False


def _samples_of_capture(folder: Path, skipped: Collection[Path]) -> list[Path]:
    """A subfolder's cubes, without its references, previews and derived cubes."""
    cubes = {path: as_reference(path, bare=True) for path in cubes_in(folder, skipped)}
    samples = [path for path, reference in cubes.items() if reference is None]
    samples = [*filter(_is_header, samples)] or samples
    owners = {reference.owner for reference in cubes.values() if reference}
    raw = [path for path in samples if _is_header(path) and _RAW.fullmatch(cube_id(path))]
    raw = raw or [path for path in samples if cube_id(path).casefold() in owners and _is_capture(folder)]
    return raw if len(raw) == 1 else samples


def is_one_capture(folder: Path) -> bool:
    """Whether files named plain white and dark have one sample between them. Among more, they are samples."""
    names = {cube_id(path).lower() for path in _entries(folder)}
    return {"white", "dark"} <= names and len(_samples_of_capture(folder, ())) == 1


def is_model_file(path: Path) -> bool:
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return "header.npy" in archive.namelist() and MODEL_FORMAT.encode() in archive.open("header.npy").read(1000)
    return False


def places_of(paths: Sequence[Path], root: Path | None) -> list[str]:
    """Each sample's path without its ending, from `root` or else from the folder that holds them all."""
    top = root or os.path.commonpath([os.path.abspath(path.parent) for path in paths])
    places = [Path(os.path.relpath(path.parent, top), cube_id(path)).as_posix() for path in paths]
    seen: dict[str, Path] = {}
    for place, path in zip(places, paths, strict=True):
        if (other := seen.setdefault(place, path)) != path:
            raise ValueError(f"{other} and {path} have the same id, {place!r}. Move one, or choose with `pattern`.")
    return places


def sample_ids(places: Sequence[str], is_folder: bool) -> list[str]:
    """The first of these that tells all samples apart: their subfolders' names, their files' names, their paths."""
    steps = [[step for step in place.split("/") if step.lower() != _CAPTURE] or [place] for place in places]
    names = [[path[-1] for path in steps]]
    if is_folder and min(map(len, steps)) > 1:
        names.insert(0, [path[-2] for path in steps])
    return next((ids for ids in names if len(set(ids)) == len(places)), list(places))
