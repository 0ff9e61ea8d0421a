"""A Kruskal model for K outputs, which share every factor but the last, fitted by alternating Newton steps.

The shared columns have unit norm, so the ridge falls on the components' weights and none of them collapses.
"""

import functools
from typing import NamedTuple

import numpy as np

from .newton import Targets, descended, own_direction, ridge_cost, shared_direction

# Per unit of weight. It only keeps the offsets finite where a fold lacks a class.
_OFFSET_RIDGE = 1e-8


class Joint(NamedTuple):
    """`shared` holds a factor, (I_d, R), for each mode but the last, whose factors are `own`, (R, I_D, K)."""

    shared: list[np.ndarray]
    own: np.ndarray
    offsets: np.ndarray
    eta: np.ndarray

    @property
    def coef(self) -> np.ndarray:
        """Of shape (I_1, ..., I_D, K)."""
        lengths = [len(factor) for factor in self.shared]
        return np.tensordot(khatri_rao(self.shared, len(self.own)), self.own, 1).reshape(*lengths, *self.own.shape[1:])


def khatri_rao(factors: list[np.ndarray], rank: int) -> np.ndarray:
    return functools.reduce(lambda rows, own: (rows[:, None] * own).reshape(-1, rank), factors, np.ones((1, rank)))


def started(coef: np.ndarray, rank: int, count: int, columns: int, random: np.random.Generator) -> Joint:
    """A model of zeros, whose shared factors are the leading vectors of a tensor of shape (I_1, ..., I_D, K)."""
    shared = []
    for mode, length in enumerate(coef.shape[:-2]):
        unfolded = np.moveaxis(coef, mode, 0).reshape(length, -1)
        leading = np.linalg.eigh(unfolded @ unfolded.T)[1][:, ::-1][:, :rank]
        factor = np.concatenate([leading, random.standard_normal((length, rank - leading.shape[1]))], 1)
        shared.append(factor / np.linalg.norm(factor, axis=0))
    outputs = coef.shape[-1]
    return Joint(shared, np.zeros((rank, *coef.shape[-2:])), np.zeros((columns, outputs)), np.zeros((count, outputs)))


def _update_own(
    Z: np.ndarray, columns: np.ndarray, model: Joint, targets: Targets, strength: float
) -> tuple[Joint, float]:
    rank, length, outputs = model.own.shape
    pooled = khatri_rao(model.shared, rank).T.astype(Z.dtype) @ Z.reshape(len(Z), -1)
    design = np.empty((len(columns), rank * length + columns.shape[1]))
    np.concatenate([*pooled.reshape(rank, -1, length), columns], 1, design)
    ridge = np.repeat([strength, _OFFSET_RIDGE * len(columns)], [rank * length, columns.shape[1]])
    x = np.concatenate([model.own.reshape(-1, outputs), model.offsets])
    x, eta = descended(own_direction, design, ridge, x, design @ x, targets)
    value = targets.total(eta) + ridge_cost(ridge, x)
    own, offsets = np.split(x, [rank * length])
    return Joint(model.shared, own.reshape(model.own.shape), offsets, eta), value


def _update_shared(Z: np.ndarray, model: Joint, targets: Targets, strength: float) -> Joint:
    (rank, length, outputs), shared, eta = model.own.shape, list(model.shared), model.eta
    partial = model.own.swapaxes(1, 2).reshape(-1, length).astype(Z.dtype) @ Z.reshape(-1, length).T
    partial, scales = partial.reshape(rank, outputs, -1), np.ones(rank)
    ridges = strength * (model.own**2).sum((1, 2))
    for mode, factor in enumerate(shared):
        before, after = (khatri_rao(own, rank).T.astype(Z.dtype) for own in (shared[:mode], shared[mode + 1 :]))
        design = before[:, None, None] @ partial.reshape(rank, outputs, before.shape[1], -1) if mode else partial
        design = design.reshape(rank, outputs, len(factor), after.shape[1], -1)
        design = after[:, None, None, None] @ design if mode < len(shared) - 1 else design
        design = design.reshape(rank, outputs, len(factor), -1).transpose(3, 1, 0, 2).astype(float, order="C")
        ridge = np.repeat(ridges, len(factor))
        x, eta = descended(
            shared_direction, design.reshape(*eta.shape, -1), ridge, (factor * scales).T.ravel(), eta, targets
        )
        scales = np.linalg.norm(x := x.reshape(rank, -1), axis=1)
        shared[mode] = np.where(scales > 0, x.T / np.where(scales > 0, scales, 1), factor)
    return model._replace(shared=shared, own=model.own * scales[:, None, None], eta=eta)


def improved(
    Z: np.ndarray, columns: np.ndarray, model: Joint, targets: Targets, strength: float, sweeps: int, tol: float
) -> tuple[Joint, list[float], bool]:
    """Sweep until the objective falls by no more than `tol`² of itself. Z has shape (I_1·...·I_(D-1), N, I_D).

    Also returns the objective after each sweep, and whether it settled.
    """
    model, last = _update_own(Z, columns, model, targets, strength)
    if not model.shared and not targets.multinomial:
        return model, [last], True
    history, previous, streak = [], model.shared, 0
    for _ in range(sweeps):
        moved = _update_shared(Z, model, targets, strength) if model.shared else model
        # Alternating steps crawl along valleys, so the shared factors run ahead by Nesterov's rule.
        ahead = [new + streak / (streak + 3) * (new - old) for new, old in zip(moved.shared, previous, strict=True)]
        ahead = [factor / np.linalg.norm(factor, axis=0) for factor in ahead]
        model, value = _update_own(Z, columns, moved._replace(shared=ahead), targets, strength)
        previous, streak = moved.shared, streak + 1
        if streak > 1 and model.shared and last - value <= tol**2 * value:
            (model, value), streak = _update_own(Z, columns, moved, targets, strength), 1
        history.append(value)
        if settled := last - value <= tol**2 * value:
            break
        last = value
    return model, history, settled
