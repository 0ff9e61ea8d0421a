"""The table of fits: each candidate, along a path of strengths, under each row of weights.

In the priors' basis every block is quadratic, and a ridge shrinks whole components. Unlike a ridge on each factor,
it has one best strength for any scale of y, and under it no component collapses.

    for each variant, climb the ranks:  for each rank, walk a path:  for each strength, fit every row
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float, Int

from ..solve import Estimate, Response, schedule
from ..solve.penalty import shrinkage_terms
from ..tensor.compiling import either, map_fits, quick_jit
from ..tensor.models import Model, Rank, rank_of, with_rank, zero_model
from ..tensor.outputs import joint_shape
from ..tensor.shapes import Batch, Count, Flag, FoldWeights, Matrix, Scalar, Unpenalised
from . import bic
from .plan import Plan
from .scores import Scores, is_better
from .task import Task

# A path has at most so many points, this many times apart.
POINTS = 11
STEP = 3.0
# It ends after so many points that do not gain this part of the loss. One that loses the second part counts twice.
_PATIENCE = 2
_PLATEAU = 1e-3
_CLIFF = 1e-2
# Separable classes would reward any weakening, by ever less. A gain must be worth this part of one wrong sample.
_SLIGHT = 1e-3
# A higher rank must gain so many standard errors, and this part of the loss.
_RANK_MARGIN = 0.5
_RANK_GAIN = 0.01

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

    @classmethod
    def final(cls, tol: Scalar, max_sweeps: int) -> "Effort":
        return cls(np.True_, tol, np.int32(min(max_sweeps, np.iinfo(np.int32).max)))


class Point(NamedTuple):
    """A candidate at one strength. Its `rank_index` is -1 if nothing was tried.

    `estimates` has a row for each fold, and a last one of all the samples. `total` and `history` are that row's
    training loss and objectives.
    """

    rank_index: Count
    strength: Scalar
    estimates: Estimate
    scores: Scores
    total: Scalar
    history: Float[Array, " recorded"]


class Log(NamedTuple):
    """What is kept of every point, on axes of ranks and of points. A point that was not tried is NaN."""

    strength: Array
    scores: Scores
    total: Array


class Table(NamedTuple):
    """The best point at the lowest rank that is about as good as any, and the log of all points.

    Every array has a first axis of variants.
    """

    best: Point
    log: Log


def fit_rows(
    samples: Batch,
    columns: Unpenalised,
    response: Response,
    rows: FoldWeights,
    origins: Estimate,
    strength: Scalar,
    sweeps: Int[Array, " rows"],
    tol: Scalar,
    recorded: int = 1,
) -> tuple[Estimate, Float[Array, "rows recorded"]]:
    """Each row sweeps on from its own estimate, with no warm-up, so that no fold learns from its held-out samples."""

    def fit_row(weights: Array, origin: Estimate, sweeps: Count) -> tuple[Estimate, Array]:
        terms = shrinkage_terms(samples.shape[1:], rank_of(origin.model), samples.dtype, response.loss)
        problem = schedule.Problem(response._replace(weights=weights), terms, origin, sweeps, tol, shrinkage=strength)
        state, history = schedule.solved(samples, columns, jax.tree.map(jnp.asarray, problem), recorded)
        return state.progress.estimate, history

    return map_fits(fit_row, rows, origins, sweeps)


class _Walk(NamedTuple):
    """A path under way: the next point has this `strength` and starts from these `origins`."""

    best: Point
    log: Log
    points: Count
    misses: Count
    factor: Scalar
    strength: Scalar
    origins: Estimate


def _walk(fit: Callable[[Scalar, Estimate, Flag], Point], first: _Walk, points: Count, slight: Scalar) -> _Walk:
    """Weaken the ridge while that helps. If it never does, turn round and strengthen it."""

    def step(walk: _Walk) -> _Walk:
        is_first = walk.points == 0
        point = fit(walk.strength, walk.origins, is_first)
        least = walk.best.scores.loss
        gain = least - point.scores.loss
        recovers = jnp.isinf(least) & jnp.isfinite(point.scores.loss)
        helps = is_first | recovers | (gain > jnp.maximum(_PLATEAU * abs(least), slight))
        best = either(helps, point, walk.best)
        misses = jnp.where(helps, 0, walk.misses + jnp.where(gain < -_CLIFF * abs(least), 2, 1))

        turns = (misses >= _PATIENCE) & (walk.factor < 1) & (best.strength == first.strength)
        factor = jnp.where(turns, STEP, walk.factor)
        entry = Log(point.strength, point.scores, point.total)
        return _Walk(
            best=best,
            log=jax.tree.map(lambda log, new: log.at[walk.points].set(new), walk.log, entry),
            points=walk.points + 1,
            misses=jnp.where(turns, 0, misses),
            factor=factor,
            strength=factor * jnp.where(turns, best.strength, walk.strength),
            origins=either(turns, best.estimates, point.estimates),
        )

    return lax.while_loop(lambda walk: (walk.points < points) & (walk.misses < _PATIENCE), step, first)


def _masks(shape: tuple[int, ...], ranks: Sequence[Rank]) -> Model:
    """For each rank, ones on the entries that it has, among those of the highest."""
    ones = (jax.tree.map(np.ones_like, zero_model(shape, rank, bool)) for rank in ranks)
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *(with_rank(model, ranks[-1]) for model in ones))


def _is_worth_its_rank(higher: Point, lower: Point, response: Response, ranks: Sequence[Rank], plan: Plan) -> Flag:
    if plan.criterion == "cv":
        return is_better(higher.scores, lower.scores, _RANK_MARGIN, _RANK_GAIN)
    # No factor has zeros or runs here, so both kinds of BIC count the same parameters.
    shape = joint_shape(plan.shape, response.outputs, plan.output_mode)
    counts = jnp.array([bic.parameter_count(zero_model(shape, rank, bool)) for rank in ranks])
    return bic.bic(response, higher.total, counts[higher.rank_index]) < bic.bic(
        response, lower.total, counts[lower.rank_index]
    )


def _climb(
    samples: Batch, task: Task, is_likelihood: Flag, start: Start, effort: Effort, ranks: Sequence[Rank], plan: Plan
) -> Table:
    """One variant's table: a path at each rank, until a higher one no longer helps."""
    response = task.in_variant(is_likelihood, plan)
    fitted = response._replace(loss=response.loss._softened(jnp.where(effort.is_final, 0, task.softening)))
    rows, in_use = task.rows()
    # One Newton step solves a vector's least squares.
    is_exact = (samples.ndim == 2) & (~is_likelihood if plan.classes else response.loss._constant_curvature)

    def fit(rank: Count, strength: Scalar, origins: Estimate, is_first: Flag) -> Point:
        ranking = jnp.where(is_exact, 1, jnp.where(is_first, effort.max_sweeps, _LATER_SWEEPS))
        is_last_row = jnp.arange(len(rows)) == len(rows) - 1
        sweeps = jnp.where(effort.is_final, is_last_row * effort.max_sweeps, in_use * ranking)
        estimates, histories = fit_rows(
            samples, task.columns, fitted, rows, origins, strength, sweeps, effort.tol, plan.recorded
        )
        scores = task.scored(estimates.eta[:-1], response)
        return Point(rank, strength, estimates, scores, response.total(estimates.eta[-1]), histories[-1])

    nan = jnp.full_like(start.strength, jnp.nan)
    unscored = jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), jax.eval_shape(task.scored, response.y))
    untried = Point(jnp.int32(-1), start.strength, start.estimates, unscored, nan, jnp.full(plan.recorded, nan))
    no_path = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (POINTS, *leaf.shape)), Log(nan, unscored, nan))
    masks = _masks(start.estimates.model.shape, ranks)

    def walk_at(rank: Count, strength: Scalar) -> _Walk:
        model = jax.tree.map(lambda leaf, mask: leaf * mask[rank], start.estimates.model, masks)
        zero, weaker = jnp.int32(0), jnp.full_like(strength, 1 / STEP)
        first = _Walk(untried, no_path, zero, zero, weaker, strength, start.estimates._replace(model=model))
        slight = is_likelihood * _SLIGHT / response.weights.sum()
        return _walk(functools.partial(fit, rank), first, jnp.where(effort.is_final, 1, POINTS), slight)

    def next_rank(carry: tuple[Count, Table]) -> tuple[Count, Table]:
        rank, (best, log) = carry
        is_lowest = rank == start.lowest
        path = walk_at(rank, jnp.where(is_lowest, start.strength, STEP * best.strength))
        helps = is_lowest | _is_worth_its_rank(path.best, best, response, ranks, plan)
        log = jax.tree.map(lambda log, new: log.at[rank].set(new), log, path.log)
        return jnp.where(helps, rank + 1, len(ranks)), Table(either(helps, path.best, best), log)

    empty = Table(untried, jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(ranks), *leaf.shape)), no_path))
    return lax.while_loop(lambda carry: carry[0] <= start.highest, next_rank, (start.lowest, empty))[1]


@functools.partial(quick_jit, static_argnames="plan", small=schedule.UNSHARED)
def fit_table(samples: Batch, components: Matrix | None, task: Task, start: Start, effort: Effort, plan: Plan) -> Table:
    """The low-rank candidates' table. Given `components`, that of the full-rank model, which is a vector in those."""
    samples, components, task, start, effort = lax.stop_gradient((samples, components, task, start, effort))
    ranks = plan.ranks
    if components is not None:
        samples, ranks = samples.reshape(len(samples), -1) @ components, (1,)
    return map_fits(
        lambda is_likelihood, start: _climb(samples, task, is_likelihood, start, effort, ranks, plan),
        jnp.arange(plan.variants) > 0,
        start,
    )
