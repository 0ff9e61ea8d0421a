"""Runs a stack of fits to their end, wherever the samples live.

Under a trace that is one `lax.while_loop` for each. Outside one it is the same loop, resumed every few sweeps, so that
the host can show progress, write checkpoints and take Ctrl-C. Only streamed samples need a loop in Python.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from ..tensor.compiling import is_tracing, quick_jit
from ..tensor.design import Resident, Samples, is_on_one_device
from ..tensor.devices import on_host
from ..tensor.looping import as_stack, map_fits, member, on_cores, repeat, select, stack_size
from ..tensor.platforms import on_cpu
from ..tensor.precision import precise
from ..tensor.shapes import Batch, Count, Flag, Numbers, Unpenalised
from . import schedule
from .admm import Splits
from .progress import Estimate
from .schedule import Phase, Problem, State

# Between two acts of the host lie at most so many sweeps, and passes over about so many numbers.
_SLICE = 32
_SLICE_NUMBERS = 2**29
_STREAMED_SLICE = 4

Result = TypeVar("Result")


class Stage(NamedTuple):
    """What to tell someone who is waiting."""

    label: str
    fraction: float


@dataclasses.dataclass
class Host:
    """What acts between programs. By default it does nothing, as it must under a trace.

    Parameters
    ----------
    report : is told the `stage` as the work goes on
    checkpoint : given a computation and an example of its result, runs it or recalls it
    """

    report: Callable[[Stage], None] = lambda stage: None
    checkpoint: Callable[[Callable[[], Any], Any], Any] | None = None
    stage: Stage = Stage("fitting", 0.0)

    def reach(self, label: str, fraction: float) -> None:
        self.stage = Stage(label, fraction)
        self.tell()

    def tell(self) -> None:
        self.report(self.stage)

    def kept(self, compute: Callable[[], Result], like: Any = None) -> Result:
        """`compute()`, kept in any checkpoint. Without an example that it is `like`, it must be traceable."""
        self.tell()
        if self.checkpoint is None:
            return compute()
        return self.checkpoint(lambda: on_host(compute()), jax.eval_shape(compute) if like is None else like)

    def within_stage(self) -> "Host":
        """For the parts of a computation that is kept as a whole. They only show that the stage goes on."""
        return Host(lambda _: self.tell())


class Solved(NamedTuple):
    """A finished fit, ADMM's duals for each block, and the objective after each of its first sweeps, or NaN."""

    estimate: Estimate
    duals: tuple[Splits, ...]
    history: Float[Numbers, " recorded"]


def _solved(state: State, history: Numbers) -> Solved:
    duals = tuple(memory.dual for memory in state.progress.memory)
    return Solved(state.progress.estimate, duals, history)


@quick_jit
def _resident_slice(
    X: Batch, columns: Unpenalised, problems: Problem, states: State, is_new: Flag, budget: Count
) -> tuple[State, Array]:
    """New fits make their own state here, which spares them a program and a call."""

    def advanced(problem: Problem, state: State) -> tuple[State, Array]:
        state = select(is_new, schedule.init(problem), state)
        return schedule.advance(X, columns, problem, state, budget, _SLICE)

    return map_fits(advanced, problems, states)


def _streamed_slice(samples: Samples, columns: Unpenalised, problems: Problem, states: State) -> tuple[State, Any]:
    """The fits of the stack share each pass."""
    history = np.full((stack_size(problems), _SLICE), np.nan, columns.dtype)
    for sweep in range(_STREAMED_SLICE):
        phases = on_host(states.phase)
        if (phases == Phase.DONE).all():
            break
        states = schedule.step(samples, columns, states, problems)
        history[:, sweep] = np.where(phases == Phase.SOLVE, on_host(states.progress.estimate.objective), np.nan)
    return states, history


_first_states = jax.jit(precise(schedule.init))


def _in_slices(samples: Samples, columns: Unpenalised, problems: Problem, recorded: int, host: Host) -> Solved:
    blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), _first_states.eval_shape(problems))
    like = blank, np.zeros((stack_size(problems), _SLICE))
    histories: list[np.ndarray] = []

    def sliced(states: State) -> tuple[State, Any]:
        is_new = np.bool_(not histories)
        if not isinstance(samples, Resident):
            return _streamed_slice(samples, columns, problems, schedule.init(problems) if is_new else states)
        budget = np.int32(min(max(_SLICE_NUMBERS // samples.X.size, 1), _SLICE))
        return _resident_slice(samples.X, columns, problems, states, is_new, budget)

    def step(states: State) -> State:
        states, history = on_host(host.kept(functools.partial(sliced, states), like))
        histories.append(history)
        return states

    states = repeat(lambda states: not histories or (states.phase != Phase.DONE).any(), step, blank)
    swept = (row[~np.isnan(row)][:recorded] for row in np.concatenate(histories, 1))
    history = [np.pad(row, (0, recorded - len(row)), constant_values=np.nan) for row in swept]
    return _solved(states, np.stack(history))


def solve(samples: Samples, columns: Unpenalised, problems: Problem, host: Host, recorded: int = 1) -> Solved:
    """The solutions of a stack of problems, as a stack."""
    if is_tracing((samples, columns, problems)):
        assert isinstance(samples, Resident)
        X = samples.X
        return map_fits(lambda problem: _solved(*schedule.solved(X, columns, problem, recorded)), problems)
    problems, count = on_host(problems), stack_size(problems)
    if count == 1 or not (on_cpu(samples) and is_on_one_device(samples)):
        return _in_slices(samples, columns, problems, recorded, host)

    def alone(index: int) -> Solved:
        return _in_slices(samples, columns, member(problems, slice(index, index + 1)), recorded, Host())

    def side_by_side() -> Solved:
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *on_cores(alone, range(count)))

    return host.kept(side_by_side, _solved(_first_states.eval_shape(problems), np.zeros((count, recorded))))


def solve_one(samples: Samples, columns: Unpenalised, problem: Problem, host: Host, recorded: int = 1) -> Solved:
    stack = as_stack(problem if is_tracing(problem) else on_host(problem))
    return member(solve(samples, columns, stack, host, recorded), 0)
