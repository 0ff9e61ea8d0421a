"""Samples that keep their narrow stored type until a chunk is used."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..disk.watch import Watch, watch_of


@dataclass(frozen=True, eq=False)
class Packed:
    """An array whose values are `stored` times `scale` plus `offset`, each float32 with an entry per band or one."""

    stored: Any
    scale: np.ndarray
    offset: np.ndarray
    dtype = np.dtype(np.float32)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.stored.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def chunks(self) -> Any:
        return getattr(self.stored, "chunks", None)

    @property
    def watch(self) -> Watch:
        return watch_of(self.stored)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Any) -> np.ndarray:
        rows, *rest = rows if isinstance(rows, tuple) else (rows,)
        values = np.multiply(self.stored[rows], self.scale, dtype=self.dtype)
        if self.offset.any():
            values += self.offset
        return values[(*[slice(None)] * (values.ndim == self.ndim), *rest)]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[:], dtype)
