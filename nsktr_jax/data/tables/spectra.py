"""One table with a spectrum in each row."""

from collections.abc import Collection

from ..cube.axes import Axis
from ..cube.record import Cube
from ..limits import FileError
from ..notes import note
from .table import ID_TITLE, Table, some
from .text_numbers import alike_headings, axis_of, measurements

_FEWEST_BANDS = 3


def spectra_in(
    table: Table, taken: Collection[int], id_column: str | None, decimal: str | None
) -> tuple[Cube, list[str]]:
    """The spectra, (N, bands), and their ids. Bands are the columns whose headings differ only in a number."""
    taken = {*taken, *([table.find(id_column)] if id_column else [])}
    bands = alike_headings(["" if place in taken else cell for place, cell in enumerate(table.header)])
    if len(bands) < _FEWEST_BANDS:
        raise FileError(
            f"{table.path} is not a data set: a table of spectra has a row for each sample, and columns that are "
            f"headed by their wavelengths. Its headings are {some(table.header, 8)}."
        )
    if len(numbers := [own.number for own in bands.values()]) > len(set(numbers)):
        twice = next(number for number in numbers if numbers.count(number) > 1)
        raise FileError(f"{table.path} has several columns for the wavelength {twice:g}.")
    rows = [(line, [cells[place] for place in bands]) for line, cells in zip(table.lines, table.rows, strict=True)]
    values = measurements(table.path, rows, table.delimiter, decimal, [])
    others = [place for place in range(len(table.header)) if place not in bands and place not in taken]
    titled = [place for place in others if ID_TITLE.search(table.header[place])]
    first = [place for place in others[:1] if place == 0 and len({cells[0] for cells in table.rows}) == len(values)]
    # Unless it is titled as ids, a first column of fractions is some measurement.
    first = [place for place in first if not any("." in cells[0] or "," in cells[0] for cells in table.rows)]
    place = table.find(id_column) if id_column else next(iter(titled + first), None)
    if unused := [table.header[own] for own in others if own != place]:
        note(f"{table.path} has {len(bands)} columns of wavelengths. Not used: {some(unused, 8)}.")
    ids = [str(row) if place is None else cells[place] for row, cells in enumerate(table.rows)]
    return Cube(values, stored_axes=(Axis(), axis_of(list(bands.values())))), ids
