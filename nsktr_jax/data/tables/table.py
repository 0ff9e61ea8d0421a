"""Reading a CSV, TSV or xlsx table, as people save them, into a header and rows of text."""

import os
import re
import statistics
import zipfile
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

from ..disk.limits import FileError, reading
from ..disk.notes import some
from ..disk.sizes import format_bytes
from .cells import cell_text, fold
from .delimited import decode, split
from .sheets import read_sheets

MAX_TABLE_BYTES = 100 * 10**6
MAX_TITLE_ROWS = 50
_ID_TITLE = re.compile(
    r"(?i:(?<![a-z])id(?![a-z]))|[a-z]I[dD]$"
    r"|(?i:^\W*((file|image|img|cube|sample|scan|spectrum|name|path)s?[\W_]*)+(id|no|nr|number|code)?\W*$)"
)


class SeveralSheets(FileError):
    """More than one sheet of a workbook could be meant."""


@dataclass(frozen=True)
class Dialect:
    """What the user says about a table where it could be read in two ways. None leaves it to the table."""

    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    header: bool | None = None  # whether the first row of numbers is the axis
    missing: Sequence[str] | None = None  # the marks that mean missing; if empty, NA is a class

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"`decimal` must be '.' or ',', not {self.decimal!r}.")
        if self.missing is not None:
            marks = [self.missing] if isinstance(self.missing, str | int | float) else self.missing
            object.__setattr__(self, "missing", tuple(map(cell_text, marks)))

    def means_missing(self, cell: str) -> bool:
        """A code such as -999 also stands for -999.0."""
        return any(re.fullmatch(rf"(?i){re.escape(mark)}([.,]0+)?", cell) for mark in self.missing or ())


UNSTATED = Dialect()


@dataclass(frozen=True)
class Table:
    """A header and the rows below it, all of one width. Until `with_header`, the header is among ragged rows."""

    path: Path
    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    delimiter: str | None = None
    notes: tuple[str, ...] = ()
    hidden: frozenset[int] = frozenset()  # lines
    dialect: Dialect = UNSTATED
    quoted: frozenset[str] = frozenset()  # the cells that stood in quotation marks
    assumed_western: bool = False
    captions: tuple[str, ...] = ()  # what further header rows say of the spectra, such as their units

    def has(self, name: str) -> bool:
        return _letters(name) in map(_letters, self.header)

    def find(self, name: str) -> int:
        """Return the position of a column, whatever the case and spacing of its name."""
        found = [i for i, title in enumerate(self.header) if title == name]
        found = found or [i for i, title in enumerate(self.header) if _letters(title) == _letters(name)]
        if len(found) > 1:
            raise ValueError(f"{self.path} has {len(found)} columns named {name!r}. Rename all but one.")
        if not found:
            raise ValueError(f"{self.path} has no column {name!r}. It has {some(self.header, 40)}.")
        return found[0]

    def column(self, position: int) -> list[str]:
        return [cells[position] for cells in self.rows]

    def taken(self, rows: Sequence[int]) -> "Table":
        return replace(self, rows=[self.rows[row] for row in rows], lines=[self.lines[row] for row in rows])


def is_id_title(title: str) -> bool:
    """Tell whether a column's title says that it names the samples."""
    return bool(_ID_TITLE.search(title))


def _letters(title: str) -> str:
    return fold(title).replace(" ", "").replace("_", "")


def count_named(cells: Iterable[str], names: Sequence[str]) -> int:
    return len(set(map(_letters, names)).intersection(map(_letters, cells)))


def check_size(path: Path, size: int) -> None:
    if size > MAX_TABLE_BYTES:
        raise FileError(f"{path} holds {format_bytes(size)}; the limit for a table is {format_bytes(MAX_TABLE_BYTES)}.")


def read_table(path: str | os.PathLike[str], expect: Sequence[str] = (), dialect: Dialect = UNSTATED) -> Table:
    """Read a table; the column names in `expect` help to find its header and its sheet."""
    path = Path(path)
    pages = read_pages(path, dialect)
    page = best_page(path, pages, lambda page: count_named(page.rows[header_position(page, expect)], expect))
    return with_header(page, header_position(page, expect))


def read_pages(path: Path, dialect: Dialect, spaces: bool = False) -> dict[str, Table]:
    """Return the filled sheets by name, or a text's one page, with no header yet. `spaces` may part numbers."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    check_size(path, path.stat().st_size)
    raw = path.read_bytes()
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise FileError(f"{path} is an old or password-protected Excel file. Save it as xlsx or CSV.")
    pages = _workbook(path, dialect) if raw.startswith(b"PK\x03\x04") else {"": _text(path, raw, dialect, spaces)}
    return {name: replace(page, dialect=dialect) for name, page in pages.items() if page.rows}


def _workbook(path: Path, dialect: Dialect) -> dict[str, Table]:
    with reading(path), zipfile.ZipFile(path) as archive:
        check_size(path, sum(part.file_size for part in archive.infolist() if part.filename.endswith(".xml")))
        sheets = read_sheets(path, archive, dialect.sheet)
    pages = {}
    for name, (rows, hidden, uncomputed) in sheets.items():
        warning = f"{path} has formulas with no saved result, which were read as empty: {some(uncomputed)}."
        notes = (f"{warning} Open it in a spreadsheet program and save it again.",) if uncomputed else ()
        pages[name] = Table(path, [], list(rows.values()), list(rows), None, notes, hidden)
    return pages


def _text(path: Path, raw: bytes, dialect: Dialect, spaces: bool) -> Table:
    text, assumed_western = decode(path, raw, dialect.encoding)
    delimiter, rows = split(path, text, spaces)
    quoted = frozenset(re.findall(r'"([^"\n]*)"', text))
    page = Table(path, [], list(rows.values()), list(rows), delimiter, quoted=quoted, assumed_western=assumed_western)
    if len(rows) > 1 and _has_row_names(page):
        page.rows[0].insert(0, "")
    return page


def _has_row_names(page: Table) -> bool:
    """R writes no title over its row names. Unquoted, a stray comma or a last column of remarks looks the same."""
    titles, *body = page.rows
    if any(len(cells) != len(titles) + 1 for cells in body) or not any(cells[-1] for cells in body):
        return False
    if {titles[0], body[0][0]} <= page.quoted:
        return True
    return page.delimiter != "," and len(titles) > 1 and not is_id_title(titles[0])


def best_page(path: Path, pages: dict[str, Table], fit: Callable[[Table], int]) -> Table:
    """Return the one page that fits better than all others."""
    if not pages:
        raise FileError(f"{path} is empty.")
    fits = {name: fit(page) for name, page in pages.items()} if len(pages) > 1 else dict.fromkeys(pages, 0)
    best = [name for name in pages if fits[name] == max(fits.values())]
    if len(best) > 1:
        raise SeveralSheets(f"{path} has several sheets. Name one as `sheet`: {some(best, 40)}.")
    return pages[best[0]]


def _titles_an_index(page: Table, row: int) -> bool:
    """pandas heads a series by a blank and its name."""
    return row == 0 and page.delimiter is not None and [*map(bool, page.rows[0])] == [False, True]


def header_position(page: Table, expect: Sequence[str]) -> int:
    """The row with most of the expected names, or else the first that spans the table as the rows below do."""
    filled = [sum(map(bool, cells)) for cells in page.rows]
    top = [row for row, count in enumerate(filled[:MAX_TITLE_ROWS]) if count > 1 or _titles_an_index(page, row)]
    named = {row: count_named(page.rows[row], expect) for row in top}
    if any(named.values()):
        return max(top, key=lambda row: (named[row], filled[row]))
    usual = statistics.median_low(filled)
    indents = {row: list(map(bool, page.rows[row])).index(True) for row in top}
    return next((row for row in top if indents[row] + filled[row] >= usual), 0)


def encoding_notes(page: Table, cells: Iterable[str]) -> tuple[str, ...]:
    """Western words have few accents in a row; other scripts, misread as Western, have little else."""
    words = [cell for cell in cells if not cell.isascii()] if page.assumed_western else []
    if any(re.search(r"[\x80-\x9f]|[^\x00-\x7f]{3}|^[À-ÿ]{2}$", word) for word in words):
        raise FileError(f"{page.path} is not UTF-8 text. Save it as such, or give its `encoding`, such as cp1251.")
    warning = f"{page.path} is not UTF-8 and was read as Windows-1252."
    return (f"{warning} If {words[0]!r} is wrong, give `encoding`.",) if words else ()


def with_header(page: Table, position: int) -> Table:
    """Return the table whose header is this row of the page. Where the header is repeated, it is no row."""
    header = page.rows[position]
    body = page.taken([row for row in range(position + 1, len(page.rows)) if page.rows[row] != header])
    if not body.rows:
        raise FileError(f"{page.path} has no rows below its header.")
    notes = page.notes + encoding_notes(page, chain(header, *body.rows))
    if page.delimiter:
        notes += _width_notes(body, header)
    rows = [(cells + [""] * len(header))[: len(header)] for cells in body.rows]
    return replace(body, header=header, rows=rows, notes=notes)


def _width_notes(body: Table, header: list[str]) -> tuple[str, ...]:
    titled = max(i for i, title in enumerate(header) if title) + 1
    short = []
    for line, cells in zip(body.lines, body.rows, strict=True):
        if len(cells) > len(header) and any(cells[titled:]):
            raise FileError(
                f"{body.path}, line {line}: there are {len(cells)} cells under a header of {len(header)}. "
                f"A cell that contains {body.delimiter!r} needs quotation marks, and row names need a title."
            )
        if 1 < len(cells) < titled:
            short.append(str(line))
    warning = f"{body.path} has fewer cells than columns on lines {some(short)}: the last were read as empty."
    return (warning,) if short else ()
