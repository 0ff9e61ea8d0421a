"""Samples that know what their files say: one stack, some of its rows, or an array that was read from files."""

import abc
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from ..cube.layout import Layout, agreed
from ..cube.record import Cube, NoData, Orientation
from ..formats.data_sets import open_dataset
from ..limits import reading
from ..prepare.recipe import COUNTS, Recipe
from .chunks import CHUNK_BYTES, rows_per_chunk
from .reopening import closed


def holds_counts(cube: Cube) -> bool:
    return cube.stored.dtype.kind in "iu" and not cube.is_packed


class Cubes(abc.ABC):
    """Samples that are read when they are needed. A slice gives their values, and a list of rows a subset."""

    variable: str | None = None
    chunks = None  # by which an estimator knows an array that is on disk

    @abc.abstractmethod
    def __len__(self) -> int: ...

    @abc.abstractmethod
    def name(self, index: int) -> str: ...

    @abc.abstractmethod
    def cube(self, index: int) -> Cube: ...

    @abc.abstractmethod
    def stored_cube(self, index: int) -> Cube:
        """The sample as `read_cube` gives it, with nothing applied but its format's own no-data value."""

    @property
    @abc.abstractmethod
    def described(self) -> list[tuple[str, Cube]]:
        """Names and records that stand for every sample, and cost little to get."""

    @property
    @abc.abstractmethod
    def identity(self) -> tuple[list[Path], Any] | None:
        """The files and the settings that the values depend on, if they come from files."""

    @property
    @abc.abstractmethod
    def matrices(self) -> bool:
        """Whether the samples are images of one band, whose band axis is left out."""

    @cached_property
    def layout(self) -> Layout:
        return agreed(self.described)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self), *self.layout.shape[: -1 if self.matrices else None]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(np.float32, *{cube.stored.dtype for _, cube in self.described})

    @property
    def is_plain(self) -> bool:
        """Whether the stored values are the physical ones, on the standard axes."""
        return not any(cube.is_packed or cube.orientation or cube.alpha is not None for _, cube in self.described)

    @property
    def calibration(self) -> str | None:
        """REFLECTANCE if references are applied, COUNTS if the values are clearly not calibrated, or None."""
        return COUNTS if all(holds_counts(cube) for _, cube in self.described) else None

    def __getitem__(self, key: Any) -> Any:
        rows, *rest = key if isinstance(key, tuple) else (key,)
        picked = np.arange(len(self))[rows]
        if np.ndim(rows) and rest in ([], [...]):
            return Subset(self, picked)
        recipe, values = Recipe(self.layout), np.empty((picked.size, *self.layout.shape), self.dtype)
        for sample, row in zip(values, picked.ravel().tolist(), strict=True):
            sample[...] = recipe.selected(self.cube(row), self.name(row), keep_missing=True)
        array = Measurements.of(values.reshape(-1, *self.shape[1:]), Subset(self, picked.ravel()))
        return array[(slice(None) if picked.ndim else 0, *rest)]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[:], dtype)


def _samples_in(path: Path, variable: str | None) -> Cube:
    return open_dataset(path, variable).samples


class CubeStack(Cubes):
    """One record for all samples, which are its first axis. It may be on disk, in the file at `path`."""

    def __init__(self, samples: Cube, path: Path | None = None, variable: str | None = None) -> None:
        self.samples, self.path, self.variable = samples, path, variable
        self._step = rows_per_chunk(samples.stored.shape, samples.stored.dtype.itemsize, 8 * CHUNK_BYTES)
        self._last: tuple[int, np.ndarray] | None = None

    def __getstate__(self) -> dict[str, Any]:
        if self.path is None:
            return vars(self) | {"_last": None}
        read = partial(_samples_in, self.path, self.variable)
        return vars(self) | {"_last": None, "samples": closed(self.samples, self.path, read)}

    def __len__(self) -> int:
        return self.samples.stored.shape[0]

    def name(self, index: int) -> str:
        return f"Sample {index} of {self.path or 'X'}"

    def _stored(self, index: int) -> np.ndarray:
        if isinstance(self.samples.stored, np.ndarray):
            return np.asarray(self.samples.stored[index])
        first, last = index - index % self._step, self._last
        if last is None or last[0] != first:
            with reading(self.path or Path("X")):
                last = self._last = first, np.asarray(self.samples.stored[first : first + self._step])
        return last[1][index - first]

    def _sample(self, index: int, stored: np.ndarray) -> Cube:
        def own(values: Any) -> Any:
            if len(getattr(values, "shape", ())) <= stored.ndim:
                return values
            row = index if values.shape[0] > 1 else 0
            return np.asarray(values[row : row + 1])[0]

        samples, turn = self.samples, self.samples.orientation
        order = turn.order and tuple(axis - 1 for axis in turn.order[1:])
        return replace(
            samples,
            stored=stored,
            scale=own(samples.scale),
            offset=own(samples.offset),
            no_data=replace(samples.no_data, mask=own(samples.no_data.mask)),
            stored_axes=samples.stored_axes[1:],
            orientation=Orientation(order, tuple(axis - 1 for axis in turn.flipped)),
        )

    def cube(self, index: int) -> Cube:
        return self._sample(index, self._stored(index))

    def stored_cube(self, index: int) -> Cube:
        cube = self.cube(index)
        return replace(bare(cube, cube.stored, None), bad_bands=())

    @cached_property
    def described(self) -> list[tuple[str, Cube]]:
        stored = self.samples.stored
        return [(str(self.path or "X"), self._sample(0, np.broadcast_to(np.zeros((), stored.dtype), stored.shape[1:])))]

    @property
    def identity(self) -> tuple[list[Path], Any] | None:
        if self.path is None:
            return None
        return sorted(self.path.rglob("*")) if self.path.is_dir() else [self.path], self.variable

    @property
    def matrices(self) -> bool:
        return False

    @property
    def is_plain(self) -> bool:
        return super().is_plain and not self.samples.is_packed

    @property
    def scales_differ(self) -> bool:
        """Whether samples have packings of their own."""
        order = len(self.samples.stored.shape)
        return any(np.ndim(own) == order and len(own) > 1 for own in (self.samples.scale, self.samples.offset))


class Subset(Cubes):
    """Some rows of a collection."""

    def __init__(self, whole: Cubes, rows: np.ndarray) -> None:
        self.whole, self.rows, self.variable = whole, rows, whole.variable

    def __len__(self) -> int:
        return len(self.rows)

    def name(self, index: int) -> str:
        return self.whole.name(self.rows[index])

    def cube(self, index: int) -> Cube:
        return self.whole.cube(self.rows[index])

    def stored_cube(self, index: int) -> Cube:
        return self.whole.stored_cube(self.rows[index])

    @property
    def described(self) -> list[tuple[str, Cube]]:
        return self.whole.described

    @property
    def identity(self) -> tuple[list[Path], Any] | None:
        identity = self.whole.identity
        return identity and (identity[0], [identity[1], self.rows.tolist()])

    @property
    def matrices(self) -> bool:
        return self.whole.matrices

    @property
    def is_plain(self) -> bool:
        return self.whole.is_plain

    @property
    def calibration(self) -> str | None:
        return self.whole.calibration

    @cached_property
    def layout(self) -> Layout:
        return self.whole.layout


class Decoded(CubeStack):
    """The values of a `source` that have been read already, with NaN where it has no data."""

    def __init__(self, samples: Cube, source: Cubes) -> None:
        layout = source.layout
        told: dict[str, Any] = {"unit": layout.unit, "bad_bands": layout.bad_bands}
        super().__init__(replace(samples, stored_axes=(layout.axes[0], *layout.axes), **told), None, source.variable)
        self._source = source

    def name(self, index: int) -> str:
        return self._source.name(index)

    def stored_cube(self, index: int) -> Cube:
        return super().stored_cube(index) if self.is_plain else self._source.stored_cube(index)

    @property
    def described(self) -> list[tuple[str, Cube]]:  # type: ignore[override]
        return [(self._source.layout.origin, super().described[0][1])]

    @property
    def matrices(self) -> bool:
        return self._source.matrices

    @property
    def is_plain(self) -> bool:
        return self._source.is_plain

    @property
    def calibration(self) -> str | None:
        return self._source.calibration


def bare(cube: Cube, stored: np.ndarray, ignore_value: float | None) -> Cube:
    bad_bands = () if cube.orientation else cube.bad_bands
    axes = tuple(axis if axis.spectral else type(axis)() for axis in cube.stored_axes)
    return Cube(stored, no_data=NoData(ignore_value), stored_axes=axes, bad_bands=bad_bands)


class Measurements(np.ndarray):
    """An array of samples that remembers their files' names, axes and units for as long as only rows are picked."""

    source: Cubes | None = None

    @classmethod
    def of(cls, values: np.ndarray, source: Cubes) -> "Measurements":
        array = values.view(cls)
        array.source = source
        return array

    def __getitem__(self, key: Any) -> Any:
        picked = np.asarray(self)[key]
        rows, *rest = key if isinstance(key, tuple) and key else (key,)
        whole_samples = all(own is ... or (isinstance(own, slice) and own == slice(None)) for own in rest)
        if self.source is None or not whole_samples or not (isinstance(rows, slice) or np.ndim(rows) == 1):
            return picked
        return self.of(picked, Subset(self.source, np.arange(len(self))[rows]))

    def __reduce__(self) -> Any:
        return self.of, (np.asarray(self), self.source)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.__reduce__()

    def __copy__(self) -> Any:
        return self.copy("K")

    def __deepcopy__(self, memo: Any) -> Any:
        return self.copy("K")

    def __array_wrap__(self, array: np.ndarray, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)

    def copy(self, order: Any = "C") -> Any:
        values = np.asarray(self).copy(order)
        return values if self.source is None else self.of(values, self.source)


class CubeList(Cubes):
    """Samples in memory that may differ in shape, each a record or an array."""

    def __init__(self, cubes: Sequence[Cube]) -> None:
        self._cubes = cubes

    def __len__(self) -> int:
        return len(self._cubes)

    def name(self, index: int) -> str:
        return f"Sample {index} of X"

    def cube(self, index: int) -> Cube:
        return self._cubes[index]

    def stored_cube(self, index: int) -> Cube:
        cube = self._cubes[index]
        return bare(cube, cube.stored, cube.no_data.ignore_value)

    @property
    def described(self) -> list[tuple[str, Cube]]:
        return [(self.name(index), cube) for index, cube in enumerate(self._cubes)]

    @property
    def identity(self) -> None:
        return None

    @property
    def matrices(self) -> bool:
        return False


def from_files(X: Any) -> Cubes | None:
    """X as a collection if it tells what its files said, and None if it is only numbers."""
    if isinstance(X, Cubes):
        return X
    if isinstance(X, Measurements) and X.source is not None:
        return Decoded(Cube(np.asarray(X).reshape(len(X), *X.source.layout.shape)), X.source)
    if isinstance(X, list | tuple) and X and all(isinstance(own, Cube) for own in X):
        return CubeList(X)
    return None


def nbytes(cubes: Cubes) -> int:
    return math.prod(cubes.shape) * cubes.dtype.itemsize
