"""Loops and branches that are JAX's under a trace, and Python's outside one. None of this changes a result.

So one piece of code is a single program under `jit`, and otherwise leaves the host free to act between programs.
"""

import functools
import operator
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from .compiling import is_tracing, usable_cores
from .platforms import by_platform, on_cpu
from .precision import precise

Item = TypeVar("Item")
Result = TypeVar("Result")

# In a worker of `on_cores`: set once nobody waits for its result, as after Ctrl-C.
_abandoned: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)


def member(stack: Item, index: Any) -> Item:
    """One member of a stack, which is a pytree whose arrays all have a first axis of members."""
    return jax.tree.map(operator.itemgetter(index), stack)


def as_stack(one: Item) -> Item:
    """A stack whose only member this is."""
    return jax.tree.map(lambda leaf: leaf[None], one)


def stack_size(stack: Any) -> int:
    return len(jax.tree.leaves(stack)[0])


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


def only_if(condition: Any, compute: Callable[[], Result]) -> Result | None:
    """`compute()` if the condition holds. Otherwise None, or zeros if the condition is traced."""
    if not isinstance(condition, jax.core.Tracer):
        return compute() if condition else None
    traced = jax.jit(compute)
    return lax.cond(condition, traced, lambda: jax.tree.map(jnp.zeros_like, traced.eval_shape()))


def branch(index: Any, branches: Sequence[Callable[[], Result]]) -> Result:
    """The result of one branch. Outside a trace, the others are never compiled."""
    if isinstance(index, jax.core.Tracer):
        return lax.switch(index, branches)
    return branches[int(index)]()


def repeat(goes_on: Callable[[Item], Any], step: Callable[[Item], Item], state: Item) -> Item:
    """`lax.while_loop`. Outside a trace, Ctrl-C can end it after any step."""
    if is_tracing(state):
        return lax.while_loop(goes_on, step, state)
    abandoned = _abandoned.get()
    while goes_on(state):
        if abandoned is not None and abandoned.is_set():
            raise CancelledError
        state = step(state)
    return state


def in_turn(step: Callable[[Item, Any], Item], stack: Any, state: Item) -> Item:
    """The state after a step with each member of the stack."""
    if is_tracing(state):
        return lax.scan(lambda state, one: (step(state, one), None), state, stack)[0]
    return functools.reduce(step, (member(stack, index) for index in range(stack_size(stack))), state)


def on_cores(function: Callable[[Item], Result], items: Iterable[Item], most: int | None = None) -> Iterator[Result]:
    """`map`, with each core taking the next item when it is free."""
    if most == 1 or _abandoned.get() is not None:
        # A worker's cores are taken already.
        yield from map(function, items)
        return
    wide, device = jax.enable_x64.value, jax.default_device.value
    abandoned = threading.Event()

    @precise
    def call(item: Item) -> Result:
        # A thread does not inherit its caller's context.
        _abandoned.set(abandoned)
        with jax.enable_x64(wide), jax.default_device(device):
            return jax.block_until_ready(function(item))

    pool = ThreadPoolExecutor(min(usable_cores(), most or usable_cores()))
    try:
        yield from pool.map(call, items)
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)


def _closed(function: Callable, stacks: tuple) -> tuple[Callable, list]:
    """The function, traced once for a member of the stacks. It then takes the constants that it closed over first."""
    types = jax.tree.map(jax.typeof, stacks)
    one = jax.tree.map(lambda of: jax.ShapeDtypeStruct(of.shape[1:], of.dtype, weak_type=of.weak_type), types)
    traced, results = jax.make_jaxpr(function, return_shape=True)(*one)
    jaxpr, structure = traced.jaxpr, jax.tree.structure(results)

    def closed(constants: list, arguments: tuple) -> Any:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(arguments)))

    return closed, list(traced.consts)


def map_fits(function: Callable, *stacks: Any) -> Any:
    """A CPU is quickest on one fit at a time, each stopping when it is done; an accelerator on all at once."""
    if stack_size(stacks) == 1:
        return as_stack(function(*member(stacks, 0)))
    closed, constants = _closed(function, stacks)

    def in_sequence(constants: list, stacks: tuple) -> Any:
        return lax.map(functools.partial(closed, constants), stacks)

    return by_platform(in_sequence, jax.vmap(closed, (None, 0)), constants, stacks)


def for_each(function: Callable, stack: Any, given: Any, most: int | None = None) -> Any:
    """`map_fits` of a function that calls several programs. Outside a trace, each core runs it on one member.

    `given` is whatever else the function reads, which may be traced although the stack is not.
    """
    if is_tracing((stack, given)):
        return map_fits(function, stack)
    members = (member(stack, index) for index in range(stack_size(stack)))
    # An accelerator is filled by one program.
    found = on_cores(function, members, most if on_cpu((stack, given)) else 1)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *found)


def looped_on_cpu(function: Callable, leading: int | None = None) -> Callable:
    """Under `vmap`, a CPU takes the members one after another, if they differ in any of the `leading` arguments."""
    looped = custom_vmap(function)

    @looped.def_vmap
    def rule(count: int, batched: Sequence, *arrays: Any) -> tuple[Any, Any]:
        def in_sequence(*arrays: Any) -> Any:
            def of_member(index: Any) -> Any:
                return looped(*jax.tree.map(lambda flag, leaf: leaf[index] if flag else leaf, batched, list(arrays)))

            return lax.map(of_member, jnp.arange(count))

        at_once = jax.vmap(function, jax.tree.map(lambda flag: 0 if flag else None, tuple(batched)))
        if any(jax.tree.leaves(batched[:leading])):
            found = by_platform(in_sequence, at_once, *arrays)
        else:
            found = looped_on_cpu(at_once, leading)(*arrays)
        return found, jax.tree.map(lambda _: True, found)

    return looped


def one_by_one(function: Callable) -> Callable:
    """For a function of arrays, with static keywords, that is not differentiated.

    Under `vmap`, every loop would run for as long as the slowest member needs, and every branch for all members.
    So a CPU takes the members one after another.
    """

    def traced(*arrays: Any, static: tuple) -> Any:
        return looped_on_cpu(jax.jit(precise(functools.partial(function, **dict(static)))))(*arrays)

    traced.__name__ = function.__name__
    program = jax.jit(traced, static_argnames="static")

    @functools.wraps(function)
    def call(*arrays: Any, **static: Any) -> Any:
        if is_tracing(arrays):
            return program(*lax.stop_gradient(arrays), static=tuple(static.items()))
        return function(*arrays, **static)

    return call
