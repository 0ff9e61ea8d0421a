"""Averages models as far as held-out data supports it, and turns class scores into log-odds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from .alternating import improved, started
from .ladder import Member
from .newton import Targets
from .task import Task

_LEAST_SHARE = 0.05
# On scores of unit spread. It only keeps the link finite when the classes are separable.
_LINK_RIDGE = 0.1


class Blend(NamedTuple):
    """η = Σ (a member's η)·(its mixing, (K, K)) + offset. `eta` is the held-out one."""

    members: list[Member]
    mixings: list[np.ndarray]
    shares: list[float]
    offset: np.ndarray
    eta: np.ndarray

    def mixed(self, mixing: np.ndarray) -> "Blend":
        mixings = [own @ mixing for own in self.mixings]
        return self._replace(mixings=mixings, offset=self.offset @ mixing, eta=self.eta @ mixing)


def alone(member: Member) -> Blend:
    outputs = member.eta.shape[1]
    return Blend([member], [np.eye(outputs)], [1.0], np.zeros(outputs), member.eta)


def averaged(blends: Sequence[Blend], task: Task, log_odds: bool, may_average: bool) -> Blend:
    """A blend that is z standard errors behind the best gets a share in proportion to exp(-z²/2)."""
    losses = np.array([task.sample_losses(own.eta, log_odds) for own in blends])
    best = np.argmin(losses @ task.tested)
    excess = losses - losses[best]
    mean = excess @ task.tested
    variance = (excess - mean[:, None]) ** 2 @ task.tested**2
    shares = np.exp(-(mean**2) / (2 * variance + 1e-300)) if may_average else np.arange(len(blends)) == best
    shares = shares * (shares >= _LEAST_SHARE * shares.sum())
    kept = [(own, share / shares.sum()) for own, share in zip(blends, shares, strict=True) if share]
    return Blend(
        [member for own, _ in kept for member in own.members],
        [share * mixing for own, share in kept for mixing in own.mixings],
        [share * part for own, share in kept for part in own.shares],
        np.sum([share * own.offset for own, share in kept], 0),
        np.sum([share * own.eta for own, share in kept], 0),
    )


def _softened(task: Task) -> np.ndarray:
    """Platt's targets: after N right answers, the next is right with a probability just below 1."""
    count = np.count_nonzero(task.tested)
    return (count * task.Y + 1 / max(task.Y.shape[1], 2)) / (count + 1)


def linked(blend: Blend, task: Task) -> Blend:
    """Log-odds from least-squares scores, by a multinomial regression on the held-out ones.

    Each fold's are judged under a link that was fitted to the other folds.
    """
    (count, outputs), ones = task.Y.shape, task.columns[:, : int(task.intercept)]
    spread = np.sqrt(task.tested @ (blend.eta - task.intercept * task.tested @ blend.eta) ** 2).mean() or 1.0
    weights, Y = task.tested * np.count_nonzero(task.tested), _softened(task)
    model = started(np.zeros((outputs, outputs)), 1, count, ones.shape[1], np.random.default_rng(0))
    model = improved(blend.eta[None] / spread, ones, model, Targets(Y, weights, True), _LINK_RIDGE, 30, 1e-2)[0]
    others = [weights * (own == 0) for own in task.folds.test]
    refits = [
        improved(blend.eta[None] / spread, ones, model, Targets(Y, own, True), _LINK_RIDGE, 3, 3e-2)[0]
        if own.any()
        else model
        for own in others
    ]
    mixed = blend.mixed(model.own[0] / spread)
    return mixed._replace(offset=mixed.offset + model.offsets.sum(0), eta=task.held_out(own.eta for own in refits))


def calibrated(blend: Blend, task: Task) -> Blend:
    """Scale the log-odds to the best held-out likelihood. That changes no predicted class."""
    targets = Targets(_softened(task), task.tested, True)
    found = minimize_scalar(lambda log: targets.total(np.exp(log) * blend.eta), bounds=(-3, 3), method="bounded")
    return blend.mixed(np.exp(found.x) * np.eye(task.Y.shape[1]))
