"""One table with a spectrum in each row, or in each column."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from itertools import takewhile
from pathlib import Path

from ..cube.axes import Axis
from ..cube.record import Cube
from ..disk.limits import FileError
from ..disk.notes import note, some
from .columns import is_number
from .sheets import Rows
from .table import ID_TITLE, UNSTATED, Dialect, Table, fold, read_table
from .text_numbers import WAVELENGTH_TITLE, Series, alike_headings, heading, measured, measurements, unit_in

_FEWEST_BANDS = 3
_SUMMARY = re.compile(r"(?i)((grand )?total|sum|mean|average|median|std?\.? ?(dev)?|sd|min|max)\W*")


def _are_columns_samples(path: Path, corner: str, down: Series, across: Series) -> bool:
    """By the numbers that head the rows and the columns, and by the `corner`, which is blank or says wavelength."""
    if len(down) < _FEWEST_BANDS or down.prefix or not down.is_ordered or down.is_count:
        return False
    if (
        len(across) < _FEWEST_BANDS
        or not across.is_ordered
        or (corner and (across.is_count or across.prefix.strip("x")))
    ):
        return True
    if not (corner or across.is_count):
        return False
    raise FileError(
        f"{path} could have a sample in each row or in each column. For rows, head their names and give that as "
        "`id_column`. For columns, head them by names, and the first as wavelength. A landscape goes in a folder."
    )


def _turned(path: Path, expect: Sequence[str], rows: Rows) -> Rows | None:
    """The table with a row for each sample, if it has a column of wavelengths and one for each sample."""
    starts = ((at, place, cell) for at, (_, cells) in enumerate(rows[:50]) for place, cell in enumerate(cells[:2]))
    at, axis, corner = next((start for start in starts if WAVELENGTH_TITLE.fullmatch(start[2])), (0, 0, ""))
    if not rows or (titles := rows[at][1])[axis] != corner or {*map(fold, expect)} & {*map(fold, titles)}:
        return None
    padded = (cells + [""] * (len(titles) - len(cells)) for _, cells in rows[at + 1 :])
    body = list(takewhile(lambda cells: any(cells[axis + 1 :]) or is_number(cells[axis]), padded))
    down = alike_headings([cells[axis] for cells in body])
    axes = [place for place, title in enumerate(titles) if title == corner and title] or [axis]
    places = [place for place in range(axis, len(titles)) if titles[place] and place not in axes]
    if not (places and _are_columns_samples(path, corner, down, alike_headings(titles[axis + 1 :]))):
        return None
    if any(len({cells[place] for place in axes} - {""}) > 1 for cells in body):
        raise FileError(f"The samples in the columns of {path} differ in their wavelengths.")
    places = places if (one := measured([titles[place] for place in places])) is None else [places[one]]
    # Where each sample has a pair of columns, its name stands above them.
    names = [rows[at - 1][1][place - 1] if axes[1:] and at else titles[place] for place in places]
    note(f"{path} is read with a sample in each column, {len(places)} in all.")
    samples = ([name, *(cells[place] for cells in body)] for name, place in zip(names, places, strict=True))
    header = ["id", *_with_unit([cells[axis] for cells in body], corner)]
    return [(rows[at][0], cells) for cells in (header, *samples)]


def _with_unit(cells: list[str], title: str) -> list[str]:
    bands, unit = alike_headings(cells), unit_in(title)
    return [
        f"{cell} {unit}" if unit and place in bands and cell[-1].isdecimal() else cell
        for place, cell in enumerate(cells)
    ]


def _is_footer(cells: list[str]) -> bool:
    return bool(_SUMMARY.fullmatch(next(filter(None, cells), ""))) or not any(cells[1:])


def read_spectra_table(path: Path, expect: Sequence[str] = (), dialect: Dialect = UNSTATED) -> Table:
    """With a row for each sample. A second header row, of wavelengths, units or the columns' numbers, is no sample."""
    table = read_table(path, expect, dialect, turn=partial(_turned, path, expect))
    if footer := len([*takewhile(_is_footer, table.rows[:0:-1])]):
        note(f"Left out, as they are no samples: {some([cells[0] for cells in table.rows[-footer:]])} in {path}.")
        table = replace(table, rows=table.rows[:-footer], lines=table.lines[:-footer])
    header, second = table.header, table.rows[0]
    above, below = alike_headings(header), alike_headings(second)
    beside = [cell for place, cell in enumerate(second[1:], 1) if place not in below]
    has_no_id = not second[0] or WAVELENGTH_TITLE.fullmatch(second[0])
    if len(below) >= _FEWEST_BANDS and below.is_ordered and has_no_id and not any(map(heading, beside)):
        if len(above) < len(below) or above.is_count:
            header = _with_unit(
                [second[place] if place in below else title for place, title in enumerate(header)], second[0]
            )
    elif any(second[place] for place in above) and not any(map(is_number, second)):
        header = _with_unit(header, second[max(above)])
    else:
        return table
    note(f"Line {table.lines[0]} of {path} is read as a second header row, and not as a sample.")
    return replace(table, header=header, rows=table.rows[1:], lines=table.lines[1:])


def spectra_in(table: Table, taken: Collection[int], id_column: str | None) -> tuple[Cube, list[str] | None]:
    """The spectra, (N, bands), and their ids. Bands are the columns whose headings differ only in a number."""
    taken = {*taken, *([table.find(id_column)] if id_column else [])}
    bands = alike_headings(["" if place in taken else cell for place, cell in enumerate(table.header)])
    if len(bands) < _FEWEST_BANDS or not table.rows:
        raise FileError(
            f"{table.path} is not a data set: a table of spectra has a row for each sample, and columns that are "
            f"headed by their wavelengths. Its headings are {some(table.header, 8)}."
        )
    if len(numbers := bands.numbers) > len(set(numbers)):
        twice = next(number for number in numbers if numbers.count(number) > 1)
        raise FileError(f"{table.path} has several columns for the wavelength {twice:g}.")
    rows = [(line, [cells[place] for place in bands]) for line, cells in zip(table.lines, table.rows, strict=True)]
    values = measurements(table.path, rows, table.delimiter, table.dialect.decimal, [])
    others = [place for place in range(len(table.header)) if place not in bands and place not in taken]
    titled = [place for place in others if ID_TITLE.search(table.header[place])]
    first = [place for place in others[:1] if place == 0 and len({cells[0] for cells in table.rows}) == len(values)]
    # Unless it is titled as ids, a first column of fractions is some measurement.
    first = [place for place in first if not any("." in cells[0] or "," in cells[0] for cells in table.rows)]
    place = table.find(id_column) if id_column else next(iter(titled + first), None)
    if unused := [table.header[column] for column in others if column != place]:
        note(f"{table.path} has {len(bands)} columns of wavelengths. Not used: {some(unused, 8)}.")
    ids = None if place is None else [cells[place] for cells in table.rows]
    return Cube(values, stored_axes=(Axis(), bands.axis())), ids
