"""From a collection of cubes to one array of samples, copying and widening no more than is needed."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from ..cube.layout import Layout
from ..cube.record import REFLECTANCE, Cube
from ..disk.cache import cache_name
from ..disk.chunks import Sliced, in_chunks
from ..prepare.agreement import check_agreement
from ..prepare.recipe import Recipe
from .collection import Measurements, Samples
from .footprints import located
from .mask_images import cube_for, mask_files
from .packed import Packed
from .patch_array import PatchArray
from .stack import Progress, stack

Packing = tuple[np.ndarray, np.ndarray]


def _check_agreement(cubes: Samples, recipe: Recipe) -> None:
    """Refuse cubes that disagree with the recipe or with each other, mostly from their headers alone."""
    found = cubes.calibration
    recipe.check_calibration(found, cubes.name(0), partial(cubes.cube, 0))
    if recipe.calibration == REFLECTANCE and not found:  # only each one's values can tell
        for index in range(1, len(cubes)):
            recipe.check_calibration(found, cubes.name(index), partial(cubes.cube, index))
    check_agreement(cubes.described, recipe)


def sample_of(cubes: Samples, index: int, recipe: Recipe) -> np.ndarray:
    """One prepared sample. No other sample's file is opened."""
    cube, name = cube_for(cubes, index, recipe), cubes.name(index)
    recipe.check_calibration(cubes.stated, name, lambda: cube)
    return recipe.apply(cube, name)


def _packing_of(cube: Cube) -> Packing | None:
    """A cube's scale and offset by band, if its type is narrow and they vary along no other axis."""
    spread = [
        cube.orientation.turned(np.broadcast_to(np.asarray(part, np.float32), cube.stored.shape))
        for part in (cube.scale, cube.offset)
    ]
    if cube.stored.dtype.itemsize >= 4 or cube.alpha is not None or any(any(part.strides[:-1]) for part in spread):
        return None
    scale, offset = (part[(0,) * (part.ndim - 1)] for part in spread)
    return scale, offset


def _shared_packing(cubes: Samples, recipe: Recipe) -> Packing | None:
    """The packing of the bands in use, if all cubes have one and the same."""
    if not recipe.only_selects or not (described := cubes.described)[0][1].is_packed:
        return None
    stack = cubes.stack
    differ = stack and any(np.ndim(part) == len(stack.shape) and len(part) > 1 for part in (stack.scale, stack.offset))
    if differ or (first := _packing_of(described[0][1])) is None:
        return None
    for name, cube in described:
        packing = _packing_of(cube)
        if packing is None or not np.array_equal(packing, first) or not recipe.takes_in_order(Layout.of(cube, name)):
            return None
    scale, offset = (part[recipe.kept_bands if len(part) > 1 else [0]] for part in first)
    return scale, offset


def _prepared_patches(patches: PatchArray, sample: Layout, recipe: Recipe) -> PatchArray | None:
    """Patches whose shared pixels are prepared once each, if the recipe treats every pixel by itself."""
    if not recipe.is_pixelwise or sample.shape[:-1] != recipe.layout.shape[:-1]:
        return None
    recipe.check_bad_bands(sample)
    pixels = recipe.alignment(sample).matches[-1].apply(patches.pixels, 1)[:, None]
    spectra = recipe.of_pixels().treated(pixels, f"{sample.origin}, around its labelled pixels,")
    return replace(patches, pixels=recipe.standardised(spectra[:, 0]))


def _without_a_copy(cubes: Samples, recipe: Recipe) -> Any:
    """A scene's prepared patches, or a stack's own array if the recipe would change nothing in it. Otherwise None."""
    if (samples := cubes.stack) is None or cubes.rows is not None:
        return None
    name, described = cubes.described[0]
    sample = Layout.of(described, name)
    if isinstance(samples.stored, PatchArray):
        return _prepared_patches(samples.stored, sample, recipe)
    if not recipe.only_selects or recipe.bands or recipe.fills or samples.stored.shape[1:] != recipe.output_shape:
        return None
    packing = _shared_packing(cubes, recipe)
    changed = samples.orientation or samples.bad_bands or not recipe.takes_in_order(sample)
    if changed or samples.no_data.mask is not None or (samples.is_packed and packing is None):
        return None
    if samples.no_data or (cubes.path is None and samples.stored.dtype.kind == "f"):
        for first, chunk in in_chunks(samples.stored):
            if samples.no_data.find(chunk) is not None or not np.isfinite(chunk).all():
                for index in range(first, first + len(chunk)):
                    sample_of(cubes, index, recipe)  # names the sample
    return samples.stored if packing is None else Packed(samples.stored, *packing)


def _stacked(
    cubes: Samples, recipe: Recipe, kind: str, each: Callable[[Cube, str], np.ndarray], memory: int | None, bar: Any
) -> Any:
    """`each` of every cube in one array, which stays packed if all cubes allow it."""

    def gathered(cube_at: Callable[[int], Cube], *how: str) -> np.ndarray:
        identity = cubes.identity
        cache = identity and cache_name(
            [*identity[0], *mask_files(cubes, recipe)], [identity[1], asdict(recipe), kind, *how]
        )
        return stack(lambda index: each(cube_at(index), cubes.name(index)), len(cubes), memory, cache, cubes.watch, bar)

    def still_packed(index: int) -> Cube:
        cube = cubes.cube(index)
        # What fills a gap is in physical units.
        if recipe.fills and (cube.stored.dtype.kind == "f" or cube.no_data.find(cube.stored) is not None):
            raise _CannotStayPacked
        return replace(cube, scale=1.0, offset=0.0)

    if (packing := _shared_packing(cubes, recipe)) is not None:
        with suppress(_CannotStayPacked):
            return Packed(gathered(still_packed, "packed"), *packing)
    return gathered(lambda index: cube_for(cubes, index, recipe))


class _CannotStayPacked(Exception):
    pass


def gather(cubes: Samples, recipe: Recipe, memory: int | None = None, progress: Progress | None = None) -> Any:
    """Return the prepared samples, of shape ``(len(cubes), *recipe.output_shape)``.

    If they take more than `memory` bytes, they are decoded once into a cache file and stay on disk.
    """
    with cubes.watch:
        _check_agreement(cubes, recipe)
        samples = _without_a_copy(cubes, recipe)
        if samples is None:
            samples = _stacked(cubes, recipe, "prepared", recipe.apply, memory, progress)
    return located(samples, cubes.footprints)


def for_one_pass(cubes: Samples, recipe: Recipe) -> Any:
    """Like `gather`, but each slice is prepared when it is asked for, and nothing is kept."""
    _check_agreement(cubes, recipe)
    unchanged = _without_a_copy(cubes, recipe)

    def prepared(rows: slice) -> np.ndarray:
        return np.stack([sample_of(cubes, index, recipe) for index in range(len(cubes))[rows]])

    if unchanged is not None:
        return unchanged
    return Sliced((len(cubes), *recipe.output_shape), np.dtype(float), None, prepared, cubes.watch)


def decoded(cubes: Samples, memory: int) -> Any:
    """Return the physical values, with NaN where there is no data: an array if they fit in `memory` bytes."""
    recipe = Recipe(cubes.layout)
    fits = math.prod(cubes.shape) * cubes.dtype.itemsize <= memory
    if cubes.stack is not None and not fits:
        return cubes
    with cubes.watch:
        values = _stacked(cubes, recipe, "decoded", lambda cube, name: recipe.selected(cube, name, True), memory, None)
    if fits:
        return Measurements.of(np.asarray(values).reshape(cubes.shape), cubes)
    return cubes.read_as(
        Cube(values.stored, values.scale, values.offset) if isinstance(values, Packed) else Cube(values)
    )
