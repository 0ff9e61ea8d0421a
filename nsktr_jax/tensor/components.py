"""Which of a model's components are alive, and which way they point. These work on NumPy and JAX arrays alike."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

from jax import Array

from .models import Model, Tucker


def dead_columns(model: Model) -> list[Array]:
    """For each factor, the columns that contribute nothing."""
    zero = [~factor.any(0) for factor in model.factors]
    if isinstance(model, Tucker):
        slices = [model.core.swapaxes(mode, 0).reshape(len(own), -1) for mode, own in enumerate(zero)]
        return [own | ~core.any(1) for own, core in zip(zero, slices, strict=True)]
    return [functools.reduce(operator.or_, zero)] * len(zero)


def live_ranks(model: Model) -> list[int]:
    return [int((~dead).sum()) for dead in dead_columns(model)]


def has_dead_columns(model: Model) -> bool:
    return any(dead.any() for dead in dead_columns(model))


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
        [own * (1 - 2 * (flipped & (taker == mode))).astype(own.dtype) for mode, own in enumerate(factors)]
    )
