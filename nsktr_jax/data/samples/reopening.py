"""An open file cannot be pickled, so a copy of a cube on disk holds the way to open it again."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from ..cube.record import Cube


@dataclass(eq=False)
class Reopened:
    """A `part` of the cube that `read` gives. The file is opened when a value is first needed."""

    read: Callable[[], Cube]
    part: str
    path: Path
    modified: int | None
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: Any

    @cached_property
    def _array(self) -> Any:
        if _modified(self.path) != self.modified:
            raise ValueError(f"{self.path} has changed or gone since its samples were pickled. Read them again.")
        return attrgetter(self.part)(self.read())

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_array"}

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> np.ndarray:
        return self._array[key]


def _modified(path: Path) -> int | None:
    return path.stat().st_mtime_ns if path.exists() else None


def closed(cube: Cube, path: Path, read: Callable[[], Cube]) -> Cube:
    """The cube, with none of its arrays tied to an open file."""

    def detached(part: str) -> Any:
        array = attrgetter(part)(cube)
        if isinstance(array, Reopened | None) or type(array) is np.ndarray:
            return array
        chunks = getattr(array, "chunks", None)
        return Reopened(read, part, path, _modified(path), tuple(array.shape), array.dtype, chunks)

    return replace(cube, stored=detached("stored"), no_data=replace(cube.no_data, mask=detached("no_data.mask")))
