"""The targets, groups and covariates of a folder's cubes, from a label table."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from . import columns
from .matching import find_id_column, match_rows
from .table import Table, fold, read_table, some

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


def read_labels(
    source: str | os.PathLike[str] | Table,
    ids: Sequence[str],
    targets: Sequence[str] = (),
    *,
    one_hot: Mapping[str, Sequence[str]] | None = None,
    task: str | None = None,
    id_column: str | None = None,
    groups: str | None = None,
    covariates: Sequence[str] | Levels = (),
    categorical: Sequence[str] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    noun: str = "cube",
) -> Labels:
    """Match the rows of the table at `source` to the samples' `ids`, and read the named columns.

    A `Table` holds the samples itself, one in each row. `read_dataset` explains the other arguments.
    """
    targets, one_hot = [targets] if isinstance(targets, str) else targets, one_hot or {}
    outcomes = [*targets, *(name for names in one_hot.values() for name in names)]
    if twice := [name for name in one_hot if name in (*targets, *covariates, groups)]:
        raise ValueError(f"The one-hot target {some(twice)} has the name of another column in use.")
    needed = [*targets, *covariates, *([groups] if groups else [])]
    expect = [*outcomes, *needed, *([id_column] if id_column else [])]
    table = source if isinstance(source, Table) else read_table(source, expect, sheet=sheet, encoding=encoding)

    if leaked := [name for name in covariates if table.find(name) in map(table.find, outcomes)]:
        raise ValueError(f"{some(leaked)} cannot be both a target and a covariate.")

    row_of, notes = {row: row for row in range(len(ids))}, list(table.notes)
    if table is not source:
        taken = {table.find(name) for name in (*outcomes, *covariates)}
        id_position = table.find(id_column) if id_column else find_id_column(table, ids, taken)
        row_of = match_rows(table, id_position, ids, {table.find(name) for name in (*outcomes, *needed)})
        notes += _unmatched(table, id_position, ids, row_of)

    if hidden := [ids[cube] for cube, row in sorted(row_of.items()) if table.lines[row] in table.hidden]:
        notes.append(f"{_count(hidden, 'hidden row')} of {table.path} read: {some(hidden)}. Delete any not to be used.")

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
            notes.append(f"{_count(empty, noun)} left out for an empty {name!r}: {some([ids[c] for c in empty])}.")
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


def _count(items: Sequence[object], noun: str) -> str:
    return f"{len(items)} {noun}{'' if len(items) == 1 else 's'}"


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


def _unmatched(table: Table, column: int, ids: Sequence[str], row_of: Mapping[int, int]) -> list[str]:
    notes, used = [], set(row_of.values())
    if missing := [name for cube, name in enumerate(ids) if cube not in row_of]:
        notes.append(f"{_count(missing, 'cube')} left out, with no row in {table.path}: {some(missing)}.")
    matched = {table.rows[row][column] for row in used}
    spare = [
        row[column] or f"line {table.lines[i]}"
        for i, row in enumerate(table.rows)
        if i not in used and not ((table.lines[i], column) in table.merged and row[column] in matched)
    ]
    if spare:
        notes.append(f"{_count(spare, 'row')} of {table.path} left out, matching no cube: {some(spare)}.")
    return notes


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
