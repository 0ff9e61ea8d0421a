"""Ridge or logistic regression, PLS and an RBF kernel on the flattened samples: what a tensor model has to beat."""

import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from sklearn.cross_decomposition import PLSRegression
from sklearn.kernel_approximation import Nystroem
from sklearn.utils.extmath import randomized_svd

from ..data.disk.chunks import in_chunks
from ..solve import Host, Response
from ..solve.columns import Columns
from ..solve.losses import Logistic, Multinomial
from ..solve.running import solve_one
from ..solve.starts import constant
from ..tensor.basis import coarse_basis, halved, leading_directions
from ..tensor.compiling import bookkeeping_jit, while_fitting
from ..tensor.decomposition import multiplied
from ..tensor.design import Resident
from ..tune.folds import DEFAULT_FOLDS, Folds, inner_folds, luck_matters
from ..tune.priors.candidates import shrunk_problem

_MOST_NUMBERS = 2**24
# Up to the first size, all principal components are kept. Beyond it, and for logistic regression, the second number.
_EXACT, _COMPONENTS = 1000, 300
_PLS_COMPONENTS = 20
KERNEL = "RBF kernel"
# As multiples of the mean squared distance; and the most landmarks of Nyström's approximation.
_WIDTHS, _LANDMARKS = (0.25, 1, 8), 300

# Given scores, (N, P), targets, (N, K), and training weights, yields each setting's predictions of all N samples.
Peer = Callable[[np.ndarray, np.ndarray, np.ndarray], Iterator[np.ndarray]]

_constant = bookkeeping_jit(constant, static_argnames=("shape", "rank"))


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
    samples = Resident(jnp.asarray(scores))
    shape = (response.outputs * scores.shape[1],)
    estimate = _constant(shape=shape, rank=1, columns=columns, response=response)
    for strength in (weights @ scores**2).sum() * 10.0 ** np.arange(-1, -8, -1) + 1e-12:
        problem = shrunk_problem(
            scores.shape[1:], response, estimate, np.float32(strength), np.int32(10), np.float32(3e-2)
        )
        estimate = solve_one(samples, columns.matrix, problem, Host()).estimate
        eta = np.asarray(estimate.eta, float).T
        yield eta if eta.ndim == 2 else np.stack([-eta, eta], 1)


def _pls(scores: np.ndarray, Y: np.ndarray, weights: np.ndarray) -> Iterator[np.ndarray]:
    used, mean = weights > 0, np.average(Y, 0, weights)
    scores, roots = scores - np.average(scores, 0, weights), np.sqrt(weights[used] / weights.sum())
    # scikit-learn takes no weights, and centres. This reflection keeps all inner products, and leaves a mean of zero.
    normal = roots + len(roots) ** -0.5
    weighted = (values[used] * roots[:, None] for values in (scores, Y - mean))
    reflected = (rows - np.outer(2 * normal / (normal @ normal), normal @ rows) for rows in weighted)
    count = max(1, min(_PLS_COMPONENTS, used.sum() - 1, scores.shape[1]))
    with warnings.catch_warnings(action="ignore"):
        model = PLSRegression(count, scale=False, max_iter=50).fit(*reflected)
    latent = scores @ model.x_rotations_
    for kept in range(1, _PLS_COMPONENTS + 1):
        yield mean + latent[:, :kept] @ model.y_loadings_[:, :kept].T


def _affordable_shape(parts: Sequence[Any]) -> tuple[int, ...]:
    count = sum(X.shape[0] for X in parts)
    return halved(tuple(parts[0].shape[1:]), max(_MOST_NUMBERS // count, 256), shortest=1)


def is_too_large(parts: Sequence[Any]) -> bool:
    return _affordable_shape(parts) != tuple(parts[0].shape[1:])


class Peers:
    """The peers of one data set. They are tuned and fitted on the first of its `parts`, and predict all of them.

    Large samples are summed over neighbours first. Covariates, (N, C), weigh as much as the strongest component.
    """

    def __init__(self, parts: Sequence[Any], covariates: np.ndarray | None = None) -> None:
        self._seen, shape = parts[0].shape[0], tuple(parts[0].shape[1:])
        small, rows = _affordable_shape(parts), []
        for _, chunk in (piece for X in parts for piece in in_chunks(X)):
            if small != shape:
                chunk = multiplied(np.moveaxis(chunk, 0, -1), coarse_basis(shape, small, float).transposed().matrices)
            rows.append(chunk.reshape(len(chunk), -1))
        flat = np.concatenate(rows, dtype=float)
        flat -= flat[: self._seen].mean(0)
        spread = flat[: self._seen].std(0)
        self._plain = self._scores(flat, covariates)
        flat /= spread + (1e-3 * spread.mean() or 1)
        self._standardised = self._scores(flat, covariates)

    @functools.cached_property
    def _kernel_features(self) -> list[np.ndarray]:
        seen = self._standardised[: self._seen]
        distance, count = 2 * seen.var(0).sum() or 1.0, min(_LANDMARKS, len(seen))
        maps = (Nystroem(gamma=1 / (width * distance), n_components=count, random_state=0) for width in _WIDTHS)
        return [one.fit(seen).transform(self._standardised) for one in maps]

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

    def tuned(self, y: np.ndarray, classify: bool, weights: np.ndarray | None) -> Iterator[tuple[str, "Tuning"]]:
        """Each peer's name, and its settings on the responses of the first part."""
        weights = np.ones(len(y)) if weights is None else weights
        if classify:
            yield "logistic", Tuning([(_logistic, self._standardised)], y, True, weights)
        else:
            yield "ridge", Tuning([(_ridge, self._standardised), (_ridge, self._plain)], y, False, weights)
        yield "PLS", Tuning([(_pls, self._plain)], y, classify, weights)
        yield KERNEL, Tuning([(_ridge, features) for features in self._kernel_features], y, classify, weights)


class Tuning:
    """All settings of one peer. The responses are those of the first rows of its scores."""

    def __init__(
        self, variants: list[tuple[Peer, np.ndarray]], y: np.ndarray, classify: bool, weights: np.ndarray
    ) -> None:
        self._variants, self._y, self._weights = variants, y, weights
        self._labels = np.unique(y) if classify else None
        self._padding = 0, len(variants[0][1]) - len(y)
        Y = 1.0 * (y[:, None] == self._labels) if classify else y[:, None].astype(float)
        self._Y = np.pad(Y, (self._padding, (0, 0)))
        # Two outer folds share an inner training set.
        self._of_rows = functools.lru_cache(DEFAULT_FOLDS**2)(self._fitted)

    def _fitted(self, counts: tuple[int, ...]) -> np.ndarray:
        weights = np.pad(counts * self._weights, self._padding)
        with while_fitting():
            return np.array([found for peer, scores in self._variants for found in peer(scores, self._Y, weights)])

    def _decided(self, values: np.ndarray) -> np.ndarray:
        return values[..., 0] if self._labels is None else self._labels[values.argmax(-1)]

    def _pooled(self, folds: Folds, settings: Sequence[Any]) -> np.ndarray:
        """The held-out predictions, when each fold takes its own index into the settings."""
        parts = zip(folds.train, folds.test, settings, strict=True)
        total = sum(self._of_rows(tuple(train))[at, : len(test)] * test[:, None] for train, test, at in parts)
        return self._decided(total / np.maximum(folds.test.sum(0), 1)[:, None])

    def _best(self, folds: Folds) -> int:
        held = self._pooled(folds, [slice(None)] * len(folds.test))
        errors = (held - self._y) ** 2 if self._labels is None else held != self._y
        return int(np.argmin(np.nan_to_num(errors @ (folds.test.sum(0) * self._weights), nan=np.inf)))

    def held_out(self, folds: Folds, nests: bool) -> np.ndarray:
        """The folds' predictions at the best setting or, as for the tensor model, at that of their inner folds."""
        if not (nests and luck_matters(self._weights)):
            return self._pooled(folds, [self._best(folds)] * len(folds.test))
        return self._pooled(
            folds, [self._best(inner_folds(folds, row * self._weights > 0).in_use()) for row in folds.train]
        )

    def predicted(self, folds: Folds) -> np.ndarray:
        """The predictions of the other rows, by the best setting on all responses."""
        return self._decided(self._of_rows((1,) * len(self._y))[self._best(folds), len(self._y) :])
