"""The course of a fit, as `init` and `step` on one fit or on a stack of them.

    DRAW → ANNEAL → COMPARE → SOLVE → DONE
      ↑________________|  once for each start

`advance` runs one fit in a `lax.while_loop` that can be resumed. A stack is for streamed samples, whose fits share
each pass.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ..tensor.components import dead_columns
from ..tensor.design import Resident, Samples
from ..tensor.looping import select, when
from ..tensor.outputs import as_rows, joined, output_mode
from ..tensor.shapes import Batch, Count, Flag, Predictor, Unpenalised
from . import starts
from .losses import Response
from .momentum import Momentum
from .one_round import fresh_memory
from .progress import Estimate, Objective, Progress, per_fit
from .sweep import sweep
from .terms import Terms

# Enough to tell a good start from a poor one.
COMPARE_SWEEPS, COMPARE_TOL = 8, 1e-2


class Phase(enum.IntEnum):
    DRAW = 0  # the dead components get new directions
    ANNEAL = 1  # sweeps under a fading quadratic penalty, with no other penalty or constraint
    COMPARE = 2  # if there are several starts, a few sweeps under the real penalty, to compare them by
    SOLVE = 3  # the best start is swept until it has converged
    DONE = 4


class Starts(NamedTuple):
    """Each of `count` starts draws the dead components below `rank` anew. Their numbers decide their kinds.

    Until the last phase, a kink in the loss is rounded off over `softening`.
    """

    count: Any
    first: Any
    rank: Any
    seed: Any
    softening: Any


class Problem(NamedTuple):
    """One fit. With no `starts`, it goes on from its `origin`, whose dead components stay zero.

    It is penalised by its `terms`, or else by a `shrinkage` of its whole components.
    """

    response: Response
    terms: tuple[Terms, ...]
    origin: Estimate
    max_sweeps: Any
    tol: Any
    shrinkage: Any = None
    starts: Starts | None = None


class State(NamedTuple):
    """`age` counts the sweeps of the present phase, and `start` the starts that are over."""

    progress: Progress
    best: Estimate | None
    phase: Count
    age: Count
    start: Count


def _dead_and_alive(origin: Estimate, rank: Count) -> tuple[Flag, Flag]:
    """Whether any column below this rank is dead in the origin, and whether any is alive."""
    are_dead = dead_columns(origin.model)
    are_used = jnp.concatenate([jnp.arange(len(dead)) < rank for dead in are_dead])
    return (are_used & jnp.concatenate(are_dead)).any(), (are_used & ~jnp.concatenate(are_dead)).any()


def _entering(phase: Count | Phase, estimate: Estimate, state: State) -> State:
    """A new phase minimises something else, so it has no momentum and no objective to improve on.

    ADMM's memory stays, even if it is another start's: it only speeds up the first rounds.
    """
    done = phase == Phase.DONE
    fresh = estimate._replace(
        objective=jnp.where(done, estimate.objective, jnp.inf), converged=estimate.converged & done
    )
    progress = Progress(fresh, state.progress.memory, Momentum(previous=estimate.model._blocks, streak=jnp.int32(0)))
    return state._replace(progress=progress, phase=jnp.asarray(phase, jnp.int32), age=jnp.int32(0))


def _after_starts(problem: Problem) -> Count:
    return jnp.where(problem.max_sweeps > 0, Phase.SOLVE, Phase.DONE)


@per_fit
def init(problem: Problem) -> State:
    origin, zero, phase = problem.origin, jnp.int32(0), _after_starts(problem)
    memory = tuple(
        fresh_memory(as_rows(x, terms.length), terms, problem.response)
        for x, terms in zip(origin.model._blocks, problem.terms, strict=True)
    )
    if problem.starts is not None:
        has_dead, _ = _dead_and_alive(origin, problem.starts.rank)
        phase = jnp.where((problem.starts.count > 0) & has_dead, Phase.DRAW, phase)
    progress = Progress(origin, memory, Momentum(previous=(), streak=zero))
    best = None if problem.starts is None else origin
    return _entering(phase, origin, State(progress, best=best, phase=zero, age=zero, start=zero))


@per_fit
def _descent_weights(problem: Problem) -> Predictor:
    return -problem.response.gradient(problem.origin.eta)


@per_fit
def _drawn(problem: Problem, state: State, descents: Float[Array, "outputs ..."]) -> State:
    assert problem.starts is not None
    origin, plan = problem.origin, problem.starts
    descent = joined(descents, output_mode(origin.model, descents.shape[1:]))
    key = jax.random.fold_in(jax.random.key(plan.seed), state.start)
    model = starts.drawn(origin.model, plan.rank, descent, plan.first + state.start, key)
    new = _entering(Phase.ANNEAL, origin._replace(model=model), state)
    _, has_alive = _dead_and_alive(origin, plan.rank)
    age = jnp.where(has_alive, starts.REVIVAL_SWEEP, 0).astype(jnp.int32)
    return select(state.phase == Phase.DRAW, new._replace(age=age), state)


@per_fit
def _objective(problem: Problem, phase: Count, age: Count, start: Count) -> Objective:
    response, active = problem.response, phase != Phase.DONE
    goal = Objective(response, problem.terms, problem.shrinkage, annealing=None, tol=problem.tol, active=active)
    if problem.starts is None:
        return goal
    annealing, solving, loss = phase == Phase.ANNEAL, phase >= Phase.SOLVE, response.loss
    return goal._replace(
        response=response._replace(loss=select(solving, loss, loss._softened(problem.starts.softening))),
        terms=tuple(terms.scaled(~annealing).with_constraint(terms.nonneg & ~annealing) for terms in problem.terms),
        annealing=annealing * starts.annealing(problem.starts.first + start, age).astype(problem.tol.dtype),
        tol=jnp.where(solving, problem.tol, COMPARE_TOL),
    )


@per_fit
def _advanced(problem: Problem, state: State) -> State:
    """Count a sweep, and move on if it was its phase's last."""
    phase, estimate, age = state.phase, state.progress.estimate, state.age + (state.phase != Phase.DONE)
    failed = jnp.isnan(estimate.objective)
    finished = (phase == Phase.SOLVE) & (
        failed | (estimate.converged & (problem.tol > 0)) | (age >= problem.max_sweeps)
    )
    state = state._replace(age=age, phase=jnp.where(finished, Phase.DONE, phase))
    if problem.starts is None or state.best is None:
        return state
    annealed = (phase == Phase.ANNEAL) & (age >= starts.ANNEALING_SWEEPS)
    compared = (phase == Phase.COMPARE) & (failed | estimate.converged | (age >= COMPARE_SWEEPS))

    signed = estimate._replace(model=starts.within_constraints(estimate.model, problem.terms, problem.response))
    is_best = (state.start == 0) | jnp.isnan(state.best.objective) | (estimate.objective < state.best.objective)
    best = select(compared & is_best, estimate, state.best)
    state = state._replace(best=best, start=state.start + compared)

    after_annealing = jnp.where(problem.starts.count > 1, Phase.COMPARE, _after_starts(problem))
    after_comparing = jnp.where(state.start < problem.starts.count, Phase.DRAW, _after_starts(problem))
    following = jnp.where(annealed, after_annealing, after_comparing)
    return select(annealed | compared, _entering(following, select(annealed, signed, best), state), state)


def draw(samples: Samples, state: State, problem: Problem) -> State:
    weights = _descent_weights(problem)
    descents = samples.sum(weights.reshape(-1, weights.shape[-1]))
    return _drawn(problem, state, descents.reshape(*np.shape(problem.tol), -1, *descents.shape[1:]))


def step(samples: Samples, columns: Unpenalised, state: State, problem: Problem) -> State:
    """One sweep of every fit that is not done."""
    if problem.starts is not None:
        state = when((state.phase == np.int32(Phase.DRAW)).any(), lambda old: draw(samples, old, problem), state)
    goal = _objective(problem, state.phase, state.age, state.start)
    return _advanced(problem, state._replace(progress=sweep(samples, columns, state.progress, goal)))


def advance(
    X: Batch, columns: Unpenalised, problem: Problem, state: State, budget: Count | int, recorded: int = 1
) -> tuple[State, Float[Array, " recorded"]]:
    """Sweep until the fit is done, or `budget` times. A further call goes on exactly where this one stopped.

    Also gives the objective after each of this call's first `recorded` sweeps of the last phase, or NaN.
    """
    first_age = jnp.where(state.phase == Phase.SOLVE, state.age, 0)

    def unfinished(carry: tuple[State, Array, Count]) -> Flag:
        state, _, sweeps = carry
        return (state.phase != Phase.DONE) & (sweeps < budget)

    def swept(carry: tuple[State, Array, Count]) -> tuple[State, Array, Count]:
        old, history, sweeps = carry
        new = step(Resident(X), columns, old, problem)
        place = (old.phase == Phase.SOLVE) & (old.age - first_age == jnp.arange(recorded))
        return new, jnp.where(place, new.progress.estimate.objective, history), sweeps + 1

    unknown = jnp.full(recorded, jnp.nan, problem.tol.dtype)
    return lax.while_loop(unfinished, swept, (state, unknown, jnp.int32(0)))[:2]


def solved(
    X: Batch, columns: Unpenalised, problem: Problem, recorded: int = 1
) -> tuple[State, Float[Array, " recorded"]]:
    """`advance` from the start to the end."""
    return advance(X, columns, problem, init(problem), np.iinfo(np.int32).max, recorded)
