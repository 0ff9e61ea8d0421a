"""Checks on what the estimators are given."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from jax import Array

from ...data.disk.chunks import in_chunks
from ...data.samples.footprints import Footprints
from ...data.samples.on_disk import watched
from ...solve.arguments import check_finite, check_range, check_samples, check_weights, one_per_sample
from ...tensor.meshes import with_auto_axes
from ...tensor.missing import check_present
from ...tune.folds import Folds

# Of the samples, that no fold can predict.
_HARMLESS_SHARE = 0.05


class Data(NamedTuple):
    """Checked input. X stays where it was, `responses` has a column per output, and patches have `footprints`."""

    X: Any
    responses: np.ndarray
    weights: np.ndarray
    covariates: np.ndarray
    groups: np.ndarray | None
    classes: np.ndarray | None
    footprints: Footprints | None = None


def as_numbers(values: Any, name: str) -> np.ndarray:
    if scipy.sparse.issparse(values):
        raise TypeError(f"{name} is sparse, but dense data is required. Convert it with .toarray().")
    check_present(values, name)
    try:
        array = np.asarray(values)
    except ValueError:
        shapes = [np.shape(sample) for sample in values]
        odd = next(index for index, shape in enumerate(shapes) if shape != shapes[0])
        raise ValueError(f"Sample {odd} of {name} has shape {shapes[odd]}, but sample 0 has {shapes[0]}.") from None
    if array.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} has type {array.dtype}.")
    try:
        return array if array.dtype.kind in "biuf" else array.astype(float)
    except ValueError as error:
        raise ValueError(f"{name} must hold numbers: {error}.") from None


def as_samples(X: Any) -> Any:
    """X as an array. One that lives on disk or on a device stays there."""
    in_place = isinstance(X, np.memmap | Array) or (hasattr(X, "chunks") and hasattr(X, "dtype"))
    if not (in_place and X.dtype.kind in "biuf"):
        X = as_numbers(X, "X")
    check_samples(tuple(X.shape))
    return watched(with_auto_axes(X))


def scan(X: Any, dtype: Any, memory: int | None, *watchers: Callable[[int, np.ndarray], object]) -> None:
    """Check in one pass that X is finite, and show each chunk, with the index of its first row, to the watchers."""
    if X.dtype.kind != "f" and not watchers:
        return
    for first, chunk in in_chunks(X, memory):
        check_finite(chunk, "X", first)
        check_range(chunk, "X", dtype)
        for watch in watchers:
            watch(first, chunk)


def check_length(values: Any, count: int, name: str) -> None:
    if np.ndim(values) == 0 or len(values) != count:
        raise ValueError(f"X has {count} samples, but {name} has shape {np.shape(values)}.")


def as_weights(weights: Any, count: int) -> np.ndarray:
    if weights is None:
        return np.ones(count)
    weights = as_numbers(weights, "sample_weight").astype(float)
    weights = np.full(count, weights) if weights.ndim == 0 else one_per_sample(weights, count, "sample_weight")
    check_weights(weights)
    return weights


def as_covariates(covariates: Any, count: int) -> np.ndarray:
    if covariates is None:
        return np.zeros((count, 0))
    covariates = as_numbers(covariates, "covariates").astype(float)
    check_length(covariates, count, "covariates")
    if covariates.ndim > 2:
        raise ValueError(f"covariates must have shape (samples, columns), but has shape {covariates.shape}.")
    check_finite(covariates, "covariates")
    return covariates.reshape(count, -1)


def as_groups(groups: Any, count: int) -> np.ndarray | None:
    if groups is None:
        return None
    check_present(groups, "groups")
    groups = one_per_sample(np.asarray(groups), count, "groups")
    check_finite(groups, "groups")
    return groups.astype(str) if groups.dtype == object else groups


def warn_of_unseen_classes(folds: Folds, fair: Folds, classes: np.ndarray, weights: np.ndarray) -> None:
    """No fold is tested on a class that it never saw, so the held-out scores say nothing of such samples."""
    unseen = folds.test.any(0) & ~fair.test.any(0) & (weights > 0)
    if weights[unseen].sum() > _HARMLESS_SHARE * weights.sum():
        warnings.warn(
            f"A fold holds out classes that it has no sample of to train on: {np.unique(classes[unseen]).tolist()}. "
            "Those samples are not scored. Give each class several groups, or leave these out.",
            UserWarning,
            stacklevel=5,
        )


def check_choice(value: Any, allowed: tuple[str, ...], name: str) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")
    return value


def asks_for_kernels(nonlinear: Any, loss: Any, intercept: bool) -> bool:
    if not isinstance(nonlinear, bool | np.bool_):
        raise ValueError(f"nonlinear must be True or False, not {nonlinear!r}.")
    if nonlinear and not (isinstance(loss, str) and loss == "squared"):
        raise ValueError(f"nonlinear=True fits kernels by least squares, so it cannot take loss={loss!r}.")
    if nonlinear and not intercept:
        raise ValueError("nonlinear=True centres its kernels, so it cannot take fit_intercept=False.")
    return bool(nonlinear)
