"""What a recipe learns from the values of its training cubes. Each step returns a new recipe."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ..cube.record import Cube
from .gaps import as_runs
from .recipe import Recipe
from .spectral_steps import Step, preprocessed

NamedCubes = Iterable[tuple[Cube, str]]


def without_shared_gaps(recipe: Recipe, cubes: NamedCubes) -> Recipe:
    """Leave out the entries that all the cubes lack. Mostly the first one tells that there are none."""
    gaps: Any = True
    for cube, name in cubes:
        missing = ~np.isfinite(recipe.selected(cube, name))
        if recipe.finds_objects:
            # Objects lie anywhere, so only whole bands can be missing from all of them.
            missing = np.broadcast_to(missing.all((0, 1)), recipe.gaps.shape)
        gaps = gaps & missing
        if not gaps.any():
            return recipe
    if gaps.all():
        raise ValueError("Every entry of every sample is missing.")
    return replace(recipe, left_out=as_runs(gaps))


def with_reference(recipe: Recipe, cubes: NamedCubes) -> Recipe:
    """Have msc, if it is among the steps, correct to the cubes' mean spectrum."""
    if Step("msc") not in recipe.steps:
        return recipe
    earlier = recipe.steps[: recipe.steps.index(Step("msc"))]
    lengths = recipe.stretch_lengths
    means = []
    for cube, name in cubes:
        spectra = preprocessed(recipe.raw_spectra(cube, name), earlier, lengths, None, name)
        means.append(spectra.reshape(-1, sum(lengths)).mean(0, float))
    return replace(recipe, reference=tuple(np.mean(means, 0)))


def with_standard_bands(recipe: Recipe, samples: Iterable[np.ndarray]) -> Recipe:
    """Standardise each band, given the training samples as `recipe` prepares them."""
    bands = recipe.resized_shape[-1]
    count = 0
    mean, squares = np.zeros(bands), np.zeros(bands)
    for sample in samples:  # Chan's pairwise update, which keeps its precision under a large offset
        pixels = np.asarray(sample).reshape(-1, bands)
        shift = pixels.mean(axis=0, dtype=float) - mean
        share = len(pixels) / (count + len(pixels))
        squares += pixels.var(axis=0, dtype=float) * len(pixels) + shift**2 * count * share
        mean += shift * share
        count += len(pixels)
    deviation = np.sqrt(squares / count)
    # A band that is constant up to float32 rounding must not have that rounding blown up.
    scale = np.where(deviation > 1e-6 * np.abs(mean), deviation, np.maximum(np.abs(mean), 1))
    return replace(recipe, mean=tuple(mean), scale=tuple(scale))
