"""Minimise over one block by rounds: a Newton model of the loss, ADMM on it, then a step that must not climb."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..tensor.looping import select
from ..tensor.shapes import Count, Flag, Rows, Scalar
from . import admm, rho, working_set
from .admm import Iterate, Splits, each
from .block import (
    Block,
    Point,
    backtrack,
    feasible,
    negligible,
    negligible_change,
    resolution,
    rounding_error,
    step_size,
)
from .columns import along
from .losses import Response
from .runs import with_structure
from .subproblem import Constants, Subproblem, constants_of, images, mean_curvatures, subproblem
from .terms import Terms, difference, identity

# A block of a sweep leaves its working set once a round adds less than this part to what the rounds have gained.
_SERVED = 0.03
# Small jumps on their way out may fill a set. It is given up after so many rounds in a row that fill it or stall.
_FAILURES = 8
# The most rounds on sets for a block of a sweep that starts again from zero.
_ROUNDS_FROM_ZERO = 60


class Memory(NamedTuple):
    """What ADMM carries from one solve of a block to the next, and whether the block has outgrown its working set."""

    dual: Splits
    gain: Splits
    crowded: Flag


class Outcome(NamedTuple):
    point: Point
    memory: Memory
    iterations: Count
    rounds: Count
    converged: Flag


class _Round(NamedTuple):
    """What a round leaves to the next.

    Parameters
    ----------
    value, change : the objective, and what the round's proposal would have added to it
    damping, stalls : that of the factorisation, and how many rounds in a row have cast doubt on it
    is_fresh : whether ADMM is to begin anew from the point
    failures : how many rounds in a row a working set has failed in
    """

    outcome: Outcome
    z: Splits
    value: Scalar
    change: Scalar
    descended: Flag
    damping: Scalar
    stalls: Count
    is_fresh: Flag
    failures: Count


def fresh_memory(x: Rows, terms: Terms, response: Response) -> Memory:
    zeros = each(jnp.zeros_like, images(x, response.y, terms, response))
    gains = tuple(rho.first_gain(zero, rho.ON_ENTRIES) for zero in zeros)
    return Memory(dual=zeros, gain=gains, crowded=jnp.asarray(False))


def _between(start: Point, end: Point, length: Scalar) -> Point:
    return jax.tree.map(
        lambda a, b: jnp.where(length == 1, b, jnp.where(length > 0, a + length * (b - a), a)), start, end
    )


def _step_length(block: Block, point: Point, target: Point, value: Scalar, change: Scalar, noise: Scalar) -> Scalar:
    response = block.response
    length = (change <= noise).astype(value.dtype)
    if response.loss._constant_curvature or response.loss._split:
        return length
    # A shortened step loses exact zeros, so take one only where the Newton model is what failed.
    shift = target.eta - point.eta
    predicted = (response.gradient(point.eta) * shift + response.step_curvature(point.eta) * shift**2 / 2).sum()
    predicted += block.terms.value(target.x) - block.terms.value(point.x)
    at_fault = (length == 0) & (predicted < -noise)
    shortened = backtrack(lambda length: block.objective(_between(point, target, length)), value, at_fault)
    return jnp.where(at_fault, shortened, length)


def _first_iterate(problem: Subproblem, ball: Flag, on_set: Flag | bool, old: _Round) -> Iterate:
    """ADMM goes on where the last round left it, or else from the point, with duals that agree with that."""
    z, duals = [], []
    for index, (split, last, dual) in enumerate(zip(problem.splits, old.z, old.outcome.memory.dual, strict=True)):
        agreeing = split.term._agreeing(split.anchor, dual)
        if index == 0:
            # The ball's multiplier is part of the first dual.
            agreeing = jnp.where(ball, dual, agreeing)
        z.append(jnp.where(old.is_fresh, split.anchor, last))
        duals.append(jnp.where(old.is_fresh, agreeing, dual))
    if (runs := problem.working_set) is not None:
        # An entry that is asleep is held against its slope.
        first = problem.splits[0]
        duals[0] = jnp.where(on_set & runs.asleep, first.term._agreeing(first.anchor, -runs.slope), duals[0])
    return Iterate(tuple(z), tuple(duals), image=tuple(z))


def _round(block: Block, constants: Constants, tol: Scalar, exact: bool, on_set: Flag | bool, old: _Round) -> _Round:
    point, memory = old.outcome.point, old.outcome.memory
    value, (enough, size) = block.objective(point), negligible(block, point, tol)
    noise, pace = rounding_error(block.response, point.eta, value), rho.pace_of(on_set, exact)

    problem = subproblem(block, constants, point, memory.gain, old.damping, on_set)
    first = _first_iterate(problem, block.ball, on_set, old)
    run = admm.iterate(problem.splits, block.ball, problem.update, first, enough / 30, pace.steps)
    z, dual, image = run.state
    held = each(lambda split, z, dual: split.term._held(z, dual, split.rho), problem.splits, z, dual)
    x = feasible(with_structure(jnp.where(on_set, image[0], z[0]), block.terms, held, z), block.terms, block.ball)
    target = problem.proposal(point, run.state, x)
    change = block.objective(target) - value
    length = _step_length(block, point, target, value, change, noise)

    # In a sweep, the rounding of each new design leaves a block something to gain, so the sweep judges gains itself.
    unsettled = abs(change) if exact else change
    blur = resolution(block, point.x) * (on_set | block.stable)
    is_still = (run.residual <= enough + blur) & (step_size(block, point, target) <= enough + blur)
    # Where rounding x moves the objective the most, the steps never settle, and their gains must tell.
    is_still |= (blur > noise) & (old.outcome.rounds > 1) & (abs(change) <= blur)
    converged = (
        is_still
        & (admm.drift(problem.splits, run) <= jnp.sqrt(enough) * jnp.sqrt(size) / 2 + enough)
        & (unsettled <= negligible_change(block.response, block.terms.split, enough, size) + noise + blur)
    )

    broken = ~jnp.isfinite(run.residual)
    z, dual = select(broken, (first.z, first.dual), (z, dual))
    has_sagged = (run.steps == pace.steps) & (length == 0)
    gain = each(
        lambda split, gain, held: rho.next_gain(split.term, gain, held, has_sagged, pace),
        problem.splits,
        memory.gain,
        held,
    )
    if (runs := problem.working_set) is not None:
        # What lies outside this set will be new to a later one.
        gain = each(
            lambda split, gain: jnp.where(on_set & ~runs.can_change(split.term), pace.first_held, gain),
            problem.splits,
            gain,
        )
    # A model that is solved at once and still climbs, round after round, has a spoilt factorisation.
    stalls = jnp.where((length == 0) & (run.steps <= 2), old.stalls + 1, 0)

    outcome = Outcome(
        _between(point, target, length),
        memory._replace(dual=dual, gain=gain),
        iterations=old.outcome.iterations + run.steps,
        rounds=old.outcome.rounds + 1,
        converged=converged,
    )
    return _Round(
        outcome,
        z=z,
        value=value + jnp.where(length == 1, change, 0),
        change=change,
        descended=length > 0,
        damping=old.damping * jnp.where(broken | (stalls > 2), 4, 1),
        stalls=stalls,
        is_fresh=jnp.asarray(False),
        failures=old.failures,
    )


def _without_dead(memory: Memory, block: Block, constants: Constants, point: Point) -> Memory:
    """A dead component has no curvature, so ADMM would never work off the duals that it had in life."""
    is_alive = (mean_curvatures(constants, block.response.weights, point) > 0) | point.x.any(1, keepdims=True)
    duals = list(memory.dual)
    for index, term in enumerate(block.terms.split):
        if term.operator in (identity, difference):
            duals[index] *= is_alive
    return memory._replace(dual=tuple(duals))


def _opening(block: Block, point: Point, memory: Memory) -> _Round:
    value, no, none = block.objective(point), jnp.asarray(False), jnp.int32(0)
    return _Round(
        Outcome(point, memory, iterations=none, rounds=none, converged=no),
        z=memory.dual,
        value=value,
        change=jnp.full_like(value, jnp.inf),
        descended=no,
        damping=jnp.ones_like(value),
        stalls=none,
        is_fresh=~no,
        failures=none,
    )


def _with_first_gains(state: _Round, block: Block, pace: rho.Pace, wanted: Flag) -> _Round:
    outcome = state.outcome
    anchors = images(outcome.point.x, outcome.point.eta, block.terms, block.response)
    gains = each(
        lambda anchor, gain: jnp.where(wanted, rho.first_gain(anchor, pace), gain), anchors, outcome.memory.gain
    )
    return state._replace(outcome=outcome._replace(memory=outcome.memory._replace(gain=gains)))


def _minimise_long(
    block: Block, constants: Constants, start: _Round, tol: Scalar, max_rounds: int, exact: bool
) -> Outcome:
    """On working sets, for as long as they have room and get on. After that, on all the entries."""
    origin, crowded = start.outcome.point, start.outcome.memory.crowded
    # Entries that are all different, as a start leaves them, are quicker to build up from zero than to merge.
    is_dense = ~working_set.has_room(block, origin.x)
    may_be_sparse = working_set.may_be_sparse(block)
    tries_sets = may_be_sparse & ~(is_dense & crowded)
    from_zero = tries_sets & is_dense
    zero = Point(x=0 * origin.x, level=origin.level, eta=along(block.columns, origin.level))
    ceiling = start.value + rounding_error(block.response, origin.eta, start.value)
    slight = negligible(block, origin, tol)[0] * _SERVED
    # A round on a set has half the steps of one on all the entries.
    most_on_sets = jnp.maximum(2 * max_rounds, from_zero * _ROUNDS_FROM_ZERO)

    def is_on_set(state: _Round) -> Flag:
        return state.failures < _FAILURES

    def advance(carry: tuple[_Round, Count, Flag]) -> tuple[_Round, Count, Flag]:
        old, last_round, _ = carry
        on_set = is_on_set(old)
        old = _with_first_gains(old, block, rho.pace_of(on_set, exact), old.is_fresh & (tries_sets | ~crowded))
        new = _round(block, constants, tol, exact, on_set, old)
        outcome = new.outcome

        is_behind = from_zero & ~(new.value <= ceiling)
        is_full = ~working_set.has_room(block, outcome.point.x)
        failures = jnp.where(is_full | (exact & ~new.descended), old.failures + 1, 0)
        is_stuck = is_behind & (outcome.converged | (outcome.rounds >= last_round))
        gives_up = on_set & ((failures >= _FAILURES) | is_stuck)
        outcome = outcome._replace(
            point=select(gives_up & is_behind, origin, outcome.point),
            converged=outcome.converged & ~(on_set & is_full) & ~gives_up,
        )
        new = new._replace(
            outcome=outcome, is_fresh=gives_up, failures=jnp.where(on_set & ~gives_up, failures, _FAILURES)
        )

        has_served = abs(new.change) < _SERVED * (start.value - new.value) + slight
        is_enough = jnp.where(on_set, has_served & ~is_behind & ~is_full & ~gives_up, new.descended)
        last_round = jnp.where(gives_up, outcome.rounds + max_rounds, last_round)
        return new, last_round, ~outcome.converged & (exact | ~is_enough) & (outcome.rounds < last_round)

    first = start._replace(
        outcome=start.outcome._replace(point=select(from_zero, zero, origin)),
        failures=jnp.where(tries_sets, 0, _FAILURES).astype(jnp.int32),
    )
    last_round = jnp.where(tries_sets, most_on_sets, max_rounds).astype(jnp.int32)
    end, _, _ = lax.while_loop(lambda carry: carry[2], advance, (first, last_round, jnp.isfinite(start.value)))
    # Annealing tries no set, and says nothing of the solution.
    memory = end.outcome.memory._replace(crowded=jnp.where(tries_sets, ~is_on_set(end), crowded))
    return end.outcome._replace(memory=memory)


def minimise(block: Block, point: Point, memory: Memory, tol: Scalar, max_rounds: Count | int, exact: bool) -> Outcome:
    """Run rounds until the block has converged or, unless `exact`, until it has gained most of what it can."""
    constants = constants_of(block, point.x)
    start = _opening(block, point, _without_dead(memory, block, constants, point))
    if working_set.is_possible(block):
        return _minimise_long(block, constants, start, tol, max_rounds, exact)

    def unfinished(state: _Round) -> Array:
        goes_on = ~state.outcome.converged & (exact | ~state.descended)
        return goes_on & jnp.isfinite(start.value) & (state.outcome.rounds < max_rounds)

    return lax.while_loop(unfinished, lambda state: _round(block, constants, tol, exact, False, state), start).outcome
