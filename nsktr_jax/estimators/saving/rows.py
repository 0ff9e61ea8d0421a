"""What a model holds for each training sample, and the summaries that take its place in a file that is passed on."""

import copy
import math
import numbers
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.model_selection import PredefinedSplit

COMMAND_MARK = {"written_by": "nsktr fit"}
_MOST_BINS = 12


def is_from_command(metadata: Any) -> bool:
    return isinstance(metadata, dict) and str(metadata.get("written_by")) == COMMAND_MARK["written_by"]


def held_out(estimator: Any) -> tuple[np.ndarray, np.ndarray]:
    """The rows that some fold held out, and that fold's predictions for them."""
    eta = estimator.cv_decision_
    rows = np.flatnonzero(~np.isnan(eta.reshape(len(eta), -1)).any(1))
    return rows, estimator._from_decision(eta[rows])


def _columns(values: np.ndarray) -> np.ndarray:
    return values.reshape(len(values), -1).T


def constant_guesses(estimator: Any, targets: np.ndarray) -> list[dict[str, Any]]:
    """For each column of the targets, the best constants under the estimator's scores."""
    guesses = []
    for y in _columns(targets):
        if is_classifier(estimator):
            labels, counts = np.unique(y, return_counts=True)
            guesses.append({"largest class": labels[counts.argmax()]})
            continue
        y = y.astype(float)
        guess = {"mean": y.mean()}
        if estimator.loss == "huber":
            guess["median"] = np.median(y)
        if estimator.loss == "quantile":
            guess["quantile"] = np.quantile(y, estimator.quantile)
        guesses.append(guess)
    return guesses


def _binned(observed: np.ndarray, predicted: np.ndarray) -> dict[str, Any]:
    """Counts in square bins, by observed (down) and predicted value. The edges are round, and no sample's own."""
    finite = np.isfinite(predicted)
    both = np.concatenate([observed, predicted[finite]])
    width = 2.0 ** math.ceil(math.log2(np.ptp(both) / _MOST_BINS or 1))
    start = math.floor(both.min() / width) * width
    bins = [((values[finite] - start) // width).astype(int) for values in (observed, predicted)]
    side = int((both.max() - start) // width) + 1
    counts = np.zeros((side, side), int)
    np.add.at(counts, tuple(bins), 1)
    return {"start": start, "width": width, "counts": counts}


def summary_of(estimator: Any) -> dict[str, Any] | None:
    """What `report` and `predict` need of the targets that `nsktr fit` was given.

    It has their "count" and the constant "guesses". After cross-validation, it also has the held-out "confusion"
    counts in the order of `classes_`, or the "bins" of each target.
    """
    observed = estimator.metadata_["observed"]
    if observed is None:
        return estimator.metadata_["summary"]
    summary: dict[str, Any] = {"count": len(observed), "guesses": constant_guesses(estimator, observed)}
    if estimator.cv_decision_ is None:
        return summary
    rows, predicted = held_out(estimator)
    if is_classifier(estimator):
        true, claimed = (labels.reshape(-1, 1) == estimator.classes_ for labels in (observed[rows], predicted))
        return summary | {"confusion": true.T.astype(int) @ claimed}
    pairs = zip(_columns(observed[rows].astype(float)), _columns(predicted), strict=True)
    return summary | {"bins": [_binned(*pair) for pair in pairs]}


def _lists_samples(cv: Any) -> bool:
    is_rule = isinstance(cv, numbers.Integral) or hasattr(cv, "get_n_splits")
    return isinstance(cv, PredefinedSplit) or not is_rule


def without_rows(estimator: Any) -> Any:
    """A copy that predicts the same, intervals included, and holds nothing that belongs to one training sample."""
    bare = copy.copy(estimator)
    bare.cv_decision_ = None
    if estimator._errors is not None:
        bare._errors = np.sort(estimator._errors, 0)
    if _lists_samples(estimator.cv):
        bare.cv = None
    if is_from_command(estimator.metadata_):
        left_out: dict[str, Any] = {"observed": None, "map": None, "pictures": []}
        bare.metadata_ = estimator.metadata_ | {"summary": summary_of(estimator)} | left_out
    return bare
