"""From an object's pixels to the means of a grid that is laid over it."""

import numpy as np

from ..disk.chunks import rows_per_chunk

# A block of rows this small is still in the processor's cache once it has become floats.
_BLOCK_BYTES = 2**20


def bounds(inside: np.ndarray) -> tuple[slice, ...]:
    """The smallest rectangle around these pixels."""
    used = (np.flatnonzero(inside.any(other)) for other in (1, 0))
    return tuple(slice(int(indices[0]), int(indices[-1]) + 1) for indices in used)


def _membership(length: int, cells: int) -> np.ndarray:
    """(cells, length): which of so many equal parts holds each pixel's centre."""
    return (2 * np.arange(length) + 1) * cells // (2 * length) == np.arange(cells)[:, None]


def pooled(values: np.ndarray, inside: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
    """Each cell's mean over the pixels `inside`, (*grid, bands). A cell without any takes the mean of them all."""
    box = bounds(inside)
    values, inside = values[box], inside[box]
    down, across = (_membership(length, cells) for length, cells in zip(inside.shape, grid, strict=True))
    dtype = np.result_type(values.dtype, np.float32)

    by_row = np.empty((len(values), grid[1], values.shape[2]))
    step = rows_per_chunk(values.shape, dtype.itemsize, _BLOCK_BYTES)
    for first in range(0, len(values), step):
        rows = slice(first, first + step)
        block = values[rows].astype(dtype)
        if values.dtype.kind == "f":
            block[~inside[rows]] = 0  # as NaN would survive a weight of zero
        by_row[rows] = (across & inside[rows, None]).astype(dtype) @ block

    sums = np.tensordot(down, by_row, 1)
    counts = (down @ inside.astype(float) @ across.T)[..., None]
    whole = sums.sum((0, 1)) / counts.sum()
    return np.where(counts > 0, sums / np.maximum(counts, 1), whole).astype(dtype)
