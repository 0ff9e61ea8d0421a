"""Samples and what is known about them, from a folder of cubes or from a data set in one file."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from .arrays import is_dataset, open_dataset
from .columns import label_text
from .cube_sets import CubeFiles, CubeStack, from_files
from .cubes import cube_id, files_of, format_of
from .folder import list_cubes
from .gather import decoded
from .labels import Levels, read_labels
from .model_file import is_model_file
from .sizes import DEFAULT_MEMORY, parse_bytes

StrPath = str | os.PathLike[str]


class Note(UserWarning):
    """Says what was left out or assumed."""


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
) -> Dataset:
    """Read whatever `nsktr fit` takes. Samples that disagree are refused by name.

    Parameters
    ----------
    path : a folder of cubes, a list of cubes, or a data set in one file
    labels : a CSV, TSV or xlsx table with a row for each cube, optional
        Cubes without a complete row are left out, with a warning.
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
    """
    columns: dict[str, Any] = {"groups": groups, "one_hot": one_hot, "categorical": _names(categorical)}
    names = covariates if isinstance(covariates, Mapping) else dict.fromkeys(_names(covariates) + _names(categorical))
    columns["covariates"] = names if isinstance(covariates, Mapping) else list(names)
    how: dict[str, Any] = {"id_column": id_column, "sheet": sheet, "encoding": encoding, "decimal": decimal}
    targets, budget = _names(target), parse_bytes(memory)
    if (paths := _cubes_at(path)) is None:
        # Naming the arrays that are used in any case does no harm.
        named = set(targets) - {"y"}, {groups} - {"groups", None}
        if any((labels, *named, one_hot, names, *how.values())):
            raise ValueError(
                f"`labels` and the options that name its columns go with a folder of cubes, which {path} is not. "
                "A data set holds its own arrays y, groups and covariates."
            )
        data = _from_one_file(Path(path), variable)  # type: ignore[arg-type]
        if groups and data.groups is None:
            raise ValueError(f"{path} has no array groups.")
    elif (labels is None) == any((targets, *columns.values())):
        raise ValueError("For cubes, give a table with `labels` and its column with `target`.")
    else:
        files = [part for cube in paths for part in files_of(cube)]
        data = Dataset(CubeFiles(paths, variable), [cube_id(cube) for cube in paths], files)
        if labels is not None:
            told = vars(read_labels(labels, paths, targets, task=task, **columns, **how)).copy()
            for note in told.pop("notes"):
                warnings.warn(note, Note, stacklevel=2)
            data = Dataset(CubeFiles(told.pop("paths"), variable), files=[Path(labels), *files], **told)
    return data if lazy else replace(data, X=decoded(data.X, budget))


def _cubes_at(path: StrPath | Sequence[StrPath]) -> list[Path] | None:
    """The cubes that `path` names, without any models that were saved among them; None for a data set."""
    if not isinstance(path, str | os.PathLike):
        return [Path(own) for own in path]
    path = Path(path)
    if not is_dataset(path):
        return list_cubes(path, exclude=[own for own in path.glob("*.npz") if is_model_file(own)])
    return [path] if path.is_file() and format_of(path) in ("tiff", "pair", "nifti") else None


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
