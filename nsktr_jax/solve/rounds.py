"""Minimise over one block by rounds: a Newton model, ADMM on it, then a step that must not climb."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..tensor.shapes import Count, Flag, Rows, Scalar
from . import admm, newton
from .admm import Iterate, Splits, Subproblem, each
from .block import (
    Block,
    NewtonSystem,
    Point,
    backtrack,
    feasible,
    moved,
    negligible,
    negligible_change,
    pulled,
    resolution,
    rounding_error,
    step_size,
)
from .factorisation import Solve, system_solver
from .losses import Response
from .terms import Term, Terms, difference, identity


class _Pace(NamedTuple):
    """A gain is ρ over the curvature. Each round moves it a step: up if its term holds the entry, and else down.

    Parameters
    ----------
    steps : of ADMM in a round, about as many as cost one factorisation
    first, step : the gain at the start, and what a round multiplies or divides it by
    held : the range of a held entry's gain
    loosest : the least gain of a free one
    """

    steps: int
    first: float
    step: float
    held: tuple[float, float]
    loosest: float


_ON_ENTRIES = _Pace(steps=50, first=0.3, step=5.0, held=(0.1, 30.0), loosest=1e-7)
# Most runs of a set are where they belong, and its factorisation is cheap.
_ON_SET = _Pace(steps=25, first=1e-2, step=100.0, held=(0.0, 1e3), loosest=1e-9)
# A set has served once a round adds less than this part to what the rounds on it have gained.
_SERVED = 0.03


class Memory(NamedTuple):
    """What ADMM carries from one solve of a block to the next, and what any working set does."""

    dual: Splits
    gain: Splits
    working_set: Any = None


class Outcome(NamedTuple):
    point: Point
    memory: Memory
    iterations: Count
    rounds: Count
    converged: Flag


class _Round(NamedTuple):
    outcome: Outcome
    z: Splits
    caution: Scalar
    stalls: Count
    change: Scalar
    descended: Flag


def fresh_memory(x: Rows, terms: Terms, response: Response) -> Memory:
    zeros = each(jnp.zeros_like, admm.images(x, response.y, terms, response))
    return Memory(dual=zeros, gain=each(lambda zero: zero + _ON_ENTRIES.first, zeros))


def set_memory(x: Rows, terms: Terms, dual: Splits, exact: bool) -> Memory:
    """For a new working set, in which what is not at a kink is likely to stay free.

    A sweep leaves a block near its solution, where short steps are more often kept than bold ones.
    """
    first = _ON_SET.first * (1 if exact else _ON_SET.step)
    gains = (jnp.where(term.operator(x) == 0, first, first / _ON_SET.step).astype(x.dtype) for term in terms.split)
    return Memory(dual=dual, gain=tuple(gains))


def _rho(term: Term, gain: Array, scale: Array, x: Rows) -> Array:
    if term.coupled != ():
        scale = scale if term.coupled and 0 not in term.coupled else scale.mean()
        gain = jnp.exp(jnp.log(gain).mean(term.coupled, keepdims=True))
    idle = 1e-10 if term.operator is identity else 1e-12
    return jnp.maximum(
        jnp.where(term._in_use(), jnp.maximum(scale * gain, term._least_rho(x, scale)), scale * idle), 1e-30
    )


def _resolvable(term: Term, rho: Array, x: Rows) -> Array:
    """Under a greater ρ, the rounding of x would swamp a dual variable that the weight bounds."""
    most = term.weight / (100 * jnp.finfo(x.dtype).eps * abs(x).max(1, keepdims=True))
    return jnp.where(term.weight > 0, jnp.clip(most, 1e-4 * rho, rho), rho) if term.coupled == () else rho


def subproblem(block: Block, point: Point, gain: Splits, system: NewtonSystem | None = None) -> Subproblem:
    """The quadratic model around a point, with each ρ set to its gain times the natural scale."""
    response, terms, x = block.response, block.terms.convex_at(point.x), point.x
    gradient = terms.quadratic_gradient(x)
    on_residuals = [10 * block.stiffness * gain[-1] for _ in response.loss._split]
    if on_residuals:
        system = block.newton(response.weights * on_residuals[0])
    else:
        system = system or block.newton(response.step_curvature(point.eta))
        gradient += pulled(system.design, response.gradient(point.eta), x)

    scale = system.curvature.on_entries(x) + terms.ridge.weight
    scale = scale if block.is_restricted else scale.mean(1, keepdims=True) / block.filled
    # A dead component has no curvature of its own.
    scale = jnp.maximum(scale, jnp.where(scale.max() > 0, 1e-12 * scale.max(), 1))
    between = jnp.sqrt(scale[:, 1:]) * jnp.sqrt(scale[:, :-1]) if block.is_restricted else scale
    scales = [between if term.operator is difference else scale for term in terms.split]
    rho = [_rho(*split, x) for split in zip(terms.split, gain, scales, strict=False)]
    if block.is_restricted:
        rho = [_resolvable(term, part, x) for term, part in zip(terms.split, rho, strict=True)]
    # Projecting onto the ball is a proximal step only if a component has one ρ. It gets the geometric
    # mean of its curvature and the ball's multiplier.
    multiplier = abs((gradient * x).sum(1, keepdims=True))
    rho[0] = jnp.where(block.ball, scale * jnp.sqrt(jnp.clip(multiplier / scale, 1e-8, 1)), rho[0])
    # A small ρ must not hide the gap between a split and what it copies.
    weight = [
        part + (unit if len(part) == len(x) else unit.mean()) / 10 for part, unit in zip(rho, scales, strict=True)
    ]
    return Subproblem(
        anchor=admm.images(x, point.eta, terms, response),
        gradient=gradient,
        newton=system,
        response=response,
        terms=terms,
        ball=block.ball,
        rho=(*rho, *on_residuals),
        primal_weight=(*weight, *on_residuals),
        gaps_at_kinks=block.is_restricted,
    )


def factorised(block: Block, problem: Subproblem, caution: Scalar | float = 1.0) -> Solve:
    weighted = [*zip(problem.terms.split, problem.rho, strict=False)]
    weighted += [(term, term.weight) for term in problem.terms.quadratic]
    return system_solver(problem.newton.curvature, weighted, problem.gradient, caution, block.stable, True)


def proposal(problem: Subproblem, point: Point, state: Iterate, x: Rows) -> Point:
    """The point with these entries, and the unpenalised coefficients that go with them."""
    system, response = problem.newton, problem.response
    force = response.weights * admm.pull(problem, state)[-1] if response.loss._split else -response.gradient(point.eta)
    return moved(point, system.change(x - point.x, system.projection.coefficients(force)))._replace(x=x)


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


def _adapted(term: Term, gain: Array, held: Array, slack: Array, pace: _Pace) -> Array:
    """Stiffen held entries and loosen the others, so that ADMM acts like an active-set method."""
    least, most = pace.held
    if term.operator is difference:
        # A long run bends like a chain of springs. If a round ran out of steps and failed, its links may stiffen more.
        most *= jnp.where(slack, max(1, (gain.shape[1] + 1) / 8) ** 2, 1)  # type: ignore[assignment]
    stiffer = jnp.clip(gain * pace.step, least, jnp.maximum(gain, most))
    return jnp.where(term._in_use(), jnp.where(held, stiffer, jnp.clip(gain / pace.step, pace.loosest, 1)), pace.first)


def _round(block: Block, constant: NewtonSystem | None, tol: Scalar, exact: bool, carry: _Round) -> _Round:
    point, memory, iterations, count, *_ = carry.outcome
    value, (enough, size) = block.objective(point), negligible(block, point, tol)
    noise = rounding_error(block.response, point.eta, value)

    problem, pace = subproblem(block, point, memory.gain, constant), _ON_SET if block.is_restricted else _ON_ENTRIES
    solve = factorised(block, problem, carry.caution)
    run = admm.iterate(problem, solve, Iterate(carry.z, memory.dual, carry.z), enough / 30, pace.steps)
    z, dual, _ = run.state
    held = each(lambda term, *split: term._held(*split), problem.splits, z, dual, problem.rho)
    x = feasible(
        admm.with_structure(run.state.image[0] if block.is_restricted else z[0], block.terms, held, z),
        block.terms,
        block.ball,
    )
    target = proposal(problem, point, run.state, x)
    change = block.objective(target) - value
    length = _step_length(block, point, target, value, change, noise)
    # In a sweep, the rounding of each new design leaves a block something to gain, so the sweep judges gains itself.
    unsettled = jnp.where(exact, abs(change), change)
    blur = resolution(block, point.x)
    is_still = (run.energy <= enough + blur) & (step_size(block, point, target) <= enough + blur)
    # Where rounding x moves the objective the most, the steps never settle, and their gains must tell.
    is_still |= (blur > noise) & (count > 1) & (abs(change) <= blur)
    converged = (
        is_still
        & (run.drift(problem) <= jnp.sqrt(enough) * jnp.sqrt(size) / 2 + enough)
        & (unsettled <= negligible_change(block.response, block.terms.split, enough, size) + noise + blur)
    )

    broken = ~jnp.isfinite(run.energy)
    z, dual = jax.tree.map(lambda new, old: jnp.where(broken, old, new), (z, dual), (carry.z, memory.dual))
    slack = (run.steps == pace.steps) & (length == 0)
    gain = each(lambda *split: _adapted(*split, slack, pace), problem.splits, memory.gain, held)  # type: ignore[call-arg]
    # A model that is solved at once and still climbs, round after round, has a spoilt factorisation.
    stalls = jnp.where((length == 0) & (run.steps <= 2), carry.stalls + 1, 0)
    caution = carry.caution * jnp.where(broken | (stalls > 2), 4, 1)
    point, memory = _between(point, target, length), memory._replace(dual=dual, gain=gain)
    outcome = Outcome(point, memory, iterations=iterations + run.steps, rounds=count + 1, converged=converged)
    return _Round(outcome, z=z, caution=caution, stalls=stalls, change=change, descended=length > 0)


def _newton_round(block: Block, tol: Scalar, carry: _Round) -> _Round:
    point, size = newton.descend(block, carry.outcome.point, tol)
    outcome = carry.outcome._replace(point=point, converged=size <= negligible(block, point, tol)[0])
    return carry._replace(outcome=outcome._replace(rounds=outcome.rounds + 1))


def minimise(block: Block, point: Point, memory: Memory, tol: Scalar, max_rounds: Count | int, exact: bool) -> Outcome:
    """Run rounds until the block has converged or, unless `exact`, until one of them has descended.

    A working set is left once it has served.
    """
    response, splits = block.response, block.terms.convex_at(point.x).split
    constant = block.newton() if response.loss._constant_curvature else None
    z = admm.images(point.x, point.eta, block.terms, response)
    dual = [term._agreeing(*split) for term, *split in zip(splits, z, memory.dual, strict=False)]
    dual[:1] = [jnp.where(block.ball, memory.dual[0], first) for first in dual[:1]]
    memory = memory._replace(dual=(*dual, *memory.dual[len(splits) :]))
    value, slight = block.objective(point), 0 if exact else negligible(block, point, tol)[0] * _SERVED

    def unfinished(carry: _Round) -> Array:
        outcome, goes_on = carry.outcome, exact | ~carry.descended
        if block.is_restricted:
            goes_on = abs(carry.change) >= _SERVED * (value - block.objective(outcome.point)) + slight
        return jnp.isfinite(value) & (outcome.rounds < max_rounds) & ~outcome.converged & goes_on

    def advance(carry: _Round) -> _Round:
        return _round(block, constant, tol, exact, carry) if splits else _newton_round(block, tol, carry)

    no, zero = jnp.asarray(False), jnp.int32(0)
    outcome = Outcome(point, memory, iterations=zero, rounds=zero, converged=no)
    first = _Round(
        outcome, z=z, caution=jnp.ones_like(value), stalls=zero, change=jnp.full_like(value, jnp.inf), descended=no
    )
    return lax.while_loop(unfinished, advance, first).outcome
