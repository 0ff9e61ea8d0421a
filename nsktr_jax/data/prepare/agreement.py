"""Whether samples agree with each other in the bands that are in use, from their headers alone."""

from collections.abc import Iterable
from dataclasses import replace
from functools import reduce
from typing import Any

from ..cube.layout import Layout
from ..cube.matching import Disagreement
from ..cube.record import Cube
from .planning import plan
from .recipe import Recipe


def _distinct(described: Iterable[tuple[str, Cube]]) -> list[Layout]:
    return list(dict.fromkeys(Layout.of(cube, name) for name, cube in described))


def agreed(described: Iterable[tuple[str, Cube]], bands: Any = None, **steps: Any) -> Layout:
    """Return all that these named cubes tell between them, on the first one's grid. `plan` explains the rest."""
    samples = _distinct(described)
    if not samples:
        raise ValueError("There are no cubes to read.")
    layout = reduce(Layout.completed_by, samples, Layout(samples[0].shape, origin=samples[0].origin))
    recipe = plan(layout, bands, **steps)
    # To find a sample's bad bands among the layout's is also to refuse it if it does not cover the layout.
    bad_bands = {band for sample in samples for band in recipe.bad_bands_of(sample)}
    if not recipe.interpolate:
        for sample in samples:
            _check_covered(sample, layout, bands, steps)
    return replace(layout, bad_bands=tuple(sorted(bad_bands)))


def _check_covered(sample: Layout, layout: Layout, bands: Any, steps: dict[str, Any]) -> None:
    """One short scan that happens to come first must not cut all the others."""
    own = replace(sample.turned_like(layout)[0].completed_by(layout), origin=sample.origin, bad_bands=())
    try:
        plan(own, bands, **steps).alignment(layout)
    except Disagreement as error:
        raise Disagreement(f"{sample.origin} has more than another sample. {error.fault}", error.remedy) from None


def check_agreement(described: Iterable[tuple[str, Cube]], recipe: Recipe) -> None:
    """Refuse new cubes that disagree with the recipe, or with each other in what the recipe does not tell.

    A model that knows no wavelengths takes any, but not a batch in which one file has them reversed.
    """
    samples = _distinct(described)
    alignments = [recipe.alignment(sample) for sample in samples]
    batch = reduce(Layout.completed_by, samples, recipe.layout)
    for sample, by_model in zip(samples, alignments, strict=True):
        try:
            by_batch = batch.alignment(sample, recipe.kept, recipe.takes_any_size, recipe.interpolate)
        except Disagreement as error:
            raise ValueError(error.fault) from None
        unmarked = [index for index, axis in enumerate(recipe.layout.axes) if not axis.is_marked]
        if by_batch.order != by_model.order or not all(
            by_batch.matches[at].is_at(by_model.matches[at].indices) for at in unmarked
        ):
            raise ValueError(
                f"{sample.origin} and {batch.origin} have their bands or axes in different orders or on different "
                "grids, and the model does not know which is right."
            )
