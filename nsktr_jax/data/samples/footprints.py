"""Where patches lie or which samples are replicates, and arrays that remember it, so that folds can be kept apart."""

import copy
from typing import Any, NamedTuple

import numpy as np


class Footprints(NamedTuple):
    """The row and column of each patch's centre, (N, 2), and the patches' side. The rest is as in `Truth`."""

    centres: np.ndarray
    size: int
    units: np.ndarray | None
    groups: np.ndarray | None

    def taken(self, rows: Any) -> "Footprints":
        units = None if self.units is None else self.units[rows]
        groups = None if self.groups is None else self.groups[rows]
        return Footprints(self.centres[rows], self.size, units, groups)


class Replicates(NamedTuple):
    """The group of each sample, (N,), as a whole number."""

    groups: np.ndarray

    def taken(self, rows: Any) -> "Replicates":
        return Replicates(self.groups[rows])


def footprints_of(X: Any) -> Footprints | Replicates | None:
    footprints = getattr(X, "footprints", None)
    return footprints if isinstance(footprints, Footprints | Replicates) else None


class Located(np.ndarray):
    """An array that keeps its samples' footprints through indexing, arithmetic, `astype`, `reshape` and copies."""

    footprints: Footprints | Replicates | None = None

    def __getitem__(self, key: Any) -> Any:
        picked = np.asarray(self)[key]
        rows = key[0] if isinstance(key, tuple) and key else key
        if rows is Ellipsis:
            rows = slice(None)
        if self.footprints is None or not (isinstance(rows, slice) or np.ndim(rows) == 1):
            return picked
        return located(picked, self.footprints.taken(np.asarray(rows, int) if isinstance(rows, tuple) else rows))

    def __array_wrap__(self, array: np.ndarray, context: Any = None, return_scalar: bool = False) -> Any:
        if return_scalar:
            return array[()]
        return located(np.asarray(array), self.footprints if array.shape == self.shape else None)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return located, (np.asarray(self), self.footprints)

    def astype(self, *args: Any, **kwargs: Any) -> Any:
        return located(np.asarray(self).astype(*args, **kwargs), self.footprints)

    def reshape(self, *args: Any, **kwargs: Any) -> Any:
        return located(np.asarray(self).reshape(*args, **kwargs), self.footprints)

    def copy(self, order: Any = "C") -> Any:
        return located(np.asarray(self).copy(order), self.footprints)

    def __copy__(self, memo: Any = None) -> Any:
        return self.copy("K")

    __deepcopy__ = __copy__


def located(values: Any, footprints: Footprints | Replicates | None) -> Any:
    """The values with these footprints, if they are an array with a sample for each."""
    if footprints is None or len(values.shape) < 2 or len(values) != len(footprints[0]):
        return values
    if isinstance(values, np.ndarray):
        # A map must stay one, or it would not be streamed.
        array = values.view(np.memmap if isinstance(values, np.memmap) else Located)
    else:
        array = copy.copy(values)
    vars(array)["footprints"] = footprints
    return array
