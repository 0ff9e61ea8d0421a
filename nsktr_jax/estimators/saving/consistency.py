"""Checks that the parts of a loaded estimator belong together, so that damage is never read as another model."""

import math
from typing import Any

import jax
import numpy as np
from sklearn.base import is_classifier

from ...data.disk.limits import MAX_ARRAY_BYTES
from ...data.prepare.recipe import Recipe
from ...solve import Penalty
from ...solve.terms.prior import indices_of
from ...tensor.models import Kruskal, Tucker
from . import schema

# In a shape, this stands for any length.
_ANY = None


def _require(holds: Any, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def _check_shape(values: Any, shape: tuple[int | None, ...], name: str, kinds: str = "fiu") -> None:
    found = np.shape(values)
    fits = len(found) == len(shape) and all(wanted in (_ANY, got) for wanted, got in zip(shape, found, strict=True))
    _require(fits, f"the shape of its {name}, {found}, does not fit the model")
    is_array = isinstance(values, np.ndarray) or not shape
    _require(is_array and np.asarray(values).dtype.kind in kinds, f"the type of its {name} is wrong")


def _check_finite(tree: Any, name: str) -> None:
    _require(all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)), f"not all of its {name} are finite")


def _check_models(models: Any) -> None:
    _require(models and all(isinstance(model, Kruskal | Tucker) for model in models), "it holds no models")
    _require(
        models[0].factors and all(np.ndim(factor) == 2 for factor in models[0].factors), "its factors are no matrices"
    )
    shape, slopes = models[0].shape, models[0].covariate_coef
    _require(0 < 8 * math.prod(shape) <= MAX_ARRAY_BYTES, f"its samples would have shape {shape}")
    for model in models:
        _require(len(model.factors) == len(shape), "its outputs differ in their number of factors")
        ranks = np.shape(model.core) if isinstance(model, Tucker) else np.shape(model.factors[0])[-1:] * len(shape)
        _require(len(ranks) == len(shape), "its core does not fit its factors")
        for factor, length, rank in zip(model.factors, shape, ranks, strict=True):
            _check_shape(factor, (length, rank), "factors")
        _check_shape(model.intercept, (), "intercept")
        _require((model.covariate_coef is None) == (slopes is None), "only some of its outputs have covariates")
        if slopes is not None:
            _check_shape(model.covariate_coef, (np.size(slopes),), "covariates' coefficients")
    _check_finite(models, "coefficients")


def _check_classes(classes: Any, outputs: int) -> None:
    _require(isinstance(classes, np.ndarray) and classes.ndim == 1, "its classes are no list of labels")
    _require(len(classes) == max(outputs, 2) and outputs != 2, f"it has {len(classes)} classes for {outputs} outputs")
    if classes.dtype.kind == "f":
        _check_finite(classes, "classes")
    _require(len(np.unique(classes)) == len(classes), "its classes repeat")


def _for_each_output(value: Any, outputs: int, name: str) -> list:
    values = [value] if outputs == 1 else value
    _require(len(values) == outputs, f"it has {name} for {len(values)} of {outputs} outputs")
    return values


def _check_tuning(estimator: Any, modes: int, outputs: int) -> None:
    for penalties in _for_each_output(estimator.penalty_, outputs, "penalties"):
        _require([type(one) for one in penalties] == [Penalty] * modes, "it lacks a penalty for each mode")
    _check_finite(estimator.penalty_, "penalty weights")
    for history in _for_each_output(estimator.history_, outputs, "histories"):
        _check_shape(history, (_ANY,), "history")
    _require(len({len(column) for column in estimator.cv_results_.values()}) <= 1, "its cv_results_ are ragged")
    for output, parts in estimator._parts.items():
        _require(output in range(outputs), f"it has an average for output {output}")
        for part in parts:
            _check_shape(indices_of(np.array(part["priors"])), (modes,), "priors")


def _check_held_out(estimator: Any, outputs: int) -> None:
    by_sample = (_ANY,) if outputs == 1 else (_ANY, outputs)
    if estimator.cv_decision_ is not None:
        _check_shape(estimator.cv_decision_, by_sample, "held-out predictions")
    if estimator._errors is not None:
        errors, has_classes = estimator._errors, is_classifier(estimator)
        _check_shape(errors, (_ANY, len(estimator.classes_)) if has_classes else by_sample, "held-out errors")
        _require(
            ((errors >= 0) | has_classes & np.isnan(errors)).all(), "some of its held-out errors are negative or NaN"
        )


def _check_limits(limits: dict[str, Any], size: int) -> None:
    entries, components = len(limits["entries"]), len(limits["variances"])
    shapes = {"mean": (entries,), "directions": (entries, components), "variances": (components,), "highest": (3,)}
    for name, shape in (shapes | {"flattest": ()}).items():
        _check_shape(limits[name], shape, "limits for unusual samples")
    _check_shape(limits["entries"], (entries,), "limits for unusual samples", "iu")
    _require(((limits["entries"] >= 0) & (limits["entries"] < size)).all(), "its limits lie outside a sample")


def _check_by_mode(vectors: Any, shape: tuple[int, ...], name: str) -> None:
    _require([np.shape(one) for one in vectors] == [(length,) for length in shape], f"its {name} do not fit the model")


def _check_kernels(kernels: dict[int, Any], shape: tuple[int, ...], outputs: int) -> None:
    _check_finite(kernels, "kernels")
    for first, part in kernels.items():
        _check_shape(part.tilt, (math.prod(shape), _ANY), "kernels")
        width = part.tilt.shape[1]
        _require(0 <= first <= outputs - width, "its kernels do not fit its outputs")
        _check_by_mode(part.slopes, shape, "kernels")
        for expansion in part.expansions:
            _check_shape(expansion.coef, (len(expansion.kernels), len(expansion.landmarks), width), "kernels")
        # The other shapes must agree for a prediction to go through.
        _check_shape(part(np.zeros((1, *shape))), (1, width), "kernels")


def _check_recipe(recipe: Recipe) -> None:
    for kept, length in zip(recipe.kept, recipe.layout.shape, strict=True):
        _require(kept.min() >= 0 and kept.max() < length, "its preparation keeps entries beyond a cube")
    count = math.prod(map(len, recipe.kept))
    _require(all(0 <= edge <= count for edge in recipe.left_out or ()), "it leaves out entries beyond a cube")
    if recipe.reference is not None:
        _require(
            len(recipe.reference) == sum(recipe.stretch_lengths), "the reference of msc needs a value for each band"
        )
    if recipe.mean is not None or recipe.scale is not None:
        mean, scale = recipe.mean or (), recipe.scale or ()
        bands = 1 if recipe.matrices else recipe.output_shape[-1]
        is_whole = len(mean) == len(scale) == bands and min(scale) > 0
        _require(is_whole, "standardising needs a mean and a positive scale for each band")


def _check_inputs(estimator: Any, shape: tuple[int, ...], outputs: int) -> None:
    counts = {"target_names_in_": outputs, "covariate_names_in_": estimator.covariate_coef_.shape[-1]}
    preparation = getattr(estimator, "preparation_", None)
    if preparation is not None:
        _check_recipe(preparation.recipe_)
        prepared = preparation.output_shape_
        _require(prepared == shape, f"its preparation gives samples of shape {prepared}, but the model takes {shape}")
    for name, count in counts.items():
        if hasattr(estimator, name):
            _check_shape(getattr(estimator, name), (count,), name, "OUT")


def check_consistent(estimator: Any) -> None:
    _require(schema.name_of(estimator) in schema.ESTIMATORS, "it holds no estimator")
    _check_models(estimator.models_)
    shape, outputs = estimator.models_[0].shape, len(estimator.models_)
    if is_classifier(estimator):
        _check_classes(estimator.classes_, outputs)
    else:
        _check_finite(estimator.delta_, "Huber thresholds")
    _check_tuning(estimator, len(shape), outputs)
    _check_held_out(estimator, outputs)
    if estimator.loadings_ is not None:
        _check_shape(estimator.loadings_, shape if outputs == 1 else (outputs, *shape), "loadings")
        _check_finite(estimator.loadings_, "loadings")
    if estimator._limits is not None:
        _check_limits(estimator._limits, math.prod(shape))
    if estimator._spreads is not None:
        _check_by_mode(estimator._spreads, shape, "spreads")
    _check_kernels(estimator._nonlinear, shape, outputs)
    _check_inputs(estimator, shape, outputs)
