"""What the learned search predicts, and how it scores that."""

import dataclasses
import functools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ..folds import Folds
from .newton import probabilities


@dataclasses.dataclass
class Task:
    """One target, or all the classes.

    Parameters
    ----------
    Y : array of shape (N, K)
        A target of unit spread, or each class's indicator. Of two classes only the second has a column.
    weights : array of shape (N,), whose positive entries have mean 1
    columns : array of shape (N, C)
        The unpenalised columns: the intercept's first, if there is one.
    threaded : whether the work is large enough for threads to pay
    report, record : as for a `Driver`, but told a stage's label and fraction
    """

    Y: np.ndarray
    classes: bool
    weights: np.ndarray
    columns: np.ndarray
    intercept: bool
    folds: Folds
    seed: int
    threaded: bool = False
    report: Callable[[str, float], None] = lambda label, fraction: None
    record: Callable[[Callable[[], Any], Any], Any] = lambda compute, like: compute()

    @property
    def numbers(self) -> np.ndarray:
        """What the squared loss is fitted to."""
        return self.Y - self.classes / max(self.Y.shape[1], 2)

    @functools.cached_property
    def fold_weights(self) -> np.ndarray:
        """Each fold's weights are scaled to the whole set's total, so that a strength carries over."""
        weights = self.folds.train * self.weights
        return weights * self.weights.sum() / weights.sum(1, keepdims=True)

    @functools.cached_property
    def tested(self) -> np.ndarray:
        """Each sample's weight in a held-out score. They sum to 1."""
        weights = self.folds.test.sum(0) * self.weights
        return weights / weights.sum()

    def held_out(self, etas: Iterable[np.ndarray]) -> np.ndarray:
        """Each sample's η from the folds that left it out, or zero if none did."""
        total = sum(own[:, None] * eta for own, eta in zip(self.folds.test, etas, strict=True))
        return total / np.maximum(self.folds.test.sum(0), 1)[:, None]

    def sample_losses(self, eta: np.ndarray, log_odds: bool) -> np.ndarray:
        """The squared error per output, which for log-odds is the Brier score."""
        return ((probabilities(eta) - self.Y if log_odds else eta - self.numbers) ** 2).mean(1)

    def losses(self, eta: np.ndarray, log_odds: bool) -> np.ndarray:
        """Each group's part of the mean held-out loss."""
        rows = self.tested > 0
        groups = np.unique(self.folds.groups[rows], return_inverse=True)[1]
        return np.bincount(groups, (self.tested * self.sample_losses(eta, log_odds))[rows])

    def map(self, function: Callable, *arguments: Iterable) -> list:
        if not self.threaded:
            return list(map(function, *arguments))
        # Each thread holds a design, so memory would grow with a larger number.
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 5)) as pool:
            return list(pool.map(function, *arguments))
