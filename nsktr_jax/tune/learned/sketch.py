"""One pass over the samples for what choosing a prior needs: a few of them, and fibres along each mode."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...solve import Prior
from ..coarse import halved, run_starts

# Calling it starts a pass: each chunk of X, with the index of its first row.
Chunks = Callable[[], Iterator[tuple[int, np.ndarray]]]

# Choosing a prior takes time that grows with the cube of this.
_MOST_SAMPLES = 500
# For the samples, and for each mode's fibres.
_MOST_NUMBERS = 2**22
# Beyond sampling noise, a mode's covariance may be this far from the identity, in mean square, and count as white.
_WHITE = 0.05


class Sketch(NamedTuple):
    """Centred samples from these `rows`, summed over neighbours if they are large, and centred fibres, (M, I_d).

    `priors` keeps those that have been worked out, by mode and length.
    """

    rows: np.ndarray
    samples: np.ndarray
    fibres: list[np.ndarray]
    mean: np.ndarray
    priors: dict[tuple[int, int], list[Prior]]

    @property
    def is_white(self) -> bool:
        """Whether all entries are uncorrelated and of one variance, which leaves a prior nothing to learn."""
        for fibres in self.fibres:
            count, length = fibres.shape
            gram = fibres @ fibres.T if count < length else fibres.T @ fibres
            excess = length * ((gram / np.trace(gram)) ** 2).sum() - 1 if gram.any() else 0
            if excess > _WHITE + 1.5 * (length + 1) / (count * (1 - 1 / len(self.rows))):
                return False
        return True


def summed(array: np.ndarray, axis: int, length: int) -> np.ndarray:
    """The array in the coarse basis of this length along an axis."""
    if array.shape[axis] == length:
        return array
    starts = run_starts(array.shape[axis], length)
    sizes = np.diff(starts, append=array.shape[axis]).reshape(-1, *[1] * (array.ndim - 1 - axis))
    return np.add.reduceat(array, starts, axis, float) / np.sqrt(sizes)


def sketched(chunks: Chunks, shape: tuple[int, ...], used: np.ndarray, seed: int) -> Sketch:
    random = np.random.default_rng(seed)
    count = min(_MOST_SAMPLES, max(32, 2 * _MOST_NUMBERS // max(shape)))
    rows = np.sort(random.permutation(np.flatnonzero(used))[:count])
    small = halved(shape, _MOST_NUMBERS // len(rows), [False] * len(shape), shortest=2)
    # Fibres lie at the same places in every sample, so that they can be centred.
    places = [
        random.permutation(math.prod(shape) // length)[: max(1, _MOST_NUMBERS // (length * len(rows)))]
        for length in shape
    ]
    samples, total = np.empty((len(rows), *small)), np.zeros(shape)
    fibres = [np.empty((len(rows), len(own), length)) for own, length in zip(places, shape, strict=True)]
    for first, chunk in chunks():
        taken = slice(*np.searchsorted(rows, [first, first + len(chunk)]))
        if len(chunk := chunk[rows[taken] - first]):
            total += chunk.sum(0, float)
            for mode, own in enumerate(places):
                before, after = np.divmod(own, math.prod(shape[mode + 1 :]))
                folded = chunk.reshape(len(chunk), math.prod(shape[:mode]), shape[mode], -1)
                fibres[mode][taken] = folded[:, before, :, after].swapaxes(0, 1)
            for axis, length in enumerate(small, 1):
                chunk = summed(chunk, axis, length)
            samples[taken] = chunk
    for values in (samples, *fibres):
        # Measured from one of them, constant entries centre to exactly zero.
        values -= values[0].copy()
        values -= values.mean(0)
    return Sketch(rows, samples, [own.reshape(-1, own.shape[2]) for own in fibres], total / len(rows), {})
