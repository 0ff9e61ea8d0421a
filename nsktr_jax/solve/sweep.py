"""The alternating sweep over a model's blocks, for a stack of fits that share each pass over X.

`sweep` is plain Python around jitted pieces. Traced whole it is one XLA program; called as it is, it
lets the samples come from disk.
"""

import functools
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from ..tensor.compiling import map_fits, quick_jit
from ..tensor.design import Designs, Samples
from ..tensor.models import Model
from ..tensor.precision import divide
from . import admm, block
from .balance import balanced, in_unit_ball
from .block import Block, Memory
from .columns import residualise
from .losses import Response
from .terms import Terms

# A block that has not descended after this many rounds waits for the next sweep.
_MAX_ROUNDS = 12


class Objective(NamedTuple):
    """What a sweep minimises. A fit that is not `active` costs next to nothing and does not change.

    `annealing` is an extra ridge and smoothness, relative to each component's curvature so that none can die.
    """

    response: Response
    terms: tuple[Terms, ...]
    annealing: Array
    tol: Array
    active: Array


class Estimate(NamedTuple):
    """One fit between sweeps.

    `offsets` multiply the unpenalised columns. `level` does so once the design is centred: unlike the
    offsets it does not depend on the factors, so it is what a sweep carries. It is NaN until known.
    """

    model: Model
    offsets: Array
    level: Array
    eta: Array
    objective: Array
    converged: Array


class Momentum(NamedTuple):
    """The blocks before the last sweep, and for how many sweeps in a row they have moved on."""

    previous: tuple[Array, ...]
    streak: Array


class Progress(NamedTuple):
    estimate: Estimate
    memory: tuple[Memory, ...]
    momentum: Momentum


def select(condition: Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def penalty_value(model: Model, terms: tuple[Terms, ...]) -> Array:
    return jnp.stack([own.value(x.T) for x, own in zip(model._blocks, terms, strict=True)]).sum()


@quick_jit
@jax.vmap
def _open(model: Model, momentum: Momentum, terms: tuple[Terms, ...]) -> tuple[Model, tuple[Array, ...]]:
    """The point that a sweep starts from: extrapolated by Nesterov's rule, then balanced."""
    run = jnp.maximum(momentum.streak - 1, 0).astype(model.factors[0].dtype)
    ahead = [
        admm.feasible(x + run / (run + 3) * (x - before), own, jnp.asarray(False))
        for x, before, own in zip(model._blocks, momentum.previous, terms, strict=True)
    ]
    return balanced(model._with_blocks(ahead), terms), tuple(in_unit_ball(terms))


def centred_block(
    design: Array, columns: Array, response: Response, terms: Terms, ball: Array, annealing: Any, level: Array
) -> tuple[Block, Array]:
    """The problem for a design of shape (N, R, I), and the slopes that were taken out of the design."""
    chex.assert_equal_shape_prefix([design, columns, response.y, response.weights], 1)
    _, rank, length = design.shape
    centred, slopes = residualise(design.reshape(len(design), -1), columns, response.weights)
    # What centring leaves of a constant band is rounding error, which must not be fitted.
    energy = response.weights @ centred**2
    varies = energy > (30 * jnp.finfo(design.dtype).eps) ** 2 * (response.weights.sum() * (slopes**2).sum(0))
    stiffness = response.stiffness(columns @ level)
    curvature = stiffness * (energy * varies).reshape(rank, length).mean(1, keepdims=True)
    # Smoothing over a fixed part of the mode takes a weight that grows with the square of its length.
    ridge, smooth = annealing[0] * curvature, annealing[1] * length**2 * curvature
    terms = terms._replace(
        ridge=terms.ridge._weighted(terms.ridge.weight + ridge),
        smooth=terms.smooth._weighted(terms.smooth.weight + smooth),
    )
    return Block(centred * varies, columns, response, terms, stiffness, ball), slopes


class _Update(NamedTuple):
    x: Array
    memory: Memory
    offsets: Array
    level: Array
    eta: Array
    settled: Array


@functools.partial(quick_jit, static_argnames="alone")
def _update(designs: Array, columns: Array, current: _Update, goal: Objective, ball: Array, alone: bool) -> _Update:
    """Improve one block of every fit. `goal.terms` holds that block's terms only."""

    def solve(design: Array, old: _Update, goal: Objective, ball: Array) -> _Update:
        x, level, response = old.x.T, old.level, goal.response
        if columns.shape[1]:
            raw = residualise(design.reshape(len(design), -1) @ x.reshape(-1, 1), columns, response.weights)
            level = jnp.where(jnp.isfinite(level), level, old.offsets + raw[1][:, 0])
        problem, slopes = centred_block(design, columns, response, goal.terms[0], ball, goal.annealing, level)
        start = block.start_at(problem, x, level)
        end, memory, _, converged = block.minimise(problem, start, old.memory, goal.tol, _MAX_ROUNDS, alone)
        still = block.step_size(problem, start, end) <= block.negligible(problem, end, goal.tol)[0]
        offsets = end.level - slopes @ end.x.ravel()
        return _Update(end.x.T, memory, offsets, end.level, end.eta, old.settled & converged & still)

    def one_fit(index: Array, old: _Update, goal: Objective, ball: Array) -> _Update:
        return lax.cond(goal.active, lambda: solve(designs[:, index], old, goal, ball), lambda: old)

    return map_fits(one_fit, jnp.arange(designs.shape[1]), current, goal, ball)


@quick_jit
@jax.vmap
def _close(old: Progress, opened: Model, trial: Estimate, memory: tuple[Memory, ...], goal: Objective) -> Progress:
    """Keep the sweep, unless its momentum overshot."""
    response, last, streak = goal.response, old.estimate, old.momentum.streak
    penalty = penalty_value(trial.model, goal.terms)
    value, size = response.total(trial.eta) + penalty, response.excess(trial.eta) + penalty
    noise = block.rounding_error(response, trial.eta, value)
    # Momentum starts afresh once a sweep turns back against it: a test that rounding does not blur.
    blocks = zip(trial.model._blocks, opened._blocks, last.model._blocks, strict=True)
    agreement = sum(divide(((new - ahead) * (new - before)).sum(), (new**2).sum()) for new, ahead, before in blocks)
    # While annealing, the objective is not what the sweep minimises, so it cannot judge momentum.
    longer = jnp.where(goal.annealing.any(), 0, jnp.where((agreement < 0) & (streak > 1), 1, streak + 1))
    splits = tuple(term for terms in goal.terms for term in terms.split)
    slight = block.negligible_change(response, splits, goal.tol**2 * size, size)
    stalled = (last.objective - value <= slight + noise) | (streak == 0)
    trial = trial._replace(objective=value, converged=trial.converged & stalled)
    new = Progress(trial, memory, Momentum(last.model._blocks, longer))
    overshot = (streak > 1) & ~(value <= last.objective + noise)
    again = old._replace(momentum=old.momentum._replace(streak=jnp.ones_like(streak)))
    return select(goal.active, select(overshot, again, new), old)


def sweep(samples: Samples, columns: Array, progress: Progress, goal: Objective, busy: Any = None) -> Progress:
    """Update every block of every active fit once. A fixed objective does not rise.

    `busy` may index some fits, among them all the active ones, to leave the rest out of the passes.
    """
    last = progress.estimate
    opened, ball = _open(last.model, progress.momentum, goal.terms)
    model, designs = opened, Designs(samples, opened, busy)
    blocks, memory = list(model._blocks), list(progress.memory)
    update = _Update(blocks[0], memory[0], last.offsets, last.level, last.eta, goal.active)
    for index, terms in enumerate(goal.terms):
        update, own = update._replace(x=blocks[index], memory=memory[index]), goal._replace(terms=(terms,))
        if index == len(model.factors):
            # A core has one curvature for all its entries, so annealing would crush the weak ones.
            own = own._replace(annealing=jnp.zeros_like(own.annealing))
        update = _update(designs(model, index), columns, update, own, ball[index], alone=len(blocks) == 1)
        blocks[index], memory[index] = update.x, update.memory
        model = model._with_blocks(blocks)
    trial = Estimate(model, update.offsets, update.level, update.eta, last.objective, update.settled)
    return _close(progress, opened, trial, tuple(memory), goal)
