"""Ridge-penalised Newton steps for several outputs at once, under the squared or the multinomial loss."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrs
from scipy.special import expit

# An inexact Newton step is enough, since another follows it.
_CG_STEPS, _CG_TOL = 20, 0.2
_HALVINGS = 20


def probabilities(eta: np.ndarray) -> np.ndarray:
    """Of each of K classes, for η of shape (N, K). A lone column is the log-odds of the second of two."""
    if eta.shape[1] == 1:
        return expit(eta)
    odds = np.exp(eta - eta.max(1, keepdims=True))
    return odds / odds.sum(1, keepdims=True)


class Targets(NamedTuple):
    """Y, (N, K), and sample weights. Under the `multinomial` loss, Y holds each class's probability."""

    Y: np.ndarray
    weights: np.ndarray
    multinomial: bool

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return probabilities(eta) if self.multinomial else eta

    def total(self, eta: np.ndarray) -> float:
        if not self.multinomial:
            return self.weights @ ((eta - self.Y) ** 2).sum(1) / 2
        top = eta.max(1) if eta.shape[1] > 1 else np.maximum(eta[:, 0], 0)
        odds = np.exp(eta - top[:, None]).sum(1) + (np.exp(-top) if eta.shape[1] == 1 else 0)
        return self.weights @ (top + np.log(odds) - (self.Y * eta).sum(1))

    def gradient(self, mean: np.ndarray) -> np.ndarray:
        return self.weights[:, None] * (mean - self.Y)

    def curved(self, mean: np.ndarray, move: np.ndarray) -> np.ndarray:
        """Each sample's Hessian in η, diag(p) - p·pᵀ if multinomial, times a move of shape (N, K, ...)."""
        spread = (...,) + (None,) * (move.ndim - 2)
        if not self.multinomial:
            return self.weights[:, None][spread] * move
        explained = np.einsum("nk,nk...->n...", mean, move)[:, None]
        return (self.weights[:, None] * mean)[spread] * (move - explained)


def ridge_cost(ridge: np.ndarray, x: np.ndarray) -> float:
    return np.sum(ridge @ x**2) / 2


def _factorised(gram: np.ndarray, ridge: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A solver for a Gram matrix plus a ridge, and plus about its rounding error. The matrix is overwritten."""
    gram[np.diag_indices(len(gram))] += ridge + 1e-12 * abs(np.diagonal(gram)) + 1e-100
    factor = np.linalg.cholesky(gram).T
    return lambda rhs: dpotrs(factor, rhs)[0]


def _conjugate_gradients(times: Callable, preconditioned: Callable, rhs: np.ndarray, tol: float) -> np.ndarray:
    x, residual = np.zeros_like(rhs), rhs
    direction = preconditioned(rhs)
    size = first = np.vdot(rhs, direction)
    for _ in range(_CG_STEPS):
        pushed = times(direction)
        if size <= tol**2 * first or (curvature := np.vdot(direction, pushed)) <= 0:
            break
        x, residual = x + size / curvature * direction, residual - size / curvature * pushed
        eased = preconditioned(residual)
        size, last = np.vdot(residual, eased), size
        direction = eased + size / last * direction
    return x


def own_direction(
    design: np.ndarray, ridge: np.ndarray, x: np.ndarray, eta: np.ndarray, targets: Targets, tol: float = _CG_TOL
) -> np.ndarray:
    """Newton's step where each output has its own coefficients: η = design·x, for x of shape (P, K).

    The classes' joint Hessian has (P·K)² entries, so it is only multiplied by. Its mean block preconditions it.
    """
    mean, count = targets.mean(eta), x.shape[1]
    gradient = design.T @ targets.gradient(mean) + ridge[:, None] * x
    curvature = (mean * (1 - mean)).sum(1) / max(count - 1, 1) if targets.multinomial else 1
    root = design * np.sqrt(targets.weights * curvature)[:, None]
    solve = _factorised(root.T @ root, ridge)
    if count == 1 or not targets.multinomial:
        return -solve(gradient)
    return _conjugate_gradients(
        lambda v: design.T @ targets.curved(mean, design @ v) + ridge[:, None] * v, solve, -gradient, tol
    )


def shared_direction(
    design: np.ndarray, ridge: np.ndarray, x: np.ndarray, eta: np.ndarray, targets: Targets
) -> np.ndarray:
    """Newton's step where the outputs share their coefficients: η = design·x, for a design of shape (N, K, P)."""
    mean, rows = targets.mean(eta), design.reshape(-1, len(x))
    hessian = rows.T @ targets.curved(mean, design).reshape(rows.shape)
    return -_factorised(hessian, ridge)(targets.gradient(mean).ravel() @ rows + ridge * x)


def descended(
    direction: Callable, design: np.ndarray, ridge: np.ndarray, x: np.ndarray, eta: np.ndarray, targets: Targets
) -> tuple[np.ndarray, np.ndarray]:
    """x and η after the longest of the Newton steps 1, ½, ¼, ... that does not climb."""
    move = direction(design, ridge, x, eta, targets)
    shift = (design.reshape(-1, len(x)) @ move).reshape(eta.shape)
    if not targets.multinomial:
        return x + move, eta + shift
    value = targets.total(eta) + ridge_cost(ridge, x)
    for length in 0.5 ** np.arange(_HALVINGS):
        new = x + length * move
        if targets.total(eta + length * shift) + ridge_cost(ridge, new) <= value:
            return new, eta + length * shift
    return x, eta
