"""What is done to each cube before a model sees it, in a form that the model file can store."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from .bands import parse_bands
from .formats._common import MAX_ARRAY_BYTES, Cube
from .resample import resize
from .sizes import format_bytes

_WAVELENGTH_TOLERANCE = 0.25  # as a share of the usual distance between bands


@dataclass(frozen=True)
class Preparation:
    """The steps from a stored cube to a sample: select bands, fill, resize, standardise.

    Attributes
    ----------
    shape : tuple of int
        The shape of a stored cube; bands are the last axis.
    wavelengths : tuple of float, optional
        The wavelength of each stored band.
    bands : tuple of int, optional
        The bands to keep, counted from 0. By default, all.
    fill : float or "mean", optional
        What replaces NaN, infinity and a file's ignore value: a number, or the mean of the rest
        of that band of that cube. By default, a cube that has any is refused.
    size : tuple of int, optional
        A common length for each axis but the last. With it, cubes may differ along those axes.
    resample : float
        The share of every axis's length to keep, in (0, 1], applied after `size`.
    mean, scale : tuple of float, optional
        Subtracted from, and dividing, each band of the result.
    variable : str, optional
        The array to read from files that hold several.
    """

    shape: tuple[int, ...]
    wavelengths: tuple[float, ...] | None = None
    bands: tuple[int, ...] | None = None
    fill: float | str | None = None
    size: tuple[int, ...] | None = None
    resample: float = 1.0
    mean: tuple[float, ...] | None = None
    scale: tuple[float, ...] | None = None
    variable: str | None = None

    def __post_init__(self) -> None:
        for name in ("shape", "bands", "size", "wavelengths", "mean", "scale"):
            if (entries := getattr(self, name)) is not None:
                array = np.asarray(entries)
                kinds = "iu" if name in ("shape", "bands", "size") else "iuf"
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
        self._check_lengths()

    def _check_lengths(self) -> None:
        *sides, bands = self.shape
        if min(self.shape) < 1:
            raise ValueError(f"A cube of shape {self.shape} holds no values.")
        if self.size is not None and (len(self.size) != len(sides) or min(self.size) < 1):
            raise ValueError(f"`size` must be {len(sides)} positive lengths, not {self.size}.")
        if self.size and 4 * np.prod(self.output_shape, dtype=float) > MAX_ARRAY_BYTES:
            raise ValueError(f"`size` {self.size} makes a cube larger than {format_bytes(MAX_ARRAY_BYTES)}.")
        if self.bands is not None and not 0 <= min(self.bands) <= max(self.bands) < bands:
            raise ValueError(f"`bands` must lie between 0 and {bands - 1}.")
        if self.wavelengths is not None and len(self.wavelengths) != bands:
            raise ValueError(f"There are {len(self.wavelengths)} wavelengths for {bands} bands.")
        if self.mean is not None or self.scale is not None:
            mean, scale = self.mean or (), self.scale or ()
            if not len(mean) == len(scale) == self.output_shape[-1] or min(scale) <= 0:
                raise ValueError("Standardising needs a mean and a positive scale for each band.")

    @property
    def kept_bands(self) -> list[int]:
        return list(self.bands or range(self.shape[-1]))

    @property
    def output_shape(self) -> tuple[int, ...]:
        """The shape of a prepared cube."""
        lengths = (*(self.size or self.shape[:-1]), len(self.bands) if self.bands else self.shape[-1])
        return tuple(max(1, int(length * self.resample + 0.5)) for length in lengths)

    @property
    def output_wavelengths(self) -> np.ndarray | None:
        """The wavelength of each band of a prepared cube."""
        if self.wavelengths is None:
            return None
        return resize(np.array(self.wavelengths, float)[self.kept_bands], self.output_shape[-1:])

    @property
    def changes_values(self) -> bool:
        """Whether `apply` does more than check a cube."""
        return self != Preparation(self.shape, self.wavelengths, variable=self.variable)

    def to_dict(self) -> dict[str, Any]:
        """Return the settings as plain JSON values."""
        return {key: list(item) if isinstance(item, tuple) else item for key, item in asdict(self).items()}

    @classmethod
    def from_dict(cls, settings: Mapping[str, Any]) -> "Preparation":
        """Rebuild a preparation from the result of `to_dict`."""
        try:
            return cls(**settings)
        except TypeError as error:
            raise ValueError(f"The stored preparation is not valid: {error}") from None

    def apply(self, cube: Cube | np.ndarray, name: str = "The cube") -> np.ndarray:
        """Return the prepared cube, of shape `output_shape`; `name` stands for it in errors.

        The stored type is kept unless values are filled, resized or standardised.
        """
        cube = cube if isinstance(cube, Cube) else Cube(np.asarray(cube))
        if len(self.shape) == 2 and cube.values.shape[2:] == (1,):  # a matrix, as `read_cube` returns it
            cube = Cube(cube.values[..., 0], ignore_value=cube.ignore_value)
        self._check(cube, name)
        values = cube.values if self.bands is None else np.take(cube.values, self.bands, axis=-1)
        values = resize(self._filled(values, cube.ignore_value, name), self.output_shape)
        if self.mean is not None:
            dtype = np.result_type(values.dtype, np.float32)
            values = values - np.array(self.mean, dtype)
            values /= np.array(self.scale, dtype)
        return values

    def standardized_on(self, cubes: Iterable[np.ndarray]) -> "Preparation":
        """Return a copy that standardises each band, given the training cubes as this one prepares them."""
        if self.mean is not None:
            raise ValueError("This preparation standardises already.")
        count, mean, squares = 0, np.zeros(self.output_shape[-1]), np.zeros(self.output_shape[-1])
        for cube in cubes:  # Chan's pairwise update, which keeps its precision under a large offset
            pixels = np.asarray(cube).reshape(-1, len(mean))
            shift = pixels.mean(axis=0, dtype=float) - mean
            share = len(pixels) / (count + len(pixels))
            squares += pixels.var(axis=0, dtype=float) * len(pixels) + shift**2 * count * share
            mean += shift * share
            count += len(pixels)
        if count == 0:
            raise ValueError("Standardising needs at least one training cube.")
        deviation = np.sqrt(squares / count)
        # A band that is constant up to float32 rounding must not have that rounding blown up.
        scale = np.where(deviation > 1e-6 * np.abs(mean), deviation, np.maximum(np.abs(mean), 1))
        return replace(self, mean=tuple(mean), scale=tuple(scale))

    def _check(self, cube: Cube, name: str) -> None:
        shape = cube.values.shape
        if cube.values.dtype.kind not in "biuf":
            raise ValueError(f"{name} holds values of type {cube.values.dtype}; a model needs real numbers.")
        if len(shape) != len(self.shape) or shape[-1] != self.shape[-1]:
            raise ValueError(f"{name} has shape {shape}, but {self.shape} is expected: the bands must agree.")
        if self.size is None and shape != self.shape:
            raise ValueError(
                f"{name} has shape {shape}, but {self.shape} is expected. "
                "Cubes that differ need a common `size`, given when fitting."
            )
        if cube.wavelengths is not None and self.wavelengths is not None:
            found, expected = np.array(cube.wavelengths), np.array(self.wavelengths)
            step = np.median(np.abs(np.diff(expected))) if len(expected) > 1 else 1.0
            for band in np.flatnonzero(~(np.abs(found - expected) <= _WAVELENGTH_TOLERANCE * step))[:1]:
                raise ValueError(
                    f"{name} has other wavelengths: band {band + 1} is at {found[band]:g}, "
                    f"but {expected[band]:g} is expected."
                )
        if bad := sorted(set(cube.bad_bands).intersection(self.kept_bands)):
            raise ValueError(
                f"{name} marks bands as bad that are in use: {', '.join(str(band + 1) for band in bad)}. "
                "Leave them out of `bands` when fitting."
            )

    def _filled(self, values: np.ndarray, ignore_value: float | None, name: str) -> np.ndarray:
        missing = _missing(values, ignore_value)
        if missing is None or not missing.any():
            return values
        if self.fill is None:
            marks = "NaN or infinite" + ("" if ignore_value is None else f" or its ignore value {ignore_value:g}")
            raise ValueError(
                f"{name} has {np.count_nonzero(missing)} values that are {marks}. "
                "Set `fill` to a number or to 'mean' when fitting, or leave those bands out."
            )
        dtype = np.result_type(values.dtype, np.float32)
        fill: Any = self.fill
        if fill == "mean":
            sides = tuple(range(values.ndim - 1))
            if missing.all(axis=sides).any():
                raise ValueError(f"{name} has a band with no valid value, so no mean to fill it with.")
            fill = values.mean(axis=sides, where=~missing, dtype=float)
        return np.where(missing, np.asarray(fill, dtype), values)


def _missing(values: np.ndarray, ignore_value: float | None) -> np.ndarray | None:
    if values.dtype.kind != "f":
        return None if ignore_value is None else values == ignore_value
    missing = ~np.isfinite(values)
    if ignore_value is not None:
        # Headers round the value: -3.40282e+38 stands for the lowest float32.
        extreme = abs(ignore_value) > 1e30
        with np.errstate(over="ignore", invalid="ignore"):
            missing |= np.abs(values / ignore_value - 1) < 1e-4 if extreme else values == ignore_value
    return missing


def plan_preparation(
    cube: Cube | np.ndarray,
    *,
    resample: float = 1.0,
    size: Sequence[int] | None = None,
    bands: str | Sequence[int] | None = None,
    fill: float | str | None = None,
    variable: str | None = None,
) -> Preparation:
    """Return the preparation for cubes like `cube`, without its bad bands.

    `bands` is a list of indices counted from 0, or text for `parse_bands`. `Preparation` explains the rest.
    """
    cube = cube if isinstance(cube, Cube) else Cube(np.asarray(cube))
    if cube.values.ndim == 0:
        raise ValueError("A cube needs at least one axis, but this one is a single number.")
    count = cube.values.shape[-1]
    if isinstance(bands, str):
        bands = parse_bands(bands, count, cube.wavelengths)
    kept = tuple(sorted(set(range(count) if bands is None else bands) - set(cube.bad_bands)))
    if not kept:
        raise ValueError("No band is left: none is selected, or all that are selected are marked as bad.")
    return Preparation(
        cube.values.shape,
        cube.wavelengths,
        bands=None if kept == tuple(range(count)) else kept,
        fill=fill,
        size=None if size is None else tuple(size),
        resample=resample,
        variable=variable,
    )
