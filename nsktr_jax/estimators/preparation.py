"""The transformer that turns cubes into samples."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

import jax
import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from ..data.cube.layout import Layout
from ..data.cube.record import Cube, NoData
from ..data.disk.notes import each_note_once, note
from ..data.disk.sizes import DEFAULT_MEMORY, parse_bytes
from ..data.prepare.agreement import agreed
from ..data.prepare.coefficients import kept_axes
from ..data.prepare.learning import with_reference, with_standard_bands, without_shared_gaps
from ..data.prepare.planning import plan
from ..data.prepare.recipe import Recipe
from ..data.samples.collection import Samples, from_files
from ..data.samples.gather import gather, sample_of
from ..data.samples.mask_images import cube_for
from ..data.samples.previews import keeps_everything
from ..data.samples.stored import as_expected, is_plain
from .inputs import checks, names
from .runtime.progress import counting_bar

# Enlarging adds no detail, so a `size` of more than this many times the samples' own is a slip.
_MOST_ENLARGEMENT = 10


def as_cube(values: Any) -> Cube:
    mask = np.ma.getmaskarray(values) if np.ma.is_masked(values) else None
    return Cube(
        checks.as_numbers(np.ma.getdata(values) if np.ma.isMA(values) else values, "X"), no_data=NoData(mask=mask)
    )


def as_cubes(X: Any) -> Samples:
    """Any samples as a collection. Masked entries count as no data, and those of a list may differ in shape."""
    if (cubes := from_files(X)) is not None:
        return cubes
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(X)):
        raise ValueError(
            "X is traced by JAX, but a `Preparation` runs in NumPy, so it cannot be compiled or differentiated. "
            "Prepare the samples first, and give them to one of the estimator's `models_` inside the traced function."
        )
    if isinstance(X, list | tuple) and X and all(isinstance(cube, np.ndarray) and cube.ndim for cube in X):
        return Samples(items=[as_cube(cube) for cube in X])
    if np.ma.isMA(X) and X.ndim > 1:
        return Samples(as_cube(X))
    return Samples(Cube(checks.as_samples(X)))


def settled(recipe: Recipe, values: str | None, readings_differ: bool) -> Recipe:
    """The recipe, sure of which values it takes. One of plain arrays needs `values` to tell it, if that matters."""
    if values not in (None, "stored", "physical"):
        raise ValueError(f'values must be "stored", "physical" or None, not {values!r}.')
    if recipe.stored is not None:
        return recipe
    if values is None and readings_differ:
        raise ValueError(
            "The model was fitted on plain arrays, and these files store other values than they mean: they are "
            'scaled, turned or calibrated. Set the parameter values="stored" if the arrays were as `read_cube` gives '
            'them, or values="physical" if as `open_cube` does. The command takes --values.'
        )
    return replace(recipe, stored=values == "stored")


def _check_proportion(recipe: Recipe, cubes: Samples) -> None:
    if recipe.size is not None:
        longest = np.max([cube.shape[: len(recipe.size)] for _, cube in cubes.whole.described], 0)
        if (np.array(recipe.size) > _MOST_ENLARGEMENT * longest).any():
            raise ValueError(
                f"`size` {recipe.size} is over {_MOST_ENLARGEMENT} times that of the samples, "
                f"which is at most {tuple(longest.tolist())}."
            )
    shape = replace(recipe, resample=1.0).output_shape
    if max(shape) * recipe.resample < 1:
        raise ValueError(f"`resample` {recipe.resample:g} leaves less than one value of samples of shape {shape}.")


class Preparation(TransformerMixin, BaseEstimator):
    """Turn cubes into samples: keep some bands, mask, fill gaps, preprocess, pool or resize, and standardise.

    X is an array of shape (N, ..., bands), the `X` of `read_dataset`, or a list of arrays or of `open_cube`'s
    results. Samples must agree in their units, and in the coordinates or names of what is kept. A new sample that
    has more is cut. Bands that any training sample marks as bad are left out. So are entries that every training
    sample lacks: they become constant.
    `save` takes a pipeline of this and an estimator.

    Parameters
    ----------
    bands : text such as "1-100,120" (counted from 1), "450-900nm" or "600-1800cm-1", or a list of indices from 0
        In a folder of landscapes, a range with a unit trims each axis that it meets. If the files give no unit,
        a range with either unit is read in their own numbers.
    fill : float or "mean", optional
        What replaces missing values: a number, or the mean of that band in that cube. By default they are refused.
    resample : float
        The share of every axis to keep, bands included.
    standardize : bool
        Give each band mean 0 and variance 1 over the training samples.
    preprocess : text, optional
        Steps for each spectrum, with commas between: "absorbance", "snv", "msc", and Savitzky-Golay filters
        "savgol:WINDOW:ORDER:DERIVATIVE", as in "snv,savgol:11:2:1".
    mask : text, optional
        Which pixels of an image are its object: "nonzero"; a threshold on a band or on the normalised difference of
        two, as in "800nm>0.2" or "nd(800nm,670nm)>0.4"; or an image whose values or palette indices are zero for the
        background. That is a path from each cube's own folder, with `*` for the cube's name, as in `*_mask.png` or
        `../masks/*.tif`.
        A threshold sees calibrated values, before `bands` and `preprocess`, and may name a band by its number from 1
        or by its name. Pixels without data are always masked. Without `pool`, the background becomes zero.
    pool : pair of int, optional
        Crop each image to its object, lay a grid of so many rows and columns over that, and take each cell's mean
        over the object's pixels. (1, 1) is the mean spectrum, and the default for a scene's objects. An empty cell
        takes the object's mean. Cubes may differ in size, and `resample` then shrinks only the bands.
    size : tuple of int, optional
        A common length for each axis but the last. With it, cubes may differ along those axes, unless an axis has
        wavelengths, other coordinates or names.
    interpolate : bool
        Bring scans on another grid onto the wavelengths of the first training sample, and bridge gaps within a
        spectrum, both by straight lines. Nothing is made up beyond a scan's ends or across a wide hole.
        It may be set after fitting.
    values : "stored" or "physical", optional
        If it is fitted on plain arrays, what it takes from files: values as `read_cube` gives them, or as
        `open_cube` does. Without it, files for which these differ are refused.
    memory : bytes, or text such as "1GB", optional
        A larger result stays on disk. By default 1 GB for samples on disk, and no limit otherwise.
    verbose : bool
        Show progress bars on standard error.

    Attributes
    ----------
    output_shape_ : the shape of a prepared sample
    wavelengths_ : array with the wavelength of each prepared band in nm, or None
        If the files give no unit, they are their own numbers.
    feature_names_in_ : array with the columns of a data frame, which later ones must have in the same order
    """

    def __init__(
        self,
        bands: str | Sequence[int] | None = None,
        fill: float | str | None = None,
        resample: float = 1.0,
        standardize: bool = False,
        preprocess: str | None = None,
        *,
        mask: str | None = None,
        pool: Sequence[int] | None = None,
        size: Sequence[int] | None = None,
        interpolate: bool = False,
        values: str | None = None,
        memory: int | str | None = None,
        verbose: bool = False,
    ) -> None:
        self.bands = bands
        self.fill = fill
        self.resample = resample
        self.standardize = standardize
        self.preprocess = preprocess
        self.mask = mask
        self.pool = pool
        self.size = size
        self.interpolate = interpolate
        self.values = values
        self.memory = memory
        self.verbose = verbose

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.input_tags.allow_nan = self.interpolate or any(
            step is not None for step in (self.fill, self.mask, self.pool)
        )
        return tags

    @each_note_once()
    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the samples' shape, wavelengths and bad bands, and the statistics for msc and standardising."""
        cubes = as_cubes(X)
        if self.values == "stored" and from_files(X) is not None:
            raise ValueError('values="stored" goes with the arrays of `read_cube`. Files are fitted in physical units.')
        names.record(self, X=X)
        recipe = plan(
            self._layout_of(cubes),
            self.bands,
            fill=self.fill,
            mask=cubes.mask if self.mask is None else self.mask,
            pool=self._pool_for(cubes),
            size=self.size,
            interpolate=bool(self.interpolate),
            resample=1.0 if self.resample is None else self.resample,
            matrices=cubes.matrices,
            stored=None if from_files(X) is None else False,
            variable=cubes.variable,
            band_axis=cubes.band_axis,
            preprocess=self.preprocess,
            calibration=cubes.whole.calibration,
        )
        _check_proportion(recipe, cubes)

        def named() -> Iterator[tuple[Cube, str]]:
            return ((cube_for(cubes, index, recipe), cubes.name(index)) for index in range(len(cubes)))

        if len(cubes) > 1 and self.size is None:
            recipe = without_shared_gaps(recipe, named())
        if recipe.left_out:
            note(f"{recipe.gaps.sum()} of {recipe.gaps.size} entries are missing in every sample, and are left out.")
        if recipe.mask is not None and not cubes.windows and keeps_everything(cubes, recipe):
            note(
                f"The `mask` {recipe.mask!r} keeps every pixel of the cubes that were looked at. If they have a "
                "background, set a threshold in their own units, after any offset or calibration."
            )
        recipe = with_reference(recipe, named())
        if self.standardize:
            recipe = with_standard_bands(recipe, self._each(cubes, recipe))
        return self.following(recipe)

    def _pool_for(self, cubes: Samples) -> Sequence[int] | None:
        """A scene's objects differ in their outlines, so they are always pooled."""
        return (1, 1) if self.pool is None and cubes.windows else self.pool

    def _layout_of(self, cubes: Samples) -> Layout:
        """A subset answers for all its files, so that no other fold has a bad band that this one uses."""
        steps = {
            "size": self.size,
            "pool": self._pool_for(cubes),
            "interpolate": self.interpolate,
            "matrices": cubes.matrices,
        }
        return replace(agreed(cubes.whole.described, self.bands, **steps), origin=Layout.origin)

    def _each(self, cubes: Samples, recipe: Recipe) -> Iterator[np.ndarray]:
        with counting_bar("measuring bands", self.verbose) as bar:
            for index in range(len(cubes)):
                yield sample_of(cubes, index, recipe)
                bar(index + 1, len(cubes))

    def following(self, recipe: Recipe) -> Self:
        """Take on a recipe that is fitted already."""
        self.recipe_ = recipe
        self.interpolate = recipe.interpolate
        self.n_features_in_ = recipe.layout.shape[0]
        return self

    def _current_recipe(self) -> Recipe:
        """The fitted steps, with `interpolate` as it is set now."""
        return replace(self.recipe_, interpolate=bool(self.interpolate))

    def transform(self, X: Any) -> Any:
        """The prepared samples, (N, *output_shape_). They keep their stored type if no value changes."""
        return self._samples(X)

    @each_note_once()
    def _samples(self, X: Any) -> Any:
        """What `transform` gives, and never a data frame."""
        check_is_fitted(self)
        names.column_order(self, X, "X")
        cubes = as_cubes(X)
        if (
            from_files(X) is None
            and self.recipe_.pool is None
            and (width := names.width_note(self, cubes.described[0][1].shape, self.recipe_.layout.shape))
        ):
            raise ValueError(f"The bands must agree with those of the training data.{width}")
        on_disk = isinstance(X, np.memmap) or hasattr(X, "chunks")
        memory = parse_bytes(self.memory) if self.memory is not None else DEFAULT_MEMORY if on_disk else None
        recipe = settled(self._current_recipe(), self.values, readings_differ=not is_plain(cubes))
        with counting_bar("reading", self.verbose) as bar:
            samples = gather(as_expected(cubes, recipe), recipe, memory, bar)
        return samples if on_disk or memory else np.asanyarray(samples)

    @available_if(lambda self: not hasattr(self, "recipe_") or len(self.output_shape_) == 1)
    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of a prepared spectrum's bands. Samples of more modes have no columns, and stay arrays."""
        check_is_fitted(self)
        given = names.input_features(self, input_features)
        if self.recipe_.resample == 1:
            return given[self.recipe_.kept_bands]
        return np.array([f"preparation{index}" for index in range(self.output_shape_[0])], object)

    @property
    def output_shape_(self) -> tuple[int, ...]:
        return self.recipe_.output_shape

    @property
    def wavelengths_(self) -> np.ndarray | None:
        return kept_axes(self.recipe_, self.output_shape_)[-1].wavelengths
