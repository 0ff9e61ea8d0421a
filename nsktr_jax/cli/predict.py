"""`nsktr predict`."""

from pathlib import Path
from typing import Any

import click
import numpy as np
from sklearn.base import is_classifier

from ..data.dataset import Dataset
from ..data.disk.notes import some
from ..data.prepare.masks import MaskImage
from ..data.reading import objects_in, outlines_and_table, scene_at
from ..data.samples.stored import is_plain
from ..data.scene.opening import files_of_truth, is_truth
from ..data.sources import Reading
from ..estimators.mode_scales import recipe_of
from ..estimators.new_samples import recipe_for
from ..estimators.preparation import Preparation
from ..estimators.saving.persistence import load
from ..estimators.uncertainty.conformal import limit
from ..evaluation.scores import label_texts
from ..report.record import Record
from . import maps, options
from .console import note
from .ground_truth import truth_for, with_data
from .new_data import Observed, is_scene, new_data, observed_in, reading_for, without_broken
from .outputs import check_output
from .pictures import map_objects, write_pictures
from .predictions import Predictions, by_group, report_scores, write_predictions

_MOST_NAMED = 10
_ONLY_FOR_SAMPLES = ("unusual", "per_group", "groups", "skip_broken", "covariates", "pictures")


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
@click.option("--per-group", is_flag=True, help="Write one row for each group of replicates: that of their mean.")
@click.option("--groups", metavar="COLUMN", help="The groups of --per-group.  [default: by id, or by row of --labels]")
@click.option("--skip-broken", is_flag=True, help="Name and leave out samples that cannot be read, and go on.")
@click.option(
    "--pictures",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="FOLDER",
    help="For a linear model of mean spectra: also write each object's prediction, pixel by pixel, as PNG and TIFF.",
)
@options.table
@options.objects
@click.option(
    "--target",
    "targets",
    multiple=True,
    metavar="NAME",
    help="The labels' column among polygons or points, or a data set's array.  [default: as at fit, or y]",
)
@click.option(
    "--covariate",
    "covariates",
    multiple=True,
    metavar="NAME",
    help="A data set's array. May be repeated.  [default: as at fit, or covariates]",
)
@click.option(
    "--values",
    type=click.Choice(["stored", "physical"]),
    help="For a model that was fitted on plain arrays in Python: which of the files' values those were.",
)
@options.interpolate
@options.files
@options.lamp
@options.memory
def predict(model: Path, data: Path, out: Path | None, **given: Any) -> None:
    """Write a model's predictions as CSV, with the columns id and prediction, or a scene's map.

    DATA is anything that fit takes, or one cube. It is prepared as the training data was. If it has the
    targets, or --labels has, they are added as the column observed, and the score goes to standard
    error. For cubes, --labels also supplies the model's covariates. Several targets have a column each,
    under their own names, and NAME_observed.

    \b
    Examples:
      nsktr predict model.npz images/ --out predictions.csv
      nsktr predict model.npz data.npz --probabilities
      nsktr predict model.npz scene.hdr --out map.tif
      nsktr predict model.npz scene.hdr --out map.tif --labels test.gpkg
      nsktr predict model.npz leaves/ --pictures pictures/
      nsktr predict model.npz field.tif --objects plots.gpkg
    """
    out = None if out == Path("-") else out
    estimator = load(model)
    if given["values"]:
        _set_values(estimator, given["values"])
    if given["interpolate"]:
        _set_interpolate(estimator)
    if given["probabilities"] and not is_classifier(estimator):
        raise ValueError(f"--probabilities needs a classifier, but {model} predicts numbers.")
    if given["groups"] and not given["per_group"]:
        raise ValueError("--groups names the groups of --per-group, so add that.")
    most = None if given["interval"] is None else limit(estimator._errors, given["interval"])
    if most is not None and is_classifier(estimator) and np.isinf(most).any():
        rare = some(label_texts(estimator.classes_[np.isinf(most)]).tolist(), 20)
        note(f"Every set holds {rare}, as too few samples were held out to rule such a class out at this level.")
    record = Record.of(estimator)
    how = reading_for(estimator, given)
    check_output(out, [model, given["labels"]])

    if recipe_of(estimator).finds_objects:
        _predict_objects(data, out, estimator, record, how, given, most)
        return
    if name := next(filter(given.get, ("objects", "pictures")), None):
        raise ValueError(f"--{name} needs a model of whole objects. Fit one with --objects or --pool.")
    is_of_scenes = record.scene_size is not None
    has_truth = given["labels"] is not None and is_truth(given["labels"])
    if has_truth or (_is_map(out) and (is_of_scenes or data.is_dir() or is_scene(data, estimator, how))):
        _predict_scene(data, out, estimator, record, how, given, most)
    elif is_of_scenes and is_scene(data, estimator, how):
        raise ValueError(f"{data} is a scene, and its map is an image. Give --out map.tif or --out map.png.")
    else:
        _predict_samples(*new_data(data, estimator, record, how, given), out, estimator, record, given, most)


def _is_map(out: Path | None) -> bool:
    return out is not None and out.suffix.lower() in maps.SUFFIXES


def _predict_objects(
    path: Path, out: Path | None, estimator: Any, record: Record, how: Reading, given: dict[str, Any], most: Any
) -> None:
    """For a model of whole objects: those that are outlined in one scene, or else one in each cube."""
    if _is_map(out) and most is not None:
        raise ValueError("--interval holds for whole objects, and not for their pixels. Write a CSV file.")
    if given["objects"] or (given["labels"] is not None and is_truth(given["labels"])):
        outlines, table = outlines_and_table(given["objects"], given["labels"])
        found = objects_in(path, outlines, how)
        if out is not None and _is_map(out):
            check_output(out, found.files)
            map_objects(out, found, estimator, record, given["probabilities"])
            return
        data, labelled = new_data(found, estimator, record, how, given | {"labels": table})
    elif _is_map(out):
        if path.is_dir():
            raise ValueError(f"{path} is a folder. For a picture of each object in it, give --pictures FOLDER.")
        rule = recipe_of(estimator).rule
        check_output(out, [rule.of(path)] if isinstance(rule, MaskImage) and rule.of(path).exists() else [])
        _predict_scene(path, out, estimator, record, how, given, None)
        return
    else:
        data, labelled = new_data(path, estimator, record, how, given)
        if "objects" in record.settings and len(data.ids) == 1:
            note(f"All of {path} is taken for one object. For a row for each of a scene's, give --objects.")
    _predict_samples(data, labelled, out, estimator, record, given, most)


def _predict_scene(
    path: Path, out: Path | None, estimator: Any, record: Record, how: Reading, given: dict[str, Any], most: Any
) -> None:
    labels = given["labels"]
    if name := next(filter(given.get, _ONLY_FOR_SAMPLES), None):
        raise ValueError(f"--{name.replace('_', '-')} goes with samples, not with a scene.")
    if labels and not is_truth(labels):
        raise ValueError("A table of --labels goes with samples. A scene's are an image, polygons or points.")
    scene = scene_at(path, how, labels)
    check_output(out, [*scene.files, *(files_of_truth(labels) if labels else ())])
    truth = labels and truth_for(estimator, record, scene, given | {"target": next(iter(given["targets"]), None)})
    survey = maps.Survey(estimator, scene, None if truth is None else truth.centres)
    if out is not None and _is_map(out):
        maps.write_map(out, survey, record, given["probabilities"], most)
    if truth is None:
        return
    eta = survey.at_centres()
    truth = with_data(truth, eta)
    observed = Observed(np.arange(len(truth.y)), truth.y[:, None])
    pixels = Predictions("pixels", truth.ids, eta[np.isfinite(eta[:, 0])], observed)
    if not _is_map(out):
        write_predictions(out, estimator, record, pixels, given, most)
    report_scores(estimator, record, pixels)


def _predict_samples(
    data: Dataset,
    labelled: Dataset | None,
    out: Path | None,
    estimator: Any,
    record: Record,
    given: dict[str, Any],
    most: Any,
) -> None:
    check_output(out, data.files)
    if _is_map(out):
        raise ValueError(f"Only a scene has a map, and these are samples. Give a CSV file as --out, and not {out}.")
    if given["per_group"] and data.groups is None:
        raise ValueError(
            "--per-group found no replicates: no id repeats, and no samples share a row of --labels. "
            "Give a table with a row for each group as --labels, and its --id-column; or name --groups."
        )
    recipe = recipe_for(estimator, readings_differ=not is_plain(data.X))
    if given["skip_broken"]:
        data = without_broken(data, recipe)
    X = Preparation(memory=given["memory"], verbose=True).following(recipe).transform(data.X)
    if given["pictures"]:
        write_pictures(given["pictures"], data, estimator, recipe, record, given["probabilities"])
    estimator.preparation_ = None  # it has been applied, once for all that follows
    found = Predictions(
        "samples",
        data.ids,
        estimator._predictor(X, data.covariates),
        observed_in(data, labelled, estimator, record),
        data.sample_weight,
        estimator.is_unusual(X) if given["unusual"] or estimator._limits else None,
    )
    rows = by_group(found, data.groups) if given["per_group"] and data.groups is not None else found
    write_predictions(out, estimator, record, rows, given, most)
    _name_unusual(found)
    report_scores(estimator, record, rows)


def _name_unusual(found: Predictions) -> None:
    if found.unusual is None or not found.unusual.any():
        return
    ids = [found.ids[row] for row in np.flatnonzero(found.unusual)]
    named = ", ".join(ids if len(ids) <= _MOST_NAMED else [*ids[:_MOST_NAMED], "..."])
    note(f"Unusual: {len(ids)} of {len(found.ids)} samples ({named}). A few in a hundred are normal; more are unsafe.")


def _set_interpolate(estimator: Any) -> None:
    if getattr(estimator, "preparation_", None) is None:
        raise ValueError("The model was fitted on plain arrays, so it has no wavelengths to --interpolate to.")
    estimator.preparation_.set_params(interpolate=True)


def _set_values(estimator: Any, values: str) -> None:
    estimator.set_params(values=values)
    if recipe_for(estimator, readings_differ=True).stored != (values == "stored"):
        raise ValueError(f"The model was fitted on files, and not on their {values} values. Leave --values out.")
