"""A picture of a cube with its mask."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from sklearn.utils.validation import check_is_fitted

from ..data.samples.previews import preview
from ..data.samples.stored import as_expected
from ..estimators.pipelines import without_pipeline
from ..estimators.preparation import Preparation, as_cubes
from .drawing import axes_or_new, checked_index


def plot_mask(preparation: Any, X: Any, sample: int = 0, *, ax: Axes | None = None) -> Axes:
    """Draw one cube's brightness in grey, and tint the pixels that are its object. This shows a bad threshold.

    Parameters
    ----------
    preparation : a fitted `Preparation` with a `mask` or a `pool`, or a model that has one
    X : the cubes, as `Preparation` takes them
    sample : int
        Which cube of X, from 0.
    ax : Axes, optional
    """
    preparation = getattr(without_pipeline(preparation), "preparation_", preparation)
    if isinstance(preparation, Preparation):
        check_is_fitted(preparation)
    if not (isinstance(preparation, Preparation) and preparation.recipe_.finds_objects):
        raise ValueError("plot_mask takes a fitted Preparation with a mask or a pool, or a model that has one.")
    cubes = as_expected(as_cubes(X), preparation.recipe_)
    return draw_mask(*preview(cubes, checked_index(sample, len(cubes), "sample"), preparation.recipe_), ax=ax)


def draw_mask(inside: np.ndarray, brightness: np.ndarray | None, ax: Axes | None) -> Axes:
    ax = axes_or_new(ax)
    if brightness is not None:
        ax.imshow(brightness, cmap="gray", interpolation="nearest")
    tint = np.ma.masked_array(inside, ~inside)
    ax.imshow(tint, ListedColormap(["tab:green"]), alpha=1 if brightness is None else 0.45, interpolation="nearest")
    ax.set(xticks=[], yticks=[])
    return ax
