"""What each mode of a fitted model is called, and where its indices lie, in the terms of the user's files."""

from typing import Any, NamedTuple

import numpy as np

from ..data.cube.axes import Axis, standard_unit
from ..data.prepare.coefficients import kept_axes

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


def _scale(axis: Axis, usual_name: str, numbers: np.ndarray) -> Scale:
    if not axis.coordinates:
        # Bands are counted from 1, as `bands` counts them.
        return Scale(axis.name or usual_name, numbers + 1 if usual_name == "band" else numbers, None, axis.labels)
    unit = standard_unit(axis.unit)
    if axis.spectral:
        usual_name = "wavenumber" if unit == "1/cm" else "wavelength"
    return Scale(axis.name or usual_name, np.array(axis.coordinates, float), unit and _SHOWN_UNITS.get(unit, axis.unit))


def mode_scales(estimator: Any) -> list[Scale]:
    shape = estimator.models_[0].shape
    recipe = getattr(getattr(estimator, "preparation_", None), "recipe_", None)
    usual = _USUAL_NAMES.get(len(shape)) or [f"mode {mode}" for mode in range(len(shape))]
    axes = (Axis(),) * len(shape) if recipe is None else kept_axes(recipe, shape)
    numbers = [np.arange(length) for length in shape]
    if recipe is not None and not recipe.matrices and recipe.resample == 1:
        numbers[-1] = recipe.kept[-1]
    scales = list(map(_scale, axes, usual, numbers))
    if estimator.metadata_.get("scene_size"):
        for mode, side in enumerate(("rows", "columns")):
            scales[mode] = Scale(f"{side} from the pixel", np.arange(shape[mode]) - shape[mode] // 2)
    names = [scale.name for scale in scales]
    return [
        scale._replace(name=f"{scale.name} of the {side}") if names.count(scale.name) > 1 else scale
        for scale, side in zip(scales, usual, strict=True)
    ]
