"""Minimise over one block by rounds. A long block takes them on working sets, for as long as those serve."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..tensor.looping import select
from ..tensor.shapes import Count, Flag, Scalar
from . import rho, working_set
from .admm import each
from .block import Block, Point, negligible, rounding_error
from .columns import along
from .one_round import Memory, Outcome, Round, before_first_round, next_round
from .subproblem import Constants, constants_of, images, mean_curvatures
from .terms import difference, identity

# A block of a sweep leaves its working set once a round adds less than this part to what the rounds have gained.
_SERVED = 0.03
# Small jumps on their way out may fill a set. It is given up after so many rounds in a row that fill it or stall.
_FAILURES = 8
# The most rounds on sets for a block of a sweep that starts again from zero.
_ROUNDS_FROM_ZERO = 60


def minimise(block: Block, point: Point, memory: Memory, tol: Scalar, max_rounds: int, exact: bool) -> Outcome:
    """Run rounds until the block has converged.

    Unless it must be `exact`, it stops sooner: after its first descent, or once working sets add little to theirs.
    """
    constants = constants_of(block, point.x)
    start = before_first_round(block, point, _without_dead(memory, block, constants, point))
    if working_set.is_possible(block):
        return _minimise_long(block, constants, start, tol, max_rounds, exact)

    def unfinished(state: Round) -> Flag:
        goes_on = ~state.outcome.converged & (exact | ~state.descended)
        return goes_on & jnp.isfinite(start.value) & (state.outcome.rounds < max_rounds)

    def advance(state: Round) -> Round:
        return next_round(block, constants, tol, exact, on_set=False, old=state)

    return lax.while_loop(unfinished, advance, start).outcome


def _without_dead(memory: Memory, block: Block, constants: Constants, point: Point) -> Memory:
    """A dead component has no curvature, so ADMM would never work off the duals that it had in life."""
    is_alive = (mean_curvatures(constants, block.response.weights, point) > 0) | point.x.any(1, keepdims=True)
    duals = list(memory.dual)
    for index, term in enumerate(block.terms.split):
        if term.operator in (identity, difference):
            duals[index] *= is_alive
    return memory._replace(dual=tuple(duals))


class _Course(NamedTuple):
    """A long block's rounds so far: the `latest`, the `failures` of sets in a row, and the most rounds it may have."""

    latest: Round
    on_set: Flag
    failures: Count
    most_rounds: Count
    goes_on: Flag


def _with_first_gains(state: Round, block: Block, pace: rho.Pace, wanted: Flag) -> Round:
    point, memory = state.outcome.point, state.outcome.memory
    anchors = images(point.x, point.eta, block.terms, block.response)
    gains = select(wanted, each(lambda anchor: rho.first_gain(anchor, pace), anchors), memory.gain)
    return state._replace(outcome=state.outcome._replace(memory=memory._replace(gain=gains)))


def _minimise_long(
    block: Block, constants: Constants, start: Round, tol: Scalar, max_rounds: int, exact: bool
) -> Outcome:
    """On working sets, for as long as they have room and get on. After that, on all the entries.

    | a block that is                | begins                     | and gives up its sets if                     |
    | sparse enough for a set        | on sets, where it is       | they stay full, or stall although `exact`    |
    | too dense, but may be sparse   | on sets, from zero         | they do so, or it ends above where it was    |
    | crowded, or without any kink   | on all the entries         |                                              |
    """
    origin, was_crowded = start.outcome.point, start.outcome.memory.crowded
    is_dense = ~working_set.has_room(block, origin.x)
    tries_sets = working_set.may_be_sparse(block) & ~(is_dense & was_crowded)
    # Entries that are all different, as a start leaves them, are quicker to build up from zero than to merge.
    from_zero = tries_sets & is_dense
    zero = Point(x=0 * origin.x, level=origin.level, eta=along(block.columns, origin.level))
    ceiling = start.value + rounding_error(block.response, origin.eta, start.value)
    slight = _SERVED * negligible(block, origin, tol)[0]

    def advance(course: _Course) -> _Course:
        old, on_set = course.latest, course.on_set
        # Only the gains that a crowded block has learned on all its entries still suit it.
        resets_gains = old.is_fresh & (tries_sets | ~was_crowded)
        old = _with_first_gains(old, block, rho.pace_of(on_set, exact), resets_gains)
        new = next_round(block, constants, tol, exact, on_set, old)
        point, _, _, rounds, converged = new.outcome

        # A block that began again from zero is behind until it is as low as its origin, to which it may return.
        is_behind = from_zero & ~(new.value <= ceiling)
        is_stuck = is_behind & (converged | (rounds >= course.most_rounds))
        is_full = on_set & ~working_set.has_room(block, point.x)
        failures = jnp.where(is_full | (exact & ~new.descended), course.failures + 1, 0)
        gives_up = on_set & ((failures >= _FAILURES) | is_stuck)

        point = select(gives_up & is_behind, origin, point)
        converged &= ~is_full & ~gives_up
        has_served = abs(new.change) < _SERVED * (start.value - new.value) + slight
        is_enough = jnp.where(on_set, has_served & ~is_behind & ~is_full & ~gives_up, new.descended)
        most_rounds = jnp.where(gives_up, rounds + max_rounds, course.most_rounds)
        return _Course(
            latest=new._replace(outcome=new.outcome._replace(point=point, converged=converged), is_fresh=gives_up),
            on_set=on_set & ~gives_up,
            failures=failures,
            most_rounds=most_rounds,
            goes_on=~converged & (exact | ~is_enough) & (rounds < most_rounds),
        )

    # A round on a set has half the steps of one on all the entries.
    most_on_sets = jnp.maximum(2 * max_rounds, from_zero * _ROUNDS_FROM_ZERO)
    first = _Course(
        latest=start._replace(outcome=start.outcome._replace(point=select(from_zero, zero, origin))),
        on_set=tries_sets,
        failures=jnp.int32(0),
        most_rounds=jnp.where(tries_sets, most_on_sets, max_rounds).astype(jnp.int32),
        goes_on=jnp.isfinite(start.value),
    )
    end = lax.while_loop(lambda course: course.goes_on, advance, first)
    # Annealing tries no set, and says nothing of the solution.
    outcome, is_crowded = end.latest.outcome, jnp.where(tries_sets, ~end.on_set, was_crowded)
    return outcome._replace(memory=outcome.memory._replace(crowded=is_crowded))
