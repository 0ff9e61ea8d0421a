"""Interpreting a table's columns as numbers, classes or one-hot labels."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ..disk.notes import some
from .table import StoredNumber, Table, fold

# What programs write for a missing value, and what people do, which may as well name a class.
_EMPTY = {"", "nan", "NaN", "NAN", "<NA>", "\\N"}
_MARKS = {"na", "n/a", "n.a.", "nan", "null", "-", "–", "—", "?", ".", "<na>", "\\n"}
# These are missing only among amounts: a dose or a grade of "None" is a class even beside numbered ones.
_WORDS_FOR_NOTHING = {"none", "--"}
_SPREADSHEET_ERROR = re.compile(r"#(n/a|[a-z/0]+[!?])")
_NUMBER = {
    decimal: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{decimal}]\d*)?|[{decimal}]\d+)"
        r"(?:[eE][+-]?\d+)?"
    )
    for decimal, group in (".,", ",.")
}
_TO_ASCII = str.maketrans("−－＋．，０１２３４５６７８９", "--+.,0123456789")
_WITH_UNIT = re.compile(r"[$€£¥<>(+\- ]*\d[\d.,' ]*[^\d]{0,6}")
_MAX_CLASSES_WITH_UNITS = 10
_FLAGS = {"true": 1, "yes": 1, "x": 1, "false": 0, "no": 0, "": 0}


def is_empty(cell: str) -> bool:
    """Tell whether a cell is missing in a column of any kind."""
    return cell in _EMPTY or bool(_SPREADSHEET_ERROR.fullmatch(cell.casefold()))


def is_mark(cell: str) -> bool:
    """Tell whether a cell is a mark such as NA, which is either missing or a class."""
    return cell.casefold() in _MARKS and not is_empty(cell)


def missing_marks(
    table: Table, column: int, rows: Sequence[int], numeric: bool | None, known: Sequence[str] | None = None
) -> set[str]:
    """Return the marks that mean missing in a column. `numeric` is None to go by the cells; `known` are its classes."""
    cells = {table.rows[row][column] for row in rows}
    marks = set(filter(is_mark, cells))
    if known is not None:
        return {mark for mark in marks if fold(mark) not in map(fold, known)}
    plain = [row for row in rows if (cell := table.rows[row][column]) not in marks and not is_empty(cell)]
    if numeric or (numeric is None and looks_numeric(table, column, plain)):
        return marks | {cell for cell in cells if cell.casefold() in _WORDS_FOR_NOTHING}
    numbered = marks and plain and all(is_number(table.rows[row][column]) for row in plain)
    return marks if numbered else set()


def unwrap(cell: str) -> str:
    """Undo ``="007"`` and ``'007``, with which spreadsheets keep leading zeros."""
    match = re.fullmatch(r"""="(.*)"|'([-+\d.,]+)""", cell)
    return (match[1] or match[2] or "") if match else cell


def number(cell: str, decimal: str) -> float | None:
    if isinstance(cell, StoredNumber):
        return float(cell)
    cell = unwrap(cell).translate(_TO_ASCII)
    if not _NUMBER[decimal].fullmatch(cell):
        return None
    return float(re.sub(rf"[^\deE+\-{decimal}]", "", cell).replace(",", "."))


def _sure_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks of those cells that can be read in one way only."""
    marks = set()
    for cell in set(cells):
        if len(valid := [mark for mark in ".," if number(cell, mark) is not None]) == 1:
            marks.add(valid[0])
    return marks


def _place(table: Table, row: int, column: int) -> str:
    return f"{table.path}, line {table.lines[row]}: {table.rows[row][column]!r} in {table.header[column]!r}"


def _decimal_mark(table: Table, column: int) -> str:
    cells = [row[column] for row in table.rows]
    marks = _sure_marks(cells)
    if len(marks) == 1:
        return marks.pop()
    for row, cell in enumerate(cells):
        if None not in (readings := {number(cell, mark) for mark in ".,"}) and len(readings) == 2:
            # Such as 1,234. Go by the other columns; a point in a comma-separated file needs no support.
            elsewhere = marks or _sure_marks(other for cells in table.rows for other in cells)
            if elsewhere == {"."} or (not elsewhere and "." in cell and table.delimiter != ";"):
                return "."
            if elsewhere == {","} and "," in cell:
                return ","
            raise ValueError(
                f"{_place(table, row, column)} could have a decimal mark or a thousands separator. "
                "Give the `decimal` mark, '.' or ','."
            )
    return ""  # each cell can be read in one way only


def numbers(table: Table, column: int, rows: Sequence[int], decimal: str | None = None) -> np.ndarray:
    """Return the cells as floats, or name the first that is not a finite number."""
    marks = decimal or _decimal_mark(table, column) or ".,"
    values = []
    for row in rows:
        readings = [number(table.rows[row][column], mark) for mark in marks]
        value = next((reading for reading in readings if reading is not None), math.nan)
        if not math.isfinite(value):
            raise ValueError(
                f"{_place(table, row, column)} is not a plain, finite number. "
                "Correct it, or say that the column holds classes."
            )
        values.append(value)
    return np.array(values)


def looks_numeric(table: Table, column: int, rows: Sequence[int]) -> bool:
    """Tell whether a column is meant as numbers, so that a typo cannot turn it into classes."""
    cells = [table.rows[row][column] for row in rows]
    if 2 * sum(map(is_number, cells)) >= len(cells):
        return True
    amounts = {cell for cell in cells if _WITH_UNIT.fullmatch(cell)}
    signs = any(sign in cell for cell in amounts for sign in "%$€£¥")
    return 2 * len(amounts) > len(set(cells)) and (signs or len(amounts) > _MAX_CLASSES_WITH_UNITS)


def is_number(cell: str) -> bool:
    return any(number(cell, mark) is not None for mark in ".,")


def classes(table: Table, column: int, rows: Sequence[int], decimal: str | None = None) -> np.ndarray:
    """Return the cells as labels: numbers if all are, so that 1 and 1.0 agree, and else text."""
    cells = [table.rows[row][column] for row in rows]
    if all(map(is_number, cells)):
        values = numbers(table, column, rows, decimal)
        if np.abs(values).max() < 2**53:  # longer codes would merge as floats
            return values.astype(np.int64) if (values == values.round()).all() else values
    spellings: dict[str, str] = {}
    for row, cell in zip(rows, cells, strict=True):
        if (other := spellings.setdefault(fold(cell).rstrip(".") or cell, cell)) != cell:
            raise ValueError(
                f"{_place(table, row, column)} differs from {other!r} only in letter case or a full stop. "
                "Spell them alike if they are one class, or further apart if they are two."
            )
    return np.array(cells, str)


def label_text(label: object) -> str:
    """Return a label or an id as text, in which 1 and 1.0 agree."""
    return str(label).removesuffix(".0") if isinstance(label, float | np.floating) else str(label)


def hot_column(table: Table, columns: Mapping[str, int], row: int) -> str:
    """Return the name of the one column that is set in a row, or ``""`` if none is."""
    hot = []
    for name, column in columns.items():
        cell = table.rows[row][column]
        flag = _FLAGS.get(fold(cell), 0 if is_empty(cell) or is_mark(cell) else number(cell.replace(",", "."), "."))
        if flag not in (0, 1):
            raise ValueError(f"{_place(table, row, column)} is not 0 or 1, as a one-hot column needs.")
        if flag:
            hot.append(name)
    if len(hot) > 1:
        raise ValueError(f"{table.path}, line {table.lines[row]}: more than one class is set: {some(hot)}.")
    return hot[0] if hot else ""
