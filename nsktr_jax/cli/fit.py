"""`nsktr fit`."""

import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import numpy as np

from ..data.dataset import Dataset
from ..data.sizes import DEFAULT_MEMORY
from ..estimators.inputs.checks import Data
from ..estimators.runtime.compilation import keep_compiled_programs
from ..estimators.saving.persistence import save
from ..tune.folds import DEFAULT_FOLDS, Folds
from ..tune.nested import luck_matters
from . import options
from .console import note, show
from .maps import REPORT_SIDE, Survey, overview
from .outputs import check_output
from .peers import KERNEL, Peers
from .record import Record, model_text, output_facts, shape_text
from .scores import Score, held_out, score
from .sources import is_folder, labelled_data, preparation_of
from .tasks import CLASSIFICATION, ESTIMATORS, REGRESSION, target_and_task


@click.command()
@click.argument("data", type=options.FILE_OR_FOLDER)
@click.option("--out", type=options.OUTPUT, help="Where to save the model, such as model.npz.")
@options.columns
@options.table
@options.task
@click.option("--model", type=click.Choice(["kruskal", "tucker"]), help="[default: kruskal]")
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
@click.option("--loss", type=click.Choice(["squared", "huber", "quantile", "poisson"]), help="[default: squared]")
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
@click.option("--max-sweeps", type=click.IntRange(1), metavar="COUNT", help="The final fit's most sweeps.")
@click.option("--tol", type=click.FloatRange(0), metavar="NUMBER", help="The final fit's tolerance.")
@options.steps
@options.running
@click.option(
    "--checkpoint",
    type=click.Path(file_okay=False),
    help="A folder in which to save progress, and from which the same command resumes.",
)
def fit(data: Path, out: Path | None, **given: Any) -> None:
    """Tune and fit a model, and print its cross-validated score.

    DATA is a folder of cubes or of CSV matrices, a camera's export with a subfolder for each sample, a
    scene or a folder of its bands, a table of spectra, or a .npz, .mat, HDF5, netCDF or Zarr data set
    with the arrays X and y, and optionally groups, covariates and sample_weight.

    \b
    Examples:
      nsktr fit data.npz --out model.npz
      nsktr fit images/ --labels train.csv --target Fertilizer --resample 0.25 --out model.npz
      nsktr fit scene.hdr --labels truth.tif --patch 5 --out model.npz
      nsktr fit bands/ --labels fields.gpkg --target crop --out model.npz
      nsktr fit spectra.csv --target protein --preprocess snv --out model.npz
      nsktr fit images/ --labels train.csv --one-hot Cultivar=Heerup,Kvium,Sheriff --out model.npz
    """
    _check_agreement(given)
    task = _stated_task(given)
    source = labelled_data(data, given, task)
    check_output(out, source.files)
    if out is None:
        note("There is no --out, so the model will be scored but not saved.")
    y, task = _responses(source, task)
    started = time.perf_counter()
    preparation = preparation_of(given).fit(source.X)
    if is_folder(source):
        given["memory"] = given["memory"] or DEFAULT_MEMORY
    estimator = _estimator(given, task, len(preparation.output_shape_))
    if source.patches is not None and given["folds"]:
        estimator.set_params(cv=source.splits(given["folds"], given["seed"]))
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
        settings=_settings(data, given, task),
    )
    _add_scores(record, estimator, source, X)
    if source.patches is not None:
        record.scene_size = list(source.patches.scene.cube.shape[:2])
        record.map = overview(Survey(estimator, source.patches.scene), REPORT_SIDE)
        record.legend = source.patches.truth.legend[:2]
    estimator.metadata_ = record.to_metadata(preparation)
    if out is not None:
        save(estimator, out)
    show([("Labels", source.patches.truth.census)] if source.patches else [])
    show(_summary(estimator, record))
    if _kernel_leads(estimator, record):
        note("The RBF kernel is clearly ahead of this linear model. Try --nonlinear.")
    if out is not None:
        show([("Saved", str(out))])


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
    passed_on = ("loss", "quantile", "class_weight", "max_sweeps", "tol", "memory", "devices", "checkpoint")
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
    return {name: str(value) for name, value in (named | {"task": task, "groups": given["groups"]}).items() if value}


def _peer_scores(record: Record, estimator: Any, source: Dataset, data: Data, folds: Folds) -> dict[str, list[Score]]:
    """The flat models' scores on the estimator's own folds."""
    observed: Any = record.observed
    peers, scores = Peers([data.X], source.covariates), defaultdict[str, list[Score]](list)
    rows = held_out(estimator)[0]
    weights = None if source.sample_weight is None else source.sample_weight[rows]
    for target, y in zip(record.targets, observed.reshape(len(observed), -1).T, strict=True):
        for name, peer in peers.tuned(y, data.classes is not None, data.weights):
            scores[name + " on a coarser copy" * peers.is_coarse] += score(
                estimator, [target], y[rows], peer.held_out(folds, nests=True)[rows], weights
            )
    return dict(scores)


def _add_scores(record: Record, estimator: Any, source: Dataset, X: Any) -> None:
    if estimator.cv_decision_ is None:
        return
    assert record.observed is not None
    rows, predicted = held_out(estimator)
    weights = None if source.sample_weight is None else source.sample_weight[rows]
    record.scores = score(estimator, record.targets, record.observed[rows], predicted, weights)
    data = estimator._checked(X, record.observed, source.groups, source.sample_weight, source.covariates)
    settings = estimator._settings(X.shape[1:], np.float32)
    folds = estimator._folds(data, settings)
    record.peers = _peer_scores(record, estimator, source, data, folds)
    units = len(rows) if source.groups is None else len(np.unique(source.groups[rows]))
    record.validation = f"cross-validated on {len(folds.test)} folds"
    if source.patches is not None:
        record.validation += f" of {units} spatial groups, with no overlap between training and held-out patches"
    elif source.groups is not None:
        record.validation += f" of {units} whole groups"
    if settings.is_tuned:
        nested = luck_matters(folds, data.weights)
        record.validation += ", each tuned again without its samples" if nested else ", which also tuned the model"


def _kernel_leads(estimator: Any, record: Record) -> bool:
    """Whether the kernel peer leads on any target, of a model that could take --nonlinear."""
    if estimator.nonlinear or getattr(estimator, "loss", "squared") != "squared":
        return False
    kernel = (one for name, scores in record.peers.items() if name.startswith(KERNEL) for one in scores)
    pairs = zip(kernel, record.scores, strict=False)
    return any(theirs.is_clearly_ahead(ours, len(held_out(estimator)[0])) for theirs, ours in pairs)


def _summary(estimator: Any, record: Record) -> Iterator[tuple[str, str]]:
    assert record.observed is not None
    covariates = f", with {', '.join(record.covariate_names)}" * bool(record.covariate_names)
    yield (
        "Data",
        f"{len(record.observed)} samples of {shape_text(estimator.models_[0].shape)}{covariates}",
    )
    yield "Model", model_text(estimator)
    for index, line in enumerate([*record.scores, f"({record.validation})"] if record.scores else []):
        yield "" if index else "Held out", str(line)
    for index, ours in enumerate(record.scores if record.peers else ()):
        peers = (f"{name} {ours.formatted(scores[index].value)}" for name, scores in record.peers.items())
        yield "" if index else "Peers", f"{ours.target}: {ours.metric} of {', '.join(peers)}"
    names = record.output_names(estimator)
    facts = [output_facts(estimator, output) for output in range(len(names))]
    for title in facts[0]:
        values = [of_output[title] for of_output in facts]
        if len(set(values)) == 1:
            yield title, values[0]
            continue
        for index, (name, value) in enumerate(zip(names, values, strict=True)):
            yield "" if index else title, f"{name}: {value}"
    yield "Time", f"{record.seconds:.1f} s"
