"""All that is known of older saved states. The rest of the package sees only today's.

Version 1 is commit 823c443, version 2 is 4a7d9d2, and version 3 is 3bc8c6a. Until then a state was an object's
attributes, and a pickle had no version.
"""

import importlib
import sys
from types import ModuleType
from typing import Any

import numpy as np

from ...data.cube.axes import Axis
from ...data.cube.layout import Layout, real_names
from ...data.prepare.recipe import Recipe
from ...experiments.gradient import GradientTuning
from ...experiments.unrolled import UnrolledSolver
from ...solve import Loss
from ...solve.portable import _blank
from ...solve.terms import Term
from ...tensor.kernels import Expansion, Nonlinear
from ..uncertainty.result import BootstrapResult, Interval
from . import schema
from .rows import is_from_command
from .schema import VERSION, State


class _Bootstrap:
    """A pickle makes this of the four fields that a bootstrap had, and gets today's result."""

    def __new__(cls, lower: Any, upper: Any, std: Any, selected: Any) -> Any:
        unknown: State = dict.fromkeys(["congruence", "factors", "covariate_coef", "level", "_intercept"])
        return BootstrapResult(std, selected, _coef=Interval(lower, upper), **unknown)


# Where old pickles look for each name, below `nsktr_jax`. These paths stay as they are when a module moves.
_OLD_MODULES = {
    "data.axes": ["Axis"],
    "data.layout": ["Layout"],
    "data.recipe": ["Recipe"],
    "data.cube.axes": ["Axis"],
    "data.cube.layout": ["Layout"],
    "data.prepare.recipe": ["Recipe"],
    "estimators.bootstrap": ["Bootstrap"],
    "estimators.classifiers": ["KruskalClassifier", "TuckerClassifier"],
    "estimators.preparation": ["Preparation"],
    "estimators.regressors": ["KruskalRegressor", "TuckerRegressor"],
    "estimators.uncertainty.bootstrap": ["Bootstrap"],
    "solve.fitting": ["FitResult"],
    "solve.group": ["Group"],
    "solve.losses": ["Loss"],
    "solve.losses.base": ["Loss"],
    "solve.mcp": ["MCP"],
    "solve.penalty": ["Penalty"],
    "solve.portable": ["_blank"],
    "solve.prior": ["Prior"],
    "solve.scad": ["SCAD"],
    "solve.terms": ["Term"],
    "solve.terms.base": ["Term"],
    "solve.terms.group": ["Group"],
    "solve.terms.mcp": ["MCP"],
    "solve.terms.prior": ["Prior"],
    "solve.terms.scad": ["SCAD"],
    "solve.unrolled": ["UnrolledSolver"],
    "tensor.kernels": ["Expansion", "Nonlinear"],
    "tensor.models": ["Kruskal", "Tucker"],
    "tune.gradient": ["GradientTuning"],
    "tune.pure": ["TunedResult"],
}
_TODAY = schema.CLASSES | {
    "Axis": Axis,
    "Bootstrap": _Bootstrap,
    "Expansion": Expansion,
    "GradientTuning": GradientTuning,
    "Layout": Layout,
    "Loss": Loss,
    "Nonlinear": Nonlinear,
    "Recipe": Recipe,
    "Term": Term,
    "UnrolledSolver": UnrolledSolver,
    "_blank": _blank,
}

# Versions 2 and 3 gave a prior as an index into this list. A user's own had -1.
_PRIORS = (
    "all entries alike",
    "entries standardised",
    "correlations removed",
    "correlations halved",
    "strong directions favoured",
    "smooth in fine detail",
    "smooth",
    "smooth in broad strokes",
    "pooled",
    "given",
)
# The attributes that version 4 gives another name.
_RENAMED = {
    "models_": "models",
    "penalty_": "fitted_penalty",
    "delta_": "fitted_delta",
    "classes_": "classes",
    "history_": "history",
    "converged_": "converged",
    "cv_results_": "cv_results",
    "cv_decision_": "cv_decision",
    "metadata_": "metadata",
    "preparation_": "preparation",
    "recipe_": "recipe",
    "n_features_in_": "feature_count",
    "feature_names_in_": "feature_names",
    "target_names_in_": "target_names",
    "covariate_names_in_": "covariate_names",
    "_joint": "joint",
    "_parts": "parts",
    "_errors": "errors",
    "_limits": "limits",
    "_spreads": "spreads",
    "_nonlinear": "kernels",
}
_PLAIN_AXIS = {"name": None, "coordinates": None, "unit": None, "spectral": False, "spacing": None, "labels": None}
# What a recipe did before it had each of these steps.
_LATER_STEPS = {
    "unit": None,
    "matrices": False,
    "variable": None,
    "band_axis": None,
    "preprocess": None,
    "reference": None,
    "left_out": None,
    "calibration": None,
    "rows": None,
    "columns": None,
    "by_wavelength": False,
    "interpolate": False,
    "mask": None,
    "pool": None,
}


def check_version(version: int, subject: str) -> None:
    if version > VERSION:
        raise ValueError(
            f"{subject} has format version {version}, newer than this nsktr-jax reads (up to {VERSION}). "
            "Upgrade nsktr-jax."
        )


def upgraded(version: int, name: str, state: State) -> State:
    """Today's state of an object of this kind. Any public objects within it are today's already."""
    if version <= 1:
        state = _from_version_1(state)
    if version <= 3:
        state = _from_version_3(name, state)
    return state


def _from_version_1(state: State) -> State:
    """It knew stored values only, and kept the command's preparation among the metadata."""
    if not is_from_command(state.get("metadata_")):
        return state
    recipe = state["metadata_"]["preparation"]
    axes: list[State] = [_PLAIN_AXIS] * len(recipe["shape"])
    if recipe["wavelengths"] is not None:
        axes[-1] = _PLAIN_AXIS | {"coordinates": recipe["wavelengths"], "spectral": True}
    preparation = {name: recipe[name] for name in ("bands", "fill", "size", "resample")}
    preparation |= {"standardize": recipe["mean"] is not None, "preprocess": None, "memory": None, "verbose": False}
    preparation["recipe_"] = recipe | {"axes": axes, "stored": True}
    return state | {"preparation_": schema.from_state("Preparation", upgraded(2, "Preparation", preparation))}


def _from_version_3(name: str, state: State) -> State:
    """Versions 2 and 3 saved an older model again with its gaps, so any of them may lack what version 1 did."""
    state = {_RENAMED.get(key, key): value for key, value in state.items()}
    if name in schema.ESTIMATORS:
        state = {"nonlinear": False, "values": None, "outer_folds": "auto"} | state
        return _fitted_estimator(state) if "models" in state else state
    if name == "Preparation":
        state = {"values": None, "interpolate": False, "mask": None, "pool": None} | state
        return _fitted_preparation(state) if "recipe" in state else state
    if name in ("FitResult", "TunedResult"):
        state = {"loss": None, "penalty": None, "has_intercept": True} | state
    if name == "TunedResult":
        unknown = dict.fromkeys(["ends_path", "held_out", "errors", "is_joint", "averages"])
        return state | unknown | {"rank": _rank(state["model"])}
    if name == "Penalty":
        return {"terms": ()} | state
    if name == "Prior":
        return state | {"kind": {"name": _prior_names(state["kind"])}}
    return state


def _rank(model: Any) -> np.ndarray:
    """With the axes of any batch of models."""
    ranks = np.array([factor.shape[-1] for factor in model.factors], np.int32)
    rank = ranks if hasattr(model, "core") else ranks[0]
    return np.broadcast_to(rank, model.factors[0].shape[:-2] + rank.shape)


def _prior_names(indices: Any) -> Any:
    if isinstance(indices, int):
        return _PRIORS[indices]
    return np.asarray(np.array(_PRIORS)[np.asarray(indices, int)])


def _as_dict(value: Any) -> State:
    """A file has a dict where a pickle has an object of a private class."""
    return value if isinstance(value, dict) else vars(value)


def _fitted_preparation(state: State) -> State:
    recipe: State = _LATER_STEPS | _as_dict(state["recipe"])
    if "layout" in recipe:
        recipe |= _as_dict(recipe["layout"])
    recipe["axes"] = [
        {key: tuple(value) if isinstance(value, list) else value for key, value in _as_dict(axis).items()}
        for axis in recipe["axes"]
    ]
    # Names were kept whoever made them up, and a unit that a file did not give was guessed.
    recipe["axes"] = [axis | {"labels": real_names(axis["labels"])} for axis in recipe["axes"]]
    recipe["guesses_units"] = True
    return state | {"recipe": recipe, "feature_count": recipe["shape"][0]}


def _named_part(part: State) -> State:
    named = {key: part[key] for key in ("rank", "multinomial", "strength", "share", "mixing")}
    return named | {"priors": _prior_names(part["kinds"]).tolist(), "is_cut": part.get("is_cut", False)}


def _fitted_estimator(state: State) -> State:
    state = {"parts": {}, "errors": None, "limits": None, "spreads": None, "kernels": {}, "loadings": None} | state
    if "classes" not in state:
        state["widens"] = False
    elif state["errors"] is not None:
        # All classes had one limit, so each gets the errors of all.
        state["errors"] = np.repeat(state["errors"][:, None], len(state["classes"]), 1)
    # Before version 3, only classes under learned priors were one model.
    state.setdefault("joint", bool(state["parts"]) and len(state.get("classes", ())) > 2)
    state["parts"] = {output: [*map(_named_part, parts)] for output, parts in state["parts"].items()}
    state["kernels"] = {
        output: _as_dict(part) | {"expansions": [*map(_as_dict, _as_dict(part)["expansions"])]}
        for output, part in state["kernels"].items()
    }
    if state["limits"] is not None and len(state["limits"]["highest"]) == 2:
        # Version 2 had no limit of brightness.
        state["limits"] = state["limits"] | {"highest": np.append(state["limits"]["highest"], np.inf)}
    # Every fit since version 2 has had a profile. Those before it knew only stored values.
    if state.pop("_profile", None) is None and "preparation" not in state:
        state["values"] = "stored"
    if state.get("preparation") is not None and "feature_names" in state:
        state["preparation"].feature_names_in_ = state["feature_names"]
    if is_from_command(state["metadata"]):
        later: State = {"peers": {}, "scene_size": None, "map": None, "legend": ({}, {}), "summary": None}
        later |= {"masks": [], "pictures": []}
        state["metadata"] = later | state["metadata"]
    return state


def upgraded_content(version: int, content: Any) -> Any:
    """A model file's JSON, with the tags of `encoding.py`. Each state within it is still of its own version."""
    if version > 3:
        return content
    attributes = dict(content["parameters"]["dict"]) | dict(content["fitted"]["dict"])
    return _retagged({content["estimator"]: attributes})


def _retagged(value: Any) -> Any:
    if isinstance(value, list):
        return [_retagged(item) for item in value]
    if not isinstance(value, dict):
        return value
    [(tag, content)] = value.items()
    if isinstance(content, dict):
        content = {key: _retagged(item) for key, item in content.items()}
    else:
        content = _retagged(content)
    if tag in ("Nonlinear", "Expansion"):
        return {"dict": [list(item) for item in content.items()]}
    if tag == "Preparation":
        parameters, recipe = content
        return {tag: dict(parameters["dict"]) | {"recipe_": recipe}}
    if tag == "objects":
        objects = np.array(content, object)
        return {tag: [list(objects.shape), objects.ravel().tolist()]}
    return {tag: content}


def _was_ours(name: str, attribute: str) -> bool:
    """Whether the library set this attribute of an old pickle, and not its user or scikit-learn."""
    entries = schema.ENTRIES[name]
    if attribute in _RENAMED:
        return _RENAMED[attribute] in entries
    return attribute == "_profile" or entries.get(attribute) == attribute


def _set_attributes(instance: Any, attributes: dict[str, Any]) -> None:
    """An old pickle hands all its attributes to a blank object. A new one has restored the state by now."""
    name = schema.name_of(instance)
    assert name is not None
    if not vars(instance):
        ours = {key: value for key, value in attributes.items() if _was_ours(name, key)}
        others = {key: value for key, value in attributes.items() if key not in ours}
        attributes = others | schema.to_attributes(name, upgraded(3, name, ours))
    vars(instance).update(attributes)


def _module_at(path: str) -> ModuleType:
    """The module, or an empty one in its place if it has gone."""
    try:
        return importlib.import_module(path)
    except ModuleNotFoundError:
        _module_at(path.rpartition(".")[0])
        return sys.modules.setdefault(path, ModuleType(path))


def accept_old_pickles() -> None:
    for path, names in _OLD_MODULES.items():
        module = _module_at(f"nsktr_jax.{path}")
        for name in names:
            vars(module).setdefault(name, _TODAY[name])
    for kind in schema.CLASSES.values():
        kind.__setstate__ = _set_attributes
