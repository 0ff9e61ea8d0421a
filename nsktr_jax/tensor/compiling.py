"""How programs are compiled, on a CPU and elsewhere. None of it changes a result."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import ThreadpoolController

from .platforms import on_cpu
from .precision import precise

# Under JAX 0.10, each of these options saves at least a tenth of the time to compile.
# The solver's time goes to library kernels, so its many small fused loops gain nothing from heavy optimisation.
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
_EFFORTS: dict[str, dict[str, Any]] = {"quick": _QUICK, "bookkeeping": _QUICK | {"xla_backend_optimization_level": 0}}
# The most numbers in any argument of a program that is not worth optimising: in general, and if a fit runs it once.
_TINY, RUN_ONCE = 2**15, 2**22

Item = TypeVar("Item")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _is_known(name: str, value: object) -> bool:
    """Whether this version of XLA takes the option."""
    try:
        jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _options(effort: str) -> dict[str, Any]:
    # A level that the user chose stands.
    if "optimization_level" in os.environ.get("XLA_FLAGS", ""):
        return {}
    return {name: value for name, value in _EFFORTS[effort].items() if _is_known(name, value)}


_thread_pools = functools.cache(ThreadpoolController)
_tuning = threading.Lock()


@contextlib.contextmanager
def while_fitting() -> Iterator[None]:
    """A context for running fits: LAPACK has one thread.

    That is a setting of the process. Of overlapping fits, only the first makes it and undoes it, since
    threadpoolctl ignores any other thread meanwhile.
    """
    with contextlib.ExitStack() as undo:
        if _tuning.acquire(blocking=False):
            undo.callback(_tuning.release)
            # LAPACK's threads spin after each small factorisation, and starve XLA's.
            undo.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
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
    """`jax.jit` of `precise`. The options are for a CPU, and JAX takes them on an outermost call only.

    Up to `plain` numbers in any argument, the program is not optimised.
    """

    def __init__(self, function: Callable, static_argnames: str | tuple[str, ...], plain: float) -> None:
        functools.update_wrapper(self, function)
        jit = functools.partial(jax.jit, precise(function), static_argnames=static_argnames)
        self.nested, self._plain = jit(), plain
        self._outermost = functools.cache(lambda effort: jit(compiler_options=_options(effort)))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        leaves = jax.tree.leaves(args)
        if is_tracing(leaves) or not on_cpu(leaves):
            return self.nested(*args, **kwargs)
        size = max((getattr(leaf, "size", 1) for leaf in leaves), default=1)
        program = self._outermost("bookkeeping" if size <= self._plain else "quick")
        return program(*args, **kwargs)


def quick_jit(function: Callable, static_argnames: str | tuple[str, ...] = (), plain: float = 0) -> Callable:
    return Program(function, static_argnames, plain)


def bookkeeping_jit(function: Callable, static_argnames: str | tuple[str, ...] = ()) -> Callable:
    """For a program that does so little that optimising it would take longer than all its runs."""
    return quick_jit(function, static_argnames, plain=_TINY)
