"""The ground truth that a scene's predictions are scored against."""

from typing import Any

import numpy as np
from sklearn.base import is_classifier

from ..data.disk.notes import some
from ..data.scene.opening import is_vector, read_truth
from ..data.scene.scene import Scene
from ..data.scene.truth import Truth
from ..data.tables.columns import label_text
from ..evaluation.scores import label_texts
from ..report.record import Record
from .console import note
from .tasks import CLASSIFICATION, REGRESSION


def truth_for(estimator: Any, record: Record, scene: Scene, given: dict[str, Any]) -> Truth:
    labels, task = given["labels"], CLASSIFICATION if is_classifier(estimator) else REGRESSION
    target = given["target"] or (record.targets[0] if is_vector(labels) else None)
    truth = read_truth(labels, scene, target, task, layer=given["sheet"])
    if is_classifier(estimator):
        # One side may have the classes' names, and the other their numbers.
        known = {record.legend[0].get(label, label_text(label)): label for label in estimator.classes_.tolist()}
        named = [truth.legend.names.get(label, label) for label in truth.y.tolist()]
        if truth.y.dtype.kind != estimator.classes_.dtype.kind:
            truth = truth._replace(y=np.array([known.get(name, name) for name in named]))
        if not {*label_texts(np.unique(truth.y))} & {*label_texts(estimator.classes_)}:
            raise ValueError(f"{labels} has none of the model's classes, which are {some([*known])}.")
    if labels.name == record.settings.get("labels"):
        note(f"The model was trained on a file named {labels.name} too. On the same pixels, its score is too good.")
    return truth


def with_data(truth: Truth, eta: np.ndarray) -> Truth:
    if not (has_data := np.isfinite(eta[:, 0])).any():
        raise ValueError("The scene has no data at any labelled pixel.")
    lost = [f"{np.count_nonzero(~has_data)} labelled pixels left out, as the scene has no data there"]
    note("; ".join([(truth := truth.taken(has_data)).census, *lost * (not has_data.all()), *truth.remarks]) + ".")
    return truth
