"""Rows of X in buffers that a device can take over."""

import math
from typing import Any

import numpy as np

from ...data.disk.chunks import CHUNK_BYTES, rows_per_chunk
from ...data.samples.on_disk import RawRows

# XLA takes over a buffer without copying it only if it starts on such a boundary.
_ALIGNMENT = 64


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
    if isinstance(X, RawRows) and X.dtype == dtype and baseline is None and start < stop:
        X.read_into(rows[: stop - start], start)
        return rows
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
