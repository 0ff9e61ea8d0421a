"""`as_estimator`: a result of the pure functions as a fitted estimator."""

import dataclasses
from typing import Any

import numpy as np

from ..solve import FitResult, Huber, Loss, Quantile
from ..solve.losses import Logistic, Multinomial, Poisson, Squared
from ..tensor.devices import on_host
from ..tensor.looping import member
from ..tensor.models import Tucker, rank_of
from ..tensor.outputs import MultiOutput, longest_mode
from ..tune.result import TunedResult
from .attributes import one_or_all
from .classifiers import KruskalClassifier, TuckerClassifier
from .outputs import at_rank, parts_of, plain_penalty
from .regressors import KruskalRegressor, TuckerRegressor

_NAMES = {Squared: "squared", Huber: "huber", Quantile: "quantile", Poisson: "poisson"}


def _checked(result: Any) -> FitResult:
    if not isinstance(result, FitResult):
        raise ValueError(f"as_estimator takes a result of fit or fit_cv, not {type(result).__name__}.")
    if np.ndim(result.objective):
        raise ValueError(f"This is a batch of {len(result.objective)} results. Give one of them, such as batch[0].")
    if result.loss is None:
        raise ValueError("This result is from an earlier release, and does not know its loss. Fit it again.")
    if not np.isfinite(result.objective):
        raise ValueError("This fit has failed, and its model is NaN.")
    return on_host(result)


def _labels(classes: Any, outputs: int) -> np.ndarray:
    if classes is None:
        return np.array([-1, 1]) if outputs == 1 else np.arange(outputs)
    labels, count = np.asarray(classes), max(outputs, 2)
    if labels.shape != (count,) or not np.array_equal(labels, np.unique(labels)):
        raise ValueError(f"classes must be {count} different labels in sorted order, but is {classes!r}.")
    return labels


def _blank(losses: list[Loss], tucker: bool, classes: Any) -> Any:
    """An estimator for these outputs' losses, with the attributes that only its kind has."""
    loss = losses[0]
    estimator: Any
    if isinstance(loss, Logistic | Multinomial):
        if isinstance(loss, Logistic) and len(losses) > 1:
            raise ValueError('No estimator has several logistic outputs. For classes, fit with loss="multinomial".')
        estimator = (TuckerClassifier if tucker else KruskalClassifier)()
        estimator.classes_ = _labels(classes, len(losses))
        return estimator
    if classes is not None:
        raise ValueError("classes names the labels of a logistic or multinomial fit, but this is a regression.")
    estimator = (TuckerRegressor if tucker else KruskalRegressor)(loss=_NAMES.get(type(loss), loss))
    estimator._widens = isinstance(loss, Poisson)
    if isinstance(loss, Quantile):
        estimator.quantile = float(str(loss.quantile))
    if isinstance(loss, Huber) and all(one == loss for one in losses):
        estimator.delta = float(loss.delta)
    estimator.delta_ = one_or_all([float(one.delta) for one in losses]) if isinstance(loss, Huber) else None  # type: ignore[attr-defined]
    return estimator


def _as_log_odds(estimator: Any) -> None:
    """Two classes have one output, which is the second's score over the first's."""
    first, second = estimator.models_
    blocks, mode = list(second._blocks), longest_mode(second.shape)
    blocks[mode] = second.factors[mode] - first.factors[mode]
    slopes = None if first.covariate_coef is None else second.covariate_coef - first.covariate_coef
    model = dataclasses.replace(second, intercept=second.intercept - first.intercept, covariate_coef=slopes)
    estimator.models_ = [model._with_blocks(blocks)]
    estimator.penalty_, estimator.history_ = estimator.penalty_[0], estimator.history_[0]
    estimator._joint, estimator._parts = False, {}
    if estimator.cv_decision_ is not None:
        estimator.cv_decision_ = np.diff(estimator.cv_decision_)[:, 0]


def as_estimator(result: FitResult, classes: Any = None) -> Any:
    """A result of `fit` or `fit_cv` as a fitted estimator, for `save`, the plots, `predict_map` and `bootstrap`.

    Its `rank` and `penalty` are the fitted ones, except that several tuned targets leave `penalty` at "auto".
    It has intervals and `cv_decision_` if the result is from
    `fit_cv(..., outer_folds=True)`. It has not seen X, so it has no `is_unusual` and no `loadings_`. Its
    `cv_results_` are empty.

    Parameters
    ----------
    result : one result, such as `batch[2]` of a batch
    classes : the sorted labels of a logistic or multinomial fit, optional
        By default -1 and 1, or the numbers of the one-hot columns.
    """
    result = _checked(result)
    tuned = result if isinstance(result, TunedResult) else None
    stack = result.model.models if isinstance(result.model, MultiOutput) else member(result.model, np.newaxis)
    outputs, tucker = len(stack.factors[0]), isinstance(stack, Tucker)
    rank = np.asarray(rank_of(stack[0]) if tuned is None else tuned.rank)

    def of_outputs(value: Any) -> list:
        """A result of `fit_cv` for several targets has one for each."""
        return [member(value, output) if np.ndim(result.sweeps) else value for output in range(outputs)]

    estimator = _blank(of_outputs(result.loss), tucker, classes)
    estimator.models_ = [at_rank(stack[output], rank) for output in range(outputs)]
    penalties = [list(map(plain_penalty, by_mode)) for by_mode in of_outputs(result.penalty)]
    estimator.set_params(rank=rank_of(estimator.models_[0]), fit_intercept=result.has_intercept)
    if not np.ndim(result.sweeps):
        estimator.set_params(penalty=penalties[0])
    estimator.penalty_ = one_or_all(penalties)
    estimator.history_ = one_or_all(
        [history[:sweeps] for history, sweeps in of_outputs((result.history, result.sweeps))]
    )
    estimator.converged_ = bool(result.converged)
    estimator.cv_results_, estimator.metadata_, estimator._nonlinear = {}, {}, {}
    estimator._limits = estimator._spreads = estimator.loadings_ = None
    estimator.cv_decision_ = estimator._errors = None
    estimator._joint, estimator._parts = outputs > 1, {}
    if tuned is not None:
        _adopt_tuning(estimator, tuned, tucker)
    if outputs == 2 and hasattr(estimator, "classes_"):
        _as_log_odds(estimator)
    estimator._set_models(estimator.models_)
    return estimator


def _adopt_tuning(estimator: Any, tuned: TunedResult, tucker: bool) -> None:
    estimator._joint = bool(tuned.is_joint)
    for output in range(len(estimator.models_)):
        if parts := parts_of(tuned._averages[-1 if tuned.is_joint else output], tucker):
            estimator._parts[output] = parts
    if tuned.held_out is not None and tuned.errors is not None:
        estimator.cv_decision_ = tuned.held_out.astype(float)
        is_known = ~np.isnan(tuned.errors.reshape(len(tuned.errors), -1))
        # A sample has an error for each target, but only for its own class.
        count = is_known.sum() if hasattr(estimator, "classes_") else is_known.all(1).sum()
        estimator._errors = tuned.errors[:count].astype(float)
