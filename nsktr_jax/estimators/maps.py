"""A patch model's prediction at every pixel of a scene: one product over the bands, then small filters."""

import math
import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.utils.validation import check_is_fitted

from ..data.cube.layout import Layout
from ..data.cube.matching import Match
from ..data.cube.record import COUNTS, Cube
from ..data.disk.chunks import read_ahead, rows_per_chunk
from ..data.disk.limits import placeholder
from ..data.disk.notes import note
from ..data.prepare.coefficients import on_treated_values
from ..data.prepare.masks import MaskImage
from ..data.prepare.recipe import Recipe
from ..data.samples.calibrating import Calibrating
from ..data.samples.files import CubeFile
from ..data.samples.mask_images import read_mask
from ..data.scene.opening import open_scene
from ..data.scene.patches import filled_by_centre, mirrored, places_around
from ..data.scene.scene import Scene
from ..tensor.compiling import usable_cores, while_fitting
from ..tensor.decomposition import dense
from .new_samples import recipe_for
from .pipelines import without_pipeline
from .preparation import as_cube
from .uncertainty.novelty import are_unusual

# For each thread: a strip that stays in the processor's cache, and a tile of band products.
_STRIP_BYTES, _TILE_BYTES, _MOST_TILE_ROWS, _MOST_THREADS = 2**21, 10**8, 96, 4
# Up to this many values, float64 costs no time that anyone would notice.
_SMALL_SCENE = 2**26
_PATCHES_AT_ONCE = 256
# The grid of pixels that is checked for unusual ones. Whole rows are read, so columns are the cheaper.
_CHECKED_ROWS, _CHECKED_COLUMNS = 20, 50
# A few in a hundred ordinary samples are unusual by chance.
_NORMAL_SHARE = 0.1


class Filters(NamedTuple):
    """Output k has the coefficients Σ_r spatial[k, :, :, r] ⊗ spectral[r, k], for spectra less `level`."""

    spatial: np.ndarray
    spectral: np.ndarray
    level: np.ndarray
    offsets: np.ndarray


def check_pixelwise(estimator: Any, recipe: Recipe) -> None:
    """Refuse a model of objects, unless what it predicts for one is the mean of what it predicts for its pixels."""
    if recipe.pool != (1, 1):
        raise ValueError("Only a model of mean spectra predicts for a single pixel. Fit it with a `pool` of 1x1.")
    if estimator._nonlinear:
        raise ValueError("This model is nonlinear, so what it predicts for an object does not hold for its pixels.")


def _patch_shape(recipe: Recipe) -> tuple[int, ...]:
    """Rows, columns and bands. A model of spectra has patches of one pixel, and one of matrices has one band."""
    shape = recipe.layout.shape
    patch = {1: (1, 1, *shape), 2: (*shape, 1)}.get(len(shape), shape)
    if len(patch) != 3 or not patch[0] % 2 == patch[1] % 2 == 1:
        raise ValueError(f"A map needs a model of patches with an odd number of rows and columns, not of {shape}.")
    if recipe.rows or recipe.columns or (recipe.preprocess is not None and (recipe.matrices or len(shape) == 2)):
        raise ValueError(
            "This model trims or preprocesses the rows of its samples, which a map cannot do pixel by pixel."
        )
    return patch


def _bands_in(scene: Scene, recipe: Recipe) -> Match:
    """Where the model's bands lie among the scene's. A scene that disagrees with the model is refused."""
    *sides, count = _patch_shape(recipe)
    modes, bands = len(recipe.layout.shape), scene.cube.shape[2]
    shape, axes = ((bands,), scene.axes[2:]) if modes == 1 else ((*sides, bands), scene.axes)
    patch = Cube(placeholder(shape, "f4"), unit=scene.cube.unit, stored_axes=axes, bad_bands=scene.cube.bad_bands)
    sample = Layout.of(patch, scene.name)
    if bands != count and not (modes != 2 and sample.axes[-1].is_marked and recipe.layout.axes[-1].is_marked):
        raise ValueError(f"{scene.name} has {bands} bands, but the model takes {count}.")
    if modes == 2:
        return Match(np.arange(1))
    recipe.check_bad_bands(sample)
    return recipe.alignment(sample).matches[-1]


def _filters(estimator: Any, recipe: Recipe, level: np.ndarray) -> Filters:
    """Standardising and resizing are linear, so they become part of the coefficients."""
    coefs, offsets = [], np.atleast_1d(estimator.intercept_).astype(float)
    for output, model in enumerate(estimator.models_):
        coef, shift = on_treated_values(recipe, dense(model))
        offsets[output] += shift
        coefs.append(coef.reshape(-1, len(level)))
    left, values, right = np.linalg.svd(coefs, full_matrices=False)
    rank = max(1, (values > 1e-12 * values[:, :1]).sum(1).max())
    spatial = (left * values[:, None])[..., :rank].reshape(len(coefs), *_patch_shape(recipe)[:2], rank)
    offsets += np.sum(coefs, 1) @ level
    return Filters(spatial.astype(level.dtype), right.swapaxes(0, 1)[:rank].astype(level.dtype, "C"), level, offsets)


def _filtered(filters: Filters, products: np.ndarray) -> np.ndarray:
    """η, (rows, columns, K), within the margin of these band products. A row is two matrix products, in the cache."""
    outputs, tall, wide, _ = filters.spatial.shape
    by_column, ones = filters.spatial.swapaxes(1, 2).reshape(outputs, wide, -1), np.ones(wide, products.dtype)
    eta = np.empty((len(products) - tall + 1, products.shape[3] - wide + 1, outputs))
    parts = np.empty((outputs, wide, products.shape[3]), products.dtype)
    # What column j of the filter makes of the pixel j places to the right.
    aligned = sliding_window_view(parts, eta.shape[1], 2).diagonal(0, 1, 2).swapaxes(1, 2)
    for row in range(len(eta)):
        np.matmul(by_column, products[row : row + tall].reshape(-1, *products.shape[2:]).swapaxes(0, 1), out=parts)
        np.add((ones @ aligned).T, filters.offsets, out=eta[row])
    return eta


def _spread(count: int, length: int) -> np.ndarray:
    """The middles of `count` equal parts of an axis, or all of a shorter one."""
    return np.unique(((np.arange(count) + 0.5) * length / count).astype(int))


class Mapper:
    """Maps one scene with one model. Anything that does not fit is refused when it is made.

    A model of whole objects leaves blank what its mask rejects, and what lies outside any `outline`.
    """

    def __init__(self, estimator: Any, scene: Scene, outline: np.ndarray | None = None) -> None:
        check_is_fitted(estimator)
        if estimator.covariate_coef_.shape[-1]:
            raise ValueError("The model takes covariates, and a scene has none.")
        recipe = recipe_for(estimator, readings_differ=scene.cube.is_packed)
        if recipe.stored:
            scene = replace(scene, cube=replace(scene.cube, scale=1.0, offset=0.0))
        else:
            recipe.check_calibration(scene.calibration, scene.name, lambda: scene.middle)
        if recipe.finds_objects:
            check_pixelwise(estimator, recipe)
        if outline is None and isinstance(recipe.rule, MaskImage):
            file = CubeFile(scene.files[0], scene.variable, band_axis=scene.band_axis) if scene.files else None
            outline = read_mask(recipe.rule, file, scene.name)
        self._outline = outline
        self._estimator = estimator
        self._scene = scene
        self._recipe = recipe
        self._bands = _bands_in(scene, recipe)
        self._steps = None if len(recipe.layout.shape) == 2 else recipe.of_pixels()
        wide = scene.cube.stored.dtype.itemsize > 4 or math.prod(scene.cube.shape) <= _SMALL_SCENE
        self._dtype = np.dtype(np.float64 if wide else np.float32)
        spectra, missing = self._spectra(scene.cube.shape[0] // 2, scene.cube.shape[0] // 2 + 1)
        # Taking a typical spectrum out first keeps float32's digits for what varies.
        level = spectra[~missing].sum(0, float) / max(1, np.count_nonzero(~missing))
        self._filters = _filters(estimator, recipe, level.astype(self._dtype))

    def _spectra(self, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
        """These rows' prepared spectra, (rows, columns, bands), and which pixels have no data."""
        steps = self._steps
        decoded = self._scene.strip(first, last).decoded()
        values = self._bands.apply(decoded, 2)
        background = self._background(decoded, values, slice(first, last))
        if steps is not None and steps.interpolate:
            values = steps.without_short_gaps(values)
        logarithm = steps is not None and (steps.preprocess or "").startswith("absorbance")
        missing = np.zeros(values.shape[:2], bool)
        if values.dtype.kind == "f" or logarithm:
            valid = np.isfinite(values) & (values > 0) if logarithm else np.isfinite(values)
            used = valid[..., ~steps.gaps[0, 0]] if steps and steps.left_out else valid
            missing = ~(used.any(2) if steps and steps.fill is not None else used.all(2))
            if missing.any() or logarithm:
                values = np.where(valid, values, np.float32("nan")) if logarithm else values.copy("K")
                values[missing] = 1
        if steps is not None and not (steps.only_selects and steps.fill is None):
            values = steps.treated(values, self._scene.name)
        return values, missing | background

    def _background(self, decoded: np.ndarray, values: np.ndarray, rows: slice) -> np.ndarray | bool:
        if not self._recipe.finds_objects:
            return False
        strip = Cube(decoded, unit=self._scene.cube.unit, stored_axes=self._scene.axes)
        inside = self._recipe.passes_rule(decoded, Layout.of(strip, self._scene.name), values)
        return ~(inside if self._outline is None else inside & self._outline[rows])

    def _products(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At these mirrored pixels, the band products, (rows, R, K, columns), and which have no data."""
        spectral, (_, width, _) = self._filters.spectral, self._scene.cube.shape
        products = np.empty((len(rows), math.prod(spectral.shape[:2]), len(columns)), self._dtype)
        missing, margin = np.empty((len(rows), len(columns)), bool), (len(columns) - width) // 2
        inner, step = slice(margin, margin + width), rows_per_chunk(self._scene.cube.shape, 4, _STRIP_BYTES)
        # Mirrored rows run backwards, so each of them is a run of its own.
        for run in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(rows) != 1) + 1):
            for start in run[::step].tolist():
                strip = slice(start, min(start + step, run[-1] + 1))
                spectra, missing[strip, inner] = self._spectra(rows[strip][0], rows[strip][-1] + 1)
                centred = np.subtract(spectra, self._filters.level, dtype=self._dtype).swapaxes(1, 2)
                np.matmul(spectral.reshape(-1, spectral.shape[2]), centred, out=products[strip, :, inner])
        self._scene.release()
        outer = np.setdiff1d(range(len(columns)), range(margin, margin + width))
        products[..., outer], missing[:, outer] = (array[..., columns[outer] + margin] for array in (products, missing))
        if missing.any():
            products.swapaxes(1, 2)[missing] = 0
        return products.reshape(len(rows), *spectral.shape[:2], -1), missing

    def _tile(self, rows: range) -> np.ndarray:
        """η, (rows, columns, K), with NaN where there is no data."""
        spatial, (height, width, _) = self._filters.spatial, self._scene.cube.shape
        tall, wide = spatial.shape[1:3]
        down, across = tall // 2, wide // 2
        products, missing = self._products(
            mirrored(np.arange(rows.start - down, rows.stop + down), height),
            mirrored(np.arange(-across, width + across), width),
        )
        eta = _filtered(self._filters, products)
        if missing.any():
            # A neighbour with no data is replaced by the centre.
            windows, empty = sliding_window_view(missing, (tall, wide)), missing[down:, across:][: len(rows), :width]
            beside = np.nonzero(windows.any((2, 3)) & ~empty)
            weights = np.tensordot(windows[beside].astype(self._dtype), spatial, ((1, 2), (1, 2)))
            eta[beside] += (weights * products[beside[0] + down, :, :, beside[1] + across].swapaxes(1, 2)).sum(2)
            eta[empty] = np.nan
        if self._estimator._nonlinear:
            eta += np.stack([self._nonlinear_row(row) for row in rows])
        return eta

    def _patches(self, row: int, columns: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The prepared patches around these pixels, a few at a time, and which of the pixels have no data."""
        recipe = self._recipe
        height, width, _ = self._scene.cube.shape
        places = places_around(row, columns, self._filters.spatial.shape[1:3], (height, width))
        top = places.min() // width
        spectra, missing = self._spectra(top, places.max() // width + 1)
        pixels = spectra.reshape(-1, spectra.shape[2])
        index = filled_by_centre(places - top * width, ~missing.ravel())
        for first in range(0, len(columns), _PATCHES_AT_ONCE):
            some = slice(first, first + _PATCHES_AT_ONCE)
            patches = pixels[index[some]].reshape(-1, *recipe.gaps.shape)
            yield recipe.finished(np.where(recipe.gaps, recipe.constant, patches)), missing[row - top, columns[some]]

    def _nonlinear_row(self, row: int) -> np.ndarray:
        """g, (columns, K). Kernels need the patches themselves."""
        parts = self._patches(row, np.arange(self._scene.cube.shape[1]))
        return np.concatenate([self._estimator._nonlinear_predictor(patches) for patches, _ in parts])

    def note_unusual(self, *, even_if_few: bool = False) -> None:
        """Say what share of a grid of pixels `is_unusual` flags, if it is high. A model without limits cannot tell.

        Nor can one of mean spectra, as single pixels always vary more than those.
        """
        if (limits := self._estimator._limits) is None or self._recipe.finds_objects:
            return
        height, width, _ = self._scene.cube.shape
        flags: list[bool] = []
        for row in _spread(_CHECKED_ROWS, height).tolist():
            for patches, missing in self._patches(row, _spread(_CHECKED_COLUMNS, width)):
                flags.extend(are_unusual(limits, patches)[~missing])
        if not flags:
            return
        finding = f"Of {len(flags)} evenly spread pixels, {100 * np.mean(flags):.0f} % are unlike the training data"
        if np.mean(flags) > _NORMAL_SHARE:
            note(
                f"{finding}. The map is unsafe at such unusual pixels: check the scene's units, processing and clouds."
            )
        elif even_if_few:
            note(f"{finding}, which is normal.")

    def decisions(self) -> Iterator[np.ndarray]:
        """η for one tile of rows after another, each (rows, columns, K)."""
        (height, width, _), (outputs, tall, _, rank) = self._scene.cube.shape, self._filters.spatial.shape
        affordable = _TILE_BYTES // (outputs * (rank + 4) * width * self._dtype.itemsize) - tall
        step = min(max(affordable, tall), _MOST_TILE_ROWS)
        tiles = (range(first, min(first + step, height)) for first in range(0, height, step))
        with while_fitting():
            yield from read_ahead(self._tile, tiles, min(usable_cores(), _MOST_THREADS))

    def predictions(self, eta: np.ndarray) -> np.ndarray:
        """A tile's numbers or labels, with `no_class` or NaN where there is no data."""
        missing = np.isnan(eta[..., 0])
        flat = (np.nan_to_num(eta) if missing.any() else eta).reshape(-1, eta.shape[2])
        found = self._estimator._from_decision(flat[:, 0] if eta.shape[2] == 1 else flat)
        found = found.reshape(*missing.shape, *found.shape[1:])
        blank = no_class(self._estimator.classes_) if hasattr(self._estimator, "classes_") else np.nan
        return np.where(missing.reshape(*missing.shape, *[1] * (found.ndim - 2)), np.asarray(blank), found)


def no_class(classes: np.ndarray) -> Any:
    """What marks no data among these labels: 0, as in a label image, unless that is one of them."""
    if classes.dtype.kind in "iub":
        return 0 if 0 not in classes else int(classes.min()) - 1
    return np.nan if classes.dtype.kind == "f" else ""


def calibrating_for(estimator: Any, white: Any = None, dark: Any = None, calibrate: bool = True) -> Calibrating:
    """A model of counts gets counts, whatever lies beside the files."""
    recipe = getattr(getattr(estimator, "preparation_", None), "recipe_", None)
    of_counts = recipe is not None and (recipe.stored or recipe.calibration == COUNTS)
    return Calibrating(white, dark, calibrate and bool(white or dark or not of_counts))


def array_for(estimator: Any, variable: str | None, band_axis: int | None) -> tuple[str | None, int | None]:
    """Which array of a file to read, and its band axis: as given, or else as for the training data."""
    recipe = getattr(getattr(estimator, "preparation_", None), "recipe_", None)
    if recipe is None:
        return variable, band_axis
    return variable or recipe.variable, recipe.band_axis if band_axis is None else band_axis


def predict_map(estimator: Any, scene: Any, *, variable: str | None = None, band_axis: int | None = None) -> np.ndarray:
    """Predict every pixel of a scene from the patch around it. A linear model is applied as a filter.

    Patches are mirrored at the scene's edges. A pixel has no data if it lacks a band that the model uses and
    has no number to `fill` with. In its neighbours' patches, their own centre takes its place.
    It warns if over a tenth of up to 1,000 evenly spread pixels are unlike the training data, which a model of
    objects or of `as_estimator` cannot tell. A model with covariates is refused.

    Parameters
    ----------
    estimator : a fitted estimator, or a pipeline of a `Preparation` and one
        Its samples are (rows, columns, bands) with odd sides, or single spectra. A linear model of objects' mean
        spectra predicts each pixel of an object, and leaves the background blank.
    scene : a file, a folder or list of band files, the result of `open_cube`, or an array (rows, columns, bands)
        A file is read a strip at a time, and calibrated by any references beside it.
    variable : str, optional
        The array to read from a file that holds several.
    band_axis : int, optional
        As for `open_cube`. By default, that of the training data.

    Returns
    -------
    array of shape (rows, columns), or (rows, columns, K) for K > 1 targets
        No data is NaN among numbers, "" among text labels, and 0 among numbered classes. If 0 is a class, it
        is one below the lowest.
    """
    estimator = without_pipeline(estimator)
    if isinstance(scene[0] if isinstance(scene, list | tuple) and scene else scene, str | os.PathLike):
        _, band_axis = array_for(estimator, variable, band_axis)
        opened = open_scene(scene, calibrating_for(estimator), variable, band_axis=band_axis)
    else:
        cube = (scene if isinstance(scene, Cube) else as_cube(scene)).with_band_axis()
        opened = Scene(cube, "The scene", COUNTS if cube.holds_counts else None)
    mapper = Mapper(estimator, opened)
    mapper.note_unusual()
    return np.concatenate([mapper.predictions(eta) for eta in mapper.decisions()])
