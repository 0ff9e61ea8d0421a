"""Scores of predictions, each beside that of the best constant guess."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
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
        is_rate = "accuracy" in self.metric
        error = other.error + is_rate
        luck = (error * (1 - error) / count) ** 0.5 if is_rate else error / (2 * count) ** 0.5
        return other.error - self.error > max(0.1 * error, 2 * luck)

    def formatted(self, value: float) -> str:
        return f"{100 * value:.1f} %" if "accuracy" in self.metric else f"{value:.4g}"

    def __str__(self) -> str:
        value, baseline = self.formatted(self.value), self.formatted(self.baseline)
        details = "; " * bool(self.details) + ", ".join(f"{name} {value:.3g}" for name, value in self.details.items())
        return f"{self.target}: {self.metric} {value}, against {baseline} for predicting {self.guess}{details}"


def label_texts(labels: np.ndarray) -> np.ndarray:
    return np.array([label_text(label) for label in labels], str)


def _of_classes(
    estimator: Any, name: str, y: np.ndarray, predicted: np.ndarray, weights: np.ndarray, constants: dict[str, Any]
) -> list[Score]:
    largest = np.array([constants["largest class"]])
    if not (y.dtype.kind in "biuf" and predicted.dtype.kind in "biuf"):
        y, predicted, largest = map(label_texts, (y, predicted, largest))
    guesses = predicted, largest[0]
    by_metric = {"accuracy": weights}
    if estimator.class_weight is not None:
        codes = np.unique(y, return_inverse=True)[1]
        by_metric["balanced accuracy"] = weights / np.bincount(codes, weights)[codes]
    first, *others = (
        Score(name, metric, value, baseline, "the largest class")
        for metric, counted in by_metric.items()
        for value, baseline in [[float(np.average(guess == y, weights=counted)) for guess in guesses]]
    )
    chance = sum(
        np.average(y == label, weights=weights) * np.average(predicted == label, weights=weights) for label in set(y)
    )
    return [
        first._replace(details={"kappa": float((first.value - chance) / (1 - chance))} if chance < 1 else {}),
        *others,
    ]


def _of_numbers(
    estimator: Any, name: str, y: np.ndarray, predicted: np.ndarray, weights: np.ndarray, constants: dict[str, Any]
) -> list[Score]:
    y = y.astype(float)

    def rmse(guess: Any) -> float:
        return float(np.average((y - guess) ** 2, weights=weights) ** 0.5)

    def pinball(guess: Any, level: float) -> float:
        return float(np.average((y - guess) * (level - (y < guess)), weights=weights))

    spread = rmse(np.average(y, weights=weights))
    details = {"R²": 1 - (rmse(predicted) / spread) ** 2} if np.ptp(y) else {}
    details["bias"] = float(np.average(predicted - y, weights=weights))
    scores = [Score(name, "RMSE", rmse(predicted), rmse(constants["mean"]), "the mean", details)]
    if estimator.loss == "quantile":
        level = estimator.quantile
        values = pinball(predicted, level), pinball(constants["quantile"], level)
        scores.append(Score(name, "pinball loss", *values, f"the {level:g} quantile"))
    elif estimator.loss == "huber":
        values = 2 * pinball(predicted, 0.5), 2 * pinball(constants["median"], 0.5)
        scores.append(Score(name, "mean absolute error", *values, "the median"))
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
