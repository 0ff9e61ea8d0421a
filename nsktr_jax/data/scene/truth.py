"""What is known of some pixels of a scene."""

from typing import Any, Literal, NamedTuple

import numpy as np

from ..disk.notes import some
from ..tables.columns import label_text
from ..tables.kinds import REGRESSION, as_integers, guess_task


class Legend(NamedTuple):
    """By class: names, and colours as three bytes."""

    names: dict[int, str] = {}
    colours: dict[int, tuple[int, ...]] = {}

    def name_of(self, label: Any) -> str:
        return self.names.get(label, label_text(label))

    def among(self, codes: np.ndarray) -> "Legend":
        names = {code: name for code, name in self.names.items() if code in codes}
        return Legend(names, {code: colour for code, colour in self.colours.items() if code in codes})


class Truth(NamedTuple):
    """Rows and columns, (N, 2), with labels that are floats unless they are classes.

    Pixels of one of the `units`, such as a polygon, stay in one fold. `remarks` say what was left out or assumed.
    `classes` are all that the file has, with or without a pixel here.
    """

    name: str
    centres: np.ndarray
    y: np.ndarray
    remarks: list[str]
    units: np.ndarray | None = None
    groups: np.ndarray | None = None
    legend: Legend = Legend()
    classes: tuple[Any, ...] = ()

    def taken(self, rows: np.ndarray) -> "Truth":
        arrays = {name: array[rows] for name, array in self._asdict().items() if isinstance(array, np.ndarray)}
        return self._replace(**arrays)

    @property
    def ids(self) -> list[str]:
        return [f"r{row}c{column}" for row, column in self.centres.tolist()]

    @property
    def census(self) -> str:
        if self.y.dtype.kind == "f":
            return f"{len(self.y)} labelled pixels hold numbers from {self.y.min():g} to {self.y.max():g}"
        present, counts = np.unique(self.y, return_counts=True)
        parts = [f"{count} of {self.legend.name_of(label)}" for label, count in zip(present, counts, strict=True)]
        if lost := [self.legend.name_of(label) for label in self.classes if label not in present]:
            parts.append(f"and none is left of {some(lost, 40)}")
        return f"{len(self.y)} labelled pixels by class: {', '.join(parts)}"


def typed_labels(y: np.ndarray, name: str, task: str | None, source: Literal["features", "image"]) -> np.ndarray:
    """Amounts as floats, and classes as integers or text."""
    y = as_integers(y)
    if (task or guess_task(y, name, source)[0]) == REGRESSION:
        return y.astype(float)
    if y.dtype.kind == "f":
        raise ValueError(f"Classes are whole numbers, but {name} holds {y[np.argmax(y % 1)]:g}.")
    return y
