"""The held-out scores of a fitted model and of its peers, and the lines that `nsktr fit` prints."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..data.dataset import Dataset
from ..estimators.inputs.checks import Data
from ..estimators.saving.rows import held_out
from ..evaluation.peers import KERNEL
from ..evaluation.scores import Score, score
from ..evaluation.views import PeersByView, spectral_views
from ..report.record import Record, model_text, output_facts, shape_text
from ..tune.folds import Folds, luck_matters


def _peer_scores(record: Record, estimator: Any, source: Dataset, data: Data, folds: Folds) -> dict[str, list[Score]]:
    """The flat models' scores on the estimator's own folds."""
    observed: Any = record.observed
    peers = PeersByView([data.X], source.covariates, spectral_views(source, estimator.preparation_.recipe_))
    scores = defaultdict[str, list[Score]](list)
    rows = held_out(estimator)[0]
    weights = None if source.sample_weight is None else source.sample_weight[rows]
    for target, y in zip(record.targets, observed.reshape(len(observed), -1).T, strict=True):
        for name, view, peer in peers.tuned(y, data.classes is not None, data.weights):
            scores[name + view] += score(estimator, [target], y[rows], peer.held_out(folds, nests=True)[rows], weights)
    return dict(scores)


def add_scores(record: Record, estimator: Any, source: Dataset, X: Any) -> None:
    if estimator.cv_decision_ is None:
        return
    assert record.observed is not None
    rows, predicted = held_out(estimator)
    weights = None if source.sample_weight is None else source.sample_weight[rows]
    record.scores = score(estimator, record.targets, record.observed[rows], predicted, weights)
    data = estimator._checked(X, record.observed, source.groups, source.sample_weight, source.covariates)
    job = estimator._job(data, np.float32)
    folds = estimator._fair(estimator._folds(data, job), data)
    record.peers = _peer_scores(record, estimator, source, data, folds)
    units = len(rows) if source.groups is None else len(np.unique(source.groups[rows]))
    record.validation = f"cross-validated on {len(folds.test)} folds"
    if source.patches is not None:
        record.validation += f" of {units} spatial groups, with no overlap between training and held-out patches"
    elif source.groups is not None:
        record.validation += f" of {units} whole groups"
    if job.settings.is_tuned:
        nested = luck_matters(data.weights)
        record.validation += ", each tuned again without its samples" if nested else ", which also tuned the model"


def kernel_leads(estimator: Any, record: Record) -> bool:
    """Whether the kernel peer leads on any target, of a model that could take --nonlinear."""
    if estimator.nonlinear or getattr(estimator, "loss", "squared") != "squared":
        return False
    kernels = (scores for name, scores in record.peers.items() if name.startswith(KERNEL))
    pairs = (pair for scores in kernels for pair in zip(scores, record.scores, strict=True))
    return any(theirs.is_clearly_ahead(ours, len(held_out(estimator)[0])) for theirs, ours in pairs)


def _peer_lines(record: Record) -> Iterator[str]:
    """One for each score and view."""
    for index, ours in enumerate(record.scores):
        by_view = defaultdict[str, list[str]](list)
        for name, scores in record.peers.items():
            peer, on, view = name.partition(" on ")
            by_view[on + view].append(f"{peer} {ours.formatted(scores[index].value)}")
        for view, peers in by_view.items():
            yield f"{ours.target}: {ours.metric} of {', '.join(peers)}{view}"


def summary(estimator: Any, record: Record) -> Iterator[tuple[str, str]]:
    assert record.observed is not None
    covariates = f", with {', '.join(record.covariate_names)}" * bool(record.covariate_names)
    yield (
        "Data",
        f"{len(record.observed)} samples of {shape_text(estimator.models_[0].shape)}{covariates}",
    )
    if record.masks:
        shares = [round(100 * inside.mean()) for inside in record.masks]
        yield "Objects", f"{', '.join(map(str, shares))} % of the pixels, in the cubes that the report shows"
    yield "Model", model_text(estimator)
    for index, line in enumerate([*record.scores, f"({record.validation})"] if record.scores else []):
        yield "" if index else "Held out", str(line)
    for index, line in enumerate(_peer_lines(record)):
        yield "" if index else "Peers", line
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
