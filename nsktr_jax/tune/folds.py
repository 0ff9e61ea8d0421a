"""Cross-validation folds, as 0/1 sample weights."""

import math
import numbers
import warnings
from typing import Any, NamedTuple

import numpy as np
from sklearn import model_selection

from ..tensor.shapes import FoldWeights, Weights, library

DEFAULT_FOLDS = 5
# On data of more numbers than this, the default stops once it has held out this many independent units.
_COSTLY = 2**22
_ENOUGH_HELD_OUT = 400


class Folds(NamedTuple):
    """How often each sample is trained on and tested in each fold, (F, N), and each sample's group, (N,)."""

    train: np.ndarray
    test: np.ndarray
    groups: np.ndarray


def training_weights(train: FoldWeights, weights: Weights) -> FoldWeights:
    """Each fold's weights, scaled to the whole set's total so that a penalty carries over."""
    kept, xp = train * weights, library(weights)
    return kept * (weights.sum() / xp.maximum(kept.sum(1, keepdims=True), 1e-30))


def class_is_seen(train: FoldWeights, classes: np.ndarray) -> np.ndarray:
    """Whether each fold trains on each sample's class, (F, N)."""
    return np.stack([np.isin(classes, classes[weights > 0]) for weights in train])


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
        used_codes = np.unique(codes[rows], return_inverse=True)[1]
        classes = np.unique(y[rows], return_inverse=True)[1] if classify else None
        splitter = _splitter(int(cv), classes, used_codes, groups is not None, seed)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The least populated class")
            parts = splitter.split(rows, classes, None if groups is None else used_codes)
            splits = [(rows[train], rows[test]) for train, test in parts if len(train) and len(test)]
    else:
        splits = list(model_selection.check_cv(cv).split(np.zeros((len(y), 1)), y, groups))
    everyone = np.arange(len(y))
    counts = np.array([[np.bincount(everyone[part], minlength=len(y)) for part in split] for split in splits])
    if not splits or not (counts * used).any(2).all():
        raise ValueError("Every fold of cv needs samples of positive weight to train on and to test on.")
    return Folds(train=counts[:, 0], test=counts[:, 1], groups=codes)


def inner_folds(folds: Folds, used: np.ndarray, seed: int) -> Folds:
    """Up to four folds of the `used` samples, which one outer fold trains on.

    They are what is left of the other folds, and so keep their buffers and their order in time.
    """
    train, test, most = folds.train * used, folds.test * used, DEFAULT_FOLDS - 1
    usable = np.flatnonzero(train.any(1) & test.any(1))
    # Small folds are merged, unless they overlap, as repeated ones do.
    usable = usable if (test[usable] > 0).sum(0).max() <= 1 else usable[:most]
    bundles = [bundle for bundle in np.array_split(usable, most) if len(bundle) and train[bundle].all(0).any()]
    if bundles:
        return folds._replace(
            train=np.stack([train[bundle].min(0) for bundle in bundles]),
            test=np.stack([test[bundle].sum(0) for bundle in bundles]),
        )
    if used.sum() < 2:
        # One sample makes the same constant under any setting.
        return folds._replace(train=used[None].astype(train.dtype), test=used[None].astype(test.dtype))
    dealt = make_folds(most, used, False, folds.groups if np.ptp(folds.groups[used]) else None, used, seed)
    groups = dealt.groups.astype(folds.groups.dtype)
    return Folds(train=dealt.train.astype(train.dtype), test=dealt.test.astype(test.dtype), groups=groups)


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
