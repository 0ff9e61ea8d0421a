"""Interpreting a table's columns as measurements, amounts, classes or one-hot labels."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from ..disk.limits import FileError
from ..disk.notes import some
from .cells import decimal_evidence, fold, is_empty, is_gap, is_mark, is_number, number, unwrap
from .table import Table

_INFINITE = re.compile(r"(?i)[+-]?(inf|infinity|nan)")
# What a laboratory writes in place of an amount beyond its limits.
_BEYOND_LIMIT = re.compile(r"(?i)[<>≤≥].*|n\W?[dq]\W?|b?[dq]l|b?lo[dq]|traces?|(not|below|above) .*")
_WITH_UNIT = re.compile(r"[$€£¥<>(+\- ]*\d[\d.,' ]*[^\d]{0,6}")
_MAX_CLASSES_WITH_UNITS = 10
_FLAGS = {"true": 1, "yes": 1, "x": 1, "false": 0, "no": 0}


def decimal_mark(table: Table, cells: Iterable[str]) -> str | None:
    """Return the decimal mark of some of a table's cells, or None if each has only one reading anyway."""
    if table.dialect.decimal:
        return table.dialect.decimal
    marks, doubtful = decimal_evidence(cells)
    if len(marks) == 1:
        return marks.pop()
    if doubtful is None:
        return None
    marks = marks or decimal_evidence(chain(*table.rows))[0]
    # A point needs no support, unless semicolons suggest a country of decimal commas.
    if marks == {"."} or (not marks and "." in doubtful and table.delimiter != ";"):
        return "."
    if marks == {","} and "," in doubtful:
        return ","
    raise FileError(
        f"In {table.path}, {doubtful!r} could have a decimal mark or a thousands separator. "
        "Give the `decimal` mark, '.' or ','."
    )


def measurements(table: Table, columns: Sequence[int], decimal: str | None) -> np.ndarray:
    """Return these columns as floats, with NaN where a value is missing."""
    values = np.empty((len(table.rows), len(columns)))
    for row, cells in enumerate(table.rows):
        values[row] = [_measurement(table, row, cells[column], decimal) for column in columns]
    return values


def _measurement(table: Table, row: int, cell: str, decimal: str | None) -> float:
    if table.dialect.missing and table.dialect.means_missing(cell):
        return math.nan
    if (value := number(cell, decimal)) is not None:
        return value
    if is_gap(cell) or _INFINITE.fullmatch(cell):
        return math.nan
    raise FileError(f"{table.path}, line {table.lines[row]}: {cell!r} is not a number{_remedy(cell, decimal)}.")


def _remedy(cell: str, decimal: str | None) -> str:
    if decimal and is_number(cell):
        return f" with the `decimal` mark {decimal!r}"
    return ". Correct it, or list it as `missing`"


@dataclass(frozen=True)
class Column:
    """A column of amounts or of classes, and the cells in it that mean missing."""

    table: Table
    position: int
    numeric: bool
    missing: set[str]

    def cell(self, row: int) -> str:
        """Return the cell's text, which is blank if it is missing."""
        cell = self.table.rows[row][self.position]
        return "" if cell in self.missing else cell

    def values(self, rows: Sequence[int]) -> np.ndarray:
        """Return amounts as floats. Classes are numbers if all are, so that 1 and 1.0 agree, and else text."""
        if self.numeric:
            return self._numbers(rows)
        cells = [self.cell(row) for row in rows]
        if all(map(is_number, cells)):
            values = self._numbers(rows)
            if np.abs(values).max() < 2**53:  # longer codes would merge as floats
                return values.astype(np.int64) if (values == values.round()).all() else values
        spellings: dict[str, str] = {}
        for row, cell in zip(rows, cells, strict=True):
            other = spellings.setdefault(fold(cell).rstrip(".") or cell, cell)
            if other != cell:
                raise ValueError(
                    f"{_place(self.table, row, self.position)} differs from {other!r} only in letter case or a full "
                    "stop. Spell them alike if they are one class, or further apart if they are two."
                )
        return np.array(cells, str)

    def _numbers(self, rows: Sequence[int]) -> np.ndarray:
        decimal = decimal_mark(self.table, self.table.column(self.position))
        values = [number(self.cell(row), decimal) for row in rows]
        for row, value in zip(rows, values, strict=True):
            if value is None or not math.isfinite(value):
                raise ValueError(
                    f"{_place(self.table, row, self.position)} is not a plain, finite number"
                    f"{_remedy(self.cell(row), decimal)}. For classes, give `task='classification'` or `categorical`."
                )
        return np.array(values)


def read_column(
    table: Table, name: str, rows: Iterable[int], numeric: bool | None, known: Sequence[str] | None = None
) -> Column:
    """Judge a column by these rows. `numeric` is None to go by the cells, and `known` are a model's classes."""
    position = table.find(name)
    cells = [table.rows[row][position] for row in rows]
    missing = {cell for cell in set(cells) if is_empty(cell) or table.dialect.means_missing(cell)}
    marks = set(filter(is_mark, cells)) - missing
    plain = [cell for cell in cells if cell not in missing and cell not in marks]
    if numeric or (numeric is None and _looks_numeric(plain)):
        return Column(table, position, True, missing | set(filter(is_gap, cells)))
    if known is not None:
        marks = {mark for mark in marks if fold(mark) not in map(fold, known)}
    elif table.dialect.missing is not None:
        marks = set()
    # R quotes all text, so its bare NA is no class.
    is_from_r = marks == {"NA"} and "NA" not in table.quoted and table.quoted.issuperset(plain)
    if marks and known is None and not is_from_r and not all(map(is_number, plain)):
        raise ValueError(
            f"In {name!r} of {table.path}, {some(sorted(marks))} could be a class or mean that there is none. "
            "List the marks that mean none as `missing`, or give `missing=[]` if all are classes."
        )
    return Column(table, position, False, missing | marks)


def _looks_numeric(cells: Sequence[str]) -> bool:
    """Tell whether a column is meant as numbers, so that a typo or a detection limit cannot turn it into classes."""
    numbers = [value for value in map(number, cells) if value is not None]
    if 2 * len(numbers) >= len(cells) or any(value % 1 for value in numbers):
        return True
    if numbers and any(map(_BEYOND_LIMIT.fullmatch, cells)):
        return True
    amounts = set(filter(_WITH_UNIT.fullmatch, cells))
    has_signs = any(sign in cell for cell in amounts for sign in "%$€£¥")
    return 2 * len(amounts) > len(set(cells)) and (has_signs or len(amounts) > _MAX_CLASSES_WITH_UNITS)


def _place(table: Table, row: int, column: int) -> str:
    return f"{table.path}, line {table.lines[row]}: {table.rows[row][column]!r} in {table.header[column]!r}"


def label_text(label: object) -> str:
    """Return a label or an id as text, in which 1 and 1.0 agree."""
    return str(label).removesuffix(".0") if isinstance(label, float | np.floating) else str(label)


def hot_column(table: Table, columns: dict[str, int], row: int) -> str:
    """Return the name of the one column that is set in a row, or ``""`` if none is."""
    hot = []
    for name, column in columns.items():
        cell = unwrap(table.rows[row][column])
        if is_gap(cell) or table.dialect.means_missing(cell):
            continue
        flag = _FLAGS.get(fold(cell), number(cell.replace(",", ".")))
        if flag not in (0, 1):
            raise ValueError(f"{_place(table, row, column)} is not 0 or 1, as a one-hot column needs.")
        if flag:
            hot.append(name)
    if len(hot) > 1:
        raise ValueError(f"{table.path}, line {table.lines[row]}: more than one class is set: {some(hot)}.")
    return hot[0] if hot else ""
