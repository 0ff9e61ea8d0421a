"""From a command's options to its data set and its preparation."""

from pathlib import Path
from typing import Any

import numpy as np

from ..data.dataset import Dataset, with_patches
from ..data.prepare.planning import plan
from ..data.reading import read_dataset
from ..data.samples.previews import blank_share
from ..estimators.preparation import Preparation
from .console import note

# The options that `read_dataset` takes as they are.
_PASSED_ON = (
    *("labels", "covariates", "categorical", "variable", "pattern", "band_axis", "patch", "objects", "mask"),
    *("id_column", "by_order", "sheet", "encoding", "decimal", "header", "missing"),
    *("white", "dark", "calibrate"),
)


def labelled_data(path: Path, given: dict[str, Any], task: str | None) -> Dataset:
    """Samples that have not been read yet, with their targets."""
    if len(one_hot := dict(given["one_hot"])) < len(given["one_hot"]):
        raise ValueError("Each --one-hot needs a name of its own, like Cultivar=Kvium,Sheriff.")
    if given["groups"] and given["no_groups"]:
        raise ValueError("Give --groups or --no-groups, but not both.")
    options = {name: given[name] for name in _PASSED_ON}
    options["groups"] = False if given["no_groups"] else given["groups"]
    data = read_dataset(path, target=given["targets"], one_hot=one_hot, task=task, lazy=True, **options)
    if not data.targets and given["objects"]:
        raise ValueError("Name the objects' column to predict with --target.")
    if not data.targets and is_folder(data):
        scene = " For one scene, give its label image or polygons with --labels." if path.is_file() else ""
        raise ValueError(f"{path} holds cubes, so give a table with --labels and its column with --target.{scene}")
    if not data.targets and data.table is not None:
        raise ValueError(f"{path} is a table of spectra, so name the column to predict with --target.")
    if not data.targets:
        raise ValueError(f"{path} has no array y to predict. Name another as --target, or give a table as --labels.")
    if data.patches is not None and (given["mask"] or given["pool"]):
        raise ValueError("--mask and --pool go with whole objects, and not with patches. Add --objects.")
    if data.patches is None and not (given["mask"] or given["objects"]):
        _suggest_mask(data, given["pool"])
    if data.patches is not None and not isinstance(given["fill"], float):
        # As in a map, a pixel has no data if it lacks a band that is in use and that others have.
        kept = np.array(plan(data.X.layout, given["bands"], matrices=False).kept_bands)
        present = np.isfinite(data.X.stack.stored.pixels)[:, kept]
        if not present[:, present.any(0)].all():
            data = with_patches(data.patches, data.files, kept[present.any(0)].tolist())
    return data


def _suggest_mask(data: Dataset, pool: tuple[int, ...] | None) -> None:
    if (share := blank_share(data.X)) is not None:
        advice = "--mask nonzero" if pool else "--mask nonzero --pool 1x1"
        note(
            f"About {100 * share:.0f} % of the pixels are blank. If they are a background, the model will confuse an "
            f"object's size and place with its spectrum. Try {advice}."
        )


def is_folder(data: Dataset) -> bool:
    return bool(data.X.items)


def preparation_of(given: dict[str, Any]) -> Preparation:
    steps = ("bands", "fill", "resample", "standardize", "preprocess", "mask", "pool", "size", "interpolate", "memory")
    return Preparation(**{name: given[name] for name in steps}, verbose=True)
