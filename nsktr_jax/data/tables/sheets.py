"""What a worksheet says beside its values: merged cells, hidden rows, and formulas that were never computed.

openpyxl gives these only after making an object for every cell of every merge, so they are read from the XML.
"""

import bisect
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

Rows = list[tuple[int, list[str]]]  # each with its line number

_MERGE = re.compile(rb"""<(?:\w+:)?mergeCell\s[^>]*?\bref=["']\$?([A-Z]+)\$?(\d+):\$?([A-Z]+)\$?(\d+)""")
_HIDDEN_ROW = re.compile(rb"""<(?:\w+:)?row(?=[^>]*\shidden=["'](?:1|true))[^>]*?\sr=["'](\d+)""")
_FORMULA = re.compile(rb"<(?:\w+:)?c(\s[^>]*)>\s*<(?:\w+:)?f\b(?:[^>]*/>|[^<]*<[^>]*>)\s*(?:<(?:\w+:)?v>([^<]*))?")
_ADDRESS = re.compile(rb"""\sr=["']([A-Z]+)(\d+)""")
_HOLDS_TEXT = re.compile(rb"""\st=["'](?:str|inlineStr)["']""")


class Merge(NamedTuple):
    lines: range
    columns: range


def _column(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters))) - 1


def merges(xml: bytes) -> list[Merge]:
    return [
        Merge(range(int(top), int(bottom) + 1), range(_column(left), _column(right) + 1))
        for left, top, right, bottom in (_MERGE.findall(xml) if b"mergeCell" in xml else ())
    ]


def hidden_lines(xml: bytes) -> set[int]:
    return set(map(int, _HIDDEN_ROW.findall(xml))) if b"hidden=" in xml else set()


def uncomputed(xml: bytes, stale: bool) -> dict[tuple[int, int], str]:
    """Return the address of each formula with no saved result, by line and column.

    A `stale` workbook asks to be computed on opening. Some programs that write those put 0 for every result.
    """
    formulas = _FORMULA.findall(xml) if b"f>" in xml else []
    placeholders = stale and all(value in (b"", b"0") for _, value in formulas)
    lacking = (cell for cell, value in formulas if placeholders or not (value or _HOLDS_TEXT.search(cell)))
    return {(int(at[2]), _column(at[1])): (at[1] + at[2]).decode() for at in map(_ADDRESS.search, lacking) if at}


def covered(rows: Rows, merged: Sequence[Merge]) -> Iterator[tuple[Merge, str, Rows]]:
    """Yield each merge that holds a value, that value, and those of `rows` that it lies over, however long it is."""
    lines = [line for line, _ in rows]
    for merge in merged:
        under = rows[bisect.bisect_left(lines, merge.lines.start) : bisect.bisect_left(lines, merge.lines.stop)]
        if under and under[0][0] == merge.lines.start and any(under[0][1][merge.columns.start :][:1]):
            yield merge, under[0][1][merge.columns.start], under
