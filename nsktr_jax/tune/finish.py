"""From a search's choice to a model of the samples: converge the chosen candidates, add them up, and lift the sum."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..solve import Huber, Response
from ..solve.columns import along
from ..solve.implicit import Data, Solution, differentiable
from ..solve.penalty import shrinkage_terms
from ..tensor.compiling import RUN_ONCE, quick_jit, select
from ..tensor.decomposition import heaviest_first
from ..tensor.models import Kruskal, Model, Tucker, rank_of, with_rank
from ..tensor.outputs import joined, parted, with_mixed_outputs
from ..tensor.precision import divide
from ..tensor.shapes import Batch, Count, Flag, Matrix, Offsets, Predictor, Scalar, Tensor, Unpenalised
from .choice import Choice, mixed
from .compression import Compressed, compressed
from .origins import full_rank_tensor
from .plan import Plan
from .priors.coordinates import Coordinates
from .scores import Scores
from .table import Point, Table
from .task import Task, adapts_loss, deviation, mean_weight, recentred, standardised


class Tuned(NamedTuple):
    """A finished search, in the user's units. The `leader` is the candidate with the greatest share.

    Parameters
    ----------
    model, offsets : they predict y from the samples less the sketch's centre, and from the unpenalised columns.
        The model is joint, and is filled up with columns of zeros.
    held_out : η from the tuning folds, or NaN
    scores : its scores, in the task's units
    is_cut : whether the average was cut to fewer components
    weight : that of each mode's prior, under which `fit` would shrink the leader's typical component as much
    objective, history : the leader's
    """

    model: Model
    offsets: Offsets
    held_out: Predictor
    scores: Scores
    is_cut: Flag
    leader: Count
    weight: Scalar
    objective: Scalar
    history: Float[Array, " recorded"]
    converged: Flag


class _Member(NamedTuple):
    """A candidate's final fit, with derivatives in the data; and its fit under every row of weights, with none."""

    model: Model
    offsets: Offsets
    objective: Scalar
    by_row: Model


def _unit_change(scale: Scalar) -> Scalar:
    """1, with the derivative of the scale's logarithm."""
    return divide(scale, lax.stop_gradient(scale), 1.0)


def _with_derivatives(task: Task, response: Response, columns: Unpenalised, plan: Plan) -> Task:
    """The task again, now as a function of the data. A threshold that was found follows the scale of y."""
    response, unit = standardised(response)
    if adapts_loss(response, plan) and isinstance(task.response.loss, Huber):
        delta = task.response.loss.delta * _unit_change(deviation(response.y, response.weights))
        response = response._replace(loss=Huber(delta))
    return task._replace(response=response, columns=columns, unit=unit)


def _member(samples: Batch, task: Task, point: Point, variant: int, sound: Flag, plan: Plan) -> _Member:
    # A candidate with no share may have overflowed, which must not spoil the derivatives of the others.
    estimates = jax.tree.map(lambda leaf: jnp.nan_to_num(leaf[variant]), point.estimates)
    last = jax.tree.map(lambda leaf: leaf[-1], estimates)
    response, strength = task.in_variant(jnp.asarray(variant > 0), plan), point.strength[variant]
    terms = shrinkage_terms(samples.shape[1:], rank_of(last.model), samples.dtype, response.loss)
    data = Data(samples, task.columns, response, jax.tree.map(jnp.asarray, terms), strength)
    solution = Solution(last.model, last.offsets, last.eta)
    model, offsets, eta = differentiable(data, solution, ((),) * len(terms), sound)
    return _Member(model, offsets, response.total(eta) + model._shrinkage_cost(strength), estimates.model)


def _sum(
    samples: Batch, components: Matrix, task: Task, members: Sequence[_Member], choice: Choice, plan: Plan
) -> Compressed:
    """The average of all the members, in as few components as will do."""

    def by_output(model: Model, is_full_rank: bool) -> Tensor:
        return parted(full_rank_tensor(model, components, plan) if is_full_rank else model.coef, plan.basis_shape)

    def by_row(index: int, member: _Member) -> Tensor:
        convert = functools.partial(by_output, is_full_rank=index < plan.variants)
        return jax.vmap(convert, out_axes=1)(member.by_row).at[:, -1].set(convert(member.model))

    total = mixed(jnp.stack([by_row(index, member) for index, member in enumerate(members)]), choice.mixings)
    tensors = jax.vmap(lambda tensor: joined(tensor, plan.output_mode), 1)(total)
    return compressed(samples, lax.stop_gradient(task), tensors, choice.scores)


def _combined(
    samples: Batch, components: Matrix, task: Task, members: Sequence[_Member], choice: Choice, plan: Plan
) -> Compressed:
    """The model in the priors' basis. A low-rank candidate that has every share keeps its own factors."""
    if not plan.ranks:
        return _sum(samples, components, task, members, choice, plan)
    low = members[plan.variants :]
    variant = choice.shares[plan.variants :].argmax()
    model = jax.tree.map(lambda *leaves: jnp.stack(leaves)[variant], *(member.model for member in low))
    model = with_mixed_outputs(model, choice.mixings[plan.variants + variant], plan.output_mode)
    alone = Compressed(model, choice.scores, is_cut=jnp.asarray(False))
    if not plan.averages:
        return alone
    average = _sum(samples, components, task, members, choice, plan)
    rank = max(rank_of(model), rank_of(average.model))  # type: ignore[type-var]
    alone, average = (found._replace(model=with_rank(found.model, rank)) for found in (alone, average))
    return select(choice.shares[plan.variants + variant] == 1, alone, average)


def _equivalent_weight(model: Model, strength: Scalar, norm: Scalar, unit: Scalar, plan: Plan) -> Scalar:
    """The model predicts y over `unit` from the samples in the priors' basis over `norm`."""
    modes = len(plan.shape)
    if isinstance(model, Tucker):
        order, sizes = modes + 1, jnp.linalg.norm(model.coef.ravel(), keepdims=True)
    else:
        order, sizes = modes, jnp.sqrt(math.prod((factor**2).sum(0) for factor in model.factors))
    typical = divide((sizes**3).sum(), (sizes**2).sum(), 1.0)
    return (strength * norm ** (2 / order) * (unit * typical) ** (2 - 2 / order)) ** (order / modes)


@functools.partial(quick_jit, static_argnames="plan", plain=RUN_ONCE)
def assemble(
    samples: Batch,
    response: Response,
    columns: Unpenalised,
    coordinates: Coordinates,
    task: Task,
    tables: Sequence[Table],
    choice: Choice,
    plan: Plan,
) -> Tuned:
    """`samples` are in the priors' basis, and `tables` hold the converged candidates.

    The result has derivatives in the first three arguments. Those hold every choice fixed, but for the scales of
    X, y and the weights, which the strengths follow.
    """
    task = _with_derivatives(task, response, columns, plan)
    weights = task.response.weights
    flat = samples.reshape(len(samples), -1)
    mean = weights @ flat / weights.sum()
    # The gain is 1 and the drift 0. Their derivatives keep gain·(samples - drift) at the norm and the mean that the
    # search saw, as a new search would. The model takes both back at the end.
    gain = lax.rsqrt(_unit_change(weights @ ((flat - mean) ** 2).sum(1)))
    drift = mean - lax.stop_gradient(mean) / gain if plan.intercept else jnp.zeros_like(mean)
    flat = gain * (flat - drift)
    samples = flat.reshape(samples.shape)

    has_share = choice.shares > 0
    last_rows = [(best.estimates.objective[:, -1], best.estimates.converged[:, -1]) for best, _ in tables]
    objectives, converged = map(jnp.concatenate, zip(*last_rows, strict=True))
    sound = has_share.any() & jnp.isfinite(objectives).all(where=has_share)
    members = [
        _member(space, task, table.best, variant, sound, plan)
        for space, table in zip((flat @ coordinates.components, samples), tables, strict=False)
        for variant in range(plan.variants)
    ]
    model, scores, is_cut = _combined(samples, coordinates.components, task, members, choice, plan)

    offsets = mixed(jnp.stack([jnp.atleast_2d(member.offsets) for member in members]), choice.mixings)
    held_out = scores.eta
    if plan.intercept:
        coefs = parted(model.coef, plan.basis_shape).reshape(len(offsets), -1)
        eta = coefs @ flat.T + along(columns, offsets)
        held_out, shift = recentred(task.response, task.tested, held_out, eta.reshape(held_out.shape))
        offsets = offsets.at[:, 0].add(choice.offset + shift - gain * coefs @ drift)

    units = jnp.atleast_1d(task.unit) * jnp.where(sound, 1, jnp.nan)
    model = coordinates.basis.lift(with_mixed_outputs(model, jnp.diag(gain * units), plan.output_mode))
    leader = choice.shares.argmax()
    unit = jnp.exp(jnp.log(units).mean())
    strengths = mean_weight(response.weights) * jnp.concatenate([table.best.strength for table in tables])
    equivalent = [
        _equivalent_weight(*lax.stop_gradient((member.model, strength, coordinates.norm, unit)), plan)
        for member, strength in zip(members, strengths, strict=True)
    ]
    in_units = mean_weight(response.weights) * unit**2
    history = jnp.concatenate([table.best.history for table in tables])[leader]
    return Tuned(
        model=heaviest_first(model) if isinstance(model, Kruskal) else model,
        offsets=(units[:, None] * offsets).reshape(members[0].offsets.shape),
        held_out=task.in_units(held_out),
        scores=scores,
        is_cut=is_cut,
        leader=leader,
        weight=jnp.stack(equivalent)[leader],
        objective=in_units * jnp.stack([member.objective for member in members])[leader],
        history=lax.stop_gradient(in_units) * history,
        converged=sound & converged.all(where=has_share),
    )
