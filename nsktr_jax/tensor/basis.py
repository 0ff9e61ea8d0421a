"""A basis has a matrix for each mode. Samples are projected onto it, and a model that was fitted there is lifted back.

A lifted model predicts from the samples what the small one does from their projection.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Float, Int

from . import lapack
from .compiling import quick_jit
from .design import Samples
from .models import Model, premultiplied
from .shapes import Batch, Matrix, Numbers, Tensor, Weights, library


class Basis(NamedTuple):
    """Matrices of shape (I_d, M_d). A lone matrix may span all the modes at once, which flattens the samples."""

    matrices: tuple[Float[Numbers, "length directions"], ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """That of a projected sample."""
        return tuple(matrix.shape[1] for matrix in self.matrices)

    def project(self, samples: Samples, centre: Tensor | None = None) -> Batch:
        """The samples, less any centre, in this basis. They stay on their devices, and are streamed if they must be."""
        return samples.map(_projected, self, centre)

    def lift(self, model: Model) -> Model:
        """The model of the samples themselves. It may be a joint one."""
        factors = [
            (matrix @ factor.reshape(-1, matrix.shape[1], factor.shape[1])).reshape(-1, factor.shape[1])
            for matrix, factor in zip(self.matrices, model.factors, strict=True)
        ]
        return model._with_factors(factors)

    def cut(self, shape: Sequence[int]) -> "Basis":
        """The first directions of each mode."""
        return Basis(tuple(matrix[:, :count] for matrix, count in zip(self.matrices, shape, strict=True)))


@quick_jit
def _projected(X: Batch, basis: Basis, centre: Tensor | None) -> Batch:
    *leading, last = basis.matrices
    X = X.astype(last.dtype) if centre is None else X.astype(last.dtype) - centre
    partial = X.reshape(-1, len(last)) @ last
    for mode in reversed(range(len(leading))):
        partial = partial.reshape(-1, len(leading[mode]), math.prod(basis.shape[mode + 1 :]))
        # A view of the matrix for each slice spares a transposed copy of the samples, but is larger if they are thin.
        is_thin = partial.shape[2] < basis.shape[mode]
        partial = (partial.mT @ leading[mode]).mT if is_thin else premultiplied(leading[mode].T, partial)
    return partial.reshape(len(X), *basis.shape)


def halved(shape: Sequence[int], most: float, shortest: int, fixed: Sequence[int] = ()) -> tuple[int, ...]:
    """Halve the longest mode that is not `fixed` until the shape has at most so many entries."""
    lengths = list(shape)
    while math.prod(lengths) > most:
        longest = max(range(len(shape)), key=lambda mode: 0 if mode in fixed else lengths[mode])
        if longest in fixed or lengths[longest] < 2 * shortest:
            break
        lengths[longest] = math.ceil(lengths[longest] / 2)
    return tuple(lengths)


def coarse_basis(shape: Sequence[int], coarse: Sequence[int], dtype: DTypeLike) -> Basis:
    """Orthonormal columns that are each constant on one run of neighbours."""
    runs = [
        (np.arange(length) * count // length)[:, None] == np.arange(count)
        for length, count in zip(shape, coarse, strict=True)
    ]
    return Basis(tuple((members / np.sqrt(members.sum(0))).astype(dtype) for members in runs))


def leading_directions(
    rows: Float[Numbers, "rows width"], most: int
) -> tuple[Float[Numbers, " directions"], Float[Numbers, "width directions"]]:
    """The largest eigenvalues of rowsᵀ·rows and their vectors, from the smaller Gram matrix, on a device or the host.

    Directions that the rows lack may be zero or arbitrary.
    """
    xp, wide = library(rows), len(rows) < rows.shape[1]
    values, vectors = (lapack if xp is jnp else np.linalg).eigh(rows @ rows.T if wide else rows.T @ rows)
    values, vectors = xp.maximum(values[::-1][:most], 0), vectors[:, ::-1][:, :most]
    if not wide:
        return values, vectors
    vectors = rows.T @ vectors
    norms = xp.linalg.norm(vectors, axis=0)
    vectors = vectors / xp.where(norms > 10 * xp.finfo(rows.dtype).eps * norms[0], norms, xp.inf)
    if xp is jnp:
        # A Gram matrix in float32 cannot tell weak directions apart, so they are made orthogonal afterwards.
        vectors = lapack.triangular_solve(gram_root(vectors), vectors, transpose_a=True)
    return norms**2, vectors


def gram_root(columns: Matrix) -> Matrix:
    """The lower Cholesky factor of their Gram matrix, with its diagonal raised by more than its rounding error."""
    gram, unit = columns.T @ columns, jnp.eye(columns.shape[1], dtype=columns.dtype)
    raised = jnp.where(gram > 0, 100 * jnp.finfo(gram.dtype).eps * gram, 1)
    return lapack.cholesky(gram + unit * raised)


def strongest_columns(rows: Matrix, weights: Weights, most: int) -> Int[Numbers, " kept"]:
    return lax.top_k(weights @ rows**2, most)[1]
