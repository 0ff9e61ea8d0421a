"""Averages candidates as far as held-out data supports it, and turns class scores into log-odds."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..solve import Driver, Fit, Response
from ..solve.band import pad_last
from ..solve.penalty import shrinkage_terms
from ..tensor.compiling import bookkeeping_jit
from ..tensor.shapes import FoldWeights, Matrix, Predictor, Scalar, Weights
from .batching import Search
from .scores import Scores, lead
from .validation import Candidate, Validation

_LEAST_SHARE = 0.05
# On scores of unit spread. It only keeps the link finite when the classes are separable.
_LINK_RIDGE = 0.1
# Multiplications for a Gram matrix.
_SMALL_WORK = 5e7
_SCALES = np.exp(np.linspace(-3, 3, 61))

Mixing = Float[np.ndarray, "outputs outputs"]


class Member(NamedTuple):
    """A candidate's part in an average: the outputs of its η, times the `mixing`."""

    candidate: Candidate
    mixing: Mixing
    share: float


class Average(NamedTuple):
    """η is the sum of the members' parts and the `offset`."""

    members: list[Member]
    offset: Float[np.ndarray, " outputs"]
    scores: Scores

    def times(self, mixing: Mixing, share: float = 1.0) -> "Average":
        """All but its scores."""
        members = [Member(candidate, mixing=old @ mixing, share=part * share) for candidate, old, part in self.members]
        return self._replace(members=members, offset=self.offset @ mixing)


def alone(candidate: Candidate) -> Average:
    outputs = candidate.validation.response.outputs
    return Average([Member(candidate, mixing=np.eye(outputs), share=1.0)], np.zeros(outputs), candidate.scores)


@bookkeeping_jit
def _plus(total: Predictor, share: Scalar, eta: Predictor) -> Predictor:
    return total + share * eta


def _scored_sum(judge: Validation, shares: Sequence[float], etas: Sequence[Predictor]) -> Scores:
    total = np.zeros(etas[0].shape, etas[0].dtype)
    for share, eta in zip(shares, etas, strict=True):
        total = _plus(total, total.dtype.type(share), eta)
    return judge.scored([total])


def averaged(rivals: Sequence[Average], judge: Validation, may_average: bool) -> Average:
    """A rival that is z standard errors behind the best gets a share in proportion to exp(-z²/2)."""
    best = min(rivals, key=lambda rival: rival.scores.loss)
    if not may_average or len(rivals) == 1:
        return best
    behind = np.array([lead(best.scores.by_group, rival.scores.by_group) for rival in rivals], float)
    shares = np.nan_to_num(np.exp(-(behind**2) / 2))
    if not shares.any():
        return best
    kept = np.flatnonzero(shares >= _LEAST_SHARE * shares.sum()).tolist()
    rivals, shares = [rivals[index] for index in kept], shares[kept] / shares[kept].sum()
    parts = [rival.times(share * np.eye(len(rival.offset)), share) for rival, share in zip(rivals, shares, strict=True)]
    return Average(
        members=[member for part in parts for member in part.members],
        offset=np.sum([part.offset for part in parts], 0),
        scores=_scored_sum(judge, shares, [rival.scores.eta for rival in rivals]),
    )


def _on_held_out(response: Response, tests: FoldWeights) -> Response:
    """With Platt's labels: after N right answers, the next is right with a probability just below 1."""
    weights = tests.sum(0) * response.weights
    count, classes = (weights > 0).sum().astype(weights.dtype), max(response.outputs, 2)
    softened = (count * response.y + 2 / classes - 1) / (count + 1)
    return response._replace(y=softened, weights=weights * count / weights.sum())


@functools.partial(bookkeeping_jit, static_argnames="width")
def _link_problem(
    response: Response, tests: FoldWeights, eta: Predictor, width: int
) -> tuple[Matrix, Scalar, Response, list[Weights]]:
    """The scores over their spread, that spread, what they are to predict, and the weights that leave each fold out."""
    response, scores = _on_held_out(response, tests), jnp.atleast_2d(eta)
    shares = response.weights / response.weights.sum()
    spread = jnp.sqrt((scores - (scores @ shares)[:, None]) ** 2 @ shares).mean()
    spread = jnp.where(spread > 1e-6, spread, 1)
    others = response.weights * (tests == 0)
    padded = pad_last(scores.T / spread, 0, width - len(scores))
    return padded, spread, response, list(jnp.where(others.any(1, keepdims=True), others, response.weights))


def linked(average: Average, judge: Validation, full_rank: Driver) -> Search[Average]:
    """Log-odds from least-squares scores, by a regression of the classes on the held-out ones.

    Each fold's are judged under a link that was fitted to the other folds. Where that costs less than compiling,
    zeros give the scores the shape of the `full_rank` driver's samples.
    """
    assert judge.folds is not None
    outputs, (width,), columns = judge.response.outputs, full_rank.shape, full_rank.columns
    width = max(width, outputs) if len(columns.matrix) * width**2 <= _SMALL_WORK else outputs
    scores, spread, response, others = _link_problem(judge.response, judge.folds.test, average.scores.eta, width=width)
    is_intercept = np.arange(columns.matrix.shape[1]) < columns.has_intercept
    driver = dataclasses.replace(full_rank, columns=columns._replace(matrix=columns.matrix * is_intercept)).on(scores)
    terms = shrinkage_terms(driver.shape, 1, driver.dtype, response.loss)
    fit = Fit(driver, response, terms, driver.constant(1, response), max_sweeps=30, tol=1e-2, shrinkage=_LINK_RIDGE)
    [(link, _)] = yield [fit]
    refit = fit._replace(origin=link, max_sweeps=4, tol=3e-2)
    refits = yield [refit._replace(response=response._replace(weights=weights)) for weights in others]
    mixed = average.times(np.asarray(link.model.factors[0], float).reshape(outputs, -1)[:, :outputs].T / float(spread))
    offset = mixed.offset + np.asarray(link.offsets) @ is_intercept
    return mixed._replace(offset=offset, scores=judge.scored([found.estimate.eta for found in refits]))


@bookkeeping_jit
def _likeliest_scale(response: Response, tests: FoldWeights, eta: Predictor) -> Array:
    response, scales = _on_held_out(response, tests), jnp.asarray(_SCALES, eta.dtype)
    return scales[jax.lax.map(lambda scale: response.total(scale * eta), scales).argmin()]


def calibrated(average: Average, judge: Validation) -> Average:
    """Scale the log-odds to the best held-out likelihood. That changes no predicted class."""
    assert judge.folds is not None
    scale = float(_likeliest_scale(judge.response, judge.folds.test, average.scores.eta))
    scores = _scored_sum(judge, [scale], [average.scores.eta])
    return average.times(scale * np.eye(len(average.offset)))._replace(scores=scores)
