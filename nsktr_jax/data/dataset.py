"""Samples, and what their files or their table say about them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from .disk.notes import note, some
from .samples.collection import from_files
from .samples.join import Name, NoMatch, RowMatch, match_by_id, match_by_order
from .samples.replicates import replicate_groups
from .scene.patches import Patches
from .scene.spatial_folds import spatial_folds, spatial_groups
from .tables.labels import Columns, read_labels
from .tables.table import Table


@dataclass(frozen=True, eq=False)
class Dataset:
    """N samples, and what their files or their table say about them.

    Attributes
    ----------
    X : array of shape (N, I_1, ..., I_D)
        In physical units, with NaN where there is no data. It and any choice of its rows tell `Preparation`
        and the estimators their wavelengths. Above the memory budget it stays on disk; a slice reads it.
        It also tells which samples are replicates, or where a scene's patches lie, so that folds keep them apart.
    y : array of shape (N,) or (N, K), or None
    targets : dict with each column of y by its name
    groups, sample_weight : arrays of shape (N,), or None
    covariates : array of shape (N, C), or None
    covariate_names : list of C names
    ids : list of N names, or the samples' positions from 0 if they have none
    wavelengths : array in nm, or in the files' own numbers if they give no unit, or None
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
    # What a table may call each sample. None if the samples have no ids.
    keys: list[Name] | None = None
    # The table whose rows the samples are.
    table: Table | None = None
    # A table has no types, so its whole numbers may be classes.
    has_untyped_targets: bool = False
    # Which of the samples that were found these are. None for all.
    rows: np.ndarray | None = None

    def splits(self, count: int = 5, seed: int = 0) -> list[tuple[np.ndarray, np.ndarray]]:
        """A scene's training and test rows, for `cv`: whole blocks are held out, and no patches overlap.

        There are at most `count` folds, drawn with `seed`. The estimators make such folds themselves from `X`.
        These are for other models, and for plain arrays. Data that is no scene raises a `ValueError`.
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


def positions(data: Dataset) -> np.ndarray:
    """Where each sample stands among those that were found."""
    return np.arange(len(data.ids)) if data.rows is None else data.rows


def subset(data: Dataset, rows: Sequence[int]) -> Dataset:
    """Some of the samples, which have not been read yet. The others never are."""
    if len(rows) == len(data.ids):
        return data

    def taken(values: Any) -> Any:
        if isinstance(values, np.ndarray):
            return values[rows]
        return values and [values[row] for row in rows]

    X = data.X
    X = replace(X, items=taken(X.items), names=taken(X.names)) if X.items else X.taken(np.array(rows))
    fields = {name: taken(getattr(data, name)) for name in ("ids", "keys", "groups", "sample_weight", "covariates")}
    targets = {name: taken(column) for name, column in data.targets.items()}
    return replace(data, X=X, targets=targets, rows=taken(positions(data)), **fields)


def with_labels(data: Dataset, table: Table, wanted: Columns, id_column: str | None, by_order: bool) -> Dataset:
    """Those of the samples that have a complete row in the table, with its `wanted` columns.

    Their groups are the table's column, or else their own, or else formed by the samples that share a row's id.
    """
    row_of, row_ids = _match(data, table, wanted, id_column, by_order)
    labels = read_labels(table, row_of, data.ids, wanted)
    for message in labels.notes:
        note(message)
    labelled = replace(subset(data, labels.kept), targets=labels.targets, has_untyped_targets=True)
    if labels.covariates is not None:
        labelled = replace(
            labelled,
            covariates=labels.covariates,
            covariate_names=labels.covariate_names,
            covariate_levels=labels.covariate_levels,
        )
    groups = labelled.groups if labels.groups is None else labels.groups
    if groups is None and row_ids is not None:
        groups = replicate_groups([row_ids[row_of[sample]] for sample in labels.kept])
    return replace(labelled, groups=groups, files=list(dict.fromkeys([table.path, *data.files])))


def _match(data: Dataset, table: Table, wanted: Columns, id_column: str | None, by_order: bool) -> RowMatch:
    if table is data.table:
        return RowMatch({row: row for row in range(len(data.ids))}, None)
    if data.keys is None:
        cause = (
            f"The samples in {data.table.path if data.table else data.files[0]} have no ids to find in {table.path}."
        )
        shared = [title for title in data.table.header if title and table.has(title)] if data.table else []
        if shared := [title for title in shared if title not in wanted.names]:
            cause += f" If {some(shared)} holds them in both tables, name it as `id_column`."
        return match_by_order(table, data.table, len(data.ids), id_column, by_order, cause)
    try:
        return match_by_id(table, data.keys, wanted, id_column)
    except NoMatch as error:
        if data.X.files:  # the order of a folder's files is nobody's choice
            raise
        return match_by_order(table, data.table, len(data.ids), id_column, by_order, str(error))


def with_replicates(data: Dataset) -> Dataset:
    """Samples that share an id are one group, unless there are groups already."""
    return data if data.groups is not None else replace(data, groups=replicate_groups(data.ids))


def with_patches(patches: Patches, files: list[Path], needed: Sequence[int] = ()) -> Dataset:
    """The patches whose centres have data in the bands that are `needed`, or else in any."""
    kept, samples = patches.cut(needed)
    truth = kept.truth
    remarks = [] if needed else list(truth.remarks)
    if lost := len(patches.centres) - len(kept.centres):
        remarks.insert(0, f"{lost} labelled pixels left out, as {patches.scene.name} has no data there")
    if remarks:
        note(f"{truth.census}; {'; '.join(remarks)}.")
    return Dataset(samples, truth.ids, files, {truth.name: truth.y}, spatial_groups(kept.footprints), patches=kept)
