"""Floating-point choices shared by every computation."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def precise(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Trace `function` under the rules that it was written for, whatever its caller has chosen.

    Products have full precision, since a GPU's default TF32 would spoil a Gram matrix.
    """

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            return function(*args, **kwargs)

    return wrapped


def working_dtype(stored: Any) -> np.dtype:
    """float64 if the user has enabled it and the data is not a narrower float; otherwise float32."""
    narrow = jnp.issubdtype(stored, jnp.floating) and np.dtype(stored).itemsize <= 4
    return np.dtype(np.float32 if narrow else jnp.result_type(float))


def divide(numerator: Any, denominator: Any, otherwise: Any = 0.0) -> jax.Array:
    """A quotient that is `otherwise`, with a finite derivative, where the denominator is not positive."""
    positive = denominator > 0
    return jnp.where(positive, numerator / jnp.where(positive, denominator, 1), otherwise)


def in_type(tree: Any, dtype: Any) -> Any:
    """A module's numbers as arrays, with the floats in this type. What is on the host stays there."""

    def converted(leaf: Any) -> Any:
        leaf = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        if leaf.dtype.kind in "OSU":
            raise ValueError(f"{leaf.item()!r} is no number. Mark its field with equinox.field(static=True).")
        return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(converted, tree)
