"""`nsktr fit`."""

import time
from pathlib import Path
from typing import Any

import click
import numpy as np

from ..data.dataset import Dataset
from ..data.disk.sizes import DEFAULT_MEMORY
from ..data.samples.previews import a_few, preview
from ..estimators.runtime.checkpoint import Checkpoint, claimed
from ..estimators.runtime.compilation import keep_compiled_programs
from ..estimators.saving.persistence import save
from ..report.record import Record
from ..tune.folds import DEFAULT_FOLDS
from . import model_tables, options
from .console import note, show
from .maps import REPORT_SIDE, Survey, overview
from .outputs import check_output
from .sources import is_folder, labelled_data, preparation_of
from .summary import add_scores, kernel_leads, summary
from .tasks import CLASSIFICATION, ESTIMATORS, REGRESSION, target_and_task

_PREVIEW_SIDE = 96


@click.command()
@click.argument("data", type=options.FILE_OR_FOLDER)
@click.option("--out", type=options.OUTPUT, help="Where to save the model, such as model.npz.")
@options.keep_rows
@options.tables
@options.columns
@options.table
@options.task
@click.option(
    "--model",
    type=click.Choice(["kruskal", "tucker"]),
    help="A sum of outer products, or a core with a factor for each mode.  [default: kruskal]",
)
@click.option(
    "--rank",
    type=options.rank,
    default="auto",
    show_default=True,
    metavar="RANK",
    help="A number, auto, or for a Tucker model one per mode, like 3,2,2.",
)
@click.option(
    "--penalty",
    type=options.penalty,
    default="auto",
    show_default=True,
    metavar="PENALTY",
    help="auto, none, a family to tune (learned, lasso, tv, fused, elastic_net, smooth, ridge, group, scad, mcp), "
    "or fixed weights like l1=0.1+tv=2. Commas give one per mode, like tv,tv,smooth.",
)
@options.nonneg
@click.option("--nonlinear", is_flag=True, help="Also try kernels, under a metric that is learned for each mode.")
@click.option(
    "--loss",
    type=click.Choice(["squared", "huber", "quantile", "poisson"]),
    help="A regression's loss.  [default: squared]",
)
@click.option(
    "--quantile",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    metavar="LEVEL",
    help="Predict this quantile, with the quantile loss.",
)
@click.option("--class-weight", type=click.Choice(["balanced"]), help="Let every class count alike.")
@click.option(
    "--folds",
    type=click.IntRange(0),
    default=DEFAULT_FOLDS,
    show_default=True,
    metavar="COUNT",
    help="Folds that tune and score. 0 skips them, if nothing is left to tune.",
)
@click.option(
    "--max-sweeps", type=click.IntRange(1), metavar="COUNT", help="The final fit's most sweeps.  [default: 1000]"
)
@click.option("--tol", type=click.FloatRange(0), metavar="NUMBER", help="The final fit's tolerance.  [default: 0.001]")
@click.option(
    "--resample",
    type=float,
    default=1.0,
    metavar="SHARE",
    help="Shrink every axis, bands included, to this share of its length, like 0.25. With --pool, only the bands.",
)
@options.steps
@options.running
@click.option(
    "--checkpoint",
    type=click.Path(file_okay=False),
    help="A folder in which to save progress, and from which the same command resumes.",
)
def fit(data: Path, out: Path | None, tables: Path | None, **given: Any) -> None:
    """Tune and fit a model, and print its cross-validated score.

    DATA is a folder of cubes or of CSV matrices, a camera's export with a subfolder for each sample, a
    scene or a folder of its bands, a table of spectra, a spectral library, or a .npz, .mat, HDF5, netCDF
    or Zarr data set with the arrays X and y, or with those that --variable and --target name.

    \b
    Examples:
      nsktr fit data.npz --out model.npz
      nsktr fit images/ --labels train.csv --target Fertilizer --resample 0.25 --out model.npz
      nsktr fit scene.hdr --labels truth.tif --patch 5 --out model.npz
      nsktr fit bands/ --labels fields.gpkg --target crop --out model.npz
      nsktr fit leaves/ --labels train.csv --target water --mask nonzero --pool 1x1 --out model.npz
      nsktr fit field.tif --labels plots.gpkg --objects --target yield --out model.npz
      nsktr fit spectra.csv --target protein --preprocess snv --out model.npz
      nsktr fit images/ --labels train.csv --one-hot Cultivar=Heerup,Kvium,Sheriff --out model.npz
    """
    _check_agreement(given)
    task = _stated_task(given)
    source = labelled_data(data, given, task)
    check_output(out, source.files)
    model_tables.check_folder(tables, source.files)
    if out is None:
        note("There is no --out, so the model will be scored but not saved.")
    y, task = _responses(source, task)
    # The checkpoint goes only once the model is saved, so the same command can make up for any failure.
    with claimed(given["checkpoint"]) as checkpoint:
        with source.X.watch:
            estimator, record = _fitted(source, y, task, given, _settings(data, given, task), checkpoint)
        if out is not None:
            save(estimator, out, keep_rows=given["keep_rows"])
        if tables is not None:
            model_tables.write_model(tables, estimator, record)
            model_tables.write_held_out(tables, estimator, record, source.ids)
        show([("Labels", source.patches.truth.census)] if source.patches else [])
        show(summary(estimator, record))
        if kernel_leads(estimator, record):
            note("The RBF kernel is clearly ahead of this linear model. Try --nonlinear.")
        if out is not None:
            show([("Saved", str(out))])
        if tables is not None:
            show([("Tables", str(tables))])


def _fitted(
    source: Dataset,
    y: np.ndarray,
    task: str,
    given: dict[str, Any],
    settings: dict[str, str],
    checkpoint: Checkpoint | None,
) -> tuple[Any, Record]:
    started = time.perf_counter()
    preparation = preparation_of(given).fit(source.X)
    if is_folder(source):
        given["memory"] = given["memory"] or DEFAULT_MEMORY
    estimator = _estimator(given, task, len(preparation.output_shape_))
    estimator.set_params(checkpoint=checkpoint)
    X = preparation.transform(source.X)
    keep_compiled_programs()
    estimator.fit(X, y, groups=source.groups, sample_weight=source.sample_weight, covariates=source.covariates)
    estimator.preparation_ = preparation

    record = Record(
        list(source.targets),
        from_folder=is_folder(source),
        one_hot=dict(given["one_hot"]),
        covariate_names=source.covariate_names,
        covariate_levels=source.covariate_levels,
        observed=y,
        seconds=time.perf_counter() - started,
        settings=settings,
    )
    add_scores(record, estimator, source, X)
    if preparation.recipe_.finds_objects:
        previews = [preview(source.X, index, preparation.recipe_).shrunk(_PREVIEW_SIDE) for index in a_few(source.X)]
        record.masks, record.pictures = [one.inside for one in previews], [one.brightness for one in previews]
    if source.patches is not None:
        record.scene_size = list(source.patches.scene.cube.shape[:2])
        record.map = overview(Survey(estimator, source.patches.scene), REPORT_SIDE)
        record.legend = source.patches.truth.legend[:2]
    estimator.metadata_ = record.to_metadata(preparation)
    return estimator, record


def _tunes(given: dict[str, Any]) -> bool:
    penalties = given["penalty"] if isinstance(given["penalty"], list) else [given["penalty"]]
    return any(isinstance(setting, str) for setting in (given["rank"], *penalties))


def _check_agreement(given: dict[str, Any]) -> None:
    if given["quantile"] is not None and given["loss"] not in (None, "quantile"):
        raise ValueError(f"--quantile goes with the quantile loss, not with --loss {given['loss']}.")
    if isinstance(given["rank"], tuple) and given["model"] != "tucker":
        raise ValueError("A Kruskal model has one --rank. For a rank per mode, add --model tucker.")
    if given["nonlinear"] and (given["quantile"] is not None or given["loss"] not in (None, "squared")):
        other = "--quantile" if given["quantile"] is not None else f"--loss {given['loss']}"
        raise ValueError(f"--nonlinear fits kernels by least squares, so it cannot take {other}.")
    if given["nonlinear"] and given["folds"] == 0:
        raise ValueError("--nonlinear weighs its kernels on held-out folds, so it cannot take --folds 0.")
    if given["folds"] == 1:
        raise ValueError("--folds must be at least 2, or 0 for none.")
    if given["folds"] == 0 and _tunes(given):
        raise ValueError("Tuning needs folds. With --folds 0, fix --rank and the weights of --penalty.")


def _stated_task(given: dict[str, Any]) -> str | None:
    """The task that the options name or imply."""
    implied = {
        "loss": REGRESSION,
        "quantile": REGRESSION,
        "class_weight": CLASSIFICATION,
        "task": given["task"],
    }
    flags = {task: "--" + name.replace("_", "-") for name, task in implied.items() if given[name] is not None}
    if len(flags) > 1:
        raise ValueError(f"{flags[REGRESSION]} means regression, but {flags[CLASSIFICATION]} classification.")
    return next(iter(flags), None)


def _responses(source: Dataset, task: str | None) -> tuple[np.ndarray, str]:
    """y, (N,) or (N, K), and the task."""
    names = list(source.targets)
    if len(names) == 1:
        return target_and_task(source, names[0], task)
    if task == CLASSIFICATION or any(target.dtype.kind == "U" for target in source.targets.values()):
        raise ValueError(f"A classifier has one target, not {len(names)}. Fit each class label by itself.")
    if task is None:
        note("Chose regression, as there are several targets.")
    return np.stack([target_and_task(source, name, REGRESSION)[0] for name in names], 1), REGRESSION


def _estimator(given: dict[str, Any], task: str, modes: int) -> Any:
    for name in ("rank", "penalty"):
        if isinstance(given[name], list | tuple) and len(given[name]) != modes:
            raise ValueError(f"--{name} has {len(given[name])} values, but a sample has {modes} modes.")
    passed_on = ("loss", "quantile", "class_weight", "max_sweeps", "tol", "memory", "devices")
    parameters = {name: given[name] for name in passed_on if given[name] is not None}
    if "quantile" in parameters:
        parameters["loss"] = "quantile"
    return ESTIMATORS[given["model"] or "kruskal", task](
        rank=given["rank"],
        penalty=given["penalty"],
        nonneg=options.nonneg_per_mode(given["nonneg"], given["nonneg_modes"], modes),
        nonlinear=given["nonlinear"],
        random_state=given["seed"],
        cv=given["folds"] or None,
        verbose=True,
        **parameters,
    )


def _settings(data: Path, given: dict[str, Any], task: str) -> dict[str, str]:
    """What the estimator's parameters and the preparation do not tell. A model does not give away paths."""
    named = {"data": data.resolve().name, "labels": given["labels"] and given["labels"].name}
    named["objects"] = given["objects"].name if isinstance(given["objects"], Path) else given["objects"]
    return {name: str(value) for name, value in (named | {"task": task, "groups": given["groups"]}).items() if value}
