"""Kernel ridge regression on Nyström's features of a few hundred landmarks, and the metric that a fit asks for."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ...solve.columns import residualise
from ...tensor import lapack
from ...tensor.basis import Basis, leading_directions
from ...tensor.compiling import quick_jit
from ...tensor.design import Resident
from ...tensor.kernels import Kernel, similarities, squared_distances
from ...tensor.looping import map_fits
from ...tensor.precision import divide
from ...tensor.shapes import Batch, Matrix, Numbers, Unpenalised, Weights

# As parts of the features' total square.
STRENGTHS = 10.0 ** np.arange(-7, 1)
# As parts of a landmark's square, for Gauss's kernel and Laplace's. They exceed float32's error in a distance.
_JITTERS = 2e-5, 1e-3
_MOST_DIRECTIONS = 128


class Landmarks(NamedTuple):
    """Their rows among the samples, and 1 for those that count."""

    rows: Int[Numbers, " landmarks"]
    used: Float[Numbers, " landmarks"]

    def centred(self, values: Float[Array, "... landmarks"]) -> Float[Array, "... landmarks"]:
        return (values - (values @ self.used / self.used.sum())[..., None]) * self.used


class Path(NamedTuple):
    """The ridge of each target at each of the `STRENGTHS`."""

    eta: Float[Numbers, "strengths targets samples"]
    coef: Float[Numbers, "strengths targets landmarks"]
    offsets: Float[Numbers, "strengths targets unpenalised"]


class Geometry(NamedTuple):
    """The landmarks under a metric, times the `scale` that makes their mean squared distance 1, and the distances."""

    places: Batch
    scale: Array
    squares: Float[Array, "samples landmarks"]


@quick_jit
def geometry_of(points: Batch, landmarks: Landmarks, metric: Basis | None) -> Geometry:
    points = points if metric is None else metric.project(Resident(points))
    flat, places = points.reshape(len(points), -1), points[landmarks.rows]
    scale = divide(1, jnp.sqrt(2 * landmarks.used @ (flat**2).sum(1)[landmarks.rows] / landmarks.used.sum()))
    return Geometry(places * scale, scale, squared_distances(flat, places.reshape(len(places), -1)) * scale**2)


@quick_jit
def features_of(geometry: Geometry, landmarks: Landmarks, kernel: Kernel) -> tuple[Matrix, Matrix]:
    """Features whose ridge is the kernel's, and the triangle that whitened them. The intercept takes their mean."""
    values = landmarks.centred(similarities(geometry.squares, kernel))
    among, sizes = (
        landmarks.centred(values[landmarks.rows].T),
        (geometry.places.reshape(values.shape[1], -1) ** 2).sum(1),
    )
    jitter = jnp.where(kernel[1] > 0, *_JITTERS[::-1]) * jnp.trace(among) / landmarks.used.sum() * (0.5 + sizes)
    root = lapack.cholesky(among + jnp.diag(jnp.where(landmarks.used > 0, jitter, 1).astype(among.dtype)))
    return lapack.triangular_solve(root, values, transpose_a=True), root


@quick_jit
def path_of(
    features: Matrix, root: Matrix, landmarks: Landmarks, targets: Matrix, weights: Weights, columns: Unpenalised
) -> Path:
    """A strength that is too weak for the precision gives NaN."""
    weights = weights / weights.sum()
    (features, slopes), (residuals, levels) = (residualise(part, columns, weights) for part in (features, targets.T))
    weighted = features.T * weights
    gram, pulls = weighted @ features, weighted @ residuals

    def solved(strength: Array) -> Matrix:
        factor = lapack.cholesky(gram + strength * jnp.trace(gram) * jnp.eye(len(gram), dtype=gram.dtype))
        half = lapack.triangular_solve(factor, pulls, left_side=True)
        return lapack.triangular_solve(factor, half, left_side=True, transpose_a=True).T

    found = map_fits(solved, jnp.asarray(STRENGTHS, gram.dtype))
    coef = lapack.triangular_solve(root, found.reshape(-1, len(root))).reshape(found.shape)
    return Path(found @ features.T + (columns @ levels).T, landmarks.centred(coef), levels.T - found @ slopes.T)


@quick_jit
def gradient_spectra(
    geometry: Geometry, landmarks: Landmarks, kernel: Kernel, coef: Matrix, metric: Basis | None
) -> list[tuple[Array, Matrix]]:
    """For each mode, the eigenvalues and vectors of the mean outer product of a fit's gradients at the landmarks.

    They are those of the points, before any `metric`. The outputs take turns, so that many cost no more than one.
    """
    squares, places = geometry.squares[landmarks.rows], geometry.places
    pulls = jax.grad(lambda squares: similarities(squares, kernel).sum())(squares)
    pulls *= divide(coef, abs(coef).max())[jnp.arange(len(places)) % len(coef)] * landmarks.used[:, None]
    flat = places.reshape(len(places), -1)
    gradients = (pulls.sum(1, keepdims=True) * flat - pulls @ flat).reshape(places.shape)
    if metric is not None:
        gradients = metric.transposed().project(Resident(gradients))
    gradients = divide(gradients, abs(gradients).max())
    fibres = (
        jnp.moveaxis(gradients, mode, -1).reshape(-1, length) for mode, length in enumerate(gradients.shape) if mode
    )
    return [leading_directions(rows, _MOST_DIRECTIONS) for rows in fibres]


def metric_of(spectra: list[tuple[np.ndarray, np.ndarray]]) -> Basis:
    """The fourth roots: distances are then under the square root, as in a recursive feature machine."""
    return Basis(tuple(vectors * (values / (values.max() or 1)) ** 0.25 for values, vectors in spectra))
