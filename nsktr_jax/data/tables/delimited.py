"""Turning the bytes of a CSV or other text file into rows of cells."""

import csv
import io
import math
import re
from contextlib import suppress
from itertools import groupby
from pathlib import Path

from ..disk.limits import FileError
from .cells import clean

_UNICODE = ["utf_32", "utf_16", "utf_8"]
_ENCODINGS = [*_UNICODE, "cp1252", "latin_1"]
_DELIMITERS = "\t;|,"  # on a tie the first wins, as commas may be decimal marks
_TRIAL_CHARACTERS = 100_000
# A line of numbers with only spaces between them, after any name.
_SPACED_NUMBERS = re.compile(r" *[^\s,;|]+(?:,\d+)?(?: +(?:[-+.\d][-+.\deE]*(?:,\d[-+\deE]*)?|NaN|nan|NA))+ *")


def decode(path: Path, raw: bytes, encoding: str | None) -> tuple[str, bool]:
    """Return the text, and whether it is only assumed to be Western."""
    from charset_normalizer import from_bytes

    try:
        if encoding:
            text = raw.decode(encoding)
        else:
            # Its own ranking is made for prose, and reads some valid UTF-8 tables as Windows-1252.
            matches = from_bytes(raw, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False)
            match = min(matches, key=lambda match: _ENCODINGS.index(match.encoding))
            text = str(match)
    except (LookupError, UnicodeError) as error:
        raise FileError(f"{path} cannot be read as {encoding} ({error}). Give another `encoding`.") from None
    if "\0" in text:
        raise FileError(f"{path} holds binary data. If it is text, give its `encoding`, such as utf-16-le.")
    return text.lstrip("\ufeff"), not encoding and match.encoding not in _UNICODE


def split(path: Path, text: str, spaces: bool) -> tuple[str, dict[int, list[str]]]:
    """Return the delimiter, and the rows that are not empty by their lines. `spaces` may part numbers."""
    if declared := re.match(r'"?sep=(.)"?[^\w\n]*\n', text, re.IGNORECASE):
        return declared[1], _rows(path, "\n" + text[declared.end() :], declared[1])
    if re.match(r'"[^"\n]*"( "[^"\n]*")+\r?\n', text):  # R's default
        return " ", _rows(path, text, " ")
    start = text[:_TRIAL_CHARACTERS]
    lines = [line for line in start.splitlines() if line.strip()]
    if spaces and 2 * len(list(filter(_SPACED_NUMBERS.fullmatch, lines))) > len(lines):
        return " ", {line: clean(row).split() for line, row in enumerate(text.splitlines(), 1) if clean(row)}
    delimiter = max(_DELIMITERS, key=lambda delimiter: _longest_run(start, delimiter))
    return delimiter, _rows(path, text, delimiter)


def _longest_run(text: str, delimiter: str) -> int:
    """Count the most rows in succession that a delimiter parts into several cells."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    runs = groupby(len(cells) > 1 for cells in reader if any(map(clean, cells)))
    return max((len(list(run)) for several, run in runs if several), default=0)


def _rows(path: Path, text: str, delimiter: str) -> dict[int, list[str]]:
    lines = io.StringIO(text, newline="").readlines()
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = {}
    line = 1
    with suppress(csv.Error):
        for cells in reader:
            if reader.line_num > line and any(delimiter in cell and "\n" in cell for cell in cells):
                # A cell of several lines may be an open quote that swallows the rows below.
                list(csv.reader(lines[line - 1 : reader.line_num], reader.dialect, strict=True))
            if any(cleaned := [clean(cell) for cell in cells]):
                rows[line] = cleaned
            line = reader.line_num + 1
        return rows
    raise FileError(f"{path}, line {line}: a quotation mark is left open.")
