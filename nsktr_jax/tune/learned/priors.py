"""Each mode's possible priors, and the choice among them.

Under a prior for every mode, the full-rank model is a kernel ridge. One eigendecomposition of its kernel
gives the exact held-out residuals at every strength.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...solve import Prior
from ...solve.prior import KINDS
from ..folds import beats
from .sketch import Sketch, summed
from .task import Task

_POWERS = (-1.0, -0.5, 0.5)
# Directions weaker than this part of the mean count as noise, and are not told apart.
_CORRELATION_FLOOR = 1e-2
# What a smooth prior leaves to the roughest direction.
_SMOOTH_FLOOR = 1e-3
_MOST_DIRECTIONS = 256
# A direction whose variance differs from the rest's by less than this part is not stored.
_SLIGHT = 0.05
# In standard errors. The best of some twenty useless priors gains up to two.
_CLEAR = 3.0
# As parts of the kernel's trace. Spectra can need the smallest.
_STRENGTHS = 10.0 ** np.arange(-8, 1)


def leading_directions(rows: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest eigenvalues of rowsᵀ·rows, and their vectors as columns, from the smaller Gram matrix."""
    wide = len(rows) < rows.shape[1]
    values, vectors = np.linalg.eigh(rows @ rows.T if wide else rows.T @ rows)
    kept = np.flatnonzero(values > 1e-13 * values[-1])[::-1][:most]
    return values[kept], rows.T @ (vectors[:, kept] / np.sqrt(values[kept])) if wide else vectors[:, kept]


def _in_coordinates(fibres: np.ndarray, prior: Prior) -> np.ndarray:
    length = fibres.shape[1]
    # On a short mode, one product is quicker than the prior's several steps.
    return fibres @ prior._coordinates(np.eye(length)) if length <= 64 else prior._coordinates(fibres)


def transformed(samples: np.ndarray, axis: int, prior: Prior) -> np.ndarray:
    """The samples with this axis in the prior's coordinates."""
    turned = np.moveaxis(samples, axis, -1)
    return np.moveaxis(_in_coordinates(turned.reshape(-1, turned.shape[-1]), prior).reshape(turned.shape), -1, axis)


def priors_of(fibres: np.ndarray) -> list[Prior]:
    """A prior of each of the `KINDS`, for a mode with these fibres. None changes the fibres' mean square."""
    count, length = fibres.shape
    spread = np.sqrt((fibres**2).mean(0))
    spread = spread / spread.mean() + 1e-2 if spread.any() else np.ones(length)
    ones, standard = np.ones(length), fibres / spread
    values, vectors = leading_directions(standard / (np.linalg.norm(standard) / length**0.5 or 1), _MOST_DIRECTIONS)
    excess = [(own, np.zeros((length, 0)), np.zeros(0), 1.0) for own in (ones, 1 / spread)]
    excess += [(1 / spread, vectors, values / _CORRELATION_FLOOR, power) for power in _POWERS]
    # With reflecting ends, cosines are the eigenvectors of every Gaussian kernel.
    waves = np.pi * np.arange(min(length, _MOST_DIRECTIONS)) / length
    cosines = np.cos(np.outer(np.arange(length) + 0.5, waves))
    cosines /= np.linalg.norm(cosines, axis=0)
    for reach in np.geomspace(max(0.7, length / 100), 1.5 * length, len(KINDS) - len(excess)):
        excess.append((ones, cosines, np.exp(-((waves * reach) ** 2) / 2) / _SMOOTH_FLOOR, 1.0))
    priors, some = [], fibres[:: max(1, count // 500)]
    for kind, (scale, basis, above, power) in enumerate(excess):
        prior = Prior(1.0, scale, basis[:, above > _SLIGHT], (1 + above[above > _SLIGHT]) ** power, kind)
        gain = np.linalg.norm(prior._coordinates(some)) / np.linalg.norm(some) if some.any() else 1
        priors.append(dataclasses.replace(prior, scale=scale / gain))
    return priors


def possible_priors(sketch: Sketch, mode: int, length: int) -> list[Prior]:
    if (mode, length) not in sketch.priors:
        sketch.priors[mode, length] = priors_of(summed(sketch.fibres[mode], 1, length))
    return sketch.priors[mode, length]


class Choice(NamedTuple):
    """Each mode's kind of prior, its strength over a sample's mean square, and whether it clearly beats a ridge."""

    kinds: list[int]
    strength: float = 1.0
    is_clear: bool = False

    def priors(self, sketch: Sketch, shape: Sequence[int]) -> list[Prior]:
        """For samples of this shape, which may be coarser than their own."""
        return [possible_priors(sketch, mode, length)[self.kinds[mode]] for mode, length in enumerate(shape)]


def kernel_ridge_errors(
    flat: np.ndarray, Y: np.ndarray, columns: np.ndarray, tests: Sequence[np.ndarray]
) -> tuple[np.ndarray, float]:
    """Each sample's held-out squared error at the best strength, and that strength over a sample's mean square.

    The samples, (N, P), and Y are orthogonal to the unpenalised columns, which are orthonormal.
    """
    values, vectors = leading_directions(flat.T, len(flat))
    values, rotated = values / values.sum(), vectors.T @ Y
    parts = [(rows, vectors[rows], (1 + 1e-10) * np.eye(len(rows)) - columns[rows] @ columns[rows].T) for rows in tests]

    @functools.cache
    def errors(strength: float) -> np.ndarray:
        fitted, squares = values / (values + strength), np.zeros(len(Y))
        residuals = Y - vectors @ (fitted[:, None] * rotated)
        for rows, own, free in parts:
            root = own * np.sqrt(fitted)
            squares[rows] += (np.linalg.solve(free - root @ root.T, residuals[rows]) ** 2).sum(1)
        return squares

    def loss(strength: float) -> float:
        return errors(strength).sum()

    best = min(min(_STRENGTHS, key=loss) * np.array([1, 3, 1 / 3]), key=loss)
    return errors(best), best * len(flat)


class _Scored(NamedTuple):
    prior: Prior
    errors: np.ndarray
    strength: float


def chosen(sketch: Sketch, task: Task, modes: Sequence[int]) -> list[Choice]:
    """Two greedy passes over these modes, from the longest mode's best prior and from its runner-up."""
    root = np.sqrt(task.weights[sketch.rows])[:, None]
    vectors, sizes, _ = np.linalg.svd(task.columns[sketch.rows] * root, full_matrices=False)
    columns = vectors[:, sizes > 1e-8]
    Y = task.numbers[sketch.rows] * root
    Y -= columns @ (columns.T @ Y)
    tests = [np.flatnonzero(own[sketch.rows]) for own in task.folds.test]
    samples = sketch.samples.reshape(len(root), -1) * root
    samples = (samples - columns @ (columns.T @ samples)).reshape(sketch.samples.shape) / (abs(samples).max() or 1)

    def score(fibres: np.ndarray, prior: Prior) -> tuple[np.ndarray, float]:
        flat = _in_coordinates(fibres, prior).reshape(len(root), -1)
        return kernel_ridge_errors(flat, Y, columns, tests)

    def ranked(samples: np.ndarray, mode: int) -> list[_Scored]:
        task.report("choosing each mode's prior", 0.05)
        length = samples.shape[mode + 1]
        fibres = np.moveaxis(samples, mode + 1, -1).reshape(-1, length)
        priors = possible_priors(sketch, mode, length)[: 1 if length == 1 else None]
        scoring = functools.partial(task.map, functools.partial(score, fibres), priors)
        scores = task.record(scoring, [(root[:, 0], 0.0)] * len(priors))
        return sorted(map(_Scored, priors, *zip(*scores, strict=True)), key=lambda own: own.errors.sum())

    longest, *others = sorted(modes, key=lambda mode: -samples.shape[mode + 1])
    firsts, choices = ranked(samples, longest), []
    plain = next(own for own in firsts if own.prior.kind == 0)
    for best in firsts[:2]:
        kinds, own, last = [0] * len(sketch.fibres), samples, longest
        for mode in others:
            kinds[last], own = best.prior.kind, transformed(own, last + 1, best.prior)
            best, last = ranked(own, mode)[0], mode
        kinds[last] = best.prior.kind
        choices.append(
            (best.errors.sum(), Choice(kinds, float(best.strength), beats(best.errors, plain.errors, _CLEAR)))
        )
    return [choice for _, choice in sorted(choices)]
