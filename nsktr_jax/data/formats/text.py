"""A matrix with wavelengths in its first row and column, or one spectrum in two columns, in CSV, text or xlsx."""

import itertools
import re
from pathlib import Path

import numpy as np

from ..cube.axes import Axis
from ..cube.record import Cube
from ..limits import FileError
from ..tables.sheets import Rows
from ..tables.table import ID_TITLE, read_rows
from ..tables.text_numbers import Heading, alike_headings, axis_of, heading, measurements

SUFFIXES = (".csv", ".tsv", ".txt", ".asc", ".prn", ".xlsx")
# Some instruments put rows of units and comments between the wavelengths and the values.
_MOST_ROWS_BETWEEN = 3
_FLUORESCENCE = re.compile(r"(?<![a-z])(ex|em|exc|eem|excitation|emission)(?![a-z])", re.IGNORECASE)
_WAVELENGTH_FIRST = re.compile(r"\d[\d.,eE+]*\s*(nm)?")


class NotMeasurements(FileError):
    """The file is some other table or text."""


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max(place for place, cell in enumerate(cells) if cell) + 1]


def _body(rows: Rows) -> range:
    """The longest run of rows that start with a number."""
    starts = (bool(_WAVELENGTH_FIRST.fullmatch(cells[0].strip("'=\""))) for _, cells in rows)
    runs, first = [], 0
    for numeric, run in itertools.groupby(starts):
        count = len(list(run))
        runs += [range(first, first + count)] * numeric
        first += count
    return max(runs, key=len, default=range(0))


def _wavelengths(cells: list[str]) -> list[Heading] | None:
    found = alike_headings(cells)
    return list(found.values()) if len(cells) > 1 and len(found) == len(cells) else None


def _is_ordered(headings: list[Heading]) -> bool:
    steps = np.diff([own.number for own in headings])
    return bool((steps > 0).all() or (steps < 0).all())


def _header(rows: Rows, body: range) -> tuple[int, str, list[str]] | None:
    """The position of the row of wavelengths, its corner, and its other cells. Writers may leave the corner out."""
    width = max(len(_trimmed(rows[place][1])) for place in body[1:]) - 1
    for place in (*range(body.start - 1, max(body.start - 2 - _MOST_ROWS_BETWEEN, -1), -1), body.start):
        cells = _trimmed(rows[place][1])
        corner, rest = ("", cells) if len(cells) == width and heading(cells[0]) else (cells[0], cells[1:])
        if len(rest) >= width and (found := _wavelengths(rest)) and _is_ordered(found):
            return place, corner, rest
    return None


def _named(axes: list[Axis], text: str) -> list[Axis]:
    """Corners say "Ex/Em" either way round, but emission lies at the longer wavelengths."""
    if not _FLUORESCENCE.search(text) or axes[0].coordinates is None or axes[1].coordinates is None:
        return axes
    names = ["emission", "excitation"][:: 1 if np.mean(axes[0].coordinates) > np.mean(axes[1].coordinates) else -1]
    return [Axis(name, own.coordinates, own.unit, True) for name, own in zip(names, axes, strict=True)]


def read(path: Path, decimal: str | None = None) -> Cube:
    delimiter, rows = read_rows(path)
    body = _body(rows)
    above = rows[body.start - 1][1] if body.start else [""]
    if len(body) < 2 or ID_TITLE.search(above[0]):
        raise NotMeasurements(f"{path} holds no matrix or spectrum: no two rows start with a wavelength.")
    if (header := _header(rows, body)) is not None:
        place, corner, across = header
        body = range(max(body.start, place + 1), body.stop)
    elif max(len(_trimmed(rows[place][1])) for place in body) == 2:
        corner, across = above[0], [""]
    else:
        raise NotMeasurements(f"{path} has no row of wavelengths, in order, with one for each column of values.")
    # A row among the values that starts with anything else would cut the matrix short unseen.
    for line, cells in (*rows[header[0] + 1 if header else body.start : body.start], *rows[body.stop : body.stop + 1]):
        if len(cells) > len(across) and 2 * sum(map(bool, map(heading, cells[1:]))) > len(across):
            raise FileError(f"{path}, line {line}: the values have {cells[0]!r} for a wavelength.")
    lines = [rows[place] for place in body]
    if delimiter and len(lines[-1][1]) <= len(across) < min(len(cells) for _, cells in lines[:-1]):
        raise FileError(f"{path} is truncated: line {lines[-1][0]} ends after {len(lines[-1][1])} cells.")
    if delimiter == " " and (short := [line for line, cells in lines if len(cells) <= len(across)]):
        raise FileError(f"{path}, line {short[0]}: a value is missing. Between spaces, write NaN for a gap.")
    down = [heading(cells[0]) for _, cells in lines]
    if None in down or not _is_ordered(down):  # type: ignore[arg-type]
        raise FileError(f"The first column of {path} is not wavelengths that rise or fall, each once.")
    padded = [(line, (cells[1:] + [""] * len(across))[: len(across)]) for line, cells in lines]
    numeric = [
        cell for cell in (*across, *(cells[0] for _, cells in lines)) if cell[-1:].isdecimal() and cell[0].isdecimal()
    ]
    values = measurements(path, padded, delimiter, decimal, numeric)
    axes = [axis_of(down, corner)]  # type: ignore[arg-type]
    if header is None:
        return Cube(values[:, 0], stored_axes=tuple(axes))
    axes.append(axis_of(list(alike_headings(across).values()), corner))
    return Cube(values, stored_axes=tuple(_named(axes, f"{corner} {across[0]}")))
