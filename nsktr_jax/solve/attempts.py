"""A whole fit as one XLA program: several warmed-up starts, then the best of them run to convergence."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..tensor.components import dead_columns
from ..tensor.design import Resident
from ..tensor.models import Model
from . import starts
from .balance import balanced
from .columns import Columns
from .losses import Response
from .penalty import Terms
from .sweep import Annealing, State, Task, initial_state, penalty_value, plain_task, restarted, select, sweep

# After annealing, the real penalty is walked down from these multiples of itself.
WALK = (4.0, 4.0, 2.0, 2.0, 1.0, 1.0, 1.0, 1.0)
WARM_UP_SWEEPS = starts.ANNEALING_SWEEPS + len(WALK)
WARM_UP_TOL = 1e-2
# A revived model is near its solution, and skips the heaviest annealing.
REVIVAL_SWEEP = starts.ANNEALING_SWEEPS * 2 // 3


class Problem(NamedTuple):
    X: Array
    columns: Columns
    response: Response
    terms: tuple[Terms, ...]
    tol: Array


class Progress(NamedTuple):
    state: State
    step: Array
    history: Array


def kind_of_start(attempt: Any) -> Any:
    """Smooth, from the data, and then smooth and random ones in turn."""
    return (attempt == 1) * starts.FROM_DATA + ((attempt > 1) & (attempt % 2 == 1)) * starts.RANDOM


def warm_up_task(task: Task, kind: Array, step: Array, limit: Array, softening: Array) -> Task:
    """What a lane minimises at this step of its warm-up. Past the warm-up, that is the task itself."""
    dtype = task.tol.dtype
    annealing = step < starts.ANNEALING_SWEEPS
    warming = step < WARM_UP_SWEEPS
    multiples = jnp.asarray((0.0,) * starts.ANNEALING_SWEEPS + WALK, dtype)
    multiple = jnp.minimum(multiples[jnp.minimum(step, WARM_UP_SWEEPS - 1)], limit)
    terms = tuple(own.scaled(multiple)._replace(nonneg=own.nonneg & ~annealing) for own in task.terms)
    entry = kind, jnp.minimum(step, starts.ANNEALING_SWEEPS - 1)
    extra = Annealing(*(annealing * jnp.asarray(table, dtype)[entry] for table in starts.SCHEDULE))
    loss = select(warming, task.response.loss.softened(softening), task.response.loss)
    tol = jnp.where(warming, WARM_UP_TOL, task.tol)
    return Task(task.response._replace(loss=loss), terms, extra, tol, task.active)


def constrained(state: State, task: Task) -> State:
    """End the annealing, which ran without the constraints."""
    return state._replace(model=starts.made_nonnegative(state.model, [own.nonneg for own in task.terms]))


def boost_limit(state: State, task: Task, null_loss: Array) -> Array:
    """The largest multiple of the penalty that should kill no component of an annealed model."""
    explained = null_loss - task.response.total(state.eta)
    cost = penalty_value(balanced(state.model, task.terms), task.terms)
    return jnp.where(explained > 10 * cost, 0.1 * explained / cost, 1)


def blank_state(zeros: Model, columns: Columns, response: Response) -> State:
    """The fit with no tensor term."""
    level = columns.constant_level(response)
    return initial_state(zeros, response, level, level)._replace(eta=columns.matrix @ level)


def _sweep_once(problem: Problem, state: State, task: Task) -> State:
    states, tasks = jax.tree.map(lambda leaf: leaf[None], (state, task))
    return jax.tree.map(lambda leaf: leaf[0], sweep(Resident(problem.X), problem.columns.matrix, states, tasks))


def _final_task(problem: Problem) -> Task:
    return plain_task(problem.response, problem.terms, problem.tol)


def _unfinished(problem: Problem, state: State) -> Array:
    return ~(state.converged & (problem.tol > 0)) & ~jnp.isnan(state.objective)


def continued(problem: Problem, model: Model, max_sweeps: int) -> Progress:
    """Sweep on from a model, with no warm-up."""
    offsets = problem.columns.offsets_of(model)
    state = initial_state(model, problem.response, offsets, jnp.full_like(offsets, jnp.nan))

    def advance(progress: Progress) -> Progress:
        state = _sweep_once(problem, progress.state, _final_task(problem))
        return Progress(state, progress.step + 1, progress.history.at[progress.step].set(state.objective))

    return lax.while_loop(
        lambda progress: (progress.step < max_sweeps) & _unfinished(problem, progress.state),
        advance,
        Progress(state, jnp.int32(0), jnp.zeros(max_sweeps, problem.tol.dtype)),
    )


def from_scratch(problem: Problem, zeros: Model, key: Array, count: int, max_sweeps: int) -> Progress:
    """Warm up `count` starts, revive what died in the best, and sweep on from the best of all.

    The stages are turns of one loop, so the sweep is compiled once.
    """
    task, response = _final_task(problem), problem.response
    blank = blank_state(zeros, problem.columns, response)
    null_loss, softening = response.total(blank.eta), response.spread(blank.eta) / 2

    def end_annealing(state: State, _: Array) -> tuple[State, Array]:
        state = constrained(state, task)
        return state, boost_limit(state, task, null_loss)

    def stage(attempt: Array, best: Progress) -> Progress:
        reviving, final = attempt == count, attempt > count
        kind = jnp.where(attempt < count, kind_of_start(attempt), starts.FROM_DATA)
        base = restarted(select(attempt < count, blank, best.state))
        descent = Resident(problem.X).sum(-response.gradient(base.eta)[None])[0]
        fresh = starts.revived(base.model, descent, kind, jax.random.fold_in(key, attempt))
        first = jnp.where(final, WARM_UP_SWEEPS, reviving * REVIVAL_SWEEP).astype(jnp.int32)
        whole = ~jnp.concatenate(dead_columns(base.model)).any()
        last = jnp.where(final, WARM_UP_SWEEPS + max_sweeps, jnp.where(whole, 0, WARM_UP_SWEEPS))

        def unfinished(carry: tuple[Progress, Array]) -> Array:
            state, step, _ = carry[0]
            return (step < last) & ((step <= WARM_UP_SWEEPS) | _unfinished(problem, state))

        def advance(carry: tuple[Progress, Array]) -> tuple[Progress, Array]:
            (state, step, history), limit = carry
            state, limit = lax.cond(step == starts.ANNEALING_SWEEPS, end_annealing, lambda *same: same, state, limit)
            state = select(step <= WARM_UP_SWEEPS, restarted(state), state)
            state = _sweep_once(problem, state, warm_up_task(task, kind, step, limit, softening))
            history = history.at[jnp.maximum(step - WARM_UP_SWEEPS, 0)].set(state.objective)
            return Progress(state, step + 1, history), limit

        start = Progress(base._replace(model=select(final, base.model, fresh)), first, best.history)
        end, _ = lax.while_loop(unfinished, advance, (start, jnp.ones_like(null_loss)))
        return select(final | (attempt == 0) | (end.state.objective < best.state.objective), end, best)

    nothing = Progress(blank, jnp.int32(0), jnp.zeros(max_sweeps, problem.tol.dtype))
    result = lax.fori_loop(0, count + 2, stage, nothing)
    return result._replace(step=result.step - WARM_UP_SWEEPS)
