"""Whether a target holds classes or amounts."""

from typing import Literal

import numpy as np

REGRESSION, CLASSIFICATION = "regression", "classification"
_FEW_CLASSES = 10
MOST_CLASSES = 20
_SAMPLES_PER_CLASS = 4


def as_integers(y: np.ndarray) -> np.ndarray:
    """Floats as integers if all are whole, for sources whose types say nothing. Other labels stay as they are."""
    if y.dtype.kind == "f" and (y == y.round()).all() and (abs(y) < 2**53).all():
        return y.astype(np.int64)
    return y


def guess_task(
    y: np.ndarray, name: str = "The target", source: Literal["table", "features", "image"] = "table"
) -> tuple[str, str]:
    """The likelier task for one target, (N,), and what the target holds that says so.

    Integers in a scene's ground truth are mostly codes, so less evidence makes them classes there. Many of them
    could be either, and are refused.
    """
    if y.dtype.kind in "Ub":
        return CLASSIFICATION, "text" if y.dtype.kind == "U" else "true and false"
    values = np.unique(y)
    count = len(values)
    if count == 2 and source == "table":
        return CLASSIFICATION, "two values"
    repeated = len(y) >= _SAMPLES_PER_CLASS * count
    if source == "table":
        numbered = values[0] in (0, 1) and values[-1] == values[0] + (count - 1)
        like_codes = repeated and 1 < count <= (MOST_CLASSES if numbered else _FEW_CLASSES)
    else:
        like_codes = repeated or count <= _FEW_CLASSES or source == "image"
    if y.dtype.kind not in "iu" or not like_codes:
        return REGRESSION, f"{count} different numbers" if count > 1 else "one value"
    if count > MOST_CLASSES:
        raise ValueError(
            f"{name} holds {count} different whole numbers, which may be classes or amounts. "
            f"Give `task` as {CLASSIFICATION} or {REGRESSION}."
        )
    return CLASSIFICATION, f"only {count} different whole numbers"


def check_not_ids(classes: np.ndarray, name: str, noun: str = "samples") -> None:
    """Refuse classes that mostly have one sample each, as no fold could predict those."""
    alone = np.count_nonzero(np.unique(classes, return_counts=True)[1] == 1)
    if alone > max(_FEW_CLASSES, len(classes) / 2):
        advice = "" if classes.dtype.kind == "U" else ", or choose regression"
        raise ValueError(
            f"{name!r} looks like an id: {alone} of {len(classes)} {noun} are alone in their class. "
            f"Predict something else{advice}."
        )
