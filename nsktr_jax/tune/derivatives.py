"""The derivatives of a tuned fit. They hold every choice fixed, except that a tuned penalty follows the data's scales.

So the final fits are differentiated on data from which any change of scale is taken out, and the model then takes
that change back.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..solve import Huber, Response
from ..solve.implicit import Data, Solution, differentiable
from ..solve.losses import Squared
from ..solve.sweep import penalty_value
from ..tensor.outputs import output_mode, with_mixed_outputs
from ..tensor.precision import divide
from ..tensor.shapes import Batch, Flag, Scalar, Tensor, Unpenalised, Weights
from .finish import Member, Request, Tuned
from .task import Task, mean_weight


class Differentiated(NamedTuple):
    """What a result is to have derivatives in."""

    X: Batch
    columns: Unpenalised
    response: Response
    request: Request


class Changes(NamedTuple):
    """Ones, with the derivatives of the logarithms of the data's scales; and zeros, with that of the samples' mean."""

    of_x: Scalar
    of_y: Array
    of_weights: Scalar
    drift: Tensor


def _change(scale: Array) -> Array:
    return divide(scale, lax.stop_gradient(scale), 1.0)


def _moments(values: Batch, weights: Weights) -> tuple[Tensor, Tensor]:
    """Each entry's mean and variance over the samples."""
    shares = weights / weights.sum()
    mean = jnp.tensordot(shares, values, 1)
    return mean, jnp.tensordot(shares, (values - mean) ** 2, 1)


def without_changes(data: Differentiated, intercept: bool, adapts_threshold: bool) -> tuple[Differentiated, Changes]:
    """The same numbers, whose derivatives lack the changes."""
    y, weights, loss = data.response
    mean, variances = _moments(data.X, weights)
    of_x = jnp.sqrt(_change(variances.sum()))
    # An intercept takes up a change of the mean. Beside a large one, float32 would lose all the rest.
    drift = (mean - of_x * lax.stop_gradient(mean)) * intercept
    is_free_of_scale = isinstance(loss, Squared) or (isinstance(loss, Huber) and adapts_threshold)
    of_y = jnp.sqrt(_change(_moments(y.T, weights)[1])) if is_free_of_scale else jnp.ones(y.shape[:-1], y.dtype)
    of_weights = _change(mean_weight(weights))

    response = Response(y / of_y[..., None], weights / of_weights, loss)
    return data._replace(X=(data.X - drift) / of_x, response=response), Changes(of_x, of_y, of_weights, drift)


def with_changes(tuned: Tuned, changes: Changes) -> Tuned:
    """The model of the data as it was."""
    of_x, of_y, of_weights, drift = changes
    mode = output_mode(tuned.model, drift.shape)
    return tuned._replace(
        model=with_mixed_outputs(tuned.model, jnp.diag(jnp.atleast_1d(of_y) / of_x), mode),
        offsets=tuned.offsets * of_y[..., None],
        centre=drift if tuned.centre is None else of_x * tuned.centre + drift,
        objective=tuned.objective * of_weights * jnp.exp(2 * jnp.log(of_y).mean()),
    )


def with_derivatives(member: Member, samples: Batch, data: Differentiated, task: Task, sound: Flag) -> Member:
    """The same fit, with derivatives in the data, and in its `samples`, which are X in the member's basis."""
    # A candidate with no share may have overflowed, which must not spoil the derivatives of the others.
    estimate = jax.tree.map(jnp.nan_to_num, member.solved.estimate)
    response = task.of_all(data.response)._replace(loss=member.loss)
    fitted = Data(samples, data.columns, response, member.terms, member.shrinkage)
    solution = Solution(estimate.model, estimate.offsets, estimate.eta)
    model, offsets, eta = differentiable(fitted, solution, member.solved.duals, sound)
    objective = response.total(eta) + penalty_value(model, member.terms, member.shrinkage)
    estimate = estimate._replace(model=model, offsets=offsets, objective=objective)
    return member._replace(solved=member.solved._replace(estimate=estimate))
