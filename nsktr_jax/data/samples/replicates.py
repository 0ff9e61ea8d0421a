"""Scans of one sample, which must stay on one side of every fold."""

from collections.abc import Sequence

import numpy as np


def replicate_groups(ids: Sequence[str]) -> np.ndarray | None:
    """The ids as groups, if any repeats. Samples whose id is blank share none."""
    groups = np.array([name or f"no id {position}" for position, name in enumerate(ids)])
    return groups if len(set(groups)) < len(groups) else None


def refuse_classes_as_groups(groups: np.ndarray | None, classes: np.ndarray) -> None:
    if groups is None:
        return
    count = len(set(classes.tolist()))
    if 1 < count == len(set(zip(classes.tolist(), groups.tolist(), strict=True))):
        raise ValueError(
            "Each class lies in one group, so no fold could be tested on a class that it has seen. "
            "Give `groups` that split the classes, or read with `groups=False` if the samples are independent."
        )
