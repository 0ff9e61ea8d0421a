"""From a command's options to its data set and its preparation."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from ..data.cube_sets import CubeFiles
from ..data.dataset import Dataset, read_dataset
from ..estimators.preparation import Preparation

TABLE_OPTIONS = ("labels", "id_column", "sheet", "encoding", "decimal")
_COLUMN_OPTIONS = ("groups", "covariates", "categorical", "variable")
_PER_MODE_OPTIONS = ("rank", "penalty", "nonneg_modes")


def labelled_data(path: Path, given: dict[str, Any], task: str | None) -> Dataset:
    """Samples that have not been read yet, with their targets."""
    if len(one_hot := dict(given["one_hot"])) < len(given["one_hot"]):
        raise ValueError("Each --one-hot needs a name of its own, like Cultivar=Kvium,Sheriff.")
    options = {name: given[name] for name in (*TABLE_OPTIONS, *_COLUMN_OPTIONS)}
    data = read_dataset(path, target=given["targets"], one_hot=one_hot, task=task, lazy=True, **options)
    if not data.targets and is_folder(data):
        raise ValueError(f"{path} holds cubes, so give a table with --labels and its column with --target.")
    if not data.targets:
        raise ValueError(f"{path} has no array y to predict. Save one beside X, as by np.savez(path, X=X, y=y).")
    lists = [given[name] for name in _PER_MODE_OPTIONS if isinstance(given.get(name), list | tuple)]
    if is_folder(data) and any(len(own) == 3 for own in lists):
        return replace(data, X=CubeFiles(data.X.paths, data.X.variable, keeps_band_axis=True))
    return data


def is_folder(data: Dataset) -> bool:
    return isinstance(data.X, CubeFiles)


def preparation_of(given: dict[str, Any]) -> Preparation:
    steps = ("bands", "fill", "resample", "standardize", "preprocess", "size", "memory")
    return Preparation(**{name: given[name] for name in steps}, verbose=True)
