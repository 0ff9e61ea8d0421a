"""One cell of a table: its text, its number, or a mark for no value."""

import re
import unicodedata
from collections.abc import Iterable

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))
# What programs write for a missing value, and what people do, which may as well name a class.
_EMPTY = re.compile(r"|nan|NaN|NAN|<NA>|\\N|(?i:#(n/a|[a-z/0]+[!?]))")
_MARKS = {"na", "n/a", "n.a.", "nan", "null", "-", "–", "—", "?", ".", "<na>", "\\n"}
# These are missing only among amounts: a dose or a grade of "None" is a class even beside numbered ones.
_WORDS_FOR_NOTHING = {"none", "--"}
_PLAIN = re.compile(r"-?\d+(\.\d*)?")
_NUMBER = {
    mark: rf"[+-]?(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    rf"|[1-9]\d{{0,2}}(?:[{separator} '’]\d{{3}})+(?:[{mark}]\d*)?)"
    for mark, separator in (".,", ",.")
}
_TO_ASCII = str.maketrans("−－＋．，０１２３４５６７８９", "--+.,0123456789")


class StoredNumber(str):
    """A cell that a workbook stores as a number, so that its point is surely a decimal point."""


def clean(text: str) -> str:
    if not text.isascii() or "\x1a" in text:
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())


def fold(text: str) -> str:
    """Return the form in which spellings that differ only in case, spacing or the letters' width are equal."""
    return unicodedata.normalize("NFKC", clean(text)).casefold()


def cell_text(value: object) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return StoredNumber(str(value).removesuffix(".0"))
    return "" if value is None else clean(str(value)).removesuffix(" 00:00:00")


def unwrap(cell: str) -> str:
    """Undo ``="007"`` and ``'007``, with which spreadsheets keep leading zeros."""
    match = re.fullmatch(r"""="(.*)"|'([-+\d.,]+)""", cell)
    return (match[1] or match[2] or "") if match else cell


def is_empty(cell: str) -> bool:
    """Tell whether a cell is missing in a column of any kind."""
    return bool(_EMPTY.fullmatch(cell))


def is_mark(cell: str) -> bool:
    """Tell whether a cell is a mark such as NA, which is either missing or a class."""
    return cell.casefold() in _MARKS and not is_empty(cell)


def is_gap(cell: str) -> bool:
    """Tell whether a cell is missing if it stands among amounts."""
    return is_empty(cell) or is_mark(cell) or cell.casefold() in _WORDS_FOR_NOTHING


def number(cell: str, decimal: str | None = None) -> float | None:
    """Return a cell's number, if it has one. With no `decimal` mark, a point is tried before a comma."""
    if isinstance(cell, StoredNumber) or (decimal != "," and _PLAIN.fullmatch(cell)):
        return float(cell)
    cell = unwrap(cell).translate(_TO_ASCII)
    for mark in decimal or ".,":
        if re.fullmatch(_NUMBER[mark], cell):
            return float(re.sub(rf"[^\deE+\-{mark}]", "", cell).replace(",", "."))
    return None


def is_number(cell: str) -> bool:
    return number(cell) is not None


def decimal_evidence(cells: Iterable[str]) -> tuple[set[str], str | None]:
    """Return the decimal marks of the cells that have one reading, and a cell such as 1,234 that has two."""
    typed = (cell.strip("=\"'") for cell in cells if not isinstance(cell, StoredNumber))
    text = "\n".join(typed).translate(_TO_ASCII)
    marks = {mark for mark, other in (".,", ",.") if re.search(rf"(?m)^(?!{_NUMBER[other]}$){_NUMBER[mark]}$", text)}
    doubtful = re.search(r"(?m)^[+-]?[1-9]\d{0,2}[.,]\d{3}$", text)
    return marks, doubtful[0] if doubtful else None
