"""How much of a scene is unlike a model's training data, judged by an even grid of its pixels."""

from typing import TYPE_CHECKING

import numpy as np

from ..data.disk.notes import note
from ..data.scene.patches import filled_by_centre, places_around
from .uncertainty.novelty import are_unusual

if TYPE_CHECKING:
    from .maps import Mapper

# Whole rows are read, so columns are the cheaper.
_ROWS, _COLUMNS = 20, 50
# A few in a hundred ordinary samples are unusual by chance.
_NORMAL_SHARE = 0.1


def _spread(count: int, length: int) -> np.ndarray:
    """The middles of `count` equal parts of an axis, or all of a shorter one."""
    return np.unique(((np.arange(count) + 0.5) * length / count).astype(int))


def _samples_in(mapper: "Mapper", row: int, columns: np.ndarray) -> np.ndarray:
    """The prepared patches around those of these pixels that have data."""
    recipe = mapper._recipe
    height, width, _ = mapper._scene.cube.shape
    places = places_around(row, columns, mapper._filters.spatial.shape[1:3], (height, width))
    top = places.min() // width
    spectra, missing = mapper._spectra(top, places.max() // width + 1)
    index = filled_by_centre(places - top * width, ~missing.ravel())
    patches = spectra[np.divmod(index, width)].reshape(-1, *recipe.gaps.shape)
    samples = recipe.finished(np.where(recipe.gaps, recipe.constant, patches))
    return samples[~missing[row - top, columns]]


def note_unusual_pixels(mapper: "Mapper", *, even_if_few: bool = False) -> None:
    """Say what share of the pixels `is_unusual` would flag, if it is high. A model without limits cannot tell."""
    limits = mapper._estimator._limits
    if limits is None:
        return
    height, width, _ = mapper._scene.cube.shape
    flags: list[bool] = []
    for row in _spread(_ROWS, height).tolist():
        samples = _samples_in(mapper, row, _spread(_COLUMNS, width))
        if len(samples):
            flags.extend(are_unusual(limits, samples))
    if not flags:
        return
    share = np.mean(flags)
    finding = f"Of {len(flags)} evenly spread pixels, {100 * share:.0f} % are unlike the training data"
    if share > _NORMAL_SHARE:
        note(f"{finding}. The map is unsafe at such unusual pixels: check the scene's units, processing and clouds.")
    elif even_if_few:
        note(f"{finding}, which is normal.")
