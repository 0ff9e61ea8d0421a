"""The saved state of each public object: a dict of plain values, arrays and other public objects.

Model files and pickles both hold these states, so the names below are a file format. To change one, or what it
means, raise `VERSION` and add a step to `migrations.py`.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from ...data.cube.axes import Axis
from ...data.cube.layout import Layout
from ...data.prepare.recipe import Recipe
from ...solve import MCP, SCAD, FitResult, Group, Penalty, Prior
from ...solve.losses import Huber, Logistic, Multinomial, Poisson, Quantile, Squared
from ...solve.terms.prior import indices_of, names_of
from ...tensor.kernels import Expansion, Nonlinear
from ...tensor.models import Kruskal, Tucker
from ...tensor.outputs import MultiOutput
from ...tune.result import TunedResult
from ..classifiers import KruskalClassifier, TuckerClassifier
from ..preparation import Preparation
from ..regressors import KruskalRegressor, TuckerRegressor

VERSION = 4

State = dict[str, Any]

ESTIMATORS: dict[str, Any] = {
    "KruskalRegressor": KruskalRegressor,
    "TuckerRegressor": TuckerRegressor,
    "KruskalClassifier": KruskalClassifier,
    "TuckerClassifier": TuckerClassifier,
}
PYTREES: dict[str, Any] = {
    "Kruskal": Kruskal,
    "Tucker": Tucker,
    "MultiOutput": MultiOutput,
    "Penalty": Penalty,
    "Group": Group,
    "SCAD": SCAD,
    "MCP": MCP,
    "Prior": Prior,
    **{loss.__name__: loss for loss in (Squared, Logistic, Multinomial, Poisson, Huber, Quantile)},
    "FitResult": FitResult,
    "TunedResult": TunedResult,
}
CLASSES: dict[str, Any] = ESTIMATORS | PYTREES | {"Preparation": Preparation}


def _unrenamed(*names: str) -> dict[str, str]:
    return {name: name for name in names}


_ESTIMATOR = {
    **_unrenamed("rank", "penalty", "nonneg", "fit_intercept", "random_state", "nonlinear", "cv", "search"),
    "outer_folds": "outer_folds",
    **_unrenamed("rank_criterion", "max_sweeps", "tol", "values", "memory", "devices", "checkpoint", "verbose"),
    "models": "models_",
    "loadings": "loadings_",
    "fitted_penalty": "penalty_",
    "history": "history_",
    "converged": "converged_",
    "cv_results": "cv_results_",
    "cv_decision": "cv_decision_",
    "metadata": "metadata_",
    "joint": "_joint",
    "parts": "_parts",
    "errors": "_errors",
    "limits": "_limits",
    "spreads": "_spreads",
    "kernels": "_nonlinear",
    "preparation": "preparation_",
    "feature_names": "feature_names_in_",
    "target_names": "target_names_in_",
    "covariate_names": "covariate_names_in_",
}
_REGRESSOR = _ESTIMATOR | _unrenamed("loss", "quantile", "delta") | {"fitted_delta": "delta_", "widens": "_widens"}
_CLASSIFIER = _ESTIMATOR | _unrenamed("class_weight") | {"classes": "classes_"}
_RESULT = _unrenamed("model", "objective", "history", "sweeps", "converged", "loss", "penalty", "has_intercept")
_TUNING = _unrenamed("losses", "ends_path", "rank", "held_out", "errors", "is_joint") | {"averages": "_averages"}

# For each kind of object, the entries of its state, and the attribute that holds each in memory.
ENTRIES = {
    "KruskalRegressor": _REGRESSOR,
    "TuckerRegressor": _REGRESSOR,
    "KruskalClassifier": _CLASSIFIER,
    "TuckerClassifier": _CLASSIFIER,
    "Preparation": {
        **_unrenamed("bands", "fill", "resample", "standardize", "preprocess", "size", "values", "memory", "verbose"),
        **_unrenamed("interpolate", "mask", "pool"),
        "recipe": "recipe_",
        "feature_count": "n_features_in_",
        "feature_names": "feature_names_in_",
    },
    "Kruskal": _unrenamed("factors", "intercept", "covariate_coef"),
    "Tucker": _unrenamed("factors", "core", "intercept", "covariate_coef"),
    "MultiOutput": _unrenamed("models"),
    "Penalty": _unrenamed("l1", "tv", "ridge", "smooth", "nonneg", "terms"),
    "Group": _unrenamed("weight"),
    "SCAD": _unrenamed("weight", "gamma", "curvature"),
    "MCP": _unrenamed("weight", "gamma", "curvature"),
    "Prior": _unrenamed("weight", "scale", "basis", "gains", "kind"),
    **{loss: {} for loss in ("Squared", "Logistic", "Multinomial", "Poisson")},
    "Huber": _unrenamed("delta"),
    "Quantile": _unrenamed("quantile", "width"),
    "FitResult": _RESULT,
    "TunedResult": _RESULT | _TUNING,
}
# A fitted object has these only if its training data told them.
OPTIONAL = {"preparation", "feature_names", "target_names", "covariate_names"}

_LAYOUT = ("shape", "unit", "guesses_units")
_AXIS = ("name", "coordinates", "unit", "spectral", "spacing", "labels")
_STEPS = (
    *("variable", "band_axis", "stored", "calibration", "matrices", "rows", "columns", "bands", "left_out", "fill"),
    *("preprocess", "by_wavelength", "reference", "size", "resample", "mean", "scale", "interpolate", "mask", "pool"),
)
_KERNELS = ("centre", "tilt", "slopes", "share")
_EXPANSION = ("scale", "matrices", "landmarks", "kernels", "coef")
# A recipe lists the indices of each axis, so a damaged length must not get that far.
_LONGEST_AXIS = 10**7


def _attributes(holder: Any, names: Iterable[str]) -> State:
    return {name: getattr(holder, name) for name in names}


def _entries(state: State, names: Iterable[str]) -> State:
    return {name: state[name] for name in names}


def _recipe_state(recipe: Recipe) -> State:
    layout = recipe.layout
    axes = [_attributes(axis, _AXIS) for axis in layout.axes]
    return {"axes": axes} | _attributes(layout, _LAYOUT) | _attributes(recipe, _STEPS)


def _recipe(state: State) -> Recipe:
    if max(state["shape"]) > _LONGEST_AXIS:
        raise ValueError(f"the preparation takes cubes of shape {state['shape']}, which is too large")
    axes = tuple(Axis(**_entries(axis, _AXIS)) for axis in state["axes"])
    return Recipe(Layout(axes=axes, **_entries(state, _LAYOUT)), **_entries(state, _STEPS))


def _kernels_state(kernels: Mapping[int, Nonlinear]) -> dict[int, State]:
    return {
        output: _attributes(part, _KERNELS) | {"expansions": [_attributes(one, _EXPANSION) for one in part.expansions]}
        for output, part in kernels.items()
    }


def _kernels(states: Mapping[int, State]) -> dict[int, Nonlinear]:
    kernels = {}
    for output, state in states.items():
        expansions = [Expansion(**_entries(one, _EXPANSION)) for one in state["expansions"]]
        kernels[output] = Nonlinear(expansions=expansions, **_entries(state, _KERNELS))
    return kernels


def _kind_state(kind: Any) -> Any:
    """A pytree may hold anything in place of a prior's index, such as a mask or a tangent. That stays as it is."""
    try:
        return {"name": names_of(kind)}
    except (TypeError, ValueError):
        return kind


def _kind(state: Any) -> Any:
    return indices_of(state["name"]) if isinstance(state, dict) else state


# The entries that have another form in memory: the way into the state, and the way back.
_TO_STATE: dict[str, Any] = {"recipe": _recipe_state, "kernels": _kernels_state, "kind": _kind_state}
_FROM_STATE: dict[str, Any] = {"recipe": _recipe, "kernels": _kernels, "kind": _kind}


def name_of(instance: Any) -> str | None:
    """The kind of public object that this is, or that its class derives from."""
    names = {kind: name for name, kind in CLASSES.items()}
    return next((names[kind] for kind in type(instance).__mro__ if kind in names), None)


def to_state(name: str, attributes: Mapping[str, Any]) -> State:
    """The state of an object with these attributes. One that is not fitted has only its parameters."""
    state = {entry: attributes[attribute] for entry, attribute in ENTRIES[name].items() if attribute in attributes}
    return state | {entry: convert(state[entry]) for entry, convert in _TO_STATE.items() if entry in state}


def to_attributes(name: str, state: State) -> dict[str, Any]:
    state = state | {entry: convert(state[entry]) for entry, convert in _FROM_STATE.items() if entry in state}
    return {ENTRIES[name][entry]: value for entry, value in state.items()}


def from_state(name: str, state: State, subclass: type | None = None) -> Any:
    """No constructor runs: a pytree may hold values that it would refuse, such as a penalty's negative gradient."""
    instance = object.__new__(subclass or CLASSES[name])
    vars(instance).update(to_attributes(name, state))
    return instance
