"""Reading an array of samples a few rows at a time, whether it is in memory or on disk."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

Item = TypeVar("Item")
Read = TypeVar("Read")

# A chunk this small is still in the processor's cache when it is used.
CHUNK_BYTES = 8 * 2**20
# XLA takes over a buffer without copying it only if it starts on such a boundary.
_ALIGNMENT = 64


def rows_per_chunk(shape: tuple[int, ...], itemsize: int, budget: int = CHUNK_BYTES) -> int:
    return max(1, budget // (math.prod(shape[1:]) * itemsize))


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -buffer.ctypes.data % _ALIGNMENT
    return buffer[start : start + size].view(dtype).reshape(shape)


def read_rows(X: Any, start: int, count: int, dtype: Any, baseline: Any = None) -> np.ndarray:
    """Rows of X less any baseline, in this type, with zeros past its end. Rows that already suit are not copied."""
    stop = min(start + count, X.shape[0])
    suits = isinstance(X, np.ndarray) and X.dtype == dtype and X.flags.c_contiguous
    if suits and stop == start + count and baseline is None:
        return np.asarray(X[start:stop])
    rows = aligned_zeros((count, *X.shape[1:]), dtype)
    step = rows_per_chunk(X.shape, X.dtype.itemsize, 8 * CHUNK_BYTES)
    for first in range(start, stop, step):
        last = min(first + step, stop)
        if baseline is None:
            rows[first - start : last - start] = X[first:last]
        else:
            # Wider numbers are centred before they are rounded.
            wide = np.promote_types(X.dtype, dtype)
            np.subtract(X[first:last], np.asarray(baseline, wide), rows[first - start : last - start], dtype=wide)
    return rows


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
    """Each chunk of X as it is stored, with the index of its first row."""
    step = rows_per_chunk(X.shape, max(X.dtype.itemsize, 4), min(CHUNK_BYTES, (memory or 8 * CHUNK_BYTES) // 8))
    stored_rows = (getattr(X, "chunks", None) or (1,))[0]
    if isinstance(stored_rows, int) and stored_rows <= rows_per_chunk(X.shape, X.dtype.itemsize, 16 * CHUNK_BYTES):
        step = math.ceil(step / stored_rows) * stored_rows
    return read_ahead(lambda first: (first, np.asarray(X[first : first + step])), range(0, X.shape[0], step))
