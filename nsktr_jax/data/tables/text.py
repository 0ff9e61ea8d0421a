"""One sample in CSV, text or xlsx: a spectrum, a matrix with its axes around it, or channels over time."""

import os
import re
from dataclasses import replace
from itertools import chain, groupby, zip_longest
from pathlib import Path

import numpy as np

from ..cube.axes import Axis
from ..cube.record import Cube
from ..disk.limits import FileError
from ..disk.notes import note, some
from .cells import is_number
from .columns import decimal_mark, measurements
from .headings import TIME_TITLE, WAVELENGTH_TITLE, Series, alike_headings, heading, measured, shared_quantity, unit_in
from .table import UNSTATED, Dialect, Table, best_page, encoding_notes, is_id_title, read_pages

SUFFIXES = (".csv", ".tsv", ".txt", ".asc", ".prn", ".dpt", ".xlsx")
# Some instruments put rows of units and comments between the header and the values.
_MOST_HEADER_ROWS = 4
_FLUORESCENCE = re.compile(r"(?i)(?<![a-z])(ex|em|exc|eem|excitation|emission)(?![a-z])")
# Only a lone spectrum's title is read so. In a table of several, these also name samples.
_SYMBOLS = dict.fromkeys(["A", "ABS", "AU", "OD", "Absorption"], "absorbance") | {"T": "transmittance"}
_CHANNEL = re.compile(r"(?i)ch(an|annel)?[\W_]*\d+")


class NotMeasurements(FileError):
    """The file is some other table or text."""


def holds_one_spectrum(path: Path, dialect: Dialect = UNSTATED) -> bool:
    """Tell one spectrum from a table of spectra or a matrix."""
    try:
        return len(read(path, dialect=dialect).shape) == 1
    except FileError:
        return False


def read(path: Path, variable: str | None = None, dialect: Dialect = UNSTATED) -> Cube:
    table = _table(path, dialect)
    corner, *titles = table.header
    decimal = decimal_mark(table, chain(titles, *table.rows))
    columns = range(1, len(table.header))
    across = _across(table, decimal)
    if variable is not None and variable not in titles:
        raise FileError(f"{path} has no variable {variable!r}. Its columns are {some(titles, 8)}.")
    if variable is not None or across is None:
        return _spectrum(table, _chosen_column(table, variable), decimal)
    if not any(table.header) and not alike_headings(table.column(0)).is_even:
        return Cube(measurements(table, range(len(table.header)), decimal))
    axes = _down(table, table.column(0), decimal), across
    if _FLUORESCENCE.search(f"{corner} {titles[0]}") and all(axis.spectral for axis in axes):
        # Corners say "Ex/Em" either way round, but emission lies at the longer wavelengths.
        down, sideways = (np.mean(axis.coordinates or ()) for axis in axes)
        names = ("emission", "excitation") if down > sideways else ("excitation", "emission")
        axes = replace(axes[0], name=names[0]), replace(axes[1], name=names[1])
    return Cube(measurements(table, columns, decimal), stored_axes=axes)


def _chosen_column(table: Table, variable: str | None) -> int:
    titles = table.header[1:]
    if variable is not None:
        return 1 + titles.index(variable)
    column = 0 if len(titles) == 1 else measured(titles)
    if column is None:
        raise FileError(f"{table.path} has several columns of values. Name one as `variable`: {some(titles, 8)}.")
    return 1 + column


def _spectrum(table: Table, column: int, decimal: str | None) -> Cube:
    values = measurements(table, [column], decimal)[:, 0]
    listed = table.column(0)
    # Shimadzu puts its scans end to end, and lists no excitations.
    scans = listed.count(listed[0])
    once = listed[: len(listed) // scans]
    if scans > 1 and once * scans == listed:
        return Cube(values.reshape(scans, -1).T, stored_axes=(_down(table, once, decimal),))
    title = table.header[column]
    quantity = _SYMBOLS.get(title) or shared_quantity(table.path, [title, *table.captions])
    return Cube(values, unit=quantity, stored_axes=(_down(table, listed, decimal),))


def _down(table: Table, cells: list[str], decimal: str | None) -> Axis:
    series = alike_headings(cells, decimal)
    if len(series) < len(cells) or not series.is_ordered:
        raise FileError(f"The first column of {table.path} is not wavelengths or times that rise or fall.")
    is_bruker = table.path.suffix.lower() == ".dpt"  # its data point tables name no unit
    return series.axis(table.header[0] or ("1/cm" if is_bruker else ""))


def _across(table: Table, decimal: str | None) -> Axis | None:
    """Return the axis of the columns, or None if only one of them is the spectrum."""
    corner, *titles = table.header
    if len(titles) == 1:
        return None
    if not any(titles):
        return Axis()
    series = _series(titles, decimal)
    # C3 and Ch1 are names, while X400 is a wavelength.
    are_names = series is None or (series.pattern[0] and series.numbers.min() < 100)
    if are_names and (TIME_TITLE.fullmatch(corner) or all(map(_CHANNEL.fullmatch, titles))):
        for message in encoding_notes(table, titles):
            note(message)
        return Axis("channel", labels=tuple(titles))
    if series is None or (are_names and not series.is_ordered):
        return None
    return series.axis(unit_in(corner) or "")


def _series(titles: list[str], decimal: str | None = None) -> Series | None:
    """Return the numbers that head all these columns. Scans may be named after their sample, as in stn3_EX_220."""
    name = re.sub(r"[^_]*$", "", os.path.commonprefix(titles))
    found = alike_headings([re.sub(r"\d", "", name) + title[len(name) :] for title in titles], decimal)
    return found if len(found) == len(titles) else None


def _table(path: Path, dialect: Dialect) -> Table:
    """Return the rows of numbers under their titles, which are blank if the file has none."""
    pages = {name: page for name, page in read_pages(path, dialect, spaces=True).items() if len(_body(page)) > 1}
    if not pages:
        raise NotMeasurements(f"{path} holds no matrix or spectrum: no two rows start with a wavelength.")
    page = best_page(path, pages, lambda page: not is_id_title(page.rows[_body(page).start - 1][0]))
    if page.rows[0][0].upper().startswith("##TITLE"):
        raise FileError(f"{path} is a spectrum in the JCAMP-DX format, which is not read. Export it as plain text.")
    page = _unpaired(page)
    body = _body(page)
    width = max(len(_trimmed(page.rows[row])) for row in body[1:])
    above = _trimmed(page.rows[body.start - 1]) if body.start else [""]
    if width < 2 or is_id_title(above[0]) or {"prediction", "coefficient"}.intersection(above):
        raise NotMeasurements(f"{path} holds no matrix or spectrum, but a table of {some(above)}.")
    position, header = _header(page, body, width)
    body = range(max(body.start, position + 1), body.stop)
    _check_complete(page, position, body, len(header))
    captions = (" ".join(cells) for cells in page.rows[: body.start] if re.match(r"(?i)\W*y.?(units?|axis)", cells[0]))
    table = replace(page.taken(body), captions=tuple(captions))
    return replace(table, header=header, rows=[(cells + [""] * len(header))[: len(header)] for cells in table.rows])


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max(place for place, cell in enumerate(cells) if cell) + 1]


def _body(page: Table) -> range:
    """Return the longest run of rows that start with a number."""
    runs = groupby(range(len(page.rows)), lambda row: is_number(page.rows[row][0].removesuffix("nm").strip()))
    longest = max((list(run) for is_numeric, run in runs if is_numeric), key=len, default=[0])
    return range(longest[0], longest[-1] + 1)


def _unpaired(page: Table) -> Table:
    """Cary gives each scan a pair of columns, wavelength and value, under its name. One of wavelengths is kept."""
    body = _body(page)
    titles = _trimmed(page.rows[body.start - 1]) if body.start > 1 else []
    if len(titles) < 4 or not all(map(WAVELENGTH_TITLE.fullmatch, titles[::2])):
        return page
    shared_quantity(page.path, titles[1::2])
    rows = [[titles[0], *page.rows[body.start - 2][: len(titles) : 2]]]
    for row in body:
        cells = page.rows[row][: len(titles)]
        wavelengths = alike_headings(cells[::2]).numbers
        if np.any(np.abs(wavelengths - wavelengths[:1]) > 0.25):
            raise FileError(f"{page.path}, line {page.lines[row]}: the scans differ in their wavelengths.")
        rows.append([cells[0], *cells[1::2]])
    return replace(page, rows=rows, lines=page.lines[body.start - 1 : body.stop])


def _header(page: Table, body: range, width: int) -> tuple[int, list[str]]:
    """Return the position of the header, and its cells. Writers may leave the corner out."""
    above = {row: _trimmed(page.rows[row]) for row in range(body.start)[::-1][:_MOST_HEADER_ROWS]}
    last = body.start - 1
    titles = above.get(last, [""])
    upper = above.get(last - 1, [""])
    if len(upper) == width and _is_axis_title(upper[0]) and not heading(upper[1]):  # with a row of units below
        last -= 1
        titles = [" ".join(parts).strip() for parts in zip_longest(upper, titles, fillvalue="")]
    if width == 2:
        is_setting = len(titles) > 1 and titles[1][:1].isdecimal() and not WAVELENGTH_TITLE.fullmatch(titles[0])
        return last, ["", ""] if is_setting else [titles[0], " ".join(titles[1:])]

    cornerless = {row: ["", *cells] for row, cells in above.items() if len(cells) == width - 1 and heading(cells[0])}
    rows = above | cornerless
    found = {row: series for row, cells in rows.items() if len(cells) >= width and (series := _series(cells[1:]))}
    if ordered := [row for row in found if found[row].is_ordered]:
        # A row that only numbers the scans yields to one that names their wavelengths.
        position = min(ordered, key=lambda row: found[row].is_count)
        return position, rows[position]
    if len(titles) >= width and not all(map(is_number, titles[1:])):
        if _is_axis_title(titles[0]):
            return last, titles
        if 2 * sum(map(is_number, titles)) >= width:
            raise FileError(f"{page.path}, line {page.lines[last]}: some of the headings are no wavelengths.")
        raise NotMeasurements(f"{page.path} holds no matrix or spectrum, but a table of {some(titles)}.")

    position = last if last in found else body.start
    cells = _trimmed(page.rows[position])
    if len(cells) == width - 1 and alike_headings(cells).is_ordered and page.dialect.header is not False:
        return position, ["", *cells]
    if page.dialect.header is None:
        raise FileError(
            f"The first row of {page.path}, {some(cells, 4)}, could be wavelengths or values. "
            "Give `header=True` if it is a header. With `header=False`, the first column is an axis only if "
            "it runs in even steps."
        )
    return (position, cells) if page.dialect.header else (position - 1, [""] * width)


def _is_axis_title(title: str) -> bool:
    return bool(TIME_TITLE.fullmatch(title) or WAVELENGTH_TITLE.fullmatch(title))


def _check_complete(page: Table, header: int, body: range, width: int) -> None:
    """Refuse rows of values that lack a cell, and rows among them that would cut the matrix short unseen."""
    for beyond in (header - 1, body.stop + 1):
        if beyond in range(len(page.rows)) and len(page.rows[beyond]) == width:
            continued = alike_headings([page.rows[row][0] for row in sorted([beyond, *body])])
            if len(continued) > len(body) and continued.is_ordered:
                raise FileError(f"{page.path}: a row of text parts line {page.lines[beyond]} from the other values.")
    for row in range(header + 1, min(body.stop + 1, len(page.rows))):
        cells = page.rows[row]
        place = f"{page.path}, line {page.lines[row]}"
        if row in body and len(cells) < width and page.delimiter == " ":
            raise FileError(f"{place}: a value is missing. Between spaces, write NaN for a gap.")
        if row == body[-1] and page.delimiter and len(cells) < width <= len(page.rows[row - 1]):
            raise FileError(f"{page.path} is truncated: line {page.lines[row]} ends after {len(cells)} cells.")
        if row not in body and len(cells) >= width:
            numbers = alike_headings(cells[1:])
            if 2 * len(numbers) >= width and not (width > 2 and numbers.is_count):
                raise FileError(f"{place}: the values have {cells[0]!r} for a wavelength.")
