"""Cross-validation folds, as 0/1 sample weights."""

import math
import numbers
import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from sklearn import model_selection

from ..tensor.shapes import Flag, FoldWeights, Numbers, Predictor, Weights, library

DEFAULT_FOLDS = 5
_INNER_FOLDS = DEFAULT_FOLDS - 1
_GOLDEN_RATIO = (5**0.5 - 1) / 2
# On data of more numbers than this, the default stops once it has held out this many independent units.
_COSTLY = 2**22
_ENOUGH_HELD_OUT = 400


class Folds(NamedTuple):
    """How often each sample is trained on and tested in each fold, (F, N), and each sample's group, (N,).

    A group is a number below N. Under a trace the number of folds is fixed, so some may be empty.
    """

    train: FoldWeights
    test: FoldWeights
    groups: Int[Numbers, " samples"]

    def pooled(self, etas: Float[Numbers, "folds *outputs samples"]) -> Predictor:
        """Each sample's mean η over the folds that test it, or NaN if none does."""
        xp = jnp if isinstance(etas, Array) else library(self.test)
        times = self.test.reshape(len(self.test), *[1] * (etas.ndim - 2), -1)
        total = xp.where(times > 0, times * etas, 0).sum(0)
        return total / xp.where(times.any(0), times.sum(0), xp.nan)

    def in_use(self) -> "Folds":
        """On the host, those that are not empty."""
        used = self.train.any(1) & self.test.any(1)
        return self._replace(train=self.train[used], test=self.test[used])


def with_spare_folds(folds: Folds) -> Folds:
    """With empty folds up to the default number, so that a search and its outer folds share their programs."""
    spare = [(0, max(0, DEFAULT_FOLDS - len(folds.test))), (0, 0)]
    xp = library(folds.test)
    return Folds(xp.pad(folds.train, spare), xp.pad(folds.test, spare), folds.groups)


def training_weights(train: FoldWeights, weights: Weights) -> FoldWeights:
    """Each fold's weights, scaled to the whole set's total so that a penalty carries over."""
    kept, xp = train * weights, library(weights)
    return kept * (weights.sum() / xp.maximum(kept.sum(1, keepdims=True), 1e-30))


def class_members(y: Predictor) -> Float[Numbers, "classes samples"]:
    """1 where a sample is of a class, from labels of ±1."""
    members = y > 0 if y.ndim == 2 else library(y).stack([y <= 0, y > 0])
    return members.astype(y.dtype)


def fair(folds: Folds, y: Predictor) -> Folds:
    """With no fold tested on a class that it never trains on, which would only reward a constant.

    If that would leave nothing to test, the folds stay as they are.
    """
    members = class_members(y)
    test = folds.test * ((folds.train @ members.T > 0) @ members > 0)
    return folds._replace(test=library(test).where(test.any(), test, folds.test))


def scattered(count: int) -> np.ndarray:
    """A number between 0 and 1 for each row, such that any range of them is spread evenly over the rows."""
    return (np.arange(count) * _GOLDEN_RATIO % 1).astype(np.float32)


def first_of_group(groups: Int[Numbers, " samples"]) -> Int[Numbers, " samples"]:
    """For each sample, the first row of its group."""
    xp = library(groups)
    order = xp.argsort(groups, stable=True)
    return order[xp.searchsorted(groups[order], groups)].astype(np.int32)


def dealt_folds(count: int, groups: Int[Numbers, " samples"], used: Flag, priorities: Weights) -> Folds:
    """Deal the `used` samples' groups out to the folds in turn, in the order of the groups' `priorities`."""
    xp = jnp if isinstance(used, Array) else library(groups)
    order = xp.lexsort((groups, xp.asarray(priorities)[groups], ~used))
    turn = xp.cumsum(xp.append(0, xp.diff(xp.asarray(groups)[order]) != 0))
    test = (turn[xp.argsort(order)] % count == xp.arange(count)[:, None]) & used
    return Folds(train=used & ~test, test=test, groups=groups)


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


def _what_is_left(folds: Folds, used: Flag) -> Folds:
    """The other folds within the `used` samples, merged into as many as an inner search has."""
    train, test = folds.train * used, folds.test * used
    xp = library(test)
    usable = train.any(1) & test.any(1)
    place = xp.cumsum(usable) - 1
    # Small folds are merged, unless they overlap, as repeated ones do.
    overlap = ((test > 0) & usable[:, None]).sum(0).max() > 1
    bundle = xp.where(overlap, place, place * _INNER_FOLDS // xp.maximum(usable.sum(), _INNER_FOLDS))
    is_member = (usable & (bundle == xp.arange(DEFAULT_FOLDS)[:, None]) & (bundle < _INNER_FOLDS))[..., None]
    train = xp.where(is_member, train, train.max()).min(1) * is_member.any(1)
    test = (is_member * test).sum(1) * train.any(1, keepdims=True)
    return Folds(train, test, folds.groups)


def inner_folds(folds: Folds, used: Flag, labels: Predictor | None = None) -> Folds:
    """Up to four folds of the `used` samples, which one outer fold trains on. Empty ones fill them up to five.

    They are what is left of the other folds, and so keep their buffers and their order in time. If nothing is, the
    groups are dealt anew; or the samples, if there is one group. Given the `labels` of classes, they are `fair`.
    """
    left = _what_is_left(folds, used)
    xp, everyone = library(left.test), np.arange(len(used))
    has_groups = (used & (folds.groups != xp.asarray(folds.groups)[used.argmax()])).any()
    groups = xp.where(has_groups | left.test.any(), folds.groups, everyone).astype(folds.groups.dtype)
    dealt = dealt_folds(_INNER_FOLDS, groups, used, scattered(len(used)))
    # One sample makes the same constant under any setting.
    dealt = dealt._replace(train=xp.where(used.sum() > 1, dealt.train, used))
    spare = [(0, DEFAULT_FOLDS - _INNER_FOLDS), (0, 0)]
    train, test = (
        xp.where(left.test.any(), kept, xp.pad(new, spare)).astype(folds.test.dtype)
        for kept, new in zip(left[:2], dealt[:2], strict=True)
    )
    inner = Folds(train, test, groups)
    return inner if labels is None else fair(inner, labels)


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
