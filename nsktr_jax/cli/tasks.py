"""Telling classes from amounts, and the estimator for each."""

from typing import Any

import numpy as np

from ..data.dataset import Dataset
from ..estimators.classifiers import KruskalClassifier, TuckerClassifier
from ..estimators.regressors import KruskalRegressor, TuckerRegressor
from .console import note

REGRESSION, CLASSIFICATION = "regression", "classification"
ESTIMATORS: dict[tuple[str, str], Any] = {
    ("kruskal", REGRESSION): KruskalRegressor,
    ("kruskal", CLASSIFICATION): KruskalClassifier,
    ("tucker", REGRESSION): TuckerRegressor,
    ("tucker", CLASSIFICATION): TuckerClassifier,
}
_FEW = 10
_FEW_IF_NUMBERED = 20
_SAMPLES_PER_CLASS = 4


def guess_task(y: np.ndarray) -> tuple[str, str]:
    """The likelier task for one target, (N,), and what the target holds that says so."""
    values = np.unique(y)
    if y.dtype.kind in "Ub":
        return CLASSIFICATION, "text" if y.dtype.kind == "U" else "true and false"
    if len(values) == 2:
        return CLASSIFICATION, "two values"
    numbered = values[0] in (0, 1) and values[-1] == values[0] + (len(values) - 1)
    most = min(_FEW_IF_NUMBERED if numbered else _FEW, len(y) // _SAMPLES_PER_CLASS)
    if y.dtype.kind in "iu" and 2 < len(values) <= most:
        return CLASSIFICATION, f"only {len(values)} different whole numbers"
    return REGRESSION, f"{len(values)} different numbers" if len(values) > 1 else "one value"


def target_and_task(source: Dataset, name: str, task: str | None) -> tuple[np.ndarray, str]:
    """One target's values and its task, which is announced if it had to be guessed."""
    y = source.targets[name]
    if y.dtype.kind == "f" and not np.isfinite(y).all():
        raise ValueError(f"{name} is NaN or infinite for sample {source.ids[np.argmin(np.isfinite(y))]}.")
    if task == REGRESSION and y.dtype.kind == "U":
        raise ValueError(f"Regression needs numbers, but {name} holds text, such as {str(y[0])!r}.")
    if source.has_table and y.dtype.kind == "f" and (y == y.round()).all() and abs(y).max() < 2**53:
        y = y.astype(np.int64)
    if task is None:
        task, reason = guess_task(y)
        if source.patches is not None:
            task, reason = (REGRESSION, "numbers") if y.dtype.kind == "f" else (CLASSIFICATION, "classes")
        hint = "" if y.dtype.kind == "U" else " --task says otherwise."
        note(f"Chose {task}, as {name} holds {reason}.{hint}")
    return y.astype(float) if task == REGRESSION else y, task
