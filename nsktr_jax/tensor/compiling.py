"""How programs are compiled and looped, on a CPU and elsewhere. None of it changes a result."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from threadpoolctl import ThreadpoolController

from .precision import precise

# The solver's time goes to library kernels, so its many small fused loops gain nothing from heavy optimisation.
_QUICK_ON_CPU = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}


def on_cpu() -> bool:
    """The one switch between a CPU's code and an accelerator's."""
    return jax.default_backend() == "cpu"


@functools.cache
def _options() -> dict[str, Any]:
    # A level that the user chose stands.
    if not on_cpu() or "optimization_level" in os.environ.get("XLA_FLAGS", ""):
        return {}
    try:
        jax.jit(lambda: 0, compiler_options=_QUICK_ON_CPU).lower().compile()
    except jax.errors.JaxRuntimeError:  # Another version of XLA may not know them.
        return {}
    return _QUICK_ON_CPU


_thread_pools = functools.cache(ThreadpoolController)


def one_lapack_thread() -> Any:
    """A context for running fits. LAPACK's threads spin after each small factorisation, and starve XLA's."""
    return _thread_pools().limit(limits=1, user_api="blas")


def quick_jit(function: Callable, static_argnames: str | tuple[str, ...] = ()) -> Callable:
    """`jax.jit` of `precise`. JAX takes options on an outermost call only, so inside a trace there are none."""
    function = precise(function)
    nested = jax.jit(function, static_argnames=static_argnames)

    @functools.cache
    def outermost() -> Callable:
        return jax.jit(function, static_argnames=static_argnames, compiler_options=_options())

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(args))
        # Under jit even a constant is traced, so this finds a trace that the arguments do not show.
        return (nested if traced or isinstance(lax.iota("int8", 1), jax.core.Tracer) else outermost())(*args, **kwargs)

    return call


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
