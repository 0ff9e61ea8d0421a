"""Factorisations and solves that, under `vmap` on a CPU, take one matrix at a time.

Given a stack of matrices, jaxlib 0.10 shares them out to XLA's threads and waits on one of those threads. So as
many such calls at once as there are cores never end.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from .compiling import on_cpu


def _looped(function: Callable, matrices: int) -> Callable:
    looped = custom_vmap(function)

    @looped.def_vmap
    def rule(count: int, batched: Sequence[bool], *arrays: Array) -> tuple[Any, Any]:
        def of_member(index: Array) -> Any:
            return looped(*(array[index] if flag else array for array, flag in zip(arrays, batched, strict=True)))

        if any(batched[:matrices]):
            found = lax.map(of_member, jnp.arange(count))
        else:
            # One matrix with a stack of right-hand sides is one call.
            found = _looped(jax.vmap(function, [0 if flag else None for flag in batched]), matrices)(*arrays)
        return found, jax.tree.map(lambda _: True, found)

    # `custom_vmap` has no reverse derivatives.
    differentiable = jax.custom_jvp(looped)
    differentiable.defjvp(functools.partial(jax.jvp, function))
    return differentiable


def _singly(function: Callable, matrices: int = 1) -> Callable:
    """The first so many arguments make the matrix. Keywords are static."""

    def call(*arrays: Array, **options: object) -> Any:
        bound = lambda *arrays: function(*arrays, **options)  # noqa: E731
        return _looped(bound, matrices)(*arrays) if on_cpu() else bound(*arrays)

    return call


cholesky = _singly(functools.partial(lax.linalg.cholesky, symmetrize_input=False))
eigh, pinv, qr = _singly(jnp.linalg.eigh), _singly(jnp.linalg.pinv), _singly(jnp.linalg.qr)
svd = _singly(jnp.linalg.svd)
triangular_solve = _singly(functools.partial(lax.linalg.triangular_solve, lower=True))
tridiagonal_solve = _singly(lax.linalg.tridiagonal_solve, matrices=3)
