"""The alternating sweep over a model's blocks, for a stack of fits (*lanes*) that share each pass over X.

`sweep` is plain Python around jitted pieces. Traced whole it is one XLA program; called as it is, it
lets the samples come from disk.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..tensor.compiling import quick_jit
from ..tensor.design import Designs, Samples
from ..tensor.models import Model
from ..tensor.precision import divide, precise
from . import admm, block
from .balance import balanced, in_unit_ball
from .block import Block, Memory
from .losses import Response
from .newton import residualise
from .penalty import Terms

_MAX_ROUNDS = 12


class Annealing(NamedTuple):
    """Extra penalties for a warm-up, relative to each component's curvature so that none can die."""

    smooth: Any = 0.0
    ridge: Any = 0.0


class Task(NamedTuple):
    """What one lane minimises. A lane that is not `active` costs next to nothing and does not change."""

    response: Response
    terms: tuple[Terms, ...]
    annealing: Annealing
    tol: Array
    active: Any


def plain_task(response: Response, terms: tuple[Terms, ...], tol: Any) -> Task:
    zero: Any = np.zeros((), tol.dtype)
    return Task(response, terms, Annealing(zero, zero), tol, np.asarray(True))


class State(NamedTuple):
    """One lane between sweeps.

    `offsets` multiply the unpenalised columns. `level` does so once the design is centred: unlike the
    offsets it does not depend on the factors, so it is what a sweep carries. It is NaN until known.
    """

    model: Model
    offsets: Array
    level: Array
    eta: Array
    objective: Array
    memory: tuple[Memory, ...]
    previous: tuple[Array, ...]
    streak: Array
    converged: Array


def initial_state(model: Model, response: Response, offsets: Array, level: Array) -> State:
    memory = tuple(block.fresh_memory(x.T, response) for x in model._blocks)
    infinite = jnp.full((), jnp.inf, response.y.dtype)
    eta = jnp.zeros_like(response.y)
    return State(model, offsets, level, eta, infinite, memory, model._blocks, jnp.int32(0), jnp.asarray(False))


def restarted(state: State) -> State:
    """Forget the objective and the momentum, as is due whenever the task changes."""
    return state._replace(
        objective=jnp.full_like(state.objective, jnp.inf),
        streak=jnp.zeros_like(state.streak),
        converged=jnp.zeros_like(state.converged),
    )


def select(condition: Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def penalty_value(model: Model, terms: tuple[Terms, ...]) -> Array:
    return jnp.stack([own.value(x.T) for x, own in zip(model._blocks, terms, strict=True)]).sum()


def _map_lanes(function: Callable, lanes: Any) -> Any:
    """A CPU is quickest on one lane at a time, each stopping when it is done; an accelerator on all at once."""
    if len(jax.tree.leaves(lanes)[0]) == 1:
        return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], lanes)))
    return lax.map(function, lanes) if jax.default_backend() == "cpu" else jax.vmap(function)(lanes)


@quick_jit
@jax.vmap
def _open(state: State, task: Task) -> tuple[Model, tuple[Array, ...]]:
    """The point that a sweep starts from: extrapolated along the last sweep's step, then balanced."""
    momentum = jnp.maximum(state.streak - 1, 0).astype(state.eta.dtype)
    momentum /= momentum + 3
    ahead = [
        admm.feasible(x + momentum * (x - before), terms, jnp.asarray(False))
        for x, before, terms in zip(state.model._blocks, state.previous, task.terms, strict=True)
    ]
    return balanced(state.model._with_blocks(ahead), task.terms), tuple(in_unit_ball(task.terms))


class _Update(NamedTuple):
    x: Array
    offsets: Array
    level: Array
    eta: Array
    memory: Memory
    settled: Array


def centred_block(
    design: Array,
    columns: Array,
    response: Response,
    terms: Terms,
    ball: Array,
    annealing: Annealing,
    level: Array,
) -> tuple[Block, Array]:
    """The problem for a design of shape (N, R, I), and the slopes that were taken out of the design."""
    chex.assert_equal_shape_prefix([design, columns, response.y, response.weights], 1)
    _, rank, length = design.shape
    design = design.reshape(len(design), -1)
    centred, slopes = residualise(design, columns, response.weights)
    # What centring leaves of a constant band is rounding error, which must not be fitted.
    energy = response.weights @ centred**2
    varies = energy > (30 * jnp.finfo(design.dtype).eps) ** 2 * (response.weights.sum() * (slopes**2).sum(0))
    centred *= varies
    stiffness = response.stiffness(columns @ level)
    curvature = stiffness * (energy * varies).reshape(rank, length).mean(1, keepdims=True)
    terms = terms._replace(
        ridge=terms.ridge + annealing.ridge * curvature,
        smooth=terms.smooth + annealing.smooth * (length / 128) ** 2 * curvature,
    )
    return Block(centred, columns, response, terms, stiffness, ball), slopes


@functools.partial(quick_jit, static_argnames="alone")
@precise
def _update(designs: Array, columns: Array, current: _Update, task: Task, ball: Array, alone: bool) -> _Update:
    """Improve one block of every lane. `task.terms` holds that block's terms only."""

    def solve(design: Array, old: _Update, task: Task, ball: Array) -> _Update:
        x, known = old.x.T, jnp.isfinite(old.level)
        if columns.shape[1]:
            raw = residualise(design.reshape(len(design), -1) @ x.reshape(-1, 1), columns, task.response.weights)
            level = jnp.where(known, old.level, old.offsets + raw[1][:, 0])
        else:
            level = old.level
        problem, slopes = centred_block(design, columns, task.response, task.terms[0], ball, task.annealing, level)
        start = block.start_at(problem, x, level)
        end, memory, _, converged = block.minimise(problem, start, old.memory, task.tol, _MAX_ROUNDS, alone)
        enough = block.negligible(problem, end.eta, block.objective(problem, end), task.tol)
        settled = old.settled & converged & (block.step_size(problem, start, end) <= enough)
        return _Update(end.x.T, end.level - slopes @ end.x.ravel(), end.level, end.eta, memory, settled)

    def one_lane(lane: tuple[Array, _Update, Task, Array]) -> _Update:
        index, old, task, ball = lane
        return lax.cond(task.active, lambda: solve(designs[:, index], old, task, ball), lambda: old)

    return _map_lanes(one_lane, (jnp.arange(designs.shape[1]), current, task, ball))


@quick_jit
@jax.vmap
@precise
def _close(old: State, opened: Model, trial: State, task: Task) -> State:
    """Keep the sweep, unless its momentum overshot."""
    value = task.response.total(trial.eta) + penalty_value(trial.model, task.terms)
    noise = block.rounding_error(task.response, trial.eta, value)
    # Momentum starts afresh once a sweep turns back against it: a test that rounding does not blur.
    blocks = zip(trial.model._blocks, opened._blocks, old.model._blocks, strict=True)
    agreement = sum(divide(((new - ahead) * (new - last)).sum(), (new**2).sum()) for new, ahead, last in blocks)
    streak = jnp.where((agreement < 0) & (old.streak > 1), 1, old.streak + 1)
    # While annealing, the objective is not what the sweep minimises, so it cannot judge momentum.
    streak = jnp.where(task.annealing.ridge > 0, 0, streak)
    slight = block.negligible_change(task.response, task.tol**2 * value, value)
    stalled = (old.objective - value <= slight + noise) | (old.streak == 0)
    new = trial._replace(
        objective=value, previous=old.model._blocks, streak=streak, converged=trial.converged & stalled
    )
    overshot = (old.streak > 1) & ~(value <= old.objective + noise)
    return select(task.active, select(overshot, old._replace(streak=old.streak * 0 + 1), new), old)


def sweep(samples: Samples, columns: Array, states: State, tasks: Task, busy: Any = None) -> State:
    """Update every block of every active lane once. Under a fixed task the objective does not rise.

    `busy` may index some lanes, among them all the active ones, to leave the rest out of the passes.
    """
    opened, ball = _open(states, tasks)
    model = opened
    designs = Designs(samples, model, busy)
    blocks, memory = list(model._blocks), list(states.memory)
    update = _Update(blocks[0], states.offsets, states.level, states.eta, memory[0], tasks.active)
    for index, terms in enumerate(tasks.terms):
        update = update._replace(x=blocks[index], memory=memory[index])
        task = tasks._replace(terms=(terms,))
        if index == len(model.factors):
            # A core has one curvature for all its entries, so annealing would crush the weak ones.
            task = task._replace(annealing=Annealing(*np.zeros((2, len(tasks.tol)), tasks.tol.dtype)))
        update = _update(designs(model, index), columns, update, task, ball[index], alone=len(blocks) == 1)
        blocks[index], memory[index] = update.x, update.memory
        model = model._with_blocks(blocks)
    trial = states._replace(
        model=model,
        offsets=update.offsets,
        level=update.level,
        eta=update.eta,
        memory=tuple(memory),
        converged=update.settled,
    )
    return _close(states, opened, trial, tasks)
