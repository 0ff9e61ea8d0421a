"""Entries that no training sample has, such as the scatter bands of fluorescence matrices."""

import numpy as np


def as_runs(mask: np.ndarray) -> tuple[int, ...] | None:
    """Where each run of true entries of the flattened mask starts and ends; None if there is none."""
    return tuple(np.flatnonzero(np.diff(mask.ravel(), prepend=False, append=False)).tolist()) or None


def as_mask(runs: tuple[int, ...], shape: tuple[int, ...]) -> np.ndarray:
    edges = np.zeros(np.prod(shape) + 1, bool)
    edges[list(runs)] = True
    return np.logical_xor.accumulate(edges[:-1]).reshape(shape)


def bridged(spectra: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Spectra with straight lines across their gaps, for steps that read all of one. An empty one is flat."""
    length = gaps.shape[-1]
    places = np.arange(length)
    before = np.maximum.accumulate(np.where(gaps, -1, places), -1)
    after = np.minimum.accumulate(np.where(gaps, length, places)[..., ::-1], -1)[..., ::-1]
    before, after = np.where(before < 0, after, before) % length, np.where(after == length, before, after) % length
    share = (places - before) / np.maximum(after - before, 1)
    left, right = (np.take_along_axis(spectra, bands, -1).astype(float) for bands in (before, after))
    lines = np.where(gaps.all(-1, keepdims=True), 1, left + share * (right - left))
    return lines.astype(np.result_type(spectra.dtype, np.float32))
