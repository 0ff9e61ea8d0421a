"""What each mode of a fitted model is called, and where its indices lie, in the terms of the user's files."""

from typing import Any, NamedTuple

import numpy as np

from ..data.cube.axes import Axis, standard_unit
from ..data.prepare.resample import resize

_USUAL_NAMES = {1: ("band",), 2: ("row", "column"), 3: ("row", "column", "band")}
_SHOWN_UNITS = {"um": "µm", "1/cm": "cm⁻¹"}


class Scale(NamedTuple):
    """Positions are whole numbers, unless the files gave coordinates."""

    name: str
    positions: np.ndarray
    unit: str | None = None
    labels: tuple[str, ...] | None = None

    @property
    def title(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name


def _scale(axis: Axis, usual_name: str, length: int) -> Scale:
    labels = axis.labels if axis.labels and len(axis.labels) == length else None
    if not (axis.spectral and axis.coordinates):
        # Bands are counted from 1, as `bands` counts them.
        return Scale(axis.name or usual_name, np.arange(length) + (usual_name == "band"), None, labels)
    unit = standard_unit(axis.unit)
    name = axis.name or ("wavenumber" if unit == "1/cm" else "wavelength")
    return Scale(name, resize(np.array(axis.coordinates, float), (length,)), unit and _SHOWN_UNITS.get(unit, axis.unit))


def mode_scales(estimator: Any) -> list[Scale]:
    shape, recipe = estimator.models_[0].shape, getattr(getattr(estimator, "preparation_", None), "recipe_", None)
    usual = _USUAL_NAMES.get(len(shape)) or [f"mode {mode}" for mode in range(len(shape))]
    axes = (
        [Axis()] * len(shape)
        if recipe is None
        else list(map(Axis.taken, recipe.layout.axes, recipe.kept))[: len(shape)]
    )
    scales = [_scale(*mode) for mode in zip(axes, usual, shape, strict=True)]
    if recipe is not None and not recipe.matrices and scales[-1].positions.dtype.kind == "i" and recipe.resample == 1:
        scales[-1] = scales[-1]._replace(positions=scales[-1].positions[0] + np.array(recipe.kept_bands))
    if estimator.metadata_.get("scene_size"):
        for mode, side in enumerate(("rows", "columns")):
            scales[mode] = Scale(f"{side} from the pixel", np.arange(shape[mode]) - shape[mode] // 2)
    names = [scale.name for scale in scales]
    return [
        scale._replace(name=f"{scale.name} of the {side}") if names.count(scale.name) > 1 else scale
        for scale, side in zip(scales, usual, strict=True)
    ]
