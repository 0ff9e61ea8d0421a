"""Where a fit starts, and the warm-up that steers it clear of poor local minima."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..tensor.components import dead_columns, mostly_positive
from ..tensor.models import Model, Tucker
from ..tensor.precision import divide, precise
from .sweep import Annealing

# The kinds of start. A smooth one suits ordered modes; the other two assume no order.
SMOOTH, FROM_DATA, RANDOM = range(3)
ANNEALING_SWEEPS = 12

_SMOOTHING = np.geomspace(100, 1, ANNEALING_SWEEPS)
_RIDGE = np.geomspace(3, 0.03, ANNEALING_SWEEPS)
# Indexed by the kind of start and the sweep.
SCHEDULE = Annealing(
    smooth=np.stack([_SMOOTHING, 0 * _RIDGE, 0 * _RIDGE]), ridge=np.stack([_RIDGE / 10, _RIDGE, _RIDGE])
)


def _unit(columns: Array) -> Array:
    return divide(columns, jnp.linalg.norm(columns, axis=0))


def _leading_vectors(tensor: Array, mode: int, guess: Array) -> Array:
    """The leading left singular vectors of an unfolding, by subspace iteration from the guess."""
    unfolded = jnp.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)
    unfolded = divide(unfolded, abs(unfolded).max())
    count = min(*unfolded.shape, guess.shape[1])

    def refine(_: int, basis: Array) -> Array:
        return jnp.linalg.qr(unfolded @ (unfolded.T @ basis))[0]

    return jnp.concatenate([lax.fori_loop(0, 10, refine, guess[:, :count]), guess[:, count:]], 1)


@precise
def revived(model: Model, descent: Array, kind: Array, key: Array) -> Model:
    """Give each dead column a new direction. `descent` is the loss's gradient in the coefficient tensor.

    A model of zeros is all dead, so this also draws a start. New components start at zero in the block
    that a sweep updates first, which leaves the predictions as they are.
    """
    blocks = model._blocks
    sizes = np.cumsum([block.size for block in blocks])
    noises = jnp.split(jax.random.normal(key, (sizes[-1],), descent.dtype), sizes[:-1])
    noises = [noise.reshape(block.shape) for noise, block in zip(noises, blocks, strict=True)]
    dead = dead_columns(model)
    fresh = [jnp.where(dead[0], 0, blocks[0])]
    for mode in range(1, len(model.factors)):
        length, rank = blocks[mode].shape
        waves = np.cos(np.pi * np.outer((np.arange(length) + 0.5) / length, np.arange(min(length, rank + 2))))
        smooth = (waves / (1 + np.arange(waves.shape[1]))).astype(descent.dtype) @ noises[mode][: waves.shape[1]]
        leading = _leading_vectors(descent, mode, noises[mode])[:, jnp.maximum(jnp.cumsum(dead[mode]) - 1, 0)]
        drawn = _unit(jnp.where(kind == SMOOTH, smooth, jnp.where(kind == FROM_DATA, leading, noises[mode])))
        fresh.append(jnp.where(dead[mode], drawn, blocks[mode]))
    if isinstance(model, Tucker):
        # A first column of zeros stays zero unless its slice of the core is not.
        first = dead[0].reshape(-1, *[1] * (model.core.ndim - 1))
        fresh.append(jnp.where(first, noises[-1].reshape(model.core.shape), model.core))
    return model._with_blocks(fresh)


@precise
def made_nonnegative(model: Model, nonneg: Sequence[Array]) -> Model:
    """A nearby model that meets the constraints, for a fit that was warmed up without them.

    Clipping would kill the components of mixed sign that a rotation leaves in a matrix, so a Kruskal model
    is refitted to its own coefficient tensor by hierarchical alternating least squares.
    """
    signed = mostly_positive(model, nonneg, taker=jnp.argmin(jnp.stack(nonneg)))
    if isinstance(model, Tucker) or len(model.factors) == 1:
        return signed
    rank = model.factors[0].shape[1]
    # The floor keeps every column alive.
    floors = [
        jnp.where(constrained, 1e-3 * abs(factor).mean(0), -jnp.inf)
        for factor, constrained in zip(model.factors, nonneg, strict=True)
    ]

    def refit(step: Array, factors: list[Array]) -> list[Array]:
        column, factors = step % rank, list(factors)
        for mode, floor in enumerate(floors):
            others = [other for other in range(len(factors)) if other != mode]
            own = functools.reduce(jnp.multiply, (factors[k][:, column] @ factors[k] for k in others))
            wanted = functools.reduce(jnp.multiply, (factors[k][:, column] @ model.factors[k] for k in others))
            move = divide(model.factors[mode] @ wanted - factors[mode] @ own, own[column])
            factors[mode] = factors[mode].at[:, column].set(jnp.maximum(factors[mode][:, column] + move, floor[column]))
        return factors

    clipped = [jnp.maximum(factor, floor) for factor, floor in zip(signed.factors, floors, strict=True)]
    refitted = lax.fori_loop(0, 100 * rank, refit, clipped)
    needed = jnp.stack(nonneg).any()
    return model._with_blocks([jnp.where(needed, new, old) for new, old in zip(refitted, model.factors, strict=True)])
