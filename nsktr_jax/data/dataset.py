"""Samples and what is known about them, from a folder of cubes, a scene, a table or a data set in one file."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from .disk.limits import FileError
from .disk.notes import note, some
from .disk.sizes import DEFAULT_MEMORY, parse_bytes
from .disk.watch import Watch
from .formats.data_sets import is_dataset
from .formats.opening import cube_id, format_of, refuse_binary_spectra
from .samples.collection import Samples, from_files, open_watched
from .samples.files import CubeFile
from .samples.folder import NoCubes, list_cubes, sample_ids
from .samples.gather import decoded
from .samples.join import NoMatch, joined_labels
from .samples.lamp import Lamp
from .scene.opening import files_of_truth, is_truth, open_scene, read_truth
from .scene.patches import DEFAULT_PATCH, Patches
from .scene.spatial_folds import spatial_folds, spatial_groups
from .tables.columns import label_text
from .tables.labels import Levels
from .tables.spectra import read_spectra_table, spectra_in
from .tables.table import Dialect, Table
from .tables.text import NotMeasurements

StrPath = str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class Dataset:
    """N samples, and what their files or their table say about them.

    Attributes
    ----------
    X : array of shape (N, I_1, ..., I_D)
        In physical units, with NaN where there is no data. It and any choice of its rows tell `Preparation`
        and the estimators their wavelengths. Above the memory budget it stays on disk; a slice reads it.
        A scene's patches also tell where they lie, so that folds keep them apart.
    y : array of shape (N,) or (N, K), or None
    targets : dict with each column of y by its name
    groups, sample_weight : arrays of shape (N,), or None
    covariates : array of shape (N, C), or None
    covariate_names : list of C names
    ids : list of N names
    wavelengths : array in nm, or None
    files : list of all the files that were read
    patches : for a scene, has each sample's row and column as `centres`, (N, 2); otherwise None
    """

    X: Any
    ids: list[str]
    files: list[Path]
    targets: dict[str, np.ndarray] = field(default_factory=dict)
    groups: np.ndarray | None = None
    sample_weight: np.ndarray | None = None
    covariates: np.ndarray | None = None
    covariate_names: list[str] = field(default_factory=list)
    covariate_levels: dict[str, list[str] | None] = field(default_factory=dict)
    patches: Patches | None = None
    # A table has no types, so its whole numbers may be classes.
    has_table: bool = False
    # Which of the samples that were found have a complete row in that table.
    rows: np.ndarray | None = None

    def splits(self, count: int = 5, seed: int = 0) -> list[tuple[np.ndarray, np.ndarray]]:
        """A scene's training and test rows, for `cv`: whole blocks are held out, and no patches overlap.

        The estimators make such folds themselves from `X`. These are for other models, and for plain arrays.
        """
        if self.patches is None or self.groups is None or (y := self.y) is None:
            raise ValueError("Only a scene has spatial splits. For other data, pass its groups to fit.")
        return spatial_folds(self.patches.footprints, self.groups, y, count, seed)

    @property
    def y(self) -> np.ndarray | None:
        columns = list(self.targets.values())
        if len(columns) > 1 and len({column.dtype.kind == "U" for column in columns}) > 1:
            raise ValueError("Some targets are numbers and some are text. Take each from `targets`.")
        return np.stack(columns, 1) if len(columns) > 1 else next(iter(columns), None)

    @property
    def wavelengths(self) -> np.ndarray | None:
        cubes = from_files(self.X)
        axes = [] if cubes is None else [axis for _, cube in cubes.described for axis in cube.axes[::-1]]
        return next((found for axis in axes if (found := axis.wavelengths) is not None), None)


def target_names(count: int) -> list[str]:
    """Names for targets that came as an array."""
    return ["y"] if count == 1 else [f"y{k}" for k in range(count)]


def covariate_names(count: int) -> list[str]:
    return [f"covariate {k}" for k in range(count)]


def _names(given: Any) -> list[str]:
    return [] if given is None else [given] if isinstance(given, str) else list(given)


def read_dataset(
    path: StrPath | Sequence[StrPath],
    labels: StrPath | None = None,
    target: str | Sequence[str] | None = None,
    *,
    groups: str | None = None,
    covariates: str | Sequence[str] | Levels = (),
    categorical: str | Sequence[str] = (),
    one_hot: Mapping[str, Sequence[str]] | None = None,
    task: str | None = None,
    variable: str | None = None,
    id_column: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    memory: int | str = DEFAULT_MEMORY,
    lazy: bool = False,
    patch: int | None = None,
    white: StrPath | None = None,
    dark: StrPath | None = None,
    calibrate: bool = True,
) -> Dataset:
    """Read whatever `nsktr fit` takes. Samples that disagree are refused by name.

    Parameters
    ----------
    path : a folder of cubes or matrices, a camera's export, a list of cubes, a table of spectra, a data set in
        one file, or a scene: one file, or a folder or list with a file for each band
    labels : a CSV, TSV or xlsx table with a row for each sample, or a scene's label image, polygons or points
        Samples without a complete row are left out, with a warning. A table of spectra may hold its own.
    target, groups, covariates, categorical : names of the table's columns
        `categorical` are covariates whose numbers are only codes.
    one_hot : dict from the name of a target to the 0/1 columns that spell its class
    task : "regression" or "classification", optional
        How to read the targets. By default their cells decide; a scene's few whole numbers are classes.
    variable : str, optional
        The array to read from files that hold several.
    id_column, sheet, encoding, decimal : needed only when an error asks for them
        The sheets of a GeoPackage are its layers.
    memory : bytes, or text such as "1GB"
        Samples that need more stay on disk.
    lazy : bool
        Read no cube yet. `Preparation` then reads them one by one, so they may differ in size.
    patch : int, optional
        The side of the square around each labelled pixel of a scene. It is odd, and 5 by default.
    white, dark : files, optional
        References for all cubes. By default, each has those that lie beside it, if any do.
    calibrate : bool
        Convert counts to reflectance if there are references.
    """
    names = covariates if isinstance(covariates, Mapping) else dict.fromkeys(_names(covariates) + _names(categorical))
    columns: dict[str, Any] = {"targets": _names(target), "groups": groups, "one_hot": one_hot}
    columns |= {
        "categorical": _names(categorical),
        "covariates": names if isinstance(covariates, Mapping) else [*names],
    }
    how: dict[str, Any] = {"id_column": id_column, "sheet": sheet, "encoding": encoding, "decimal": decimal}
    budget, lamp = parse_bytes(memory), Lamp(white, dark, calibrate)
    file = Path(path) if isinstance(path, str | os.PathLike) and is_dataset(path) else None
    if task not in (None, "regression", "classification"):
        raise ValueError(f"`task` must be 'regression' or 'classification', not {task!r}.")
    if decimal not in (None, ".", ","):
        raise ValueError(f"`decimal` must be '.' or ',', not {decimal!r}.")
    refuse_binary_spectra(filter(None, [file]))
    if labels is not None and is_truth(image := Path(labels)):
        if any((one_hot, names, columns["targets"][1:], id_column, encoding, decimal)):
            raise ValueError(f"{labels} labels a scene with one target, so the options for a table do not apply.")
        scene = open_scene(path, lamp, variable, [image])
        truth = read_truth(image, scene, next(iter(columns["targets"]), None), task, groups, sheet)
        patches = Patches(scene, truth, DEFAULT_PATCH if patch is None else patch)
        data = with_patches(patches, [*scene.files, *files_of_truth(image)])
    elif patch is not None:
        raise ValueError("`patch` goes with one scene, and an image, polygons or points as `labels`.")
    elif file is None or (file.is_file() and format_of(file) in ("tiff", "pair", "nifti", "gdal")):
        if (labels is None) == any(columns.values()):
            raise ValueError("For cubes, give a table with `labels` and its column with `target`.")
        data = _from_cubes(path, labels, variable, decimal, lamp)
        data = data if labels is None else with_labels(data, labels, task=task, **columns, **how)
    elif white or dark:
        raise ValueError(f"`white` and `dark` go with a camera's cubes, which {path} is not.")
    elif format_of(file) == "text":
        data = _from_table(file, labels, task, columns, how)
    else:
        # Naming the arrays that are used in any case does no harm.
        named = set(columns["targets"]) - {"y"}, {groups} - {"groups", None}
        if any((labels, *named, one_hot, names, *how.values())):
            raise ValueError(
                f"`labels` and the options that name its columns go with a folder of cubes, which {path} is not. "
                "A data set holds its own arrays y, groups and covariates."
            )
        data = _from_one_file(file, variable)
        if groups and data.groups is None:
            raise ValueError(f"{path} has no array groups.")
    return data if lazy else replace(data, X=decoded(data.X, budget))


def with_labels(data: Dataset, table: StrPath | Table, **columns: Any) -> Dataset:
    """Those of these unread samples that have a complete row in the table. `columns` are as for `read_labels`."""
    try:
        labels = joined_labels(table, data.ids, **columns)
    except NoMatch:
        # Samples that are named after their folders may be listed by their files.
        names = [*map(cube_id, data.X.paths)] or data.ids
        if names == data.ids or len(set(names)) < len(names):
            raise
        labels = joined_labels(table, names, **columns)
    told = vars(labels).copy()
    for message in told.pop("notes"):
        note(message)
    kept, X = told.pop("kept"), data.X
    X = replace(X, items=[X.items[row] for row in kept], names=[X.names[row] for row in kept]) if X.items else X[kept]
    files = data.files if isinstance(table, Table) else [Path(table), *data.files]
    told["ids"] = [data.ids[row] for row in kept]
    return Dataset(X, files=files, has_table=True, rows=np.array(kept), **told)


def _from_cubes(
    path: StrPath | Sequence[StrPath], labels: StrPath | None, variable: str | None, decimal: str | None, lamp: Lamp
) -> Dataset:
    paths = [Path(path)] if isinstance(path, str | os.PathLike) else list(map(Path, path))
    root = paths[0] if isinstance(path, str | os.PathLike) and paths[0].is_dir() else None
    if root is None:
        files = [CubeFile(path, variable, decimal) for path in paths]
    else:
        files = _measurements_in(root, [*filter(None, (labels, lamp.white, lamp.dark))], variable, decimal)
    references, stated = lamp.references(paths := [file.path for file in files], root, variable)
    for file in files:
        file.references = references.get(file.path)
    parts = list(dict.fromkeys(part for file in files for part in file.parts))
    samples = Samples(items=files, names=list(map(str, paths)), variable=variable, stated=stated, opened=Watch(parts))
    return Dataset(samples, sample_ids(paths, root), parts)


def _measurements_in(root: Path, skipped: list, variable: str | None, decimal: str | None) -> list[CubeFile]:
    """Notes, label sheets and earlier predictions often lie among matrices or above them, and end as they do."""
    others: dict[Path, Exception] = {}
    files: list[CubeFile] = []
    while not files:
        try:
            files = [CubeFile(path, variable, decimal) for path in list_cubes(root, [*skipped, *others])]
        except NoCubes as error:
            raise (ValueError(f"{root} holds no cubes. {next(iter(others.values()))}") if others else error) from None
        for file in (file for file in files if format_of(file.path) == "text"):
            try:
                file.open()
            except NotMeasurements as error:
                others[file.path] = error
            except FileError:
                pass  # it is reported if that sample is used
        files = [file for file in files if file.path not in others]
    if others:
        note(f"Skipped, as they hold no matrix or spectrum: {some([path.name for path in others])}.")
    return files


def _from_table(path: Path, labels: StrPath | None, task: str | None, columns: dict, how: dict) -> Dataset:
    flags = [name for names in (columns["one_hot"] or {}).values() for name in names]
    named = [*columns["targets"], *columns["covariates"], *flags, *filter(None, [columns["groups"]])]
    reading = how if labels is None else dict.fromkeys(how) | {"decimal": how["decimal"], "encoding": how["encoding"]}
    dialect = Dialect(reading["sheet"], reading["encoding"], reading["decimal"])
    table = read_spectra_table(path, [*named * (labels is None), *filter(None, [reading["id_column"]])], dialect)
    taken = [table.find(name) for name in named * (labels is None)]
    spectra, ids = spectra_in(table, taken, reading["id_column"])
    ids = ids or [str(row) for row in range(len(table.rows))]
    data = Dataset(Samples(spectra, origin=str(path)), ids, [path], has_table=True)
    return with_labels(data, labels or table, task=task, **columns, **how) if named else data


def with_patches(patches: Patches, files: list[Path], needed: Sequence[int] = ()) -> Dataset:
    """The patches whose centres have data in the bands that are `needed`, or else in any."""
    kept, samples = patches.cut(needed)
    truth, lost = kept.truth, len(patches.centres) - len(kept.centres)
    remarks = [f"{lost} labelled pixels left out, as {patches.scene.name} has no data there"] * bool(lost)
    if remarks := remarks + truth.remarks * (not needed):
        note(f"{truth.census}; {'; '.join(remarks)}.")
    groups = spatial_groups(kept.footprints)
    return Dataset(samples, truth.ids, files, {truth.name: truth.y}, groups, patches=kept)


def _from_one_file(path: Path, variable: str | None) -> Dataset:
    arrays, watch = open_watched(path, variable)
    X = Samples(arrays.samples, origin=str(path), path=path, variable=variable, opened=watch)
    y, covariates = arrays.y, arrays.covariates
    columns: Any = [] if y is None else y.reshape(len(y), -1).T
    return Dataset(
        X,
        [label_text(sample_id) for sample_id in (range(len(X)) if arrays.ids is None else arrays.ids.tolist())],
        [path],
        dict(zip(target_names(len(columns)), columns, strict=True)),
        arrays.groups,
        arrays.sample_weight,
        covariates,
        covariate_names(0 if covariates is None else covariates.shape[1]),
    )
