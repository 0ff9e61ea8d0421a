"""Jobs that share each pass over X, stacked into lanes of one width and one rank."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..solve import attempts, starts
from ..solve.sweep import State, Task, restarted, select, sweep
from ..tensor.compiling import quick_jit
from ..tensor.design import Samples
from ..tensor.devices import on_host
from .jobs import Finished, Job, Stage

# Given a computation and an example of its result, runs it or recalls it from a checkpoint.
Record = Callable[[Callable[[], Any], Any], Any]

# Sweeps between two checkpoints.
_SEGMENT = 4
# From this many numbers in X, a pass for fewer lanes saves more time than it takes to compile.
_LARGE = 2**25


class _Lanes(NamedTuple):
    """The part of a batch that changes, and so the content of a checkpoint."""

    states: State
    limits: Any


@quick_jit
@jax.vmap
def _descent_weights(state: State, task: Task) -> Array:
    return -task.response.gradient(state.eta)


@quick_jit
@jax.vmap
def _revived(state: State, descent: Array, kind: Array, seed: Array, wanted: Array, used: Any) -> State:
    model = starts.revived(state.model, descent, kind, jax.random.key(seed))
    model = jax.tree.map(lambda own, leaf: own * leaf, used, model)
    return state._replace(model=select(wanted, model, state.model))


@quick_jit
@jax.vmap
def _scheduled(lanes: _Lanes, task: Task, kind: Array, step: Array, softening: Array) -> tuple[State, Task]:
    state = select(task.active & (step <= attempts.WARM_UP_SWEEPS), restarted(lanes.states), lanes.states)
    return state, attempts.warm_up_task(task, kind, step, lanes.limits, softening)


@quick_jit
@jax.vmap
def _constrained(state: State, task: Task, wanted: Array) -> State:
    return state._replace(model=select(wanted, attempts.constrained(state, task).model, state.model))


_boost_limits = quick_jit(jax.vmap(attempts.boost_limit))


def _stacked(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def embedded(small: Any, large: Any) -> Any:
    """A pytree with the shapes of `large`, which fills in wherever `small` does not reach."""

    def embed(part: Any, whole: Any) -> np.ndarray:
        whole = np.array(whole)
        whole[tuple(map(slice, part.shape))] = part
        return whole

    return jax.tree.map(embed, small, large)


def cropped(large: Any, like: Any) -> Any:
    return jax.tree.map(lambda whole, part: whole[tuple(map(slice, part.shape))], large, like)


def _steps(jobs: Sequence[Job]) -> np.ndarray:
    """Row t holds each lane's step at turn t, or -1 once it has none left."""
    plans = [[*job.warm_up, *range(attempts.WARM_UP_SWEEPS, attempts.WARM_UP_SWEEPS + job.sweeps)] for job in jobs]
    steps = np.full((max(map(len, plans)), len(jobs)), -1, np.int32)
    for lane, plan in enumerate(plans):
        steps[: len(plan), lane] = plan
    return steps


def _last_change(job: Job) -> int:
    """The step from which a job minimises one and the same thing, and so may stop once it has converged."""
    if job.sweeps:
        return attempts.WARM_UP_SWEEPS
    penalised = any(terms.is_penalised() for terms in job.task.terms)
    return starts.ANNEALING_SWEEPS + (attempts.WALK.index(1) if penalised else 0)


class Batch:
    """Idle lanes fill it up to `width`, and columns of zeros fill each model up to the rank of `blank`."""

    def __init__(self, samples: Samples, columns: Array, jobs: list[Job], blank: State, width: int) -> None:
        self._samples, self._columns, self._jobs = samples, columns, jobs
        jobs = jobs + [jobs[0]._replace(sweeps=0, warm_up=range(0))] * (width - len(jobs))
        self._steps, self._last_changes = _steps(jobs), np.array([_last_change(job) for job in jobs])
        self._start = _Lanes(_stacked([embedded(job.state, blank) for job in jobs]), np.ones(width, columns.dtype))
        self._tasks = _stacked([job.task for job in jobs])
        self._used = _stacked([embedded(jax.tree.map(np.ones_like, job.state.model), blank.model) for job in jobs])
        self._warmed = np.array([len(job.warm_up) > 0 for job in jobs])
        self._kinds = np.array([job.kind for job in jobs], np.int32)
        self._seeds = np.array([job.seed for job in jobs], np.uint32)
        self._null_losses = np.array([job.null_loss for job in jobs], columns.dtype)
        self._softenings = np.array([job.softening for job in jobs], columns.dtype)

    def run(self, report: Callable[[Stage], None], record: Record) -> list[Finished]:
        lanes, objectives = self._start, np.full(self._steps.shape, np.nan, self._columns.dtype)
        for first in range(0, len(self._steps), _SEGMENT):
            turns = slice(first, first + _SEGMENT)
            if not self._active(lanes, first).any():
                break
            advance = functools.partial(self._advance, lanes, turns, report)
            lanes, objectives[turns] = record(advance, (lanes, objectives[turns]))
        own_task = (self._steps >= attempts.WARM_UP_SWEEPS) & ~np.isnan(objectives)
        return [
            Finished(
                cropped(jax.tree.map(operator.itemgetter(lane), lanes.states), job.state),
                objectives[own_task[:, lane], lane],
            )
            for lane, job in enumerate(self._jobs)
        ]

    def _active(self, lanes: _Lanes, turn: int) -> np.ndarray:
        converged, objective = on_host((lanes.states.converged, lanes.states.objective))
        over = (converged & (self._tasks.tol > 0)) | np.isnan(objective)
        return (self._steps[turn] >= 0) & ~(over & (self._steps[turn] > self._last_changes))

    def _busy(self, active: np.ndarray) -> np.ndarray | None:
        """A third of the lanes, if that holds the active ones and the samples are large."""
        third = math.ceil(len(active) / 3)
        if len(self._columns) * math.prod(self._jobs[0].state.model.shape) < _LARGE or active.sum() > third:
            return None
        return np.argsort(~active, kind="stable")[:third]

    def _advance(self, lanes: _Lanes, turns: slice, report: Callable[[Stage], None]) -> tuple[_Lanes, np.ndarray]:
        """Run these turns. Also gives the objective after each, which is NaN for an idle lane."""
        objectives = np.full(self._steps[turns].shape, np.nan, self._softenings.dtype)
        if turns.start == 0 and self._warmed.any():
            descent = self._samples.sum(_descent_weights(lanes.states, self._tasks))
            lanes = lanes._replace(
                states=_revived(lanes.states, descent, self._kinds, self._seeds, self._warmed, self._used)
            )
        for row, step in enumerate(self._steps[turns]):
            active = self._active(lanes, turns.start + row)
            if not active.any():
                break
            report(self._jobs[0].stage)
            if (walking := step == starts.ANNEALING_SWEEPS).any():
                limits = on_host(_boost_limits(lanes.states, self._tasks, self._null_losses))
                lanes = lanes._replace(limits=np.where(walking, limits, lanes.limits))
            states, tasks = _scheduled(lanes, self._tasks._replace(active=active), self._kinds, step, self._softenings)
            states = sweep(self._samples, self._columns, states, tasks, self._busy(active))
            annealed = step == starts.ANNEALING_SWEEPS - 1
            if annealed.any() and any(terms.nonneg.any() for terms in self._tasks.terms):
                states = _constrained(states, self._tasks, annealed)
            lanes = lanes._replace(states=states)
            objectives[row, active] = on_host(states.objective)[active]
        return on_host(lanes), objectives
