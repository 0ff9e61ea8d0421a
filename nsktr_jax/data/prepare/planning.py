"""From a user's options and the cubes' headers to a recipe. No value of a cube is read."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..cube.axes import Axis
from ..cube.layout import Layout
from .bands import has_unit, parse_bands
from .recipe import Recipe

# Along either side of a pool's grid.
_MOST_CELLS = 256


def _on_grid(layout: Layout, grid: Any) -> Layout:
    """The layout of pooled images. Of their sides only the names stay, by which a transposed cube is known."""
    is_grid = np.shape(grid) == (2,) and np.asarray(grid).dtype.kind in "iu" and min(grid) >= 1
    if not is_grid or max(grid) > _MOST_CELLS:
        raise ValueError(f"`pool` must be two numbers of cells from 1 to {_MOST_CELLS}, like (2, 4), not {grid!r}.")
    if len(layout.shape) != 3:
        return layout
    *sides, bands = layout.axes
    sides = [Axis(side.name, spectral=side.spectral) for side in sides]
    return replace(layout, shape=(*grid, layout.shape[-1]), axes=(*sides, bands))


def plan(layout: Layout, bands: str | Sequence[int] | None = None, **steps: Any) -> Recipe:
    """Return the recipe for cubes of this layout, without their bad bands.

    `bands` is a list of indices counted from 0, or text for `parse_bands`. `Recipe` explains the rest.
    """
    count = layout.shape[-1]
    is_landscape = steps.get("matrices") and any(axis.spectral for axis in layout.axes)
    if isinstance(bands, str) and is_landscape and has_unit(bands):
        # A range trims each axis of a landscape that it meets.
        sides = zip(("rows", "columns"), layout.shape, layout.axes, strict=False)
        found = {name: parse_bands(bands, length, axis, may_miss=True) for name, length, axis in sides if axis.spectral}
        if not any(found.values()):
            raise ValueError(f"No row or column of the landscapes lies in the `bands` {bands!r}.")
        steps |= {name: indices or None for name, indices in found.items()}
        bands = None
    elif isinstance(bands, str):
        bands = parse_bands(bands, count, layout.axes[-1])
    if bands is not None and not all(0 <= band < count for band in bands):
        raise ValueError(f"`bands` must lie between 0 and {count - 1}.")
    kept = tuple(sorted(set(range(count) if bands is None else bands) - set(layout.bad_bands)))
    if not kept:
        raise ValueError("No band is left: none is selected, or all that are selected are marked as bad.")
    layout = replace(layout, bad_bands=())
    if steps.get("pool") is not None:
        layout = _on_grid(layout, steps["pool"])
    return Recipe(layout, None if kept == tuple(range(count)) else kept, by_wavelength=True, **steps)
