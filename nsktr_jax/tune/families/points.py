"""One point of a family's path: a fit under every row of weights, each going on from its own estimate."""

import enum
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from ...solve import FROM_DATA, SMOOTH, Estimate, Host, Response
from ...solve.columns import along, standard_columns
from ...solve.running import solve
from ...solve.schedule import Problem, Starts
from ...solve.starts import constant
from ...tensor.compiling import on_host_unless_traced
from ...tensor.components import dead_columns, merged_columns
from ...tensor.design import Samples
from ...tensor.looping import branch, member, select
from ...tensor.models import Rank, with_rank
from ...tensor.outputs import joint_shape, longest_mode
from ...tensor.shapes import Count, Flag, Scalar
from .. import bic
from ..table import Point, Table, bookkeeping, empty_table, scored, unscored
from ..task import Task
from .menu import Layout, Menu
from .weights import TermWeights, calibrated, no_weights, or_ones, penalties_of, strengthened, terms_for

# A candidate only has to be converged well enough to be ranked.
_RANKING_SWEEPS = 6
_RANKING_TOL = 4e-2
# A path begins at this part of what its first fit explains, which is a tenth of the strength that would crush it.
_TOP = 1 / 5
# A fit that explains less than this part of a constant's loss has been crushed.
_CRUSHED = 1e-3


class Step(enum.IntEnum):
    """What a candidate is for."""

    FRESH = 0  # a path from a new start
    GROWN = 1  # a path from the best point so far, with one more component
    TERMS = 2  # another family on one mode
    STRENGTH = 3  # finer steps on either side of the best point
    FULL_SIZE = 4  # the same, after a search on a coarse copy
    GREEDY = 5
    GRADIENT = 6


class Setting(NamedTuple):
    """What a point of a family knows besides its rank and its strength.

    Parameters
    ----------
    options : each mode's family, as an index into the menu
    is_calibrated : whether the `weights` are known. If not, the next fit only anneals, and its factors tell them.
    starts, first : how many starts the path's first point compares, and the kind of the first
    """

    step: Count
    options: Int[Array, " modes"]
    weights: TermWeights
    is_calibrated: Flag
    starts: Count
    first: Count


def explained_by(estimate: Estimate, response: Response, task: Task) -> tuple[Scalar, Flag]:
    """How much the tensor term lowers the loss, and whether that shows that its factors are alive."""
    flat = along(task.columns, estimate.level)
    gain = response.total(flat) - response.total(estimate.eta)
    is_alive = (gain > _CRUSHED * response.excess(flat)) & ~dead_columns(estimate.model)[0].all()
    return jnp.fmax(gain, 1e-20), is_alive


def weights_for(point: Point, options: Array, strength: Scalar, task: Task, menu: Menu, layout: Layout) -> TermWeights:
    """Those under which the point's fit of all the samples has this strength, with these families."""
    estimate = member(point.estimates, -1)
    explained, is_alive = explained_by(estimate, task.response, task)
    return calibrated(or_ones(estimate.model, is_alive), explained, options, strength, menu, layout)


@functools.partial(bookkeeping, static_argnames=("layout", "most_points"))
def blank_table(task: Task, layout: Layout, most_points: int) -> Table:
    """Its best point is a constant in every row, from which any fresh path begins."""
    response, dtype = task.response, task.unit.dtype
    columns = standard_columns(task.columns, layout.intercept)
    shape = joint_shape(layout.shape, response.outputs, longest_mode(layout.whole_shape))
    rows, _ = task.rows()
    estimates = jax.vmap(lambda row: constant(shape, layout.ranks[-1], columns, response._replace(weights=row)))(rows)
    setting = Setting(
        step=jnp.int32(Step.FRESH),
        options=jnp.zeros(len(layout.modes), jnp.int32),
        weights=no_weights(layout, dtype),
        is_calibrated=jnp.array(not layout.is_tuned),
        starts=jnp.int32(1),
        first=jnp.int32(SMOOTH),
    )
    return empty_table(unscored(task, -1, setting, estimates), most_points)


def _setting_at(last: Point, strength: Scalar, layout: Layout) -> Setting:
    factor = jnp.where(jnp.isfinite(last.strength), strength / last.strength, 1)
    return last.setting._replace(weights=strengthened(last.setting.weights, factor, layout))


@functools.partial(bookkeeping, static_argnames=("layout", "capacity"))
def _problems(
    last: Point, strength: Scalar, task: Task, menu: Menu, seed: Array, layout: Layout, capacity: Rank
) -> Problem:
    setting, dtype = _setting_at(last, strength, layout), strength.dtype
    penalties = penalties_of(setting.weights, menu, layout)
    softened = task.response._replace(loss=task.response.loss._softened(task.softening))
    rank = jnp.array([np.max(rank) for rank in layout.ranks], jnp.int32)[last.rank_index]
    # A weaker penalty may have room for the components that a stronger one killed, so they are drawn again.
    revives = last.is_scored & (strength < last.strength)
    count = jnp.where(last.is_scored, revives, jnp.where(setting.is_calibrated, setting.starts, 1))

    def of_row(weights: Array, in_use: Flag, origin: Estimate, seed: Array) -> Problem:
        response, model = softened._replace(weights=weights), with_rank(origin.model, capacity)
        is_alive = explained_by(origin, task.response._replace(weights=weights), task)[1]
        zeros = jax.tree.map(jnp.zeros_like, model)
        model = select(revives, select(is_alive, merged_columns(model), zeros), model)
        first = jnp.where(revives & is_alive, FROM_DATA, setting.first)
        return Problem(
            response=response,
            terms=terms_for(model, penalties, layout),
            origin=origin._replace(model=model),
            max_sweeps=jnp.int32(_RANKING_SWEEPS) * (in_use & setting.is_calibrated),
            tol=jnp.asarray(_RANKING_TOL, dtype),
            starts=Starts(count * in_use, first, rank, seed, softening=jnp.zeros((), dtype)),
        )

    rows, in_use = task.rows()
    # Every row of every point draws its own starts. They do not depend on how many empty folds follow.
    draw = (1009 * (last.place + 1) + 101 * last.rank_index + jnp.roll(jnp.arange(len(rows)), -1)).astype(jnp.uint32)
    return jax.vmap(of_row)(rows, in_use, last.estimates, seed + draw)


@functools.partial(bookkeeping, static_argnames="layout")
def _point(last: Point, strength: Scalar, estimates: Estimate, task: Task, menu: Menu, layout: Layout) -> Point:
    models = jax.vmap(functools.partial(with_rank, rank=layout.ranks[-1]))(estimates.model)
    setting = _setting_at(last, strength, layout)
    point = last._replace(strength=strength, setting=setting, estimates=estimates._replace(model=models))

    shape = joint_shape(layout.whole_shape, task.response.outputs, longest_mode(layout.whole_shape))
    counts = jnp.array([bic.parameter_count(shape, rank) for rank in layout.ranks], jnp.int32)
    parameters, runs = counts[last.rank_index], bic.effective_parameter_count(member(models, -1))
    explained, is_alive = explained_by(member(estimates, -1), task.response, task)
    is_sparse = ~is_alive | (4 * runs < jnp.minimum(parameters, (task.response.weights > 0).sum()))
    fitted = scored(point._replace(is_sparse=is_sparse), task, task.response, jnp.stack([parameters, runs]))
    if not layout.is_tuned:
        return fitted

    top = jnp.minimum(_TOP * explained, strength)
    weights = weights_for(point, setting.options, top, task, menu, layout)
    annealed = point._replace(
        strength=top,
        setting=setting._replace(weights=weights, is_calibrated=jnp.array(True)),
        # Several starts can only be compared under the penalty, so they all begin again.
        estimates=select(setting.starts > 1, last.estimates, point.estimates),
    )
    return select(setting.is_calibrated, fitted, annealed)


class Fitter(NamedTuple):
    """All that the points of one table have in common."""

    samples: Samples
    task: Task
    menu: Menu
    seed: Array
    layout: Layout
    host: Host

    def fit(self, last: Point, strength: Scalar) -> Point:
        """The point that follows this one at a strength. If weights are not calibrated yet, that is the most."""
        samples, task, menu, seed, layout, host = self

        def at(capacity: Rank) -> Point:
            problems = _problems(last, strength, task, menu, seed, layout=layout, capacity=capacity)
            estimates = solve(samples, task.columns, problems, host).estimate
            return _point(last, strength, estimates, task, menu, layout=layout)

        index = layout.capacity_index(on_host_unless_traced(last.rank_index))
        return branch(index, [functools.partial(at, capacity) for capacity in layout.capacities])
