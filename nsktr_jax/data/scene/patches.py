"""Square patches of a scene as samples."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..cube.record import Cube
from ..disk.chunks import rows_per_chunk
from ..disk.limits import memory_limit
from ..samples.collection import Samples
from ..samples.footprints import Footprints
from ..samples.patch_array import PatchArray
from .scene import Scene
from .truth import Truth

DEFAULT_PATCH = 5


def mirrored(indices: np.ndarray, length: int) -> np.ndarray:
    """Indices beyond an edge, reflected back as by `np.pad(mode="reflect")`."""
    period = max(2 * length - 2, 1)
    return np.minimum(indices % period, -indices % period)


def places_around(rows: Any, columns: np.ndarray, patch: Sequence[int], scene: Sequence[int]) -> np.ndarray:
    """The flat positions, (M, *patch), of the patches with these centres, mirrored at the edges of the scene."""
    down, across = (
        mirrored(np.add.outer(centres, np.arange(size) - size // 2), length)
        for centres, size, length in zip((rows, columns), patch, scene, strict=True)
    )
    return down[..., :, None] * scene[1] + across[..., None, :]


def filled_by_centre(index: np.ndarray, has_data: np.ndarray) -> np.ndarray:
    """Patches of indices into pixels, in which a pixel with no data is replaced by the centre."""
    return np.where(has_data[index], index, index[:, index.shape[1] // 2, index.shape[2] // 2, None, None])


def _pixels_at(scene: Scene, places: np.ndarray) -> np.ndarray:
    """The spectra, (M, bands), at these sorted flat positions."""
    rows, columns = np.divmod(places, scene.cube.shape[1])
    step, parts = rows_per_chunk(scene.cube.shape, 4), []
    for strip in np.unique(rows // step).tolist():
        inside = slice(*np.searchsorted(rows, [strip * step, (strip + 1) * step]))
        values = scene.strip(rows[inside][0], rows[inside][-1] + 1).decoded()
        parts.append(values[rows[inside] - rows[inside][0], columns[inside]])
        scene.release()
    return np.concatenate(parts, dtype=np.result_type(*{part.dtype.newbyteorder("=") for part in parts}))


class Patches(NamedTuple):
    """The squares of this `size` around the labelled pixels of a scene."""

    scene: Scene
    truth: Truth
    size: int

    @property
    def centres(self) -> np.ndarray:
        return self.truth.centres

    @property
    def footprints(self) -> Footprints:
        return Footprints(self.centres, self.size, self.truth.units, self.truth.groups)

    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """The sorted flat positions of all pixels in the patches, and the patches as indices into those."""
        shape = len(self.centres), self.size, self.size
        # Sorting the positions takes about five integers for each.
        if 5 * 8 * math.prod(map(int, shape)) <= memory_limit():
            with suppress(MemoryError):
                places = places_around(self.centres[:, 0], self.centres[:, 1], shape[1:], self.scene.cube.shape[:2])
                return np.unique(places, return_inverse=True)
        raise ValueError(
            f"{shape[0]} patches of {self.size} pixels a side do not fit in memory. Give a smaller `patch`."
        )

    def cut(self, needed: Sequence[int] = ()) -> tuple["Patches", Samples]:
        """Those whose centres have data, in every band that is `needed`, and their samples.

        They are mirrored at the scene's edges, and a neighbour with no data is replaced by the centre.
        """
        scene, size = self.scene, self.size
        height, width, bands = scene.cube.shape
        if isinstance(size, bool) or not isinstance(size, int | np.integer) or size < 1 or size % 2 == 0:
            raise ValueError(f"`patch` must be an odd number of pixels, so that it has a centre, not {size!r}.")
        if size > min(height, width):
            raise ValueError(f"A `patch` of {size} pixels does not fit in {scene.name}, which has {height} x {width}.")
        places, index = self._places()
        pixels = _pixels_at(scene, places)
        valid = np.isfinite(pixels)
        has_data = valid[:, np.setdiff1d(range(bands), scene.cube.bad_bands)].any(1) & valid[:, list(needed)].all(1)
        if not (kept := has_data[index[:, size // 2, size // 2]]).any():
            raise ValueError(f"{scene.name} has no data at any labelled pixel.")
        if not has_data.all():
            used, index = np.unique(filled_by_centre(index[kept], has_data), return_inverse=True)
            pixels = pixels[used]
        array = PatchArray(pixels, index, self.footprints.taken(kept))
        stack = Cube(
            array, unit=scene.cube.unit, stored_axes=(scene.axes[0], *scene.axes), bad_bands=scene.cube.bad_bands
        )
        truth = self.truth.taken(kept)
        names = [f"The patch at row {row}, column {column} of {scene.name}" for row, column in truth.centres.tolist()]
        samples = Samples(
            stack,
            origin=scene.name,
            names=names,
            variable=scene.variable,
            band_axis=scene.band_axis,
            stated=scene.calibration,
        )
        return self._replace(truth=truth), samples
