"""Tells samples that are unlike the training data, by their leverage in a PCA and their residual from it."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...data.chunks import in_chunks
from ...solve.arguments import check_finite
from ...tensor.basis import leading_directions

# Every fit pays for this, so it looks at a random part of the samples and of their entries.
_MOST_SAMPLES, _MOST_ENTRIES = 256, 1024
_MOST_COMPONENTS, _EXPLAINED = 20, 0.99
_FEWEST_SAMPLES, _FOLDS = 10, 5
# Of the held-out samples' leverages, and of their residuals.
_LEVEL = 0.99
# A sample whose entries spread this much less than those of any training sample is a blank.
_BLANK = 0.1


class Components(NamedTuple):
    mean: np.ndarray
    directions: np.ndarray
    variances: np.ndarray

    def distances(self, flat: np.ndarray) -> np.ndarray:
        """Hotelling's T² and the squared residual Q of each sample, (N, 2)."""
        centred = flat - self.mean
        scores = centred @ self.directions
        residuals = centred - scores @ self.directions.T
        return np.stack([(scores**2 / self.variances).sum(1), (residuals**2).sum(1)], 1)


def _components(flat: np.ndarray, count: int | None = None) -> Components:
    mean = flat.mean(0)
    values, directions = leading_directions(flat - mean, _MOST_COMPONENTS)
    values = values[values > 1e-13 * values[0]]
    if count is None:
        enough = int(np.searchsorted(np.cumsum(values), _EXPLAINED * ((flat - mean) ** 2).sum())) + 1
        count = min(enough, len(flat) // 5)
    return Components(mean, directions=directions[:, : len(values[:count])], variances=values[:count] / len(flat))


class Glimpse:
    """Keeps a random part of the samples and of their entries, as the chunks of a pass go by."""

    def __init__(self, shape: tuple[int, ...], used: np.ndarray) -> None:
        random, size = np.random.default_rng(0), math.prod(shape)
        self.rows = np.sort(random.permutation(np.flatnonzero(used))[:_MOST_SAMPLES])
        self.entries = np.sort(random.choice(size, min(size, _MOST_ENTRIES), replace=False))
        self.values, self._places = np.empty((len(self.rows), len(self.entries))), np.unravel_index(self.entries, shape)

    def __call__(self, first: int, chunk: np.ndarray) -> None:
        within = slice(*np.searchsorted(self.rows, [first, first + len(chunk)]))
        self.values[within] = chunk[self.rows[within, None] - first, *self._places]


def learn_limits(glimpse: Glimpse, groups: np.ndarray | None) -> dict | None:
    """What `are_unusual` needs, as plain arrays, or None if the samples are too few."""
    rows, flat = glimpse.rows, glimpse.values
    if len(rows) < _FEWEST_SAMPLES:
        return None
    whole = _components(flat)
    # Limits come from whole groups that a PCA has not seen, as new samples will be.
    codes = np.unique(rows if groups is None else groups[rows], return_inverse=True)[1]
    folds = (codes if codes.any() else np.arange(len(rows))) % _FOLDS
    count = len(whole.variances)
    held = np.concatenate(
        [_components(flat[folds != fold], count).distances(flat[folds == fold]) for fold in set(folds)]
    )
    # A residual as small as the samples' rounding says nothing.
    rounding = 1e-10 * (flat**2).sum(1).mean()
    return whole._asdict() | {
        "entries": glimpse.entries,
        "highest": np.maximum(np.quantile(held, _LEVEL, 0, method="higher"), [0, rounding]),
        "flattest": _BLANK * flat.std(1).min(),
    }


def are_unusual(limits: dict[str, Any] | None, X: Any) -> np.ndarray:
    if limits is None:
        raise ValueError(
            f"This model does not know its training samples' range. Fit it again, on at least {_FEWEST_SAMPLES}."
        )
    components, flags = Components(*(limits[name] for name in Components._fields)), []
    for first, chunk in in_chunks(X):
        check_finite(chunk, "X", first)
        flat = chunk.reshape(len(chunk), -1)[:, limits["entries"]].astype(float)
        flags.append((components.distances(flat) > limits["highest"]).any(1) | (flat.std(1) < limits["flattest"]))
    return np.concatenate(flags)
