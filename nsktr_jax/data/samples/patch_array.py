"""Patches of a scene, in which each pixel is held once, however many patches it is in."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .footprints import Footprints, located


@dataclass(frozen=True, eq=False)
class PatchArray:
    """The array `pixels[index]`, of which only the rows that are asked for are cut."""

    pixels: np.ndarray
    index: np.ndarray
    footprints: Footprints
    chunks = None  # by which an estimator knows to stream it

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.index.shape, self.pixels.shape[1]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.pixels.dtype

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, key: Any) -> np.ndarray:
        rows, *rest = key if isinstance(key, tuple) else (key,)
        patches = self.pixels.take(self.index[rows], 0)
        if patches.ndim == self.ndim:
            patches = located(patches, self.footprints.taken(rows))
        return patches[(*[slice(None)] * (patches.ndim == self.ndim), *rest)]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[:], dtype)
