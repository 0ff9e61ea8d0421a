"""Predictions that are held out from the tuning too: each fold's come from a search of its training samples alone."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..solve import Response, Stage
from .batching import Search, complete, together
from .final import Fitted
from .folds import DEFAULT_FOLDS, Folds, inner_folds, training_weights
from .stages import Outer
from .study import Study

# What tuning gains by luck falls with the root of the number of samples. Beyond these, it is less than what each
# fold loses by training on fewer, unless there is next to nothing to learn.
_MOST_SAMPLES = 1000

# Given an outer fold's training weights and the folds within them, η for all the samples and the held-out η.
Repeat = Callable[[np.ndarray, Folds], Search[tuple[np.ndarray, np.ndarray]]]


def luck_matters(weights: np.ndarray) -> bool:
    """Whether the folds' score of a setting that they chose is too good."""
    return int(np.count_nonzero(weights)) <= _MOST_SAMPLES


def _spread(eta: Any, rows: np.ndarray) -> float:
    return float(np.asarray(eta, float)[..., rows].var(-1).mean()) ** 0.5


def within_outer_folds(study: Study, response: Response) -> list[tuple[np.ndarray, Folds]]:
    """For each fold, the weights of the samples that it trains on, and the folds that tune it."""
    assert study.folds is not None
    found = []
    for weights in training_weights(study.folds.train, study.weights):
        inner = inner_folds(study.folds, weights > 0, response.y if study.has_classes else None)
        found.append((weights, inner.in_use()))
    return found


def repeated(study: Study, response: Response, repeat: Repeat) -> Outer:
    """A family's search, repeated within each fold."""
    inner, etas = within_outer_folds(study, response), []
    # Each search holds a projection of the samples, so only a few run at once.
    for first in range(0, len(inner), DEFAULT_FOLDS):
        etas += complete(together(repeat(*fold) for fold in inner[first : first + DEFAULT_FOLDS]))
    return Outer(*map(np.stack, zip(*etas, strict=True)))


def nested(study: Study, fitted: Fitted) -> Fitted:
    """The fit, with the outer folds' held-out η in place of that of the tuning."""
    settings = study.settings
    if study.folds is None or fitted.outer_folds is None or not settings.outer_folds:
        return fitted
    if not (settings.is_tuned or settings.nonlinear):
        return fitted
    study.driver.hooks.stage = Stage("scoring on outer folds", 0.6)
    study.driver.hooks.tell()
    outer = fitted.outer_folds()
    eta = study.folds.pooled(outer.predicted.astype(float))
    tested = np.isfinite(np.atleast_2d(eta)).all(0) & (study.weights > 0)
    ours, theirs = (_spread(one, tested) for one in (fitted.held_out, eta))
    return fitted._replace(held_out=eta, outer=outer, boldness=max(1.0, ours / (theirs or np.inf)))
