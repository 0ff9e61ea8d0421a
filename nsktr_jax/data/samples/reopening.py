"""An open file cannot be pickled, so a copy of a cube on disk holds the way to open it again."""

from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np

from ..cube.record import Cube
from ..disk.chunks import Sliced
from ..disk.watch import Watch


class _Reopening:
    """Slices a `part` of the cube that `read` gives. The file is opened when a value is first needed."""

    def __init__(self, watch: Watch, read: Callable[[], Cube], part: str) -> None:
        self._watch = watch
        self._read = read
        self._part = part
        self._array: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_array": None}

    def __call__(self, key: Any) -> np.ndarray:
        if self._array is None:
            with self._watch:
                self._array = attrgetter(self._part)(self._read())
        return self._array[key]


def closed(cube: Cube, watch: Watch, read: Callable[[], Cube]) -> Cube:
    """The cube, with none of its arrays tied to an open file."""

    def detached(part: str) -> Any:
        array = attrgetter(part)(cube)
        if array is None or type(array) is np.ndarray or isinstance(getattr(array, "take", None), _Reopening):
            return array
        chunks = getattr(array, "chunks", None)
        return Sliced(tuple(array.shape), array.dtype, chunks, _Reopening(watch, read, part), watch)

    return replace(cube, stored=detached("stored"), no_data=replace(cube.no_data, mask=detached("no_data.mask")))
