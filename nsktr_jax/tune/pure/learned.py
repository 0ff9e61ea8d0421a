"""`fit_cv` under learned priors: the stages of the search, and their result in the form that a user gets."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...solve import Huber, Penalty, Quantile, Response
from ...solve.columns import Columns, fitted_model, unpenalised_columns
from ...tensor.compiling import bookkeeping_jit, for_each, on_host_unless_traced, select
from ...tensor.components import dead_columns
from ...tensor.design import Resident
from ...tensor.models import Model, Rank, Tucker, with_rank
from ...tensor.outputs import MultiOutput
from ...tensor.shapes import Batch, Flag, Matrix, Predictor, Scalar, Tensor, Weights
from .. import stages
from ..finish import Tuned
from ..folds import Folds, fair
from ..plan import Plan, most_surveyed, sketch_shape
from ..priors.sketch import Sketch, prior_of, sketched, surveyed, surveyed_rows
from ..sharing import is_worth_sharing
from ..stages import Found
from .result import TunedResult

_columns = bookkeeping_jit(unpenalised_columns, static_argnames="intercept")


def sketch_of(X: Batch, weights: Weights, plan: Plan) -> Sketch:
    X, counts = lax.stop_gradient(X), on_host_unless_traced(lax.stop_gradient(weights) > 0)
    rows = surveyed_rows(counts, plan.shape)
    used = counts[rows].astype(X.dtype)
    survey = surveyed(Resident(X if len(X) <= most_surveyed(plan.shape) else X[rows]), used, shape=plan.shape)
    return sketched(
        Resident(X), survey, rows, used, shape=sketch_shape(plan.shape, plan.padded), intercept=plan.intercept
    )


def _at_rank(model: Model, asked: Rank | None) -> tuple[Model, Array]:
    """The model and its rank. A vector was fitted as one component, whatever was asked for."""
    if asked is None:
        return model, jnp.maximum((~dead_columns(model)[0]).sum(), 1)
    if isinstance(asked, tuple) and not isinstance(model, Tucker):
        model = Tucker(model.factors, core=jnp.ones(1, model.factors[0].dtype), intercept=model.intercept)
    return with_rank(model, asked), jnp.asarray(asked)


def _path_losses(found: Found, tuned: Tuned, plan: Plan) -> Array:
    """The leader's path from strong to weak, in the units of y."""
    paths = [
        jax.tree.map(
            lambda leaf, rank=best.rank_index[variant], variant=variant: leaf[variant, rank],
            (log.strength, log.scores.loss),
        )
        for best, log in found.tables
        for variant in range(plan.variants)
    ]
    strengths, losses = (jnp.stack(part)[tuned.leader] for part in zip(*paths, strict=True))
    losses = jnp.where(jnp.isnan(strengths), jnp.inf, losses * jnp.exp(2 * jnp.log(found.task.unit).mean()))
    return losses[jnp.argsort(-strengths)]


@functools.partial(bookkeeping_jit, static_argnames=("rank", "plan"))
def _result(
    sketch: Sketch,
    found: Found,
    tuned: Tuned,
    columns: Columns,
    baseline: Tensor | None,
    held_out: Predictor | None,
    rank: Rank | None,
    plan: Plan,
) -> TunedResult:
    model, live = _at_rank(tuned.model, rank)
    centre = sketch.centre if baseline is None else sketch.centre + baseline
    priors = (
        prior_of(mode.priors, kind) for mode, kind in zip(sketch.modes, found.coordinates.priors.kinds, strict=True)
    )
    is_swept = ~jnp.isnan(tuned.history)
    return TunedResult(
        model=fitted_model(model, tuned.offsets, plan.shape, columns, centre),
        objective=tuned.objective,
        history=lax.cummin(jnp.where(is_swept, tuned.history, jnp.nanmin(tuned.history))),
        sweeps=is_swept.sum(),
        converged=tuned.converged,
        penalty=[Penalty(terms=(prior._weighted(tuned.weight),)) for prior in priors],
        losses=_path_losses(found, tuned, plan),
        rank=live,
        held_out=None if held_out is None else held_out.T,
    )


@bookkeeping_jit
def _of_targets(apart: TunedResult, jointly: TunedResult | None, is_shared: Flag) -> TunedResult:
    """One result of several targets, from a stack of their own results, and any with shared factors."""
    result = dataclasses.replace(
        apart,
        model=MultiOutput(apart.model),
        objective=apart.objective.sum(),
        converged=apart.converged.all(),
        rank=apart.rank.max(0),
        held_out=None if apart.held_out is None else apart.held_out.T,
    )
    if jointly is None:
        return result
    by_target = jax.tree.map(
        lambda shared, own: jnp.broadcast_to(shared, own.shape),
        *((one.history, one.sweeps, one.penalty, one.losses) for one in (jointly, result)),
    )
    jointly = dataclasses.replace(
        jointly, **dict(zip(("history", "sweeps", "penalty", "losses"), by_target, strict=True))
    )
    if not isinstance(apart.model, Tucker):
        rank = max(one.model.factors[0].shape[-1] for one in (jointly, result))
        widened = jax.vmap(functools.partial(with_rank, rank=rank))
        jointly, result = (
            dataclasses.replace(one, model=MultiOutput(widened(one.model.models))) for one in (jointly, result)
        )
    return select(is_shared, jointly, result)


def fit_learned(
    X: Batch,
    baseline: Tensor | None,
    covariates: Matrix,
    response: Response,
    folds: Folds,
    plan: Plan,
    rank: Rank | None,
    tol: Scalar,
    max_sweeps: int,
    outer_folds: bool,
) -> TunedResult:
    """X is less the baseline. `rank` is None if it is to be chosen."""
    sketch = sketch_of(X, response.weights, plan)
    columns = _columns(covariates, response.weights, intercept=plan.intercept)

    def tune(response: Response) -> tuple[TunedResult, Predictor]:
        """The result, and its η from the tuning folds."""
        seen, matrix = lax.stop_gradient((response, columns.matrix))
        own = fair(*on_host_unless_traced((folds, seen.y))) if plan.classes else folds
        found = stages.search(sketch, seen, matrix, own, plan)
        samples = stages.projected(Resident(X), sketch, found)
        tuned = stages.finish(samples, response, columns.matrix, found, tol, max_sweeps, plan)
        held_out = (
            own.pooled(stages.outer_folds(sketch, seen, matrix, own, found, plan).predicted) if outer_folds else None
        )
        return _result(sketch, found, tuned, columns, baseline, held_out, rank=rank, plan=plan), tuned.held_out

    if response.y.ndim == 1 or response.loss._couples_outputs:
        return tune(response)[0]
    given: Any = X, covariates, response, folds, tol
    apart, scored_apart = for_each(lambda y: tune(response._replace(y=y)), response.y, given)
    # Huber's threshold and a quantile's rounding belong to one target, and a vector has no factor to share.
    if plan.classes or not plan.ranks or isinstance(response.loss, Huber | Quantile):
        return _of_targets(apart, None, False)
    jointly, scored_jointly = tune(response)
    return _of_targets(
        apart, jointly, is_worth_sharing(*lax.stop_gradient((response, folds, scored_apart, scored_jointly)))
    )
