"""Samples and what is known about them, from a folder of cubes or from a data set in one file."""

import abc
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..data.arrays import Dataset, is_dataset, open_dataset, prepare_samples
from ..data.chunks import in_chunks
from ..data.columns import label_text
from ..data.cubes import files_of
from ..data.folder import learn_preparation, list_cubes, load_cubes, read_prepared
from ..data.labels import Labels, read_labels
from ..data.prepare import Preparation, plan_preparation
from ..data.stack import Progress
from ..estimators.samples import DEFAULT_MEMORY
from .console import note, progress
from .record import covariate_names, target_names

Group = TypeVar("Group", "LabelTable", "Columns", "Steps")


@dataclass(frozen=True)
class LabelTable:
    """Where the label table is, and how to read it."""

    labels: Path | None
    id_column: str | None
    sheet: str | None
    encoding: str | None
    decimal: str | None

    def read(self, cubes: Sequence[Path], targets: Sequence[str] = (), **columns: Any) -> Labels:
        assert self.labels is not None
        how = {name: value for name, value in vars(self).items() if name != "labels"}
        labels = read_labels(self.labels, cubes, targets, **columns, **how)
        for text in labels.notes:
            note(text)
        return labels


@dataclass(frozen=True)
class Columns:
    """The columns of the label table that are in use."""

    targets: Sequence[str]
    one_hot: Sequence[tuple[str, list[str]]]
    groups: str | None
    covariates: Sequence[str]
    categorical: Sequence[str]


@dataclass(frozen=True)
class Steps:
    """How the user asked for the cubes to be prepared."""

    bands: str | None
    fill: float | str | None
    size: Sequence[int] | None
    resample: float
    standardize: bool
    variable: str | None


def take(group: type[Group], options: dict[str, Any]) -> Group:
    """Remove a group's options from those of a command."""
    return group(**{own.name: options.pop(own.name) for own in fields(group)})


@dataclass(eq=False, kw_only=True)
class Source(abc.ABC):
    """N samples that have not been read yet. `files` are all the inputs behind them."""

    ids: list[str]
    files: list[Path]
    targets: dict[str, np.ndarray] = field(default_factory=dict)
    groups: np.ndarray | None = None
    sample_weight: np.ndarray | None = None
    covariates: np.ndarray | None = None
    covariate_names: list[str] = field(default_factory=list)
    covariate_levels: dict[str, list[str] | None] = field(default_factory=dict)

    @abc.abstractmethod
    def _plan(self, **steps: Any) -> Preparation: ...

    @abc.abstractmethod
    def _each(self, preparation: Preparation, rows: np.ndarray) -> Iterator[np.ndarray]: ...

    @abc.abstractmethod
    def _load(self, preparation: Preparation, rows: np.ndarray | None, memory: int, bar: Progress) -> Any: ...

    def preparation(self, steps: Steps, rows: np.ndarray | None = None) -> Preparation:
        """The preparation that `steps` ask for, with any statistics taken from these sorted rows alone."""
        plan = self._plan(**{name: value for name, value in vars(steps).items() if name != "standardize"})
        if not steps.standardize:
            return plan
        rows = np.arange(len(self.ids)) if rows is None else rows

        def cubes(bar: Progress) -> Iterator[np.ndarray]:
            for done, cube in enumerate(self._each(plan, rows), 1):
                yield cube
                bar(done, len(rows))

        with progress("measuring bands") as bar:
            return plan.standardized_on(cubes(bar))

    def samples(self, preparation: Preparation, memory: int | None, rows: np.ndarray | None = None) -> Any:
        """The prepared samples, all or in these sorted rows. Above `memory` bytes they are on disk."""
        with progress("reading") as bar:
            return self._load(preparation, rows, memory or DEFAULT_MEMORY, bar)


@dataclass(eq=False, kw_only=True)
class Cubes(Source):
    """A file for each sample."""

    paths: list[Path]

    def _plan(self, **steps: Any) -> Preparation:
        return learn_preparation(self.paths, **steps)

    def _each(self, preparation: Preparation, rows: np.ndarray) -> Iterator[np.ndarray]:
        return (read_prepared(self.paths[row], preparation) for row in rows)

    def _load(self, preparation: Preparation, rows: np.ndarray | None, memory: int, bar: Progress) -> Any:
        paths = self.paths if rows is None else [self.paths[row] for row in rows]
        return load_cubes(paths, preparation, memory=memory, progress=bar)


@dataclass(eq=False, kw_only=True)
class Stored(Source):
    """One array for all samples."""

    X: Any

    def _plan(self, **steps: Any) -> Preparation:
        return plan_preparation(np.asarray(self.X[:1])[0], **steps)

    def _each(self, preparation: Preparation, rows: np.ndarray) -> Iterator[np.ndarray]:
        wanted = set(rows.tolist())
        for first, chunk in in_chunks(self.X):
            for row, sample in enumerate(chunk, first):
                if row in wanted:
                    yield preparation.apply(sample, f"Sample {row} of {self.files[0]}")

    def _load(self, preparation: Preparation, rows: np.ndarray | None, memory: int, bar: Progress) -> Any:
        return prepare_samples(self.X, preparation, self.files[0], rows=rows, memory=memory, progress=bar)


def _is_model(path: Path) -> bool:
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return "header.npy" in archive.namelist() and b"nsktr-jax" in archive.open("header.npy").read(1000)
    return False


def cubes_in(folder: Path) -> list[Path]:
    """The cubes of a folder, without any models that were saved among them."""
    return list_cubes(folder, exclude=[path for path in folder.glob("*.npz") if _is_model(path)])


def parts_of(cubes: Sequence[Path]) -> list[Path]:
    return [part for cube in cubes for part in files_of(cube)]


def from_labels(labels: Labels, files: list[Path]) -> Cubes:
    return Cubes(files=files, **{name: value for name, value in vars(labels).items() if name != "notes"})


def from_dataset(dataset: Dataset, path: Path) -> Stored:
    y, covariates = dataset.y, dataset.covariates
    columns: Any = [] if y is None else y.reshape(len(y), -1).T
    ids = range(dataset.X.shape[0]) if dataset.ids is None else dataset.ids.tolist()
    return Stored(
        X=dataset.X,
        ids=[label_text(own) for own in ids],
        files=[path],
        targets=dict(zip(target_names(len(columns)), columns, strict=True)),
        groups=dataset.groups,
        sample_weight=dataset.sample_weight,
        covariates=covariates,
        covariate_names=covariate_names(0 if covariates is None else covariates.shape[1]),
    )


def _labelled_dataset(path: Path, table: LabelTable, columns: Columns, variable: str | None) -> Stored:
    # Naming the arrays that are used in any case does no harm.
    named = set(columns.targets) - {"y"}, {columns.groups} - {"groups", None}
    if any((*vars(table).values(), *named, columns.one_hot, columns.covariates, columns.categorical)):
        raise ValueError(
            f"--labels and the options that name its columns go with a folder of cubes, which {path} is not. "
            "A data set holds its own arrays y, groups and covariates."
        )
    source = from_dataset(open_dataset(path, variable), path)
    if not source.targets:
        raise ValueError(f"{path} has no array y to predict. Save one beside X, as by np.savez(path, X=X, y=y).")
    if columns.groups and source.groups is None:
        raise ValueError(f"{path} has no array groups.")
    return source


def labelled_source(path: Path, table: LabelTable, columns: Columns, variable: str | None, task: str | None) -> Source:
    """Samples with their targets, to learn from."""
    if is_dataset(path):
        return _labelled_dataset(path, table, columns, variable)
    if table.labels is None or not (columns.targets or columns.one_hot):
        raise ValueError(f"{path} is a folder, so give a table with --labels and its column with --target.")
    if len(dict(columns.one_hot)) < len(columns.one_hot):
        raise ValueError("Each --one-hot needs a name of its own, like Cultivar=Kvium,Sheriff.")
    cubes = cubes_in(path)
    labels = table.read(
        cubes,
        columns.targets,
        one_hot=dict(columns.one_hot),
        task=task,
        groups=columns.groups,
        covariates=list(dict.fromkeys((*columns.covariates, *columns.categorical))),
        categorical=columns.categorical,
    )
    return from_labels(labels, [table.labels, *parts_of(cubes)])
