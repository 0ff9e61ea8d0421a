"""The response as a search sees it: in units that its own samples set, and with a loss that suits its noise."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..solve import Huber, Loss, Quantile, Response
from ..solve.losses import LikelihoodOrSquares, Squared
from ..solve.losses.base import weighted_mean, weighted_quantile
from ..tensor.compiling import bookkeeping_jit
from ..tensor.shapes import Flag, FoldWeights, Predictor, Scalar, Unpenalised, Weights, library
from .folds import Folds, training_weights
from .scores import Scores, held_out_scores

# For normal noise, the median absolute deviation times the first is the standard deviation, and a threshold of the
# second many deviations is 95 % as efficient as least squares (Huber, 1981).
MAD_TO_DEVIATION = 1.4826
HUBER_DEVIATIONS = 1.345
# At its kinks the exact quantile loss would hold a warm start where it is, so tuning rounds them off.
SOFTENING_DEVIATIONS = 0.3


class Verdict(NamedTuple):
    """How a search has done. `predicted` and `held_out` are in the units of y.

    Parameters
    ----------
    predicted : η for every sample, those of no weight too
    held_out : η from the folds, or NaN
    loss : the one that it ended with
    is_sound : whether any candidate could be scored
    has_learned : whether it beats a constant by more than luck explains
    """

    predicted: Predictor
    held_out: Predictor
    loss: Loss
    is_sound: Flag
    has_learned: Flag


class Task(NamedTuple):
    """What every candidate of one search is fitted to.

    Parameters
    ----------
    response : with y over the `unit`, and the weights over `weight_unit`
    unit : for each output
    softening : the width over which tuning rounds off a kink in the loss
    """

    response: Response
    columns: Unpenalised
    folds: Folds
    unit: Array
    weight_unit: Scalar
    softening: Scalar

    @property
    def tested(self) -> Weights:
        """Each sample's weight in the held-out loss."""
        return self.folds.test.sum(0) * self.response.weights

    def rows(self) -> tuple[FoldWeights, Flag]:
        """The weights of each fold's training samples, and last those of all; and which of these rows are in use."""
        weights = self.response.weights
        in_use = (self.folds.test @ weights > 0) & (self.folds.train @ weights > 0)
        of_folds = jnp.where(in_use[:, None], training_weights(self.folds.train, weights), weights)
        return jnp.concatenate([of_folds, weights[None]]), jnp.append(in_use, True)

    def of_all(self, response: Response) -> Response:
        """The user's response, of which the task may have a subsample, in its units and under its loss."""
        y = _without_padding(response) / self.unit[..., None]
        return Response(y, response.weights / self.weight_unit, self.response.loss)

    @property
    def loss_unit(self) -> Scalar:
        """What turns the task's mean loss into the user's. Several outputs have their units' geometric mean."""
        return library(self.unit).exp(2 * library(self.unit).log(self.unit).mean())

    def in_variant(self, is_likelihood: Flag, classes: bool) -> Response:
        """Classes under their likelihood, or as the targets of least squares. Numbers have only their loss."""
        if not classes:
            return self.response
        return self.response._replace(loss=LikelihoodOrSquares(self.response.loss, is_likelihood))  # type: ignore[arg-type]

    def in_units(self, held_out: Predictor) -> Predictor:
        """A held-out η in the units of y, and NaN where no fold tests a sample."""
        return jnp.where(self.folds.test.any(0), self.unit[..., None] * held_out, jnp.nan)

    def constant_scores(self) -> Scores:
        return self.scored(self.response.constant()[..., None])

    def scored(self, eta: Predictor, response: Response | None = None) -> Scores:
        """The scores of each fold's η, or of one η that is held out already."""
        response = self.response if response is None else response
        etas = jnp.broadcast_to(eta, (len(self.folds.test), *response.y.shape))
        return held_out_scores(response, etas, self.folds.test, self.folds.groups)


def unit_of(response: Response) -> Array:
    """What each output's y is divided by. Only least squares is free of the scale, and its square could overflow."""
    if not isinstance(response.loss, Squared):
        return library(response.y).ones(response.y.shape[:-1], response.y.dtype)
    return deviation(response.y, response.weights)


def deviation(y: Predictor, weights: Weights) -> Array:
    """Each output's weighted standard deviation, or 1 if it is constant."""
    xp = library(y)
    shares = weights / weights.sum()
    # Measured from a sample that counts, and over the largest, a constant is exactly zero and no square overflows.
    steps = xp.where(weights > 0, y - y[..., weights.argmax(), None], 0)
    size = abs(steps).max(-1)
    steps = steps / xp.where(size > 0, size, 1)[..., None]
    variance = (steps - (steps @ shares)[..., None]) ** 2 @ shares
    return xp.where(size > 0, size, 1) * xp.sqrt(xp.where(size > 0, variance, 1))


def mean_weight(weights: Weights) -> Scalar:
    return weights.sum() / (weights > 0).sum()


def _without_padding(response: Response) -> Predictor:
    """y, where a target of no weight leaves no trace, even in rounding."""
    y, weights, _ = response
    return jnp.where(weights > 0, y, y[..., jnp.argmax(weights), None])


def relative_units(response: Response) -> Array:
    """What each of several targets is divided by so that all count alike, and their geometric mean stays."""
    xp, units = library(response.y), unit_of(response)
    return xp.exp(xp.log(units) - xp.log(units).mean())


def task_in_units(response: Response, columns: Unpenalised, folds: Folds, unit: Array, weight_unit: Scalar) -> Task:
    task = Task(response, columns, folds, unit, weight_unit, softening=jnp.zeros((), unit.dtype))
    return task._replace(response=task.of_all(response))


@bookkeeping_jit
def standard_task(response: Response, columns: Unpenalised, folds: Folds) -> Task:
    """In the response's own units: least squares has a deviation of 1, and the weights that count a mean of 1."""
    return task_in_units(response, columns, folds, unit_of(response), mean_weight(response.weights))


def adapts_loss(response: Response, adapts_threshold: bool) -> bool:
    return isinstance(response.loss, Quantile) or (isinstance(response.loss, Huber) and adapts_threshold)


def adapted(task: Task, eta: Predictor | float, counts: Flag) -> Task:
    """With Huber's threshold, or the rounding of the quantile loss, scaled to the residuals that count."""
    residuals, counts = task.response.y - eta, counts.astype(task.unit.dtype)
    deviations = abs(residuals - weighted_quantile(residuals, counts, 0.5))
    scale = MAD_TO_DEVIATION * weighted_quantile(deviations, counts, 0.5)
    # More than half of the residuals may be equal.
    scale = jnp.where(scale > 0, scale, weighted_mean(deviations, counts))
    scale = jnp.where(scale > 0, scale, 1)
    if isinstance(task.response.loss, Huber):
        return task._replace(response=task.response._replace(loss=Huber(HUBER_DEVIATIONS * scale)))
    return task._replace(softening=SOFTENING_DEVIATIONS * scale)


def recentred(response: Response, tested: Weights, held_out: Predictor, eta: Predictor) -> tuple[Predictor, Scalar]:
    """A quantile's held-out η, moved to where its residuals put it; and how far a fit with this η must follow.

    Training residuals are too small, which draws any quantile but the median towards the middle.
    """
    y, _, loss = response
    if not isinstance(loss, Quantile):
        return held_out, jnp.zeros((), y.dtype)
    is_median = loss.quantile == 0.5
    moved = held_out + weighted_quantile(y - held_out, tested, loss.quantile)
    return jnp.where(is_median, held_out, moved), jnp.where(is_median, 0, weighted_mean(moved - eta, tested))
