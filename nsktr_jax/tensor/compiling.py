"""How programs are compiled and looped, on a CPU and elsewhere. None of it changes a result."""

import contextlib
import functools
import gc
import operator
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from threadpoolctl import ThreadpoolController

from .precision import precise

# The solver's time goes to library kernels, so its many small fused loops gain nothing from heavy optimisation.
_QUICK = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}
_EFFORTS: dict[str, dict[str, Any]] = {
    "large": _QUICK,
    # Handing a small sum or product to other threads takes longer than doing it. The passes on loops gain nothing.
    "small": _QUICK
    | {
        "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner,while-loop-invariant-code-motion,simplify-while-loops",
        "xla_cpu_multi_thread_eigen": False,
        "xla_cpu_parallel_codegen_split_count": 4,
    },
    "bookkeeping": _QUICK | {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 2},
}
# The most numbers in any argument of a small program, and of one that is not worth optimising: in general, and
# if a fit runs it only once.
SMALL, _TINY, RUN_ONCE = 2**20, 2**15, 2**22
_YOUNG_OBJECTS = 100_000

Item = TypeVar("Item")
Result = TypeVar("Result")

_rehearsal: ContextVar[ThreadPoolExecutor | None] = ContextVar("rehearsal", default=None)


def on_cpu() -> bool:
    """The one switch between a CPU's code and an accelerator's."""
    return jax.default_backend() == "cpu"


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _are_known(effort: str) -> bool:
    """Whether this version of XLA takes the options."""
    try:
        jax.jit(lambda: 0, compiler_options=_EFFORTS[effort]).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _options(effort: str) -> dict[str, Any]:
    # A level that the user chose stands.
    if not on_cpu() or "optimization_level" in os.environ.get("XLA_FLAGS", ""):
        return {}
    # Small programs have every option that the others have, so one trial mostly does for all.
    if _are_known("small") or _are_known(effort):
        return _EFFORTS[effort]
    return _EFFORTS["large"] if _are_known("large") else {}


_thread_pools = functools.cache(ThreadpoolController)
_tuning = threading.Lock()


@contextlib.contextmanager
def while_fitting() -> Iterator[None]:
    """A context for running fits: LAPACK has one thread, and garbage is collected less often.

    Both are settings of the process. Of overlapping fits, only the first makes them and undoes them, since
    threadpoolctl ignores any other thread meanwhile.
    """
    with contextlib.ExitStack() as undo:
        if _tuning.acquire(blocking=False):
            undo.callback(_tuning.release)
            # LAPACK's threads spin after each small factorisation, and starve XLA's.
            undo.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
            # Tracing makes many objects, and each full collection walks all that the imports made.
            undo.callback(gc.set_threshold, *(thresholds := gc.get_threshold()))
            gc.set_threshold(thresholds[0] and max(thresholds[0], _YOUNG_OBJECTS), *thresholds[1:])
        yield


def is_tracing(tree: object) -> bool:
    # Under jit even a constant is traced, so this finds a trace that the tree does not show.
    return any(isinstance(leaf, jax.core.Tracer) for leaf in (*jax.tree.leaves(tree), jax.device_put(np.False_)))


def on_host_unless_traced(tree: Item) -> Item:
    """As arrays of one library. On the host, work on a few numbers between two programs compiles nothing."""
    return jax.tree.map(jnp.asarray if is_tracing(tree) else np.asarray, tree)


def layout(tree: object) -> tuple:
    """Trees of one precision that agree in this can share a program."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, *map(np.shape, leaves)


class Program:
    """`jax.jit` of `precise`. JAX takes options on an outermost call only, so inside a trace there are none.

    Up to `small` numbers in any argument, the program keeps to one core; and up to `plain`, it is not optimised.
    """

    def __init__(self, function: Callable, static_argnames: str | tuple[str, ...], plain: float, small: float) -> None:
        functools.update_wrapper(self, function)
        jit = functools.partial(jax.jit, precise(function), static_argnames=static_argnames)
        self.nested, self._plain, self._small = jit(), plain, small
        self._outermost = functools.cache(lambda effort: jit(compiler_options=_options(effort)))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        leaves = jax.tree.leaves(args)
        if is_tracing(leaves):
            return self.nested(*args, **kwargs)
        size = max((getattr(leaf, "size", 1) for leaf in leaves), default=1)
        program = self._outermost("bookkeeping" if size <= self._plain else "large" if size > self._small else "small")
        if (pool := _rehearsal.get()) is None:
            return program(*args, **kwargs)
        lowered = program.lower(*args, **kwargs)
        pool.submit(lowered.compile)
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), lowered.out_info)


def quick_jit(
    function: Callable, static_argnames: str | tuple[str, ...] = (), plain: float = 0, small: float = SMALL
) -> Callable:
    return Program(function, static_argnames, plain, small)


def bookkeeping_jit(function: Callable, static_argnames: str | tuple[str, ...] = ()) -> Callable:
    """For a program that does so little that optimising it would take longer than all its runs."""
    return quick_jit(function, static_argnames, plain=_TINY)


def rehearse(function: Callable[[], Any]) -> None:
    """Compile the programs that a function calls, each while the next is traced. They return zeros meanwhile."""
    with ThreadPoolExecutor(usable_cores()) as pool:
        token = _rehearsal.set(pool)
        try:
            function()
        finally:
            _rehearsal.reset(token)


def on_cores(function: Callable[[Item], Result], items: Iterable[Item], most: int | None = None) -> Iterator[Result]:
    """`map`, with each core taking the next item when it is free."""
    wide, device = jax.enable_x64.value, jax.default_device.value

    @precise
    def call(item: Item) -> Result:
        # A thread does not inherit its caller's context.
        with jax.enable_x64(wide), jax.default_device(device):
            return jax.block_until_ready(function(item))

    pool = ThreadPoolExecutor(min(usable_cores(), most or usable_cores()))
    try:
        yield from pool.map(call, items)
    finally:
        pool.shutdown(cancel_futures=True)


def map_fits(function: Callable, *stacks: Any) -> Any:
    """A CPU is quickest on one fit at a time, each stopping when it is done; an accelerator on all at once."""
    if len(jax.tree.leaves(stacks)[0]) == 1:
        return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], stacks)))
    return lax.map(lambda fit: function(*fit), stacks) if on_cpu() else jax.vmap(function)(*stacks)


def for_each(function: Callable, stack: Any, given: Any) -> Any:
    """`map_fits` of a function that calls several programs. Outside a trace, each core runs it on one member.

    `given` is whatever else the function reads, which may be traced although the stack is not.
    """
    if is_tracing((stack, given)):
        return map_fits(function, stack)
    members = (jax.tree.map(operator.itemgetter(index), stack) for index in range(len(jax.tree.leaves(stack)[0])))
    # An accelerator is filled by one program.
    found = on_cores(function, members, None if on_cpu() else 1)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *found)


def select(condition: Any, chosen: Item, otherwise: Item) -> Item:
    return jax.tree.map(lambda a, b: lax.select(condition, a, b), chosen, otherwise)


def either(condition: Any, chosen: Item, otherwise: Item) -> Item:
    """`select` for a tree of many arrays, each of which would cost a kernel to compile."""
    return lax.cond(condition, lambda: chosen, lambda: otherwise)


def when(condition: Any, function: Callable, value: Any) -> Any:
    """`function(value)` if the condition holds. Unlike `lax.cond`, `vmap` skips it unless some member needs it."""
    if not isinstance(condition, jax.core.Tracer):
        return function(value) if condition else value
    first: Any = condition, value
    return lax.while_loop(lambda carry: carry[0], lambda carry: (carry[0] & False, function(carry[1])), first)[1]
