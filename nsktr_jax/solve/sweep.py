"""The alternating sweep over a model's blocks, for a stack of fits that share each pass over X.

`sweep` is plain Python around jitted pieces. Traced whole it is one XLA program; called as it is, it
lets the samples come from disk.
"""

import functools
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..tensor.compiling import bookkeeping_jit, map_fits, quick_jit
from ..tensor.design import Designs, Samples, is_small, lone_design
from ..tensor.models import Kruskal, Model
from ..tensor.precision import divide
from . import admm, block
from .balance import balanced, in_unit_ball
from .block import Block, Memory
from .columns import residualise
from .losses import Response
from .newton import pad_last
from .terms import Terms

# A block that has not descended after this many rounds waits for the next sweep.
_MAX_ROUNDS = 12
# Modes are padded to one length if that adds at most this factor to their Gram matrices, or if all are this short.
_MOST_PADDING, _ALWAYS_PADDED = 1.6, 16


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


@bookkeeping_jit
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
    design: Array,
    columns: Array,
    response: Response,
    terms: Terms,
    ball: Array,
    annealing: Any,
    level: Array,
    length: Any = None,
) -> tuple[Block, Array]:
    """The problem for a design of shape (N, R, I), and the slopes that were taken out of the design.

    Entries past `length` are padding.
    """
    chex.assert_equal_shape_prefix([design, columns, response.y, response.weights], 1)
    _, rank, padded = design.shape
    length = padded if length is None else length
    centred, slopes = residualise(design.reshape(len(design), -1), columns, response.weights)
    # What centring leaves of a constant band is rounding error, which must not be fitted.
    energy = response.weights @ centred**2
    varies = energy > (30 * jnp.finfo(design.dtype).eps) ** 2 * (response.weights.sum() * (slopes**2).sum(0))
    stiffness = response.stiffness(columns @ level)
    curvature = stiffness * (energy * varies).reshape(rank, padded).sum(1, keepdims=True) / length
    own = jnp.arange(padded) < length
    # Smoothing over a fixed part of the mode takes a weight that grows with the square of its length.
    ridge, smooth = annealing[0] * curvature * own, annealing[1] * length**2 * curvature * own[1:]
    terms = terms._replace(
        ridge=terms.ridge._weighted(terms.ridge.weight + ridge),
        smooth=terms.smooth._weighted(terms.smooth.weight + smooth),
    )
    return Block(centred * varies, columns, response, terms, stiffness, ball, filled=length / padded), slopes


class _Update(NamedTuple):
    x: Any
    memory: Any
    offsets: Array
    level: Array
    eta: Array
    settled: Array


@functools.partial(quick_jit, static_argnames="alone")
def _update(
    designs: Array, columns: Array, current: _Update, goal: Objective, ball: Array, alone: bool, length: Any = None
) -> _Update:
    """Improve one block of every fit. `goal.terms` holds that block's terms only."""

    def solve(design: Array, old: _Update, goal: Objective, ball: Array) -> _Update:
        x, level, response = old.x.T, old.level, goal.response
        if columns.shape[1]:
            raw = residualise(design.reshape(len(design), -1) @ x.reshape(-1, 1), columns, response.weights)
            level = jnp.where(jnp.isfinite(level), level, old.offsets + raw[1][:, 0])
        problem, slopes = centred_block(design, columns, response, goal.terms[0], ball, goal.annealing, level, length)
        start = block.start_at(problem, x, level)
        end, memory, _, converged = block.minimise(problem, start, old.memory, goal.tol, _MAX_ROUNDS, alone)
        still = block.step_size(problem, start, end) <= block.negligible(problem, end, goal.tol)[0]
        offsets = end.level - slopes @ end.x.ravel()
        return _Update(end.x.T, memory, offsets, end.level, end.eta, old.settled & converged & still)

    def one_fit(index: Array, old: _Update, goal: Objective, ball: Array) -> _Update:
        return lax.cond(goal.active, lambda: solve(designs[:, index], old, goal, ball), lambda: old)

    return map_fits(one_fit, jnp.arange(designs.shape[1]), current, goal, ball)


@bookkeeping_jit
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


def _can_share_code(model: Model, terms: tuple[Terms, ...]) -> bool:
    """Whether the blocks are alike but for lengths that are cheap to pad."""
    squares = [length**2 for length in model.shape]
    alike = isinstance(model, Kruskal) and len(squares) > 1 and not any(own.others for own in terms)
    return alike and max(squares) <= max(_MOST_PADDING * sum(squares) / len(squares), _ALWAYS_PADDED**2)


def _stacked(*leaves: Array) -> Array:
    widest = max(leaf.shape[-1] for leaf in leaves)
    return jnp.stack([pad_last(leaf, 0, widest - leaf.shape[-1]) for leaf in leaves])


def _unstacked(factors: Array, like: Model) -> Model:
    return like._with_blocks([own[..., :length].mT for own, length in zip(factors, like.shape, strict=True)])


@bookkeeping_jit
def _open_padded(progress: Progress, terms: tuple[Terms, ...]) -> tuple[Model, Array, tuple]:
    """`_open`, with the transposed factors and each mode's terms, memory and ball stacked at one length."""
    opened, ball = _open(progress.estimate.model, progress.momentum, terms)
    by_mode = jax.tree.map(_stacked, *zip(terms, progress.memory, ball, strict=True))
    return opened, _stacked(*(factor.mT for factor in opened.factors)), by_mode


@quick_jit
def _update_padded(
    X: Array, columns: Array, opened: Model, factors: Array, by_mode: tuple, first: _Update, goal: Objective
) -> _Update:
    """Update the modes in a loop, so that one block's code is all there is to compile."""
    lengths = opened.shape

    def design(mode: int, factors: Array) -> Array:
        return pad_last(lone_design(X, _unstacked(factors, opened), mode), 0, max(lengths) - lengths[mode])

    def advance(carry: _Update, own: tuple) -> tuple[_Update, Memory]:
        mode, length, terms, memory, ball = own
        designs = lax.switch(mode, [functools.partial(design, mode) for mode in range(len(lengths))], carry.x)
        current = carry._replace(x=carry.x[mode].mT, memory=memory)
        new = _update(designs, columns, current, goal._replace(terms=(terms,)), ball, False, length)
        return new._replace(x=carry.x.at[mode].set(new.x.mT), memory=None), new.memory

    modes = np.arange(len(lengths)), np.array(lengths, columns.dtype)
    last, memory = lax.scan(advance, first._replace(x=factors), (*modes, *by_mode))
    return last._replace(memory=memory)


def _trial(model: Model, last: Estimate, update: _Update) -> Estimate:
    return Estimate(model, update.offsets, update.level, update.eta, last.objective, update.settled)


@bookkeeping_jit
def _close_padded(old: Progress, opened: Model, update: _Update, goal: Objective) -> Progress:
    memory = tuple(
        jax.tree.map(lambda new, before, mode=mode: new[mode, ..., : before.shape[-1]], update.memory, own)
        for mode, own in enumerate(old.memory)
    )
    return _close(old, opened, _trial(_unstacked(update.x, opened), old.estimate, update), memory, goal)


def sweep(samples: Samples, columns: Array, progress: Progress, goal: Objective, busy: Any = None) -> Progress:
    """Update every block of every active fit once. A fixed objective does not rise.

    `busy` may index some fits, among them all the active ones, to leave the rest out of the passes.
    """
    last = progress.estimate
    update = _Update(None, None, last.offsets, last.level, last.eta, goal.active)
    if is_small(samples) and _can_share_code(last.model, goal.terms):
        opened, factors, by_mode = _open_padded(progress, goal.terms)
        update = _update_padded(samples.X, columns, opened, factors, by_mode, update, goal._replace(terms=()))
        return _close_padded(progress, opened, update, goal)
    opened, ball = _open(last.model, progress.momentum, goal.terms)
    model, designs = opened, Designs(samples, opened, busy)
    blocks, memory = list(model._blocks), list(progress.memory)
    for index, terms in enumerate(goal.terms):
        update, own = update._replace(x=blocks[index], memory=memory[index]), goal._replace(terms=(terms,))
        if index == len(model.factors):
            # A core has one curvature for all its entries, so annealing would crush the weak ones.
            own = own._replace(annealing=jnp.zeros_like(own.annealing))
        update = _update(designs(model, index), columns, update, own, ball[index], alone=len(blocks) == 1)
        blocks[index], memory[index] = update.x, update.memory
        model = model._with_blocks(blocks)
    return _close(progress, opened, _trial(model, last, update), tuple(memory), goal)
