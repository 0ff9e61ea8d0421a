"""Brings the samples that a fitted estimator is given into the form that it was trained on."""

import warnings
from typing import Any

import numpy as np

from ..data.cube.layout import Layout
from ..data.cube.record import Cube
from ..data.prepare.gather import for_one_pass
from ..data.prepare.recipe import Recipe
from ..data.samples.chunks import in_chunks
from ..data.samples.collection import Samples, from_files
from .inputs import names
from .preparation import Preparation, as_cubes
from .saving.released import as_expected, as_stored, is_plain

# How many samples, and how many numbers at most, are looked at to tell what an array is like.
_FIRST_SAMPLES, _FIRST_NUMBERS = 16, 2**22


def _first_samples(X: Any) -> np.ndarray:
    return np.asarray(X[: max(1, min(_FIRST_SAMPLES, _FIRST_NUMBERS // int(np.prod(X.shape[1:]))))], float)


def _profile(X: Any) -> np.ndarray:
    """The mean size of the first samples' entries at each index of each axis."""
    sizes = abs(np.nan_to_num(_first_samples(X)))
    axes = [axis for axis in range(1, sizes.ndim) if sizes.shape[axis] > 1] or [1]
    return np.concatenate([np.moveaxis(sizes, axis, 0).reshape(sizes.shape[axis], -1).mean(1) for axis in axes])


def remember(estimator: Any, preparation: Preparation | None, X: Any) -> None:
    """Keep what the training samples' files said or, for a plain array, how it looked."""
    vars(estimator).pop("preparation_", None)
    estimator._profile = _profile(X)
    if preparation is not None:
        estimator.preparation_ = preparation


def _wants_stored_values(estimator: Any, cubes: Samples, scene: bool) -> bool:
    """Whether a model of plain arrays was fitted on what `read_cube` gives, and not on what `open_cube` does."""
    if not hasattr(estimator, "_profile"):
        return True  # it is from a release that knew no other
    if is_plain(cubes):
        return False

    def distance(cube: Cube) -> float:
        if scene:  # a strip of one has another shape than a patch, so only the sizes of their values compare
            return float(abs(np.log(abs(np.nan_to_num(cube.values)).mean() / estimator._profile.mean() + 1e-300)))
        found = _profile(cube.values[np.newaxis])
        return float(np.linalg.norm(found - estimator._profile)) if len(found) == len(estimator._profile) else np.inf

    bare = as_stored(cubes)
    # Each cube speaks for itself, unless it reads the same in both ways.
    distances = ((index, distance(bare.cube(index)), distance(cubes.cube(index))) for index in range(len(cubes)))
    wishes = {stored < physical / 2: index for index, stored, physical in distances if stored != physical}
    if len(wishes) > 1:
        raise ValueError(
            f"The model was fitted on plain arrays. {cubes.name(wishes[True])} resembles them as it is stored, but "
            f"{cubes.name(wishes[False])} does not. Pass arrays, or fit on the X of `read_dataset`."
        )
    if True not in wishes:
        warnings.warn(
            "The model was fitted on plain arrays, so it is taken to expect physical units and standard orientation, "
            "as `open_cube` gives them. Fit on the X of `read_dataset` to leave no doubt.",
            stacklevel=2,
        )
    return True in wishes


def recipe_for(estimator: Any, cubes: Samples, scene: bool = False) -> Recipe:
    if (preparation := getattr(estimator, "preparation_", None)) is not None:
        return preparation.recipe_
    return Recipe(Layout(estimator.models_[0].shape), stored=_wants_stored_values(estimator, cubes, scene))


def _standardised_already(samples: np.ndarray, recipe: Recipe) -> np.ndarray:
    """For each sample by itself, whether it may have been standardised, and whether that is beyond doubt: (N, 2)."""
    mean, scale = np.array(recipe.mean), np.array(recipe.scale)
    values = np.asarray(samples, float).reshape(len(samples), -1, len(mean))
    size, again = (np.sqrt((part**2).mean((1, 2))) for part in (values, (values - mean) / scale))
    usual = np.sqrt((mean**2 + scale**2).mean())
    # Standardised values are fractions near 1, and standardising them again would give far more.
    possible = (size > 0.01) & (size < 5) & (again > 2 * np.maximum(size, 1)) & (values % 1 != 0).any((1, 2))
    # No lamp or artefact changes a sample's size thirty times, or turns bands that are always positive negative.
    turned = ((values * mean < 0) & (abs(mean) > 2 * scale)).mean((1, 2)) > 0.05
    return np.stack([possible, possible & ((usual > 30) | (size > 30 * usual) | (turned & (size > 0.1)))], 1)


def _prepared_already(X: Any, recipe: Recipe) -> np.ndarray:
    """Which samples of an array of the prepared shape, which says nothing of itself, have been through the recipe."""
    shape, raw = tuple(X.shape[1:]), recipe.layout.shape[: -1 if recipe.matrices else None]
    could_be_raw = shape == raw or (recipe.size is not None and recipe.resample == 1 and recipe.bands is None)
    is_standardised = recipe.mean is not None and recipe.preprocess is None
    if could_be_raw and not is_standardised:
        return np.zeros(X.shape[0], bool)
    if not could_be_raw:
        if is_standardised and abs(np.nan_to_num(_first_samples(X))).mean() > 3:
            warnings.warn(
                "X has the shape of prepared samples and is used as it is, but it does not look standardised. "
                f"Give the model samples of shape {raw}, and it prepares them itself.",
                stacklevel=2,
            )
        return np.ones(X.shape[0], bool)
    with np.errstate(all="ignore"):
        possible, sure = np.concatenate([_standardised_already(chunk, recipe) for _, chunk in in_chunks(X)]).T
    if sure.all():
        warnings.warn("X looks standardised already, so the model's own preparation is skipped.", stacklevel=2)
    elif possible.any():
        warnings.warn(
            f"Of the {len(sure)} samples of X, {sure.sum()} look standardised already and are used as they are, and "
            f"{(possible & ~sure).sum()} more may be. All others are standardised by the model. To give it prepared "
            "samples only, set its preparation_ to None.",
            stacklevel=2,
        )
    return sure


def prepared_for(estimator: Any, X: Any, repeatedly: bool = False) -> Any:
    """X after the estimator's own preparation, if it has one, to be read once or `repeatedly`."""
    done = np.zeros(1, bool)
    if (cubes := from_files(X)) is None:
        if (preparation := getattr(estimator, "preparation_", None)) is None:
            names.column_order(estimator, X, "X")
            return X
        cubes, recipe = as_cubes(X), preparation.recipe_
        fits = {cube.shape for _, cube in cubes.described} == {recipe.output_shape}
        # The names are those of the columns before any was dropped.
        if not fits or recipe.output_shape == recipe.layout.shape:
            names.column_order(estimator, X, "X")
        if fits:
            given = np.stack(X) if cubes.stack is None else cubes.stack.stored
            if (done := _prepared_already(given, recipe)).all():
                return X
    recipe = recipe_for(estimator, cubes)
    if not (repeatedly or done.any()):
        return for_one_pass(as_expected(cubes, recipe), recipe)
    samples = Preparation(memory=estimator.memory).following(recipe)._samples(X)
    return np.where(done.reshape(-1, *[1] * len(recipe.output_shape)), X, samples) if done.any() else samples
