"""Brings the samples that a fitted estimator is given into the form that it was trained on."""

import warnings
from typing import Any

import numpy as np

from ..data.cube import Cube
from ..data.cube_sets import Cubes, CubeStack, from_files
from ..data.gather import for_one_pass
from ..data.layout import Layout
from ..data.recipe import Recipe
from .preparation import Preparation, as_cubes

# How many samples, and how many numbers at most, are looked at to tell in which form samples are.
_GLANCE, _GLANCE_NUMBERS = 16, 2**22


def _glance(X: Any) -> np.ndarray:
    return np.asarray(X[: max(1, min(_GLANCE, _GLANCE_NUMBERS // int(np.prod(X.shape[1:]))))], float)


def _profile(X: Any) -> np.ndarray:
    """The mean size of the first samples' entries at each index of each axis."""
    sizes = abs(np.nan_to_num(_glance(X)))
    axes = [axis for axis in range(1, sizes.ndim) if sizes.shape[axis] > 1] or [1]
    return np.concatenate([np.moveaxis(sizes, axis, 0).reshape(sizes.shape[axis], -1).mean(1) for axis in axes])


def remember(estimator: Any, preparation: Preparation | None, X: Any) -> None:
    """Keep what the training samples' files said or, for a plain array, how it looked."""
    vars(estimator).pop("preparation_", None)
    estimator._profile = _profile(X)
    if preparation is not None:
        estimator.preparation_ = preparation


def _wants_stored_values(estimator: Any, cubes: Cubes, scene: bool) -> bool:
    """Whether a model of plain arrays was fitted on what `read_cube` gives, and not on what `open_cube` does."""
    if not hasattr(estimator, "_profile"):
        return True  # it is from a release that knew no other
    if cubes.is_plain:
        return False

    def distance(read: list[Cube]) -> float:
        same_shape = [cube.values for cube in read if cube.shape == read[0].shape]
        if scene:  # a strip of one has another shape than a patch, so only the sizes of their values compare
            return float(abs(np.log(abs(np.nan_to_num(same_shape)).mean() / estimator._profile.mean() + 1e-300)))
        found = _profile(np.stack(same_shape))
        return float(np.linalg.norm(found - estimator._profile)) if len(found) == len(estimator._profile) else np.inf

    first = range(min(len(cubes), _GLANCE, max(1, _GLANCE_NUMBERS // estimator.coef_.size)))
    stored = distance([*map(cubes.stored_cube, first)]) < distance([*map(cubes.cube, first)]) / 2
    if not stored:
        warnings.warn(
            "The model was fitted on plain arrays, so it is taken to expect physical units and standard orientation, "
            "as `open_cube` gives them. Fit on the X of `read_dataset` to leave no doubt.",
            stacklevel=2,
        )
    return stored


def recipe_for(estimator: Any, cubes: Cubes, scene: bool = False) -> Recipe:
    if (preparation := getattr(estimator, "preparation_", None)) is not None:
        return preparation.recipe_
    return Recipe(Layout(estimator.models_[0].shape), stored=_wants_stored_values(estimator, cubes, scene))


def _looks_standardised(X: Any, recipe: Recipe) -> bool:
    """Standardised values have both signs and a mean square near 1; standardising them again would give far more."""
    values = np.nan_to_num(_glance(X))
    again = (values - np.array(recipe.mean)) / np.array(recipe.scale)
    return bool(
        (values < 0).mean() > 0.05 and 4 * max((values**2).mean(), 1) < (again**2).mean() and abs(values).mean() < 3
    )


def _is_prepared(X: Any, recipe: Recipe) -> bool:
    """Whether an array that says nothing of itself has been through the recipe already."""
    shape, raw = tuple(getattr(X, "shape", ())[1:]), recipe.layout.shape
    if shape != recipe.output_shape:
        return False
    raw = raw[:-1] if recipe.matrices else raw
    could_be_raw = shape == raw or (recipe.size is not None and recipe.resample == 1 and recipe.bands is None)
    if recipe.mean is None or recipe.preprocess is not None:
        return not could_be_raw
    standardised = _looks_standardised(X, recipe)
    if could_be_raw and standardised:
        warnings.warn("X looks standardised already, so the model's own preparation is skipped.", stacklevel=2)
    if not could_be_raw and abs(np.nan_to_num(_glance(X))).mean() > 3:
        warnings.warn(
            "X has the shape of prepared samples and is used as it is, but it does not look standardised. "
            f"Give the model samples of shape {raw}, and it prepares them itself.",
            stacklevel=2,
        )
    return standardised or not could_be_raw


def prepared_for(estimator: Any, X: Any, repeatedly: bool = False) -> Any:
    """X after the estimator's own preparation, if it has one, to be read once or `repeatedly`."""
    if (cubes := from_files(X)) is None:
        if (preparation := getattr(estimator, "preparation_", None)) is None:
            return X
        cubes = as_cubes(X)
        shaped = cubes.samples.stored if isinstance(cubes, CubeStack) else np.asarray(X[0])[np.newaxis]
        if _is_prepared(shaped, preparation.recipe_):
            return X
    recipe = recipe_for(estimator, cubes)
    return (
        Preparation(memory=estimator.memory).following(recipe).transform(X)
        if repeatedly
        else for_one_pass(cubes, recipe)
    )
