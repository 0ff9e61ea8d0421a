"""`nsktr predict`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import numpy as np
from sklearn.base import is_classifier

from ..data.samples.stored import is_plain
from ..data.scene.opening import files_of_truth, is_truth, open_scene
from ..estimators.maps import lamp_for
from ..estimators.new_samples import recipe_for
from ..estimators.preparation import Preparation
from ..estimators.saving.persistence import load
from ..estimators.uncertainty.conformal import limit
from ..evaluation.scores import label_texts, score
from ..report.record import Record
from . import maps, options
from .console import note
from .ground_truth import truth_for, with_data
from .new_data import is_scene, labelled_part, new_data, trained_on
from .outputs import check_output, write_csv
from .sources import LAMP_OPTIONS, TABLE_OPTIONS

_MOST_NAMED = 10


@click.command()
@click.argument("model", type=options.FILE)
@click.argument("data", type=options.FILE_OR_FOLDER)
@click.option(
    "--out", type=options.OUTPUT, help="The CSV file to write, or a map's .tif or .png.  [default: standard output]"
)
@click.option("--probabilities", is_flag=True, help="Add a column for the probability of each class.")
@click.option(
    "--interval",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    metavar="LEVEL",
    help="Add limits, or sets of classes, that hold this share of the true values, like 0.9.",
)
@click.option("--unusual", is_flag=True, help="Add a column that marks samples unlike the training data.")
@options.table
@click.option("--target", metavar="COLUMN", help="The labels' column among polygons or points.  [default: as at fit]")
@click.option(
    "--values",
    type=click.Choice(["stored", "physical"]),
    help="For a model that was fitted on plain arrays in Python: which of the files' values those were.",
)
@options.variable
@options.lamp
@options.memory
def predict(model: Path, data: Path, out: Path | None, probabilities: bool, variable: str | None, **given: Any) -> None:
    """Write a model's predictions as CSV, with the columns id and prediction, or a scene's map.

    DATA is anything that fit takes, or one cube. It is prepared as the training data was. If it has the
    targets, or --labels has, the score goes to standard error. For cubes, --labels also supplies the
    model's covariates.

    \b
    Examples:
      nsktr predict model.npz images/ --out predictions.csv
      nsktr predict model.npz data.npz --probabilities
      nsktr predict model.npz scene.hdr --out map.tif
      nsktr predict model.npz scene.hdr --out map.tif --labels test.gpkg
    """
    out = None if out == Path("-") else out
    estimator = load(model)
    if given["values"]:
        _set_values(estimator, given["values"])
    if probabilities and not is_classifier(estimator):
        raise ValueError(f"--probabilities needs a classifier, but {model} predicts numbers.")
    most = None if (level := given["interval"]) is None else limit(estimator._errors, level)
    record, table = Record.of(estimator), {name: given[name] for name in TABLE_OPTIONS}
    lamp = lamp_for(estimator, *(given[name] for name in LAMP_OPTIONS))
    is_map = out is not None and out.suffix.lower() in maps.SUFFIXES
    has_truth = table["labels"] is not None and is_truth(table["labels"])
    is_of_scenes = record.scene_size is not None
    if has_truth or (is_map and (is_of_scenes or data.is_dir() or is_scene(data, estimator, variable))):
        if given["unusual"] or (table["labels"] and not has_truth):
            raise ValueError("--unusual and a table of --labels go with samples, not with a scene.")
        scene = open_scene(data, lamp, variable or trained_on(estimator), [table["labels"]] * has_truth)
        check_output(out, [model, *scene.files, *(files_of_truth(table["labels"]) if has_truth else ())])
        truth = truth_for(estimator, record, scene, given) if has_truth else None
        survey = maps.Survey(estimator, scene, None if truth is None else truth.centres)
        if out is not None and is_map:
            maps.write_map(out, survey, record, probabilities, most)
        if truth is not None:
            eta = survey.at_centres()
            truth, eta = with_data(truth, eta), eta[np.isfinite(eta[:, 0])]
            if not is_map:
                _write(out, truth.ids, _columns(estimator, record, eta, probabilities, most))
            _report_scores(estimator, record, {truth.name: truth.y}, _predicted(estimator, eta), None, "pixels")
        return
    if given["target"]:
        raise ValueError("--target names the column of a scene's polygons or points. A table's is the model's own.")
    if is_of_scenes and is_scene(data, estimator, variable):
        raise ValueError(f"{data} is a scene, and its map is an image. Give --out map.tif or --out map.png.")
    source = new_data(data, estimator, record, table, variable, lamp)
    check_output(out, [model, table["labels"], *source.files])
    recipe = recipe_for(estimator, readings_differ=not is_plain(source.X))
    reader = Preparation(memory=given["memory"], verbose=True).following(recipe)
    X = reader.transform(source.X)
    estimator.preparation_ = None  # it has been applied, once for all that follows
    eta = estimator._predictor(X, source.covariates)
    columns = _columns(estimator, record, eta, probabilities, most)
    unusual = estimator.is_unusual(X) if given["unusual"] or estimator._limits else np.zeros(0, bool)
    columns += [("unusual", unusual.astype(int).tolist())] * given["unusual"]
    _write(out, source.ids, columns)
    if unusual.any():
        ids = [str(source.ids[row]) for row in np.flatnonzero(unusual)]
        named = ", ".join(ids[:_MOST_NAMED]) + ", ..." * (len(ids) > _MOST_NAMED)
        note(
            f"Unusual: {len(ids)} of {len(unusual)} samples ({named}). A few in a hundred are normal; more are unsafe."
        )
    try:
        labelled = labelled_part(source, record, table, is_classifier(estimator)) or source
        predicted = _predicted(estimator, eta)[slice(None) if labelled is source else labelled.rows]
        _report_scores(estimator, record, labelled.targets, predicted, source.sample_weight, "samples")
    except ValueError as error:
        note(f"The predictions were not scored. {error}")


def _set_values(estimator: Any, values: str) -> None:
    estimator.set_params(values=values)
    if recipe_for(estimator, readings_differ=True).stored != (values == "stored"):
        raise ValueError(f"The model was fitted on files, and not on their {values} values. Leave --values out.")


def _predicted(estimator: Any, eta: np.ndarray) -> np.ndarray:
    return estimator._from_decision(eta[:, 0] if eta.shape[1] == 1 else eta)


def _columns(estimator: Any, record: Record, eta: np.ndarray, probabilities: bool, most: Any) -> list[tuple[str, list]]:
    predicted, eta = _predicted(estimator, eta), eta[:, 0] if eta.shape[1] == 1 else eta
    cells = (label_texts(predicted) if is_classifier(estimator) else predicted).reshape(len(eta), -1).T.tolist()
    columns = list(zip(["prediction"] if predicted.ndim == 1 else record.targets, cells, strict=True))
    if probabilities:
        names = (f"probability_{label}" for label in label_texts(estimator.classes_))
        columns += zip(names, estimator._probabilities(eta).T.tolist(), strict=True)
    return columns if most is None else [*columns, *_limits(estimator, record, eta, most)]


def _write(out: Path | None, ids: list[str], columns: list[tuple[str, list]]) -> None:
    write_csv(out, ["id", *(name for name, _ in columns)], zip(ids, *(cells for _, cells in columns), strict=True))


def _limits(estimator: Any, record: Record, eta: np.ndarray, most: np.ndarray) -> Iterator[tuple[str, list]]:
    """The columns of --interval. A class gets one of its own, as its label may hold any separator."""
    if is_classifier(estimator):
        sets = estimator._sets(eta, most).T.astype(int).tolist()
        yield from zip((f"may_be_{label}" for label in label_texts(estimator.classes_)), sets, strict=True)
        return
    ends = (end.reshape(len(end), -1).T.tolist() for end in estimator._ends(estimator._from_decision(eta), most))
    for target, lower, upper in zip(record.targets, *ends, strict=True):
        prefix = f"{target}_" * (len(record.targets) > 1)
        yield from ((f"{prefix}lower", lower), (f"{prefix}upper", upper))


def _report_scores(
    estimator: Any, record: Record, targets: dict[str, np.ndarray], predicted: np.ndarray, weights: Any, noun: str
) -> None:
    if not targets:
        return
    if len(targets) != len(record.targets):
        raise ValueError(f"y has {len(targets)} columns, but the model predicts {len(record.targets)}.")
    observed = np.stack(list(targets.values()), 1)
    if observed.dtype.kind == "U" and not is_classifier(estimator):
        raise ValueError("y holds text, but the model predicts numbers.")
    weights = np.ones(len(predicted)) if weights is None else weights
    if observed.dtype.kind == "f":
        weights = weights * np.isfinite(observed).all(1)
    if not (count := np.count_nonzero(weights > 0)):
        raise ValueError("No sample has a finite y and a positive weight.")
    constants = None if record.summary is None else record.summary["guesses"]
    for result in score(estimator, record.targets, observed, predicted, weights, constants=constants):
        note(f"{result} ({count} {noun})")
