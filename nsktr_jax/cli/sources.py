"""From a command's options to its data set and its preparation."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from ..data.dataset import Dataset, read_dataset
from ..data.samples.files import CubeFiles
from ..estimators.preparation import Preparation

TABLE_OPTIONS = ("labels", "id_column", "sheet", "encoding", "decimal")
LAMP_OPTIONS = ("white", "dark", "calibrate")
_COLUMN_OPTIONS = ("groups", "covariates", "categorical", "variable", "patch")
_PER_MODE_OPTIONS = ("rank", "penalty", "nonneg_modes")


def labelled_data(path: Path, given: dict[str, Any], task: str | None) -> Dataset:
    """Samples that have not been read yet, with their targets."""
    if len(one_hot := dict(given["one_hot"])) < len(given["one_hot"]):
        raise ValueError("Each --one-hot needs a name of its own, like Cultivar=Kvium,Sheriff.")
    options = {name: given[name] for name in (*TABLE_OPTIONS, *_COLUMN_OPTIONS, *LAMP_OPTIONS)}
    data = read_dataset(path, target=given["targets"], one_hot=one_hot, task=task, lazy=True, **options)
    if not data.targets and is_folder(data):
        scene = " For one scene, give its label image with --labels." * path.is_file()
        raise ValueError(f"{path} holds cubes, so give a table with --labels and its column with --target.{scene}")
    if not data.targets and data.has_table:
        raise ValueError(f"{path} is a table of spectra, so name the column to predict with --target.")
    if not data.targets:
        raise ValueError(f"{path} has no array y to predict. Save one beside X, as by np.savez(path, X=X, y=y).")
    lists = [given[name] for name in _PER_MODE_OPTIONS if isinstance(given.get(name), list | tuple)]
    if is_folder(data) and any(len(own) == 3 for own in lists):
        return replace(data, X=replace(data.X, keeps_band_axis=True))
    return data


def is_folder(data: Dataset) -> bool:
    return isinstance(data.X, CubeFiles)


def preparation_of(given: dict[str, Any]) -> Preparation:
    steps = ("bands", "fill", "resample", "standardize", "preprocess", "size", "memory")
    return Preparation(**{name: given[name] for name in steps}, verbose=True)
