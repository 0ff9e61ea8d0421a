"""What is done to each cube before a model sees it, in a form that the model file can store."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from ..cube.axes import Axis
from ..cube.layout import Alignment, Layout
from ..cube.matching import Match
from ..cube.record import COUNTS, REFLECTANCE, Cube, NoData
from .gaps import as_mask, as_runs, bridged, interpolated
from .masks import Mask, Nonzero, Threshold, parse_mask
from .pooling import pooled
from .resample import resize
from .spectral_steps import Step, check_steps, parse_steps, preprocessed, stretches_of

# A cube of a higher level is no reflectance, however dim its white was.
_MOST_REFLECTANCE = 5


@dataclass(frozen=True)
class Recipe:
    """The steps from a cube to a sample: decode, select bands, mask, fill, preprocess, pool or resize, standardise.

    `Preparation` explains most of them. Of the others:

    Attributes
    ----------
    layout : what a cube must agree with; bands are the last axis. With `pool`, its rows and columns are the grid's.
    mean, scale : subtracted from, and dividing, each band of the result
    matrices : whether the cubes are images of one band, and the samples leave that axis out. Their spectra are rows.
    stored : whether the model takes values as they are stored, and not as their file means them. None if it
        was fitted on plain arrays, which do not tell.
    reference : the spectrum that msc corrects to
    left_out : where each run of entries that no training sample had starts and ends. They become constant.
    calibration : REFLECTANCE or COUNTS, if it is known what the training samples were
    rows, columns : those to keep of matrices
    by_wavelength : whether preprocessing follows the wavelengths, and not the bands' order
    """

    layout: Layout
    bands: tuple[int, ...] | None = None
    fill: float | str | None = None
    size: tuple[int, ...] | None = None
    resample: float = 1.0
    mean: tuple[float, ...] | None = None
    scale: tuple[float, ...] | None = None
    matrices: bool = False
    stored: bool | None = False
    variable: str | None = None
    band_axis: int | None = None
    preprocess: str | None = None
    reference: tuple[float, ...] | None = None
    left_out: tuple[int, ...] | None = None
    calibration: str | None = None
    rows: tuple[int, ...] | None = None
    columns: tuple[int, ...] | None = None
    by_wavelength: bool = False
    interpolate: bool = False
    mask: str | None = None
    pool: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        for name in ("bands", "size", "mean", "scale", "reference", "left_out", "rows", "columns", "pool"):
            if (entries := getattr(self, name)) is not None:
                array = np.asarray(entries)
                kinds = "iuf" if name in ("mean", "scale", "reference") else "iu"
                if array.ndim != 1 or array.dtype.kind not in kinds or not np.isfinite(array).all():
                    raise ValueError(f"`{name}` must be a list of finite numbers, not {entries!r}.")
                object.__setattr__(self, name, tuple(array.tolist()))
        if not (isinstance(self.resample, Real) and 0 < self.resample <= 1):
            raise ValueError(f"`resample` must be above 0 and at most 1, like 0.25, not {self.resample!r}.")
        object.__setattr__(self, "resample", float(self.resample))
        if isinstance(self.fill, Real) and np.isfinite(float(self.fill)):
            object.__setattr__(self, "fill", float(self.fill))
        elif self.fill not in (None, "mean"):
            raise ValueError(f"`fill` must be a finite number or 'mean', not {self.fill!r}.")
        sides = len(self.layout.shape) - 1
        if self.size is not None and (len(self.size) != sides or min(self.size) < 1):
            raise ValueError(f"`size` must be {sides} positive lengths, not {self.size}.")
        check_steps(self.steps, self.stretch_lengths)
        if self.finds_objects:
            self._check_objects()

    def _check_objects(self) -> None:
        *sides, bands = self.layout.axes
        if len(sides) != 2 or any(side.spectral for side in sides):
            raise ValueError(
                "`mask` and `pool` take images, of shape (rows, columns, bands), "
                f"but these samples have shape {self.layout.shape}{' and are spectra' * (len(sides) == 2)}."
            )
        if self.matrices and self.preprocess is not None:
            raise ValueError("An image of one band has no spectra to `preprocess` within its `mask` or `pool`.")
        if self.pool is not None and (self.size is not None or self.pool != self.layout.shape[:2]):
            raise ValueError("`pool`, which a scene's objects always have, gives them one size. So leave `size` out.")
        if isinstance(self.rule, Threshold):
            self.rule.indices(self.layout.shape[-1], bands)

    @cached_property
    def rule(self) -> Mask | None:
        return None if self.mask is None else parse_mask(self.mask)

    @property
    def finds_objects(self) -> bool:
        return self.mask is not None or self.pool is not None

    @property
    def takes_any_size(self) -> bool:
        return self.size is not None or self.pool is not None

    @property
    def kept_bands(self) -> list[int]:
        return list(self.bands or range(self.layout.shape[-1]))

    @property
    def steps(self) -> tuple[Step, ...]:
        return () if self.preprocess is None else parse_steps(self.preprocess)

    @cached_property
    def kept(self) -> list[np.ndarray]:
        """The indices in use along each axis of a cube."""
        sides = [self.rows, self.columns] if self.matrices else [None] * (len(self.layout.shape) - 1)
        chosen = [*sides, self.bands]
        return [np.array(indices or range(length)) for indices, length in zip(chosen, self.layout.shape, strict=True)]

    @cached_property
    def _spectrum(self) -> tuple[Axis, np.ndarray]:
        """The axis that spectra lie along, and its kept indices."""
        mode = -2 if self.matrices else -1
        return self.layout.axes[mode], self.kept[mode]

    @cached_property
    def stretches(self) -> list[np.ndarray]:
        """A spectrum's stretches of neighbouring bands, which no filter may cross."""
        axis, kept = self._spectrum
        return stretches_of(kept, axis.coordinates if axis.spectral and self.by_wavelength else None)

    @property
    def stretch_lengths(self) -> list[int]:
        return list(map(len, self.stretches))

    @cached_property
    def resized_shape(self) -> tuple[int, ...]:
        """The shape of a prepared cube. That of a matrix still has its one band."""
        *sides, bands = map(len, self.kept)
        resampled = tuple(max(1, int(length * self.resample + 0.5)) for length in (*(self.size or sides), bands))
        return resampled if self.pool is None else (*self.pool, resampled[-1])

    @property
    def output_shape(self) -> tuple[int, ...]:
        """The shape of a prepared sample."""
        return self.resized_shape[: -1 if self.matrices else None]

    @property
    def only_selects(self) -> bool:
        """Whether every valid value that is kept stays as it is."""
        return self.resample == 1 and not (
            self.size
            or self.mean
            or self.preprocess
            or self.left_out
            or self.rows
            or self.columns
            or self.finds_objects
        )

    @property
    def fills(self) -> bool:
        return self.fill is not None or self.interpolate

    @cached_property
    def gaps(self) -> np.ndarray:
        """Which entries of a cube's kept bands are left out."""
        return as_mask(self.left_out or (), tuple(map(len, self.kept)))

    @property
    def constant(self) -> float:
        """What the entries that are left out become."""
        return self.fill if isinstance(self.fill, float) and self.preprocess is None else 0.0

    @property
    def is_pixelwise(self) -> bool:
        """Whether every pixel of an image is treated alike and by itself."""
        mixes = self.size or self.resample != 1 or self.fill == "mean" or self.matrices or self.finds_objects
        return not mixes and bool((self.gaps == self.gaps[:1, :1]).all())

    def of_pixels(self) -> "Recipe":
        """The steps up to `preprocess`, for any array of shape (rows, columns, kept bands)."""
        gaps = np.asarray(self.gaps.reshape(-1, len(self.kept_bands)).all(0))
        steps: dict[str, Any] = {"preprocess": self.preprocess, "reference": self.reference, "left_out": as_runs(gaps)}
        layout = Layout((1, 1, self.layout.shape[-1]), (Axis(), Axis(), self.layout.axes[-1]))
        fill = None if self.fill == "mean" else self.fill
        return Recipe(layout, self.bands, fill, by_wavelength=self.by_wavelength, interpolate=self.interpolate, **steps)

    def check_calibration(self, found: str | None, name: str, cube: Callable[[], Cube]) -> None:
        """Floats tell by their size whether they are counts."""
        if self.calibration == REFLECTANCE and (found == COUNTS or (not found and cube().level > _MOST_REFLECTANCE)):
            raise ValueError(
                f"{name} holds counts, but the model was fitted on reflectance. "
                "Put its white and dark references beside it, or give them as `white` and `dark`."
            )
        if (self.calibration, found) == (COUNTS, REFLECTANCE):
            raise ValueError(f"The model was fitted on counts, so read {name} with `calibrate=False`.")

    def alignment(self, sample: Layout) -> Alignment:
        """Where the kept entries lie in this sample. One that disagrees with the layout is refused."""
        return self.layout.alignment(sample, self.kept, self.takes_any_size, self.interpolate)

    def takes_in_order(self, sample: Layout) -> bool:
        """Whether this sample has the layout's shape, and each kept entry where the layout has it."""
        shape, order, matches = self.alignment(sample)
        return shape == self.layout.shape and list(order) == sorted(order) and all(map(Match.is_at, matches, self.kept))

    def bad_bands_of(self, sample: Layout) -> list[int]:
        """The kept bands that would come from those that the sample marks as bad."""
        bands = self.alignment(sample).matches[-1]
        is_bad = np.isin(bands.indices, sample.bad_bands)
        if bands.beyond is not None:
            is_bad |= np.isin(bands.beyond, sample.bad_bands)
        return self.kept[-1][is_bad].tolist()

    def check_bad_bands(self, sample: Layout) -> None:
        if sample.bad_bands and (bad := self.bad_bands_of(sample)):
            raise ValueError(
                f"{sample.origin} marks bands as bad that are in use: {', '.join(str(band + 1) for band in bad)}. "
                "Leave them out of `bands` when fitting."
            )

    def selected(self, cube: Cube, name: str, keep_missing: bool = False) -> np.ndarray:
        """Return the entries in use, decoded and in the layout's order, with NaN where there is no data."""
        sample = _layout_of_numbers(cube, name)
        if not keep_missing:
            self.check_bad_bands(sample)
        return self.alignment(sample).apply(cube.values if keep_missing and cube.bad_bands else cube.decoded())

    def apply(self, cube: Cube, name: str) -> np.ndarray:
        """Return the sample, of shape `output_shape`; `name` stands for the cube in errors.

        The stored type is kept unless values are scaled, filled, preprocessed, resized or standardised.
        """
        if not self.finds_objects:
            return self.finished(self.treated(self.selected(cube, name), name, cube.no_data))
        values, inside = self.object_in(cube, name)
        if self.preprocess or self.fills or self.left_out:
            spectra = self._of_objects_pixels.treated(values[inside][:, None], name, cube.no_data)[:, 0]
            values = np.zeros(values.shape, spectra.dtype)
            values[inside] = spectra
        if self.pool is None:
            return self.finished(np.where(inside[..., None], values, 0))
        return self.finished(pooled(values, inside, self.pool))

    @cached_property
    def _of_objects_pixels(self) -> "Recipe":
        """A mean to fill with is the object's own."""
        return replace(self.of_pixels(), fill=self.fill)

    def passes_rule(self, decoded: np.ndarray, sample: Layout, values: np.ndarray) -> np.ndarray:
        """The pixels that the mask's rule keeps, given all their bands and the `values` of those in use."""
        if isinstance(self.rule, Nonzero):
            return self.rule.find(values)
        if isinstance(self.rule, Threshold):
            bands = self.rule.indices(self.layout.shape[-1], self.layout.axes[-1])
            alignment = self.layout.alignment(sample, [*self.kept[:2], bands], True, self.interpolate)
            return self.rule.find(alignment.apply(decoded))
        # A mask image has no rule: `cube_for` has left no data outside it.
        return np.ones(values.shape[:2], bool)

    def object_in(self, cube: Cube, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The bands in use, and the pixels that pass the mask and have data."""
        sample = _layout_of_numbers(cube, name)
        self.check_bad_bands(sample)
        decoded = cube.decoded()
        values = self.alignment(sample).apply(decoded)
        passes = inside = self.passes_rule(decoded, sample, values)
        if values.dtype.kind == "f":
            pixels = self._of_objects_pixels
            valid = np.isfinite(pixels.without_short_gaps(values) if self.interpolate else values)
            used = valid[..., ~pixels.gaps[0, 0]] if self.left_out else valid
            inside = passes & (used.all(-1) if self.fill is None else used.any(-1))
        if not passes.any():
            raise ValueError(f"No pixel of {name} passes the `mask` {self.mask!r}.")
        if not inside.any():
            within = "" if self.mask is None else f" within the `mask` {self.mask!r}"
            raise ValueError(f"{name} has no pixel{within} with data in all the `bands` that are in use.")
        return values, inside

    def finished(self, values: np.ndarray) -> np.ndarray:
        """A treated cube, or a stack of them, resized and standardised."""
        values = self.standardised(resize(values, values.shape[: -len(self.resized_shape)] + self.resized_shape))
        return values[..., 0] if self.matrices else values

    def standardised(self, values: np.ndarray) -> np.ndarray:
        if self.mean is None:
            return values
        dtype = np.result_type(values.dtype, np.float32)
        values = values - np.array(self.mean, dtype)
        values /= np.array(self.scale, dtype)
        return values

    def treated(self, values: np.ndarray, name: str, no_data: NoData | None = None) -> np.ndarray:
        """The kept bands, filled and preprocessed. `no_data` tells in errors how their file marks gaps."""
        values = self._filled(values, no_data or NoData(), name)
        if self.preprocess is not None:
            spectra = preprocessed(self._spectra(values, name), self.steps, self.stretch_lengths, self.reference, name)
            values = spectra[..., self._from_sorted].reshape(values.shape)
        if not self.left_out:
            return values
        return np.where(self.gaps, np.asarray(self.constant, np.result_type(values.dtype, np.float32)), values)

    @cached_property
    def _to_sorted(self) -> Any:
        """What sorts a spectrum by wavelength. A slice spares the copy."""
        order = np.concatenate(self.stretches)
        return slice(None) if (np.diff(order) > 0).all() else order

    @cached_property
    def _from_sorted(self) -> Any:
        return self._to_sorted if isinstance(self._to_sorted, slice) else np.argsort(self._to_sorted)

    def _spectra(self, values: np.ndarray, name: str) -> np.ndarray:
        spectra = values[..., 0] if self.matrices else values
        if spectra.shape[-1] != sum(self.stretch_lengths):
            raise ValueError(
                f"{name} has rows of {spectra.shape[-1]} values, but `preprocess` needs {sum(self.stretch_lengths)}."
            )
        spectra, gaps = spectra[..., self._to_sorted], self.gaps[..., 0] if self.matrices else self.gaps
        return bridged(spectra, gaps[..., self._to_sorted]) if self.left_out else spectra

    def raw_spectra(self, cube: Cube, name: str) -> np.ndarray:
        """What `preprocess` starts from: the filled spectra of the cube or its object, sorted by wavelength."""
        if self.finds_objects:
            values, inside = self.object_in(cube, name)
            steps, values = self._of_objects_pixels, values[inside][:, None]
        else:
            steps, values = self, self.selected(cube, name)
        return steps._spectra(steps._filled(values, cube.no_data, name), name)

    def without_short_gaps(self, values: np.ndarray) -> np.ndarray:
        """The kept bands, with what `interpolate` can bridge. Named channels are no neighbours."""
        axis, kept = self._spectrum
        spectra = values[..., 0] if self.matrices else values
        if (axis.labels and not axis.coordinates) or spectra.shape[-1] != len(kept) or np.isfinite(values).all():
            return values
        places = np.array(axis.coordinates)[kept] if axis.coordinates else kept
        return interpolated(spectra, places, self.stretches).reshape(values.shape)

    def _missing(self, values: np.ndarray) -> np.ndarray:
        """Entries that are left out are not missed."""
        return ~np.isfinite(values) & ~self.gaps if self.left_out else ~np.isfinite(values)

    def _filled(self, values: np.ndarray, no_data: NoData, name: str) -> np.ndarray:
        if self.interpolate:
            values = self.without_short_gaps(values)
        if self.fill is not None and self.steps[:1] == (Step("absorbance"),):
            values = np.where(values > 0, values, np.float32("nan"))
        if values.dtype.kind != "f" or not (missing := self._missing(values)).any():
            return values
        valid, sides = np.isfinite(values), tuple(range(values.ndim - 1))
        has_means = bool((valid.any(axis=sides) | ~missing.any(axis=sides)).all())
        if self.fill is None or (self.fill == "mean" and not has_means):
            raise ValueError(self._about_missing(values, no_data, name, has_means))
        fill: Any = self.fill
        if fill == "mean":
            fill = values.sum(axis=sides, where=valid, dtype=float) / np.maximum(valid.sum(axis=sides), 1)
        return np.where(missing, np.asarray(fill, np.result_type(values.dtype, np.float32)), values)

    def _about_missing(self, values: np.ndarray, no_data: NoData, name: str, has_means: bool) -> str:
        fault = f"{name} has {np.count_nonzero(self._missing(values))} values that are {no_data.description}"
        if self.left_out:
            fault += ", beyond those that every training sample lacks"
        if self.fill == "mean":
            fault = f"{name} has a band with no valid value, so no mean to fill it with"
        remedy = "set `fill` to a number or to 'mean'" if has_means else "set `fill` to a number"
        if not self._missing(self.without_short_gaps(values)).any():
            return f"{fault}. Set `interpolate=True` to bridge the gaps, or {remedy} when fitting."
        return f"{fault}. When fitting, {remedy}, or leave those bands out."


def _layout_of_numbers(cube: Cube, name: str) -> Layout:
    if cube.stored.dtype.kind not in "biuf":
        raise ValueError(f"{name} holds values of type {cube.stored.dtype}; a model needs real numbers.")
    return Layout.of(cube, name)
