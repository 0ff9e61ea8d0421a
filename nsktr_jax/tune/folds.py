"""Cross-validation folds, as 0/1 sample weights."""

import numbers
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
# What tuning gains by luck falls with the root of the number of samples. Beyond these, it is less than what each
# fold loses by training on fewer, unless there is next to nothing to learn.
_MOST_FLATTERED = 1000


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
    xp = jnp if any(isinstance(part, Array) for part in (groups, used, priorities)) else np
    order = xp.lexsort((groups, xp.asarray(priorities)[groups], ~used))
    turn = xp.cumsum(xp.append(0, xp.diff(xp.asarray(groups)[order]) != 0))
    test = (turn[xp.argsort(order)] % count == xp.arange(count)[:, None]) & used
    return Folds(train=used & ~test, test=test, groups=groups)


def _shuffled(count: int, seed: Any) -> Weights:
    """A random number between 0 and 1 for each row, from MurmurHash3's finaliser.

    It is the same on the host and under a trace, and for any number of rows that follow.
    """
    bits = np.arange(count, dtype=np.uint32) * np.uint32(0x9E3779B9) ^ seed
    for shift, multiple in (16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1):
        bits = (bits ^ (bits >> shift)) * np.uint32(multiple)
    return (bits >> 8).astype(np.float32) / 2**24


def random_folds(count: int, groups: Int[Numbers, " samples"], used: Flag, classes: Any, seed: Any) -> Folds:
    """Folds that keep each group whole. Dealing one class after another balances any classes over them."""
    priorities = _shuffled(len(used), seed)
    return dealt_folds(count, groups, used, priorities if classes is None else priorities + classes.astype(np.float32))


def enough_of(folds: Folds, size: int) -> Folds:
    """For samples of so many numbers in all: if they are large and many, all but a few of the folds are emptied."""
    if size < _COSTLY:
        return folds
    xp = library(folds.test)
    groups = xp.sort(xp.where(folds.test.any(0), folds.groups, -1))
    units = (xp.diff(groups, prepend=-1) != 0).sum()
    index = xp.arange(len(folds.test))[:, None]
    is_kept = (index < 2) | (index * units < len(folds.test) * _ENOUGH_HELD_OUT)
    return folds._replace(train=folds.train * is_kept, test=folds.test * is_kept)


def make_folds(cv: Any, y: np.ndarray, classify: bool, groups: np.ndarray | None, used: np.ndarray, seed: int) -> Folds:
    """Folds from a count, a scikit-learn splitter, or pairs of training and test indices."""
    everyone = np.arange(len(y))
    codes = everyone if groups is None else first_of_group(np.unique(groups, return_inverse=True)[1])
    if not isinstance(cv, numbers.Integral):
        splits = list(model_selection.check_cv(cv).split(np.zeros((len(y), 1)), y, groups))
        counts = np.array([[np.bincount(everyone[part], minlength=len(y)) for part in split] for split in splits])
        if not splits or not (counts * used).any(2).all():
            raise ValueError("Every fold of cv needs samples of positive weight to train on and to test on.")
        return Folds(train=counts[:, 0], test=counts[:, 1], groups=codes)

    if int(cv) < 2:
        raise ValueError(f"cv must be at least 2 folds, but is {cv}.")
    available = len(np.unique(codes[used]))
    if available < 2:
        raise ValueError(
            f"Tuning holds data out, but there is only 1 {'sample' if groups is None else 'group'}. "
            "Give more, or fix both the rank and the penalty."
        )
    classes = np.unique(y, return_inverse=True)[1] if classify else None
    train, test, _ = random_folds(min(int(cv), available), codes, used, classes, np.uint32(seed))
    return Folds(train.astype(int), test.astype(int), codes)


def no_folds(count: int, dtype: Any) -> Folds:
    """One empty fold, for a fit that has nothing to tune."""
    return Folds(np.zeros((1, count), dtype), np.zeros((1, count), dtype), np.arange(count, dtype=np.int32))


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
    return enough_of(make_folds(DEFAULT_FOLDS, y, classify, groups, used, seed), size).in_use()


def luck_matters(weights: np.ndarray) -> bool:
    """Whether the folds' score of a setting that they chose is too good."""
    return int(np.count_nonzero(weights)) <= _MOST_FLATTERED
