"""Arrays of samples that are read from a file which someone else could change."""

from pathlib import Path
from typing import Any

import numpy as np

from ..disk.cache import CACHED_CUBES
from ..disk.chunks import rows_per_chunk
from ..disk.limits import check_holds, reading
from ..disk.watch import Watch


def _bytes_of(rows: np.ndarray) -> np.ndarray:
    return rows.reshape(-1).view(np.uint8)


class OnDisk:
    """An array at `path`, of which an index gives a copy in memory. Whoever reads it checks its `watch` afterwards."""

    def __init__(self, array: Any, path: Path, watch: Watch) -> None:
        self._array = array
        self._path = path.absolute()
        self.watch = watch
        self.shape = tuple(array.shape)
        self.ndim = len(self.shape)
        self.dtype = array.dtype
        self.chunks = getattr(array, "chunks", None)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> np.ndarray:
        # A file may be mapped, and reading a map past the end of its file kills the process. A folder never is.
        if not self._path.is_dir():
            self.watch.check()
        if isinstance(self._array, np.ndarray):
            return np.array(self._array[key])
        with reading(self._path):
            return np.asarray(self._array[key])

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        with self.watch:
            return np.asarray(self[:], dtype)


class RawRows(OnDisk):
    """A memory map in C order. Its rows are read from the file, where a truncation is an error and no crash."""

    def __init__(self, array: np.memmap, path: Path, watch: Watch) -> None:
        super().__init__(array, path, watch)
        # A slice of a map keeps the offset of the whole.
        whole = array
        while isinstance(whole.base, np.memmap):
            whole = whole.base
        self._offset = whole.offset + array.ctypes.data - whole.ctypes.data

    def read_into(self, rows: np.ndarray, first: int) -> None:
        start = self._offset + first * (self._array.nbytes // len(self))
        with open(self._path, "rb") as file:
            file.seek(start)
            found = file.readinto(_bytes_of(rows).data)
        check_holds(self._path, start + rows.nbytes, min(start + found, self._path.stat().st_size))

    def __getitem__(self, key: Any) -> np.ndarray:
        if not isinstance(key, slice) or key.step is not None:
            return super().__getitem__(key)
        wanted = range(len(self))[key]
        rows = np.empty((len(wanted), *self.shape[1:]), self.dtype)
        self.read_into(rows, wanted.start)
        return rows

    def file_agrees_with_map(self) -> bool:
        """It does not if the file was replaced after it was mapped, or if the map is a private copy."""
        step = rows_per_chunk(self.shape, self.dtype.itemsize)
        parts = (slice(first, first + step) for first in range(0, len(self), step))
        return all(np.array_equal(_bytes_of(self[part]), _bytes_of(self._array[part])) for part in parts)


def on_disk(array: Any, path: Path, watch: Watch) -> OnDisk:
    is_raw = isinstance(array, np.memmap) and array.flags.c_contiguous
    return RawRows(array, path, watch) if is_raw else OnDisk(array, path, watch)


def path_of(array: Any) -> Path | None:
    """The file of a memory map or of an HDF5 data set, or the folder of a Zarr array."""
    if isinstance(array, np.memmap):
        return None if array.filename is None else Path(array.filename)
    library = type(array).__module__.partition(".")[0]
    if library == "h5py":
        return Path(array.file.filename)
    if library == "zarr" and hasattr(array.store, "root"):
        return Path(array.store.root, array.path)
    return None


def watched(array: Any) -> Any:
    """An array that the user has opened, with a watch on its file if it has one."""
    path = path_of(array)
    # The cache only ever replaces or deletes its files, which leaves a map of them as it was.
    if path is None or not path.exists() or path.match(CACHED_CUBES):
        return array
    if hasattr(array, "file"):
        array.file.flush()  # what HDF5 has yet to write would look like a change
    samples = on_disk(array, path, Watch([path]))
    if isinstance(samples, RawRows):
        with samples.watch:
            return samples if samples.file_agrees_with_map() else array
    return samples
