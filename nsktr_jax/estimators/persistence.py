"""Saving and loading estimators, with no pickle."""

import dataclasses
import inspect
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np
from sklearn import model_selection
from sklearn.utils.validation import check_is_fitted

from ..data.model_file import damaged, read_model_file, write_model_file
from ..solve.penalty import Penalty
from ..tensor.models import Kruskal, Tucker
from .base import TensorEstimator
from .classifiers import KruskalClassifier, TuckerClassifier
from .regressors import KruskalRegressor, TuckerRegressor

_ESTIMATORS = {own.__name__: own for own in (KruskalRegressor, KruskalClassifier, TuckerRegressor, TuckerClassifier)}
_MODULES = {own.__name__: own for own in (Penalty, Kruskal, Tucker)}
_SPLITTERS = {
    own.__name__: own
    for own in (
        model_selection.KFold,
        model_selection.GroupKFold,
        model_selection.StratifiedKFold,
        model_selection.StratifiedGroupKFold,
        model_selection.TimeSeriesSplit,
        model_selection.PredefinedSplit,
        model_selection.ShuffleSplit,
        model_selection.GroupShuffleSplit,
        model_selection.StratifiedShuffleSplit,
        model_selection.LeaveOneOut,
        model_selection.LeaveOneGroupOut,
    )
}
_FITTED = ("models_", "penalty_", "history_", "converged_", "cv_results_", "cv_decision_", "metadata_")


def _encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """A value as JSON. Anything but a scalar or a list becomes {kind: content}; arrays go to `arrays`."""

    def named(names: Any) -> dict[str, Any]:
        return {name: _encode(getattr(value, name), arrays) for name in names}

    kind = type(value).__name__
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, tuple):
        return {"tuple": _encode(list(value), arrays)}
    if isinstance(value, dict):
        return {"dict": [_encode(list(item), arrays) for item in value.items()]}
    if isinstance(value, np.ndarray | jax.Array):
        if value.dtype == object:
            return {"objects": _encode(value.tolist(), arrays)}
        arrays[name := f"array_{len(arrays)}"] = np.asarray(value)
        return {"array": name}
    if isinstance(value, np.random.RandomState):
        return {"RandomState": _encode(value.get_state(), arrays)}
    if type(value) is _MODULES.get(kind):
        return {kind: named(field.name for field in dataclasses.fields(value))}
    if type(value) is _SPLITTERS.get(kind):
        return {kind: named(inspect.signature(type(value)).parameters)}
    raise ValueError(f"A value of type {kind} cannot be saved. Use numbers, text, lists, dicts and arrays.")


def _decode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, list):
        return [_decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    [(kind, content)] = value.items()
    if kind == "array":
        return arrays[content]
    if kind in _MODULES or kind in _SPLITTERS:
        return (_MODULES | _SPLITTERS)[kind](**{name: _decode(item, arrays) for name, item in content.items()})
    content = _decode(content, arrays)
    if kind == "RandomState":
        generator = np.random.RandomState()
        generator.set_state(content)
        return generator
    return np.array(content, object) if kind == "objects" else {"tuple": tuple, "dict": dict}[kind](content)


def _fitted_names(estimator: TensorEstimator) -> tuple[str, ...]:
    return (*_FITTED, "classes_" if hasattr(estimator, "predict_proba") else "delta_")


def save(estimator: TensorEstimator, path: str | Path) -> None:
    """Write a fitted estimator to a versioned .npz file. A failed write leaves the old file whole.

    A `cv` that is code of your own, or a generator, is not data: it loads as the default five folds.
    """
    if type(estimator) is not _ESTIMATORS.get(type(estimator).__name__):
        raise ValueError(f"save takes one of {', '.join(_ESTIMATORS)}, not {type(estimator).__name__}.")
    check_is_fitted(estimator)
    parameters = estimator.get_params(deep=False)
    try:
        _encode(parameters["cv"], {})
    except ValueError:
        parameters["cv"] = None
    fitted = {name: getattr(estimator, name) for name in _fitted_names(estimator)}
    arrays: dict[str, np.ndarray] = {}
    content = {"estimator": type(estimator).__name__, "parameters": _encode(parameters, arrays)}
    write_model_file(path, content | {"fitted": _encode(fitted, arrays)}, arrays)


def load(path: str | Path) -> Any:
    """Read the estimator that `save` or `nsktr fit` wrote. Nothing is unpickled."""
    content, arrays = read_model_file(path)
    try:
        estimator = _ESTIMATORS[content["estimator"]](**_decode(content["parameters"], arrays))
        fitted = _decode(content["fitted"], arrays)
        for name in _fitted_names(estimator):
            setattr(estimator, name, fitted[name])
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise damaged(path, repr(error)) from None
    return estimator
