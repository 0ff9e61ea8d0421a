"""The targets, groups and covariates of a folder's cubes, from a label table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..disk.notes import counted, some
from . import columns
from .table import Table, fold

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
    table: Table,
    row_of: Mapping[int, int],
    ids: Sequence[str],
    wanted: Columns,
    noun: str = "sample",
) -> Labels:
    """Read the `wanted` columns. `row_of` gives the row of each sample that has one, by its position in `ids`."""
    targets, one_hot, task, groups = wanted.targets, wanted.one_hot, wanted.task, wanted.groups
    decimal = table.dialect.decimal
    covariates, categorical = wanted.covariates, wanted.categorical
    needed = [*targets, *covariates, *filter(None, [groups])]
    if leaked := [name for name in covariates if table.find(name) in map(table.find, wanted.outcomes)]:
        raise ValueError(f"{some(leaked)} cannot be both a target and a covariate.")

    notes = list(table.notes)
    if hidden := [ids[cube] for cube, row in sorted(row_of.items()) if table.lines[row] in table.hidden]:
        notes.append(
            f"{counted(len(hidden), 'hidden row')} of {table.path} read: {some(hidden)}. Delete any not to be used."
        )

    levelled = covariates if isinstance(covariates, Mapping) else {}
    numeric: dict[int, bool | None] = {table.find(name): False for name in (*categorical, *filter(None, [groups]))}
    numeric |= {table.find(name): None for name in covariates if table.find(name) not in map(table.find, categorical)}
    numeric |= {table.find(name): known is None for name, known in levelled.items()}
    numeric |= {table.find(name): None if task is None else task == "regression" for name in targets}
    cells = {}
    for name in dict.fromkeys(needed):
        cells[name], assumed = _cells(table, name, row_of, numeric[table.find(name)], levelled.get(name))
        notes += assumed
    for name, members in one_hot.items():
        positions = {member: table.find(member) for member in members}
        cells[name] = {cube: columns.hot_column(table, positions, row) for cube, row in row_of.items()}
    complete = set(row_of)
    for name, column in cells.items():
        if empty := sorted(cube for cube, cell in column.items() if not cell):
            notes.append(
                f"{counted(len(empty), noun)} left out for an empty {name!r}: {some([ids[c] for c in empty])}."
            )
            complete -= set(empty)
    if not complete:
        raise ValueError(f"No {noun} has a complete row in {table.path}. {' '.join(notes)}")
    kept = sorted(complete)
    rows = [row_of[cube] for cube in kept]

    values = {name: _target(table, table.find(name), rows, task, decimal) for name in targets}
    values |= {name: np.array([cells[name][cube] for cube in kept]) for name in one_hot}
    encoded, levels = _covariates(table, rows, covariates, categorical, decimal)
    return Labels(
        kept=kept,
        ids=[ids[cube] for cube in kept],
        targets=values,
        groups=columns.classes(table, table.find(groups), rows, decimal) if groups else None,
        covariates=np.column_stack(list(encoded.values())) if encoded else None,
        covariate_names=list(encoded),
        covariate_levels=levels,
        notes=notes,
    )


def _cells(
    table: Table, name: str, row_of: Mapping[int, int], numeric: bool | None, known: Sequence[str] | None
) -> tuple[dict[int, str], list[str]]:
    """Return each cube's cell, blank if it is missing, and notes on the marks that could be read either way."""
    column, notes = table.find(name), []
    cells = {cube: table.rows[row][column] for cube, row in row_of.items()}
    missing = columns.missing_marks(table, column, list(row_of.values()), numeric, known)
    if known is None and (kept := sorted(set(filter(columns.is_mark, cells.values())) - missing)):
        notes.append(f"In {name!r}, {some(kept)} was read as a class. If it means missing, leave those cells blank.")
    if known is None and numeric is False and missing:
        notes.append(
            f"In {name!r}, {some(sorted(missing))} was read as missing, since the classes are numbered. "
            "If it is a class, give it a number too."
        )
    return {cube: "" if cell in missing or columns.is_empty(cell) else cell for cube, cell in cells.items()}, notes


def _target(table: Table, column: int, rows: list[int], task: str | None, decimal: str | None) -> np.ndarray:
    numeric = task == "regression" or (task is None and columns.looks_numeric(table, column, rows))
    return (columns.numbers if numeric else columns.classes)(table, column, rows, decimal)


def _covariates(
    table: Table,
    rows: list[int],
    covariates: Sequence[str] | Levels,
    categorical: Sequence[str],
    decimal: str | None,
) -> tuple[dict[str, np.ndarray], dict[str, list[str] | None]]:
    encoded: dict[str, np.ndarray] = {}
    levels: dict[str, list[str] | None] = {}
    coded = {table.find(name) for name in categorical}
    for name in covariates:
        column = table.find(name)
        if isinstance(covariates, Mapping):
            known = covariates[name]
            numeric = known is None
        else:
            known, numeric = None, column not in coded and columns.looks_numeric(table, column, rows)
        if numeric:
            encoded[name], levels[name] = columns.numbers(table, column, rows, decimal), None
            continue
        labels = columns.classes(table, column, rows, decimal).tolist()
        cells = [columns.label_text(label) for label in labels]
        levels[name] = categories = list(known or sorted(set(cells)))
        folded = np.array([fold(cell) for cell in cells])
        if unseen := sorted({cell for cell in set(cells) if fold(cell) not in map(fold, categories)}):
            raise ValueError(
                f"In {table.path}, {name!r} has {some(unseen)}, but the model knows {some(categories, 20)}."
            )
        encoded |= {f"{name}={level}": (folded == fold(level)).astype(float) for level in categories[1:]}
    return encoded, levels
