"""The sheets of an xlsx workbook, with their merged cells, hidden rows, and formulas that were never computed."""

import re
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

from ..disk.limits import FileError
from ..disk.notes import some
from .cells import cell_text, fold

# openpyxl makes an object for every cell of a merge. This allows for one that runs down a whole column.
_MOST_MERGED = 2 * 10**6


class Sheet(NamedTuple):
    rows: dict[int, list[str]]  # by their lines
    hidden: frozenset[int]
    uncomputed: list[str]  # addresses


def read_sheets(path: Path, archive: zipfile.ZipFile, name: str | None) -> dict[str, Sheet]:
    """Return the sheet of this name, or else the visible ones."""
    import openpyxl

    if "[Content_Types].xml" not in archive.namelist():
        raise FileError(f"{path} is not an xlsx workbook. Save the table as xlsx or CSV.")
    _check_merges(path, archive)
    # openpyxl's own record of this flag is true by default.
    books = [archive.read(part) for part in archive.namelist() if part.endswith("workbook.xml")]
    is_stale = any(b'fullCalcOnLoad="1"' in book for book in books)
    with warnings.catch_warnings(), open(path, "rb") as file:
        warnings.simplefilter("ignore", UserWarning)  # about styles and extensions that are not needed
        # openpyxl gives either the formulas or their results.
        formulas = openpyxl.load_workbook(file)
        results = openpyxl.load_workbook(file, read_only=True, data_only=True)
        titles = [sheet.title for sheet in formulas.worksheets if sheet.sheet_state == "visible"]
        if name is not None:
            titles = [sheet.title for sheet in formulas.worksheets if fold(sheet.title) == fold(name)]
        if not titles:
            raise FileError(f"{path} has no sheet {name!r}. It has {some(formulas.sheetnames, 40)}.")
        return {title: _sheet(formulas[title], results[title], is_stale) for title in titles}


def _check_merges(path: Path, archive: zipfile.ZipFile) -> None:
    from openpyxl.worksheet.cell_range import CellRange

    texts = (archive.read(part) for part in archive.namelist() if part.endswith(".xml"))
    merges = [CellRange(area.decode()) for text in texts for area in re.findall(rb'mergeCell ref="(.*?)"', text)]
    if sum(merge.size["rows"] * merge.size["columns"] for merge in merges) > _MOST_MERGED:
        raise FileError(
            f"{path} merges over {_MOST_MERGED} cells. Unmerge its whole rows and columns, or save it as CSV."
        )


def _sheet(formulas: Any, results: Any, is_stale: bool) -> Sheet:
    from openpyxl.cell.read_only import EMPTY_CELL

    results.reset_dimensions()  # some writers record a wrong extent, which would cut the table short
    rows = {}
    computed = []
    for line, row in enumerate(results.iter_rows(), 1):
        rows[line] = [cell_text(cell.value) for cell in row]
        stored = (cell for cell in row if cell is not EMPTY_CELL)
        computed += [cell for cell in stored if formulas.cell(cell.row, cell.column).data_type == "f"]
    # Some programs put 0 for every result, and ask for the workbook to be computed on opening.
    are_placeholders = is_stale and not any(cell.value for cell in computed)
    uncomputed = [cell for cell in computed if are_placeholders or (cell.value is None and cell.data_type == "n")]
    for cell in uncomputed:
        rows[cell.row][cell.column - 1] = ""
    rows = {line: cells for line, cells in rows.items() if any(cells)}

    for merge in formulas.merged_cells.ranges:
        column = merge.min_col - 1
        for line in filter(rows.get, range(merge.min_row, merge.max_row + 1) if merge.min_row in rows else ()):
            rows[line] += [""] * (merge.min_col - len(rows[line]))
            rows[line][column] = rows[merge.min_row][column]
    hidden = frozenset(line for line, row in formulas.row_dimensions.items() if row.hidden)
    return Sheet(rows, hidden, [cell.coordinate for cell in uncomputed])
