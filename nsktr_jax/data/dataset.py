"""Samples and what is known about them, from a folder of cubes, a scene, a table or a data set in one file."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..estimators.saving.model_file import is_model_file
from .camera.lamp import Lamp
from .formats.data_sets import is_dataset, open_dataset
from .formats.opening import cube_id, files_of, format_of
from .formats.text import NotMeasurements
from .limits import FileError
from .notes import note
from .prepare.gather import decoded
from .samples.collection import CubeStack, from_files
from .samples.files import CubeFiles
from .samples.folder import list_cubes, sample_ids
from .scene.label_image import is_label_image, read_label_image
from .scene.patches import DEFAULT_PATCH, Patches
from .scene.scene import Scene
from .scene.spatial_folds import blocks_of, spatial_folds
from .sizes import DEFAULT_MEMORY, parse_bytes
from .tables.columns import label_text
from .tables.labels import Levels, read_labels
from .tables.matching import NoMatch
from .tables.spectra import spectra_in
from .tables.table import Table, read_table, some

StrPath = str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class Dataset:
    """N samples, and what their files or their table say about them.

    Attributes
    ----------
    X : array of shape (N, I_1, ..., I_D)
        In physical units, with NaN where there is no data. It and any choice of its rows tell `Preparation`
        and the estimators their wavelengths. Above the memory budget it stays on disk; a slice reads it.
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
        """A scene's training and test rows, for `cv`: whole blocks are held out, and no patches overlap."""
        if self.patches is None or self.groups is None or (y := self.y) is None:
            raise ValueError("Only a scene has spatial splits. For other data, pass its groups to fit.")
        return spatial_folds(self.patches.centres, self.patches.size, self.groups, y, count, seed)

    @property
    def y(self) -> np.ndarray | None:
        columns = list(self.targets.values())
        if len(columns) > 1 and len({own.dtype.kind == "U" for own in columns}) > 1:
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
    path : a folder of cubes or matrices, a camera's export, a list of cubes, a scene, a table of spectra,
        or a data set in one file
    labels : a CSV, TSV or xlsx table with a row for each sample, or a scene's label image, optional
        Samples without a complete row are left out, with a warning. A table of spectra may hold its own.
    target, groups, covariates, categorical : names of the table's columns
        `categorical` are covariates whose numbers are only codes.
    one_hot : dict from the name of a target to the 0/1 columns that spell its class
    task : "regression" or "classification", optional
        How to read the targets. By default their cells decide.
    variable : str, optional
        The array to read from files that hold several.
    id_column, sheet, encoding, decimal : needed only when an error asks for them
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
    if file is not None and labels is not None and is_label_image(Path(labels)):
        if any((groups, one_hot, names, columns["targets"][1:], *how.values())):
            raise ValueError(f"{labels} is an image, so the options that name a table's columns do not apply.")
        data = _from_scene(lamp.scene(file, variable), Path(labels), columns["targets"], task, patch)
    elif patch is not None:
        raise ValueError("`patch` goes with one scene, and an image of its size as `labels`.")
    elif file is None or (file.is_file() and format_of(file) in ("tiff", "pair", "nifti")):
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
        labels = read_labels(table, data.ids, **columns)
    except NoMatch:
        # Samples that are named after their folders may be listed by their files.
        names = [cube_id(path) for path in data.X.paths] if isinstance(data.X, CubeFiles) else data.ids
        if names == data.ids or len(set(names)) < len(names):
            raise
        labels = read_labels(table, names, **columns)
    told = vars(labels).copy()
    for message in told.pop("notes"):
        note(message)
    kept, X = told.pop("kept"), data.X
    X = replace(X, paths=[X.paths[row] for row in kept]) if isinstance(X, CubeFiles) else X[kept]
    files = data.files if isinstance(table, Table) else [Path(table), *data.files]
    told["ids"] = [data.ids[row] for row in kept]
    return Dataset(X, files=files, has_table=True, rows=np.array(kept), **told)


def _from_cubes(
    path: StrPath | Sequence[StrPath], labels: StrPath | None, variable: str | None, decimal: str | None, lamp: Lamp
) -> Dataset:
    paths = [Path(path)] if isinstance(path, str | os.PathLike) else [Path(own) for own in path]
    root = paths[0] if isinstance(path, str | os.PathLike) and paths[0].is_dir() else None
    if root is not None:
        models = filter(is_model_file, root.glob("*.npz"))
        paths = list_cubes(root, exclude=[*models, *filter(None, (labels, lamp.white, lamp.dark))])
    cubes = CubeFiles(paths, variable, decimal=decimal)
    cubes = lamp.applied(cubes if root is None else _without_other_tables(cubes), root)
    return Dataset(cubes, sample_ids(cubes.paths, root), cubes.files)


def _without_other_tables(cubes: CubeFiles) -> CubeFiles:
    """Notes, label sheets and earlier predictions often lie among matrices, and end as they do."""
    others: dict[Path, Exception] = {}
    for path in (own for own in cubes.paths if format_of(own) == "text"):
        try:
            cubes.opened(path)
        except NotMeasurements as error:
            others[path] = error
        except FileError:
            pass  # it is reported if that sample is used
    if len(others) == len(cubes):
        raise ValueError(f"{cubes.paths[0].parent} holds no cubes. {others[cubes.paths[0]]}")
    if others:
        note(f"Skipped, as they hold no matrix or spectrum: {some([path.name for path in others])}.")
    return replace(cubes, paths=[path for path in cubes.paths if path not in others])


def _from_table(path: Path, labels: StrPath | None, task: str | None, columns: dict, how: dict) -> Dataset:
    flags = [name for names in (columns["one_hot"] or {}).values() for name in names]
    named = [*columns["targets"], *columns["covariates"], *flags, *filter(None, [columns["groups"]])]
    own = how if labels is None else dict.fromkeys(how) | {"decimal": how["decimal"], "encoding": how["encoding"]}
    table = read_table(path, named * (labels is None), sheet=own["sheet"], encoding=own["encoding"])
    taken = [table.find(name) for name in named * (labels is None)]
    spectra, ids = spectra_in(table, taken, own["id_column"], own["decimal"])
    data = Dataset(CubeStack(spectra, path), ids, [path], has_table=True)
    return with_labels(data, labels or table, task=task, **columns, **how) if named else data


def _from_scene(scene: Scene, labels: Path, targets: list[str], task: str | None, patch: int | None) -> Dataset:
    centres, y = read_label_image(labels, scene, next(iter(targets), None), task)
    patches = Patches(scene, centres, DEFAULT_PATCH if patch is None else patch)
    if not patches.kept.all():
        note(f"{np.count_nonzero(~patches.kept)} labelled pixels left out, as {scene.name} has no data there.")
    return Dataset(
        patches,
        [f"r{row}c{column}" for row, column in patches.centres.tolist()],
        [*scene.files, *files_of(labels)],
        {next(iter(targets), cube_id(labels).removesuffix(".png")): y[patches.kept]},
        blocks_of(patches.centres, patches.size),
        patches=patches,
    )


def _from_one_file(path: Path, variable: str | None) -> Dataset:
    arrays = open_dataset(path, variable)
    X, y, covariates = CubeStack(arrays.samples, path, variable), arrays.y, arrays.covariates
    columns: Any = [] if y is None else y.reshape(len(y), -1).T
    return Dataset(
        X,
        [label_text(own) for own in (range(len(X)) if arrays.ids is None else arrays.ids.tolist())],
        [path],
        dict(zip(target_names(len(columns)), columns, strict=True)),
        arrays.groups,
        arrays.sample_weight,
        covariates,
        covariate_names(0 if covariates is None else covariates.shape[1]),
    )
