"""The manual's pipeline, of a `Preparation` and an estimator, as one estimator."""

import copy
from typing import Any

from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .fitted import FittedEstimator
from .inputs.names import copy_features
from .preparation import Preparation


def without_pipeline(estimator: Any) -> Any:
    """Such a pipeline as one estimator that prepares its own samples. Anything else stays as it is."""
    steps = [step for _, step in estimator.steps] if isinstance(estimator, Pipeline) else []
    if len(steps) != 2 or type(steps[0]) is not Preparation:
        return estimator
    check_is_fitted(steps[0])
    estimator = copy.copy(steps[1])
    estimator.preparation_ = steps[0]
    copy_features(steps[0], estimator)
    return estimator


def fitted_estimator(given: Any) -> Any:
    """One of our fitted estimators, from itself or from such a pipeline."""
    estimator = without_pipeline(given)
    if not isinstance(estimator, FittedEstimator):
        raise ValueError(
            "This takes a fitted estimator of nsktr_jax, alone or in a pipeline after one Preparation, "
            f"not {type(given).__name__}. Of another pipeline, give the last step, and samples as they reach it. "
            "Of a search, give best_estimator_. Of a result of fit or fit_cv, give as_estimator(result)."
        )
    check_is_fitted(estimator)
    return estimator
