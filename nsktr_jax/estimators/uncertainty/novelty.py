"""Tells samples that are unlike the training data, by their leverage in a PCA, their residual and their brightness."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...data.disk.chunks import in_chunks
from ...solve.arguments import check_finite
from ...tensor.basis import leading_directions
from ...tune.folds import DEFAULT_FOLDS, Folds, inner_folds

# Every fit pays for this, so it looks at a random part of the samples and of their entries.
_MOST_SAMPLES, _MOST_ENTRIES = 256, 1024
_MOST_COMPONENTS, _EXPLAINED = 20, 0.99
_FEWEST_SAMPLES = 10
# A component is kept if held-out samples show this share of the variance that it has in the samples that made it.
_LASTING = 0.7
# Of each distance, among held-out samples and among the training samples themselves.
_LEVEL = 0.99
# The sample that sets a limit must not pass it by rounding.
_MARGIN = 1 + 1e-9
# Beyond this share of the training samples, those that are this many times as far out as the last set no limit.
_BULK, _GAP = 0.85, 2.0
# A sample whose entries spread this much less than those of any training sample is a blank.
_BLANK = 0.1


class Components(NamedTuple):
    mean: np.ndarray
    directions: np.ndarray
    variances: np.ndarray

    def leading(self, count: int) -> "Components":
        return Components(self.mean, self.directions[:, :count], self.variances[:count])

    def distances(self, flat: np.ndarray) -> np.ndarray:
        """Hotelling's T², the squared residual Q, and the squared excess brightness of each sample, (N, 3)."""
        centred = flat - self.mean
        scores = centred @ self.directions
        residuals = centred - scores @ self.directions.T
        return np.stack([(scores**2 / self.variances).sum(1), (residuals**2).sum(1), (centred @ self.mean) ** 2], 1)


def _components(flat: np.ndarray, count: int | None = None) -> Components:
    mean = flat.mean(0)
    values, directions = leading_directions(flat - mean, _MOST_COMPONENTS)
    values = values[values > 1e-13 * values[0]]
    if count is None:
        enough = int(np.searchsorted(np.cumsum(values), _EXPLAINED * ((flat - mean) ** 2).sum())) + 1
        count = min(enough, len(flat) // 5)
    return Components(mean, directions=directions[:, : len(values[:count])], variances=values[:count] / len(flat))


def _lasting_count(parts: list[Components], held_out: list[np.ndarray]) -> int:
    """How many leading components hold for the samples that each PCA has not seen.

    The rest are fitted to noise. The samples that made them would have a far higher leverage than any new one.
    """
    leverages = np.zeros(_MOST_COMPONENTS)
    for part, flat in zip(parts, held_out, strict=True):
        leverages[: len(part.variances)] += (((flat - part.mean) @ part.directions) ** 2 / part.variances).sum(0)
    shares = leverages / sum(map(len, held_out))
    # Each share is noisy, so the cut is where their running excess peaks.
    return int(np.cumulative_sum(shares - _LASTING, include_initial=True).argmax())


class Subsample:
    """Keeps a random part of the samples and of their entries, as the chunks of a pass go by."""

    def __init__(self, shape: tuple[int, ...], used: np.ndarray) -> None:
        random, size = np.random.default_rng(0), math.prod(shape)
        self.rows = np.sort(random.permutation(np.flatnonzero(used))[:_MOST_SAMPLES])
        self.entries = np.sort(random.choice(size, min(size, _MOST_ENTRIES), replace=False))
        self.values, self._places = np.empty((len(self.rows), len(self.entries))), np.unravel_index(self.entries, shape)

    def __call__(self, first: int, chunk: np.ndarray) -> None:
        within = slice(*np.searchsorted(self.rows, [first, first + len(chunk)]))
        self.values[within] = chunk[self.rows[within, None] - first, *self._places]


def _splits(rows: np.ndarray, groups: np.ndarray | None, folds: Folds | None) -> list[tuple[np.ndarray, np.ndarray]]:
    """Masks of training and test rows. Limits come from whole groups that are as new to a PCA as samples will be."""
    if folds is not None:
        renumbered = np.unique(folds.groups[rows], return_inverse=True)[1]
        given = Folds(folds.train[:, rows], folds.test[:, rows], renumbered)
        given = inner_folds(given, np.ones(len(rows), bool)) if len(given.test) > DEFAULT_FOLDS else given
        pairs = zip(given.train > 0, given.test > 0, strict=True)
        if usable := [(train, test) for train, test in pairs if train.sum() > 1 and test.any()]:
            return usable
    codes = np.unique(rows if groups is None else groups[rows], return_inverse=True)[1]
    dealt = (codes if codes.any() else np.arange(len(rows))) % DEFAULT_FOLDS
    return [(dealt != fold, dealt == fold) for fold in set(dealt)]


def _gross(distances: np.ndarray) -> np.ndarray:
    """Which samples lie beyond a wide gap, in any column of squared distances. A long tail has no such gap."""
    ordered = np.sort(distances, 0)[int(_BULK * len(distances)) - 1 :]
    before_gap = np.where(ordered[1:] > _GAP**2 * ordered[:-1], ordered[:-1], np.inf)
    return (distances > before_gap.min(0, initial=np.inf)).any(1)


def learn_limits(subsample: Subsample, groups: np.ndarray | None, folds: Folds | None) -> dict | None:
    """What `are_unusual` needs, as plain arrays, or None if the samples are too few. `folds` are the user's."""
    rows, flat = subsample.rows, subsample.values
    if len(rows) < _FEWEST_SAMPLES:
        return None
    # Blanks and lamps would hide each other in a PCA, so they go first.
    spreads, levels = flat.std(1), flat @ np.median(flat, 0)
    kept = (spreads >= _BLANK * np.quantile(spreads, 1 - _BULK)) & ~_gross((levels - np.median(levels))[:, None] ** 2)
    # A residual as small as the samples' rounding says nothing.
    rounding = np.array([0, 1e-10 * np.median((flat**2).sum(1)), 0])
    for last in (False, True):
        rows, flat = rows[kept], flat[kept]
        whole = _components(flat)
        splits = _splits(rows, groups, folds)
        parts = [_components(flat[train], len(whole.variances)) for train, _ in splits]
        tested = [np.flatnonzero(test) for _, test in splits]
        count = _lasting_count(parts, [flat[test] for test in tested])
        distances = [part.leading(count).distances(flat[test]) for part, test in zip(parts, tested, strict=True)]
        held = np.maximum(np.concatenate(distances), rounding)
        if last or not (gross := _gross(held)).any():
            break
        kept = ~np.isin(np.arange(len(rows)), np.concatenate(tested)[gross])
    whole = whole.leading(count)
    highest = [np.quantile(found, _LEVEL, 0, method="higher") for found in (held, whole.distances(flat))]
    return whole._asdict() | {
        "entries": subsample.entries,
        "highest": np.maximum(*highest) * _MARGIN,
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
        distances = components.distances(flat)
        flags.append((distances > limits["highest"]).any(1) | (flat.std(1) < limits["flattest"]))
    return np.concatenate(flags)
