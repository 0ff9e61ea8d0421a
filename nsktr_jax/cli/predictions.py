"""The table that `nsktr predict` writes, and its score."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import is_classifier

from ..data.disk.notes import some
from ..evaluation.scores import label_texts, score, unseen_classes
from ..report.record import Record
from .console import note
from .new_data import Observed
from .outputs import write_csv

Column = tuple[str, list]


class Predictions(NamedTuple):
    """A row for each sample, group or pixel, which `noun` names. η is (N, K)."""

    noun: str
    ids: list[str]
    eta: np.ndarray
    observed: Observed | None
    weights: np.ndarray | None = None
    unusual: np.ndarray | None = None


def by_group(samples: Predictions, groups: np.ndarray) -> Predictions:
    """Each group's mean η, which is that of its mean sample under a linear model. Groups keep their order."""
    members: dict[str, list[int]] = {}
    for row, name in enumerate(label_texts(groups).tolist()):
        members.setdefault(name, []).append(row)
    eta = np.stack([samples.eta[rows].mean(0) for rows in members.values()])
    observed = samples.observed and _shared_targets(samples.observed, list(members.values()))
    unusual = None if samples.unusual is None else np.array([samples.unusual[rows].any() for rows in members.values()])
    return Predictions("groups", list(members), eta, observed, unusual=unusual)


def _shared_targets(observed: Observed, members: list[list[int]]) -> Observed:
    """The targets of the groups whose labelled samples agree."""
    place_of = {row: place for place, row in enumerate(observed.rows.tolist())}
    places = [[place_of[row] for row in rows if row in place_of] for rows in members]
    agreed = [group for group, own in enumerate(places) if len(np.unique(observed.targets[own], axis=0)) == 1]
    if mixed := sum(map(bool, places)) - len(agreed):
        note(f"{mixed} groups are not scored, as their samples differ in their labels.")
    return Observed(np.array(agreed, int), observed.targets[[places[group][0] for group in agreed]])


def _decision(eta: np.ndarray) -> np.ndarray:
    return eta[:, 0] if eta.shape[1] == 1 else eta


def target_columns(estimator: Any, record: Record, title: str, values: np.ndarray) -> list[Column]:
    """A column for each target. Of several, the title starts with the target's name."""
    columns = values.reshape(len(values), len(record.targets)).T
    cells = [(label_texts(column) if is_classifier(estimator) else column).tolist() for column in columns]
    if len(record.targets) == 1:
        return [(title, cells[0])]
    titles = record.targets if title == "prediction" else [f"{target}_{title}" for target in record.targets]
    return list(zip(titles, cells, strict=True))


def _limits(estimator: Any, record: Record, eta: np.ndarray, most: np.ndarray) -> Iterator[Column]:
    """The columns of --interval. A class gets one of its own, as its label may hold any separator."""
    if is_classifier(estimator):
        sets = estimator._sets(eta, most).T.astype(int).tolist()
        yield from zip((f"may_be_{label}" for label in label_texts(estimator.classes_)), sets, strict=True)
        return
    lower, upper = estimator._ends(estimator._from_decision(eta), most)
    ends = target_columns(estimator, record, "lower", lower), target_columns(estimator, record, "upper", upper)
    for pair in zip(*ends, strict=True):
        yield from pair


def _observed(estimator: Any, record: Record, observed: Observed, count: int) -> Iterator[Column]:
    for title, cells in target_columns(estimator, record, "observed", observed.targets):
        cell_of = dict(zip(observed.rows.tolist(), cells, strict=True))
        yield title, [cell_of.get(row, "") for row in range(count)]


def write_columns(path: Path | None, ids: list[str], columns: list[Column]) -> None:
    write_csv(path, ["id", *(title for title, _ in columns)], zip(ids, *(cells for _, cells in columns), strict=True))


def write_predictions(
    out: Path | None, estimator: Any, record: Record, found: Predictions, given: dict[str, Any], most: np.ndarray | None
) -> None:
    """`most` is the conformal limit of --interval."""
    eta = _decision(found.eta)
    columns = target_columns(estimator, record, "prediction", estimator._from_decision(eta))
    if given["probabilities"]:
        titles = (f"probability_{label}" for label in label_texts(estimator.classes_))
        columns += zip(titles, estimator._probabilities(eta).T.tolist(), strict=True)
    if most is not None:
        columns += _limits(estimator, record, eta, most)
    if given["unusual"] and found.unusual is not None:
        columns.append(("unusual", found.unusual.astype(int).tolist()))
    if found.observed is not None:
        columns += _observed(estimator, record, found.observed, len(eta))
    write_columns(out, found.ids, columns)


def report_scores(estimator: Any, record: Record, found: Predictions) -> None:
    if found.observed is None:
        return
    rows, targets = found.observed
    weights = np.ones(len(rows)) if found.weights is None else found.weights[rows]
    if not (count := np.count_nonzero(weights > 0)):
        note("The predictions were not scored. No sample has a finite y and a positive weight.")
        return
    if is_classifier(estimator) and found.noun != "pixels" and (unseen := unseen_classes(targets, estimator.classes_)):
        known = some(label_texts(estimator.classes_).tolist(), 20)
        note(f"The model has never seen the classes {some(unseen, 20)}, so it gets them wrong. It knows {known}.")
    predicted = estimator._from_decision(_decision(found.eta[rows]))
    constants = None if record.summary is None else record.summary["guesses"]
    for result in score(estimator, record.targets, targets, predicted, weights, constants=constants):
        note(f"{result} ({count} {found.noun})")
