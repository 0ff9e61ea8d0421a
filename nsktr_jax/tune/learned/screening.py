"""A cheap test of whether sparse or piecewise-constant factors could beat a learned prior.

Forward selection stands in for l1 and tv. It refits one mode from a few spikes or steps, with the other
modes held at each fold's own factors.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

from ...solve import Prior
from ..folds import beats
from .priors import leading_directions
from .sketch import Sketch
from .task import Task

_MOST_ATOMS = 40
# A mode with fewer entries has no room for structure.
_SHORTEST = 6
_STRENGTHS = 10.0 ** np.arange(-8, 1, 0.5)


def _selection_errors(A: np.ndarray, y: np.ndarray, train: np.ndarray, test: np.ndarray, steps: int) -> np.ndarray:
    """The held-out squared errors, (steps, N), after each step of orthogonal forward selection among A's columns."""
    fitted, residual, errors = A[train], y.copy(), np.empty((steps, len(y)))
    norms = (fitted**2).sum(0)
    floor, slopes = 1e-9 * norms + 1e-300, y[train] @ fitted
    chosen, overlaps = np.zeros((steps, len(y))), np.zeros((steps, A.shape[1]))
    for step in range(steps):
        best = np.argmax(np.where(norms > floor, slopes**2 / np.maximum(norms, floor), -1))
        if norms[best] > floor[best]:
            chosen[step] = (A[:, best] - overlaps[:step, best] @ chosen[:step]) / np.sqrt(norms[best])
            overlaps[step], size = chosen[step, train] @ fitted, slopes[best] / np.sqrt(norms[best])
            residual -= size * chosen[step]
            slopes, norms = slopes - size * overlaps[step], norms - overlaps[step] ** 2
        errors[step] = residual**2 * test
    return errors


def _ridge_errors(A: np.ndarray, y: np.ndarray, train: np.ndarray, test: np.ndarray) -> np.ndarray:
    """The same for a ridge at each of the `STRENGTHS`."""
    values, directions = leading_directions(A[train], len(y))
    scores = A @ directions
    shrunk = (y[train] @ scores[train]) / (values + values.sum() * _STRENGTHS[:, None])
    return (y - shrunk @ scores.T) ** 2 * test


def _design(samples: np.ndarray, factors: Sequence[np.ndarray], mode: int) -> np.ndarray:
    rank = factors[0].shape[1]
    others = [part for other, own in enumerate(factors) if other != mode for part in (own, [other + 2, 1])]
    return np.einsum(
        samples, [0, *range(2, samples.ndim + 1)], np.ones(rank), [1], *others, [0, 1, mode + 2], optimize=True
    )


def _wins(errors: np.ndarray, others: np.ndarray, groups: np.ndarray, level: float) -> bool:
    """A paired t-test of the best row of errors against the best of the others."""
    own, other = (np.bincount(groups, table[table.sum(1).argmin()]) for table in (errors, others))
    count = len(own)
    return count > 1 and beats(own, other, stdtrit(count - 1, level) * (count / (count - 1)) ** 0.5)


def has_structure(
    sketch: Sketch, task: Task, output: int, priors: Sequence[Prior], factors: Sequence[list[np.ndarray]], level: float
) -> bool:
    """Whether forward selection beats the prior at this level of confidence, on any mode or on single entries.

    The priors and each fold's factors are for the sketch's samples.
    """
    root = np.sqrt(task.weights[sketch.rows])[:, None]
    columns, y = task.columns[sketch.rows] * root, task.numbers[sketch.rows, output, None] * root
    splits = [(train[sketch.rows] > 0, test[sketch.rows] > 0) for train, test in zip(*task.folds[:2], strict=True)]
    most = max(1, min(_MOST_ATOMS, min(train.sum() for train, _ in splits) // 3))
    groups = np.unique(task.folds.groups[sketch.rows], return_inverse=True)[1]

    def problem(design: np.ndarray, train: np.ndarray, test: np.ndarray) -> tuple:
        both = np.concatenate([y, design.reshape(len(y), -1) * root], 1)
        both -= columns @ (np.linalg.pinv(columns[train]) @ both[train])
        return both[:, 1:], both[:, 0], train, test

    ridges = []
    for mode, prior in enumerate(priors):
        if sketch.samples.shape[mode + 1] < _SHORTEST:
            continue

        def errors(own: list[np.ndarray], split: tuple, mode: int = mode, prior: Prior = prior) -> np.ndarray:
            units = [
                x / np.maximum(np.linalg.norm(by.operator(x.T), axis=1), 1e-300)
                for x, by in zip(own, priors, strict=True)
            ]
            design = _design(sketch.samples, units, mode)
            steps = min(most, design[0].size // 2)
            sparse = [_selection_errors(*problem(A, *split), steps) for A in (design, design.cumsum(2))]  # type: ignore[call-arg]
            return np.concatenate([_ridge_errors(*problem(prior._coordinates(design), *split)), *sparse])  # type: ignore[call-arg]

        ridge, sparse = np.split(np.sum(task.map(errors, factors, splits), 0), [len(_STRENGTHS)])
        ridges.append(ridge)
        if _wins(sparse, ridge, groups, level):
            return True
    if len(priors) == 1 or not ridges:
        return False
    entries = task.map(lambda split: _selection_errors(*problem(sketch.samples, *split), min(most, 10)), splits)  # type: ignore[call-arg]
    return _wins(np.sum(entries, 0), np.concatenate(ridges), groups, level)
