"""A basis has a matrix for each mode. Samples are projected onto it, and a model that was fitted there is lifted back.

A lifted model predicts from the samples what the small one does from their projection.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float, Int

from . import lapack
from .compiling import quick_jit
from .design import Resident, Samples
from .models import Model, premultiplied
from .shapes import Batch, Matrix, Numbers, Tensor, Weights, library

# A copy of up to this many numbers is held in memory, even if the samples themselves are streamed.
ALWAYS_HELD = 2**26


class Basis(NamedTuple):
    """Matrices of shape (I_d, M_d), or None for a mode that keeps its own entries.

    A lone matrix may span all the modes at once, which flattens the samples.
    """

    matrices: tuple[Any, ...]

    def project(self, samples: Samples, centre: Tensor | None = None) -> Batch:
        """The samples, less any centre, in this basis. They stay on their devices, and are streamed if they must be."""
        return samples.map(_projected, self, centre)

    def projected_shape(self, shape: Sequence[int]) -> tuple[int, ...]:
        """That of a sample of this shape, once it is projected."""
        modes = zip(self.matrices, shape, strict=False)
        return tuple(length if matrix is None else matrix.shape[1] for matrix, length in modes)

    def lift(self, model: Model) -> Model:
        """The model of the samples themselves. It may be a joint one."""

        def lifted(matrix: Matrix | None, factor: Matrix) -> Matrix:
            if matrix is None:
                return factor
            rank = factor.shape[1]
            return (matrix @ factor.reshape(-1, matrix.shape[1], rank)).reshape(-1, rank)

        return model._with_factors(list(map(lifted, self.matrices, model.factors)))

    def transposed(self) -> "Basis":
        return Basis(tuple(None if matrix is None else matrix.T for matrix in self.matrices))

    def cut(self, shape: Sequence[int]) -> "Basis":
        """The first directions of each mode."""
        return Basis(tuple(matrix[:, :count] for matrix, count in zip(self.matrices, shape, strict=True)))


@quick_jit
def _projected(X: Batch, basis: Basis, centre: Tensor | None) -> Batch:
    *leading, last = basis.matrices
    shape = basis.projected_shape(X.shape[1:])
    partial = X.astype(jax.tree.leaves(basis)[0].dtype)
    partial = partial if centre is None else partial - centre
    if last is not None:
        partial = partial.reshape(-1, len(last)) @ last
    for mode, matrix in reversed(list(enumerate(leading))):
        if matrix is None:
            continue
        partial = partial.reshape(-1, len(matrix), math.prod(shape[mode + 1 :]))
        # A view of the matrix for each slice spares a transposed copy of the samples, but is larger if they are thin.
        is_thin = partial.shape[2] < shape[mode]
        partial = (partial.mT @ matrix).mT if is_thin else premultiplied(matrix.T, partial)
    return partial.reshape(len(X), *shape)


def _of_projection(X: Batch, function: Callable[..., Array], basis: Basis, centre: Tensor | None, *args: Any) -> Array:
    return function(_projected(X, basis, centre), *args)


class Projected:
    """Samples in a basis, which are projected anew in each pass."""

    def __init__(self, samples: Samples, basis: Basis, centre: Tensor | None) -> None:
        self._samples, self._basis, self._centre = samples, basis, centre

    def map(self, function: Callable[..., Array], *args: Any, axis: int = 0) -> Array:
        return self._samples.map(_of_projection, function, self._basis, self._centre, *args, axis=axis)

    def sum(self, weights: Array) -> Array:
        sums = self._samples.sum(weights)
        if self._centre is not None:
            sums -= jnp.tensordot(weights.sum(1), self._centre, 0)
        return _projected(sums, self._basis, None)

    def can_hold(self, numbers_per_sample: int) -> bool:
        return self._samples.can_hold(numbers_per_sample)


def in_basis(samples: Samples, shape: Sequence[int], count: int, basis: Basis, centre: Tensor | None = None) -> Samples:
    """So many samples of this shape, less any centre, in a basis. They are resident if there is room."""
    if not jax.tree.leaves(basis):
        return samples
    entries = math.prod(basis.projected_shape(shape))
    if count * entries <= ALWAYS_HELD or samples.can_hold(entries):
        return Resident(basis.project(samples, centre))
    return Projected(samples, basis, centre)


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

    def runs(length: int, count: int) -> np.ndarray | None:
        if count == length:
            return None
        members = (np.arange(length) * count // length)[:, None] == np.arange(count)
        return (members / np.sqrt(members.sum(0))).astype(dtype)

    return Basis(tuple(map(runs, shape, coarse)))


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
