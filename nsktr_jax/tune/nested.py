"""Predictions that are held out from the tuning too: each fold's come from a search of its training samples alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..solve import Stage
from .batching import Search, complete, together
from .final import Fitted
from .folds import DEFAULT_FOLDS, Folds, class_is_seen, inner_folds, training_weights
from .study import Study

# What tuning gains by luck falls with the root of the number of independent units. Beyond these, it is less than
# what each fold loses by training on fewer samples, unless there is next to nothing to learn.
_MOST_UNITS, _MOST_SAMPLES = 400, 1000


def luck_matters(folds: Folds, weights: np.ndarray) -> bool:
    """Whether the folds' score of a setting that they chose is too good."""
    groups = folds.groups[weights > 0]
    return len(groups) <= _MOST_SAMPLES and len(np.unique(groups)) <= _MOST_UNITS


def _spread(eta: Any, rows: np.ndarray) -> float:
    return float(np.asarray(eta, float)[..., rows].var(-1).mean()) ** 0.5


def _fair(folds: Folds, classes: np.ndarray | None) -> Folds:
    """Buffers can leave an inner fold no sample of a class. Testing it on that class would only reward a constant."""
    if classes is None:
        return folds
    test = folds.test * class_is_seen(folds.train, classes)
    return folds._replace(test=np.where(test.any(1, keepdims=True), test, folds.test))


def within_outer_folds(study: Study, folds: Folds) -> list[tuple[np.ndarray, Folds]]:
    """For each fold, the weights of the samples that it trains on, and the folds that tune it."""
    return [
        (weights, _fair(inner_folds(folds, weights > 0, study.settings.seed), study.classes))
        for weights in training_weights(folds.train, study.weights)
    ]


def nested(study: Study, fits: Sequence[Fitted]) -> list[Fitted]:
    """The fits, with a held-out η for which no sample had a say in its own priors, strengths, average or link."""
    if (folds := study.folds) is None or not study.settings.nests or not luck_matters(folds, study.weights):
        return list(fits)
    study.driver.hooks.stage = Stage("scoring on outer folds", 0.93)
    inner = within_outer_folds(study, folds)

    def held_out(fitted: Fitted) -> Search[Fitted]:
        if fitted.repeat is None:
            return fitted
        total = 0.0
        # Each search holds a projection of the samples, so only a few run at once.
        for first in range(0, len(inner), DEFAULT_FOLDS):
            batch = range(len(inner))[first : first + DEFAULT_FOLDS]
            etas = yield from together(fitted.repeat(*inner[fold]) for fold in batch)
            for fold, eta in zip(batch, etas, strict=True):
                total += np.where(folds.test[fold] > 0, eta, 0) * folds.test[fold]
        tested = folds.test.sum(0)
        eta = total / np.where(tested > 0, tested, np.nan)
        ours, theirs = (_spread(one, tested * study.weights > 0) for one in (fitted.held_out, eta))
        return fitted._replace(held_out=eta, boldness=max(1.0, ours / (theirs or np.inf)))

    return complete(together(map(held_out, fits)))
