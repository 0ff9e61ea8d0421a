"""Brings the samples that a fitted estimator is given into the form that it was trained on."""

from typing import Any

from ..data.cube.layout import Layout
from ..data.prepare.recipe import Recipe
from ..data.samples.collection import from_files
from ..data.samples.gather import for_one_pass
from ..data.samples.stored import as_expected, is_plain
from .inputs import names
from .preparation import Preparation, as_cubes, settled


def remember(estimator: Any, preparation: Preparation | None) -> None:
    """Keep what the training samples' files said, and drop what those of an earlier fit did."""
    vars(estimator).pop("preparation_", None)
    if preparation is not None:
        estimator.preparation_ = preparation


def recipe_for(estimator: Any, readings_differ: bool) -> Recipe:
    """The steps for new samples, given whether their stored and physical values differ."""
    preparation = getattr(estimator, "preparation_", None)
    if preparation is None:
        return settled(Recipe(Layout(estimator.models_[0].shape), stored=None), estimator.values, readings_differ)
    return settled(preparation._current_recipe(), estimator.values or preparation.values, readings_differ)


def prepared_for(estimator: Any, X: Any, repeatedly: bool = False) -> Any:
    """X after the estimator's own preparation, if it has one, to be read once or `repeatedly`."""
    if from_files(X) is None:
        names.column_order(estimator, X, "X")
        if getattr(estimator, "preparation_", None) is None:
            return X
    cubes = as_cubes(X)
    recipe = recipe_for(estimator, readings_differ=not is_plain(cubes))
    if repeatedly:
        return Preparation(memory=estimator.memory).following(recipe)._samples(X)
    return for_one_pass(as_expected(cubes, recipe), recipe)
