"""The targets, groups and covariates of samples, from their rows in a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..disk.notes import counted, some
from .cells import fold, is_mark
from .columns import Column, hot_column, label_text, read_column
from .table import Table

Levels = Mapping[str, Sequence[str] | None]  # a covariate's categories, or None if it is numeric


@dataclass(frozen=True, eq=False)
class Labels:
    """What a table says about the samples that have a complete row in it, whose positions are `kept`.

    A categorical covariate takes a 0/1 column for each category but its first, and `covariate_levels` encode another
    table in the same way. `notes` say what was left out or assumed.
    """

    kept: list[int]
    ids: list[str]
    targets: dict[str, np.ndarray]
    groups: np.ndarray | None
    covariates: np.ndarray | None
    covariate_names: list[str]
    covariate_levels: dict[str, list[str] | None]
    notes: list[str]


@dataclass(frozen=True)
class Columns:
    """The columns of a table that the user has named. `read_dataset` explains them."""

    targets: Sequence[str] = ()
    one_hot: Mapping[str, Sequence[str]] = field(default_factory=dict)
    task: str | None = None
    groups: str | None = None
    covariates: Sequence[str] | Levels = ()
    categorical: Sequence[str] = ()

    def __post_init__(self) -> None:
        if twice := [name for name in self.one_hot if name in (*self.targets, *self.covariates, self.groups)]:
            raise ValueError(f"The one-hot target {some(twice)} has the name of another column in use.")

    @property
    def outcomes(self) -> list[str]:
        """The columns that hold what is to be predicted."""
        return [*self.targets, *(name for members in self.one_hot.values() for name in members)]

    @property
    def names(self) -> list[str]:
        return [*self.outcomes, *self.covariates, *filter(None, [self.groups])]


def read_labels(
    table: Table, row_of: Mapping[int, int], ids: Sequence[str], wanted: Columns, noun: str = "sample"
) -> Labels:
    """Read the `wanted` columns. `row_of` gives the row of each sample that has one, by its position in `ids`."""
    if leaked := [name for name in wanted.covariates if table.find(name) in map(table.find, wanted.outcomes)]:
        raise ValueError(f"{some(leaked)} cannot be both a target and a covariate.")
    notes = list(table.notes)
    if hidden := [ids[sample] for sample, row in sorted(row_of.items()) if table.lines[row] in table.hidden]:
        count = counted(len(hidden), "hidden row")
        notes.append(f"{count} of {table.path} read: {some(hidden)}. Delete any not to be used.")

    rows = list(row_of.values())
    numeric = None if wanted.task is None else wanted.task == "regression"
    targets = {name: read_column(table, name, rows, numeric) for name in wanted.targets}
    groups = {name: read_column(table, name, rows, False) for name in filter(None, [wanted.groups])}
    covariates = {name: _covariate(table, name, rows, wanted) for name in wanted.covariates}
    cells = {}
    for name, column in (groups | covariates | targets).items():
        cells[name] = {row: column.cell(row) for row in rows}
        if not column.numeric and (marks := sorted(filter(is_mark, column.missing))):
            notes.append(f"In {name!r}, {some(marks)} was read as missing.")
    for name, members in wanted.one_hot.items():
        positions = {member: table.find(member) for member in members}
        cells[name] = {row: hot_column(table, positions, row) for row in rows}

    kept = sorted(row_of)
    for name, by_row in cells.items():
        if empty := [ids[sample] for sample in kept if not by_row[row_of[sample]]]:
            notes.append(f"{counted(len(empty), noun)} left out for an empty {name!r}: {some(empty)}.")
            kept = [sample for sample in kept if by_row[row_of[sample]]]
    if not kept:
        raise ValueError(f"No {noun} has a complete row in {table.path}. {' '.join(notes)}")

    rows = [row_of[sample] for sample in kept]
    values = {name: column.values(rows) for name, column in targets.items()}
    values |= {name: np.array([cells[name][row] for row in rows]) for name in wanted.one_hot}
    encoded, levels = _encoded(covariates, rows, wanted.covariates)
    return Labels(
        kept=kept,
        ids=[ids[sample] for sample in kept],
        targets=values,
        groups=groups[wanted.groups].values(rows) if wanted.groups else None,
        covariates=np.column_stack(list(encoded.values())) if encoded else None,
        covariate_names=list(encoded),
        covariate_levels=levels,
        notes=notes,
    )


def _covariate(table: Table, name: str, rows: list[int], wanted: Columns) -> Column:
    if isinstance(wanted.covariates, Mapping):
        known = wanted.covariates[name]
        return read_column(table, name, rows, known is None, known)
    is_coded = table.find(name) in map(table.find, wanted.categorical)
    return read_column(table, name, rows, False if is_coded else None)


def _encoded(
    covariates: dict[str, Column], rows: list[int], wanted: Sequence[str] | Levels
) -> tuple[dict[str, np.ndarray], dict[str, list[str] | None]]:
    encoded = {}
    levels: dict[str, list[str] | None] = dict.fromkeys(covariates)
    for name, column in covariates.items():
        if column.numeric:
            encoded[name] = column.values(rows)
            continue
        cells = [label_text(label) for label in column.values(rows).tolist()]
        known = wanted[name] if isinstance(wanted, Mapping) else None
        levels[name] = categories = list(known or sorted(set(cells)))
        if unseen := sorted(cell for cell in set(cells) if fold(cell) not in map(fold, categories)):
            raise ValueError(
                f"In {column.table.path}, {name!r} has {some(unseen)}, but the model knows {some(categories, 20)}."
            )
        folded = np.array([fold(cell) for cell in cells])
        encoded |= {f"{name}={level}": (folded == fold(level)).astype(float) for level in categories[1:]}
    return encoded, levels
