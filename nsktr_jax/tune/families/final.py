"""From the best point of the families' table to a model of all the samples."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...solve import Estimate, Penalty, Prior, Response
from ...solve.columns import along
from ...solve.schedule import Problem, Starts
from ...solve.sweep import penalty_value
from ...tensor.basis import Basis
from ...tensor.looping import member
from ...tensor.models import Rank, with_rank
from ...tensor.outputs import longest_mode, with_mixed_outputs
from ...tensor.shapes import Predictor, Scalar, Tensor
from ..finish import Limits, Member, Tuned, carried_over
from ..scores import is_beyond_luck
from ..table import Point, Table, bookkeeping, losses_around_best
from ..task import Task, Verdict, recentred
from .menu import Layout, Menu
from .points import Step
from .weights import TermWeights, penalties_of, terms_for

# Classes that separate leave no loss for `tol` to be relative to, so at least this part of a constant's counts.
_LEAST_LOSS = 1e-2


class Space(NamedTuple):
    """Where the final fit is made: on the samples less any `centre`, in a `basis` for the modes that have a prior's.

    `priors` has each mode's, if it learned one, for its full length.
    """

    basis: Basis
    centre: Tensor | None
    priors: tuple[Prior | None, ...]


class FamilySearch(NamedTuple):
    """What a search of families found. The `menu` is that of the samples that were tuned on."""

    task: Task
    menu: Menu
    final_menu: Menu
    space: Space
    table: Table
    verdict: Verdict


def _recentred(task: Task, best: Point, layout: Layout) -> tuple[Predictor, Scalar]:
    """The held-out η, and how far the intercept must follow it. Both matter for a tuned quantile only."""
    if not (layout.intercept and layout.is_tuned):
        return best.scores.eta, jnp.zeros((), task.unit.dtype)
    return recentred(task.response, task.tested, best.scores.eta, best.estimates.eta[-1])


@functools.partial(bookkeeping, static_argnames="layout")
def verdict_of(task: Task, best: Point, layout: Layout) -> Verdict:
    held_out, shift = _recentred(task, best, layout)
    return Verdict(
        predicted=task.unit[..., None] * (best.estimates.eta[-1] + shift),
        held_out=task.in_units(held_out),
        loss=task.response.loss,
        is_sound=jnp.isfinite(best.scores.loss),
        has_learned=is_beyond_luck(best.scores, task.constant_scores()),
    )


def _lowest_row(best: Point, task: Task, menu: Menu, layout: Layout) -> Estimate:
    """The fit with the lowest objective on all the samples. A fold may have found the best minimum."""
    penalties = penalties_of(best.setting.weights, menu, layout)

    def objective(estimate: Estimate) -> Scalar:
        terms = terms_for(estimate.model, penalties, layout)
        return task.response.total(estimate.eta) + penalty_value(estimate.model, terms)

    objectives = jnp.where(task.rows()[1], jax.vmap(objective)(best.estimates), jnp.inf)
    return member(best.estimates, jnp.nan_to_num(objectives, nan=jnp.inf).argmin())


@functools.partial(bookkeeping, static_argnames=("layout", "capacity"))
def final_problem(response: Response, found: FamilySearch, limits: Limits, layout: Layout, capacity: Rank) -> Problem:
    """The fit of the user's whole response."""
    task, best = found.task, found.table.best
    origin = _lowest_row(best, task, found.menu, layout)
    model = with_rank(origin.model, capacity)

    tol = limits.tol
    if layout.classes:
        left = task.response.excess(origin.eta) / task.response.excess(along(task.columns, origin.level))
        tol *= jnp.sqrt(jnp.clip(jnp.nan_to_num(_LEAST_LOSS / left), 1, 1e4))

    response = task.of_all(response)
    terms = terms_for(model, penalties_of(best.setting.weights, found.final_menu, layout), layout)
    # It has no start, but with room for one it shares the table's program.
    none = jnp.int32(0)
    starts = Starts(count=none, first=none, rank=none, seed=jnp.uint32(0), softening=jnp.zeros_like(tol))
    origin = carried_over(origin._replace(model=model), response)
    return Problem(response, terms, origin, limits.max_sweeps, tol, starts=starts)


def penalties_of_samples(weights: TermWeights, menu: Menu, space: Space, layout: Layout) -> list[Penalty]:
    """What `fit` would have to be given on the samples themselves, where a ridge in a prior's basis is that prior."""
    modes = zip(penalties_of(weights, menu, layout), layout.modes, space.priors, strict=True)
    return [
        Penalty(terms=(prior._weighted(penalty.ridge),)) if mode.in_basis and prior is not None else penalty
        for penalty, mode, prior in modes
    ]


@functools.partial(bookkeeping, static_argnames="layout")
def assemble(found: FamilySearch, final: Member, layout: Layout) -> Tuned:
    task, table, best = found.task, found.table, found.table.best
    estimate, _, history = final.solved
    sound = jnp.isfinite(estimate.objective)
    units: Array = task.unit * jnp.where(sound, 1, jnp.nan)
    model = with_mixed_outputs(estimate.model, jnp.diag(jnp.atleast_1d(units)), longest_mode(layout.whole_shape))
    held_out, shift = _recentred(task, best, layout)
    is_alike = (table.log.setting.options == best.setting.options).all(1)
    is_alike &= (table.log.setting.step == Step.FULL_SIZE) == (best.setting.step == Step.FULL_SIZE)
    return Tuned(
        model=found.space.basis.lift(model),
        offsets=units[..., None] * estimate.offsets.at[..., :1].add(shift),
        centre=found.space.centre,
        rank=jnp.array(layout.ranks, jnp.int32)[best.rank_index],
        penalties=penalties_of_samples(best.setting.weights, found.final_menu, found.space, layout),
        loss=task.response.loss,
        held_out=task.in_units(held_out),
        losses=losses_around_best(table, is_alike),
        ends_path=best.ends_path,
        objective=estimate.objective,
        history=history,
        converged=sound & estimate.converged,
        average=None,
    )
