"""Folds of a scene's pixels in which no training patch overlaps a held-out one."""

import warnings

import numpy as np
from scipy.spatial import KDTree
from sklearn.model_selection import GroupKFold, StratifiedGroupKFold

from ..samples.footprints import Footprints

# Enough for five folds to balance their classes. Larger blocks lose fewer samples at their borders.
_BLOCKS = 40


def blocks_of(centres: np.ndarray, patch: int, units: np.ndarray | None = None) -> np.ndarray:
    """Number the squares that these pixels, (N, 2), lie in. A square's side is at least three patches, if that fits.

    All pixels of one of the `units` count as lying where the first does.
    """
    if units is not None:
        _, first, unit = np.unique(units, return_index=True, return_inverse=True)
        return blocks_of(centres[first], patch)[unit]
    shifted = centres - centres.min(0)
    side = int(shifted.max()) + 1
    smallest = max(patch, min(3 * patch, side // 3))
    while True:
        blocks = np.unique((shifted // side) @ [shifted.max() + 1, 1], return_inverse=True)[1]
        if blocks.max() + 1 >= _BLOCKS or side <= smallest:
            return blocks
        side = max(smallest, int(0.9 * side))


def spatial_groups(footprints: Footprints) -> np.ndarray:
    """The groups that the ground truth names, or else blocks."""
    if footprints.groups is not None:
        return footprints.groups
    return blocks_of(footprints.centres, footprints.size, footprints.units)


def apart(rows: np.ndarray, others: np.ndarray, centres: np.ndarray, patch: int) -> np.ndarray:
    """Those of the samples `rows` whose patches share no pixel with any of `others`."""
    distances = KDTree(centres[others]).query(centres[rows], p=np.inf, distance_upper_bound=patch)[0]
    return rows[distances >= patch]


def spatial_folds(
    footprints: Footprints, blocks: np.ndarray, y: np.ndarray, count: int, seed: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Training and test rows. Whole blocks are held out, with classes balanced unless y is floats."""
    centres, patch = footprints.centres, footprints.size
    count, splits = min(count, len(np.unique(blocks))), []
    if count > 1:
        stratified = y.dtype.kind != "f" and np.unique(y, return_counts=True)[1].max() >= count
        splitter = (StratifiedGroupKFold if stratified else GroupKFold)(count, shuffle=True, random_state=seed)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The least populated class")
            splits = [
                (apart(train, test, centres, patch), test) for train, test in splitter.split(y, y, blocks) if len(test)
            ]
    if not (splits := [split for split in splits if len(split[0])]):
        raise ValueError(
            f"The labelled pixels lie too close together to hold any out with no overlap between patches of {patch}. "
            "Label a wider area, or give a smaller `patch`."
        )
    return splits
