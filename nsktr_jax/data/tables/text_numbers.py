"""The numbers in a table of measurements, and the wavelengths in its headings."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..cube.axes import Axis, standard_unit
from ..disk.limits import FileError
from . import columns
from .sheets import Rows
from .table import StoredNumber

_HEADING = re.compile(r"(\D*?)(\d+(?:[.,]\d+)?(?:[eE][+-]\d+)?)(\D*|\W*(?:cm\W*1|1/cm)\W*)")
_THOUSANDS = re.compile(r"(?<=\d)(?:[\s'’](?=\d{3}(?!\d))|,(?=\d{3}\.\d)|\.(?=\d{3},\d))")
_UNIT = re.compile(r"(?<![a-z])(nm|[uµμ]m|cm\W*[1¹]|1/cm|wavenumber|raman.?shift)", re.IGNORECASE)
WAVELENGTH_TITLE = re.compile(
    r"(?i)\W*(wave.?(length|number)s?|raman.?shift|lambda|λ|nm|cm\W*1|1/cm)(?![a-z])(\D*|.*cm.*)"
)
_MEASURE = re.compile(r"absorb|reflect|transmi|intensity", re.IGNORECASE)
_AUXILIARY = re.compile(r"signal|reference|dark|white|raw|std|error", re.IGNORECASE)
_PLAIN = re.compile(r"[-+\d.eE\n]*")
_DECIMAL_FRACTION = {
    mark: re.compile(rf"(?<![\d.,])(?:(?:0|\d{{4,}})?[{mark}]\d|\d+[{mark}](?!\d{{3}}(?![\deE]))\d)") for mark in ".,"
}


class Heading(NamedTuple):
    """A cell such as "450", "X450" or "Ex 450,5 nm": the text around its number, and the number."""

    pattern: tuple[str, str]
    number: float


def heading(cell: str) -> Heading | None:
    found = _HEADING.fullmatch(_THOUSANDS.sub("", columns.unwrap(cell).lstrip("#").strip()))
    if found is None:
        return None
    number, is_negative = float(found[2].replace(",", ".")), found[1] in ("-", "−")
    return Heading(("" if is_negative else found[1].lower(), found[3].lower()), -number if is_negative else number)


class Series(dict[int, Heading]):
    """Headings of one pattern, by their positions."""

    @property
    def numbers(self) -> tuple[float, ...]:
        return tuple(found.number for found in self.values())

    @property
    def prefix(self) -> str:
        return self[min(self)].pattern[0]

    @property
    def is_ordered(self) -> bool:
        return bool(((steps := np.diff(self.numbers)) > 0).all() or (steps < 0).all())

    @property
    def is_count(self) -> bool:
        return self.numbers[:1] in ((0,), (1,)) and set(np.diff(self.numbers)) <= {1}

    def axis(self, title: str = "") -> Axis:
        """Headings that count from 0 or 1 are no wavelengths. Their unit may also stand in a `title`."""
        unit = unit_in(" ".join([*self[min(self)].pattern, title]))
        return Axis() if unit is None and self.is_count else Axis(None, self.numbers, unit, spectral=True)


def unit_in(text: str) -> str | None:
    found = _UNIT.search(text)
    return found and (standard_unit(found[1]) if len(found[1]) == 2 else "1/cm")


def measured(titles: Sequence[str]) -> int | None:
    """The column of the measurement, if all the others are the signals that it was made from."""
    others = [place for place, title in enumerate(titles) if not _AUXILIARY.search(title)]
    return others[0] if len(others) == 1 and _MEASURE.search(titles[others[0]]) else None


def alike_headings(cells: Sequence[str]) -> Series:
    """Those of the commonest pattern, by position."""
    found = {place: parsed for place, cell in enumerate(cells) if (parsed := heading(cell))}
    commonest = Counter(parsed.pattern for parsed in found.values()).most_common(1)
    alike = {place: parsed for place, parsed in found.items() if parsed.pattern == commonest[0][0]}
    # Beside 998, a heading of 1,000 or 1.000 is a thousand.
    grouped = {place for place in alike if re.search(r"(?<![\d.,])[1-9]\d?[.,]\d{3}(?![\d.,])", cells[place])}
    if min((parsed.number for place, parsed in alike.items() if place not in grouped), default=0) >= 100:
        alike |= {place: alike[place]._replace(number=round(1000 * alike[place].number, 0)) for place in grouped}
    return Series(alike)


def _decimal_mark(path: Path, text: str, delimiter: str | None, stated: str | None) -> str:
    sure = [mark for mark, fraction in _DECIMAL_FRACTION.items() if mark in text and fraction.search(text)]
    if len(sure) == 1:
        return sure[0]
    if len(sure) == 2:
        raise FileError(f"{path} has some numbers with a decimal point and some with a decimal comma.")
    if stated or ("," not in text and (delimiter != ";" or "." not in text)):
        return stated or "."
    example = next(cell for cell in text.split("\n") if "," in cell or "." in cell)
    raise FileError(
        f"In {path}, {example!r} could have a decimal mark or a thousands separator. "
        "Give the `decimal` mark, '.' or ','."
    )


def measurements(
    path: Path, rows: Rows, delimiter: str | None, decimal: str | None, headings: Sequence[str]
) -> np.ndarray:
    """Equally long rows as floats, with NaN for blanks and marks. The `headings` help to tell the decimal mark."""
    cells = [cell for _, row in rows for cell in row]
    gaps = {cell for cell in set(cells) if not cell[-1:].isdecimal() and _is_gap(cell)} | {"#DIV/0!"}
    typed = [cell for cell in (*cells, *headings) if not isinstance(cell, StoredNumber) and cell not in gaps]
    mark = _decimal_mark(path, text := "\n".join(typed), delimiter, decimal)
    if _PLAIN.fullmatch(text if mark == "." else text.replace(",", "")) and (mark == "." or "." not in text):
        try:
            values = [np.nan if cell in gaps else float(cell.replace(",", ".")) for cell in cells]
            return np.array(values).reshape(len(rows), -1)
        except ValueError:
            pass  # the careful reading names the cell
    return np.array(
        [[np.nan if cell in gaps else _value(path, line, cell, mark) for cell in row] for line, row in rows]
    )


def _is_gap(cell: str) -> bool:
    infinite = cell.lstrip("+-").lower() in ("inf", "infinity", "nan")
    return infinite or columns.is_empty(cell) or columns.is_mark(cell) or cell.casefold() in ("none", "--")


def _value(path: Path, line: int, cell: str, mark: str) -> float:
    if (value := columns.number(cell, mark)) is None:
        raise FileError(f"{path}, line {line}: {cell!r} is not a number. Correct it, or leave the cell blank.")
    return value
