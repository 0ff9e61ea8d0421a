"""Scores of predictions, each beside that of the best constant guess."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn import metrics
from sklearn.base import is_classifier

from ..data.tables.columns import label_text
from ..estimators.saving.rows import constant_guesses


class Score(NamedTuple):
    """`baseline` is the value that always predicting `guess` gets. `details` are further figures, such as R²."""

    target: str
    metric: str
    value: float
    baseline: float
    guess: str
    details: dict[str, float] = {}

    @property
    def error(self) -> float:
        """Lower is better."""
        return -self.value if "accuracy" in self.metric else self.value

    def is_clearly_ahead(self, other: "Score", count: int) -> bool:
        """By a tenth of the other's RMSE or mistakes, and by two of their standard errors on so many samples."""
        if "accuracy" in self.metric:
            error = 1 - other.value
            luck = (error * (1 - error) / count) ** 0.5
        else:
            error = other.value
            luck = error / (2 * count) ** 0.5
        return other.error - self.error > max(0.1 * error, 2 * luck)

    def formatted(self, value: float) -> str:
        return f"{100 * value:.1f} %" if "accuracy" in self.metric else f"{value:.4g}"

    def __str__(self) -> str:
        value, baseline = map(self.formatted, (self.value, self.baseline))
        text = f"{self.target}: {self.metric} {value}, against {baseline} for predicting {self.guess}"
        details = ", ".join(f"{name} {figure:.3g}" for name, figure in self.details.items())
        return f"{text}; {details}" if details else text


def label_texts(labels: np.ndarray) -> np.ndarray:
    return np.array([label_text(label) for label in labels], str)


def _comparable(*labels: np.ndarray) -> list[np.ndarray]:
    """The labels as they are if all are numbers, and otherwise as text."""
    if all(part.dtype.kind in "biuf" for part in labels):
        return list(labels)
    return [label_texts(part) for part in labels]


def unseen_classes(observed: np.ndarray, classes: np.ndarray) -> list[str]:
    """The observed labels that are none of a model's classes, so that it cannot get them right. NaN is no label."""
    distinct = np.unique(observed)
    if distinct.dtype.kind == "f":
        distinct = distinct[np.isfinite(distinct)]
    distinct, classes = _comparable(distinct, classes)
    return label_texts(np.setdiff1d(distinct, classes)).tolist()


def _of_classes(
    estimator: Any, name: str, y: np.ndarray, predicted: np.ndarray, weights: np.ndarray, constants: dict[str, Any]
) -> list[Score]:
    largest = np.full(len(y), constants["largest class"])
    # scikit-learn takes labels such as 0.5 for amounts, so it gets their codes.
    y, predicted, largest = np.unique(_comparable(y, predicted, largest), return_inverse=True)[1]

    def scored(title: str, metric: Callable[..., float], details: dict[str, float]) -> Score:
        value, baseline = (float(metric(y, guess, sample_weight=weights)) for guess in (predicted, largest))
        return Score(name, title, value, baseline, "the largest class", details)

    details = {}
    if len(np.union1d(y, predicted)) > 1:
        details["kappa"] = float(metrics.cohen_kappa_score(y, predicted, sample_weight=weights))
    scores = [scored("accuracy", metrics.accuracy_score, details)]
    if estimator.class_weight is not None:
        mean_recall = partial(metrics.recall_score, labels=np.unique(y), average="macro")
        scores.append(scored("balanced accuracy", mean_recall, {}))
    return scores


def _of_numbers(
    estimator: Any, name: str, y: np.ndarray, predicted: np.ndarray, weights: np.ndarray, constants: dict[str, Any]
) -> list[Score]:
    y = y.astype(float)

    def measured(metric: Callable[..., float], guess: np.ndarray) -> float:
        # scikit-learn refuses the predictions of a fit that has diverged.
        return float(metric(y, guess, sample_weight=weights)) if np.isfinite(guess).all() else np.nan

    def scored(title: str, metric: Callable[..., float], constant: str, guess: str) -> Score:
        baseline = measured(metric, np.full(len(y), constants[constant]))
        return Score(name, title, measured(metric, predicted), baseline, guess)

    details = {"R²": measured(metrics.r2_score, predicted)} if np.ptp(y) else {}
    details["bias"] = float(np.average(predicted - y, weights=weights))
    scores = [scored("RMSE", metrics.root_mean_squared_error, "mean", "the mean")._replace(details=details)]
    if estimator.loss == "quantile":
        pinball_loss = partial(metrics.mean_pinball_loss, alpha=estimator.quantile)
        scores.append(scored("pinball loss", pinball_loss, "quantile", f"the {estimator.quantile:g} quantile"))
    elif estimator.loss == "huber":
        scores.append(scored("mean absolute error", metrics.mean_absolute_error, "median", "the median"))
    return scores


def score(
    estimator: Any,
    names: Sequence[str],
    observed: np.ndarray,
    predicted: np.ndarray,
    weights: np.ndarray | None = None,
    training: np.ndarray | None = None,
    constants: list[dict[str, Any]] | None = None,
) -> list[Score]:
    """Score each target, with RMSE or accuracy first. The arrays are (N,), or (N, K) for K `names`.

    Unless the `constants` to guess are given, they are made from the targets in `training`, or else from `observed`.
    """
    weights = np.ones(len(observed)) if weights is None else weights
    used = weights > 0
    arrays = observed[used], predicted[used]
    constants = constants or constant_guesses(estimator, observed[used] if training is None else training)
    of_target = _of_classes if is_classifier(estimator) else _of_numbers
    scores = []
    for index, name in enumerate(names):
        y, guess = (array.reshape(len(array), -1)[:, index] for array in arrays)
        scores += of_target(estimator, name, y, guess, weights[used], constants[index])
    return scores
