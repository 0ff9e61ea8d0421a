"""What is known of some pixels of a scene."""

from typing import NamedTuple

import numpy as np

from ..tables.columns import label_text

# Whole numbers are classes if there are this few of them, or up to the second number with four units to each.
_FEW, _MOST = 10, 50


class Legend(NamedTuple):
    """By class: names, and colours as three bytes."""

    names: dict[int, str] = {}
    colours: dict[int, tuple[int, ...]] = {}


class Truth(NamedTuple):
    """Rows and columns, (N, 2), with labels that are floats unless they are classes.

    Pixels of one of the `units`, such as a polygon, stay in one fold. `remarks` say what was left out or assumed.
    """

    name: str
    centres: np.ndarray
    y: np.ndarray
    remarks: list[str]
    units: np.ndarray | None = None
    groups: np.ndarray | None = None
    legend: Legend = Legend()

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
        counts = zip(*(part.tolist() for part in np.unique(self.y, return_counts=True)), strict=True)
        named = (f"{count} of {self.legend.names.get(label, label_text(label))}" for label, count in counts)
        return f"{len(self.y)} labelled pixels by class: {', '.join(named)}"


def are_classes(values: np.ndarray, task: str | None, most: int = 0) -> bool:
    """Whether these numbers, one for each pixel or polygon, are classes. Up to `most` distinct whole ones are."""
    distinct = np.unique(values)
    fractions = distinct[distinct != distinct.round()]
    if task == "classification" and len(fractions):
        raise ValueError(f"Classes are whole numbers, but the labels hold {fractions[0]:g}.")
    few = not len(fractions) and len(distinct) <= max(most, _FEW, min(_MOST, len(values) // 4))
    return task == "classification" or (task is None and few)
