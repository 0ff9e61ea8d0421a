"""A matrix with wavelengths in its first row and column, or a spectrum in columns, in CSV, text or xlsx."""

import itertools
import os
import re
from pathlib import Path

import numpy as np

from ..cube.axes import Axis
from ..cube.record import Cube
from ..disk.limits import FileError
from ..disk.notes import some
from .sheets import Rows
from .table import ID_TITLE, UNSTATED, Dialect, read_rows
from .text_numbers import WAVELENGTH_TITLE, Series, alike_headings, heading, measured, measurements

SUFFIXES = (".csv", ".tsv", ".txt", ".asc", ".prn", ".dpt", ".xlsx")
# Some instruments put rows of units and comments between the wavelengths and the values.
_MOST_ROWS_BETWEEN = 3
_FLUORESCENCE = re.compile(r"(?<![a-z])(ex|em|exc|eem|excitation|emission)(?![a-z])", re.IGNORECASE)
_WAVELENGTH_FIRST = re.compile(r"[-−]?\d[\d.,eE+]*\s*(nm)?")
_NUMBER = re.compile(r"\d([\d.,\s'’eE+-]*\d)?")


class NotMeasurements(FileError):
    """The file is some other table or text."""


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: len(cells) - next(place for place, cell in enumerate(reversed(cells)) if cell)]


def _body(rows: Rows) -> range:
    """The longest run of rows that start with a number."""
    starts = (bool(_WAVELENGTH_FIRST.fullmatch(cells[0].strip("'=\""))) for _, cells in rows)
    runs, first = [], 0
    for numeric, run in itertools.groupby(starts):
        count = len(list(run))
        runs += [range(first, first + count)] * numeric
        first += count
    return max(runs, key=len, default=range(0))


def _wavelengths(cells: list[str]) -> Series | None:
    """Scans may be named after their sample too, as in stn3_EX_220."""
    name = re.sub(r"[^_]*$", "", os.path.commonprefix(cells))
    found = alike_headings([re.sub(r"\d", "", name) + cell[len(name) :] for cell in cells])
    return found if 1 < len(cells) == len(found) and found.is_ordered else None


def _titles_all(cells: list[str], width: int) -> bool:
    return len(cells) > width and all(cells[: width + 1]) and bool(WAVELENGTH_TITLE.fullmatch(cells[0]))


def _header(rows: Rows, body: range) -> tuple[int, str, Series] | None:
    """The position of the row of wavelengths, its corner, and the wavelengths. Writers may leave the corner out."""
    width, found = max(len(_trimmed(rows[place][1])) for place in body[1:]) - 1, list[tuple[int, str, Series]]()
    for place in (*range(body.start - 1, max(body.start - 2 - _MOST_ROWS_BETWEEN, -1), -1), body.start):
        cells = _trimmed(rows[place][1])
        corner, rest = ("", cells) if len(cells) == width and heading(cells[0]) else (cells[0], cells[1:])
        # Under a row of titles, the first row of values is no header, even if they happen to rise.
        if place == body.start and (found or (place and _titles_all(rows[place - 1][1], width))):
            break
        if len(rest) >= width and (across := _wavelengths(rest)):
            found.append((place, corner, across))
    # A row that only numbers the scans yields to one that names their wavelengths.
    return min(found, key=lambda header: header[2].is_count, default=None)


def _unpaired(path: Path, rows: Rows, body: range) -> Rows:
    """Cary gives each scan a pair of columns, wavelength and value, under its name. One of wavelengths is kept."""
    titles = _trimmed(rows[body.start - 1][1]) if body.start > 1 else []
    if len(titles) < 4 or not all(map(WAVELENGTH_TITLE.fullmatch, titles[::2])):
        return rows
    lines = [rows[place] for place in body]
    for line, cells in lines:
        found = [heading(cell) for cell in cells[: len(titles) : 2] if cell]
        if None in found or np.ptp([one.number for one in found if one]) > 0.25:
            raise FileError(f"{path}, line {line}: the scans differ in their wavelengths.")
    header = rows[body.start - 1][0], [titles[0], *rows[body.start - 2][1][: len(titles) : 2]]
    return [header, *((line, [cells[0], *cells[1 : len(titles) : 2]]) for line, cells in lines)]


def _chosen_column(path: Path, titles: list[str], variable: str | None) -> int:
    """Of a spectrum with several columns of values."""
    if len(titles) < 3 or not WAVELENGTH_TITLE.fullmatch(titles[0]):
        raise NotMeasurements(f"{path} has no row of wavelengths, in order, with one for each column of values.")
    if variable in titles[1:]:
        return titles.index(variable)
    if variable or (column := measured(titles[1:])) is None:
        raise NotMeasurements(f"{path} has several columns of values. Name one as `variable`: {some(titles[1:], 8)}.")
    return 1 + column


def _named(axes: list[Axis], text: str) -> list[Axis]:
    """Corners say "Ex/Em" either way round, but emission lies at the longer wavelengths."""
    if not _FLUORESCENCE.search(text) or axes[0].coordinates is None or axes[1].coordinates is None:
        return axes
    names = ["emission", "excitation"][:: 1 if np.mean(axes[0].coordinates) > np.mean(axes[1].coordinates) else -1]
    return [Axis(name, axis.coordinates, axis.unit, True) for name, axis in zip(names, axes, strict=True)]


def read(path: Path, variable: str | None = None, dialect: Dialect = UNSTATED) -> Cube:
    delimiter, rows = read_rows(path)
    if rows and rows[0][1][0].upper().startswith("##TITLE"):
        raise FileError(f"{path} is a spectrum in the JCAMP-DX format, which is not read. Export it as plain text.")
    body = _body(rows := _unpaired(path, rows, _body(rows)))
    above = _trimmed(rows[body.start - 1][1]) if body.start else [""]
    if len(body) < 2 or ID_TITLE.search(above[0]):
        raise NotMeasurements(f"{path} holds no matrix or spectrum: no two rows start with a wavelength.")
    header, column = _header(rows, body), 1
    place, corner, across = header or (body.start - 1, above[0], Series())
    body, width = range(max(body.start, place + 1), body.stop), len(across) or 1
    if header is None and max(len(_trimmed(rows[place][1])) for place in body) != 2:
        column = _chosen_column(path, above, variable)
    elif variable is not None:
        raise FileError(f"{path} holds one unnamed array, so it has no variable {variable!r}.")
    # A row among the values that starts with anything else would cut the matrix short unseen.
    for line, cells in (*rows[place + 1 : body.start], *rows[body.stop : body.stop + 1]):
        numbers = alike_headings(cells[1:])
        if len(cells) > width and 2 * len(numbers) > width and not (width > 1 and numbers.is_count):
            raise FileError(f"{path}, line {line}: the values have {cells[0]!r} for a wavelength.")
    lines = [rows[place] for place in body]
    if delimiter and len(lines[-1][1]) < column + width <= min(len(cells) for _, cells in lines[:-1]):
        raise FileError(f"{path} is truncated: line {lines[-1][0]} ends after {len(lines[-1][1])} cells.")
    if delimiter == " " and (short := [line for line, cells in lines if len(cells) < column + width]):
        raise FileError(f"{path}, line {short[0]}: a value is missing. Between spaces, write NaN for a gap.")
    listed = [heading(cells[0]) for _, cells in lines]
    # Shimadzu puts its scans end to end, and lists no excitations.
    scans = listed.count(listed[0]) if header is None else 1
    down = Series(enumerate(filter(None, listed[: len(listed) // scans])))
    if [*down.values()] * scans != listed or len(down) < 2 or not down.is_ordered:
        raise FileError(f"The first column of {path} is not wavelengths that rise or fall, each once.")
    padded = [(line, (cells[column:] + [""] * width)[:width]) for line, cells in lines]
    edges = *(rows[place][1][1:] if header else ()), *(cells[0] for _, cells in lines)
    values = measurements(path, padded, delimiter, dialect.decimal, [cell for cell in edges if _NUMBER.fullmatch(cell)])
    # Bruker's data point tables name no unit.
    axis = down.axis(corner or "1/cm" * (path.suffix.lower() == ".dpt"))
    if header is None:
        return Cube(values.reshape(scans, -1).T if scans > 1 else values[:, 0], stored_axes=(axis,))
    return Cube(values, stored_axes=tuple(_named([axis, across.axis(corner)], f"{corner} {across[0].pattern}")))


def holds_measurements(path: Path, dialect: Dialect = UNSTATED) -> bool:
    """Tell a matrix or a spectrum, even a faulty one, from notes, label sheets and earlier predictions."""
    try:
        read(path, dialect=dialect)
    except FileError as error:
        return not isinstance(error, NotMeasurements)
    return True


def holds_one_spectrum(path: Path, dialect: Dialect = UNSTATED) -> bool:
    """Tell one spectrum from a table of spectra or a matrix."""
    try:
        return len(read(path, dialect=dialect).shape) == 1
    except FileError:
        return False
