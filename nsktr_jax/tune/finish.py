"""What both routes end with: the chosen fits, converged on all the samples; their derivatives; and the model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from ..solve import Estimate, Huber, Loss, Penalty, Response
from ..solve.implicit import Data, Solution, differentiable
from ..solve.losses import Squared
from ..solve.running import Solved
from ..solve.sweep import penalty_value
from ..solve.terms import Terms
from ..tensor.models import Model
from ..tensor.outputs import output_mode, with_mixed_outputs
from ..tensor.precision import divide
from ..tensor.shapes import Batch, Count, Flag, Offsets, Predictor, Scalar, Tensor, Unpenalised, library
from .scores import Scores
from .task import Task, mean_weight


class Request(NamedTuple):
    """The arrays among a search's arguments: each mode's `fixed` penalty if it has one, and the starts' `seed`."""

    fixed: tuple[Penalty | None, ...]
    seed: Count


class Limits(NamedTuple):
    """Those of the final fit."""

    tol: Scalar
    max_sweeps: Count


class Member(NamedTuple):
    """A final fit in its task's units and its route's basis, and what it minimises."""

    solved: Solved
    loss: Loss
    terms: tuple[Terms, ...]
    shrinkage: Scalar | None


class Average(NamedTuple):
    """How a model under priors was made of its candidates, with all that it takes to fit those again.

    Parameters
    ----------
    kinds : each mode's prior
    shares, mixings : as in `priors.shares.Choice`
    strengths, ranks : each candidate's, with a rank for each mode. A model of full rank has 0.
    is_likelihood : whether it fitted classes by their likelihood, and not by least squares
    is_cut, scores : whether the average was cut to fewer components, and its held-out scores in the task's units
    """

    kinds: Int[Array, " modes"]
    shares: Float[Array, " candidates"]
    mixings: Float[Array, "candidates outputs outputs"]
    strengths: Float[Array, " candidates"]
    ranks: Int[Array, "candidates modes"]
    is_likelihood: Flag
    is_cut: Flag
    scores: Scores


class Tuned(NamedTuple):
    """A finished search, in the user's units. Of an average, it tells of the candidate with the greatest share.

    Parameters
    ----------
    model, offsets : they predict y from the samples less any `centre`, and from the unpenalised columns.
        The model is joint, and may have columns of zeros beyond its `rank`.
    held_out : η from the tuning folds, or NaN
    losses, ends_path : the held-out losses around the chosen strength, and whether its path was cut off there
    history : the objective after each sweep of the final fit, and then NaN
    """

    model: Model
    offsets: Offsets
    centre: Tensor | None
    rank: Array
    penalties: list[Penalty]
    loss: Loss
    held_out: Predictor
    losses: Float[Array, " points"]
    ends_path: Flag
    objective: Scalar
    history: Float[Array, " recorded"]
    converged: Flag
    average: Average | None


def carried_over(estimate: Estimate, response: Response) -> Estimate:
    """The estimate as the origin of a fit of other samples, or of them in another basis."""
    xp = library(estimate.level)
    return estimate._replace(eta=xp.zeros_like(response.y), level=xp.full_like(estimate.level, xp.nan))


def _change(scale: Array) -> Array:
    """1, with the derivative of the scale's logarithm."""
    return divide(scale, lax.stop_gradient(scale), 1.0)


def _variances(values: Batch, weights: Array) -> Array:
    shares = weights / weights.sum()
    return shares @ (values - shares @ values) ** 2


class Scales(NamedTuple):
    """Which of the data's scales a tuned penalty follows. Huber's loss follows y's if its threshold adapts."""

    are_followed: bool
    adapts_threshold: bool


def with_derivatives(
    member: Member, samples: Batch, columns: Unpenalised, response: Response, task: Task, sound: Flag, scales: Scales
) -> Member:
    """The same fit, with derivatives in the samples, the columns and the user's response.

    Those hold every choice fixed, except that a tuned penalty follows the scales of X, y and the weights. So the fit
    is differentiated on data from which any change of scale is taken out, and the model takes that change back.
    """
    y, weights, loss = task.of_all(response)
    of_x, of_y, of_weights = jnp.ones((), y.dtype), jnp.ones(y.shape[:-1], y.dtype), jnp.ones((), y.dtype)
    if scales.are_followed:
        of_x = jnp.sqrt(_change(_variances(samples.reshape(len(samples), -1), weights).sum()))
        of_weights = _change(mean_weight(weights))
        if isinstance(loss, Squared) or (isinstance(loss, Huber) and scales.adapts_threshold):
            of_y = jnp.sqrt(_change(_variances(y.T, weights)))
        samples /= of_x

    # A candidate with no share may have overflowed, which must not spoil the derivatives of the others.
    estimate = jax.tree.map(jnp.nan_to_num, member.solved.estimate)
    response = Response(y / of_y[..., None], weights / of_weights, member.loss)
    data = Data(samples, columns, response, member.terms, member.shrinkage)
    solution = Solution(estimate.model, estimate.offsets, estimate.eta)
    model, offsets, eta = differentiable(data, solution, member.solved.duals, sound)
    objective = response.total(eta) + penalty_value(model, member.terms, member.shrinkage)

    mode = output_mode(model, samples.shape[1:])
    model = with_mixed_outputs(model, jnp.diag(jnp.atleast_1d(of_y) / of_x), mode)
    offsets *= of_y[..., None]
    objective *= of_weights * jnp.exp(2 * jnp.log(of_y).mean())
    estimate = estimate._replace(model=model, offsets=offsets, objective=objective)
    return member._replace(solved=member.solved._replace(estimate=estimate))
