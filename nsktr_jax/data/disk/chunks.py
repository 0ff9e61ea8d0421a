"""Reading an array of samples a few rows at a time, whether it is in memory or on disk."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from .watch import NO_FILES, Watch, watch_of

Item = TypeVar("Item")
Read = TypeVar("Read")

# A chunk this small is still in the processor's cache when it is used.
CHUNK_BYTES = 8 * 2**20


class Sliced:
    """An array on disk or not yet made, of which `take` reads a slice along the first axis."""

    def __init__(
        self,
        shape: tuple[int, ...],
        dtype: np.dtype,
        chunks: Any,
        take: Callable[[slice], Any],
        watch: Watch = NO_FILES,
    ) -> None:
        self.shape, self.dtype, self.take = shape, dtype, take
        self.chunks = chunks  # by which an estimator knows to stream it
        self.watch = watch

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, samples: slice) -> np.ndarray:
        return self.take(samples)


def rows_per_chunk(shape: tuple[int, ...], itemsize: int, budget: int = CHUNK_BYTES) -> int:
    return max(1, budget // (math.prod(shape[1:]) * itemsize))


def read_ahead(read: Callable[[Item], Read], items: Iterable[Item], threads: int = 1) -> Iterator[Read]:
    """`map(read, items)`, with the next items being read while the caller works on this one."""
    with ThreadPoolExecutor(threads) as pool:
        pending: deque = deque()
        for item in items:
            pending.append(pool.submit(read, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def in_chunks(X: Any, memory: int | None = None) -> Iterator[tuple[int, np.ndarray]]:
    """Each chunk of X as it is stored, with the index of its first row. A file that changed meanwhile is an error."""
    step = rows_per_chunk(X.shape, max(X.dtype.itemsize, 4), min(CHUNK_BYTES, (memory or 8 * CHUNK_BYTES) // 8))
    stored_rows = (getattr(X, "chunks", None) or (1,))[0]
    if isinstance(stored_rows, int) and stored_rows <= rows_per_chunk(X.shape, X.dtype.itemsize, 16 * CHUNK_BYTES):
        step = math.ceil(step / stored_rows) * stored_rows
    with watch_of(X):
        yield from read_ahead(lambda first: (first, np.asarray(X[first : first + step])), range(0, X.shape[0], step))
