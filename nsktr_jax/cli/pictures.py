"""Each pixel's prediction within whole objects, for a model of their mean spectra."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from ..data.dataset import Dataset
from ..data.prepare.masks import MaskImage
from ..data.prepare.recipe import Recipe
from ..data.samples.mask_images import read_mask
from ..data.scene.scene import Scene
from ..estimators.maps import check_pixelwise
from ..estimators.runtime.progress import counting_bar
from ..report.record import Record
from .maps import Survey, write_map
from .outputs import check_output

_LONGEST_NAME = 100


def _file_names(ids: list[str]) -> list[str]:
    """Ids are the user's text, so nothing in them may lead out of the folder, or to another's file."""
    names = [re.sub(r"[^\w-]", "_", name)[:_LONGEST_NAME] or "_" for name in ids]
    counts = Counter(name.casefold() for name in names)
    return [name if counts[name.casefold()] == 1 else f"{name}.{row + 1}" for row, name in enumerate(names)]


def write_pictures(
    folder: Path, data: Dataset, estimator: Any, recipe: Recipe, record: Record, probabilities: bool
) -> None:
    """A PNG to look at and a TIFF of the numbers, for each sample."""
    if estimator.covariate_coef_.shape[-1]:
        raise ValueError("--pictures needs a model without covariates, as a pixel has none.")
    check_pixelwise(estimator, recipe)
    folder.mkdir(parents=True, exist_ok=True)
    paths = [[folder / f"{name}.{ending}" for ending in ("png", "tif")] for name in _file_names(data.ids)]
    inputs = {path.resolve() for path in data.files}
    if any(path.parent.samefile(folder) for path in data.X.paths):
        raise ValueError(f"{folder} holds the cubes, and pictures there would be taken for more. Write somewhere else.")
    for path in (path for pair in paths for path in pair):
        check_output(path, inputs if path.exists() else ())

    with counting_bar("drawing") as bar:
        for index, (picture, numbers) in enumerate(paths):
            cube, name, file = data.X.cube(index), data.X.name(index), data.X.file(index)
            outline = read_mask(recipe.rule, file, name) if isinstance(recipe.rule, MaskImage) else None
            survey = Survey(estimator, Scene(cube.with_band_axis(), name, data.X.calibration), outline=outline)
            write_map(picture, survey, record, probabilities=False, most=None)
            write_map(numbers, survey, record, probabilities, most=None)
            bar(index + 1, len(paths))


def map_objects(path: Path, data: Dataset, estimator: Any, record: Record, probabilities: bool) -> None:
    """One map of a scene, which is blank outside its objects."""
    windows = data.X.windows
    outline = np.zeros(windows[0].scene.cube.shape[:2], bool)
    for window in windows:
        outline[window.box] |= window.inside
    write_map(path, Survey(estimator, windows[0].scene, outline=outline), record, probabilities, most=None)
