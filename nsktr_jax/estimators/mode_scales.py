"""What each mode of a fitted model is called, and where its indices lie, in the terms of the user's files."""

from typing import Any, NamedTuple

import numpy as np

from ..data.cube.axes import Axis, standard_unit
from ..data.cube.layout import Layout
from ..data.prepare.coefficients import kept_axes, output_axes
from ..data.prepare.recipe import Recipe

_USUAL_NAMES = {1: ("band",), 2: ("row", "column"), 3: ("row", "column", "band")}
_SHOWN_UNITS = {"um": "µm", "1/cm": "cm⁻¹"}


class Scale(NamedTuple):
    """Positions are the files' coordinates or, if it `is_counted`, their own numbers from 1.

    A resampled entry lies between those of the file.
    """

    name: str
    positions: np.ndarray
    unit: str | None = None
    labels: tuple[str, ...] | None = None
    is_counted: bool = False

    @property
    def title(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name


def _scale(axis: Axis, numbered: Axis, usual_name: str) -> Scale:
    if not axis.coordinates:
        numbers = numbered.coordinates or range(1, len(axis.labels or ()) + 1)
        return Scale(axis.name or usual_name, np.array(numbers, float), labels=axis.labels, is_counted=True)
    unit = standard_unit(axis.unit)
    if axis.spectral:
        usual_name = "wavenumber" if unit == "1/cm" else "wavelength"
    return Scale(axis.name or usual_name, np.array(axis.coordinates, float), unit and _SHOWN_UNITS.get(unit, axis.unit))


def recipe_of(estimator: Any) -> Recipe:
    """The estimator's preparation, or one that changes nothing."""
    preparation = getattr(estimator, "preparation_", None)
    return Recipe(Layout(estimator.models_[0].shape)) if preparation is None else preparation.recipe_


def mode_scales(estimator: Any) -> list[Scale]:
    shape, recipe = estimator.models_[0].shape, recipe_of(estimator)
    usual = _USUAL_NAMES.get(len(shape)) or [f"mode {mode}" for mode in range(len(shape))]
    scales = list(map(_scale, kept_axes(recipe, shape), output_axes(recipe), usual))
    if estimator.metadata_.get("scene_size"):
        for mode, side in enumerate(("rows", "columns")):
            scales[mode] = Scale(f"{side} from the pixel", np.arange(shape[mode]) - shape[mode] // 2, is_counted=True)
    if recipe.pool is not None:
        scales[:2] = [scale._replace(name=f"{side} of cells") for scale, side in zip(scales, usual[:2], strict=False)]
    names = [scale.name for scale in scales]
    return [
        scale._replace(name=f"{scale.name} of the {side}") if names.count(scale.name) > 1 else scale
        for scale, side in zip(scales, usual, strict=True)
    ]
