"""Changing an array's size without aliasing."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np


@lru_cache(maxsize=16)
def _weights(old: int, new: int, dtype: np.dtype) -> np.ndarray:
    """Return the (new, old) matrix of a triangle filter, widened by the factor of any shrinking."""
    centres = (np.arange(new) + 0.5) * old / new - 0.5
    weights = np.maximum(0, 1 - np.abs(np.arange(old) - centres[:, np.newaxis]) / max(1, old / new))
    return (weights / weights.sum(axis=1, keepdims=True)).astype(dtype)


def resize(values: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Return `values` interpolated linearly to `shape`, as floats; or as they are, if they have it."""
    if values.shape == tuple(shape):
        return values
    values = values.astype(np.result_type(values.dtype, np.float32), copy=False)
    for axis in np.argsort(np.divide(shape, values.shape), kind="stable"):  # shrink before growing
        if values.shape[axis] != shape[axis]:
            weights = _weights(values.shape[axis], shape[axis], values.dtype)
            values = np.moveaxis(np.tensordot(weights, values, (1, axis)), 0, axis)
    return values


def transposed_resize(coef: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Return the coefficients that give, on values of this shape, what `coef` gives on them once resized."""
    for axis, length in enumerate(shape):
        if coef.shape[axis] != length:
            coef = np.moveaxis(np.tensordot(_weights(length, coef.shape[axis], coef.dtype), coef, (0, axis)), 0, axis)
    return coef
