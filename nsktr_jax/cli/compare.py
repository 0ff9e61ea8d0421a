"""`nsktr compare`."""

import math
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import numpy as np

from ..data.dataset import Dataset
from ..data.disk.sizes import DEFAULT_MEMORY
from ..estimators.runtime.compilation import keep_compiled_programs
from ..estimators.runtime.progress import counting_bar
from ..evaluation.comparison import METHODS, Result, Split, Summary, Trial, constant_guess, split_of, summaries
from ..report.record import shape_text
from ..tune.plan import MAX_AUTO_RANK, ranks_up_to
from . import options
from .console import one_line
from .outputs import check_output, write_csv
from .sources import labelled_data, preparation_of
from .tasks import CLASSIFICATION, ESTIMATORS, REGRESSION, target_and_task

_SHOWN = (
    "target",
    "resample",
    "method",
    "rank",
    "metric",
    "validation",
    "test",
    "difference",
    "standard_error",
    "seconds",
)
# Programs may read the first eight by their places.
_HEADER = (
    *("target", "method", "rank", "metric", "validation", "test", "seconds", "total_seconds"),
    *("resample", "difference", "standard_error"),
)


@click.command()
@click.argument("data", type=options.FILE_OR_FOLDER)
@click.option("--out", type=options.OUTPUT, help="A CSV file to write the table to as well.")
@options.columns
@options.table
@options.task
@click.option(
    "--max-rank",
    type=click.IntRange(1),
    default=MAX_AUTO_RANK,
    show_default=True,
    metavar="RANK",
    help="Try every rank from 1 to this.",
)
@click.option(
    "--method",
    "methods",
    type=click.Choice(list(METHODS), case_sensitive=False),
    multiple=True,
    help="Run only this method, and no flat peers. May be repeated.",
)
@click.option(
    "--repeats",
    type=click.IntRange(1, 1000),
    default=1,
    show_default=True,
    metavar="COUNT",
    help="Random splits to average over. Several give each difference a standard error.",
)
@click.option(
    "--resample",
    "rates",
    type=options.shares,
    multiple=True,
    metavar="SHARES",
    help="Compare at each of these sampling rates, like 0.25,0.5,0.75.  [default: 1]",
)
@options.nonneg
@options.steps
@options.running
def compare(data: Path, out: Path | None, repeats: int, rates: tuple[tuple[float, ...], ...], **given: Any) -> None:
    """Compare the paper's TLR, TuckerTR, TQtR and NS-KTR with our default and flat models, on 6:2:2 splits.

    For each split, target and method, the rank and penalty are chosen by fitting the training part and
    scoring the validation part. That choice is refitted on both parts, and scored once on the test part.
    DATA is as for fit. TQtR is for regression only, --nonneg applies to NS-KTR only, and the default
    chooses its own rank. Ridge, or logistic regression for classes, PLS and an RBF kernel take the
    flattened samples, and of images also the mean spectrum and a patch's centre pixel.

    \b
    Example:
      nsktr compare images/ --labels train.csv --target GrainWeight --resample 0.25,0.5 --repeats 10
    """
    source = labelled_data(data, given, given["task"])
    check_output(out, source.files)
    targets = {
        name: target_and_task(source, name, CLASSIFICATION if name in dict(given["one_hot"]) else given["task"])
        for name in source.targets
    }
    targets = {name: (y, task) for name, (y, task) in targets.items() if _methods(task, given)}
    if not targets:
        raise ValueError("TQtR is for regression only, and every target here is a class.")
    splits = [split_of(source, given["seed"] + repeat) for repeat in range(repeats)]
    keep_compiled_programs()
    _print_protocol(source, splits, {task for _, task in targets.values()}, given)
    rows: list[dict[str, Any]] = []
    for rate in dict.fromkeys(sum(rates, ()) or (1.0,)):
        for target, results in _results(source, targets, splits, given | {"resample": rate}).items():
            block = [_row(target, rate, summary) for summary in summaries(results, splits)]
            _print_block(block, next(iter(results.values()))[0])
            rows += block
    if out is not None:
        header = [*_HEADER, *(f"test_{repeat + 1}" for repeat in range(repeats) if repeats > 1)]
        write_csv(out, header, ([row[name] for name in header] for row in rows))


def _methods(task: str, given: dict[str, Any]) -> list[str]:
    """Those that were asked for. A classifier has no loss to choose."""
    asked = dict.fromkeys(given["methods"] or METHODS)
    return [method for method in asked if task == REGRESSION or "loss" not in METHODS[method].parameters]


def _candidates(method: str, task: str, shape: tuple[int, ...], given: dict[str, Any]) -> list[Any]:
    """An estimator for each rank."""
    model, parameters, _ = METHODS[method]
    shared = {"random_state": given["seed"], "memory": given["memory"] or DEFAULT_MEMORY, "devices": given["devices"]}
    nonneg = options.nonneg_per_mode(given["nonneg"], given["nonneg_modes"], len(shape))
    shared["nonneg"] = nonneg if method == "NS-KTR" else False
    ranks = [parameters["rank"]] if "rank" in parameters else ranks_up_to(given["max_rank"], shape, model == "tucker")
    return [ESTIMATORS[model, task](**shared | parameters | {"rank": rank}) for rank in ranks]


def _on_one_split(
    trial: Trial, name: str, y: np.ndarray, task: str, given: dict[str, Any], is_timed: bool
) -> Iterator[tuple[str, Result]]:
    for method in _methods(task, given):
        result = trial.best_of(_candidates(method, task, trial.shape, given), y, f"{method} on {name}", is_timed)
        yield method, result
    if not given["methods"]:
        yield from trial.peers(ESTIMATORS["kruskal", task](), y, task == CLASSIFICATION)
    yield constant_guess(result)


def _results(
    source: Dataset, targets: dict[str, tuple[np.ndarray, str]], splits: list[Split], given: dict[str, Any]
) -> dict[str, dict[str, list[Result]]]:
    """By target and by method, the result on each split."""
    results = {name: defaultdict[str, list[Result]](list) for name in targets}
    with counting_bar(f"resample {given['resample']:g}, split and target") as bar:
        total = len(splits) * len(targets)
        bar(0, total)
        for repeat, split in enumerate(splits):
            trial = Trial(source, split, preparation_of(given).set_params(verbose=False))
            for place, (name, (y, task)) in enumerate(targets.items(), 1):
                for method, result in _on_one_split(trial, name, y, task, given, is_timed=repeat == 0):
                    results[name][method].append(result)
                bar(repeat * len(targets) + place, total)
    return {name: dict(of_target) for name, of_target in results.items()}


def _row(target: str, rate: float, summary: Summary) -> dict[str, Any]:
    first = summary.results[0]
    total = sum(result.total_seconds or 0 for result in summary.results)
    row = summary._asdict() | {"target": target, "resample": rate, "metric": first.test.metric}
    row["rank"] = "" if summary.rank is None else shape_text(summary.rank).replace(" ", "")
    row["standard_error"] = "" if math.isnan(summary.standard_error) else summary.standard_error
    row["seconds"] = "" if first.seconds is None else round(first.seconds, 2)
    row["total_seconds"] = "" if first.seconds is None else round(total, 1)
    return row | {f"test_{repeat}": result.test.value for repeat, result in enumerate(summary.results, 1)}


def _print_protocol(source: Dataset, splits: list[Split], tasks: set[str], given: dict[str, Any]) -> None:
    sizes = (round(np.mean(list(map(len, parts)))) for parts in zip(*splits, strict=True))
    parts = "{} training, {} validation and {} test samples".format(*sizes)
    parts += "" if source.groups is None else ", in whole groups"
    if len(splits) == 1:
        click.echo(f"{parts}. One split ranks methods by luck as much as by merit: give --repeats 10.")
    else:
        click.echo(f"Means over {len(splits)} splits of about {parts}.")
        click.echo("Differences are from the best method. Their standard errors allow for the overlap of the splits.")
    click.echo("Test scores are of models refitted on training and validation samples.")
    click.echo("Seconds are to tune and fit the chosen rank once compiled, on the first split.\n")
    for method in _methods(REGRESSION if REGRESSION in tasks else CLASSIFICATION, given):
        is_nonneg = method == "NS-KTR" and (given["nonneg"] or any(given["nonneg_modes"] or ()))
        click.echo(f"{method:<10}{METHODS[method].description}{', with nonnegative factors' if is_nonneg else ''}")


def _print_block(rows: list[dict[str, Any]], like: Result) -> None:
    def shown(row: dict[str, Any], name: str) -> str:
        is_score = name in ("validation", "test", "difference", "standard_error") and row[name] != ""
        return like.test.formatted(row[name]) if is_score else one_line(str(row[name]))

    lines = [_SHOWN, *([shown(row, name) for name in _SHOWN] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    click.echo()
    for cells in lines:
        click.echo("  ".join(map(str.ljust, cells, widths)).rstrip())
