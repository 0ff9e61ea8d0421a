"""Gaps in spectra: a compact form for those that all samples share, and straight lines across them."""

import numpy as np


def as_runs(mask: np.ndarray) -> tuple[int, ...] | None:
    """Where each run of true entries of the flattened mask starts and ends; None if there is none."""
    return tuple(np.flatnonzero(np.diff(mask.ravel(), prepend=False, append=False)).tolist()) or None


def as_mask(runs: tuple[int, ...], shape: tuple[int, ...]) -> np.ndarray:
    edges = np.zeros(np.prod(shape) + 1, bool)
    edges[list(runs)] = True
    return np.logical_xor.accumulate(edges[:-1]).reshape(shape)


def neighbours(gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each entry, the valid bands before and after it, and how far it lies between them.

    Beyond the last valid band at either end, both are that band.
    """
    length = gaps.shape[-1]
    bands = np.arange(length)
    before = np.maximum.accumulate(np.where(gaps, -1, bands), -1)
    after = np.minimum.accumulate(np.where(gaps, length, bands)[..., ::-1], -1)[..., ::-1]
    before, after = np.where(before < 0, after, before) % length, np.where(after == length, before, after) % length
    return before, after, (bands - before) / np.maximum(after - before, 1)


def bridged(spectra: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Spectra with straight lines across their gaps, for steps that read all of one. An empty one is flat."""
    before, after, share = neighbours(gaps)
    left, right = (np.take_along_axis(spectra, bands, -1).astype(float) for bands in (before, after))
    lines = np.where(gaps.all(-1, keepdims=True), 1, left + share * (right - left))
    return lines.astype(np.result_type(spectra.dtype, np.float32))


def interpolated(spectra: np.ndarray, places: np.ndarray, stretches: list[np.ndarray]) -> np.ndarray:
    """Spectra at these `places`, with no gap left inside a stretch, unless it takes over a quarter of the bands."""
    spectra = spectra.copy()
    widest = max(1, len(places) // 4)
    for stretch in stretches:
        values, place = spectra[..., stretch], places[stretch]
        gaps = ~np.isfinite(values)
        before, after, _ = neighbours(gaps)
        left, right = (np.take_along_axis(np.where(gaps, 0, values), bands, -1) for bands in (before, after))
        span = place[after] - place[before]
        lines = left + (right - left) * (place - place[before]) / np.where(span == 0, 1, span)
        spectra[..., stretch] = np.where((before < after) & (after - before - 1 <= widest), lines, values)
    return spectra
