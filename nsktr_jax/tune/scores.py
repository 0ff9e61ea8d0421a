"""Held-out scores, and whether one beats another."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ..solve import Response
from ..tensor.compiling import bookkeeping_jit
from ..tensor.devices import on_host
from ..tensor.precision import divide
from ..tensor.shapes import Flag, FoldWeights, Predictor, Scalar, Weights, library

# In standard errors.
BEYOND_LUCK = 3.0


class Losses(NamedTuple):
    """The parts of a mean held-out loss that fall to independent units, and an equal share for each that has one."""

    parts: Weights
    shares: Weights


class Scores(NamedTuple):
    """`eta` is each sample's from the folds that left it out, or zero if none did.

    `loss` is the mean held-out loss, and is infinite if it could not be computed. A fold that tests nothing has NaN.
    """

    eta: Predictor
    loss: Scalar
    by_fold: Float[Array, " folds"]
    by_group: Losses


class Margin(NamedTuple):
    """A gain, both in standard errors of the groups' gains and as a fraction of the loss."""

    errors: Any = -np.inf
    fraction: Any = 0.0


def is_better(scores: Scores, others: Scores, margin: Margin) -> Flag:
    xp = library(scores.loss)
    with np.errstate(all="ignore"):
        is_ahead = others.loss - scores.loss > margin.fraction * abs(others.loss)
        is_ahead &= lead(scores.by_group, others.by_group) > margin.errors
    return xp.where(xp.isfinite(others.loss), is_ahead, scores.loss < others.loss)


def lead(losses: Losses, others: Losses) -> Scalar:
    """By how many standard errors the losses are lower than the others."""
    gains = others.parts - losses.parts
    xp = library(gains)
    gains = gains / xp.maximum(abs(gains).max(), xp.finfo(gains.dtype).tiny)
    return gains.sum() / (xp.linalg.norm(gains - gains.sum() * losses.shares) + 1e-15)


def is_beyond_luck(scores: Scores, constant: Scores) -> Flag:
    """Whether the scores beat a constant's by more than luck explains. One group alone never does."""
    xp = library(scores.loss)
    # Bessel's correction, since a few groups understate their own spread.
    correction = xp.sqrt(1 - scores.by_group.shares.max())
    return xp.isfinite(scores.loss) & (correction * lead(scores.by_group, constant.by_group) > BEYOND_LUCK)


def boldness(of_tuning: Predictor, of_outer_folds: Predictor, counts: Flag) -> Scalar:
    """How many times as widely the tuning's held-out η spreads as the outer folds', if more.

    A model that luck made bolder than its folds errs more than they do.
    """
    xp = library(of_outer_folds)
    ours, theirs = (xp.where(counts, eta, 0).var(-1, where=counts).mean() ** 0.5 for eta in (of_tuning, of_outer_folds))
    return xp.maximum(1, ours / xp.where(theirs > 0, theirs, xp.inf))


def among_groups(parts: Weights, tested: Weights, groups: Int[Array, " samples"]) -> Losses:
    totals = jax.ops.segment_sum(jnp.stack([parts, tested], 1), groups, len(groups))
    present = (totals[:, 1] > 0).astype(parts.dtype)
    return Losses(parts=totals[:, 0], shares=present / present.sum())


@bookkeeping_jit
def held_out_scores(
    response: Response, eta: Float[Array, "folds *outputs samples"], tests: FoldWeights, groups: Int[Array, " samples"]
) -> Scores:
    """The scores of each fold's η."""
    weights = tests * response.weights
    losses = jax.vmap(lambda held, eta: response._replace(weights=held).held_out(eta))(weights, eta)
    parts = losses.sum(0) / weights.sum()
    times = tests if response.y.ndim == 1 else tests[:, None]
    return Scores(
        eta=divide(jnp.where(times > 0, times * eta, 0).sum(0), times.sum(0)),
        loss=jnp.where(jnp.isnan(parts.sum()), jnp.inf, parts.sum()),
        by_fold=losses.sum(1) / weights.sum(1),
        by_group=among_groups(parts, weights.sum(0), groups),
    )


def measures(response: Response, tests: FoldWeights, scores: Scores, classes: bool, unit: float) -> dict[str, float]:
    """For `cv_results_`: the loss, and the accuracy or the RMSE, each with its spread over the folds.

    This runs on the host, since a user's link may be written in NumPy.
    """
    y, weights, eta, by_fold = on_host((response.y, response.weights, scores.eta, scores.by_fold))
    weights = tests * weights.astype(float)
    tests_something = weights.any(1)
    weights = weights[tests_something]
    with np.errstate(all="ignore"):
        if classes:
            wrong = (eta > 0) != (y > 0) if y.ndim == 1 else eta.argmax(0) != y.argmax(0)
        else:
            wrong = np.atleast_2d(np.square(np.asarray(response.loss.inverse_link(eta)) - y, dtype=float)).mean(0)
        mistakes = np.where(weights > 0, weights * wrong, 0).sum(1)
        rates = np.append(mistakes / weights.sum(1), mistakes.sum() / weights.sum())
        rates = 1 - rates if classes else unit * np.sqrt(rates)
        return {
            "loss": unit**2 * float(scores.loss),
            "loss_std": unit**2 * by_fold[: len(tests)][tests_something].std(dtype=float),
            "score": rates[-1],
            "score_std": rates[:-1].std(),
        }
