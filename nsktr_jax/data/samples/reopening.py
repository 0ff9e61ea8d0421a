"""An open file cannot be pickled, so a copy of a cube on disk holds the way to open it again."""

from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from ..cube.record import Cube
from .chunks import Sliced


class _Reopening:
    """Slices a `part` of the cube that `read` gives. The file is opened when a value is first needed."""

    def __init__(self, path: Path, read: Callable[[], Cube], part: str) -> None:
        self._path, self._read, self._part, self._array = path, read, part, None
        self._stamp = self._modified()

    def _modified(self) -> int | None:
        return self._path.stat().st_mtime_ns if self._path.exists() else None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_array": None}

    def __call__(self, key: Any) -> np.ndarray:
        if self._array is None and self._modified() != self._stamp:
            raise ValueError(f"{self._path} has changed or gone since its samples were pickled. Read them again.")
        self._array = array = attrgetter(self._part)(self._read()) if self._array is None else self._array
        return array[key]


def closed(cube: Cube, path: Path, read: Callable[[], Cube]) -> Cube:
    """The cube, with none of its arrays tied to an open file."""

    def detached(part: str) -> Any:
        array = attrgetter(part)(cube)
        if array is None or type(array) is np.ndarray or isinstance(getattr(array, "take", None), _Reopening):
            return array
        return Sliced(tuple(array.shape), array.dtype, getattr(array, "chunks", None), _Reopening(path, read, part))

    return replace(cube, stored=detached("stored"), no_data=replace(cube.no_data, mask=detached("no_data.mask")))
