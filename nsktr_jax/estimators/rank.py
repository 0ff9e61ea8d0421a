"""The rank without a fit per rank."""

import math
from typing import Any

import numpy as np

from ..data.chunks import in_chunks
from ..tensor.compiling import one_lapack_thread
from ..tensor.missing import check_present
from ..tune.coarse import halved
from ..tune.learned.sketch import Sketch, summed
from ..tune.pilot import pilot
from ..tune.validation import Settings
from . import inputs
from .inputs import Data

# Larger samples are summed over neighbours.
_MOST_NUMBERS = 2**25
# With no mode longer than this, a pilot costs less than the lowest rank of a search.
_LONGEST = 80


def suggest_rank(X: Any, y: Any) -> int:
    """A Kruskal rank from 1 to 6, which a small network reads from one quick fit of too high a rank.

    The network was trained on planted signals, and wants at least three samples per parameter. It is no
    substitute for the cross-validation of `rank="auto"` on correlated measurements.

    Parameters
    ----------
    X : array of shape (N, I_1, ..., I_D), in memory or on disk
    y : array of shape (N,), of numbers or of two classes
    """
    X = inputs.as_samples(X)
    check_present(y, "y")
    inputs.check_length(y := np.asarray(y), X.shape[0], "y")
    if y.ndim != 1:
        raise ValueError(f"suggest_rank takes one target, but y has shape {y.shape}.")
    if y.dtype.kind not in "biuf" and len(classes := np.unique(y)) <= 2:
        y = y == classes[0]
    y = inputs.as_numbers(y, "y").astype(float)
    inputs.check_finite(y, "y")
    shape = halved(tuple(X.shape[1:]), _MOST_NUMBERS / len(y), [False] * (len(X.shape) - 1), shortest=8)
    samples = np.empty((len(y), *shape), np.result_type(X.dtype, np.float32))
    for first, chunk in in_chunks(X):
        inputs.check_finite(chunk, "X", first)
        for axis, length in enumerate(shape, 1):
            chunk = summed(chunk, axis, length)
        samples[first : first + len(chunk)] = chunk
    if not _can_pilot(samples, y):
        return 1
    with one_lapack_thread():
        return pilot(samples.squeeze(), y).rank


def _can_pilot(X: np.ndarray, y: np.ndarray) -> bool:
    return math.prod(X.shape[1:]) > max(X.shape[1:]) and bool(np.ptp(y)) and bool((X[0] != X).any())


def with_pilot(settings: Settings, data: Data, sketch: Sketch) -> Settings:
    """For least squares on uncorrelated entries: let the search start at a rank that a pilot is sure of."""
    plain = data.groups is None and not data.covariates.size and not np.ptp(data.weights)
    climbs = len(settings.ranks) > 1 and settings.ranks[0] == 1 and settings.criterion == "cv"
    free = settings.method == "path" and not any(settings.fixed_modes) and not any(settings.nonneg)
    X, (y, *others) = sketch.samples, data.responses[sketch.rows].T
    if not (plain and climbs and free and not others and max(X.shape[1:]) <= _LONGEST and _can_pilot(X, y)):
        return settings
    with one_lapack_thread():
        found = pilot(X.squeeze().astype(np.float32), y)
    return settings._replace(ranks=settings.ranks[found.certain_rank - 1 :], likely_rank=found.rank)
