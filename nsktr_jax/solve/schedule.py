"""The course of a fit, as `init` and `step` on a stack of fits.

    DRAW → ANNEAL → AUDITION → SOLVE → DONE
      ↑________________|  once for each start

`solved` runs it in a `lax.while_loop`, and `driver.py` in a Python loop.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..tensor.compiling import bookkeeping_jit, when
from ..tensor.components import dead_columns, mostly_positive
from ..tensor.design import Resident, Samples
from . import starts
from .block import fresh_memory
from .losses import Response
from .sweep import Estimate, Momentum, Objective, Progress, select, sweep
from .terms import Terms

# Enough to tell a good start from a poor one.
AUDITION_SWEEPS, AUDITION_TOL = 8, 1e-2


class Phase(enum.IntEnum):
    DRAW = 0  # the dead components get new directions
    ANNEAL = 1  # sweeps under a fading quadratic penalty, with no other penalty or constraint
    AUDITION = 2  # if there are several starts, a few sweeps under the real penalty, to compare them by
    SOLVE = 3  # the best start is swept until it has converged
    DONE = 4


class Problem(NamedTuple):
    """One fit. Each of its `starts` draws the dead components of `origin` anew; with none, it goes on from there.

    The starts are numbered from `first_start`, which decides their kinds. Components past `rank` stay zero.
    With no `seed` it has no starts. Until the last phase, a kink in the loss is rounded off over `softening`.
    """

    response: Response
    terms: tuple[Terms, ...]
    origin: Estimate
    rank: Any
    starts: Any
    first_start: Any
    seed: Any
    softening: Any
    max_sweeps: Any
    tol: Any


class State(NamedTuple):
    """`age` counts the sweeps of the present phase, and `start` the starts that are over."""

    progress: Progress
    best: Estimate
    phase: Array
    age: Array
    start: Array


def _dead(problem: Problem) -> Array:
    """For each column of each factor that is in use, whether it is dead in the origin, and whether it is alive."""
    pairs = [(own, jnp.arange(len(own)) < problem.rank) for own in dead_columns(problem.origin.model)]
    return jnp.concatenate([jnp.stack([dead & used, ~dead & used]) for dead, used in pairs], 1)


def _entering(phase: Any, estimate: Estimate, state: State) -> State:
    """A new phase minimises something else, so it has no momentum and no objective to improve on."""
    fresh = estimate._replace(objective=jnp.full_like(estimate.objective, jnp.inf), converged=jnp.asarray(False))
    momentum = Momentum(estimate.model._blocks, jnp.int32(0))
    progress = Progress(select(phase == Phase.DONE, estimate, fresh), state.progress.memory, momentum)
    return state._replace(progress=progress, phase=jnp.asarray(phase, jnp.int32), age=jnp.int32(0))


def _after_starts(problem: Problem) -> Array:
    return jnp.where(problem.max_sweeps > 0, Phase.SOLVE, Phase.DONE)


@bookkeeping_jit
@jax.vmap
def init(problem: Problem) -> State:
    origin, zero = problem.origin, jnp.int32(0)
    pairs = zip(origin.model._blocks, problem.terms, strict=True)
    memory = tuple(fresh_memory(x.T, terms, problem.response) for x, terms in pairs)
    draws = (problem.seed is not None) & (problem.starts > 0) & _dead(problem)[0].any()
    phase = jnp.where(draws, Phase.DRAW, _after_starts(problem))
    return _entering(phase, origin, State(Progress(origin, memory, Momentum((), zero)), origin, zero, zero, zero))


@bookkeeping_jit
@jax.vmap
def _descent_weights(problem: Problem) -> Array:
    return -problem.response.gradient(problem.origin.eta)


@bookkeeping_jit
@jax.vmap
def _drawn(state: State, problem: Problem, descent: Array) -> State:
    key = jax.random.fold_in(jax.random.key(problem.seed), state.start)
    model = starts.drawn(problem.origin.model, problem.rank, descent, problem.first_start + state.start, key)
    new = _entering(Phase.ANNEAL, problem.origin._replace(model=model), state)
    age = jnp.where(_dead(problem)[1].any(), starts.REVIVAL_SWEEP, 0).astype(jnp.int32)
    return select(state.phase == Phase.DRAW, new._replace(age=age), state)


@bookkeeping_jit
@jax.vmap
def _objective(phase: Array, age: Array, start: Array, problem: Problem) -> Objective:
    annealing, solving, loss = phase == Phase.ANNEAL, phase >= Phase.SOLVE, problem.response.loss
    terms = [own.scaled(~annealing) for own in problem.terms]
    return Objective(
        problem.response._replace(loss=select(solving, loss, loss._softened(problem.softening))),
        tuple(own.with_constraint(own.l1.nonneg & ~annealing) for own in terms),
        annealing * starts.annealing(problem.first_start + start, age).astype(problem.tol.dtype),
        jnp.where(solving, problem.tol, AUDITION_TOL),
        phase != Phase.DONE,
    )


@bookkeeping_jit
@jax.vmap
def _advanced(state: State, problem: Problem) -> State:
    """Count a sweep, and move on if it was its phase's last."""
    phase, estimate = state.phase, state.progress.estimate
    state = state._replace(age=state.age + (phase != Phase.DONE))
    settled = estimate.converged | jnp.isnan(estimate.objective)
    annealed = (phase == Phase.ANNEAL) & (state.age >= starts.ANNEALING_SWEEPS)
    heard = (phase == Phase.AUDITION) & (settled | (state.age >= AUDITION_SWEEPS))
    settled &= (problem.tol > 0) | ~estimate.converged
    finished = (phase == Phase.SOLVE) & (settled | (state.age >= problem.max_sweeps))

    # Clipping would kill a component whose sign lies in the wrong modes.
    nonneg = [own.l1.nonneg for own in problem.terms]
    signed = estimate._replace(model=mostly_positive(estimate.model, nonneg, jnp.argmin(jnp.stack(nonneg))))
    best = select(heard & ((state.start == 0) | (estimate.objective < state.best.objective)), estimate, state.best)
    state = state._replace(best=best, start=state.start + heard, phase=jnp.where(finished, Phase.DONE, phase))
    more = jnp.where(annealed, problem.starts > 1, state.start < problem.starts)
    following = jnp.where(more, jnp.where(annealed, Phase.AUDITION, Phase.DRAW), _after_starts(problem))
    return select(annealed | heard, _entering(following, select(annealed, signed, best), state), state)


def draw(samples: Samples, state: State, problem: Problem) -> State:
    return _drawn(state, problem, samples.sum(_descent_weights(problem)))


def step(
    samples: Samples, columns: Array, state: State, problem: Problem, busy: Any = None, may_draw: bool = True
) -> State:
    """One sweep of every fit that is not done. A caller who knows that none is due to draw spares the question."""
    if may_draw and problem.seed is not None:
        state = when((state.phase == np.int32(Phase.DRAW)).any(), lambda own: draw(samples, own, problem), state)
    goal = _objective(state.phase, state.age, state.start, problem)
    return _advanced(state._replace(progress=sweep(samples, columns, state.progress, goal, busy)), problem)


def solved(X: Array, columns: Array, problem: Problem, recorded: int = 1) -> tuple[State, Array]:
    """The final state, and each fit's objective after the first `recorded` sweeps of its last phase."""

    def advance(carry: tuple[State, Array]) -> tuple[State, Array]:
        old, history = carry
        new = step(Resident(X), columns, old, problem)
        place = (old.phase == Phase.SOLVE)[:, None] & (old.age[:, None] == jnp.arange(recorded))
        return new, jnp.where(place, new.progress.estimate.objective[:, None], history)

    first = init(problem), jnp.zeros((len(problem.tol), recorded), problem.tol.dtype)
    return lax.while_loop(lambda carry: (carry[0].phase != Phase.DONE).any(), advance, first)
