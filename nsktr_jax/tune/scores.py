"""Held-out scores, and whether one beats another."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ..solve import Response
from ..tensor.compiling import bookkeeping_jit
from ..tensor.precision import divide
from ..tensor.shapes import FoldWeights, Predictor, Scalar, Weights


class Losses(NamedTuple):
    """The parts of a mean held-out loss that fall to independent units, and each unit's share of the weight."""

    parts: Weights
    shares: Weights


class Scores(NamedTuple):
    """`eta` is each sample's from the folds that left it out, or zero if none did.

    `summary` holds the loss and its spread over the folds, and then the same for the accuracy or the RMSE.
    """

    eta: Predictor
    by_group: Losses
    summary: Float[Array, " 4"]

    @property
    def loss(self) -> float:
        loss = float(np.asarray(self.summary)[0])
        return np.inf if np.isnan(loss) else loss

    def beats(self, other: "Scores", margin: float = 0.0, fraction: float = 0.0) -> bool:
        """Whether its loss is lower by this many standard errors of the groups' gains, and by this fraction."""
        if not np.isfinite(self.loss + other.loss):
            return self.loss < other.loss
        ahead = other.loss - self.loss > fraction * abs(other.loss)
        return ahead and (not margin or float(lead(self.by_group, other.by_group)) > margin)


@bookkeeping_jit
def lead(losses: Losses, others: Losses) -> Scalar:
    """By how many standard errors the losses are lower than the others."""
    gains = others.parts - losses.parts
    gains = divide(gains, abs(gains).max())
    return gains.sum() / (jnp.linalg.norm(gains - gains.sum() * losses.shares) + 1e-15)


def among_groups(parts: Weights, tested: Weights, groups: Int[Array, " samples"]) -> Losses:
    totals = jax.ops.segment_sum(jnp.stack([parts, tested], 1), groups, len(groups))
    present = (totals[:, 1] > 0).astype(parts.dtype)
    return Losses(parts=totals[:, 0], shares=present / present.sum())


@functools.partial(bookkeeping_jit, static_argnames="classes")
def held_out_scores(
    response: Response,
    eta: Float[Array, "folds *outputs samples"],
    predicted: Float[Array, "folds *outputs samples"],
    tests: FoldWeights,
    groups: Int[Array, " samples"],
    classes: bool,
) -> Scores:
    """The scores of each fold's η, and of what it predicts."""
    y, weights = response.y, tests * response.weights
    totals, tested = weights.sum(1), weights.sum(0)
    losses = jax.vmap(lambda held, eta: response._replace(weights=held).held_out(eta))(weights, eta)
    if classes:
        wrong = (eta > 0) != (y > 0) if y.ndim == 1 else eta.argmax(1) != y.argmax(0)
    else:
        wrong = ((predicted - y) ** 2).reshape(len(eta), -1, len(tested)).mean(1)
    mistakes = jnp.where(weights > 0, weights * wrong, 0).sum(1)
    rates = jnp.append(mistakes / totals, mistakes.sum() / totals.sum())
    rates = 1 - rates if classes else jnp.sqrt(rates)
    parts, times = losses.sum(0) / totals.sum(), tests if y.ndim == 1 else tests[:, None]
    return Scores(
        eta=divide(jnp.where(times > 0, times * eta, 0).sum(0), times.sum(0)),
        by_group=among_groups(parts, tested, groups),
        summary=jnp.stack([parts.sum(), _spread(losses.sum(1) / totals), rates[-1], _spread(rates[:-1])]),
    )


def _spread(values: Float[Array, " folds"]) -> Scalar:
    size = abs(values).max()
    return size * divide(values, size).std()
