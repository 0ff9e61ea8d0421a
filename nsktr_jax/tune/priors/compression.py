"""Cuts an average of models to the fewest components that leave its held-out loss as it is."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...tensor import lapack
from ...tensor.basis import Basis, gram_root
from ...tensor.decomposition import exact_model, multiplied
from ...tensor.looping import map_fits, select
from ...tensor.models import Kruskal, Model, rank_of, with_rank
from ...tensor.outputs import parted
from ...tensor.shapes import Batch, Count, Flag, Matrix, Tensor
from ..scores import Scores
from ..task import Task

_RANKS = (1, 2, 3, 4, 5, 6, 8, 11, 16)
# The held-out loss may rise by this fraction, which is half as much of an RMSE.
_ALLOWED = 0.01
_ALTERNATIONS = 16
# Damping keeps like components from growing against each other, and unlike a ridge it shrinks nothing.
_DAMPING = 1e-3

Factors = tuple[Matrix, ...]


class Compressed(NamedTuple):
    """A model in the priors' basis, its held-out scores, and whether it has fewer components than the exact one."""

    model: Model
    scores: Scores
    is_cut: Flag


def _contracted(tensor: Tensor, factors: Sequence[Matrix], mode: int) -> Matrix:
    """The tensor, unfolded along the mode, times the Khatri-Rao product of the other factors."""
    others = [other for other in range(tensor.ndim) if other != mode]
    unfolded = jnp.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)
    return unfolded @ Kruskal(tuple(factors))._pooled(others).T


def _alternated(tensor: Tensor, factors: Factors) -> Factors:
    """One sweep of alternating least squares. Columns of zeros stay zero."""
    updated = list(factors)
    for mode in range(tensor.ndim):
        gram = math.prod(factor.T @ factor for other, factor in enumerate(updated) if other != mode)
        diagonal = jnp.diag(gram)
        root = lapack.cholesky(gram + jnp.diag(jnp.where(diagonal > 1e-30, _DAMPING * diagonal, 1)))
        slope = _contracted(tensor, updated, mode) - updated[mode] @ gram
        updated[mode] += lapack.triangular_solve(root, lapack.triangular_solve(root, slope, transpose_a=True))
    return tuple(updated)


def _grown(tensor: Tensor, factors: Factors, is_new: Flag) -> Factors:
    """A fit of the tensor that goes on from these factors, with new columns made of what they leave."""
    left = tensor - Kruskal(factors).coef
    random = np.random.default_rng(0)
    probes = [random.standard_normal(factor.shape).astype(tensor.dtype) for factor in factors]
    started = [factors[0]]
    for mode in range(1, tensor.ndim):
        columns = _contracted(left, probes, mode)
        started.append(jnp.where(is_new, columns * lax.rsqrt((columns**2).sum(0) + 1e-20), factors[mode]))
    return lax.fori_loop(0, _ALTERNATIONS, lambda _, factors: _alternated(tensor, factors), tuple(started))


def _covariance_roots(samples: Batch, weights: Array) -> list[Matrix]:
    weighted = samples * jnp.sqrt(weights).reshape(-1, *[1] * (samples.ndim - 1))
    modes = range(1, samples.ndim)
    return [gram_root(jnp.moveaxis(weighted, mode, -1).reshape(-1, samples.shape[mode])) for mode in modes]


def _metric(samples: Batch, weights: Array) -> tuple[list[Matrix], list[Matrix]]:
    """What takes each mode's coefficients into the metric of its covariance, and what takes them back."""
    roots = _covariance_roots(samples, weights / weights.sum())
    inverses = [lapack.triangular_solve(root, jnp.eye(len(root), dtype=root.dtype), transpose_a=True) for root in roots]
    return [root.T for root in roots], inverses


def cut(samples: Batch, weights: Array, tensors: Float[Array, "rows ..."], rank: int) -> Model:
    """A batch of models of this rank, each grown from nothing as `compressed` grows its own."""
    into, back = _metric(samples, weights)
    ranks = jnp.array([0, *(lower for lower in _RANKS if lower < rank), rank])

    def of_tensor(tensor: Tensor) -> Model:
        wanted = multiplied(tensor, into)
        size, columns = abs(wanted).max() + 1e-30, jnp.arange(rank)

        def grow(step: Count, factors: Factors) -> Factors:
            return _grown(wanted / size, factors, (ranks[step] <= columns) & (columns < ranks[step + 1]))

        zeros = tuple(jnp.zeros((length, rank), tensor.dtype) for length in tensor.shape)
        first, *others = lax.fori_loop(0, len(ranks) - 1, grow, zeros)
        return Basis(tuple(back)).lift(Kruskal((size * first, *others), jnp.zeros((), tensor.dtype)))

    return map_fits(of_tensor, tensors)


def compressed(samples: Batch, task: Task, tensors: Float[Array, "rows ..."], scores: Scores) -> Compressed:
    """`tensors` are the average's under each row of weights. Those of the folds have these held-out `scores`.

    They are decomposed in the metric of each mode's covariance, so that what is dropped is what predictions least show.
    """
    exact = Compressed(exact_model(tensors[-1]), scores, is_cut=jnp.asarray(False))
    ranks = [rank for rank in _RANKS if rank < rank_of(exact.model)]  # type: ignore[operator]
    if not ranks:
        return exact
    samples = lax.stop_gradient(samples)
    into, inverses = _metric(samples, task.response.weights)
    wanted = jax.vmap(lambda tensor: multiplied(tensor, into))(tensors)
    size = lax.stop_gradient(abs(wanted).max()) + 1e-30
    wanted /= size

    def shift_of(factors: Factors, tensor: Tensor) -> Array:
        """What a fold's η gains if its tensor gives way to these factors."""
        error = parted(multiplied(size * (Kruskal(factors).coef - tensor), inverses), samples.shape[1:])
        return (error.reshape(len(error), -1) @ samples.reshape(len(samples), -1).T).reshape(scores.eta.shape)

    def grow(factors: Factors, lower: Count, rank: Count) -> tuple[Factors, Scores, Flag]:
        columns = jnp.arange(ranks[-1])
        factors = jax.vmap(_grown, (0, 0, None))(wanted, factors, (lower <= columns) & (columns < rank))
        shifts = jax.vmap(shift_of)(*lax.stop_gradient((factors, wanted)))[:-1]
        found = task.scored(scores.eta + shifts)
        return factors, found, found.loss <= scores.loss + _ALLOWED * abs(scores.loss)

    def unless_done(carry: tuple[Factors, Scores, Flag], step: tuple[Count, Count]) -> tuple[tuple, None]:
        # Unlike a while loop, a scan has reverse derivatives.
        return lax.cond(carry[2], lambda: carry, lambda: grow(carry[0], *step)), None

    zeros = tuple(jnp.zeros((len(tensors), length, ranks[-1]), tensors.dtype) for length in tensors.shape[1:])
    steps = jnp.array([0, *ranks[:-1]]), jnp.array(ranks)
    (factors, found, is_cut), _ = lax.scan(unless_done, (zeros, scores, exact.is_cut), steps)
    first, *others = (factor[-1] for factor in factors)
    model = Basis(tuple(inverses)).lift(Kruskal((size * first, *others), exact.model.intercept))
    return select(is_cut, Compressed(with_rank(model, rank_of(exact.model)), found, is_cut), exact)
