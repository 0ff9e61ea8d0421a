"""Runs the schedule from Python, which allows streaming, progress and checkpoints."""

import dataclasses
import functools
import math
import operator
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..tensor.compiling import bookkeeping_jit, on_cpu, one_lapack_thread, rehearse
from ..tensor.design import Samples, is_small
from ..tensor.devices import on_host
from ..tensor.models import Rank, rank_of, with_rank
from . import schedule, starts
from .columns import Columns
from .losses import Response
from .penalty import Penalty, block_terms
from .schedule import Phase, Problem, State
from .sweep import Estimate

# Sweeps between two checkpoints, and between two looks at an accelerator's results.
_SEGMENT = 4
# From this many numbers in X, a pass for fewer fits saves more time than it takes to compile.
_LARGE = 2**25
# Up to this many multiplications for a Gram matrix, compiling takes longer than fitting.
_SMALL_WORK = 3e7

_constant = bookkeeping_jit(starts.constant, ("shape", "rank"))


class Stage(NamedTuple):
    """What to tell someone who is waiting."""

    label: str
    fraction: float


class Fit(NamedTuple):
    """What to fit. Given a kind of `start`, the dead components of `origin` are first drawn and annealed."""

    response: Response
    penalties: Sequence[Penalty]
    origin: Estimate
    max_sweeps: int
    tol: float
    stage: Stage
    start: int | None = None
    seed: int = 0


class Finished(NamedTuple):
    estimate: Estimate
    history: np.ndarray


@dataclasses.dataclass
class Driver:
    """Fits on one set of samples, in batches that share each pass. All have one width, so each rank compiles once.

    Parameters
    ----------
    samples, shape : X, and the shape of one sample
    columns : the unpenalised columns
    width : the most fits that are worth running at once
    memory : the bytes that a batch's designs may take
    headroom : the highest rank that will probably be tried, or 0 if only one will be
    report : is told the stage before each sweep
    record : given a computation and an example of its result, runs it or recalls it from a checkpoint
    """

    samples: Samples
    shape: tuple[int, ...]
    columns: Columns
    width: int
    memory: int
    headroom: int = 0
    report: Callable[[Stage], None] = lambda stage: None
    record: Callable[[Callable[[], Any], Any], Any] = lambda compute, like: compute()
    _compiled: set = dataclasses.field(default_factory=set, init=False)

    @property
    def dtype(self) -> np.dtype:
        return self.columns.matrix.dtype

    def constant(self, rank: Rank, response: Response) -> Estimate:
        """The fit with no tensor term."""
        found = on_host(
            _constant(self.shape, (1,) * len(rank) if isinstance(rank, tuple) else 1, self.columns, response)
        )
        return found._replace(model=with_rank(found.model, rank))

    def run(self, fits: Sequence[Fit]) -> list[Finished]:
        problems, alike = [self._problem(fit) for fit in fits], defaultdict(list)
        for index, own in enumerate(problems):
            alike[rank_of(own.origin.model), jax.tree.structure(own.terms)].append(index)
        finished = {}
        for (rank, structure), indices in alike.items():
            width = self._width(int(np.max(rank)))
            for first in range(0, len(indices), width):
                batch = indices[first : first + width]
                idle = [problems[batch[0]]._replace(starts=np.int32(0), max_sweeps=np.int32(0))] * (width - len(batch))
                stack = jax.tree.map(lambda *leaves: np.stack(leaves), *(problems[index] for index in batch), *idle)
                if on_cpu() and (rank, structure) not in self._compiled and is_small(self.samples, 2 * _LARGE):
                    self._compiled.add((rank, structure))
                    rehearse(functools.partial(self._first_sweep, stack))
                with one_lapack_thread():
                    estimates, objectives = self._completed(stack, fits[batch[0]].stage)
                for place, index in enumerate(batch):
                    own, history = jax.tree.map(operator.itemgetter(place), estimates), objectives[:, place]
                    own = own._replace(model=with_rank(own.model, rank_of(fits[index].origin.model)))
                    finished[index] = Finished(own, history[~np.isnan(history)])
        return [finished[index] for index in range(len(fits))]

    def _problem(self, fit: Fit) -> Problem:
        rank = rank_of(fit.origin.model)
        capacity = self._capacity(rank)
        return Problem(
            fit.response,
            block_terms(list(fit.penalties), self.shape, capacity, self.dtype),
            fit.origin._replace(model=with_rank(fit.origin.model, capacity)),
            rank=np.int32(np.max(rank)),
            starts=np.int32(fit.start is not None),
            first_start=np.int32(fit.start or 0),
            seed=np.uint32(fit.seed),
            softening=self.dtype.type(0),
            max_sweeps=np.int32(min(fit.max_sweeps, 2**31 - 1)),
            tol=self.dtype.type(fit.tol),
        )

    def _capacity(self, rank: Rank) -> Rank:
        """The rank to compute at. On small data, spare columns of zeros cost less than another compilation."""
        if isinstance(rank, tuple) or not self.headroom:
            return rank
        count, capacity = len(self.columns.matrix), self.headroom + 3 * max(0, math.ceil((rank - self.headroom) / 3))
        small = count * max((capacity * max(self.shape)) ** 2, 4 * math.prod(self.shape)) <= _SMALL_WORK
        return capacity if small else rank

    def _width(self, rank: int) -> int:
        per_fit = 3 * len(self.columns.matrix) * max(self.shape) * rank + 3 * math.prod(self.shape)
        affordable = max(1, self.memory // (per_fit * self.dtype.itemsize))
        return math.ceil(self.width / math.ceil(self.width / affordable))

    def _first_sweep(self, problem: Problem) -> None:
        # The sweep takes the longest to compile, so it goes first.
        state = schedule.step(self.samples, self.columns.matrix, schedule.init(problem), problem, None, False)
        schedule.draw(self.samples, state, problem)

    def _completed(self, problem: Problem, stage: Stage) -> tuple[Estimate, np.ndarray]:
        """The final estimates of a batch, and a row per sweep with the objectives of its last phase, or NaN."""
        blank = np.full((_SEGMENT, len(problem.tol)), np.nan, self.dtype)
        problem = jax.device_put(problem) if jax.process_count() == 1 else problem
        state, objectives = on_host(schedule.init(problem)), [blank[:0]]
        while (state.phase != Phase.DONE).any():
            state, found = self.record(functools.partial(self._segment, state, problem, stage), (state, blank))
            objectives.append(found)
        return state.progress.estimate, np.concatenate(objectives)

    def _segment(self, state: State, problem: Problem, stage: Stage) -> tuple[State, np.ndarray]:
        phase, swept = state.phase, list[Any]()
        for _ in range(_SEGMENT):
            self.report(stage)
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
        """A third of the batch, if that holds all fits that are not done and the samples are large."""
        done, third = phase == Phase.DONE, math.ceil(len(phase) / 3)
        if len(self.columns.matrix) * math.prod(self.shape) < _LARGE or (~done).sum() > third:
            return None
        return np.argsort(done, kind="stable")[:third]
