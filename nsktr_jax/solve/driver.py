"""Runs many fits for a search, from Python, which allows streaming, progress and checkpoints."""

import dataclasses
import functools
import math
import operator
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..tensor.compiling import bookkeeping_jit, layout, on_cores, on_cpu, quick_jit, rehearse, select
from ..tensor.design import Resident, Samples, is_small
from ..tensor.devices import on_host
from ..tensor.models import Rank, rank_of, with_rank, zero_model
from ..tensor.outputs import joint_shape
from ..tensor.precision import precise
from ..tensor.shapes import Batch, Flag, Unpenalised
from . import schedule, starts
from .columns import Columns
from .losses import Response
from .schedule import UNSHARED, Phase, Problem, Starts, State
from .sweep import Estimate
from .terms import Terms
from .terms.group import simplified
from .working_set import Reach, is_stuck, likely_reach

# Sweeps of a stack between two checkpoints, and between two looks at an accelerator's results.
_SEGMENT = 4
# The most sweeps of a lone fit before Python may interrupt it.
_STRETCH = 256
# From this many numbers in X, a pass for fewer fits saves more time than it takes to compile.
_LARGE = 2**25
# Up to this many multiplications for a Gram matrix, compiling takes longer than fitting.
_SMALL_WORK = 3e7

History = Float[np.ndarray, " sweeps"]


@bookkeeping_jit
def _constant(columns: Columns, response: Response) -> Estimate:
    return starts.constant((1,), 1, columns, response)


@functools.partial(quick_jit, small=UNSHARED)
def _lone_fit(
    X: Batch, columns: Unpenalised, problem: Problem, state: State, is_new: Flag
) -> tuple[State, jax.Array, Flag]:
    """A stretch of sweeps. A new fit makes its own state here, which spares it a program and a call."""
    state = select(is_new, schedule.init(problem), state)
    state, history = schedule.advance(X, columns, problem, state, _STRETCH, _STRETCH)
    return state, history, is_stuck(state.progress.memory)


_initial_state = jax.jit(precise(schedule.init))


@functools.lru_cache(256)
def _rehearsals(*program: object) -> list[None]:
    """Empty until this process has compiled the program."""
    return []


class Stage(NamedTuple):
    """What to tell someone who is waiting."""

    label: str
    fraction: float


class Fit(NamedTuple):
    """What to fit, and by which driver. Given a kind of `start`, the dead components of `origin` are first drawn.

    A fit with a `shrinkage` has no starts.
    """

    driver: "Driver"
    response: Response
    terms: tuple[Terms, ...]
    origin: Estimate
    max_sweeps: int
    tol: float
    shrinkage: float | np.ndarray | None = None
    start: int | None = None
    seed: int = 0


class Finished(NamedTuple):
    estimate: Estimate
    history: History


def _unrecorded(compute: Callable[[], Any], like: Any) -> Any:
    return compute()


@dataclasses.dataclass
class Hooks:
    """`report` is told the `stage` as the work goes on. Given a computation and an example of its result, `record`
    runs it or recalls it from a checkpoint."""

    report: Callable[[Stage], None] = lambda stage: None
    record: Callable[[Callable[[], Any], Any], Any] = _unrecorded
    stage: Stage = Stage("fitting", 0.0)

    def tell(self) -> None:
        self.report(self.stage)

    def run(self, stage: Stage, compute: Callable[[], Any]) -> Any:
        """The result of a pure stage, on the host."""
        self.stage = stage
        self.tell()
        if self.record is _unrecorded:
            return on_host(compute())
        return self.record(lambda: on_host(compute()), jax.eval_shape(compute))


@dataclasses.dataclass(eq=False)
class Driver:
    """Fits on one set of samples.

    On small samples, each core of a CPU runs one fit to its end. Otherwise fits go in stacks that share each pass,
    and that all have one width, so that each rank compiles once.

    Parameters
    ----------
    samples, shape : X, and the shape of one sample
    columns : the unpenalised columns
    width : the most fits that are worth running at once
    memory : the bytes that a stack's designs may take
    output_mode : the mode whose factor several outputs do not share
    headroom : the highest rank that will probably be tried, or 0 if only one will be
    draws : whether any fit will have a start. If not, the programs are shorter.
    """

    samples: Samples
    shape: tuple[int, ...]
    columns: Columns
    width: int
    memory: int
    hooks: Hooks = dataclasses.field(default_factory=Hooks)
    output_mode: int = 0
    headroom: int = 0
    draws: bool = True

    @property
    def dtype(self) -> np.dtype:
        return self.columns.matrix.dtype

    @property
    def is_on_one_device(self) -> bool:
        return is_small(self.samples, math.inf)

    @functools.cached_property
    def runs_lone_fits(self) -> bool:
        return on_cpu() and is_small(self.samples, UNSHARED)

    def on(self, X: Batch) -> "Driver":
        """A driver for these samples' projection."""
        shape, mode = tuple(X.shape[1:]), min(self.output_mode, X.ndim - 2)
        return dataclasses.replace(self, samples=Resident(X), shape=shape, output_mode=mode)

    def constant(self, rank: Rank, response: Response) -> Estimate:
        """The fit with no tensor term."""
        zeros = zero_model(joint_shape(self.shape, response.outputs, self.output_mode), rank, self.dtype)
        return on_host(_constant(self.columns, response))._replace(model=zeros)

    def _problem(self, fit: Fit) -> Problem:
        rank, number = rank_of(fit.origin.model), self.dtype.type
        origin = fit.origin._replace(model=with_rank(fit.origin.model, self._capacity(rank, fit.response.outputs)))
        terms = tuple(map(simplified, fit.terms, (block.size for block in origin.model._blocks)))
        problem = Problem(fit.response, terms, origin, np.int32(min(fit.max_sweeps, 2**31 - 1)), number(fit.tol))
        if fit.shrinkage is not None:
            return problem._replace(shrinkage=np.asarray(fit.shrinkage, self.dtype))
        if not self.draws:
            longest = max(terms, key=lambda block: block.length)
            return problem._replace(reach=likely_reach(longest)) if self.runs_lone_fits else problem
        count, first, rank = np.array([fit.start is not None, fit.start or 0, np.max(rank)], np.int32)
        plan = Starts(count=count, first=first, rank=rank, seed=np.uint32(fit.seed), softening=number(0))
        return problem._replace(starts=plan)

    def _capacity(self, rank: Rank, outputs: int) -> Rank:
        """The rank to compute at. On small data, spare columns of zeros cost less than another compilation."""
        if isinstance(rank, tuple) or not self.headroom or len(self.shape) == 1:
            return rank
        for capacity in self.headroom + 3 * max(0, math.ceil((rank - self.headroom) / 3)), rank + rank % 2:
            per_sample = max((capacity * max(self.shape)) ** 2, 4 * math.prod(self.shape))
            if outputs * len(self.columns.matrix) * per_sample <= _SMALL_WORK:
                return capacity
        return rank

    def _width(self, problem: Problem) -> int:
        rank, outputs = int(np.max(rank_of(problem.origin.model))), problem.response.outputs
        per_fit = 3 * outputs * (len(self.columns.matrix) * max(self.shape) * rank + math.prod(self.shape))
        affordable = max(1, self.memory // (per_fit * self.dtype.itemsize))
        return math.ceil(self.width / math.ceil(self.width / affordable))

    def _alone(self, problem: Problem) -> Finished:
        assert isinstance(self.samples, Resident)
        blank = _initial_state.eval_shape(problem)
        state = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), blank)
        histories: list[np.ndarray] = []
        while not histories or int(state.phase) != Phase.DONE:
            is_new = np.bool_(not histories)
            state, history, stuck = _lone_fit(self.samples.X, self.columns.matrix, problem, state, is_new)
            if problem.reach is Reach.SET and stuck:
                return self._alone(problem._replace(reach=Reach.ENTRIES))
            histories.append(np.asarray(history))
        return Finished(state.progress.estimate, np.concatenate(histories))

    def _in_stacks(self, problems: Sequence[Problem]) -> list[Finished]:
        """For problems that are alike but for their numbers."""
        width, finished = self._width(problems[0]), []
        plan = problems[0].starts and problems[0].starts._replace(count=np.int32(0))
        idle = problems[0]._replace(starts=plan, max_sweeps=np.int32(0))  # type: ignore[arg-type]
        for first in range(0, len(problems), width):
            batch = problems[first : first + width]
            stack = jax.tree.map(lambda *leaves: np.stack(leaves), *batch, *[idle] * (width - len(batch)))
            if (
                on_cpu()
                and is_small(self.samples, 2 * _LARGE)
                and not (done := _rehearsals(self.shape, self.dtype, *layout(stack)))
            ):
                done.append(rehearse(functools.partial(self._first_sweep, stack)))  # type: ignore[func-returns-value]
            estimates, objectives = self._completed(stack)
            for place in range(len(batch)):
                finished.append(Finished(jax.tree.map(operator.itemgetter(place), estimates), objectives[:, place]))
        return finished

    def _first_sweep(self, problem: Problem) -> None:
        # The sweep takes the longest to compile, so it goes first.
        state = schedule.step(self.samples, self.columns.matrix, schedule.init(problem), problem, None, False)
        if problem.starts is not None:
            schedule.draw(self.samples, state, problem)

    def _completed(self, problem: Problem) -> tuple[Estimate, Float[np.ndarray, "sweeps fits"]]:
        """The final estimates of a stack, and a row per sweep with the objectives of its last phase, or NaN."""
        blank = np.full((_SEGMENT, len(problem.tol)), np.nan, self.dtype)
        problem = jax.device_put(problem) if jax.process_count() == 1 else problem
        state, objectives = on_host(schedule.init(problem)), [blank[:0]]
        while (state.phase != Phase.DONE).any():
            state, found = self.hooks.record(functools.partial(self._segment, state, problem), (state, blank))
            objectives.append(found)
        return state.progress.estimate, np.concatenate(objectives)

    def _segment(self, state: State, problem: Problem) -> tuple[State, Float[np.ndarray, "sweeps fits"]]:
        phase, swept = state.phase, list[tuple]()
        for _ in range(_SEGMENT):
            self.hooks.tell()
            old, may_draw = state.phase, not swept and bool((phase == Phase.DRAW).any())
            state = schedule.step(self.samples, self.columns.matrix, state, problem, self._busy(phase), may_draw)
            swept.append((old, state.progress.estimate.objective))
            # A CPU has nothing else to do while it waits for the answer.
            if on_cpu() and ((phase := on_host(state.phase)) == Phase.DONE).all():
                break
        state, swept = on_host((state, swept))
        objectives = np.array([np.where(old == Phase.SOLVE, value, np.nan) for old, value in swept])
        return state, np.pad(objectives, [(0, _SEGMENT - len(swept)), (0, 0)], constant_values=np.nan)

    def _busy(self, phase: Any) -> np.ndarray | None:
        """A third of the stack, if that holds all fits that are not done and the samples are large."""
        done, third = phase == Phase.DONE, math.ceil(len(phase) / 3)
        if len(self.columns.matrix) * math.prod(self.shape) < _LARGE or (~done).sum() > third:
            return None
        return np.argsort(done, kind="stable")[:third]


def run(fits: Sequence[Fit]) -> list[Finished]:
    """The results of fits whose drivers have the same hooks."""
    problems, hooks = [fit.driver._problem(fit) for fit in fits], fits[0].driver.hooks
    lone, alike, finished = list[int](), defaultdict[tuple, list[int]](list), dict[int, Finished]()
    for index, (fit, problem) in enumerate(zip(fits, problems, strict=True)):
        (lone if fit.driver.runs_lone_fits else alike[fit.driver, layout(problem)]).append(index)

    def side_by_side() -> list[Finished]:
        hooks.tell()
        return list(on_cores(lambda index: fits[index].driver._alone(problems[index]), lone))

    if lone:
        like = [Finished(problems[index].origin, np.zeros(0)) for index in lone]
        finished |= zip(lone, hooks.record(side_by_side, like), strict=True)
    for (driver, _), indices in alike.items():
        finished |= zip(indices, driver._in_stacks([problems[index] for index in indices]), strict=True)

    def as_asked(fit: Fit, found: Finished) -> Finished:
        model = with_rank(found.estimate.model, rank_of(fit.origin.model))
        # A sweep that is kept has descended, so a higher value is only the rounding of the sum.
        history = np.minimum.accumulate(found.history[~np.isnan(found.history)])
        return Finished(found.estimate._replace(model=model), history)

    return [as_asked(fit, finished[index]) for index, fit in enumerate(fits)]
