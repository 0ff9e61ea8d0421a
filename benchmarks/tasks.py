"""The real tasks. Indian Pines ships with TensorLy, and `convert.py` makes the others' files."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import nsktr_jax as nk
from harness import DATA, pines

Arrays = dict[str, np.ndarray]

FROM_FILES = [
    "sugar_colour",
    "sugar_ash",
    "olive_oil",
    "wheat_protein",
    "covid_severity",
    "p300",
    "racket_sports",
    "connectome",
    "tree_species",
    "landsat",
    "gas",
    "jasper",
    "maize_yield",
    "wafer",
    "rain",
]
# The classes, the side of a patch, the side of a square of the scene, and the step between patches.
PINES = {
    "pines_distinct": ((2, 5, 6, 8, 14), 3, 9, 3),
    "pines_corn_soy": ((2, 11), 5, 15, 1),
    "pines_crops": ((2, 3, 6, 10, 11, 14), 5, 15, 1),
}
TASKS = [*FROM_FILES, *PINES]
IMAGES = {"tree_species", "landsat", "jasper", "maize_yield", *PINES}
STRUCTURED = {
    'penalty="fused"': {"penalty": "fused"},
    'penalty="group"': {"penalty": "group"},
    "nonneg=True": {"nonneg": True},
}


def _patches(classes: tuple[int, ...], side: int, square: int, step: int) -> Arrays:
    """A group is a square of the scene. Patches that would cross its border are left out."""
    (cube, truth), margin = pines(), side // 2
    places = np.arange(len(truth))
    usable = (places % step == 0) & ((places + margin) % square >= 2 * margin) & (places + margin < len(truth))
    rows, columns = np.nonzero(np.isin(truth, classes) & np.outer(usable, usable))
    windows = sliding_window_view(cube, (side, side), (0, 1))[rows - margin, columns - margin]
    X = np.ascontiguousarray(np.moveaxis(windows, 1, -1), "f4")
    return {"X": X, "y": truth[rows, columns].astype(int), "groups": rows // square * len(truth) + columns // square}


def is_present(task: str) -> bool:
    return task in PINES or (DATA / f"{task}.npz").exists()


def folds(task: str) -> list[tuple[Arrays, Arrays]]:
    """Four pairs of a training and a test set. Each holds out every fourth group."""
    data = _patches(*PINES[task]) if task in PINES else dict(np.load(DATA / f"{task}.npz"))
    turn = np.unique(data["groups"], return_inverse=True)[1] % 4

    def part(rows: np.ndarray) -> Arrays:
        return {name: data[name][rows] for name in ("X", "y", "groups")}

    return [(part(turn != fold), part(turn == fold)) for fold in range(4)]


def is_numeric(train: Arrays) -> bool:
    return train["y"].dtype.kind == "f"


def test_error(test: Arrays, predicted: np.ndarray) -> float:
    return np.sqrt(np.mean((predicted - test["y"]) ** 2)) if is_numeric(test) else 100 * np.mean(predicted != test["y"])


def estimator_for(train: Arrays, **options: Any) -> Any:
    return (nk.KruskalRegressor if is_numeric(train) else nk.KruskalClassifier)(**options)


def coverage(model: Any, test: Arrays) -> float:
    """The share of the test samples within their 90 % interval or set."""
    if is_numeric(test):
        low, high = model.predict_interval(test["X"], 0.9)
        return np.mean((low <= test["y"]) & (test["y"] <= high))
    return (model.predict_set(test["X"], 0.9) & (model.classes_ == test["y"][:, None])).any(1).mean()
