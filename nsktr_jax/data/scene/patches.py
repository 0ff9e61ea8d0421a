"""Square patches of a scene as samples. Each pixel is held once, however many patches it is in."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..cube.record import Cube
from ..prepare.recipe import Recipe
from ..samples.chunks import rows_per_chunk
from ..samples.collection import CubeStack
from .scene import Scene

DEFAULT_PATCH = 5


def mirrored(indices: np.ndarray, length: int) -> np.ndarray:
    """Indices beyond an edge, reflected back as by `np.pad(mode="reflect")`."""
    period = max(2 * length - 2, 1)
    return np.minimum(indices % period, -indices % period)


@dataclass(frozen=True, eq=False)
class PatchArray:
    """The array `pixels[index]`, of which only the rows that are asked for are cut."""

    pixels: np.ndarray
    index: np.ndarray
    chunks = None  # by which an estimator knows to stream it

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.index.shape, self.pixels.shape[1]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.pixels.dtype

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, key: Any) -> np.ndarray:
        rows, *rest = key if isinstance(key, tuple) else (key,)
        patches = self.pixels.take(self.index[rows], 0)
        return patches[(*[slice(None)] * (patches.ndim == self.ndim), *rest)]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[:], dtype)


def _pixels_at(scene: Scene, places: np.ndarray) -> np.ndarray:
    """The spectra, (M, bands), at these sorted flat positions."""
    rows, columns = np.divmod(places, scene.cube.shape[1])
    step, parts = rows_per_chunk(scene.cube.shape, 4), []
    for strip in np.unique(rows // step).tolist():
        own = slice(*np.searchsorted(rows, [strip * step, (strip + 1) * step]))
        values = scene.strip(rows[own][0], rows[own][-1] + 1).decoded()
        parts.append(values[rows[own] - rows[own][0], columns[own]])
        scene.release()
    return np.concatenate(parts, dtype=np.result_type(*{own.dtype.newbyteorder("=") for own in parts}))


class Patches(CubeStack):
    """The patches around those `centres`, (N, 2), that have data; `kept` tells which.

    They are mirrored at the scene's edges, and a neighbour with no data is replaced by the centre.
    """

    def __init__(self, scene: Scene, centres: np.ndarray, size: int) -> None:
        if isinstance(size, bool) or not isinstance(size, int | np.integer) or size < 1 or size % 2 == 0:
            raise ValueError(f"`patch` must be an odd number of pixels, so that it has a centre, not {size!r}.")
        height, width, bands = scene.cube.shape
        if size > min(height, width):
            raise ValueError(f"A `patch` of {size} pixels does not fit in {scene.name}, which has {height} x {width}.")
        reach = np.arange(size) - size // 2
        rows, columns = mirrored(centres[:, :1] + reach, height), mirrored(centres[:, 1:] + reach, width)
        places, index = np.unique(rows[:, :, None] * width + columns[:, None, :], return_inverse=True)
        pixels, index = _pixels_at(scene, places), index.reshape(-1, size, size)
        has_data = np.isfinite(pixels)[:, np.setdiff1d(range(bands), scene.cube.bad_bands)].any(1)
        middle = index[:, size // 2, size // 2]
        self.kept = has_data[middle]
        if not self.kept.any():
            raise ValueError(f"{scene.name} has no data at any labelled pixel.")
        index = np.where(has_data[index], index, middle[:, None, None])[self.kept]
        used, index = np.unique(index, return_inverse=True)
        array = PatchArray(pixels if len(used) == len(pixels) else pixels[used], index.reshape(-1, size, size))
        told: dict[str, Any] = {"unit": scene.cube.unit, "bad_bands": scene.cube.bad_bands}
        super().__init__(Cube(array, stored_axes=(scene.axes[0], *scene.axes), **told), None, scene.variable)
        self.scene, self.centres, self.size = scene, centres[self.kept], int(size)

    def _stored(self, index: int) -> np.ndarray:
        return self.samples.stored[index]

    def name(self, index: int) -> str:
        return "The patch at row {}, column {} of {}".format(*self.centres[index], self.scene.name)

    @property
    def calibration(self) -> str | None:
        return self.scene.calibration

    def prepared(self, recipe: Recipe) -> PatchArray | None:
        """The prepared samples, if the recipe treats each pixel by itself."""
        if not recipe.is_pixelwise:
            return None
        array, each = self.samples.stored, recipe.of_pixels()
        bands = recipe.band_indices(self.described[0][1], self.scene.name)
        spectra = each.treated(array.pixels.take(bands, 1)[:, None], f"{self.scene.name}, around its labelled pixels,")
        return replace(array, pixels=recipe.standardised(spectra[:, 0]))
