"""One round on a block: a Newton model of the loss, ADMM on it, and a step that must not climb."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..tensor.looping import select
from ..tensor.shapes import Count, Flag, Rows, Scalar
from . import admm, rho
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
from .losses import Response
from .runs import with_structure
from .subproblem import Constants, Subproblem, images, subproblem
from .terms import Terms

# ADMM goes on until its residual is this part of a negligible step, so that its own error cannot pass for a step.
_ADMM_SHARE = 1 / 30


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


class Round(NamedTuple):
    """What a round leaves to the next.

    Parameters
    ----------
    value : the objective, or a bound on it after a shortened step
    change : what the round's proposal would have added to it
    damping, stalls : that of the factorisation, and how many rounds in a row have cast doubt on it
    is_fresh : whether ADMM is to begin anew from the point
    """

    outcome: Outcome
    z: Splits
    value: Scalar
    change: Scalar
    descended: Flag
    damping: Scalar
    stalls: Count
    is_fresh: Flag


def fresh_memory(x: Rows, terms: Terms, response: Response) -> Memory:
    zeros = each(jnp.zeros_like, images(x, response.y, terms, response))
    gains = tuple(rho.first_gain(zero, rho.ON_ENTRIES) for zero in zeros)
    return Memory(dual=zeros, gain=gains, crowded=jnp.asarray(False))


def before_first_round(block: Block, point: Point, memory: Memory) -> Round:
    value, no, none = block.objective(point), jnp.asarray(False), jnp.int32(0)
    return Round(
        Outcome(point, memory, iterations=none, rounds=none, converged=no),
        # Only its shapes count, since ADMM begins anew.
        z=memory.dual,
        value=value,
        change=jnp.full_like(value, jnp.inf),
        descended=no,
        damping=jnp.ones_like(value),
        stalls=none,
        is_fresh=~no,
    )


def _first_iterate(problem: Subproblem, ball: Flag, on_set: Flag | bool, old: Round) -> Iterate:
    """ADMM goes on where the last round left it, or else from the point, with duals that agree with that."""
    z, duals = [], []
    for index, (split, last, dual) in enumerate(zip(problem.splits, old.z, old.outcome.memory.dual, strict=True)):
        agreeing = split.term._agreeing(split.anchor, dual)
        if index == 0:
            # The ball's multiplier is part of the first dual.
            agreeing = jnp.where(ball, dual, agreeing)
        z.append(jnp.where(old.is_fresh, split.anchor, last))
        duals.append(jnp.where(old.is_fresh, agreeing, dual))
    if (working := problem.working_set) is not None:
        # An entry that is asleep is held against its slope.
        first = problem.splits[0]
        duals[0] = jnp.where(on_set & working.asleep, first.term._agreeing(first.anchor, -working.slope), duals[0])
    return Iterate(tuple(z), tuple(duals), image=tuple(z))


def _entries(block: Block, state: Iterate, held: Splits, on_set: Flag | bool) -> Rows:
    """What ADMM has found, with exact zeros and runs. On a working set, only the image keeps to the set's runs."""
    x = jnp.where(on_set, state.image[0], state.z[0])
    return feasible(with_structure(x, block.terms, held, state.z), block.terms, block.ball)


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


class _Bounds(NamedTuple):
    """What is too little to matter, in the objective's units.

    Parameters
    ----------
    enough, size : the squared step that `tol` allows, for an objective of this size
    noise, blur : what the rounding of the objective's sum can do, and what that of x can
    """

    enough: Scalar
    size: Scalar
    noise: Scalar
    blur: Scalar

    def has_short_step(self, residual: Scalar, step: Scalar, change: Scalar, rounds: Count) -> Flag:
        is_short = jnp.maximum(residual, step) <= self.enough + self.blur
        # Where rounding x moves the objective the most, the steps never settle, and their decreases must tell.
        return is_short | ((self.blur > self.noise) & (rounds > 1) & (abs(change) <= self.blur))

    def has_little_left(self, block: Block, drift: Scalar, change: Scalar) -> Flag:
        most_drift = jnp.sqrt(self.enough) * jnp.sqrt(self.size) / 2 + self.enough
        most_change = negligible_change(block.response, block.terms.split, self.enough, self.size)
        return (drift <= most_drift) & (change <= most_change + self.noise + self.blur)


def _next_gains(
    problem: Subproblem, gains: Splits, held: Splits, has_sagged: Flag, pace: rho.Pace, on_set: Flag | bool
) -> Splits:
    def of_split(split: admm.Split, gain: Rows, held: Rows) -> Rows:
        gain = rho.next_gain(split.term, gain, held, has_sagged, pace)
        if problem.working_set is None:
            return gain
        # What lies outside this set will be new to a later one.
        return jnp.where(on_set & ~problem.working_set.can_change(split.term), pace.first_held, gain)

    return each(of_split, problem.splits, gains, held)


def next_round(block: Block, constants: Constants, tol: Scalar, exact: bool, on_set: Flag | bool, old: Round) -> Round:
    """A long block takes it `on_set`, or else on all its entries. `exact` is as for `rounds.minimise`."""
    point, memory = old.outcome.point, old.outcome.memory
    value, pace = block.objective(point), rho.pace_of(on_set, exact)
    bounds = _Bounds(
        *negligible(block, point, tol),
        noise=rounding_error(block.response, point.eta, value),
        blur=resolution(block, point.x) * (on_set | block.stable),
    )

    problem = subproblem(block, constants, point, memory.gain, old.damping, on_set)
    first = _first_iterate(problem, block.ball, on_set, old)
    result = admm.iterate(problem.splits, block.ball, problem.update, first, _ADMM_SHARE * bounds.enough, pace.steps)
    held = each(lambda split, z, dual: split.term._held(z, dual, split.rho), problem.splits, *result.state[:2])

    target = problem.proposal(point, result.state, _entries(block, result.state, held, on_set))
    change = block.objective(target) - value
    length = _step_length(block, point, target, value, change, bounds.noise)

    converged = bounds.has_short_step(result.residual, step_size(block, point, target), change, old.outcome.rounds)
    # In a sweep, the rounding of each new design leaves a block some decrease, which the sweep judges itself.
    converged &= bounds.has_little_left(block, admm.drift(problem.splits, result), abs(change) if exact else change)

    is_broken = ~jnp.isfinite(result.residual)
    z, dual = select(is_broken, first[:2], result.state[:2])
    gain = _next_gains(problem, memory.gain, held, (result.steps == pace.steps) & (length == 0), pace, on_set)
    # A model that is solved at once and still climbs, round after round, has a spoilt factorisation.
    stalls = jnp.where((length == 0) & (result.steps <= 2), old.stalls + 1, 0)

    outcome = Outcome(
        _between(point, target, length),
        memory._replace(dual=dual, gain=gain),
        iterations=old.outcome.iterations + result.steps,
        rounds=old.outcome.rounds + 1,
        converged=converged,
    )
    return Round(
        outcome,
        z=z,
        value=value + jnp.where(length == 1, change, 0),
        change=change,
        descended=length > 0,
        damping=old.damping * jnp.where(is_broken | (stalls > 2), 4, 1),
        stalls=stalls,
        is_fresh=jnp.asarray(False),
    )
