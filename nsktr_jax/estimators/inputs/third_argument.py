"""Notices `fit(X, y, weights)`: most of scikit-learn takes weights third, where these estimators take groups."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

Method = TypeVar("Method", bound=Callable[..., Any])


class Unnamed(NamedTuple):
    """Groups that were passed by position, with no weights beside them."""

    values: Any


def marks_unnamed_groups(fit: Method) -> Method:
    """Hand such groups to `fit` as `Unnamed`. Its signature, which scikit-learn routes metadata by, is kept."""

    @functools.wraps(fit)
    def marking(self: Any, *args: Any, **kwargs: Any) -> Any:
        if len(args) == 3 and args[2] is not None and kwargs.get("sample_weight") is None:
            args = (*args[:2], Unnamed(args[2]))
        return fit(self, *args, **kwargs)

    return cast(Method, marking)


def _sign_of_weights(groups: np.ndarray, classes: np.ndarray | None, has_folds: bool) -> str | None:
    if groups.dtype.kind not in "biuf" or (groups < 0).any():
        return None
    values = groups.astype(float)
    distinct, sizes = np.unique(values, return_counts=True)
    whole = (distinct == distinct.round()).all()
    if len(distinct) == 1:
        return "its values are all equal"
    if distinct.tolist() == [0, 1]:
        return "it holds only 0 and 1"
    if not whole and 2 * len(distinct) > len(values):
        return "it holds fractions that are mostly distinct"
    if not whole and np.isclose(values.sum(), [1, len(values)]).any():
        return "it is normalised as weights are"
    if classes is not None and len(set(zip(classes, values, strict=True))) == len(set(classes)):
        return "it has one value for each class"
    # Ids come in runs or in equal numbers, which counts that serve as weights hardly do.
    orderly = np.count_nonzero(np.diff(values)) == len(distinct) - 1 or np.ptp(sizes) == 0
    if not has_folds and not (whole and orderly and len(distinct) > 2):
        return "there are no folds, so groups have no effect"
    return None


def warn_if_weights(groups: np.ndarray, classes: np.ndarray | None, has_folds: bool) -> None:
    if sign := _sign_of_weights(groups, classes, has_folds):
        warnings.warn(
            f"The third argument of fit was taken as groups, but may be meant as weights: {sign}. "
            "Pass weights as sample_weight=, or write groups= to silence this.",
            UserWarning,
            stacklevel=4,
        )
