"""Cross-validation folds, as 0/1 sample weights."""

import math
import numbers
import warnings
from typing import Any, NamedTuple

import numpy as np
from sklearn import model_selection

DEFAULT_FOLDS = 5
# On data of more numbers than this, the default stops once it has held out this many independent units.
_COSTLY = 2**22
_ENOUGH_HELD_OUT = 400


class Folds(NamedTuple):
    """How often each sample is trained on and tested in each fold, (F, N), and each sample's group, (N,)."""

    train: np.ndarray
    test: np.ndarray
    groups: np.ndarray


def beats(losses: np.ndarray, others: np.ndarray, margin: float = 0.0, fraction: float = 0.0) -> bool:
    """Whether the groups' held-out losses are lower by this many standard errors, and by this fraction."""
    gains = others - losses
    return bool(gains.sum() > max(margin * len(gains) ** 0.5 * gains.std(), fraction * abs(others.sum())))


def misclassified(eta: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """For scores and class indicators, (N, K). Of two classes only the second has a column."""
    return (eta[:, 0] > 0) != (Y[:, 0] > 0) if Y.shape[1] == 1 else eta.argmax(1) != Y.argmax(1)


def scores(wrong: np.ndarray, weights: np.ndarray, classes: bool) -> dict[str, float]:
    """The accuracy or RMSE, and its spread over the folds, from mistakes or squared errors, (F, N)."""
    with np.errstate(all="ignore"):
        totals = np.where(weights > 0, wrong * weights, 0).sum(1)
        means = np.append(totals / weights.sum(1), totals.sum() / weights.sum())
        means = 1 - means if classes else np.sqrt(means)
        return {"score": means[-1], "score_std": means[:-1].std()}


def _splitter(count: int, classes: np.ndarray | None, groups: np.ndarray, grouped: bool, seed: int) -> Any:
    if count < 2:
        raise ValueError(f"cv must be at least 2 folds, but is {count}.")
    available = groups.max() + 1
    if available < 2:
        raise ValueError(
            f"Tuning holds data out, but there is only 1 {'group' if grouped else 'sample'}. "
            "Give more, or fix both the rank and the penalty."
        )
    count = min(count, available)
    if classes is not None and np.bincount(classes).max() >= count:
        stratified = model_selection.StratifiedGroupKFold if grouped else model_selection.StratifiedKFold
        return stratified(count, shuffle=True, random_state=seed)
    plain = model_selection.GroupKFold if grouped else model_selection.KFold
    return plain(count, shuffle=True, random_state=seed)


def make_folds(cv: Any, y: np.ndarray, classify: bool, groups: np.ndarray | None, used: np.ndarray, seed: int) -> Folds:
    """Folds from a count, a scikit-learn splitter, or pairs of training and test indices.

    A count deals out the `used` samples, keeps each group whole and balances the classes.
    """
    codes = np.arange(len(y)) if groups is None else np.unique(groups, return_inverse=True)[1]
    if isinstance(cv, numbers.Integral):
        rows = np.flatnonzero(used)
        own_codes = np.unique(codes[rows], return_inverse=True)[1]
        classes = np.unique(y[rows], return_inverse=True)[1] if classify else None
        splitter = _splitter(int(cv), classes, own_codes, groups is not None, seed)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The least populated class")
            parts = splitter.split(rows, classes, None if groups is None else own_codes)
            splits = [(rows[train], rows[test]) for train, test in parts if len(train) and len(test)]
    else:
        splits = list(model_selection.check_cv(cv).split(np.zeros((len(y), 1)), y, groups))
    everyone = np.arange(len(y))
    counts = np.array([[np.bincount(everyone[part], minlength=len(y)) for part in split] for split in splits])
    if not splits or not (counts * used).any(2).all():
        raise ValueError("Every fold of cv needs samples of positive weight to train on and to test on.")
    return Folds(counts[:, 0], counts[:, 1], codes)


def default_folds(
    y: np.ndarray, classify: bool, groups: np.ndarray | None, used: np.ndarray, seed: int, size: int
) -> Folds:
    """Five folds; or, for large samples that are also many, as few as two of the five."""
    folds = make_folds(DEFAULT_FOLDS, y, classify, groups, used, seed)
    if size < _COSTLY:
        return folds
    units = len(np.unique(folds.groups[used]))
    count = max(2, math.ceil(DEFAULT_FOLDS * _ENOUGH_HELD_OUT / units))
    return folds._replace(train=folds.train[:count], test=folds.test[:count])
