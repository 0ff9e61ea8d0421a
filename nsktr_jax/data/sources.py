"""The kinds of data that a path may hold, and the samples of each, not yet read."""

import enum
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from .dataset import Dataset
from .disk.notes import note, some
from .disk.watch import Watch
from .formats.data_sets import holds_samples, is_plain_folder
from .formats.opening import files_of, format_of, is_library, open_library, refuse_binary_spectra
from .prepare.masks import MaskImage, parse_mask
from .samples.calibrating import Calibrating
from .samples.collection import Samples, open_watched
from .samples.files import CubeFile
from .samples.folder import list_cubes, places_of, sample_ids
from .samples.join import Name
from .tables.columns import label_text
from .tables.labels import Columns
from .tables.spectra import read_spectra_table, spectra_in
from .tables.table import UNSTATED, Dialect, is_id_title
from .tables.text import holds_one_spectrum


class Kind(enum.Enum):
    CUBES = "a file for each sample"
    SPECTRA = "a table of spectra"
    LIBRARY = "a spectral library"
    DATA_SET = "a data set in one file"


@dataclass(frozen=True)
class Reading:
    """What the user says about the files. `read_dataset` explains it."""

    variable: str | None = None
    pattern: str | None = None
    band_axis: int | None = None
    id_column: str | None = None
    by_order: bool = False
    dialect: Dialect = UNSTATED
    calibrating: Calibrating = Calibrating()
    skip_broken: bool = False
    mask: str | None = None


def kind_of(path: Path | list[Path], how: Reading, sample_shape: tuple[int, ...] | None = None) -> Kind:
    """A file of text or of named arrays holds many samples, unless it looks like one of this `sample_shape`."""
    if isinstance(path, list) or is_plain_folder(path):
        return Kind.CUBES
    refuse_binary_spectra([path])
    if is_library(path):
        return Kind.LIBRARY
    if path.is_file() and format_of(path) in ("tiff", "pair", "nifti", "gdal"):
        return Kind.CUBES
    if format_of(path) == "text":
        is_one = sample_shape is not None and (len(sample_shape) > 1 or holds_one_spectrum(path, how.dialect))
        return Kind.CUBES if is_one else Kind.SPECTRA
    return Kind.DATA_SET if sample_shape is None or holds_samples(path, how.variable, sample_shape) else Kind.CUBES


def samples_in(path: Path | list[Path], kind: Kind, how: Reading, labels: Path | None, wanted: Columns) -> Dataset:
    """The `wanted` columns or arrays, and the file of `labels`, are not taken for samples."""
    if how.pattern is not None and (isinstance(path, list) or not is_plain_folder(path)):
        raise ValueError("`pattern` chooses among the files of a folder, and no folder was given.")
    if isinstance(path, list) or kind is Kind.CUBES:
        return _cubes(path, how, labels)
    if how.calibrating.white or how.calibrating.dark or how.band_axis is not None:
        raise ValueError(f"`white`, `dark` and `band_axis` go with cubes, but {path} is {kind.value}.")
    if kind is Kind.SPECTRA:
        return _spectra(path, how, labels, wanted)
    if kind is Kind.LIBRARY:
        library = open_library(path)
        return _stack(Samples(library, origin=str(path)), library.axes[0].labels, [*files_of(path)])
    return _data_set(path, how, labels, wanted)


def _stack(X: Samples, ids: Sequence[str] | None, files: list[Path], **told: Any) -> Dataset:
    if ids is None:
        return Dataset(X, [str(position) for position in range(len(X))], files, **told)
    return Dataset(X, list(ids), files, keys=[Name(name, name) for name in ids], **told)


def _spectra(path: Path, how: Reading, labels: Path | None, wanted: Columns) -> Dataset:
    table = read_spectra_table(path, [*wanted.names, *filter(None, [how.id_column])], how.dialect)
    # A column of groups may hold the ids too, if no other could.
    is_only_id = wanted.groups and is_id_title(wanted.groups) and sum(map(is_id_title, table.header)) == 1
    taken = [title for title in wanted.names if not (title == wanted.groups and is_only_id)]
    has_other_table = labels is not None or (table.delimiter is None and not all(map(table.has, wanted.names)))
    id_column = None if has_other_table and not table.has(how.id_column or "") else how.id_column
    spectra, ids = spectra_in(table, [table.find(title) for title in taken if table.has(title)], id_column)
    return _stack(Samples(spectra, origin=str(path)), ids, [path], table=table)


def _data_set(path: Path, how: Reading, labels: Path | None, wanted: Columns) -> Dataset:
    """Without a table of `labels`, the `wanted` names are those of arrays."""
    if labels is None and (wanted.one_hot or wanted.categorical or replace(how.dialect, missing=None) != UNSTATED):
        raise ValueError(f"{path} holds arrays, so the options that say how to read a table do not apply.")
    named: dict[str, Any] = {
        "targets": wanted.targets,
        "groups": wanted.groups,
        "covariates": wanted.covariates,
        "ids": how.id_column,
    }
    if labels is not None:
        named = {"ids": how.id_column, "ids_are_optional": True}
    arrays, watch = open_watched(path, how.variable, **named)
    return _stack(
        Samples(arrays.samples, origin=str(path), path=path, variable=how.variable, opened=watch),
        None if arrays.ids is None else [label_text(name) for name in arrays.ids.tolist()],
        [path],
        targets=arrays.targets,
        groups=arrays.groups,
        sample_weight=arrays.sample_weight,
        covariates=arrays.covariates,
        covariate_names=arrays.covariate_names,
    )


def _cubes(source: Path | list[Path], how: Reading, labels: Path | None) -> Dataset:
    file_at = functools.cache(lambda path: CubeFile(path, how.variable, how.dialect, how.band_axis))

    def keep_measurements(texts: list[Path]) -> list[Path]:
        """Notes, label sheets and earlier predictions often lie among matrices, and end as they do."""
        if others := [path.name for path in texts if not file_at(path).holds_measurements]:
            note(f"Skipped, as they hold no matrix or spectrum: {some(others)}.")
        return [path for path in texts if file_at(path).holds_measurements]

    root = source if isinstance(source, Path) and source.is_dir() else None
    if root is None:
        paths = source if isinstance(source, list) else [source]
    else:
        others = [Path(path) for path in (labels, how.calibrating.white, how.calibrating.dark) if path]
        paths = list_cubes(root, [*others, *_mask_images(root, how.mask)], how.pattern, keep_measurements)
    if how.skip_broken:
        paths = [paths[row] for row in unbroken(len(paths), lambda row: file_at(paths[row]).open(load=False))]
    references, stated = how.calibrating.references(paths, root, how.variable)
    files = list(map(file_at, paths))
    for file in files:
        file.references = references.get(file.path)
    parts = list(dict.fromkeys(part for file in files for part in file.parts))
    X = Samples(
        items=files,
        names=list(map(str, paths)),
        variable=how.variable,
        band_axis=how.band_axis,
        stated=stated,
        opened=Watch(parts),
    )
    places = places_of(paths, root)
    ids = sample_ids(places, is_folder=root is not None)
    rule = None if how.mask is None else parse_mask(how.mask)
    masks = [rule.of(path) for path in paths] if isinstance(rule, MaskImage) else []
    return Dataset(X, ids, [*parts, *filter(Path.is_file, masks)], keys=list(map(Name, ids, places)))


def _mask_images(root: Path, mask: str | None) -> list[Path]:
    """The files below a folder that are the mask of another one, with any that belong to them."""
    rule = None if mask is None else parse_mask(mask)
    if not isinstance(rule, MaskImage):
        return []
    cubes = [path for path in root.glob("**/*") if format_of(path)]
    masks = {rule.of(path) for path in cubes if "*" not in rule.pattern or rule.of(path) != path}
    return [part for path in masks if path.is_file() for part in files_of(path)]


def unbroken(count: int, read: Callable[[int], object]) -> list[int]:
    """The rows that can be read. Each of the others is named in a note."""
    rows = []
    for row in range(count):
        try:
            read(row)
            rows.append(row)
        except (ValueError, OSError) as error:
            note(f"Left out: {error}")
    if not rows:
        raise ValueError("Every sample is broken, so none is left.")
    return rows
