"""From the converged candidates under priors to one model of the samples: add them up, cut the sum, and lift it."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...solve import Penalty, Prior
from ...solve.columns import along
from ...tensor.compiling import RUN_ONCE, quick_jit
from ...tensor.components import dead_columns
from ...tensor.decomposition import heaviest_first
from ...tensor.looping import member, select
from ...tensor.models import Kruskal, Model, Rank, Tucker, rank_of, with_rank
from ...tensor.outputs import joined, parted, with_mixed_outputs
from ...tensor.precision import divide
from ...tensor.shapes import Batch, Flag, Scalar, Tensor
from ..finish import Average, Member, Tuned
from ..scores import Scores
from ..table import Table, losses_around_best
from ..task import Task, recentred
from .compression import Compressed, compressed
from .coordinates import Coordinates
from .origins import full_rank_tensor
from .plan import PriorPlan
from .shares import Choice, is_likelihood, mixed


class PriorSearch(NamedTuple):
    """What a search under priors found.

    Parameters
    ----------
    priors, centre : each mode's prior, and what was taken from every sample
    samples : the sketch in the priors' basis
    tables : that of the full-rank model, and then any of low-rank ones
    """

    task: Task
    coordinates: Coordinates
    priors: tuple[Prior, ...]
    centre: Tensor | None
    samples: Batch
    tables: tuple[Table, ...]
    choice: Choice


def _by_candidate(found: PriorSearch, plan: PriorPlan) -> list[Table]:
    return [member(table, variant) for table in found.tables for variant in range(plan.variants)]


def is_sound(found: PriorSearch, members: Sequence[Member]) -> Flag:
    has_share = found.choice.shares > 0
    objectives = jnp.stack([one.solved.estimate.objective for one in members])
    return has_share.any() & jnp.isfinite(objectives).all(where=has_share)


def _sum(found: PriorSearch, models: Sequence[Model], plan: PriorPlan) -> Compressed:
    """The average of all the candidates' final models, in as few components as will do."""

    def by_output(model: Model, is_full_rank: bool) -> Tensor:
        tensor = full_rank_tensor(model, found.coordinates.components, plan) if is_full_rank else model.coef
        return parted(tensor, plan.basis_shape)

    def by_row(index: int, table: Table, final: Model) -> Tensor:
        convert = functools.partial(by_output, is_full_rank=index < plan.variants)
        of_rows = jax.tree.map(jnp.nan_to_num, table.best.estimates.model)
        return jax.vmap(convert, out_axes=1)(of_rows).at[:, -1].set(convert(final))

    parts = list(map(by_row, range(len(models)), _by_candidate(found, plan), models))
    total = mixed(jnp.stack(parts), found.choice.mixings)
    tensors = jax.vmap(lambda tensor: joined(tensor, plan.output_mode), 1)(total)
    return compressed(found.samples, found.task, tensors, found.choice.scores)


def _combined(found: PriorSearch, models: Sequence[Model], plan: PriorPlan) -> Compressed:
    """The model in the priors' basis. A low-rank candidate that has every share keeps its own factors."""
    if not plan.ranks:
        return _sum(found, models, plan)
    choice = found.choice
    variant = choice.shares[plan.variants :].argmax()
    model = jax.tree.map(lambda *leaves: jnp.stack(leaves)[variant], *models[plan.variants :])
    model = with_mixed_outputs(model, choice.mixings[plan.variants + variant], plan.output_mode)
    alone = Compressed(model, choice.scores, is_cut=jnp.asarray(False))
    if not plan.averages:
        return alone
    average = _sum(found, models, plan)
    rank = max(rank_of(model), rank_of(average.model))  # type: ignore[type-var]
    alone, average = (one._replace(model=with_rank(one.model, rank)) for one in (alone, average))
    return select(choice.shares[plan.variants + variant] == 1, alone, average)


def _equivalent_weight(model: Model, strength: Scalar, found: PriorSearch, plan: PriorPlan) -> Scalar:
    """That of each mode's prior, under which `fit` would shrink the model's typical component as much."""
    modes = len(plan.shape)
    if isinstance(model, Tucker):
        order, sizes = modes + 1, jnp.linalg.norm(model.coef.ravel(), keepdims=True)
    else:
        order, sizes = modes, jnp.sqrt(math.prod((factor**2).sum(0) for factor in model.factors))
    typical = jnp.exp(jnp.log(found.task.unit).mean()) * divide((sizes**3).sum(), (sizes**2).sum(), 1.0)
    strength *= found.task.weight_unit
    return (strength * found.coordinates.norm ** (2 / order) * typical ** (2 - 2 / order)) ** (order / modes)


def _average(found: PriorSearch, is_cut: Flag, scores: Scores, plan: PriorPlan) -> Average:
    modes = len(plan.shape)
    ranks = [jnp.zeros((plan.variants, modes), jnp.int32)]
    if plan.ranks:
        by_mode = jnp.array([np.broadcast_to(rank, modes) for rank in plan.ranks], jnp.int32)
        ranks.append(by_mode[found.tables[1].best.rank_index])
    return Average(
        kinds=found.coordinates.priors.kinds,
        shares=found.choice.shares,
        mixings=found.choice.mixings,
        strengths=jnp.concatenate([table.best.strength for table in found.tables]),
        ranks=jnp.concatenate(ranks),
        is_likelihood=jnp.asarray(is_likelihood(len(found.tables), plan)),
        is_cut=is_cut,
        scores=scores,
    )


def _as_asked(model: Model, chosen: Array, asked: Rank | None) -> tuple[Model, Array]:
    """The model and its rank, given the leading candidate's rank on each mode, and any that the user `asked` for."""
    if isinstance(model, Tucker):
        return model, chosen
    model = heaviest_first(model)  # type: ignore[arg-type]
    if asked is None:
        return model, jnp.maximum((~dead_columns(model)[0]).sum(dtype=jnp.int32), 1)
    if isinstance(asked, tuple) and isinstance(model, Kruskal):
        # A vector was fitted as one component, whatever the kind of model.
        model = Tucker(model.factors, core=jnp.ones(1, model.factors[0].dtype), intercept=model.intercept)
    return with_rank(model, asked), jnp.array(asked, jnp.int32)


@functools.partial(quick_jit, static_argnames=("plan", "asked"), plain=RUN_ONCE)
def assemble(found: PriorSearch, members: Sequence[Member], plan: PriorPlan, asked: Rank | None) -> Tuned:
    """`members` are the final fits of all the candidates. `asked` is the rank, if the user gave one."""
    task, choice = found.task, found.choice
    # A candidate with no share may have overflowed.
    finals = [jax.tree.map(jnp.nan_to_num, one.solved.estimate) for one in members]
    model, scores, is_cut = _combined(found, [final.model for final in finals], plan)

    offsets = mixed(jnp.stack([jnp.atleast_2d(final.offsets) for final in finals]), choice.mixings)
    held_out = scores.eta
    if plan.intercept:
        coefs = parted(model.coef, plan.basis_shape).reshape(len(offsets), -1)
        eta = coefs @ found.samples.reshape(len(found.samples), -1).T + along(task.columns, offsets)
        held_out, shift = recentred(task.response, task.tested, held_out, eta.reshape(held_out.shape))
        offsets = offsets.at[:, 0].add(choice.offset + shift)

    sound = is_sound(found, members)
    units = jnp.atleast_1d(task.unit) * jnp.where(sound, 1, jnp.nan)
    model = found.coordinates.basis.lift(with_mixed_outputs(model, jnp.diag(units), plan.output_mode))
    average, leader = _average(found, is_cut, scores, plan), choice.shares.argmax()
    model, rank = _as_asked(model, average.ranks[leader], asked)

    def of_leader(values: Sequence[Array]) -> Array:
        return jnp.stack(values)[leader]

    tables = _by_candidate(found, plan)
    pairs = zip(lax.stop_gradient(finals), average.strengths, strict=True)
    weight = of_leader([_equivalent_weight(final.model, strength, found, plan) for final, strength in pairs])
    in_units = task.weight_unit * task.loss_unit
    return Tuned(
        model=model,
        offsets=(units[:, None] * offsets).reshape(finals[0].offsets.shape),
        centre=found.centre,
        rank=rank,
        penalties=[Penalty(terms=(prior._weighted(weight),)) for prior in found.priors],
        loss=task.response.loss,
        held_out=task.in_units(held_out),
        losses=task.loss_unit * of_leader([losses_around_best(table) for table in tables]),
        ends_path=of_leader([table.best.ends_path for table in tables]),
        objective=in_units * of_leader([final.objective for final in finals]) * jnp.where(sound, 1, jnp.nan),
        history=in_units * of_leader([one.solved.history for one in members]),
        converged=sound & jnp.stack([final.converged for final in finals]).all(where=choice.shares > 0),
        average=average,
    )
