"""A target's task, and the estimator for each."""

from typing import Any

import numpy as np

from ..data.dataset import Dataset
from ..data.tables.kinds import CLASSIFICATION, MOST_CLASSES, REGRESSION, as_integers, check_not_ids, guess_task
from ..estimators.classifiers import KruskalClassifier, TuckerClassifier
from ..estimators.regressors import KruskalRegressor, TuckerRegressor
from .console import note

ESTIMATORS: dict[tuple[str, str], Any] = {
    ("kruskal", REGRESSION): KruskalRegressor,
    ("kruskal", CLASSIFICATION): KruskalClassifier,
    ("tucker", REGRESSION): TuckerRegressor,
    ("tucker", CLASSIFICATION): TuckerClassifier,
}


def target_and_task(source: Dataset, name: str, task: str | None) -> tuple[np.ndarray, str]:
    """One target's values and its task, which is announced if it had to be guessed."""
    y = source.targets[name]
    if y.dtype.kind == "f" and not np.isfinite(y).all():
        raise ValueError(f"{name} is NaN or infinite for sample {source.ids[np.argmin(np.isfinite(y))]}.")
    if task == REGRESSION and y.dtype.kind == "U":
        raise ValueError(f"Regression needs numbers, but {name} holds text, such as {str(y[0])!r}.")
    y = as_integers(y) if source.has_untyped_targets else y
    if task is None:
        if source.patches is None:
            task, reason = guess_task(y)
        else:  # a scene's labels were told apart when they were read
            task, reason = (REGRESSION, "numbers") if y.dtype.kind == "f" else (CLASSIFICATION, "classes")
        hint = "" if y.dtype.kind == "U" else " --task says otherwise."
        note(f"Chose {task}, as {name} holds {reason}.{hint}")
    if task == REGRESSION:
        return y.astype(float), task
    check_not_ids(y, name)
    units = None if source.patches is None else source.patches.truth.units
    # A few classes may well be drawn as one feature each.
    if units is not None and len(np.unique(y)) > MOST_CLASSES:
        check_not_ids(y[np.unique(units, return_index=True)[1]], name, "features")
    return y, task
