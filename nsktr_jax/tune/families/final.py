"""From the best point of the families' table to a model of all the samples, at their full size."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...solve import Estimate, Penalty, Prior, Response
from ...solve.columns import along
from ...solve.schedule import Problem, Starts
from ...solve.sweep import penalty_value
from ...tensor.basis import Basis, coarse_basis
from ...tensor.looping import member
from ...tensor.models import Model, Rank, with_rank
from ...tensor.outputs import longest_mode, with_mixed_outputs
from ...tensor.shapes import Matrix, Predictor, Scalar, Tensor
from ..finish import Limits, Member, Tuned, carried_over
from ..scores import is_beyond_luck
from ..table import Point, Table, bookkeeping, losses_around_best
from ..task import Task, Verdict, recentred
from .menu import Layout, Menu
from .points import explained_by
from .weights import TermWeights, calibrated, or_ones, penalties_of, strengthened, terms_for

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
    """What a search of families found. The table had the `menu`, and the final fit will have its own."""

    task: Task
    menu: Menu
    final_menu: Menu
    space: Space
    table: Table
    verdict: Verdict


class Final(NamedTuple):
    member: Member
    weights: TermWeights


def _recentred(task: Task, best: Point, layout: Layout) -> tuple[Predictor, Scalar]:
    """The held-out η, and how far the intercept must follow it. Both matter for a tuned quantile only."""
    if not (layout.intercept and layout.is_tuned):
        return best.scores.eta, jnp.zeros((), task.unit.dtype)
    return recentred(task.response, task.tested, best.scores.eta, best.estimates.eta[-1])


@functools.partial(bookkeeping, static_argnames="layout")
def verdict_of(task: Task, best: Point, blank: Point, layout: Layout) -> Verdict:
    held_out, shift = _recentred(task, best, layout)
    return Verdict(
        predicted=task.unit[..., None] * (best.estimates.eta[-1] + shift),
        held_out=task.in_units(held_out),
        loss=task.response.loss,
        is_sound=jnp.isfinite(best.scores.loss),
        has_learned=is_beyond_luck(best.scores, task.scored(blank.estimates.eta[-1])),
    )


def _lowest_row(best: Point, task: Task, menu: Menu, layout: Layout) -> Estimate:
    """The fit with the lowest objective on all the samples. A fold may have found the best minimum."""
    penalties = penalties_of(best.setting.weights, menu, layout)

    def objective(estimate: Estimate) -> Scalar:
        terms = terms_for(estimate.model, penalties, layout)
        return task.response.total(estimate.eta) + penalty_value(estimate.model, terms)

    objectives = jnp.where(task.rows()[1], jax.vmap(objective)(best.estimates), jnp.inf)
    return member(best.estimates, jnp.nan_to_num(objectives, nan=jnp.inf).argmin())


def _expanded(model: Model, weights: TermWeights, coarse: tuple[int, ...], shape: tuple[int, ...]) -> Model:
    """A model of the coarse copy as one of samples of this shape."""

    def expansion(runs: np.ndarray | None, smooth: Scalar) -> Matrix | None:
        if runs is None:
            return None
        # The steps between runs would count as roughness, so a smooth mode joins the runs' centres instead.
        entries = np.arange(len(runs))
        joined = np.stack([np.interp(entries, entries @ runs**2, unit) for unit in np.diag(runs.max(0))], 1)
        return jnp.where(smooth > 0, joined.astype(runs.dtype), runs)

    runs = coarse_basis(shape, coarse, weights.values.dtype).matrices
    return Basis(tuple(map(expansion, runs, weights.values[:, 3]))).lift(model)


@functools.partial(bookkeeping, static_argnames=("layout", "full", "capacity"))
def final_problem(
    response: Response, found: FamilySearch, limits: Limits, layout: Layout, full: Layout, capacity: Rank
) -> tuple[Problem, TermWeights]:
    """The fit of the user's whole response. The table had this `layout`, and the fit has the `full` one."""
    task, best = found.task, found.table.best
    origin, weights = _lowest_row(best, task, found.menu, layout), best.setting.weights
    model = with_rank(origin.model, capacity)
    if full.shape != layout.shape:
        model = _expanded(model, weights, layout.shape, full.shape)
        explained, is_alive = explained_by(origin, task.response, task)
        weights = calibrated(
            or_ones(model, is_alive), explained, best.setting.options, best.strength, found.final_menu, full
        )

    tol = limits.tol
    if layout.classes:
        left = task.response.excess(origin.eta) / task.response.excess(along(task.columns, origin.level))
        tol *= jnp.sqrt(jnp.clip(jnp.nan_to_num(_LEAST_LOSS / left), 1, 1e4))

    response = task.of_all(response)
    terms = terms_for(model, penalties_of(weights, found.final_menu, full), full)
    # It has no start, but with room for one it shares the table's program.
    none = jnp.int32(0)
    starts = Starts(count=none, first=none, rank=none, seed=jnp.uint32(0), softening=jnp.zeros_like(tol))
    origin = carried_over(origin._replace(model=model), response)
    return Problem(response, terms, origin, limits.max_sweeps, tol, starts=starts), weights


@functools.partial(bookkeeping, static_argnames="layout")
def relaxed(
    problem: Problem, weights: TermWeights, first: Estimate, found: FamilySearch, layout: Layout
) -> tuple[Problem, TermWeights]:
    """The final fit once more, after a search on a coarse copy and a `first` fit at full size.

    The best strength is in proportion to the noise, and to the copy the detail that it lacks was noise too.
    """

    def mean_loss(response: Response, eta: Predictor) -> Scalar:
        return response.excess(eta) / response.weights.sum()

    on_copy = mean_loss(found.task.response, found.table.best.estimates.eta[-1])
    weights = strengthened(weights, jnp.fmin(mean_loss(problem.response, first.eta) / on_copy, 1), layout)
    terms = terms_for(first.model, penalties_of(weights, found.final_menu, layout), layout)
    return problem._replace(terms=terms, origin=first), weights


def penalties_of_samples(weights: TermWeights, menu: Menu, space: Space, layout: Layout) -> list[Penalty]:
    """What `fit` would have to be given on the samples themselves, where a ridge in a prior's basis is that prior."""
    modes = zip(penalties_of(weights, menu, layout), layout.modes, space.priors, strict=True)
    return [
        Penalty(terms=(prior._weighted(penalty.ridge),)) if mode.in_basis and prior is not None else penalty
        for penalty, mode, prior in modes
    ]


@functools.partial(bookkeeping, static_argnames="layout")
def assemble(found: FamilySearch, final: Final, layout: Layout) -> Tuned:
    task, table, best = found.task, found.table, found.table.best
    estimate, _, history = final.member.solved
    sound = jnp.isfinite(estimate.objective)
    units: Array = task.unit * jnp.where(sound, 1, jnp.nan)
    model = with_mixed_outputs(estimate.model, jnp.diag(jnp.atleast_1d(units)), longest_mode(layout.whole_shape))
    held_out, shift = _recentred(task, best, layout)
    is_alike = (table.log.setting.options == best.setting.options).all(1)
    return Tuned(
        model=found.space.basis.lift(model),
        offsets=units[..., None] * estimate.offsets.at[..., :1].add(shift),
        centre=found.space.centre,
        rank=jnp.array(layout.ranks, jnp.int32)[best.rank_index],
        penalties=penalties_of_samples(final.weights, found.final_menu, found.space, layout),
        loss=task.response.loss,
        held_out=task.in_units(held_out),
        losses=losses_around_best(table, is_alike),
        ends_path=best.ends_path,
        objective=estimate.objective,
        history=history,
        converged=sound & estimate.converged,
        average=None,
    )
