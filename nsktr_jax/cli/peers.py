"""Ridge or logistic regression, and PLS, on the flattened samples: what a tensor model has to beat."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from sklearn.cross_decomposition import PLSRegression
from sklearn.utils.extmath import randomized_svd

from ..data.chunks import in_chunks
from ..tensor.compiling import one_lapack_thread
from ..tune.coarse import halved
from ..tune.folds import Folds
from ..tune.learned.alternating import improved, started
from ..tune.learned.newton import Targets
from ..tune.learned.priors import leading_directions
from ..tune.learned.sketch import summed

_MOST_NUMBERS = 2**24
# Up to the first size, all principal components are kept. Beyond it, and for logistic regression, the second number.
_EXACT, _COMPONENTS = 1000, 300
_PLS_COMPONENTS = 20

# Given scores, (N, P), targets, (N, K), and training weights, yields each setting's predictions of all N samples.
Peer = Callable[[np.ndarray, np.ndarray, np.ndarray], Iterator[np.ndarray]]


def _ridge(scores: np.ndarray, Y: np.ndarray, weights: np.ndarray) -> Iterator[np.ndarray]:
    scores, mean = scores - np.average(scores, 0, weights), np.average(Y, 0, weights)
    values, directions = leading_directions((scores * np.sqrt(weights)[:, None])[weights > 0], len(Y))
    scores = scores @ directions
    slopes = (scores.T * weights) @ (Y - mean)
    for strength in 10.0 ** np.arange(1, -9.5, -0.5):
        yield mean + scores @ (slopes / (values + strength * values.sum())[:, None])


def _logistic(scores: np.ndarray, Y: np.ndarray, weights: np.ndarray) -> Iterator[np.ndarray]:
    scores, ones = np.ascontiguousarray(scores[None, :, :_COMPONENTS]), np.ones((len(Y), 1))
    model = started(np.zeros((scores.shape[2], Y.shape[1])), 1, len(Y), 1, np.random.default_rng(0))
    for strength in (weights @ scores[0] ** 2).sum() * 10.0 ** np.arange(-1, -8, -1) + 1e-12:
        model = improved(scores, ones, model, Targets(Y, weights, True), strength, 10, 3e-2)[0]
        yield model.eta


def _pls(scores: np.ndarray, Y: np.ndarray, weights: np.ndarray) -> Iterator[np.ndarray]:
    used = weights > 0
    count = max(1, min(_PLS_COMPONENTS, used.sum() - 1, scores.shape[1]))
    with warnings.catch_warnings(action="ignore"):
        model = PLSRegression(count, scale=False, max_iter=50).fit(scores[used], Y[used])
    latent = model.transform(scores)
    for kept in range(1, _PLS_COMPONENTS + 1):
        yield Y[used].mean(0) + latent[:, :kept] @ model.y_loadings_[:, :kept].T


class Peers:
    """The peers of one data set. They are tuned and fitted on the first of its `parts`, and predict all of them.

    Large samples are summed over neighbours first. Covariates, (N, C), weigh as much as the strongest component.
    """

    def __init__(self, parts: Sequence[Any], covariates: np.ndarray | None = None) -> None:
        self._seen, count, shape = parts[0].shape[0], sum(X.shape[0] for X in parts), tuple(parts[0].shape[1:])
        small = halved(shape, max(_MOST_NUMBERS // count, 256), [False] * len(shape), shortest=1)
        self.is_coarse, rows = small != shape, []
        for _, chunk in (own for X in parts for own in in_chunks(X)):
            for axis, length in enumerate(small, 1):
                chunk = summed(chunk, axis, length)
            rows.append(chunk.reshape(len(chunk), -1))
        flat = np.concatenate(rows, dtype=float)
        flat -= flat[: self._seen].mean(0)
        spread = flat[: self._seen].std(0)
        self._plain = self._scores(flat, covariates)
        flat /= spread + (1e-3 * spread.mean() or 1)
        self._standardised = self._scores(flat, covariates)

    def _scores(self, flat: np.ndarray, covariates: np.ndarray | None) -> np.ndarray:
        seen = flat[: self._seen]
        if min(seen.shape) <= _EXACT:
            scores = flat @ leading_directions(seen, _EXACT)[1]
        else:
            scores = flat @ randomized_svd(seen, _COMPONENTS, n_iter=2, random_state=0)[2].T
        scores = scores / scores[:, 0].std() if scores.size else np.zeros((len(flat), 1))
        if covariates is None:
            return scores
        spread = covariates.std(0)
        return np.concatenate([(covariates - covariates.mean(0)) / np.where(spread > 0, spread, 1), scores], 1)

    def predictions(
        self, y: np.ndarray, classify: bool, folds: Folds, weights: np.ndarray | None = None
    ) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """Each peer's name, and at its best setting its held-out predictions of y, and those of the other parts."""
        labels, padding = np.unique(y), (0, len(self._plain) - len(y))
        weights = np.pad(np.ones(len(y)) if weights is None else weights, padding)
        Y = np.pad(1.0 * (y[:, None] == labels) if classify else y[:, None].astype(float), (padding, (0, 0)))
        tested = folds.test.sum(0)

        def decided(values: np.ndarray) -> np.ndarray:
            return labels[values.argmax(-1)] if classify else values[..., 0]

        peers: dict[str, list[tuple[Peer, np.ndarray]]] = {
            "logistic" if classify else "ridge": [
                (_logistic if classify else _ridge, own) for own in (self._standardised, self._plain)[: 2 - classify]
            ],
            "PLS": [(_pls, self._plain)],
        }
        for name, variants in peers.items():

            def settings(weights: np.ndarray, variants: list = variants) -> np.ndarray:
                with one_lapack_thread():
                    return np.array([own for peer, scores in variants for own in peer(scores, Y, weights)])

            splits = zip(folds.train, folds.test, strict=True)
            totals = sum(
                settings(np.pad(train, padding) * weights)[:, : len(y)] * test[:, None] for train, test in splits
            )
            held = decided(totals / np.maximum(tested, 1)[:, None])
            errors = held != y if classify else (held - y) ** 2
            best = np.argmin(np.nan_to_num(errors @ (tested * weights[: len(y)]), nan=np.inf))
            yield name, held[best], decided(settings(weights)[best, len(y) :]) if padding[1] else held[best, :0]
