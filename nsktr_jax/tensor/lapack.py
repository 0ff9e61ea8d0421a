"""Factorisations and solves that, under `vmap` on a CPU, take one matrix at a time.

Given a stack of matrices, jaxlib 0.10 shares them out to XLA's threads and waits on one of those threads. So as
many such calls at once as there are cores never end.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .looping import looped_on_cpu


def _singly(function: Callable, matrices: int = 1) -> Callable:
    """The first so many arguments make the matrix, which takes a stack of right-hand sides in one call.

    Keywords are static.
    """

    def call(*arrays: Array, **options: object) -> Any:
        bound = lambda *arrays: function(*arrays, **options)  # noqa: E731
        # `custom_vmap` has no reverse derivatives.
        differentiable = jax.custom_jvp(looped_on_cpu(bound, matrices))
        differentiable.defjvp(functools.partial(jax.jvp, bound))
        return differentiable(*arrays)

    return call


cholesky = _singly(functools.partial(lax.linalg.cholesky, symmetrize_input=False))
eigh, pinv, qr = _singly(jnp.linalg.eigh), _singly(jnp.linalg.pinv), _singly(jnp.linalg.qr)
solve, svd = _singly(jnp.linalg.solve), _singly(jnp.linalg.svd)
triangular_solve = _singly(functools.partial(lax.linalg.triangular_solve, lower=True))
tridiagonal_solve = _singly(lax.linalg.tridiagonal_solve, matrices=3)
