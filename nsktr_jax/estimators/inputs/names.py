"""The labels that data frames carry: the names of their columns, and their indexes."""

import itertools
import warnings
from typing import Any

import numpy as np

ATTRIBUTES = {"X": "feature_names_in_", "y": "target_names_in_", "covariates": "covariate_names_in_"}
_LISTED = 5


def _names(values: Any, argument: str) -> list[str] | None:
    columns = list(getattr(values, "columns", ()))
    if argument == "covariates" and not columns and hasattr(values, "to_frame") and getattr(values, "name", None):
        columns = [values.name]
    # Frames that were given no names number their columns, and a lone target cannot be mistaken for another.
    if not any(isinstance(name, str) for name in columns) or (argument == "y" and len(columns) == 1):
        return None
    return list(map(str, columns))


def record(estimator: Any, **arguments: Any) -> None:
    """Keep the column names of X, y and covariates on the estimator, and drop those of an earlier fit."""
    for argument, values in arguments.items():
        vars(estimator).pop(ATTRIBUTES[argument], None)
        if (names := _names(values, argument)) is not None:
            setattr(estimator, ATTRIBUTES[argument], np.array(names, object))


def _listed(title: str, names: set[str]) -> str:
    shown = sorted(names)[:_LISTED] + ["..."] * (len(names) > _LISTED)
    return f"{title}:\n" + "".join(f"- {name}\n" for name in shown) if names else ""


def column_order(estimator: Any, values: Any, argument: str) -> list[int] | slice:
    """Which columns to take for the order of the fit. X's must be in that order already, as in scikit-learn."""
    if not hasattr(estimator, ATTRIBUTES[argument]):
        return slice(None)
    fitted, given = list(getattr(estimator, ATTRIBUTES[argument])), _names(values, argument)
    if given is None or given == fitted:
        return slice(None)
    if argument != "X" and sorted(given) == sorted(set(fitted)) == sorted(fitted):
        return [given.index(name) for name in fitted]
    # The words are scikit-learn's, whose checks look for them.
    noun = ATTRIBUTES[argument].split("_")[0]
    subject = f"{noun.capitalize()} names"
    details = _listed(f"{subject} unseen at fit time", set(given) - set(fitted))
    details += _listed(f"{subject} seen at fit time, yet now missing", set(fitted) - set(given))
    details = details or f"{subject} must be in the same order as they were in fit.\n"
    raise ValueError(f"The {noun} names should match those that were passed during fit.\n{details}")


def width_note(estimator: Any, shape: tuple[int, ...], fitted: tuple[int, ...]) -> str:
    """What scikit-learn's checks look for in the error, if vectors have another length than the fitted ones."""
    if len(shape) == len(fitted) == 1 and shape != fitted:
        return f" X has {shape[0]} features, but {type(estimator).__name__} is expecting {fitted[0]} features as input."
    return ""


def input_features(transformer: Any, given: Any) -> np.ndarray:
    """The names of a transformer's input columns, by the rules of scikit-learn and in its words."""
    fitted, count = getattr(transformer, "feature_names_in_", None), transformer.n_features_in_
    if given is None:
        return np.array([f"x{index}" for index in range(count)], object) if fitted is None else fitted
    if fitted is not None and not np.array_equal(given, fitted):
        raise ValueError("input_features is not equal to feature_names_in_.")
    if len(given) != count:
        raise ValueError(f"input_features should have length equal to number of features ({count}), got {len(given)}.")
    return np.asarray(given, object)


def copy_features(source: Any, target: Any) -> None:
    """Let the target expect the columns of X that the source does."""
    vars(target).pop(name := ATTRIBUTES["X"], None)
    if hasattr(source, name):
        setattr(target, name, getattr(source, name))


def check_indexes(**arguments: Any) -> None:
    """Warn if pandas objects list the same rows in different orders."""
    indexes = {
        name: frame.index for name, frame in arguments.items() if hasattr(getattr(frame, "index", None), "equals")
    }
    for (name, index), (other_name, other) in itertools.combinations(indexes.items(), 2):
        if len(index) == len(other) and not index.equals(other) and set(index) == set(other):
            warnings.warn(
                f"The indexes of {name} and {other_name} hold the same labels in another order, but rows are paired "
                f"by position. To pair them by label, pass {other_name}.loc[{name}.index].",
                UserWarning,
                stacklevel=3,
            )
            return
