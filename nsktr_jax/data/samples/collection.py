"""Samples that know what their files say, and are read when they are needed."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..cube.layout import Layout
from ..cube.matching import Disagreement
from ..cube.record import COUNTS, Cube
from ..disk.chunks import CHUNK_BYTES, rows_per_chunk
from ..disk.limits import reading
from ..disk.watch import Watch, watch_of
from ..formats.data_sets import StoredArrays, open_dataset
from ..prepare.agreement import agreed
from ..prepare.recipe import Recipe
from .files import CubeFile
from .footprints import Footprints, Located, Replicates, footprints_of, located
from .on_disk import RawRows, on_disk, path_of
from .reopening import closed
from .windows import Window


@dataclass(frozen=True, eq=False)
class Samples:
    """N samples that are read on demand, from one `stack` or from a list of `items`.

    A slice gives their values, and a list of rows a subset, which keeps the `layout` of all of them.

    Attributes
    ----------
    stack : a record whose first axis is the samples. It may be on disk, in the data set at `path`.
    items : without a stack, a record, a file or a scene's window for each sample
    origin, names : what errors call the stack, and each sample
    stated : REFLECTANCE or COUNTS, if that is known from more than the values' type
    source : the samples that the stack was decoded from
    rows : those of the stack or the items that this subset holds; None for all
    opened : the samples' files, as they were when they were opened
    replicates : the group of each row of the stack or the items
    mask : the rule for their objects that they were read with
    """

    stack: Cube | None = None
    items: Sequence[Cube | CubeFile | Window] = ()
    origin: str = "X"
    names: Sequence[str] = ()
    path: Path | None = None
    variable: str | None = None
    band_axis: int | None = None
    stated: str | None = None
    source: "Samples | None" = None
    rows: np.ndarray | None = None
    opened: Watch | None = None
    replicates: Replicates | None = None
    mask: str | None = None
    # Headers by their rows, the layout, and the last chunk that was read. All subsets share them.
    _known: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)
    chunks = None  # by which an estimator knows an array that is on disk

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self) | {"_known": {key: told for key, told in self._known.items() if key == "layout"}}
        if self.path is not None and self.stack is not None:
            state["stack"] = closed(self.stack, self.watch, partial(_stack_in, self.path, self.variable))
        return state

    def _once(self, key: Any, find: Callable[[], Any]) -> Any:
        return self._known[key] if key in self._known else self._known.setdefault(key, find())

    def __len__(self) -> int:
        if self.rows is not None:
            return len(self.rows)
        return len(self.items) if self.stack is None else self.stack.stored.shape[0]

    def _at(self, rows: np.ndarray | None) -> "Samples":
        subset = replace(self, rows=rows)
        object.__setattr__(subset, "_known", self._known)
        return subset

    def taken(self, rows: np.ndarray | None) -> "Samples":
        if rows is None:
            return self
        return self._at(np.asarray(rows) if self.rows is None else self.rows[rows])

    def in_groups(self, groups: np.ndarray) -> "Samples":
        """These samples, remembering the group of each."""
        codes = np.zeros(len(self.whole), int)
        codes[slice(None) if self.rows is None else self.rows] = np.unique(groups, return_inverse=True)[1]
        return replace(self, replicates=Replicates(codes))

    def name(self, index: int) -> str:
        row = index if self.rows is None else self.rows[index]
        return self.source.name(row) if self.source is not None else self._name(row)

    def _name(self, row: int) -> str:
        return self.names[row] if self.names else f"Sample {row} of {self.origin}"

    def file(self, index: int) -> CubeFile | None:
        """A sample's own file, if it has one."""
        row = index if self.rows is None else self.rows[index]
        if self.source is not None:
            return self.source.file(row)
        return item if self.items and isinstance(item := self.items[row], CubeFile) else None

    @property
    def windows(self) -> list[Window]:
        """Those of all the samples, if they are the objects of a scene."""
        if self.source is not None:
            return self.source.windows
        return [item for item in self.items if isinstance(item, Window)]

    def cube(self, index: int) -> Cube:
        row = index if self.rows is None else self.rows[index]
        if self.stack is None:
            return item if isinstance(item := self.items[row], Cube) else item.open()
        if isinstance(stored := self.stack.stored, np.ndarray):
            return self.stack.sample(row, np.asarray(stored[row]))
        if isinstance(stored, RawRows):
            return self.stack.sample(row, stored[row : row + 1][0])
        step = rows_per_chunk(stored.shape, stored.dtype.itemsize, 8 * CHUNK_BYTES if self.path else CHUNK_BYTES // 64)
        if (chunk := self._known.get("chunk")) is None or chunk[0] != row // step:
            with reading(Path(self.origin)):
                chunk = self._known["chunk"] = (
                    row // step,
                    np.asarray(stored[row - row % step : row - row % step + step]),
                )
        return self.stack.sample(row, chunk[1][row % step])

    @property
    def described(self) -> list[tuple[str, Cube]]:
        """Names and records that stand for each of these samples, and cost little to get."""
        if self.stack is not None:
            stored = self.stack.stored
            return [(self.origin, self.stack.sample(0, np.broadcast_to(np.zeros((), stored.dtype), stored.shape[1:])))]
        rows = range(len(self.items)) if self.rows is None else self.rows.tolist()
        return [self._once(row, partial(self._header, row)) for row in rows]

    def _header(self, row: int) -> tuple[str, Cube]:
        item = self.items[row]
        return self._name(row), item if isinstance(item, Cube) else item.open(load=False)

    @property
    def whole(self) -> "Samples":
        """All the samples that these were taken from."""
        return self._at(None)

    @property
    def layout(self) -> Layout:
        """What the samples are stacked on, with no band left out and nothing resized or interpolated."""
        if self.items and isinstance(self.items[0], Window):
            return self._once("layout", self._around_every_object)
        try:
            return self._once("layout", lambda: agreed(self.whole.described))
        except Disagreement as error:
            if not error.remedy:
                raise
            remedy = f"Give `Preparation` the samples of `read_dataset(..., lazy=True)`. {error.remedy}"
            raise Disagreement(error.fault, remedy) from None

    def _around_every_object(self) -> Layout:
        name, first = self._header(0)
        sides = np.max([window.inside.shape for window in self.windows], 0)
        return replace(Layout.of(first, name), shape=(*sides, first.shape[2]))

    @property
    def files(self) -> list[CubeFile]:
        return [item for item in self.items if isinstance(item, CubeFile)]

    @property
    def paths(self) -> list[Path]:
        return [file.path for file in self.files]

    @property
    def watch(self) -> Watch:
        return self.opened or watch_of(self.stack and self.stack.stored)

    @property
    def footprints(self) -> Footprints | Replicates | None:
        """Where the samples lie, if they are patches of a scene, or else which are of one group."""
        whole = self.replicates or footprints_of(
            self.stack and self.stack.stored if self.source is None else self.source
        )
        return whole if whole is None or self.rows is None else whole.taken(self.rows)

    @property
    def identity(self) -> tuple[list[Path], Any] | None:
        """The files and the settings that the values depend on, if they come straight from files."""
        rows = None if self.rows is None else self.rows.tolist()
        if self.path is not None:
            return self.watch.paths, [self.variable, rows]
        parts = [part for file in self.files for part in file.parts]
        # All files are read with the same options.
        return (parts, [self.variable, rows, repr(replace(self.files[0], path=Path()))]) if parts else None

    @property
    def matrices(self) -> bool:
        """Whether the samples are files of one band, whose band axis is left out."""
        if self.source is not None:
            return self.source.matrices
        if not (self.items and isinstance(self.items[0], CubeFile)):
            return False
        [(_, first)] = (self.taken(np.arange(1)) if len(self) else self._at(np.arange(1))).described
        return first.shape[2:] == (1,)

    @property
    def calibration(self) -> str | None:
        return self.stated or (COUNTS if all(cube.holds_counts for _, cube in self.described) else None)

    @property
    def shape(self) -> tuple[Any, ...]:
        """Samples that disagree have None for their lengths. They can still be split, and prepared one by one."""
        try:
            lengths: tuple[int | None, ...] = self.layout.shape
        except Disagreement:
            lengths = (None,) * len(self.whole.described[0][1].shape)
        return len(self), *lengths[: -1 if self.matrices else None]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(np.float32, *{cube.stored.dtype for _, cube in self.whole.described})

    def read_as(self, values: Cube) -> "Samples":
        """These samples once their values have been read, with NaN where they have no data."""
        layout = self.layout
        stack = replace(
            values, stored_axes=(layout.axes[0], *layout.axes), unit=layout.unit, bad_bands=layout.bad_bands
        )
        return Samples(
            stack,
            origin=layout.origin,
            variable=self.variable,
            band_axis=self.band_axis,
            stated=self.calibration,
            source=self,
            mask=self.mask,
        )

    def __getitem__(self, key: Any) -> Any:
        rows, *rest = key if isinstance(key, tuple) else (key,)
        picked = np.arange(len(self))[rows]
        if np.ndim(rows) and rest in ([], [...]):
            return self.taken(picked)
        recipe, values = Recipe(self.layout), np.empty((picked.size, *self.layout.shape), self.dtype)
        # A loop over single samples would take quadratic time if each looked at all the files.
        with self.watch if picked.ndim else nullcontext():
            for sample, row in zip(values, picked.ravel().tolist(), strict=True):
                cube = self.cube(row)
                if self.items and isinstance(self.items[0], Window):
                    # A smaller object lies in the upper left corner.
                    sample[...] = np.nan
                    sample[: cube.shape[0], : cube.shape[1]] = cube.values
                else:
                    sample[...] = recipe.selected(cube, self.name(row), keep_missing=True)
        array = Measurements.of(values.reshape(-1, *self.shape[1:]), self.taken(picked.ravel()))
        return array[(slice(None) if picked.ndim else 0, *rest)]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __array_wrap__(self, array: np.ndarray, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else located(array, self.footprints)


def open_watched(path: Path, variable: str | None, **named: Any) -> tuple[StoredArrays, Watch]:
    """As `open_dataset`, with a watch that has been on the file since before it was opened."""
    with Watch([path]) as watch:
        arrays = open_dataset(path, variable, **named)
    stack = arrays.samples
    # HDF5 may link to samples in another file.
    watch = watch.including(filter(None, [path_of(stack.stored)]))

    def watched(array: Any) -> Any:
        return array if array is None or type(array) is np.ndarray else on_disk(array, path, watch)

    no_data = replace(stack.no_data, mask=watched(stack.no_data.mask))
    stack = replace(stack, stored=watched(stack.stored), no_data=no_data)
    return replace(arrays, samples=stack), watch


def _stack_in(path: Path, variable: str | None) -> Cube:
    with warnings.catch_warnings(action="ignore"):  # they were given when the file was first opened
        arrays, _ = open_watched(path, variable)
    return arrays.samples


class Measurements(Located):
    """An array of samples that remembers their files' names, axes and units for as long as only rows are picked."""

    source: Samples | None = None

    @classmethod
    def of(cls, values: np.ndarray, source: Samples | None) -> "Measurements":
        array = values.view(cls)
        array.source = source
        array.footprints = footprints_of(source)
        return array

    def __getitem__(self, key: Any) -> Any:
        rows, *rest = key if isinstance(key, tuple) and key else (key,)
        whole_samples = all(part is ... or (isinstance(part, slice) and part == slice(None)) for part in rest)
        if self.source is None or not whole_samples or not (isinstance(rows, slice) or np.ndim(rows) == 1):
            return super().__getitem__(key)
        return self.of(np.asarray(self)[key], self.source.taken(np.arange(len(self))[rows]))

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.of, (np.asarray(self), self.source)

    def copy(self, order: Any = "C") -> Any:
        values = np.asarray(self).copy(order)
        return values if self.source is None else self.of(values, self.source)


def from_files(X: Any) -> Samples | None:
    """X as a collection if it tells what its files said, and None if it is only numbers."""
    if isinstance(X, Measurements) and X.source is not None:
        return X.source.read_as(Cube(np.asarray(X).reshape(len(X), *X.source.layout.shape)))
    if isinstance(X, list | tuple) and X and all(isinstance(item, Cube) for item in X):
        return Samples(items=X)
    return X if isinstance(X, Samples) else None
