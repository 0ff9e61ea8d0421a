"""Saving and loading estimators, with no pickle."""

import copy
import dataclasses
import inspect
import os
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
from sklearn import model_selection
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from ...data.prepare.recipe import Recipe
from ...solve import MCP, SCAD, Group, Loss, Penalty, Prior
from ...solve.terms import Term
from ...tensor.kernels import Expansion, Nonlinear
from ...tensor.models import Kruskal, Tucker
from ..base import TensorEstimator
from ..classifiers import KruskalClassifier, TuckerClassifier
from ..inputs.names import ATTRIBUTES, copy_features
from ..preparation import Preparation
from ..regressors import KruskalRegressor, TuckerRegressor
from .model_file import damaged, read_model_file, write_model_file
from .released import recipe_of_version_1

_ESTIMATORS = {kind.__name__: kind for kind in (KruskalRegressor, KruskalClassifier, TuckerRegressor, TuckerClassifier)}
_MODULES = {kind.__name__: kind for kind in (Penalty, Prior, Group, SCAD, MCP, Kruskal, Tucker, Nonlinear, Expansion)}
_SPLITTERS = {
    name: kind
    for name, kind in inspect.getmembers(model_selection, inspect.isclass)
    if hasattr(kind, "split") and not inspect.isabstract(kind)
}
_FITTED = ("models_", "penalty_", "history_", "converged_", "cv_results_", "cv_decision_", "metadata_")
# What an estimator has only if its input told it.
_OPTIONAL = (
    "preparation_",
    "_profile",
    "_parts",
    "_joint",
    "_errors",
    "_limits",
    "_spreads",
    "_nonlinear",
    *ATTRIBUTES.values(),
)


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
    if isinstance(value, list | range):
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
        # A repeated splitter keeps some of its arguments in a dict.
        held = getattr(value, "cvargs", {}) | vars(value)
        return {kind: {name: _encode(held[name], arrays) for name in inspect.signature(type(value)).parameters}}
    if type(value) is Preparation:
        return {kind: _encode([value.get_params(), value.recipe_.to_dict()], arrays)}
    if isinstance(value, Loss | Term):
        raise ValueError(
            f"{kind} is code of your own, and a model file holds data only. Pickle this estimator instead."
        )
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
    if kind == "Preparation":
        return Preparation(**content[0]).following(Recipe.from_dict(content[1]))
    if kind == "RandomState":
        generator = np.random.RandomState()
        generator.set_state(content)
        return generator
    return np.array(content, object) if kind == "objects" else {"tuple": tuple, "dict": dict}[kind](content)


def _fitted_names(estimator: TensorEstimator) -> tuple[str, ...]:
    return (*_FITTED, "classes_" if hasattr(estimator, "predict_proba") else "delta_")


def _check_finite(estimator: Any) -> None:
    numbers = {"coefficients": estimator.models_, "penalty weights": estimator.penalty_}
    numbers["kernels"] = estimator._nonlinear
    numbers["Huber threshold"] = getattr(estimator, "delta_", None)
    if np.asarray(getattr(estimator, "classes_", 0)).dtype.kind == "f":
        numbers["classes"] = estimator.classes_
    for name, tree in numbers.items():
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)):
            raise ValueError(f"not all of the model's {name} are finite")


def without_pipeline(estimator: Any) -> Any:
    """A pipeline of a preparation and an estimator as one estimator that prepares its own samples."""
    steps = [step for _, step in estimator.steps] if isinstance(estimator, Pipeline) else []
    if len(steps) != 2 or type(steps[0]) is not Preparation:
        return estimator
    check_is_fitted(steps[0])
    estimator = copy.copy(steps[1])
    estimator.preparation_ = steps[0]
    copy_features(steps[0], estimator)
    return estimator


def save(estimator: Any, path: str | Path, *, keep_rows: bool = False) -> None:
    """Write a fitted estimator to a versioned .npz file. A failed write leaves the old file whole.

    It may be a pipeline of a `Preparation` and an estimator, which loads as an estimator that prepares its
    own samples. A nonlinear model's file holds projections of up to 512 training samples, from which those can
    largely be rebuilt. The file holds no path, so `checkpoint` loads as None. A `cv` that is code of your own, or
    a generator, is not data: with a warning, it loads as the default five folds.
    """
    estimator = without_pipeline(estimator)
    if type(estimator) is not _ESTIMATORS.get(type(estimator).__name__):
        raise ValueError(
            f"save takes one of {', '.join(_ESTIMATORS)}, alone or in a pipeline after one Preparation, "
            f"not {type(estimator).__name__}."
        )
    check_is_fitted(estimator)
    try:
        _check_finite(estimator)
    except ValueError as error:
        raise ValueError(f"Cannot save {path}: {error}.") from None
    parameters = estimator.get_params(deep=False) | {"checkpoint": None}
    try:
        _encode(parameters["cv"], {})
    except ValueError:
        warnings.warn(f"A cv of type {type(estimator.cv).__name__} is not data, and loads as None.", stacklevel=2)
        parameters["cv"] = None
    names = [*_fitted_names(estimator), *(name for name in _OPTIONAL if hasattr(estimator, name))]
    arrays: dict[str, np.ndarray] = {}
    content = {"estimator": type(estimator).__name__, "parameters": _encode(parameters, arrays)}
    fitted = _encode({name: getattr(estimator, name) for name in names}, arrays)
    write_model_file(path, content | {"fitted": fitted}, arrays)


def _from_version_1(fitted: dict[str, Any]) -> dict[str, Any]:
    if (recipe := recipe_of_version_1(fitted["metadata_"])) is None:
        return fitted
    given = {name: fitted["metadata_"]["preparation"][name] for name in ("bands", "fill", "size", "resample")}
    return fitted | {"preparation_": Preparation(**given, standardize=recipe.mean is not None).following(recipe)}


def load(path: str | Path) -> Any:
    """Read the estimator that `save` or `nsktr fit` wrote. Nothing is unpickled.

    If the file holds a preparation, the estimator applies it to the samples that it is given.
    """
    version, content, arrays = read_model_file(path)
    try:
        estimator = _ESTIMATORS[content["estimator"]](**_decode(content["parameters"], arrays))
        fitted = _decode(content["fitted"], arrays)
        fitted = _from_version_1(fitted) if version == 1 else fitted
        for name in (*_fitted_names(estimator), *(name for name in _OPTIONAL if name in fitted)):
            setattr(estimator, name, fitted[name])
        if fitted.get("preparation_") is not None:
            copy_features(estimator, estimator.preparation_)
        _check_finite(estimator)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise damaged(path, error if isinstance(error, ValueError) else repr(error)) from None
    return estimator
