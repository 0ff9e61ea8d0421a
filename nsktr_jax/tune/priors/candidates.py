"""The candidates under priors: a model of each rank, along a path of strengths.

In the priors' basis every block is quadratic, and a ridge shrinks whole components. Unlike a ridge on each factor,
it has one best strength for any scale of y, and under it no component collapses.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float, Int

from ...solve import Estimate, Response, schedule
from ...solve.penalty import shrinkage_terms
from ...tensor.compiling import quick_jit
from ...tensor.looping import map_fits
from ...tensor.models import Model, Rank, rank_of, with_rank, zero_model
from ...tensor.outputs import joint_shape
from ...tensor.shapes import Batch, Count, Flag, Matrix, Scalar
from .. import bic
from ..scores import Margin
from ..table import POINTS, Path, Point, Table, Walk, begun, empty_table, scored, slight_gain, tabulate, unscored
from ..task import Task
from .plan import PriorPlan

# The points of a path are this many times apart. It ends after so many misses.
STEP = 3.0
_PATIENCE = 2
# What a higher rank must gain.
_RANK_MARGIN = Margin(errors=0.5, fraction=0.01)

# A candidate only has to be converged well enough to be ranked. The first point of a path starts from nothing.
_RANKING_TOL = 3e-2
_FIRST_SWEEPS = 10
_LATER_SWEEPS = 4


class Start(NamedTuple):
    """Where each variant's climb begins.

    Parameters
    ----------
    estimates : on axes of variants and of rows
    strength : that of its first point
    lowest, highest : the first and the last index of the ranks to try. A `highest` of -1 leaves the variant out.
    """

    estimates: Estimate
    strength: Float[Array, " variants"]
    lowest: Int[Array, " variants"]
    highest: Int[Array, " variants"]


class Effort(NamedTuple):
    """Whether a table ranks its candidates, or converges them within these limits.

    The final fit is a table of one point, at which only the last row is fitted. So it needs no program of its own.
    """

    is_final: Flag
    tol: Scalar
    max_sweeps: Count

    @classmethod
    def ranking(cls, dtype: DTypeLike) -> "Effort":
        return cls(np.False_, np.asarray(_RANKING_TOL, dtype), np.int32(_FIRST_SWEEPS))


def shrunk_problem(
    shape: tuple[int, ...], response: Response, origin: Estimate, strength: Scalar, sweeps: Count, tol: Scalar
) -> schedule.Problem:
    """A fit of samples of this shape that goes on from its origin, with no warm-up, under the ridge."""
    terms = shrinkage_terms(shape, rank_of(origin.model), response.y.dtype, response.loss)
    return schedule.Problem(response, terms, origin, sweeps, tol, shrinkage=strength)


def _masks(shape: tuple[int, ...], ranks: Sequence[Rank]) -> Model:
    """For each rank, ones on the entries that it has, among those of the highest."""
    ones = (jax.tree.map(np.ones_like, zero_model(shape, rank, bool)) for rank in ranks)
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *(with_rank(model, ranks[-1]) for model in ones))


def _of_variant(
    samples: Batch,
    task: Task,
    is_likelihood: Flag,
    start: Start,
    effort: Effort,
    ranks: Sequence[Rank],
    plan: PriorPlan,
) -> Table:
    response = task.in_variant(is_likelihood, plan.classes)
    softened = response._replace(loss=response.loss._softened(jnp.where(effort.is_final, 0, task.softening)))
    rows, in_use = task.rows()
    # One Newton step solves a vector's least squares.
    is_exact = (samples.ndim == 2) & (~is_likelihood if plan.classes else response.loss._constant_curvature)
    # No factor has zeros or runs here, so both kinds of BIC count the same parameters.
    shape = joint_shape(plan.shape, response.outputs, plan.output_mode)
    parameters = jnp.array([[bic.parameter_count(shape, rank)] * 2 for rank in ranks])
    masks = _masks(start.estimates.model.shape, ranks)
    untried = unscored(task, -1, None, start.estimates, plan.recorded)

    def opening(rank_index: Count, best: Point) -> Walk:
        """Each rank starts afresh, a step above the strength of the rank below, if that one has helped."""
        is_lowest = rank_index == start.lowest
        is_wanted = (is_lowest | (best.is_scored & (rank_index == best.rank_index + 1))) & (rank_index <= start.highest)
        model = jax.tree.map(lambda leaf, mask: leaf * mask[rank_index], start.estimates.model, masks)
        path = Path(
            origin=untried._replace(rank_index=rank_index, estimates=start.estimates._replace(model=model)),
            strength=jnp.where(is_lowest, start.strength, STEP * best.strength),
            factor=1 / STEP,
            points=is_wanted * jnp.where(effort.is_final, 1, POINTS),
            patience=_PATIENCE,
            slight=slight_gain(task, is_likelihood),
            cliff=-np.inf,
            margin=_RANK_MARGIN,
        )
        return begun(path)

    def fit(last: Point, strength: Scalar) -> Point:
        """Each row sweeps on from its own estimate, so that no fold learns from its held-out samples."""

        def fit_row(weights: Array, origin: Estimate, sweeps: Count) -> tuple[Estimate, Array]:
            of_row = softened._replace(weights=weights)
            problem = shrunk_problem(samples.shape[1:], of_row, origin, strength, sweeps, effort.tol)
            state, history = schedule.solved(samples, task.columns, jax.tree.map(jnp.asarray, problem), plan.recorded)
            return state.progress.estimate, history

        ranking = jnp.where(is_exact, 1, jnp.where(last.is_scored, _LATER_SWEEPS, effort.max_sweeps))
        is_last_row = jnp.arange(len(rows)) == len(rows) - 1
        sweeps = jnp.where(effort.is_final, is_last_row * effort.max_sweeps, in_use * ranking)
        estimates, histories = map_fits(fit_row, rows, last.estimates, sweeps)
        point = last._replace(strength=strength, estimates=estimates, history=histories[-1])
        return scored(point, task, response, parameters[last.rank_index])

    table = empty_table(untried._replace(strength=start.strength), len(ranks) * POINTS)
    return tabulate(table, jnp.arange(len(ranks), dtype=jnp.int32), opening, fit, plan.criterion)


@functools.partial(quick_jit, static_argnames="plan")
def fit_table(
    samples: Batch, components: Matrix | None, task: Task, start: Start, effort: Effort, plan: PriorPlan
) -> Table:
    """The low-rank candidates' table. Given `components`, that of the full-rank model, which is a vector in those."""
    samples, components, task, start, effort = lax.stop_gradient((samples, components, task, start, effort))
    ranks = plan.ranks
    if components is not None:
        samples, ranks = samples.reshape(len(samples), -1) @ components, (1,)
    return map_fits(
        lambda is_likelihood, start: _of_variant(samples, task, is_likelihood, start, effort, ranks, plan),
        jnp.arange(plan.variants) > 0,
        start,
    )
