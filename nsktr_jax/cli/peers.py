"""Ridge or logistic regression, and PLS, on the flattened samples: what a tensor model has to beat."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from sklearn.cross_decomposition import PLSRegression
from sklearn.utils.extmath import randomized_svd

from ..data.chunks import in_chunks
from ..data.sizes import DEFAULT_MEMORY
from ..solve import Driver, Fit, Response
from ..solve.columns import Columns
from ..solve.driver import run
from ..solve.losses import Logistic, Multinomial
from ..solve.penalty import shrinkage_terms
from ..tensor.basis import coarse_basis, halved, leading_directions
from ..tensor.compiling import while_fitting
from ..tensor.decomposition import multiplied
from ..tensor.design import Resident
from ..tune.folds import Folds

_MOST_NUMBERS = 2**24
# Up to the first size, all principal components are kept. Beyond it, and for logistic regression, the second number.
_EXACT, _COMPONENTS = 1000, 300
_PLS_COMPONENTS = 20

# Given scores, (N, P), targets, (N, K), and training weights, yields each setting's predictions of all N samples.
Peer = Callable[[np.ndarray, np.ndarray, np.ndarray], Iterator[np.ndarray]]


def _principal(rows: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The leading directions that the rows have."""
    values, directions = leading_directions(rows, most)
    present = values > 1e-13 * values[0]
    return values[present], directions[:, present]


def _ridge(scores: np.ndarray, Y: np.ndarray, weights: np.ndarray) -> Iterator[np.ndarray]:
    scores, mean = scores - np.average(scores, 0, weights), np.average(Y, 0, weights)
    values, directions = _principal((scores * np.sqrt(weights)[:, None])[weights > 0], len(Y))
    scores = scores @ directions
    slopes = (scores.T * weights) @ (Y - mean)
    for strength in 10.0 ** np.arange(1, -9.5, -0.5):
        yield mean + scores @ (slopes / (values + strength * values.sum())[:, None])


def _logistic(scores: np.ndarray, Y: np.ndarray, weights: np.ndarray) -> Iterator[np.ndarray]:
    """It is a fit with one mode. Of two classes, only the second has an output."""
    scores, signs, nothing = scores[:, :_COMPONENTS].astype("f4"), (2 * Y.T - 1).astype("f4"), np.zeros(0, "f4")
    y, loss = (signs[1], Logistic()) if len(signs) == 2 else (signs, Multinomial())
    response, columns = Response(y, weights.astype("f4"), loss), Columns(np.ones((len(Y), 1), "f4"), nothing, nothing)
    driver = Driver(Resident(jnp.asarray(scores)), scores.shape[1:], columns, width=1, memory=DEFAULT_MEMORY)
    estimate, terms = driver.constant(1, response), shrinkage_terms(driver.shape, 1, driver.dtype, loss)
    for strength in (weights @ scores**2).sum() * 10.0 ** np.arange(-1, -8, -1) + 1e-12:
        [(estimate, _)] = run([Fit(driver, response, terms, estimate, max_sweeps=10, tol=3e-2, shrinkage=strength)])
        eta = np.asarray(estimate.eta, float).T
        yield eta if eta.ndim == 2 else np.stack([-eta, eta], 1)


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
        small = halved(shape, max(_MOST_NUMBERS // count, 256), shortest=1)
        self.is_coarse, rows = small != shape, []
        for _, chunk in (own for X in parts for own in in_chunks(X)):
            if self.is_coarse:
                chunk = multiplied(
                    np.moveaxis(chunk, 0, -1), [runs.T for runs in coarse_basis(shape, small, float).matrices]
                )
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
            scores = flat @ _principal(seen, _EXACT)[1]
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
                with while_fitting():
                    return np.array([own for peer, scores in variants for own in peer(scores, Y, weights)])

            splits = zip(folds.train, folds.test, strict=True)
            totals = sum(
                settings(np.pad(train, padding) * weights)[:, : len(y)] * test[:, None] for train, test in splits
            )
            held = decided(totals / np.maximum(tested, 1)[:, None])
            errors = held != y if classify else (held - y) ** 2
            best = np.argmin(np.nan_to_num(errors @ (tested * weights[: len(y)]), nan=np.inf))
            yield name, held[best], decided(settings(weights)[best, len(y) :]) if padding[1] else held[best, :0]
