"""The ground truth that a scene's predictions are scored against."""

from pathlib import Path
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from ..data.disk.notes import some
from ..data.scene.opening import is_vector, read_truth
from ..data.scene.scene import Scene
from ..data.scene.truth import Legend, Truth
from ..data.tables.kinds import CLASSIFICATION, REGRESSION
from ..evaluation.scores import unseen_classes
from ..report.record import Record
from .console import note


def _in_classes_of(estimator: Any, record: Record, truth: Truth, labels: Path) -> Truth:
    """The truth in the model's own labels. One side may have the classes' names, and the other their numbers."""
    known = {Legend(*record.legend).name_of(label): label for label in estimator.classes_.tolist()}
    if truth.y.dtype.kind != estimator.classes_.dtype.kind:
        names = [truth.legend.name_of(label) for label in truth.classes]
        classes = np.array([known.get(name, name) for name in names])
        truth = truth._replace(y=classes[np.searchsorted(truth.classes, truth.y)], classes=tuple(classes))
    unseen = unseen_classes(truth.y, estimator.classes_)
    if len(unseen) == len(np.unique(truth.y)):
        raise ValueError(f"{labels} has none of the model's classes, which are {some([*known])}, but {some(unseen)}.")
    if unseen:
        note(f"{labels} has classes that the model has never seen, and so gets wrong: {some(unseen, 40)}.")
    return truth


def truth_for(estimator: Any, record: Record, scene: Scene, given: dict[str, Any]) -> Truth:
    labels = given["labels"]
    task = CLASSIFICATION if is_classifier(estimator) else REGRESSION
    target = given["target"] or (record.targets[0] if is_vector(labels) else None)
    truth = read_truth(labels, scene, target, task, layer=given["sheet"])
    if is_classifier(estimator):
        truth = _in_classes_of(estimator, record, truth, labels)
    if labels.name == record.settings.get("labels"):
        note(f"The model was trained on a file named {labels.name} too. On the same pixels, its score is too good.")
    return truth


def with_data(truth: Truth, eta: np.ndarray) -> Truth:
    has_data = np.isfinite(eta[:, 0])
    if not has_data.any():
        raise ValueError("The scene has no data at any labelled pixel.")
    truth = truth.taken(has_data)
    said = [truth.census]
    if not has_data.all():
        said.append(f"{np.count_nonzero(~has_data)} labelled pixels left out, as the scene has no data there")
    note("; ".join(said + truth.remarks) + ".")
    return truth
