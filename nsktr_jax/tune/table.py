"""The table of fits, and the one rule that chooses from it. Learned priors and families both fill it.

    for each candidate:         a rank and a kind of penalty
        for each point:         along a path of strengths, while that helps
            for each row:       a fold's training samples, and last all the samples
                fit

A candidate's best point replaces the best so far if it is better by a margin. So the simplest candidate that is
about as good as any stands.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..solve import Estimate, Response
from ..tensor.compiling import RUN_ONCE, quick_jit
from ..tensor.looping import either, in_turn, repeat
from ..tensor.shapes import Count, Flag, Scalar
from .bic import CRITERIA, bic
from .scores import Margin, Scores, is_better
from .task import Task

# A path has at most so many points.
POINTS = 11
# A point helps if it gains this part of the loss. One that loses the second part is a cliff, and counts as two misses.
_PLATEAU = 1e-3
_CLIFF = 1e-2
# Separable classes would reward any weakening, by ever less. A gain must be worth this part of one wrong sample.
_SLIGHT = 1e-3


class Point(NamedTuple):
    """A candidate at one strength. Until it is scored, its loss is NaN.

    Parameters
    ----------
    rank_index : -1 if nothing was tried
    setting : whatever else its kind of candidate needs to know
    estimates : a row for each fold, and a last one of all the samples
    bic, history : the last row's two BICs, and its objective after each sweep
    is_sparse : whether its factors have few distinct values, for their entries and for the samples
    place : its row in the log
    ends_path : whether its path was cut off here, so that a better strength may lie beyond
    """

    rank_index: Count
    strength: Scalar
    setting: Any
    estimates: Estimate
    scores: Scores
    bic: Float[Array, " 2"]
    history: Float[Array, " recorded"]
    is_sparse: Flag
    place: Count
    ends_path: Flag

    @property
    def is_scored(self) -> Flag:
        return ~jnp.isnan(self.scores.loss)


class Table(NamedTuple):
    """The best point, and a log of the first `count` points that were tried, without their larger arrays."""

    best: Point
    log: Point
    count: Count


class Path(NamedTuple):
    """How a candidate is tried.

    Parameters
    ----------
    origin : what its first fit starts from. If that is scored, it is also the point to beat.
    strength, factor : that of the first point, and what each step multiplies it by
    points, patience : the most points, which is 0 to skip the candidate; and the most misses in a row
    slight, cliff : a gain that is not worth going on for, and the standard errors that a cliff must lose too
    margin : what its best point must gain to replace the table's
    """

    origin: Point
    strength: Scalar
    factor: Scalar
    points: Count
    patience: Count
    slight: Scalar
    cliff: Scalar
    margin: Margin


class Walk(NamedTuple):
    """A path under way. It may turn round once, unless it has gained."""

    path: Path
    best: Point
    last: Point
    misses: Count
    may_turn: Flag
    goes_on: Flag


def begun(path: Path) -> Walk:
    dtype = path.origin.strength.dtype
    path = path._replace(
        points=jnp.int32(path.points),
        patience=jnp.int32(path.patience),
        margin=Margin(*(jnp.asarray(part, dtype) for part in path.margin)),
        strength=jnp.asarray(path.strength, dtype),
        factor=jnp.asarray(path.factor, dtype),
        slight=jnp.asarray(path.slight, dtype),
        cliff=jnp.asarray(path.cliff, dtype),
    )
    return Walk(path, path.origin, path.origin, misses=jnp.int32(0), may_turn=jnp.array(True), goes_on=path.points > 0)


def slight_gain(task: Task, is_likelihood: Flag) -> Scalar:
    return is_likelihood * _SLIGHT / (task.response.weights > 0).sum()


def unscored(task: Task, rank_index: Any, setting: Any, estimates: Estimate, recorded: int = 1) -> Point:
    nan = jnp.full((), jnp.nan, task.unit.dtype)
    scores = jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), jax.eval_shape(task.scored, task.response.y))
    return Point(
        rank_index=jnp.int32(rank_index),
        strength=nan,
        setting=setting,
        estimates=estimates,
        scores=scores,
        bic=jnp.full(2, nan),
        history=jnp.full(recorded, nan),
        is_sparse=jnp.array(False),
        place=jnp.int32(-1),
        ends_path=jnp.array(False),
    )


def scored(point: Point, task: Task, response: Response, parameters: Array) -> Point:
    """With the scores of its estimates, given the last row's two counts of parameters."""
    eta = point.estimates.eta
    criteria = bic(response, response.total(eta[-1]), parameters, task.unit)
    return point._replace(scores=task.scored(eta[:-1], response), bic=criteria)


def _entry(point: Point) -> Any:
    return point._replace(estimates=None, history=None, scores=point.scores._replace(by_group=None))  # type: ignore[arg-type]


def empty_table(untried: Point, most_points: int) -> Table:
    log = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (most_points, *leaf.shape)), _entry(untried))
    return Table(untried._replace(rank_index=jnp.int32(-1)), log, count=jnp.int32(0))


# For the small programs between two fits, which take longer to optimise than to run.
bookkeeping = functools.partial(quick_jit, plain=RUN_ONCE)


@bookkeeping
def logged(table: Table, point: Point) -> tuple[Table, Point]:
    """The table with the point in its log, and the point with its place there."""
    point = point._replace(place=table.count)
    log = jax.tree.map(lambda column, new: column.at[table.count].set(new), table.log, _entry(point))
    return table._replace(log=log, count=table.count + point.is_scored), point


@bookkeeping
def _walked(table: Table, walk: Walk, point: Point) -> tuple[Table, Walk]:
    """Weaken the penalty while that helps. If it never does, turn round and strengthen it."""
    path, least = walk.path, walk.best.scores.loss
    gain = least - point.scores.loss
    gains = gain > jnp.maximum(_PLATEAU * abs(least), path.slight)
    helps = ~walk.best.is_scored | gains | (jnp.isinf(least) & jnp.isfinite(point.scores.loss))
    # On collinear entries, many steps may pass before a sparse fit's next run is worth its cost.
    waits = point.is_sparse & (path.factor < 1) & (gain >= -_CLIFF * abs(least))
    is_cliff = is_better(walk.best.scores, point.scores, Margin(path.cliff, _CLIFF))
    misses = jnp.where(helps, 0, walk.misses + ~waits + is_cliff)

    table, point = logged(table, point._replace(ends_path=(path.points == 1) & walk.best.is_scored))
    best = either(helps, point, walk.best)
    may_turn = walk.may_turn & ~gains
    turns = may_turn & (misses >= path.patience)
    last = either(turns, best, point)
    factor = jnp.where(turns, 1 / path.factor, path.factor)
    # A fit that is not scored has only found the strength at which the path begins.
    path = path._replace(
        strength=jnp.where(point.is_scored, factor, 1) * last.strength,
        factor=factor,
        points=path.points - point.is_scored,
    )
    misses = jnp.where(turns, 0, misses)
    return table, Walk(path, best, last, misses, may_turn & ~turns, (path.points > 0) & (misses < path.patience))


@functools.partial(bookkeeping, static_argnames="criterion")
def judged(table: Table, rival: Point, margin: Margin, criterion: str) -> Table:
    """The table, with the rival as its best point if it is better by the margin. A BIC may judge a higher rank."""
    best = table.best
    wins = is_better(rival.scores, best.scores, margin)
    if criterion in CRITERIA:
        column = CRITERIA.index(criterion)
        wins = jnp.where(rival.rank_index > best.rank_index, rival.bic[column] < best.bic[column], wins)
    return table._replace(best=either(rival.is_scored & (wins | ~best.is_scored), rival, best))


def tabulate(
    table: Table,
    candidates: Any,
    opening: Callable[[Any, Point], Walk],
    fit: Callable[[Point, Scalar], Point],
    criterion: str,
) -> Table:
    """Try a stack of candidates in turn.

    `opening` begins a candidate's path, given the best point so far. `fit` goes on from a point to a new strength.
    """

    def next_point(state: tuple[Table, Walk]) -> tuple[Table, Walk]:
        table, walk = state
        return _walked(table, walk, fit(walk.last, walk.path.strength))

    def next_candidate(table: Table, candidate: Any) -> Table:
        table, walk = repeat(lambda state: state[1].goes_on, next_point, (table, opening(candidate, table.best)))
        return judged(table, walk.best, walk.path.margin, criterion=criterion)

    return in_turn(next_candidate, candidates, table)


def losses_around_best(table: Table, is_alike: Flag | bool = True) -> Float[Array, " points"]:
    """The losses of the points nearest to the best one, from strong to weak, among those of its rank that are alike.

    If there are too few, infinity fills them up.
    """
    log, best = table.log, table.best
    counts = (np.arange(len(log.strength)) < table.count) & (log.rank_index == best.rank_index) & is_alike
    distance = jnp.nan_to_num(abs(jnp.log(log.strength / best.strength)))
    nearest = jnp.argsort(jnp.where(counts, distance, jnp.inf))[:POINTS]
    order = nearest[jnp.argsort(jnp.where(counts, -jnp.nan_to_num(log.strength), jnp.inf)[nearest])]
    return jnp.where(counts, log.scores.loss, jnp.inf)[order]
