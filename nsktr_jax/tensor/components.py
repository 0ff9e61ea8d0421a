"""Which of a model's components are alive, and which way they point."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array
from jax.typing import ArrayLike

from .models import Model, Tucker
from .precision import precise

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


def merged_columns(model: Model) -> Model:
    """The same tensor, with zeros for each Tucker column that the others span.

    A Tucker model can lose a direction without losing a column: its columns become dependent instead.
    """
    if not isinstance(model, Tucker) or not all(np.isfinite(factor).all() for factor in model.factors):
        return model
    factors, core = [np.array(factor) for factor in model.factors], np.array(model.core)
    for mode, factor in enumerate(factors):
        triangle, order = scipy.linalg.qr(factor, mode="r", pivoting=True)
        lengths = abs(np.diag(triangle))
        kept, spare = np.split(order, [np.sum(lengths > _REDUNDANT * lengths[0])])
        slices = np.moveaxis(core, mode, 0)
        slices[kept] += np.tensordot(np.linalg.lstsq(factor[:, kept], factor[:, spare])[0], slices[spare], 1)
        slices[spare], factor[:, spare] = 0, 0
    return model._with_blocks([*factors, core])  # type: ignore[list-item]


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
