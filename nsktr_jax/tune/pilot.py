"""One least-squares fit of too high a rank, whose spare components fade. It runs on the host, and compiles nothing."""

import functools
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from .learned.alternating import khatri_rao

PILOT_RANK = 6
NETWORK = Path(__file__).with_name("rank_network.npz")
# The first stage ends when the residuals settle, and the second when the components' sizes do.
_SWEEPS, _SETTLED = (40, 20), 0.01
# Each stage's ridge, in units of the one that suits a component fitted to pure noise.
_SHRINKING, _PRUNING = 0.5, 2.0
# The least share of the samples that is taken to be left for measuring the noise.
_LEAST_LEFT = 0.1
# With less noise than this, the ridge would be too weak to merge twins.
_LEAST_NOISE = 0.08
# A component this much smaller than the noise would make it, or than the largest, is dropped.
_FADED, _NEGLIGIBLE = 0.02, 1e-3
# Features are kept within the range that the network was trained on.
_STRONGEST, _KNOWN_SIZES = 300, ((0, 2, 2), (1, 60, 4))
_CERTAIN = 8


class Pilot(NamedTuple):
    """The components' strengths after each stage, in falling order and filled up with zeros.

    A strength is a component's norm in the predictions, over what fitting it to noise would give.
    """

    shrunk: np.ndarray
    pruned: np.ndarray
    noise: float
    samples_per_parameter: float
    order: int

    @property
    def features(self) -> np.ndarray:
        sizes = np.clip([self.noise, self.samples_per_parameter, self.order], *_KNOWN_SIZES)
        return np.concatenate([np.log1p(np.minimum([*self.shrunk, *self.pruned], _STRONGEST)), np.log(sizes)])

    @property
    def rank(self) -> int:
        """What a small network reads from the features. `benchmarks/rank_network.py` trains it."""
        if not self.pruned.any():
            return 1
        values = self.features
        for weight, bias in _layers():
            scores = weight @ values + bias
            values = np.maximum(scores, 0)
        return int(min(1 + scores.argmax(), np.count_nonzero(self.shrunk)))

    @property
    def certain_rank(self) -> int:
        """How many of those components are so strong that no search would leave them out."""
        return max(1, min(self.rank, int((self.pruned > _CERTAIN).sum())))


@functools.cache
def _layers() -> list[tuple[np.ndarray, np.ndarray]]:
    with np.load(NETWORK) as stored:
        return [(stored[f"weight_{layer}"], stored[f"bias_{layer}"]) for layer in range(len(stored) // 2)]


def _design(X: np.ndarray, factors: list[np.ndarray], mode: int) -> np.ndarray:
    """(N, I, R)."""
    length, rank = factors[mode].shape
    before, after = (khatri_rao(own, rank).astype(X.dtype) for own in (factors[:mode], factors[mode + 1 :]))
    if len(after) == 1:
        return X.reshape(len(X), -1, length).mT @ (before * after)
    partial = (X.reshape(-1, len(after)) @ after).reshape(len(X), len(before), length, rank)
    return np.einsum("nbir,br->nir", partial, before)


def _ridge_fit(design: np.ndarray, y: np.ndarray, ridge: np.ndarray) -> tuple[np.ndarray, float]:
    """The coefficients, (I, R), under a ridge for each component, and the root mean square residual."""
    scaled = (design / np.sqrt(ridge)).reshape(len(y), -1)
    tall = len(y) >= scaled.shape[1]
    gram = scaled.T @ scaled if tall else scaled @ scaled.T
    gram.flat[:: len(gram) + 1] += 1
    root = cho_factor(gram, overwrite_a=True, check_finite=False)
    x = cho_solve(root, y @ scaled) if tall else cho_solve(root, y) @ scaled
    return x.reshape(-1, len(ridge)) / np.sqrt(ridge), float(np.std(y - scaled @ x))


def _first_factors(X: np.ndarray, y: np.ndarray, rank: int) -> list[np.ndarray]:
    """The leading vectors of the covariance of X with y, and random ones where a mode has too few."""
    descent, random, factors = np.tensordot(y.astype(X.dtype), X, 1), np.random.default_rng(0), []
    for mode, length in enumerate(descent.shape):
        leading = np.linalg.svd(np.moveaxis(descent, mode, 0).reshape(length, -1), full_matrices=False)[0][:, :rank]
        factors.append(np.concatenate([leading, random.normal(0, length**-0.5, (length, rank - leading.shape[1]))], 1))
    return factors


def _orthogonal(factors: list[np.ndarray], sizes: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """A matrix's components are defined only by its singular vectors."""
    (left, first), (right, second) = map(np.linalg.qr, factors)
    turn, values, other = np.linalg.svd(first * sizes @ second.T)
    return [left @ turn, right @ other.T], values


def pilot(X: np.ndarray, y: np.ndarray) -> Pilot:
    """Fit samples of at least two modes. Both they and y must vary.

    The first stage penalises the sum of the components' sizes, in proportion to the residuals, so it starts
    heavy and eases as the fit improves. The second penalises their logarithms, which merges twins.
    """
    X, y, shape = X - X.mean(0, float).astype(X.dtype), (y - y.mean()) / y.std(), X.shape[1:]
    X /= abs(X).max()
    X /= X.std()
    rank, freedom = min(PILOT_RANK, math.prod(shape) // max(shape)), sum(shape) - len(shape) + 1
    factors, noise, residual, stages = _first_factors(X, y, rank), 1.0, 1.0, []
    sizes, gains = np.full(rank, rank**-0.5), np.full(rank, len(y) ** 0.5)
    for pruning, sweeps in enumerate(_SWEEPS):
        for _ in range(sweeps if len(sizes) else 0):
            before, last = sizes, residual
            for mode in range(len(shape)):
                design = _design(X, factors, mode)
                gains = np.sqrt(np.square(design).sum((0, 1), float) / shape[mode]) + 1e-30
                of_noise = noise * freedom**0.5 / gains / np.maximum(sizes, 1e-30)
                ridge = gains**2 * (_PRUNING * of_noise**2 if pruning else _SHRINKING * of_noise)
                x, residual = _ridge_fit(design, y, ridge)
                sizes = np.linalg.norm(x, axis=0)
                factors[mode] = x / np.maximum(sizes, 1e-300)
            # Residuals understate the noise by what the components have fitted of it.
            spent = freedom * (gains**2 / (gains**2 + ridge)).sum() / len(y)
            noise = np.clip(residual / max(1 - spent, _LEAST_LEFT) ** 0.5, _LEAST_NOISE, 1)
            if len(shape) == 2:
                factors, sizes = _orthogonal(factors, sizes)
            strengths = sizes * gains / (noise * freedom**0.5)
            alive = (strengths > _FADED) & (sizes > _NEGLIGIBLE * sizes.max())
            settled = np.allclose(sizes, before, _SETTLED) if pruning else abs(residual - last) < _SETTLED * last
            factors, sizes, strengths = [own[:, alive] for own in factors], sizes[alive], strengths[alive]
            if settled or not alive.any():
                break
        stages.append(np.pad(np.sort(strengths)[::-1], (0, PILOT_RANK - len(strengths))))
    return Pilot(stages[0], stages[1], noise, len(y) / freedom, len(shape))
