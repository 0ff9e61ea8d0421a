"""The rank without a fit per rank."""

from typing import Any

import numpy as np

from ..experiments.pilot import Pilot, pilot
from ..tensor.baseline import baseline_of
from ..tensor.basis import halved
from ..tensor.compiling import while_fitting
from ..tensor.meshes import without_mesh
from ..tensor.missing import check_present
from ..tensor.precision import precise
from .inputs import checks
from .runtime.placing import chosen_devices, pad_rows, place

# Larger samples are summed over neighbours.
_MOST_NUMBERS = 2**25


@precise
def piloted(X: Any, y: np.ndarray) -> Pilot | None:
    """For checked samples and numbers."""
    shape, dtype, used, y = tuple(X.shape[1:]), np.dtype(np.float32), np.ones(len(y)), y - np.median(y)
    samples, count = place(X, baseline_of(X, used), dtype, None, chosen_devices(None))
    padded = (pad_rows(values, count).astype(dtype) for values in (y / (abs(y).max() or 1), used))
    with while_fitting():
        return pilot(samples, shape, halved(shape, _MOST_NUMBERS / X.shape[0], shortest=8), *padded)


@without_mesh()
def suggest_rank(X: Any, y: Any) -> int:
    """A Kruskal rank from 1 to 6, which a small network reads from one quick fit of too high a rank.

    The network was trained on planted signals, and wants at least three samples per parameter. It is no
    substitute for the cross-validation of `rank="auto"` on correlated measurements.

    Parameters
    ----------
    X : array of shape (N, I_1, ..., I_D), in memory or on disk
    y : array of shape (N,), of numbers or of two classes
    """
    X = checks.as_samples(X)
    check_present(y, "y")
    checks.check_length(y := np.asarray(y), X.shape[0], "y")
    if y.ndim != 1:
        raise ValueError(f"suggest_rank takes one target, but y has shape {y.shape}.")
    if y.dtype.kind not in "biuf" and len(classes := np.unique(y)) <= 2:
        y = y == classes[0]
    y = checks.as_numbers(y, "y").astype(float)
    checks.check_finite(y, "y")
    checks.scan(X, np.float32, None)
    return 1 if (found := piloted(X, y)) is None else found.rank
