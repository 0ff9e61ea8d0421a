"""What `nsktr predict` was given: a scene, cubes, one cube, a table of spectra or a data set."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from ..data.dataset import Dataset, read_dataset, with_labels
from ..data.formats.data_sets import is_dataset
from ..data.formats.opening import describe_cube, format_of, map_cube
from ..data.samples.lamp import Lamp
from ..data.tables.spectra import read_spectra_table
from ..data.tables.table import Dialect
from ..report.record import Record
from .sources import is_folder
from .tasks import CLASSIFICATION, REGRESSION


def trained_on(estimator: Any) -> str | None:
    """The name of the training data's array."""
    return estimator.preparation_.recipe_.variable if hasattr(estimator, "preparation_") else None


def _sample_shape(estimator: Any) -> tuple[int, ...]:
    if not hasattr(estimator, "preparation_"):
        return estimator.models_[0].shape
    recipe = estimator.preparation_.recipe_
    return recipe.layout.shape[: -1 if recipe.matrices else None]


def is_scene(path: Path, estimator: Any, variable: str | None) -> bool:
    """Whether the file is one image with more pixels than a sample."""
    with suppress(ValueError, OSError):
        shape, sample = map_cube(path, variable or trained_on(estimator)).shape, _sample_shape(estimator)
        return len(shape) == 3 and shape[: len(sample)] != sample
    return False


def new_data(
    path: Path, estimator: Any, record: Record, table: dict[str, Any], variable: str | None, lamp: Lamp
) -> Dataset:
    """The samples, not yet read. The name of the training data's array holds for data of its kind."""
    sample, named = _sample_shape(estimator), trained_on(estimator)
    of_cubes = {"variable": variable or (named if record.from_folder else None), **vars(lamp)}
    if not is_dataset(path):
        return _with_covariates(path, record, table, **of_cubes)
    if format_of(path) == "text":
        if len(sample) == 1 and not _is_one_spectrum(path):
            return _with_covariates(path, record, table, same_table=True)
        return _with_covariates([path], record, table, **of_cubes)
    stored = _dataset(path, sample, record, variable or (None if record.from_folder else named), of_cubes["variable"])
    if stored is None:
        return _with_covariates([path], record, table, **of_cubes)
    if table["labels"] or lamp.white or lamp.dark:
        flag = "--labels goes" if table["labels"] else "--white and --dark go"
        raise ValueError(f"{flag} with cubes. A data set such as {path} holds its own y and covariates.")
    return stored


def _is_one_spectrum(path: Path) -> bool:
    with suppress(ValueError):
        return len(describe_cube(path).shape) == 1
    return False


def _dataset(
    path: Path, sample: tuple[int, ...], record: Record, variable: str | None, of_cubes: str | None
) -> Dataset | None:
    """The file as a data set, or None if it is one cube. Files of named arrays can be either."""
    if format_of(path) in ("tiff", "pair", "nifti", "gdal"):
        return None
    modes = len(sample)
    try:
        dataset = read_dataset(path, variable=variable, lazy=True)
    except ValueError as error:
        try:
            shape = describe_cube(path, of_cubes).shape
        except (ValueError, OSError):
            if record.from_folder and path.is_file():
                return None
            raise error from None
        if len(shape) == modes or shape[modes:] == (1,):
            return None
        raise
    if not path.is_file() or dataset.targets:
        return dataset
    return None if len(dataset.X.shape) <= modes or dataset.X.shape == (*sample, 1) else dataset


def _with_covariates(
    path: Path | list[Path], record: Record, table: dict[str, Any], same_table: bool = False, **options: Any
) -> Dataset:
    if not record.covariate_names:
        how = {name: table[name] for name in table if name != "labels" and same_table and not table["labels"]}
        return read_dataset(path, lazy=True, **options, **how | {"decimal": table["decimal"]})
    if not record.covariate_levels:
        raise ValueError("The model's covariates came as an array, so give a data set with X and covariates.")
    if table["labels"] is None and not same_table:
        raise ValueError(f"The model also needs {', '.join(record.covariate_levels)}. Give them in --labels.")
    return read_dataset(path, covariates=record.covariate_levels, lazy=True, **options, **table)


def labelled_part(source: Dataset, record: Record, table: dict[str, Any], classify: bool) -> Dataset | None:
    """Those of the samples whose targets are in --labels or in their own table; None if there is no such table."""
    how, labels = {name: table[name] for name in table if name != "labels"}, table["labels"]
    names = [name for name in record.targets if name not in record.one_hot]
    if labels is None:
        if is_folder(source) or not source.has_table:
            return None
        dialect = Dialect(how["sheet"], how["encoding"], how["decimal"])
        labels = read_spectra_table(source.files[0], [*names, *filter(None, [how["id_column"]])], dialect)
        if len(labels.rows) != len(source.ids) or not all(map(labels.has, names or [*record.one_hot.values()][0])):
            return None
    task = CLASSIFICATION if classify else REGRESSION
    return with_labels(source, labels, targets=names, one_hot=record.one_hot, task=task, **how)
