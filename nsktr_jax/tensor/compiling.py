"""How programs are compiled and looped, on a CPU and elsewhere. None of it changes a result."""

import functools
import gc
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any

import jax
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
    # Handing a small sum or product to other threads takes longer than doing it.
    "small": _QUICK
    | {
        "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
        "xla_cpu_multi_thread_eigen": False,
        "xla_cpu_parallel_codegen_split_count": 4,
    },
    "bookkeeping": _QUICK | {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1},
}
# The most numbers in any argument of a small program, and of one that is not worth optimising.
SMALL, _TINY = 2**20, 2**15

_rehearsal: ContextVar[ThreadPoolExecutor | None] = ContextVar("rehearsal", default=None)


def on_cpu() -> bool:
    """The one switch between a CPU's code and an accelerator's."""
    return jax.default_backend() == "cpu"


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _options(effort: str) -> dict[str, Any]:
    # A level that the user chose stands.
    if not on_cpu() or "optimization_level" in os.environ.get("XLA_FLAGS", ""):
        return {}
    try:
        jax.jit(lambda: 0, compiler_options=_EFFORTS[effort]).lower().compile()
    except jax.errors.JaxRuntimeError:  # Another version of XLA may not know them.
        return {} if effort == "large" else _options("large")
    return _EFFORTS[effort]


_thread_pools = functools.cache(ThreadpoolController)


def one_lapack_thread() -> Any:
    """A context for running fits. LAPACK's threads spin after each small factorisation, and starve XLA's."""
    return _thread_pools().limit(limits=1, user_api="blas")


def quick_jit(function: Callable, static_argnames: str | tuple[str, ...] = (), bookkeeping: bool = False) -> Callable:
    """`jax.jit` of `precise`. JAX takes options on an outermost call only, so inside a trace there are none."""
    function = precise(function)
    nested = jax.jit(function, static_argnames=static_argnames)

    @functools.cache
    def outermost(effort: str) -> Any:
        return jax.jit(function, static_argnames=static_argnames, compiler_options=_options(effort))

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        leaves = jax.tree.leaves(args)
        # Under jit even a constant is traced, so this finds a trace that the arguments do not show.
        if any(isinstance(leaf, jax.core.Tracer) for leaf in (*leaves, lax.iota("int8", 1))):
            return nested(*args, **kwargs)
        size = max((getattr(leaf, "size", 1) for leaf in leaves), default=1)
        program = outermost("large" if size > SMALL else "bookkeeping" if bookkeeping and size <= _TINY else "small")
        if (pool := _rehearsal.get()) is None:
            return program(*args, **kwargs)
        lowered = program.lower(*args, **kwargs)
        pool.submit(lowered.compile)
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), lowered.out_info)

    return call


def bookkeeping_jit(function: Callable, static_argnames: str | tuple[str, ...] = ()) -> Callable:
    """For a program that does so little that optimising it would take longer than all its runs."""
    return quick_jit(function, static_argnames, bookkeeping=True)


def rehearse(function: Callable[[], Any]) -> None:
    """Compile the programs that a function calls, each while the next is traced. They return zeros meanwhile."""
    with ThreadPoolExecutor(usable_cores()) as pool:
        token, collecting = _rehearsal.set(pool), gc.isenabled()
        # Tracing makes many objects, and each collection that they set off walks all that the imports made.
        gc.disable()
        try:
            function()
        finally:
            _rehearsal.reset(token)
            if collecting:
                gc.enable()


def map_fits(function: Callable, *stacks: Any) -> Any:
    """A CPU is quickest on one fit at a time, each stopping when it is done; an accelerator on all at once."""
    if len(jax.tree.leaves(stacks)[0]) == 1:
        return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], stacks)))
    return lax.map(lambda own: function(*own), stacks) if on_cpu() else jax.vmap(function)(*stacks)


def when(condition: Any, function: Callable, value: Any) -> Any:
    """`function(value)` if the condition holds. Unlike `lax.cond`, `vmap` skips it unless some member needs it."""
    if not isinstance(condition, jax.core.Tracer):
        return function(value) if condition else value
    first: Any = condition, value
    return lax.while_loop(lambda own: own[0], lambda own: (own[0] & False, function(own[1])), first)[1]
