"""The coordinates in which kernels measure distance.

A kernel sees every entry alike, so it learns slowly that only one pixel or one contrast of channels matters. The linear
model has found that out already, so one set of coordinates borrows its factors: it is the *design* of the longest
mode, which is a sample once the other modes' factors have been applied to it.

All are learned from the few hundred samples that `sketch.py` surveys, which are also the kernels' *landmarks*.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from ...solve.terms.prior import indices_of
from ...tensor.basis import Basis
from ...tensor.compiling import quick_jit
from ...tensor.decomposition import multiplied
from ...tensor.devices import on_host
from ...tensor.outputs import longest_mode
from ...tensor.shapes import Batch, Matrix, Predictor, Tensor, Weights
from ..priors.coordinates import prior_basis
from ..priors.plan import MOST_COORDINATES, PriorPlan
from ..tuning_set import TuningSet
from .ridges import Landmarks

UNDER_PRIORS = "the priors' coordinates"
DESIGN = "the long mode's design"

_LONGEST_MODE = 2048
# As a part of the mean spread.
_LEAST_SPREAD = 1e-2
# Each round favours the directions that the last one used, which leads to a tensor of low rank.
_REWEIGHTINGS = 3
# As a part of the Gram matrix's trace. It only keeps the solve defined, as η has no noise.
_JITTER = 1e-9


class Coordinates(NamedTuple):
    """The `points` are the centred samples, times the `scale` and in any `basis`."""

    name: str
    points: Batch
    scale: Tensor
    basis: Basis | None


@quick_jit
def _centred(X: Batch, mean: Tensor, size: Tensor) -> Batch:
    return (X.astype(mean.dtype) - mean) / size


def _basis_of(tuning: TuningSet, weights: Weights, kinds: Any, plan: PriorPlan) -> Basis:
    return on_host(prior_basis(tuning.sketch, np.asarray(kinds, np.int32), weights, shape=plan.basis_shape)[0])


def _standardising(plan: PriorPlan) -> list[int]:
    return [indices_of("entries standardised")] * len(plan.shape)


def _projected(tuning: TuningSet, basis: Basis, name: str) -> Coordinates:
    assert tuning.survey is not None
    points = basis.project(tuning.samples, on_host(tuning.survey.mean))
    return Coordinates(name, jax.device_put(on_host(points)), np.ones(()), basis)


def under_priors(tuning: TuningSet, weights: Weights, kinds: Any, plan: PriorPlan) -> Coordinates:
    return _projected(tuning, _basis_of(tuning, weights, kinds, plan), UNDER_PRIORS)


def standardised(tuning: TuningSet, weights: Weights, plan: PriorPlan) -> Coordinates:
    """Each entry over its spread; or, for large samples, the leading directions of each standardised mode."""
    if math.prod(plan.shape) > MOST_COORDINATES or max(plan.shape) > _LONGEST_MODE:
        return _projected(tuning, _basis_of(tuning, weights, _standardising(plan), plan), "standardised modes")
    assert tuning.survey is not None
    mean, size = on_host((tuning.survey.mean, tuning.survey.size))
    points = on_host(tuning.samples.map(_centred, mean, size))
    rows, used = landmarks_of(tuning)
    spread = points[rows[used > 0]].std(0)
    scale = 1 / (spread + _LEAST_SPREAD * spread.mean())
    return Coordinates("standardised entries", jax.device_put(points * scale), scale / np.float64(size), None)


def _short_modes(points: Batch, eta: Matrix, longest: int) -> list[Matrix]:
    """For each mode but the longest, the directions that a linear η, (samples, outputs), uses, by how much it does."""
    matrices = [np.eye(length) for length in points.shape[1:]]
    for _ in range(_REWEIGHTINGS):
        weighted = multiplied(np.moveaxis(points, 0, -1), [matrix.T for matrix in matrices])
        flat = weighted.reshape(len(points), -1)
        gram = flat @ flat.T
        # The tensor of least norm that gives this η.
        coef = flat.T @ np.linalg.solve(gram + (_JITTER * np.trace(gram) or 1) * np.eye(len(gram)), eta)
        coef = multiplied(coef.reshape(*weighted.shape[1:], -1), matrices)
        for mode, length in enumerate(points.shape[1:]):
            if mode != longest:
                unfolded = np.moveaxis(coef, mode + 1, 0).reshape(length, -1)
                values, vectors = np.linalg.eigh(unfolded @ unfolded.T)
                matrices[mode] = vectors * np.sqrt(values.clip(0) / (values.max() or 1))
    return matrices


def design(tuning: TuningSet, weights: Weights, priors: Coordinates, linear: Predictor, plan: PriorPlan) -> Coordinates:
    """The long mode's standardised entries, with the other modes weighed as the `linear` model's η weighs them."""
    assert priors.basis is not None
    rows, used = landmarks_of(tuning)
    rows, longest = rows[used > 0], longest_mode(plan.shape)
    columns = np.asarray(tuning.columns, float)[rows]

    def unexplained(values: np.ndarray) -> np.ndarray:
        flat = values.reshape(len(rows), -1).astype(float)
        return (flat - columns @ np.linalg.lstsq(columns, flat)[0]).reshape(values.shape)

    points, eta = on_host(priors.points)[rows], np.atleast_2d(linear).T[rows]
    short = _short_modes(unexplained(points), unexplained(eta), longest)
    matrices = [
        (ours @ weighing).astype(ours.dtype) for ours, weighing in zip(priors.basis.matrices, short, strict=True)
    ]
    matrices[longest] = _basis_of(tuning, weights, _standardising(plan), plan).matrices[longest]
    return _projected(tuning, Basis(tuple(matrices)), DESIGN)


def landmarks_of(tuning: TuningSet) -> Landmarks:
    assert tuning.sketch is not None
    return Landmarks(np.asarray(tuning.sketch.rows, np.int32), np.asarray(tuning.sketch.used))
