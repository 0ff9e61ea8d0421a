"""What the headings of measurements say: wavelengths or times, their unit, and the quantity that was measured."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..cube.axes import Axis, standard_unit
from ..disk.limits import FileError
from ..disk.notes import some
from .cells import unwrap

_HEADING = re.compile(r"(\D*?)(\d+(?:[.,]\d+)?(?:[eE][+-]\d+)?)(\D*|\W*(?:cm\W*1|1/cm)\W*)")
_THOUSANDS = re.compile(r"(?<=\d)(?:[\s'’](?=\d{3}(?!\d))|,(?=\d{3}\.\d)|\.(?=\d{3},\d))")
_MAYBE_THOUSANDS = re.compile(r"(?<![\d.,])[1-9]\d?([.,])\d{3}(?![\d.,]|[eE][+-])")
_UNIT = re.compile(r"(?i)(?<![a-z])(nm|[uµμ]m|cm\W*[1¹]|1/cm|wavenumber|raman.?shift)")
_TIME_UNIT = re.compile(
    r"(?i)(?<![a-z])(?:(?P<ms>ms|msec|milliseconds?)|(?P<us>[uµμ]s)|(?P<ns>ns)|(?P<s>s|secs?|seconds?)"
    r"|(?P<min>mins?|minutes?)|(?P<h>h|hours?))(?![a-z])"
)
WAVELENGTH_TITLE = re.compile(
    r"(?i)\W*(wave.?(length|number)s?|wv?l|raman.?shift|lambda|λ|nm|[uµμ]m|cm\W*1|1/cm)(?![a-z])(\D*|.*cm.*)"
)
TIME_TITLE = re.compile(r"\W*((?i:time(s|stamp)?(?![a-z])[^:]*|ms|sec|seconds)|t([\W_]+[a-zµμ]{1,3}\W*)?)")
# Lone letters and ABS are left out, as they also name samples.
_QUANTITIES = {
    "absorbance": r"(?i:absorbance|log.?\(?1/[rt])|(?<![A-Za-z])[Aa]bs(?![a-z])",
    "transmittance": r"(?i)transmi(ttance|ssion)|% ?t(?![a-z])|(?<![a-z])t\W{0,2}%",
    "reflectance": r"(?i)reflectance|(?<![a-z])refl(?![a-z])|% ?r(?![a-z])|(?<![a-z])r\W{0,2}%",
    "Kubelka-Munk": r"(?i)kubelka",
    "radiance": r"(?i)(?<![a-z])radiance",
    "intensity": r"(?i)intensity|counts",
}
_AUXILIARY = re.compile(r"(?i)signal|reference|dark|white|raw|std|error")


class Heading(NamedTuple):
    """A cell such as "450", "X450" or "Ex 450,5 nm": the text around its number, and the number."""

    pattern: tuple[str, str]
    number: float


def heading(cell: str) -> Heading | None:
    found = _HEADING.fullmatch(_THOUSANDS.sub("", unwrap(cell).lstrip("#").strip()))
    if found is None:
        return None
    prefix, digits, suffix = (part.lower() for part in found.groups())
    number = float(digits.replace(",", "."))
    return Heading(("", suffix), -number) if prefix in ("-", "−") else Heading((prefix, suffix), number)


class Series(dict[int, Heading]):
    """Headings of one pattern, by their positions."""

    @property
    def numbers(self) -> np.ndarray:
        return np.array([found.number for found in self.values()])

    @property
    def pattern(self) -> tuple[str, str]:
        return self[min(self)].pattern

    @property
    def is_ordered(self) -> bool:
        """Whether they run from one end to the other, with only a few steps back or repeats where detectors overlap."""
        if len(self) < 2:
            return False
        numbers = self.numbers * np.sign(self.numbers[-1] - self.numbers[0])
        are_between = (numbers[1:] > numbers[0]).all() and (numbers[:-1] < numbers[-1]).all()
        return bool(are_between and np.sum(np.diff(numbers) <= 0) <= max(1, len(self) // 5))

    @property
    def is_even(self) -> bool:
        steps = np.abs(np.diff(self.numbers))
        return self.is_ordered and bool(np.quantile(steps, 0.9) < 2 * np.quantile(steps, 0.1))

    @property
    def is_count(self) -> bool:
        return self.numbers[:1].tolist() in ([0], [1]) and set(np.diff(self.numbers)) <= {1}

    def axis(self, title: str = "") -> Axis:
        """Headings that count from 0 or 1 are no wavelengths. Their unit may also stand in a `title`."""
        numbers = tuple(self.numbers.tolist())
        words = " ".join([*self.pattern, title])
        if TIME_TITLE.fullmatch(title) or _TIME_UNIT.fullmatch(self.pattern[1].strip(" _()[]")):
            found = _TIME_UNIT.search(words)
            return Axis("time", numbers, found.lastgroup if found else None)
        unit = unit_in(words)
        return Axis() if unit is None and self.is_count else Axis(None, numbers, unit, spectral=True)


def alike_headings(cells: Sequence[str], decimal: str | None = None) -> Series:
    """Return the headings of the commonest pattern. `decimal` is the mark of the values under them."""
    found = {place: parsed for place, cell in enumerate(cells) if (parsed := heading(cell))}
    commonest = Counter(parsed.pattern for parsed in found.values()).most_common(1)
    alike = Series({place: parsed for place, parsed in found.items() if parsed.pattern == commonest[0][0]})
    # Beside 998, a heading of 1,000 or 1.000 is a thousand. So is one whose mark is not the values' decimal mark.
    marks = {place: match[1] for place in alike if (match := _MAYBE_THOUSANDS.search(cells[place]))}
    others = [parsed.number for place, parsed in alike.items() if place not in marks]
    if min(others, default=0) >= 100 or (not others and decimal and decimal not in marks.values()):
        alike.update({place: alike[place]._replace(number=round(1000 * alike[place].number, 0)) for place in marks})
    return alike


def unit_in(text: str) -> str | None:
    found = _UNIT.search(text)
    return found and (standard_unit(found[1]) if len(found[1]) == 2 else "1/cm")


def quantity_in(title: str) -> str | None:
    name = next((name for name, pattern in _QUANTITIES.items() if re.search(pattern, title)), None)
    in_percent = name in ("transmittance", "reflectance") and re.search(r"(?i)%|per.?cent|pct", title)
    return f"% {name}" if in_percent else name


def shared_quantity(path: Path, titles: Iterable[str]) -> str | None:
    quantities = sorted({quantity for quantity in map(quantity_in, set(titles)) if quantity})
    if len(quantities) > 1:
        raise FileError(f"{path} mixes the quantities {some(quantities)}. Convert them to one, or keep only one.")
    return quantities[0] if quantities else None


def measured(titles: Sequence[str]) -> int | None:
    """Return the column of the measurement, if all the others are the signals that it was made from."""
    others = [place for place, title in enumerate(titles) if not _AUXILIARY.search(title)]
    return others[0] if len(others) == 1 and quantity_in(titles[others[0]]) else None
