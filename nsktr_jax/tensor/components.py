"""Which of a model's components are alive, and which way they point."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from . import lapack
from .models import Model, Tucker
from .precision import divide, precise

# A column adds no direction if less than this part of the longest column's length is its own.
_REDUNDANT = 1e-3


def dead_columns(model: Model) -> list[Array]:
    """For each factor, the columns that contribute nothing."""
    zero = [~factor.any(0) for factor in model.factors]
    if isinstance(model, Tucker):
        slices = [model.core.swapaxes(mode, 0).reshape(len(dead), -1) for mode, dead in enumerate(zero)]
        return [dead | ~core.any(1) for dead, core in zip(zero, slices, strict=True)]
    return [functools.reduce(operator.or_, zero)] * len(zero)


def live_ranks(model: Model) -> list[int]:
    return [int((~dead).sum()) for dead in dead_columns(model)]


def _independent_columns(factor: Array) -> Array:
    """Which columns Gram and Schmidt's process keeps, if it always takes the longest that is left."""
    least = _REDUNDANT * jnp.linalg.norm(factor, axis=0).max()

    def take_longest(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        left, is_kept = carry
        lengths = jnp.linalg.norm(left, axis=0)
        longest = lengths.argmax()
        direction = divide(left[:, longest], lengths[longest])
        is_kept |= (jnp.arange(len(lengths)) == longest) & (lengths > least)
        return left - jnp.outer(direction, direction @ left), is_kept

    columns = factor.shape[1]
    return lax.fori_loop(0, columns, take_longest, (factor, jnp.zeros(columns, bool)))[1]


@precise
def merged_columns(model: Model) -> Model:
    """The same tensor, with zeros for each Tucker column that the others span.

    A Tucker model can lose a direction without losing a column: its columns become dependent instead.
    """
    if not isinstance(model, Tucker):
        return model
    factors, core = [], jnp.asarray(model.core)
    for mode, factor in enumerate(map(jnp.asarray, model.factors)):
        is_kept = _independent_columns(factor)
        kept = jnp.where(is_kept, factor, 0)
        mixing = jnp.where(is_kept[:, None], lapack.pinv(kept) @ factor, 0)
        core = jnp.moveaxis(jnp.tensordot(mixing, core, (1, mode)), 0, mode)
        factors.append(kept)
    return model._with_blocks([*factors, core])


def is_zero(model: Model) -> bool:
    return 0 in live_ranks(model)


def mostly_positive(model: Model, wanted: Sequence[Any], taker: Any) -> Model:
    """Flip the mostly negative columns of the `wanted` modes. The core, or else mode `taker`, takes up the sign."""
    signs = [
        (1 - 2 * (flag & ((factor * abs(factor)).sum(0) < 0))).astype(factor.dtype)
        for factor, flag in zip(model.factors, wanted, strict=False)
    ]
    factors = [factor * sign for factor, sign in zip(model.factors, signs, strict=True)]
    if isinstance(model, Tucker):
        return model._with_blocks([*factors, model.core * functools.reduce(lambda a, b: a[..., None] * b, signs)])
    flipped = math.prod(signs) < 0
    return model._with_blocks(
        [factor * (1 - 2 * (flipped & (taker == mode))).astype(factor.dtype) for mode, factor in enumerate(factors)]
    )


@precise
def estimation_error(model: Model, signal: ArrayLike) -> Array:
    """‖coef - signal‖ / ‖signal‖, for a model and a signal of shape (I_1, ..., I_D)."""
    return jnp.linalg.norm((model.coef - signal).ravel()) / jnp.linalg.norm(jnp.ravel(signal))
