"""One table with a spectrum in each row, or in each column."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import groupby, takewhile
from pathlib import Path

import numpy as np

from ..cube.axes import Axis
from ..cube.record import Cube
from ..disk.limits import FileError
from ..disk.notes import note, some
from .cells import is_number, number
from .columns import decimal_mark, measurements
from .headings import WAVELENGTH_TITLE, Series, alike_headings, heading, measured, quantity_in, shared_quantity, unit_in
from .table import (
    MAX_TITLE_ROWS,
    UNSTATED,
    Dialect,
    Table,
    best_page,
    count_named,
    header_position,
    is_id_title,
    read_pages,
    with_header,
)

_FEWEST_BANDS = 3
# B4 and Ch2 are names, while B400 is a wavelength.
_CHANNEL = re.compile(r"(?i)(b|band|ch|channel)[ _-]?\d+a?")
_SUMMARY = re.compile(r"(?i)((grand )?total|sum|mean|average|median|std?\.? ?(dev)?|sd|min|max)\W*")
_ABOUT_BANDS = re.compile(r"(?i)wave.?(length|number)|^\W*(fwhm|band.?width|bands?|pixels?|channels?|units?|ev)\W*$")
# A wavelength in nm or µm, times the same in 1/cm or eV.
_RECIPROCAL_PRODUCTS = (1e7, 1e4, 1239.84)


def read_spectra_table(path: Path, expect: Sequence[str] = (), dialect: Dialect = UNSTATED) -> Table:
    """Return the table with a row for each sample, and no other rows. `expect` are columns that are no bands."""
    pages = read_pages(path, dialect, spaces=True)
    page = best_page(path, pages, lambda page: _holds_spectra(page, expect))
    if turned := _turned(page, expect):
        note(f"{path} is read with a sample in each column, {len(turned.rows) - 1} in all.")
        table = with_header(turned, 0)
    elif dialect.header is False:
        table = _with_numbered_columns(page, expect)
    else:
        table = _checked_header(with_header(page, header_position(page, expect)), expect)
    for message in table.notes:
        note(message)
    return _samples_only(replace(table, notes=()), expect)


def _holds_spectra(page: Table, expect: Sequence[str]) -> bool:
    header = page.rows[header_position(page, expect)]
    return len(_bands(header, expect)) >= _FEWEST_BANDS or _turned(page, expect) is not None


def _bands(header: Sequence[str], expect: Sequence[str]) -> Series:
    return alike_headings(["" if count_named([title], expect) else title for title in header])


def _turned(page: Table, expect: Sequence[str]) -> Table | None:
    """Return the page with a row for each sample, if it has a column of wavelengths and one for each sample."""
    rows = page.rows[:MAX_TITLE_ROWS]
    starts = (((row, column), cell) for row, cells in enumerate(rows) for column, cell in enumerate(cells[:2]))
    top, first = next((place for place, cell in starts if WAVELENGTH_TITLE.fullmatch(cell)), (0, 0))
    titles = page.rows[top]
    corner = titles[first]
    if (corner and not WAVELENGTH_TITLE.fullmatch(corner)) or count_named(titles, expect):
        return None
    padded = (cells + [""] * (len(titles) - len(cells)) for cells in page.rows[top + 1 :])
    body = list(takewhile(lambda cells: any(cells[first + 1 :]) or is_number(cells[first]), padded))
    wavelengths = [cells[first] for cells in body]
    wavelength_columns = [place for place, title in enumerate(titles) if title == corner and title] or [first]
    places = [place for place in range(first, len(titles)) if titles[place] and place not in wavelength_columns]
    if not (places and _are_columns_samples(page.path, corner, wavelengths, titles[first + 1 :])):
        return None
    if any(len({cells[place] for place in wavelength_columns} - {""}) > 1 for cells in body):
        raise FileError(f"The samples in the columns of {page.path} differ in their wavelengths.")
    if (only := measured([titles[place] for place in places])) is not None:
        places = [places[only]]
    # Where each sample has a pair of columns, its name stands above them.
    above = page.rows[top - 1] + [""] * len(titles)
    names = [above[place - 1] if len(wavelength_columns) > 1 and top else titles[place] for place in places]
    # Columns that pandas has numbered, or that all have one title, name no samples.
    are_ids = names != list(map(str, range(len(names)))) and (len(names) == 1 or len(set(names)) > 1)
    rows = [["id" if are_ids else "column", *wavelengths]]
    rows += [[name, *(cells[place] for cells in body)] for name, place in zip(names, places, strict=True)]
    captions = [corner, *(cells[place] for cells in body[:1] for place in places)]
    # One title among others that says "transmission" is only a sample's name.
    if all(quantity_in(titles[place]) for place in places):
        captions += [titles[place] for place in places]
    return replace(page, rows=rows, lines=[page.lines[top]] * len(rows), captions=tuple(captions))


def _are_columns_samples(path: Path, corner: str, first_column: list[str], first_row: list[str]) -> bool:
    """Judge by the numbers that head the rows and the columns, and by the `corner`: blank, or wavelength."""
    down = alike_headings(first_column)
    across = alike_headings(first_row)
    if len(down) < _FEWEST_BANDS or down.pattern[0] or down.is_count:
        return False
    if len(across) < _FEWEST_BANDS or not across.is_ordered:
        return bool(corner) or down.is_ordered
    if corner and (across.is_count or across.pattern[0].strip("x")):
        return True
    if down.is_ordered and (corner or across.is_count):
        raise FileError(
            f"{path} could have a sample in each row or in each column. For rows, head their names and give that as "
            "`id_column`. For columns, head them by names, and the first as wavelength. A landscape goes in a folder."
        )
    return False


def _are_like_values(numbers: np.ndarray, table: Table, columns: Collection[int]) -> bool:
    cells = (cells[column] for cells in table.rows[:MAX_TITLE_ROWS] for column in columns)
    values = [value for value in map(number, cells) if value is not None] or [np.nan]
    return bool(abs(np.median(numbers) - np.median(values)) <= 2 * np.ptp(values))


def _checked_header(table: Table, expect: Sequence[str]) -> Table:
    """Refuse a first row that may be a sample, unless `header` says that it is none."""
    bands = _bands(table.header, expect)
    if len(bands) < _FEWEST_BANDS or any(bands.pattern) or bands.is_count:
        return table
    corner = table.header[0]
    steps = np.abs(np.diff(bands.numbers))
    # Some programs fill the corner with a number, which lies far from the wavelengths.
    has_filler = 0 in bands and (steps[0] > 3 * steps[1:].max() or (number(corner) == 0 and steps[0] >= 100))
    if table.dialect.header:
        return replace(table, header=["", *table.header[1:]]) if has_filler else table
    if 0 in bands:
        may_be_sample = has_filler or not bands.is_ordered or _are_like_values(bands.numbers, table, bands)
    else:
        names = {re.sub(r"\d+", "0", cell) for cell in table.column(0) if cell}
        may_be_sample = re.sub(r"\d+", "0", corner) in names or not (bands.is_ordered or is_id_title(corner))
    if may_be_sample and not count_named(table.header, expect):
        raise FileError(
            f"The first row of {table.path}, {some(table.header, 4)}, could be wavelengths or a sample. "
            "Give `header=True` if it is a header. With `header=False`, the columns are named 1, 2 and so on."
        )
    return table


def _with_numbered_columns(page: Table, expect: Sequence[str]) -> Table:
    first = next((row for row, cells in enumerate(page.rows) if sum(map(is_number, cells)) >= _FEWEST_BANDS), 0)
    titles = [str(column + 1) for column in range(max(map(len, page.rows[first:])))]
    body = page.taken(range(first, len(page.rows)))
    rows = [cells + [""] * (len(titles) - len(cells)) for cells in body.rows]
    table = replace(body, header=titles, rows=rows)
    down = alike_headings(table.column(0))
    if "1" in expect:
        return table
    if down.is_count or not any(map(is_number, table.column(0))):
        return replace(table, header=["", *titles[1:]])
    if down.is_even and not _are_like_values(down.numbers, table, range(1, len(titles))):
        raise FileError(
            f"The first column of {page.path} is unlike the others. If it holds ids, give '1' as `id_column`. "
            "If it holds wavelengths, add a row of titles that starts with wavelength."
        )
    return table


def _samples_only(table: Table, expect: Sequence[str]) -> Table:
    """Leave out further header rows, blank scans and footers. The wavelengths may stand in a second header row."""
    first = 0
    while first < len(table.rows) and _is_header_row(table, table.rows[first], expect):
        table = _with_header_row(table, table.rows[first], expect)
        first += 1
    bands = _bands(table.header, expect)
    if len(bands) < _FEWEST_BANDS:
        return table
    kept = [row for row in range(first, len(table.rows)) if _has_values(table, table.rows[row], bands)]
    while len(kept) > 1 and _is_footer(next(filter(None, table.rows[kept[-1]]))):
        kept.pop()
    if others := sorted(set(range(len(table.rows))) - set(kept)):
        names = [f"line {table.lines[row]}: {next(filter(None, table.rows[row]), '')}" for row in others]
        note(f"Left out of {table.path}, as they are no samples: {some(names)}.")
    return table.taken(kept)


def _is_footer(name: str) -> bool:
    return bool(_SUMMARY.fullmatch(name) or _ABOUT_BANDS.search(name))


def _has_values(table: Table, cells: list[str], bands: Series) -> bool:
    return any(is_number(cells[place]) and not table.dialect.means_missing(cells[place]) for place in bands)


def _is_header_row(table: Table, cells: list[str], expect: Sequence[str]) -> bool:
    above = _bands(table.header, expect)
    below = alike_headings(cells)
    if _ABOUT_BANDS.search(cells[0]) or (above and not _has_values(table, cells, above)):
        return True
    products = [above[place].number * below[place].number for place in above if place in below] or [0]
    if any(np.allclose(products, product, rtol=0.002) for product in _RECIPROCAL_PRODUCTS):
        return True
    has_labels = any(heading(cell) for place, cell in enumerate(cells) if place not in below)
    has_name = cells[0] and not WAVELENGTH_TITLE.fullmatch(cells[0])
    return len(below) >= _FEWEST_BANDS and below.is_ordered and not has_name and not has_labels


def _with_header_row(table: Table, cells: list[str], expect: Sequence[str]) -> Table:
    above = _bands(table.header, expect)
    below = alike_headings(cells)
    if len(below) >= _FEWEST_BANDS and below.is_ordered and (len(above) < len(below) or above.is_count):
        header = [cells[place] if place in below else title for place, title in enumerate(table.header)]
        return replace(table, header=header, captions=(cells[0], *(table.header[place] for place in below)))
    if _has_values(table, cells, above):
        return table
    return replace(table, captions=(*table.captions, *(cells[place] for place in above)))


def spectra_in(table: Table, taken: Collection[int], id_column: str | None) -> tuple[Cube, list[str] | None]:
    """Return the spectra, (N, bands), and their ids if a column holds any. `taken` are columns with another use."""
    named = None if id_column is None else table.find(id_column)
    titles = ["" if place in taken or place == named else title for place, title in enumerate(table.header)]
    bands = alike_headings(titles)
    if len(bands) < _FEWEST_BANDS or not table.rows:
        raise FileError(
            f"{table.path} is not a data set: a table of spectra has a row for each sample, and columns that are "
            f"headed by their wavelengths. Its headings are {some(table.header, 8)}."
        )
    if not bands.is_ordered and len(set(bands.numbers)) < len(bands) and not table.dialect.header:
        raise FileError(f"{table.path} has several columns for one wavelength. If that is meant, give `header=True`.")
    channels = [place for place, title in enumerate(titles) if _CHANNEL.fullmatch(title)]
    are_channels = set(bands) <= set(channels) and bands.numbers.min() < 100
    columns = channels if are_channels else list(bands)
    decimal = decimal_mark(table, (cells[place] for cells in table.rows for place in columns))
    others = [place for place in range(len(titles)) if place not in columns and place not in taken]
    ids = _id_position(table, others) if named is None else named
    if unused := [titles[place] for place in others if place != ids]:
        note(f"{table.path} has {len(columns)} columns of wavelengths. Not used: {some(unused, 8)}.")

    corner = titles[0] if _ABOUT_BANDS.search(titles[0]) else ""
    unit = next(filter(None, map(unit_in, [*table.captions, corner])), "")
    is_numbered = table.dialect.header is False and not table.captions
    axis = Axis() if is_numbered else alike_headings(titles, decimal).axis(unit)
    if are_channels:
        axis = Axis(labels=tuple(titles[place] for place in columns))
    quantity = shared_quantity(table.path, [*table.captions, *filter(heading, titles)])
    spectra = Cube(measurements(table, columns, decimal), unit=quantity, stored_axes=(Axis(), axis))
    return spectra, None if ids is None else table.column(ids)


def _id_position(table: Table, candidates: list[int]) -> int | None:
    """Return the column that is titled as ids, or else a first column of names. Plain numbers may only count rows."""
    titled = [place for place in candidates if is_id_title(table.header[place]) and any(table.column(place))]
    if len({tuple(table.column(place)) for place in titled}) > 1:
        titles = [table.header[place] for place in titled]
        raise ValueError(f"In {table.path}, {some(titles)} could each hold the ids. Name the `id_column`.")
    if titled or 0 not in candidates:
        return next(iter(titled), None)
    names = table.column(0)
    distinct = len(set(names))
    are_numbers = all(not name or (is_number(name) and not re.match(r"0\d", name)) for name in names)
    if distinct == len(names):
        return None if are_numbers else 0
    # Replicates are many names with few repeats, and classes the reverse. Numbered ones are scanned in succession.
    are_replicates = distinct**2 > len(names) or not table.header[0]
    are_runs = all(map(str.isdecimal, names)) and len(list(groupby(names))) == distinct
    return 0 if are_replicates and (are_runs or not are_numbers) else None
