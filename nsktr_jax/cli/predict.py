"""`nsktr predict`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import numpy as np
from sklearn.base import is_classifier

from ..data.arrays import is_dataset
from ..data.cubes import describe_cube
from ..data.dataset import Dataset, read_dataset
from ..estimators.conformal import limit
from ..estimators.new_samples import recipe_for
from ..estimators.persistence import load
from ..estimators.preparation import Preparation
from . import options
from .console import note
from .outputs import check_output, write_csv
from .record import Record
from .scores import label_texts, score
from .sources import TABLE_OPTIONS, is_folder
from .tasks import CLASSIFICATION, REGRESSION

_MOST_NAMED = 10


@click.command()
@click.argument("model", type=options.FILE)
@click.argument("data", type=options.FILE_OR_FOLDER)
@click.option("--out", type=options.OUTPUT, help="The CSV file to write.  [default: standard output]")
@click.option("--probabilities", is_flag=True, help="Add a column for the probability of each class.")
@click.option(
    "--interval",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    metavar="LEVEL",
    help="Add limits, or sets of classes, that hold this share of the true values, like 0.9.",
)
@click.option("--unusual", is_flag=True, help="Add a column that marks samples unlike the training data.")
@options.table
@options.variable
@options.memory
def predict(model: Path, data: Path, out: Path | None, probabilities: bool, variable: str | None, **given: Any) -> None:
    """Write a model's predictions as CSV, with the columns id and prediction.

    DATA is a folder of cubes, one cube, or a data set with the array X. It is prepared as the training
    data was. If it has y, or --labels has the targets, the score goes to standard error. For cubes,
    --labels also supplies the model's covariates.

    \b
    Examples:
      nsktr predict model.npz images/ --out predictions.csv
      nsktr predict model.npz data.npz --probabilities
    """
    out = None if out == Path("-") else out
    estimator = load(model)
    if probabilities and not is_classifier(estimator):
        raise ValueError(f"--probabilities needs a classifier, but {model} predicts numbers.")
    if (level := given["interval"]) is not None:
        limit(estimator._errors, level)  # refuses before the data is read
    record, table = Record.of(estimator), {name: given[name] for name in TABLE_OPTIONS}
    source = _source(data, estimator, record, table, variable)
    check_output(out, [model, table["labels"], *source.files])
    reader = Preparation(memory=given["memory"], verbose=True).following(recipe_for(estimator, source.X))
    X = reader.transform(source.X)
    estimator.preparation_ = None  # it has been applied, once for all that follows
    predicted = estimator.predict(X, source.covariates)
    if is_classifier(estimator):
        header, columns = ["prediction"], [label_texts(predicted).tolist()]
    else:
        header = ["prediction"] if predicted.ndim == 1 else list(record.targets)
        columns = predicted.reshape(len(predicted), -1).T.tolist()
    if probabilities:
        header += [f"probability_{label}" for label in label_texts(estimator.classes_)]
        columns += estimator.predict_proba(X, source.covariates).T.tolist()
    for name, column in () if level is None else _limits(estimator, record, X, source.covariates, level):
        header, columns = [*header, name], [*columns, column]
    unusual = estimator.is_unusual(X) if given["unusual"] or estimator._limits else np.zeros(0, bool)
    if given["unusual"]:
        header, columns = [*header, "unusual"], [*columns, unusual.astype(int).tolist()]
    write_csv(out, ["id", *header], zip(source.ids, *columns, strict=True))
    if unusual.any():
        ids = [str(source.ids[row]) for row in np.flatnonzero(unusual)]
        named = ", ".join(ids[:_MOST_NAMED]) + ", ..." * (len(ids) > _MOST_NAMED)
        note(
            f"Unusual: {len(ids)} of {len(unusual)} samples ({named}). A few in a hundred are normal; more are unsafe."
        )
    try:
        _report_scores(estimator, record, source, table, predicted)
    except ValueError as error:
        note(f"The predictions were not scored. {error}")


def _limits(estimator: Any, record: Record, X: Any, covariates: Any, level: float) -> Iterator[tuple[str, list]]:
    """The columns of --interval. A class gets one of its own, as its label may hold any separator."""
    if is_classifier(estimator):
        sets = estimator.predict_set(X, level, covariates).T.astype(int).tolist()
        yield from zip((f"may_be_{label}" for label in label_texts(estimator.classes_)), sets, strict=True)
        return
    ends = (own.reshape(len(own), -1).T.tolist() for own in estimator.predict_interval(X, level, covariates))
    for target, lower, upper in zip(record.targets, *ends, strict=True):
        prefix = f"{target}_" * (len(record.targets) > 1)
        yield from ((f"{prefix}lower", lower), (f"{prefix}upper", upper))


def _source(data: Path, estimator: Any, record: Record, table: dict[str, Any], variable: str | None) -> Dataset:
    """The samples, not yet read. The name of the training data's array holds for data of its kind."""
    recipe = getattr(getattr(estimator, "preparation_", None), "recipe_", None)
    sample = estimator.models_[0].shape if recipe is None else recipe.layout.shape[: -1 if recipe.matrices else None]
    trained_on = recipe and recipe.variable
    of_cubes = variable or (trained_on if record.from_folder else None)
    of_dataset = variable or (None if record.from_folder else trained_on)
    if not is_dataset(data):
        return _cubes(data, record, table, of_cubes)
    if (stored := _dataset(data, sample, record, of_dataset, of_cubes)) is None:
        return _cubes([data], record, table, of_cubes)
    if table["labels"] is not None:
        raise ValueError(f"--labels goes with cubes. A data set such as {data} holds its own y and covariates.")
    return stored


def _dataset(
    path: Path, sample: tuple[int, ...], record: Record, variable: str | None, of_cubes: str | None
) -> Dataset | None:
    """The file as a data set, or None if it is one cube. Files of named arrays can be either."""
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
    if is_folder(dataset) or not path.is_file() or dataset.targets:
        return None if is_folder(dataset) else dataset
    return None if len(dataset.X.shape) <= modes or dataset.X.shape == (*sample, 1) else dataset


def _cubes(path: Path | list[Path], record: Record, table: dict[str, Any], variable: str | None) -> Dataset:
    if not record.covariate_names:
        return read_dataset(path, variable=variable, lazy=True)
    if not record.covariate_levels:
        raise ValueError("The model's covariates came as an array, so give a data set with X and covariates.")
    if table["labels"] is None:
        raise ValueError(f"The model also needs {', '.join(record.covariate_levels)}. Give them in --labels.")
    return read_dataset(path, covariates=record.covariate_levels, variable=variable, lazy=True, **table)


def _report_scores(
    estimator: Any, record: Record, source: Dataset, table: dict[str, Any], predicted: np.ndarray
) -> None:
    rows, targets = np.arange(len(predicted)), source.targets
    if is_folder(source) and table["labels"] is not None:
        names = [name for name in record.targets if name not in record.one_hot]
        task = CLASSIFICATION if is_classifier(estimator) else REGRESSION
        labelled = read_dataset(source.X.paths, target=names, one_hot=record.one_hot, task=task, lazy=True, **table)
        rows, targets = np.flatnonzero(np.isin(source.ids, labelled.ids)), labelled.targets
    if not targets:
        return
    if len(targets) != len(record.targets):
        raise ValueError(f"y has {len(targets)} columns, but the model predicts {len(record.targets)}.")
    observed = np.stack(list(targets.values()), 1)
    if observed.dtype.kind == "U" and not is_classifier(estimator):
        raise ValueError("y holds text, but the model predicts numbers.")
    weights = np.ones(len(rows)) if source.sample_weight is None else source.sample_weight
    if observed.dtype.kind == "f":
        weights = weights * np.isfinite(observed).all(1)
    if not (count := np.count_nonzero(weights > 0)):
        raise ValueError("No sample has a finite y and a positive weight.")
    for own in score(estimator, record.targets, observed, predicted[rows], weights, record.observed):
        note(f"{own} ({count} samples)")
