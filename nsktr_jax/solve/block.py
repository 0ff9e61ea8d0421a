"""Minimise over one block by rounds: a Newton model, ADMM on it, then a step that must not climb."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import admm
from .admm import Iterate, Splits, Subproblem, each
from .losses import Response
from .newton import NewtonSystem, Solve, factorise, factorise_stably, newton_system
from .terms import Term, Terms, difference, identity

# About as many steps as cost one factorisation. After them, a better ρ is worth a new one.
_STEPS_PER_ROUND = 50
# A step that is too long after this many halvings calls for a new Newton model.
_HALVINGS = 8
# A gain is ρ over the curvature. It starts in the middle, and moves a step each round: up for an entry
# that its term holds, to within the first range, and down for a free one.
_FIRST_GAIN, _GAIN_STEP = 0.3, 5.0
_GAIN_WHEN_HELD = (0.1, 30.0)


class Memory(NamedTuple):
    """What ADMM carries from one solve of a block to the next."""

    dual: Splits
    gain: Splits


class Block(NamedTuple):
    """One problem: η = design·vec(x) + columns·level, for x of shape (R, I).

    The design is residualised on the unpenalised columns under the sample weights. One that has no
    intercept to be centred by may be too ill-conditioned for anything but the `stable` factorisation.
    `stiffness` is the loss's typical curvature, and `ball` keeps each component's norm at most 1.
    If x is padded with zeros, `filled` is the share of its entries that are its own.
    """

    design: Array
    columns: Array
    response: Response
    terms: Terms
    stiffness: Array
    ball: Array
    stable: bool = False
    filled: Any = 1.0

    def newton(self, curvature: Array, residualised: bool = False) -> NewtonSystem:
        return newton_system(self.design, self.columns, curvature, residualised, not self.stable)


class Point(NamedTuple):
    x: Array
    level: Array
    eta: Array


class Outcome(NamedTuple):
    point: Point
    memory: Memory
    iterations: Array
    converged: Array


class _Round(NamedTuple):
    outcome: Outcome
    z: Splits
    caution: Array
    stalls: Array
    rounds: Array
    descended: Array


def fresh_memory(x: Array, terms: Terms, response: Response) -> Memory:
    zeros = each(jnp.zeros_like, admm.images(x, response.y, terms, response))
    return Memory(zeros, each(lambda zero: zero + _FIRST_GAIN, zeros))


def objective(block: Block, point: Point) -> Array:
    return block.response.total(point.eta) + block.terms.value(point.x)


def start_at(block: Block, x: Array, level: Array) -> Point:
    x = admm.feasible(x, block.terms, block.ball)
    return Point(x, level, block.design @ x.ravel() + block.columns @ level)


def rounding_error(response: Response, eta: Array, value: Array) -> Array:
    """How far rounding alone can move an objective of this value."""
    return 2 * jnp.finfo(eta.dtype).eps * (abs(value) + jnp.linalg.norm(response.gradient(eta) * eta))


def negligible(block: Block, point: Point, tol: Any) -> tuple[Array, Array]:
    """The squared size of a step that no longer matters or that rounding cannot resolve, and the objective's size."""
    eps = jnp.finfo(point.eta.dtype).eps
    size = block.response.excess(point.eta) + block.terms.value(point.x)
    resolution = (30 * eps) ** 2 * block.stiffness * (block.response.weights @ point.eta**2)
    return jnp.maximum(tol, 300 * eps) ** 2 * size + resolution, size


def negligible_change(response: Response, terms: tuple[Term, ...], enough: Array, size: Array) -> Array:
    """What a negligible step does to the objective. At a kink that is not met exactly, that is of the first order."""
    inexact = response.loss._split or any(term.operator not in (identity, difference) for term in terms)
    return jnp.sqrt(enough) * jnp.sqrt(size) / 30 + enough if inexact else enough


def step_size(block: Block, old: Point, new: Point) -> Array:
    """The squared length of a step, in the objective's units and free of its cancellation."""
    response, move = block.response, new.x - old.x
    curvature = response.weights * block.stiffness if response.loss._split else response.step_curvature(old.eta)
    penalised = sum(term._cost(term.operator(move)) for term in block.terms.quadratic)
    return curvature @ (new.eta - old.eta) ** 2 + 2 * penalised


def _rho(term: Term, gain: Array, scale: Array) -> Array:
    if term.coupled != ():
        scale = scale if term.coupled and 0 not in term.coupled else scale.mean()
        gain = jnp.exp(jnp.log(gain).mean(term.coupled, keepdims=True))
    idle = 1e-10 if term.operator is identity else 1e-12
    return jnp.maximum(scale * jnp.where(term._in_use(), gain, idle), 1e-30)


def subproblem(block: Block, point: Point, gain: Splits, newton: NewtonSystem | None = None) -> Subproblem:
    """The quadratic model around a point, with each ρ set to its gain times the natural scale."""
    response, terms, x = block.response, block.terms.convex_at(point.x), point.x
    gradient = sum(term._transposed(term.weight * term.operator(x), x) for term in terms.quadratic)
    on_residuals = [10 * block.stiffness * gain[-1] for _ in response.loss._split]
    if on_residuals:
        newton = block.newton(response.weights * on_residuals[0])
    else:
        newton = newton or block.newton(response.step_curvature(point.eta))
        gradient += (response.gradient(point.eta) @ newton.design).reshape(x.shape)

    scale = (newton.curvature.diagonal.reshape(x.shape) + terms.ridge.weight).mean(1, keepdims=True) / block.filled
    # A dead component has no curvature of its own.
    scale = jnp.maximum(scale, jnp.where(scale.max() > 0, 1e-12 * scale.max(), 1))
    rho = [_rho(term, own, scale) for term, own in zip(terms.split, gain, strict=False)]
    # Projecting onto the ball is a proximal step only if a component has one ρ. It gets the geometric
    # mean of its curvature and the ball's multiplier.
    multiplier = abs((gradient * x).sum(1, keepdims=True))
    rho[0] = jnp.where(block.ball, scale * jnp.sqrt(jnp.clip(multiplier / scale, 1e-8, 1)), rho[0])
    # A small ρ must not hide the gap between a split and what it copies.
    weight = [own + (scale if len(own) == len(x) else scale.mean()) / 10 for own in rho]
    anchor = admm.images(x, point.eta, terms, response)
    fixed = anchor, gradient, newton, response, terms, block.ball, (*rho, *on_residuals), (*weight, *on_residuals)
    return Subproblem(*fixed)  # type: ignore[arg-type]


def operator_rows(term: Term, x: Array, multiples: Array) -> Array:
    """A term's operator as a matrix, (M, R·I), with its rows multiplied by these numbers."""
    units = jnp.eye(x.size, dtype=x.dtype).reshape(-1, *x.shape)
    return jax.vmap(lambda unit: (term.operator(unit) * multiples).ravel(), out_axes=1)(units)


def factorised(block: Block, problem: Subproblem, caution: Any = 1.0) -> Solve:
    """Terms on entries and on differences make a band. Any other operator adds rows to the design."""
    x, curvature, terms = problem.gradient, problem.newton.curvature, problem.terms
    band: dict[Any, Array] = {identity: jnp.zeros_like(x), difference: jnp.zeros_like(difference(x))}
    for term, weight in (*zip(terms.split, problem.rho, strict=False), *((own, own.weight) for own in terms.quadratic)):
        if term.operator in (identity, difference):
            band[term.operator] += weight
        else:
            curvature = curvature.with_rows(operator_rows(term, x, jnp.sqrt(weight)), not block.stable)
    return (factorise_stably if block.stable else factorise)(curvature, band[identity], band[difference], caution)


def proposal(problem: Subproblem, point: Point, state: Iterate, x: Array) -> Point:
    """The point with these entries, and the unpenalised coefficients that go with them."""
    newton, response = problem.newton, problem.response
    force = response.weights * admm.pull(problem, state)[-1] if response.loss._split else -response.gradient(point.eta)
    shift = newton.projection.coefficients(force)
    move = (x - point.x).ravel()
    eta = point.eta + newton.design @ move + newton.projection.columns @ shift
    return Point(x, point.level + shift - newton.slopes @ move, eta)


def _between(start: Point, end: Point, length: Array) -> Point:
    return jax.tree.map(
        lambda a, b: jnp.where(length == 1, b, jnp.where(length > 0, a + length * (b - a), a)), start, end
    )


def backtrack(objective_at: Callable[[Array], Array], ceiling: Array) -> Array:
    """The longest of the steps 1, ½, ¼, ... whose objective is at most `ceiling`, or 0 if there is none."""
    steps = 0.5 ** jnp.arange(_HALVINGS, dtype=ceiling.dtype)
    return jnp.max(jnp.where(jax.vmap(objective_at)(steps) <= ceiling, steps, 0))


def _step_length(block: Block, point: Point, target: Point, value: Array, change: Array, noise: Array) -> Array:
    response = block.response
    length = (change <= noise).astype(value.dtype)
    if response.loss._constant_curvature or response.loss._split:
        return length
    # A shortened step loses exact zeros, so take one only where the Newton model is what failed.
    shift = target.eta - point.eta
    predicted = response.gradient(point.eta) @ shift + response.step_curvature(point.eta) @ shift**2 / 2
    predicted += block.terms.value(target.x) - block.terms.value(point.x)
    shortened = backtrack(lambda length: objective(block, _between(point, target, length)), value)
    return jnp.where((length == 0) & (predicted < -noise), shortened, length)


def _adapted(term: Term, gain: Array, held: Array, slack: Array) -> Array:
    """Stiffen held entries and loosen the others, so that ADMM acts like an active-set method."""
    least, most = _GAIN_WHEN_HELD
    if term.operator is difference:
        # A long run bends like a chain of springs. If a round ran out of steps and failed, its links may stiffen more.
        most *= jnp.where(slack, max(1, (gain.shape[1] + 1) / 8) ** 2, 1)  # type: ignore[assignment]
    stiffer = jnp.clip(gain * _GAIN_STEP, least, jnp.maximum(gain, most))
    return jnp.where(
        term._in_use(), jnp.where(held, stiffer, jnp.clip(gain / _GAIN_STEP, term._loosest, 1)), _FIRST_GAIN
    )


def _round(block: Block, constant: NewtonSystem | None, tol: Any, exact: Any, carry: _Round) -> _Round:
    point, memory, iterations, _ = carry.outcome
    value, (enough, size) = objective(block, point), negligible(block, point, tol)
    noise = rounding_error(block.response, point.eta, value)

    problem = subproblem(block, point, memory.gain, constant)
    solve = factorised(block, problem, carry.caution)
    run = admm.iterate(problem, solve, Iterate(carry.z, memory.dual, carry.z), enough / 30, _STEPS_PER_ROUND)
    z, dual, _ = run.state
    held = each(lambda term, *own: term._held(*own), problem.splits, z, dual, problem.rho)
    x = admm.feasible(admm.with_structure(z[0], block.terms, held, z), block.terms, block.ball)
    target = proposal(problem, point, run.state, x)
    change = objective(block, target) - value
    length = _step_length(block, point, target, value, change, noise)
    # In a sweep, the rounding of each new design leaves a block something to gain, so the sweep judges gains itself.
    unsettled = jnp.where(exact, abs(change), change)
    converged = (
        (run.energy <= enough)
        & (run.drift(problem) <= jnp.sqrt(enough) * jnp.sqrt(size) / 2 + enough)
        & (step_size(block, point, target) <= enough)
        & (unsettled <= negligible_change(block.response, block.terms.split, enough, size) + noise)
    )

    broken = ~jnp.isfinite(run.energy)
    z, dual = jax.tree.map(lambda new, old: jnp.where(broken, old, new), (z, dual), (carry.z, memory.dual))
    slack = (run.steps == _STEPS_PER_ROUND) & (length == 0)
    gain = each(lambda *own: _adapted(*own, slack), problem.splits, memory.gain, held)  # type: ignore[call-arg]
    # A model that is solved at once and still climbs, round after round, has a spoilt factorisation.
    stalls = jnp.where((length == 0) & (run.steps <= 2), carry.stalls + 1, 0)
    caution = carry.caution * jnp.where(broken | (stalls > 2), 4, 1)
    outcome = Outcome(_between(point, target, length), Memory(dual, gain), iterations + run.steps, converged)
    return _Round(outcome, z, caution, stalls, carry.rounds + 1, length > 0)


def minimise(block: Block, point: Point, memory: Memory, tol: Any, max_rounds: Any, exact: Any) -> Outcome:
    """Run rounds until the block has converged or, unless `exact`, until one of them has descended."""
    response, splits = block.response, block.terms.convex_at(point.x).split
    constant = block.newton(response.weights, residualised=True) if response.loss._constant_curvature else None
    z = admm.images(point.x, point.eta, block.terms, response)
    dual = [term._agreeing(*own) for term, *own in zip(splits, z, memory.dual, strict=False)]
    dual[0] = jnp.where(block.ball, memory.dual[0], dual[0])
    memory = memory._replace(dual=(*dual, *memory.dual[len(splits) :]))
    sound = jnp.isfinite(objective(block, point))

    def unfinished(carry: _Round) -> Array:
        return sound & (carry.rounds < max_rounds) & ~carry.outcome.converged & (exact | ~carry.descended)

    no, zero = jnp.asarray(False), jnp.int32(0)
    first = _Round(Outcome(point, memory, zero, no), z, jnp.ones((), point.x.dtype), zero, zero, no)
    return lax.while_loop(unfinished, lambda carry: _round(block, constant, tol, exact, carry), first).outcome
