"""Minimise over a long block on a working set of its runs (cut pursuit: Landrieu and Obozinski, 2017).

Rounds of ADMM solve for the runs' values. One gradient in all the entries then tells which runs to split or wake.
A solution with more runs than the set holds is found by the same rounds on all the entries.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..tensor.looping import select, when
from ..tensor.shapes import Count, Flag, Rows, Scalar
from . import rounds, runs
from .block import Block, Point, negligible, resolution, rounding_error, step_size
from .columns import along
from .losses import Response
from .rounds import Memory, Outcome
from .terms import Terms

# A set pays for its compilation on a mode of the first length that stands out from the others, or of the second.
_LONG, _VERY_LONG, _STANDS_OUT = 96, 256, 1.5
# This part of the set is always left for new runs.
_SPARE = 1 / 8
# Small jumps that are on their way out may fill a set. If so many in a row are full or stall, sets do not serve.
_FAILURES = 3
# The most rounds on one set, and for a block of a sweep that starts again from zero.
_ROUNDS_PER_SET, _ROUNDS_FROM_ZERO = 12, 60
# A set holds this many times the root of the number of entries. If the samples could support more runs, it holds
# this share of the entries, up to the last number.
_ROOM, _SHARE, _MOST_RUNS = 4, 1 / 14, 1024
# A solution has at most one nonzero run for each sample, and zeros and new runs need room too.
_RUNS_PER_SAMPLE = 1.4


class WorkingSet(NamedTuple):
    """Each entry's priority for the next set, or NaN, and whether the solution has outgrown the set."""

    priority: Float[Array, " entries"]
    crowded: Flag


def fresh_memory(x: Rows, terms: Terms, response: Response, other_lengths: Sequence[int] = ()) -> Memory:
    """That of `rounds`, with a working set if this block should have one."""
    memory, length = rounds.fresh_memory(x, terms, response), terms.length
    is_long = length >= min(_VERY_LONG, max(_LONG, _STANDS_OUT * max(other_lengths, default=0)))
    if not is_long or not runs.can_restrict(terms) or response.loss._split:
        return memory
    unknown = jnp.full(length if runs.is_grouped(terms) else x.size, jnp.nan, x.dtype)
    return memory._replace(working_set=WorkingSet(unknown, crowded=jnp.asarray(False)))


def _capacity(block: Block) -> int:
    length = runs.chain_length(block)
    wanted = max(_ROOM * math.sqrt(length), min(_SHARE * length, _RUNS_PER_SAMPLE * len(block.columns)))
    return min(16 * math.ceil(wanted / 16), length, _MOST_RUNS)


def _has_room(block: Block, x: Rows) -> Flag:
    return runs.needed(block, x).sum(-1).max() <= (1 - _SPARE) * _capacity(block)


def _may_be_sparse(block: Block) -> Flag:
    terms = block.terms
    has_kinks = jnp.stack([term._in_use().any() for term in terms.split]).any() & ~block.ball
    return has_kinks & ~runs.fuses(terms) if runs.is_grouped(terms) else has_kinks


def _on_set(block: Block, old: Outcome, tol: Scalar, max_rounds: Count, exact: bool) -> Outcome:
    """Choose a set, solve on it, and find the next set's priorities."""
    point, memory, capacity = old.point, old.memory, _capacity(block)
    x, priority = point.x, memory.working_set.priority.reshape(-1, runs.chain_length(block))
    kept = runs.chosen(block, x, priority, capacity)
    small = runs.restricted(block, x, kept).stabilised()
    start = point._replace(x=runs.values(kept, block, x))

    small_memory = rounds.set_memory(start.x, small.terms, runs.duals_on_runs(kept, block, x, memory.dual), exact)
    found = rounds.minimise(small, start, small_memory, tol, max_rounds, exact)

    end = found.point._replace(x=kept.spread(found.point.x).reshape(x.shape))
    slope = runs.slope_of(block, end.x, runs.steadied_force(small, found.point))
    memory = memory._replace(
        dual=runs.duals_on_entries(kept, block, memory.dual, found.memory.dual, slope),
        working_set=memory.working_set._replace(priority=runs.priorities(block, end.x, slope).ravel()),
    )
    settled = step_size(small, start, found.point) <= negligible(small, start, tol)[0] + 4 * resolution(small, start.x)
    return Outcome(
        end,
        memory,
        iterations=old.iterations + found.iterations,
        rounds=old.rounds + jnp.maximum(found.rounds, 1),
        converged=found.converged & settled & ~jnp.isnan(priority).any(),
    )


class _Search(NamedTuple):
    """Whether the last set was `informed` by a gradient, and how many sets in a row have filled up or stalled."""

    outcome: Outcome
    informed: Flag
    failures: Count


def minimise(block: Block, point: Point, memory: Memory, tol: Scalar, max_rounds: int, exact: bool) -> Outcome:
    """As `rounds.minimise`."""
    if memory.working_set is None:
        return rounds.minimise(block, point, memory, tol, max_rounds, exact)
    # Entries that are all different, as a start leaves them, are quicker to build up from zero than to merge.
    from_zero, value = ~_has_room(block, point.x), block.objective(point)
    tried = _may_be_sparse(block) & ~(from_zero & memory.working_set.crowded) & jnp.isfinite(value)
    zero = Point(x=0 * point.x, level=point.level, eta=along(block.columns, point.level))
    # A round on a set has half the steps of one on all the entries.
    most = jnp.maximum(2 * max_rounds, from_zero * _ROUNDS_FROM_ZERO)

    def is_behind(reached: Point) -> Flag:
        return from_zero & ~(block.objective(reached) <= value + rounding_error(block.response, point.eta, value))

    def unfinished(search: _Search) -> Flag:
        outcome = search.outcome
        wanted = (
            tried & (exact | is_behind(outcome.point) | ~search.informed) & ~outcome.converged & (outcome.rounds < most)
        )
        return jnp.where(search.failures > 0, search.failures < _FAILURES, wanted)

    def advance(search: _Search) -> _Search:
        informed = ~jnp.isnan(search.outcome.memory.working_set.priority[0])
        outcome = _on_set(block, search.outcome, tol, jnp.minimum(_ROUNDS_PER_SET, max_rounds), exact)
        serves = _has_room(block, outcome.point.x)
        if exact:
            # A set's bold changes of ρ can go round in a circle, which only other blocks would break.
            has_moved = (outcome.point.x != search.outcome.point.x).any()
            serves &= has_moved | outcome.converged | (outcome.rounds - search.outcome.rounds < _ROUNDS_PER_SET)
        return _Search(outcome, informed, failures=jnp.where(serves, 0, search.failures + 1))

    no, none = jnp.asarray(False), jnp.int32(0)
    first = Outcome(select(from_zero, zero, point), memory, iterations=none, rounds=none, converged=no)
    found, _, failures = lax.while_loop(unfinished, advance, _Search(first, informed=no, failures=none))
    is_worse = is_behind(found.point)
    terms, x = block.terms.convex_at(found.point.x).split, found.point.x
    dual = tuple(term._agreeing(term.operator(x), old) for term, old in zip(terms, found.memory.dual, strict=True))
    failed = ~tried | (failures > 0) | is_worse
    # Annealing tries no set, and says nothing of the solution.
    crowded = jnp.where(tried, failed, memory.working_set.crowded)
    memory = found.memory._replace(dual=dual, working_set=found.memory.working_set._replace(crowded=crowded))
    found = found._replace(point=select(is_worse | ~tried, point, found.point), memory=memory)

    def on_all_entries(old: Outcome) -> Outcome:
        new = rounds.minimise(block, old.point, old.memory, tol, max_rounds, exact)
        return new._replace(iterations=old.iterations + new.iterations, rounds=old.rounds + new.rounds)

    return when(failed, on_all_entries, found)
