"""Reading a CSV, TSV or xlsx table, as people save them, into rows of text."""

import codecs
import csv
import io
import os
import re
import statistics
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import Any

from ..disk.limits import FileError, reading
from ..disk.notes import some
from ..disk.sizes import format_bytes
from . import sheets
from .sheets import Rows

MAX_TABLE_BYTES = 100 * 10**6
ID_TITLE = re.compile(r"(?i:(^|[^a-z])id($|[^a-z])|^(file|image|img|cube|sample|scan|name|path))|[a-z]I[dD]$")
_MAX_TITLE_ROWS = 50
_DELIMITERS = "\t;|,"  # on a tie the first wins, as commas may be decimal marks
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ZIP = b"PK\x03\x04"
# A line of numbers with only spaces between them, after any name.
_SPACED_NUMBERS = re.compile(r"^ *[^\s,;|]+(?:,\d+)?(?: +(?:[-+.\d][-+.\deE]*(?:,\d[-+\deE]*)?|NaN|nan|NA))+ *$")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))


class StoredNumber(str):
    """A cell that a workbook stores as a number, so that its point is surely a decimal point."""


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
            marks = [self.missing] if isinstance(self.missing, str) else self.missing
            object.__setattr__(self, "missing", tuple(map(cell_text, marks)))


UNSTATED = Dialect()


@dataclass(frozen=True)
class Table:
    """A header and the trimmed, non-empty rows below it, all of one width."""

    path: Path
    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    delimiter: str | None = None
    notes: tuple[str, ...] = ()
    merged: frozenset[tuple[int, int]] = frozenset()  # the line and column of each cell in a merge
    hidden: frozenset[int] = frozenset()  # lines
    dialect: Dialect = UNSTATED

    def has(self, name: str) -> bool:
        return _letters(name) in map(_letters, self.header)

    def find(self, name: str) -> int:
        """Return the position of a column, whatever the case and spacing of its name."""
        found = [i for i, title in enumerate(self.header) if title == name] or [
            i for i, title in enumerate(self.header) if _letters(title) == _letters(name)
        ]
        if len(found) > 1:
            raise ValueError(f"{self.path} has {len(found)} columns named {name!r}. Rename all but one.")
        if not found:
            raise ValueError(f"{self.path} has no column {name!r}. It has {some(self.header, 40)}.")
        return found[0]


def is_id_title(title: str) -> bool:
    """Tell whether a column's title says that it names the samples."""
    return bool(ID_TITLE.search(title))


def fold(text: str) -> str:
    """Return the form in which spellings that differ only in case or spacing are equal."""
    return _clean(text).casefold()


def _letters(title: str) -> str:
    return fold(title).replace(" ", "").replace("_", "")


def read_table(
    path: str | os.PathLike[str],
    expect: Sequence[str] = (),
    dialect: Dialect = UNSTATED,
    turn: Callable[[Rows], Rows | None] = lambda rows: None,
) -> Table:
    """Read a table; the column names in `expect` help to find its header and its sheet. `turn` may transpose it."""
    raw = _content(path := Path(path))
    if raw.startswith(_ZIP):
        with reading(path):
            return replace(_workbook_table(path, raw, expect, dialect.sheet, turn), dialect=dialect)
    text, notes = _decode(path, raw, dialect.encoding)
    delimiter, rows = _split(path, text)
    turned = turn(rows)
    return replace(_table(path, turned or rows, turned[0][1] if turned else expect, delimiter, notes), dialect=dialect)


def read_rows(path: Path) -> tuple[str | None, Rows]:
    """Read the delimiter and the non-empty rows of a file of numbers, whose words may be in any encoding."""
    raw = _content(path)
    if raw.startswith(_ZIP):
        return None, _chosen_sheet(path, raw, (), None)[1]
    try:
        text = _decode(path, raw, None)[0]
    except FileError:
        text = _decode(path, raw, "latin-1")[0]
    return _split(path, text, spaces=True)


def _content(path: Path) -> bytes:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    check_size(path, path.stat().st_size)
    raw = path.read_bytes()
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise FileError(f"{path} is an old or password-protected Excel file. Save it as xlsx or CSV.")
    return raw


def check_size(path: Path, size: int) -> None:
    if size > MAX_TABLE_BYTES:
        raise FileError(f"{path} holds {format_bytes(size)}; the limit for a table is {format_bytes(MAX_TABLE_BYTES)}.")


def _clean(text: str) -> str:
    if not text.isascii() or "\x1a" in text:
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())


def _decode(path: Path, raw: bytes, encoding: str | None) -> tuple[str, tuple[str, ...]]:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) / 4:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    notes: tuple[str, ...] = ()
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"{encoding!r} is not a known encoding. Try one like cp1252 or utf-8.") from None
    except UnicodeError as error:
        text = raw.decode("cp1252", "replace")
        # Western words have few accents in a row; other scripts, misread, have little else.
        if encoding or re.search(r"\ufffd|[^\x00-\x7f]{3}", text):
            raise FileError(
                f"{path} is not {encoding or 'UTF-8'} text ({error}). "
                "Save it as 'CSV UTF-8', or give its `encoding`, such as cp1251."
            ) from None
        word = re.findall(r"\w*[^\x00-\x7f]\w*", text)[0]
        notes = (f"{path} is not UTF-8 and was read as Windows-1252. If {word!r} is wrong, give `encoding`.",)
    if "\0" in text:
        raise FileError(f"{path} is not a CSV, TSV or xlsx table: it holds binary data.")
    return text.lstrip("\ufeff"), notes


def _split(path: Path, text: str, spaces: bool = False) -> tuple[str, Rows]:
    """Split at the delimiter that gives the longest run of rows with several cells, or at `spaces` between numbers."""

    def parse(delimiter: str, limit: int | None = None) -> Rows:
        reader = csv.reader(io.StringIO(text[:limit], newline=""), delimiter=delimiter, skipinitialspace=True)
        rows, line = [], 1
        try:
            for cells in reader:
                if (
                    limit is None
                    and reader.line_num > line
                    and any(cell.count(delimiter) and "\n" in cell for cell in cells)
                ):
                    _check_quotes(path, text, delimiter, line, reader.line_num)
                if any(cleaned := [_clean(cell) for cell in cells]):
                    rows.append((line, cleaned))
                line = reader.line_num + 1
        except csv.Error as error:
            if limit is None:
                raise FileError(f"{path}, line {line}: {error}. Is a quotation mark left open?") from None
        return rows

    def longest_run(delimiter: str) -> int:
        runs = groupby(len(cells) > 1 for _, cells in parse(delimiter, 100_000))
        return max((len(list(run)) for several, run in runs if several), default=0)

    if declared := re.match(r'"?sep=(.)"?[^\w\n]*\n', text, re.IGNORECASE):
        return declared[1], [row for row in parse(declared[1]) if row[0] > 1]
    lines = [raw for raw in text[:100_000].splitlines() if raw.strip()]
    if spaces and 2 * sum(bool(_SPACED_NUMBERS.match(raw)) for raw in lines) > len(lines):
        return " ", [(line, cells) for line, raw in enumerate(text.splitlines(), 1) if (cells := _clean(raw).split())]
    # Trials are slow, so those that cannot win are left out.
    rivals = [mark for mark in _DELIMITERS if mark in text] or [_DELIMITERS[0]]
    delimiter = max(rivals, key=longest_run) if len(rivals) > 1 else rivals[0]
    return delimiter, parse(delimiter)


def _check_quotes(path: Path, text: str, delimiter: str, first: int, last: int) -> None:
    """Refuse a cell of several lines that is really an open quote swallowing the rows below."""
    lines = io.StringIO(text, newline="").readlines()[first - 1 : last]
    try:
        list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        raise FileError(f"{path}, line {first}: a quotation mark is left open.") from None


def _workbook_table(path: Path, raw: bytes, expect: Sequence[str], sheet: str | None, turn: Callable) -> Table:
    page, rows = _chosen_sheet(path, raw, expect, sheet)
    with page._get_source() as source:
        xml = source.read()
    # openpyxl's own record of this flag is true by default.
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        books = [name for name in archive.namelist() if name.endswith("workbook.xml")]
        stale = any(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read(name)) for name in books)
    notes: tuple[str, ...] = ()
    if lacking := sheets.uncomputed(xml, stale):
        rows = [(line, ["" if (line, c) in lacking else cell for c, cell in enumerate(row)]) for line, row in rows]
        rows = [row for row in rows if any(row[1])]
        notes = (
            f"{path} has formulas with no saved result, which were read as empty: {some(list(lacking.values()))}. "
            "Open it in a spreadsheet program and save it again.",
        )
    if turned := turn(rows):
        return _table(path, turned, turned[0][1], notes=notes)
    merges = sheets.merges(xml)
    # A title spread across its columns would pass for a header, so until that is found merges only fill down.
    for merge, value, under in sheets.covered(rows[:_MAX_TITLE_ROWS], merges):
        for _, cells in under:
            cells += [""] * (merge.columns.start + 1 - len(cells))
            cells[merge.columns.start] = value
    table = _table(path, rows, expect, notes=notes)
    merged = set()
    for merge, value, under in sheets.covered(list(zip(table.lines, table.rows, strict=True)), merges):
        # A value with its row to itself is a heading among the rows.
        alone = sum(map(bool, under[0][1])) == 1 and len(merge.lines) == 1
        for column in () if alone else range(merge.columns.start, min(merge.columns.stop, len(table.header))):
            for line, cells in under:
                cells[column] = value
                merged.add((line, column))
    return replace(table, merged=frozenset(merged), hidden=frozenset(sheets.hidden_lines(xml)))


def _chosen_sheet(path: Path, raw: bytes, expect: Sequence[str], sheet: str | None) -> tuple[Any, Rows]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        check_size(path, sum(part.file_size for part in archive.infolist() if part.filename.endswith(".xml")))
        if "[Content_Types].xml" not in archive.namelist():
            raise FileError(f"{path} is not an xlsx workbook. Save the table as xlsx or CSV.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles and extensions that are not needed
        workbook = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        chosen = [
            page
            for page in workbook.worksheets
            if (page.sheet_state == "visible" if sheet is None else fold(page.title) == fold(sheet))
        ]
        if not chosen:
            raise FileError(f"{path} has no sheet {sheet!r}. It has {some(workbook.sheetnames, 40)}.")
        filled = {page.title: rows for page in chosen if (rows := _sheet_rows(page))}
    hits = {name: max(_hits(c, expect) for _, c in rows[:_MAX_TITLE_ROWS]) for name, rows in filled.items()}
    best = [name for name in filled if hits[name] == max(hits.values())]
    if len(best) > 1:
        raise FileError(f"{path} has several sheets. Name one as `sheet`: {some(best, 40)}.")
    if not best:
        raise FileError(f"{path} is empty.")
    return workbook[best[0]], filled[best[0]]


def _sheet_rows(sheet: Any) -> Rows:
    sheet.reset_dimensions()  # some writers record a wrong extent, which would cut the table short
    rows = (list(map(cell_text, values)) for values in sheet.iter_rows(values_only=True))
    return [(line, cells) for line, cells in enumerate(rows, 1) if any(cells)]


def cell_text(value: object) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return StoredNumber(repr(value).removesuffix(".0"))
    return "" if value is None else _clean(str(value)).removesuffix(" 00:00:00")


def _hits(cells: Iterable[str], expect: Sequence[str]) -> int:
    return len(set(map(_letters, cells)).intersection(map(_letters, expect)))


def _header_position(rows: Rows, expect: Sequence[str]) -> int:
    filled = [sum(map(bool, cells)) for _, cells in rows]
    top = range(min(len(rows), _MAX_TITLE_ROWS))
    hits = [_hits(rows[i][1], expect) if filled[i] > 1 else 0 for i in top]
    if any(hits):
        return max(top, key=lambda i: (hits[i], filled[i]))
    usual = statistics.median_low(filled)
    return next((i for i in top if filled[i] > 1 and filled[i] + (not rows[i][1][0]) >= usual), 0)


def _table(
    path: Path, rows: Rows, expect: Sequence[str], delimiter: str | None = None, notes: tuple[str, ...] = ()
) -> Table:
    if not rows:
        raise FileError(f"{path} is empty.")
    position = _header_position(rows, expect)
    header = rows[position][1]
    body = [(line, cells) for line, cells in rows[position + 1 :] if cells != header]
    if not body:
        raise FileError(f"{path} has no rows below its header.")
    width = len(header)
    named = max(i for i, title in enumerate(header) if title) + 1
    for line, cells in body if delimiter else ():
        if any(cells[width:]) or (len(cells) > width and any(cells[named:])):
            raise FileError(
                f"{path}, line {line}: there are {len(cells)} cells under a header of {width}. "
                f"A cell that contains {delimiter!r} needs quotation marks."
            )
    if delimiter and (short := [str(line) for line, cells in body if 1 < len(cells) < named]):
        notes += (f"{path} has fewer cells than columns on lines {some(short)}: the last were read as empty.",)
    padded = [(cells + [""] * width)[:width] for _, cells in body]
    return Table(path, header, padded, [line for line, _ in body], delimiter, notes)
