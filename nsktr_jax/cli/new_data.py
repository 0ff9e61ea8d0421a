"""What `nsktr predict` was given: its samples, and what is known of their targets."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import is_classifier

from ..data.dataset import Dataset, positions, subset, with_labels, with_replicates
from ..data.formats.data_sets import arrays_with_columns
from ..data.formats.opening import describe_cube, format_of
from ..data.prepare.recipe import Recipe
from ..data.reading import label_table
from ..data.samples.gather import sample_of
from ..data.samples.stored import as_expected
from ..data.sources import Kind, Reading, kind_of, samples_in, unbroken
from ..data.tables.labels import Columns
from ..data.tables.table import Dialect
from ..estimators.maps import array_for, calibrating_for
from ..estimators.mode_scales import recipe_of
from ..report.record import Record
from .console import note
from .tasks import CLASSIFICATION, REGRESSION

_UNSCORED = "The predictions were not scored."


class Observed(NamedTuple):
    """The targets, (M, K), of the samples at these `rows`."""

    rows: np.ndarray
    targets: np.ndarray


def reading_for(estimator: Any, given: dict[str, Any]) -> Reading:
    """By default, the array to read and its band axis are those of the training data."""
    variable, band_axis = array_for(estimator, given["variable"], given["band_axis"])
    return Reading(
        variable=variable,
        pattern=given["pattern"],
        band_axis=band_axis,
        id_column=given["id_column"],
        by_order=given["by_order"],
        dialect=Dialect(given["sheet"], given["encoding"], given["decimal"], given["header"], given["missing"]),
        calibrating=calibrating_for(estimator, given["white"], given["dark"], given["calibrate"]),
        skip_broken=given["skip_broken"],
        mask=recipe_of(estimator).mask,
    )


def _sample_shape(estimator: Any) -> tuple[int, ...]:
    recipe = recipe_of(estimator)
    return recipe.layout.shape[: -1 if recipe.matrices else None]


def is_scene(path: Path, estimator: Any, how: Reading) -> bool:
    """Whether the file is one image with more pixels than a sample."""
    sample = _sample_shape(estimator)
    if not path.is_file() or format_of(path) == "text" or kind_of(path, how, sample) is not Kind.CUBES:
        return False
    shape = describe_cube(path, how.variable, band_axis=how.band_axis).shape
    return len(shape) == 3 and shape[: len(sample)] != sample


def new_data(
    source: Path | Dataset, estimator: Any, record: Record, how: Reading, given: dict[str, Any]
) -> tuple[Dataset, Dataset | None]:
    """The samples, not yet read, and those of them whose targets are known.

    A sample needs its covariates, but its targets only add a score. So the two are joined to the samples apart.
    """
    labels = given["labels"]
    targets = [name for name in record.targets if name not in record.one_hot]
    if isinstance(source, Dataset):
        if given["covariates"]:
            raise ValueError("--covariate names a data set's arrays. The objects' covariates are the model's columns.")
        targets = given["targets"] or targets
    outcomes = Columns(
        targets=targets,
        one_hot=record.one_hot,
        task=CLASSIFICATION if is_classifier(estimator) else REGRESSION,
    )
    needed = Columns(groups=given["groups"] or None, covariates=record.covariate_levels)
    wanted = replace(outcomes, groups=needed.groups, covariates=needed.covariates)
    found = source if isinstance(source, Dataset) else _samples(source, estimator, record, how, given, wanted)
    has_columns = needed.names or (given["per_group"] and labels)
    table = label_table(found, labels, needed, how) if has_columns else None
    data = found if table is None else with_labels(found, table, needed, how.id_column, how.by_order)
    if record.covariate_levels and data.covariates is None:
        raise ValueError(f"The model also needs {', '.join(record.covariate_levels)}. Give them in --labels.")
    if record.covariate_names and data.covariates is None:
        raise ValueError(
            "The model's covariates came as arrays. Give a data set with covariates, or name each --covariate."
        )
    return with_replicates(data), _labelled(found, labels, outcomes, how)


def _samples(
    path: Path, estimator: Any, record: Record, how: Reading, given: dict[str, Any], wanted: Columns
) -> Dataset:
    kind = kind_of(path, how, _sample_shape(estimator))
    # What held for the training data's array holds only for data of its kind.
    if record.from_folder != (kind is Kind.CUBES):
        how = replace(how, variable=given["variable"], band_axis=given["band_axis"])
    if kind is Kind.DATA_SET:
        arrays = _arrays(path, estimator, record, how, given)
        found = samples_in(path, kind, how, given["labels"], replace(arrays, groups=wanted.groups))
        return _in_order_of(record, found)
    if given["targets"] or given["covariates"]:
        raise ValueError("--target and --covariate name a data set's arrays. A table's columns are the model's own.")
    return samples_in(path, kind, how, given["labels"], wanted)


def _arrays(path: Path, estimator: Any, record: Record, how: Reading, given: dict[str, Any]) -> Columns:
    """The arrays to read from a data set: as given, or else as at fit. Other samples may have other companions."""
    targets, covariates = given["targets"], given["covariates"]
    if (how.variable or "X") == (recipe_of(estimator).variable or "X"):
        targets = targets or arrays_with_columns(path, how.variable, record.targets)
        covariates = covariates or arrays_with_columns(path, how.variable, record.covariate_names)
    if covariates and given["labels"] and not record.covariate_levels:
        raise ValueError("The model's covariates are a data set's arrays, and those are read only without --labels.")
    return Columns(targets, covariates=covariates)


def _in_order_of(record: Record, data: Dataset) -> Dataset:
    """Columns that have the model's own names count by those, and not by the order in which they were given."""
    if set(data.targets) == set(record.targets):
        data = replace(data, targets={name: data.targets[name] for name in record.targets})
    if data.covariates is not None and set(data.covariate_names) == set(record.covariate_names):
        order = [data.covariate_names.index(name) for name in record.covariate_names]
        data = replace(data, covariates=data.covariates[:, order], covariate_names=record.covariate_names)
    return data


def _labelled(found: Dataset, labels: Path | None, outcomes: Columns, how: Reading) -> Dataset | None:
    """Labels only add a score, so a fault in them does not stop the predictions."""
    if labels is None and not (found.table and all(map(found.table.has, outcomes.names))):
        return found if found.targets else None
    try:
        table: Any = label_table(found, labels, outcomes, how)
        return with_labels(found, table, outcomes, how.id_column, how.by_order)
    except ValueError as error:
        note(f"{_UNSCORED} {error}")
        return None


def without_broken(data: Dataset, recipe: Recipe) -> Dataset:
    """The samples that the model can take."""
    samples = as_expected(data.X, recipe)
    return subset(data, unbroken(len(samples), lambda row: sample_of(samples, row, recipe)))


def observed_in(data: Dataset, labelled: Dataset | None, estimator: Any, record: Record) -> Observed | None:
    if labelled is None:
        return None
    _, rows, labelled_rows = np.intersect1d(positions(data), positions(labelled), return_indices=True)
    targets = np.stack(list(labelled.targets.values()), 1)[labelled_rows]
    if targets.shape[1] != len(record.targets):
        note(f"{_UNSCORED} y has {targets.shape[1]} columns, but the model predicts {len(record.targets)}.")
        return None
    if targets.dtype.kind == "U" and not is_classifier(estimator):
        note(f"{_UNSCORED} y holds text, but the model predicts numbers.")
        return None
    known = np.isfinite(targets).all(1) if targets.dtype.kind == "f" else slice(None)
    return Observed(rows[known], targets[known])
