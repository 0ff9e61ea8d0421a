"""`nsktr compare`."""

import copy
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np

from ..data.dataset import Dataset
from ..data.disk.sizes import DEFAULT_MEMORY
from ..data.scene.patches import Patches
from ..data.scene.spatial_folds import apart
from ..estimators.runtime.compilation import keep_compiled_programs
from ..estimators.runtime.progress import counting_bar
from ..estimators.saving.rows import held_out
from ..evaluation.peers import Peers
from ..evaluation.scores import Score, score
from ..report.record import shape_text
from ..tune.folds import make_folds
from ..tune.plan import MAX_AUTO_RANK, ranks_up_to
from . import options
from .console import note, one_line
from .outputs import check_output, write_csv
from .sources import labelled_data, preparation_of
from .tasks import CLASSIFICATION, ESTIMATORS, target_and_task

# Each method's model, and how its estimator differs from the default.
_METHODS: dict[str, tuple[str, dict[str, Any]]] = {
    "TLR": ("kruskal", {"penalty": None}),
    "TuckerTR": ("tucker", {}),
    "TQtR": ("kruskal", {"loss": "quantile", "penalty": "fused"}),
    "NS-KTR": ("kruskal", {}),
}
_HEADER = ("target", "method", "rank", "metric", "validation", "test", "seconds", "total_seconds")


class Split(NamedTuple):
    """Sorted row numbers."""

    train: np.ndarray
    validation: np.ndarray
    test: np.ndarray


class _Part(NamedTuple):
    X: Any
    rows: np.ndarray
    groups: np.ndarray | None
    weights: np.ndarray | None
    covariates: np.ndarray | None


def split_rows(groups: np.ndarray, seed: int) -> Split:
    """Deal whole groups, (N,), at random into parts whose sizes come nearest to 6:2:2."""
    names, codes = np.unique(groups, return_inverse=True)
    if len(names) < 3:
        raise ValueError(f"A 6:2:2 split needs at least 3 samples or groups, but there are {len(names)}.")
    turn = np.random.default_rng(seed).permutation(len(names))[codes]
    dealt = np.cumsum(np.bincount(turn)) / len(codes)
    last_trained = abs(dealt[:-2] - 0.6).argmin()
    last_validated = max(abs(dealt[:-1] - 0.8).argmin(), last_trained + 1)
    part = np.searchsorted([last_trained, last_validated], turn)
    return Split(*(np.flatnonzero(part == index) for index in range(3)))


def _without_overlap(split: Split, patches: Patches) -> Split:
    validation = apart(split.validation, split.test, patches.centres, patches.size)
    train = apart(split.train, np.union1d(validation, split.test), patches.centres, patches.size)
    if not (len(train) and len(validation)):
        raise ValueError("The labelled pixels lie too close together to split in three. Give a smaller --patch.")
    return Split(train, validation, split.test)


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
    type=click.Choice(list(_METHODS), case_sensitive=False),
    multiple=True,
    help="Run only this method, and no flat peers. May be repeated.",
)
@options.nonneg
@options.steps
@options.running
def compare(data: Path, out: Path | None, max_rank: int, methods: tuple[str, ...], **given: Any) -> None:
    """Compare TLR, TuckerTR, TQtR and NS-KTR with flat models on a 6:2:2 split.

    For each target and method, the rank and penalty are chosen by fitting the training part and scoring
    the validation part. That choice is refitted on both parts, and scored once on the test part.
    DATA is as for fit. TQtR is for regression only, and --nonneg applies to NS-KTR only. Ridge,
    or logistic regression for classes, PLS and an RBF kernel take the flattened samples.

    \b
    Example:
      nsktr compare images/ --labels train.csv --target GrainWeight --target Fertilizer --resample 0.25
    """
    source = labelled_data(data, given, given["task"])
    check_output(out, source.files)
    targets = {
        name: target_and_task(source, name, CLASSIFICATION if name in dict(given["one_hot"]) else given["task"])
        for name in source.targets
    }
    if set(methods) == {"TQtR"} and all(task == CLASSIFICATION for _, task in targets.values()):
        raise ValueError("TQtR is for regression only, and every target here is a class.")
    split = split_rows(np.arange(len(source.ids)) if source.groups is None else source.groups, given["seed"])
    split = split if source.patches is None else _without_overlap(split, source.patches)
    preparation = preparation_of(given).fit(source.X[split.train])
    nonneg = options.nonneg_per_mode(given["nonneg"], given["nonneg_modes"], len(preparation.output_shape_))
    # The estimators are never handed the test samples.
    seen, test = (
        _Part(preparation.transform(source.X[rows]), rows, *_in_rows(source, rows))
        for rows in (np.union1d(split.train, split.validation), split.test)
    )
    shared = {
        "cv": [tuple(np.searchsorted(seen.rows, rows) for rows in (split.train, split.validation))],
        "random_state": given["seed"],
        "memory": given["memory"] or DEFAULT_MEMORY,
        "devices": given["devices"],
    }
    keep_compiled_programs()
    sizes = "{} training, {} validation and {} test samples".format(*map(len, split))
    click.echo(sizes + (", in whole groups." if source.groups is not None else "."))
    click.echo("Test scores are of models refitted on training and validation samples.")
    click.echo("Seconds are to tune and fit the chosen rank once compiled; the total is of the whole search.\n")
    widths = (max(map(len, [*targets, "target"])), 13, 3 * len(preparation.output_shape_), 8, 10, 10, 7, 0)
    _print_row(_HEADER, widths)
    lines: list[tuple] = []
    covariates = None if seen.covariates is None else np.concatenate([seen.covariates, test.covariates])  # type: ignore[list-item]
    peers = None if methods else Peers([seen.X, test.X], covariates)
    for name, (y, task) in targets.items():
        for method in dict.fromkeys(methods or _METHODS):
            model, parameters = _METHODS[method]
            if task == CLASSIFICATION and "loss" in parameters:
                continue
            parameters = parameters | shared | {"nonneg": nonneg if method == "NS-KTR" else False}
            ranks = ranks_up_to(max_rank, preparation.output_shape_, tucker=model == "tucker")
            candidates = [ESTIMATORS[model, task](rank=rank, **parameters) for rank in ranks]
            started = time.perf_counter()
            best, validated = _best(candidates, f"{method} on {name}", seen, y[seen.rows])
            total = round(time.perf_counter() - started, 1)
            seconds = _seconds_once_compiled(best, seen, y[seen.rows])
            predicted = best.predict(test.X, test.covariates)
            tested = score(best, [name], y[test.rows], predicted, test.weights, y[seen.rows])[0]
            rank = shape_text(best.rank_).replace(" ", "")
            lines.append((name, method, rank, tested.metric, validated.value, tested.value, seconds, total))
            _print_row(lines[-1], widths, tested)
        if peers is not None:
            for row in _peer_rows(peers, best, task == CLASSIFICATION, y, seen, test):
                lines.append((name, *row))
                _print_row(lines[-1], widths, tested)
        if lines and lines[-1][0] == name:
            baseline = tested.guess.removeprefix("the ")
            lines.append((name, baseline, "", tested.metric, validated.baseline, tested.baseline, "", ""))
            _print_row(lines[-1], widths, tested)
    if out is not None:
        write_csv(out, _HEADER, lines)


def _in_rows(source: Dataset, rows: np.ndarray) -> list[np.ndarray | None]:
    return [
        None if column is None else column[rows] for column in (source.groups, source.sample_weight, source.covariates)
    ]


def _best(candidates: list[Any], label: str, seen: _Part, y: np.ndarray) -> tuple[Any, Score]:
    """The fitted candidate with the best validation score, the lowest rank among equals."""
    [(train, validation)] = candidates[0].cv
    results = []
    with counting_bar(one_line(f"{label}, rank")) as bar:
        for estimator in candidates:
            # The validation part is there to choose, and the test part to score.
            estimator.outer_folds = False
            estimator._keeps_tuning_predictions = True
            with warnings.catch_warnings(record=True) as caught:
                estimator.fit(seen.X, y, groups=seen.groups, sample_weight=seen.weights, covariates=seen.covariates)
            # A constant target leaves nothing to tune, and so no held-out predictions.
            eta = estimator.cv_decision_
            predicted = estimator.predict(seen.X, seen.covariates) if eta is None else estimator._from_decision(eta)
            # Of very many samples, only a subsample is tuned on.
            rows = validation if eta is None else np.intersect1d(validation, held_out(estimator)[0])
            weights = None if seen.weights is None else seen.weights[rows]
            validated = score(estimator, [""], y[rows], predicted[rows], weights, y[train])[0]
            results.append((estimator, validated, caught))
            bar(len(results), len(candidates))
    best, validated, caught = min(results, key=lambda result: np.nan_to_num(result[1].error, nan=np.inf))
    for warning in caught:
        # The rest advises on settings that the protocol fixes.
        note(f"Warning: {label}: {str(warning.message).split('. ')[0]}.")
    return best, validated


def _peer_rows(peers: Peers, like: Any, classify: bool, y: np.ndarray, seen: _Part, test: _Part) -> Iterator[tuple]:
    """The table's rows, without the target, on the split of the estimator `like`."""
    [(train, validation)], known = like.cv, y[seen.rows]
    weights = None if seen.weights is None else seen.weights[validation]
    folds, started = make_folds(like.cv, known, classify, None, np.ones(len(known), bool), 0), time.perf_counter()
    for name, peer in peers.tuned(known, classify, seen.weights):
        held, predicted = peer.held_out(folds, nests=False), peer.predicted(folds)
        validated = score(like, [""], known[validation], held[validation], weights, known[train])[0]
        tested = score(like, [""], y[test.rows], predicted, test.weights, known)[0]
        seconds, started = round(time.perf_counter() - started, 2), time.perf_counter()
        yield name, "", tested.metric, validated.value, tested.value, seconds, seconds


def _seconds_once_compiled(estimator: Any, seen: _Part, y: np.ndarray) -> float:
    """Time the fit again. Methods share compiled code, so whichever ran first has paid for the others."""
    with warnings.catch_warnings(action="ignore"):
        started = time.perf_counter()
        copy.copy(estimator).fit(seen.X, y, groups=seen.groups, sample_weight=seen.weights, covariates=seen.covariates)
    return round(time.perf_counter() - started, 2)


def _print_row(cells: tuple, widths: tuple[int, ...], like: Score | None = None) -> None:
    if like is not None:
        cells = (*cells[:4], *map(like.formatted, cells[4:6]), *cells[6:])
    padded = (f"{cell!s:<{width}}" for cell, width in zip(cells, widths, strict=True))
    click.echo(one_line("  ".join(padded).rstrip()))
