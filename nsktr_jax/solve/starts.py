"""Where a fit starts, and the annealing that steers it clear of poor local minima."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..tensor import lapack
from ..tensor.components import dead_columns, mostly_positive
from ..tensor.models import Model, Rank, Tucker, zero_model
from ..tensor.outputs import output_mode, raised
from ..tensor.precision import divide
from .columns import Columns, along
from .losses import Response
from .progress import Estimate
from .terms import Terms

# A start's number gives its kind. Even ones are smooth, which suits ordered modes. The others assume no order.
SMOOTH, FROM_DATA, RANDOM = 0, 1, 3

ANNEALING_SWEEPS = 12
# A model with some live components is near its solution, and skips the heaviest annealing.
REVIVAL_SWEEP = 8
# Over the curvature: a ridge that fades from dominant to slight, and smoothing from a twelfth of a mode to a 128th.
_RIDGE = np.geomspace(3, 0.03, ANNEALING_SWEEPS)
_SMOOTHING = np.geomspace(100, 1, ANNEALING_SWEEPS) / 128**2


def annealing(start: Array, age: Array) -> Array:
    """The ridge and the smoothing for this sweep of a start."""
    table = np.stack([np.stack([_RIDGE / 10, _SMOOTHING], 1), np.stack([_RIDGE, 0 * _RIDGE], 1)])
    return jnp.asarray(table)[start % 2, jnp.minimum(age, ANNEALING_SWEEPS - 1)]


def constant(shape: tuple[int, ...], rank: Rank, columns: Columns, response: Response) -> Estimate:
    """The fit with no tensor term, whose components are all dead. Several outputs need their joint shape."""
    level = columns.constant_level(response)
    eta, zeros = along(columns.matrix, level), zero_model(shape, rank, level.dtype)
    return Estimate(
        zeros, offsets=level, level=level, eta=eta, objective=response.total(eta), converged=jnp.asarray(False)
    )


def _leading_vectors(tensor: Array, mode: int, guess: Array) -> Array:
    """The leading left singular vectors of an unfolding, by subspace iteration from the guess."""
    unfolded = jnp.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)
    unfolded = divide(unfolded, abs(unfolded).max())
    count = min(*unfolded.shape, guess.shape[1])

    def refine(_: int, basis: Array) -> Array:
        return lapack.qr(unfolded @ (unfolded.T @ basis))[0]

    return jnp.concatenate([lax.fori_loop(0, 10, refine, guess[:, :count]), guess[:, count:]], 1)


def drawn(model: Model, rank: Any, descent: Array, start: Array, key: Array) -> Model:
    """Give each dead column below `rank` a new direction. `descent` is the loss's in the coefficient tensor.

    New components start at zero in the block that a sweep updates first, which leaves the predictions as they are.
    """
    blocks, dead = model._blocks, dead_columns(model)
    sizes = np.cumsum([block.size for block in blocks])
    noises = jnp.split(jax.random.normal(key, (sizes[-1],), descent.dtype), sizes[:-1])
    noises = [noise.reshape(block.shape) for noise, block in zip(noises, blocks, strict=True)]
    fresh = [jnp.where(dead[0], 0, blocks[0])]
    for mode in range(1, len(model.factors)):
        length, width = blocks[mode].shape
        waves = np.cos(np.pi * np.outer((np.arange(length) + 0.5) / length, np.arange(min(length, width + 2))))
        smooth = (waves / (1 + np.arange(waves.shape[1]))).astype(descent.dtype) @ noises[mode][: waves.shape[1]]
        leading = _leading_vectors(descent, mode, noises[mode])[:, jnp.maximum(jnp.cumsum(dead[mode]) - 1, 0)]
        new = jnp.where(start % 2 == SMOOTH, smooth, jnp.where(start == FROM_DATA, leading, noises[mode]))
        new = divide(new, jnp.linalg.norm(new, axis=0)) * (jnp.arange(width) < rank)
        fresh.append(jnp.where(dead[mode], new, blocks[mode]))
    if isinstance(model, Tucker):
        # A first column of zeros stays zero unless its slice of the core is not.
        first = dead[0].reshape(-1, *[1] * (model.core.ndim - 1))
        is_within_rank = (np.indices(model.core.shape).max(0) < rank).astype(descent.dtype)
        fresh.append(jnp.where(first, noises[-1].reshape(model.core.shape) * is_within_rank, model.core))
    return model._with_blocks(fresh)


def within_constraints(model: Model, terms: Sequence[Terms], response: Response) -> Model:
    """The same predictions with as little below zero in the nonnegative modes as can be, since clipping loses that."""
    nonneg, shape = [block.nonneg for block in terms], [block.length for block in terms[: len(model.factors)]]
    if not response.loss._couples_outputs:
        return mostly_positive(model, nonneg, jnp.argmin(jnp.array(nonneg)))
    mode = output_mode(model, shape)
    return raised(mostly_positive(model, nonneg, mode), shape, nonneg[mode])
