"""A model's coefficients in the terms of its files: the axes that they lie on, and their values on raw entries."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..cube.axes import Axis
from .gaps import neighbours
from .recipe import Recipe
from .resample import resize, transposed_resize
from .spectral_steps import preprocessed

_BANDS_AT_ONCE = 512


def kept_axes(recipe: Recipe, shape: Sequence[int], numbered: bool = False) -> tuple[Axis, ...]:
    """The kept part of each axis, resized to this shape. If `numbered`, one that tells nothing counts from 1."""
    axes = []
    for whole, kept, length in zip(recipe.layout.axes, recipe.kept, shape, strict=False):
        axis = whole.taken(kept)
        if length != len(kept):
            axis = replace(axis, labels=None, spacing=None)
        if numbered and not axis.is_marked:
            axis = Axis(axis.name, tuple(kept + 1.0))
        if axis.coordinates:
            axis = replace(axis, coordinates=tuple(resize(np.array(axis.coordinates, float), (length,)).tolist()))
        axes.append(axis)
    return tuple(axes)


def output_axes(recipe: Recipe) -> tuple[Axis, ...]:
    """The axes of a prepared sample: coordinates or names, or else the file's own numbers, from 1, as coordinates."""
    return kept_axes(recipe, recipe.output_shape, numbered=True)


def raw_axes(recipe: Recipe) -> tuple[Axis, ...]:
    """As `output_axes`, for the coefficients of `on_raw_values`."""
    return kept_axes(recipe, recipe.gaps.shape[: len(recipe.output_shape)], numbered=True)


def on_treated_values(recipe: Recipe, coef: np.ndarray) -> tuple[np.ndarray, float]:
    """Coefficients and the intercept's shift for a cube that is preprocessed, but not resized or standardised."""
    coef = np.asarray(coef, float)[..., np.newaxis] if recipe.matrices else np.asarray(coef, float)
    shift = 0.0
    if recipe.mean is not None:
        coef = coef / np.array(recipe.scale)
        shift -= (coef * recipe.mean).sum()
    coef = transposed_resize(coef, recipe.gaps.shape)
    shift += recipe.constant * coef[recipe.gaps].sum()
    return np.where(recipe.gaps, 0, coef), float(shift)


def on_raw_values(recipe: Recipe, coef: np.ndarray) -> tuple[np.ndarray, float] | None:
    """Coefficients on the kept raw entries, and the intercept's shift. None if a step is not linear.

    They predict the same for a sample that lacks no entry but those that are left out, whose coefficients are 0.
    """
    if any(step.name != "savgol" for step in recipe.steps):
        return None
    coef, shift = on_treated_values(recipe, coef)
    coef = coef.reshape(coef.shape[: len(recipe.output_shape)])
    if recipe.steps:
        order = np.concatenate(recipe.stretches)
        filtered = _before_filters(recipe, coef[..., order])
        coef[..., order] = _before_bridging(filtered, recipe.gaps.reshape(coef.shape)[..., order])
    return coef, shift


def _before_filters(recipe: Recipe, coef: np.ndarray) -> np.ndarray:
    """A band's coefficient is the prediction for a spectrum that is 1 there and 0 elsewhere."""
    count, parts = coef.shape[-1], []
    for first in range(0, count, _BANDS_AT_ONCE):
        peaks = np.eye(min(_BANDS_AT_ONCE, count - first), count, first)
        parts.append(coef @ preprocessed(peaks, recipe.steps, recipe.stretch_lengths, None, "").T)
    return np.concatenate(parts, -1)


def _before_bridging(coef: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """The coefficient in a gap passes to the two bands that bridge it."""
    before, after, share = neighbours(gaps)
    spectra = np.indices(coef.shape)[:-1]
    passed = np.zeros_like(coef)
    np.add.at(passed, (*spectra, before), coef * (1 - share))
    np.add.at(passed, (*spectra, after), coef * share)
    return passed
