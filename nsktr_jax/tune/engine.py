"""Runs the jobs of a search from the host, packed into batches."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ..solve import attempts
from ..solve.columns import Columns
from ..solve.losses import Response
from ..solve.sweep import State
from ..tensor.compiling import one_lapack_thread, quick_jit
from ..tensor.design import Samples
from ..tensor.devices import on_host
from ..tensor.models import Rank, rank_of, zero_model
from .batch import Batch, Record, cropped
from .jobs import Finished, Found, Job, Search, Stage

# Up to this many multiplications for a Gram matrix, compiling takes longer than fitting.
_SMALL_WORK = 3e7

_blank_state = quick_jit(attempts.blank_state)


def _unrecorded(compute: Callable[[], Any], like: Any) -> Any:
    return compute()


class Engine:
    """Fits on one set of samples. Every batch has the same width, so each rank compiles once.

    Parameters
    ----------
    samples, shape : X, and the shape of one sample
    columns : the unpenalised columns
    lanes : the most fits that are worth running at once
    memory : the bytes that a batch's designs may take
    growing : whether several ranks will be tried
    report : is told the stage before each sweep
    record : runs each computation, or recalls it from a checkpoint
    """

    def __init__(
        self,
        samples: Samples,
        shape: tuple[int, ...],
        columns: Columns,
        lanes: int,
        memory: int,
        growing: bool = False,
        report: Callable[[Stage], None] = lambda stage: None,
        record: Record = _unrecorded,
    ) -> None:
        self.samples, self.shape, self.columns = samples, shape, columns
        self.dtype, self._growing = columns.matrix.dtype, growing
        self._lanes, self._memory, self._report, self._record = lanes, memory, report, record
        self._shapes: dict[Rank, State] = {}

    def _capacity(self, rank: Rank) -> Rank:
        """The rank to compute at. On small data, spare columns of zeros cost less than another compilation."""
        if isinstance(rank, tuple) or not self._growing:
            return rank
        count, capacity = len(self.columns.matrix), max(4, 3 * math.ceil((rank - 1) / 3) + 1)
        small = count * max((capacity * max(self.shape)) ** 2, 4 * math.prod(self.shape)) <= _SMALL_WORK
        return capacity if small else rank

    def blank(self, rank: Rank, response: Response) -> State:
        """The state of the fit with no tensor term."""
        zeros = zero_model(self.shape, self._capacity(rank), self.dtype)
        state = on_host(_blank_state(zeros, self.columns, response))
        if self._capacity(rank) == rank:
            return state
        if rank not in self._shapes:
            zeros = zero_model(self.shape, rank, self.dtype)
            self._shapes[rank] = jax.eval_shape(attempts.blank_state, zeros, self.columns, response)
        return cropped(state, self._shapes[rank])

    def complete(self, search: Search[Found]) -> Found:
        """Run a search to its end."""
        results: Any = None
        while True:
            try:
                jobs = search.send(results)
            except StopIteration as stop:
                return stop.value
            results = self.run(jobs)

    def run(self, jobs: Sequence[Job]) -> list[Finished]:
        by_rank = defaultdict(list)
        for index, job in enumerate(jobs):
            by_rank[self._capacity(rank_of(job.state.model))].append(index)
        finished: dict[int, Finished] = {}
        for rank, indices in by_rank.items():
            width, blank = self._width(int(np.max(rank))), self.blank(rank, jobs[indices[0]].task.response)
            for first in range(0, len(indices), width):
                own = indices[first : first + width]
                batch = Batch(self.samples, self.columns.matrix, [jobs[index] for index in own], blank, width)
                with one_lapack_thread():
                    finished.update(zip(own, batch.run(self._report, self._record), strict=True))
        return [finished[index] for index in range(len(jobs))]

    def _width(self, rank: int) -> int:
        per_lane = 3 * len(self.columns.matrix) * max(self.shape) * rank + 3 * math.prod(self.shape)
        affordable = max(1, self._memory // (per_lane * self.dtype.itemsize))
        return math.ceil(self._lanes / math.ceil(self._lanes / affordable))
