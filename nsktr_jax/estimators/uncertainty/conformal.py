"""Conformal limits, from the errors of the folds' held-out predictions."""

import math
import numbers
from typing import Any

import numpy as np


def held_out_rows(eta: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The samples that count, and that some fold held out."""
    return (weights > 0) & np.isfinite(eta.reshape(len(eta), -1)).all(1)


def _place(count: Any, level: Any) -> Any:
    """Which of so many sorted errors is the limit, counted from 1."""
    return np.maximum(np.ceil(np.round(float(level) * (count + 1), 9)), 1).astype(int)


def limit(errors: np.ndarray | None, level: Any) -> np.ndarray:
    """For each column of errors, the one that a new sample stays within with probability `level`.

    A class's column has NaN for the samples of other classes. If too few are left, its limit is infinite.
    """
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise ValueError(f"level must lie between 0 and 1, like 0.9, but is {level!r}.")
    if errors is None:
        raise ValueError(
            "This model has no held-out errors to set limits by. Fit it again with something left to tune, or with cv, "
            "and do not switch outer_folds off. A result of fit_cv needs outer_folds=True."
        )
    if _place(len(errors), level) > len(errors):
        most = math.floor(1000 * len(errors) / (len(errors) + 1)) / 1000
        raise ValueError(f"{len(errors)} held-out samples support a level of at most {most}, not {level}.")
    is_missing = np.isnan(errors)
    places = _place((~is_missing).sum(0, keepdims=True), level)
    return np.take_along_axis(np.sort(np.where(is_missing, np.inf, errors), 0), places - 1, 0)[0]
