"""Cuts an average of models to the fewest components that leave its held-out loss as it is."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..tensor.basis import Basis
from ..tensor.decomposition import Frame, approximations, dense_stack, multiplied
from ..tensor.devices import on_host
from ..tensor.models import Kruskal, rank_of
from ..tensor.outputs import parted
from ..tensor.shapes import Matrix, Tensor
from .scores import Scores
from .study import Study
from .validation import Validation

_RANKS = (1, 2, 3, 4, 5, 6, 8, 11, 16)
# The held-out loss may rise by this fraction, which is half as much of an RMSE.
_ALLOWED = 0.01
# A direction counts as having at least this part of the strongest one's variance.
_FLOOR = 1e-9


class Compressed(NamedTuple):
    """A model of the samples, its held-out scores, and what it adds to the average's η of the training samples."""

    model: Kruskal
    scores: Scores
    shift: np.ndarray | float


def _spreads(frame: Frame, fibres: Sequence[Matrix]) -> tuple[list[np.ndarray], Basis]:
    """For each mode, the root of its covariance in the frame; and the way from those coordinates to the samples'."""
    roots, lifts = [], []
    for directions, rows in zip(frame.basis.matrices, on_host(fibres), strict=True):
        scores = rows @ directions
        values, vectors = np.linalg.eigh(scores.T @ scores)
        spreads = np.sqrt(np.maximum(values / (values[-1] or 1), _FLOOR))
        roots.append((vectors * spreads).T)
        lifts.append(directions @ vectors / spreads)
    return roots, Basis(tuple(lifts))


def compressed(study: Study, judge: Validation, frame: Frame, tensors: Sequence[Tensor], scores: Scores) -> Compressed:
    """`tensors` are the average's in the frame: each fold's, which have these held-out scores, and then the final one.

    They are decomposed in the metric of each mode's covariance, so that what is dropped is what predictions least show.
    """
    exact, driver = frame.model(tensors[-1]), study.driver
    if not (ranks := [rank for rank in _RANKS if rank < rank_of(exact)]):  # type: ignore[operator]
        return Compressed(exact, scores, shift=0.0)
    roots, basis = _spreads(frame, study.survey.fibres)
    wanted, held_out = np.stack([multiplied(tensor, roots) for tensor in tensors]), on_host(scores.eta)
    for factors in approximations(wanted, ranks):
        errors = [parted(multiplied(error, basis.matrices), driver.shape) for error in dense_stack(factors) - wanted]
        flat = np.array(errors, driver.dtype).reshape(len(errors) * len(errors[0]), -1)
        products = Basis((flat.T,)).project(driver.samples, judge.space.centre)
        *shifts, shift = on_host(products).T.reshape(-1, *held_out.shape)
        if not scores.beats(found := judge.scored([held_out + fold for fold in shifts]), fraction=_ALLOWED):
            model = basis.lift(Kruskal(tuple(factor[-1] for factor in factors)))
            return Compressed(model, found, shift=shift)  # type: ignore[arg-type]
    return Compressed(exact, scores, shift=0.0)
