"""`read_dataset`: from a path and its labels to a `Dataset`."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

from .dataset import Dataset, positions, with_labels, with_patches, with_replicates
from .disk.notes import counted, each_note_once, note
from .disk.sizes import DEFAULT_MEMORY, parse_bytes
from .samples.calibrating import Calibrating
from .samples.folder import list_cubes
from .samples.gather import decoded
from .samples.join import Name, NoMatch
from .samples.replicates import refuse_classes_as_groups
from .scene.objects import read_objects
from .scene.opening import files_of_truth, is_truth, open_scene, read_truth
from .scene.patches import DEFAULT_PATCH, Patches
from .scene.scene import Scene
from .sources import Kind, Reading, kind_of, samples_in
from .tables.cells import is_mark, is_number
from .tables.labels import Columns, Levels
from .tables.table import Dialect, SeveralSheets, Table, read_table

StrPath = str | os.PathLike[str]

_FOR_A_SCENE = (
    "A scene's labels are an image, or polygons or points in a GeoJSON, shapefile or GeoPackage. "
    "A table of coordinates must be saved as one of those."
)


@each_note_once()
def read_dataset(
    path: StrPath | Sequence[StrPath],
    labels: StrPath | None = None,
    target: str | Sequence[str] | None = None,
    *,
    groups: str | Literal[False] | None = None,
    covariates: str | Sequence[str] | Levels = (),
    categorical: str | Sequence[str] = (),
    one_hot: Mapping[str, Sequence[str]] | None = None,
    task: str | None = None,
    variable: str | None = None,
    pattern: str | None = None,
    band_axis: int | None = None,
    id_column: str | None = None,
    by_order: bool = False,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    missing: str | Sequence[str] | None = None,
    memory: int | str = DEFAULT_MEMORY,
    lazy: bool = False,
    patch: int | None = None,
    objects: bool | StrPath = False,
    mask: str | None = None,
    white: StrPath | None = None,
    dark: StrPath | None = None,
    calibrate: bool = True,
) -> Dataset:
    """Read whatever `nsktr fit` takes. Samples that disagree are refused by name.

    Parameters
    ----------
    path : path, or list of paths
        A folder of cubes or matrices, a camera's export, a list of cubes, a table of spectra, a spectral library,
        or a data set in one file. Or a scene: one file, or a folder or list with a file for each band.
    labels : a CSV, TSV or xlsx table with a row for each sample, or a scene's label image, polygons or points
        Samples without a complete row are left out, with a warning. A table of spectra may hold its own,
        and a workbook may have them on another sheet.
    target : str, or list of str
        What to predict. Like the next three, it names the table's columns, or a data set's arrays.
    groups : str or False, optional
        What keeps related samples in one fold. Without it, samples that share an id or a row of the table are
        one group. False says that they are independent.
    covariates : str, or list of str
        Ordinary predictors.
    categorical : str, or list of str
        Covariates whose numbers are only codes.
    one_hot : dict from the name of a target to the 0/1 columns that spell its class
    task : "regression" or "classification", optional
        How to read the targets. By default their cells decide; a scene's few whole numbers are classes.
    variable : str, optional
        The array to read from files that hold several.
    pattern : str, optional
        Which files of a folder are the samples, like `*.tif` or `**/*_T1w.nii.gz`.
    band_axis : int, optional
        Which stored axis of a stack of pages or of a bare array holds the bands.
    id_column : str, optional
        The column of ids. Once it is named, an id may also be a folder, or the start of a file's name.
    by_order : bool
        Pair samples that have no ids with the table's rows in order.
    sheet : str, optional
        The samples' sheet if they are in a workbook, and otherwise the labels'. A GeoPackage's are its layers.
    encoding : str, optional
        That of text files, such as "cp1251". Give it only when an error asks for it, as with the next three.
    decimal : "." or ",", optional
        The decimal mark.
    header : bool, optional
        Whether a table's first row of numbers is its axis, where it could also be a sample.
    missing : list of str, optional
        The marks that mean missing, such as "NA" or "<0.05". With an empty list, NA is a class.
    memory : bytes, or text such as "1GB"
        Samples that need more stay on disk.
    lazy : bool
        Read no cube yet. `Preparation` then reads them one by one, so they may differ in size.
    patch : int, optional
        The side of the square around each labelled pixel of a scene. It is odd, and 5 by default.
    objects : bool, or a file of polygons or an image of object numbers
        Take one sample for each object of a scene, and not for each pixel. True means the polygons that are the
        `labels`. With a file, `labels` is a table that has their numbers, or the polygons' `id_column`.
        The samples are read when they are needed, and a `Preparation` takes their mean spectra unless it has a `pool`.
    mask : str, optional
        The default `mask` of any `Preparation` of these samples. Mask images are not taken for samples.
    white, dark : files, optional
        References for all cubes. By default, each has those that lie beside it, if any do.
    calibrate : bool
        Convert counts to reflectance if there are references.
    """
    if task not in (None, "regression", "classification"):
        raise ValueError(f"`task` must be 'regression' or 'classification', not {task!r}.")
    budget = parse_bytes(memory)
    if not isinstance(covariates, Mapping):
        covariates = list(dict.fromkeys([*_listed(covariates), *_listed(categorical)]))
    wanted = Columns(_listed(target), one_hot or {}, task, groups or None, covariates, _listed(categorical))
    dialect = Dialect(sheet, encoding, decimal, header, missing)
    calibrating = Calibrating(white, dark, calibrate)
    how = Reading(variable, pattern, band_axis, id_column, by_order, dialect, calibrating, mask=mask)
    source = Path(path) if isinstance(path, str | os.PathLike) else list(map(Path, path))
    labels = None if labels is None else Path(labels)

    if objects:
        if patch is not None:
            raise ValueError("`objects` are whole, so they take no `patch`.")
        data = _labelled_objects(source, *outlines_and_table(objects, labels), wanted, how)
        data = replace(data, groups=None) if groups is False else _grouped(data, wanted)
    elif labels is not None and is_truth(labels):
        data = _labelled_patches(source, labels, wanted, how, DEFAULT_PATCH if patch is None else patch)
    elif patch is not None:
        raise ValueError(f"`patch` goes with one scene and its `labels`. {_FOR_A_SCENE}")
    else:
        data = _labelled_samples(source, labels, wanted, how)
        data = replace(data, groups=None) if groups is False else _grouped(data, wanted)
    X = replace(data.X, mask=mask)
    return replace(data, X=X if lazy or objects else decoded(X, budget))


def _listed(names: str | Sequence[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else [] if names is None else list(names)


def _is_same_file(labels: Path, source: Path | list[Path]) -> bool:
    return isinstance(source, Path) and labels.resolve() == source.resolve()


def scene_at(source: Path | list[Path], how: Reading, labels: Path | None) -> Scene:
    others = [] if labels is None else [labels]
    if how.pattern is not None and isinstance(source, Path):
        source = list_cubes(source, others, how.pattern)
    return open_scene(source, how.calibrating, how.variable, others, band_axis=how.band_axis)


def _labelled_patches(source: Path | list[Path], labels: Path, wanted: Columns, how: Reading, size: int) -> Dataset:
    dialect = how.dialect
    if any((wanted.one_hot, wanted.covariates, wanted.targets[1:], how.id_column, dialect.encoding, dialect.decimal)):
        raise ValueError(f"{labels} labels a scene with one target, so the options for a table do not apply.")
    scene = scene_at(source, how, labels)
    truth = read_truth(labels, scene, next(iter(wanted.targets), None), wanted.task, wanted.groups, dialect.sheet)
    return with_patches(Patches(scene, truth, size), [*scene.files, *files_of_truth(labels)])


def outlines_and_table(objects: bool | StrPath, labels: Path | None) -> tuple[Path, Path | None]:
    """The file that outlines a scene's objects, and any separate table of their labels."""
    outlines, table = (Path(objects), labels) if isinstance(objects, str | os.PathLike) else (labels, None)
    if outlines is None or not is_truth(outlines) or (table is not None and is_truth(table)):
        raise ValueError(
            "`objects` needs polygons or an image of object numbers. Give polygons that hold their labels as "
            "`labels`. Or name the polygons or the image as `objects`, and give a table as `labels`."
        )
    return outlines, table


def objects_in(source: Path | list[Path], outlines: Path, how: Reading) -> Dataset:
    """A sample for each object, not yet read, and without labels."""
    scene = scene_at(source, how, outlines)
    X, ids, table = read_objects(outlines, scene, how.id_column, how.dialect.sheet)
    # Polygons often have several columns of small numbers, so only the user can say which one a table means.
    keys = [Name(name, name) for name in ids] if table is None or how.id_column else None
    return Dataset(X, ids, [*scene.files, *files_of_truth(outlines)], keys=keys, table=table)


def _labelled_objects(
    source: Path | list[Path], outlines: Path, labels: Path | None, wanted: Columns, how: Reading
) -> Dataset:
    data = objects_in(source, outlines, how)
    if not wanted.names:
        if labels is not None:
            raise ValueError(f"Name the column of {labels} to predict as `target`.")
        return data
    if (table := label_table(data, labels, wanted, how)) is None:
        raise ValueError(f"{outlines} only numbers the objects. Name it as `objects`, and give a table as `labels`.")
    return with_labels(data, table, wanted, how.id_column, how.by_order)


def _labelled_samples(source: Path | list[Path], labels: Path | None, wanted: Columns, how: Reading) -> Dataset:
    kind = kind_of(source, how)
    if labels is not None and _is_same_file(labels, source):
        labels = None
    if labels is not None and not wanted.names:
        raise ValueError(f"Name the column of {labels} to predict as `target`.")
    if labels is None and wanted.names and kind in (Kind.CUBES, Kind.LIBRARY):
        raise ValueError("For cubes, give a table with `labels` and its column with `target`.")
    data = samples_in(source, kind, how, labels, wanted)
    if labels is None and kind is Kind.DATA_SET:
        return _with_marks_read(data, wanted, how.dialect)
    if not wanted.names or (table := label_table(data, labels, wanted, how)) is None:
        return data
    try:
        return with_labels(data, table, wanted, how.id_column, how.by_order)
    except NoMatch as error:
        if kind is Kind.CUBES and len(data.ids) == 1:
            raise NoMatch(f"{table.path} has no row for the one cube {data.ids[0]!r}. {_FOR_A_SCENE}") from error
        raise


def _with_marks_read(data: Dataset, wanted: Columns, dialect: Dialect) -> Dataset:
    """Text in a data set may hold what a table's cells do, such as NA or <0.05, and is then read as they are."""
    texts = {name: y.tolist() for name, y in data.targets.items() if y.dtype.kind == "U"}
    cells = set().union(*texts.values())
    if all(map(is_number, cells)) or not (dialect.missing or any(is_mark(cell) or is_number(cell) for cell in cells)):
        return data
    rows = [list(row) for row in zip(*texts.values(), strict=True)]
    table = Table(data.files[0], list(texts), rows, list(range(1, len(rows) + 1)), dialect=dialect)
    read = with_labels(replace(data, table=table), table, Columns(list(texts), task=wanted.task), None, False)
    return replace(read, targets={name: y[positions(read)] for name, y in data.targets.items()} | read.targets)


def label_table(data: Dataset, labels: Path | None, wanted: Columns, how: Reading) -> Table | None:
    """The table with the `wanted` columns: `labels`, or else the samples' own, or another sheet of their workbook."""
    own = data.table
    if labels is None:
        if own is None or own.path.suffix.lower() != ".xlsx" or all(map(own.has, wanted.names)):
            return own
        labels = own.path
    expected = [*wanted.names, *filter(None, [how.id_column])]
    if not any(file.suffix.lower() == ".xlsx" for file in data.files):
        return read_table(labels, expected, how.dialect)
    try:
        table = read_table(labels, expected, replace(how.dialect, sheet=None))
    except SeveralSheets:
        raise ValueError(
            f"Several sheets of {labels} could hold the labels, and `sheet` names that of the samples. "
            "Hide the others, or save the right one by itself and give that as `labels`."
        ) from None
    if own is not None and table.path == own.path and sum(map(is_number, {*own.header} & {*table.header})) > 2:
        return own  # the other sheet has samples of its own, and its labels are theirs
    return table


def _grouped(data: Dataset, wanted: Columns) -> Dataset:
    """Check and announce the groups, and let X remember them."""
    data = with_replicates(data)
    for y in data.targets.values():
        if y.dtype.kind in "Ub" or wanted.task == "classification":
            refuse_classes_as_groups(data.groups, y)
    if data.groups is None:
        return data
    if wanted.groups is None:
        count = len(set(data.groups.tolist()))
        note(f"The {len(data.ids)} samples form {counted(count, 'group')}, such as replicates. Folds keep each whole.")
    return replace(data, X=data.X.in_groups(data.groups))
