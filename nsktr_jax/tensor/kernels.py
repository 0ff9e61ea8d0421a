"""The nonlinear part of a model: sums of kernels around landmarks, under a metric that has a matrix for each mode."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .decomposition import multiplied
from .shapes import Batch, Matrix, Numbers, Tensor, library

# Rounds off the tip of Laplace's kernel, where rounding in a distance would count without bound.
_TIP = 1e-4
# A bound on the numbers that a prediction holds at once.
_NUMBERS_AT_ONCE = 2**21

# A width, and 1 for Laplace's kernel or 0 for Gauss's.
Kernel = Float[Numbers, " 2"]


def squared_distances(points: Matrix, landmarks: Matrix) -> Float[Numbers, "points landmarks"]:
    squares = (points**2).sum(1)[:, None] + (landmarks**2).sum(1) - 2 * (points @ landmarks.T)
    return library(squares).maximum(squares, 0)


def similarities(squares: Matrix, kernel: Kernel) -> Matrix:
    """The kernel less 1, which keeps the digits of a wide one."""
    xp = library(squares)
    return xp.expm1(-xp.where(kernel[1] > 0, xp.sqrt(squares + _TIP), squares) / kernel[0])


class Expansion(eqx.Module):
    """A centred sample is multiplied by `scale`, and along each mode by any `matrices`.

    Each kernel then compares it with the `landmarks`, which are training samples in those coordinates.
    """

    scale: Tensor
    matrices: Sequence[Float[np.ndarray, "length directions"]]
    landmarks: Float[np.ndarray, "landmarks coordinates"]
    kernels: Float[np.ndarray, "kernels 2"]
    coef: Float[np.ndarray, "kernels landmarks outputs"]

    def __call__(self, centred: np.ndarray) -> Float[np.ndarray, "samples outputs"]:
        points = centred * self.scale
        if self.matrices:
            points = multiplied(np.moveaxis(points, 0, -1), [matrix.T for matrix in self.matrices])
        squares = squared_distances(points.reshape(len(points), -1), self.landmarks.astype(float))
        return np.sum([similarities(squares, one) @ coef for one, coef in zip(self.kernels, self.coef, strict=True)], 0)


class Nonlinear(eqx.Module):
    """g(X), which corrects a linear model.

    Parameters
    ----------
    centre : what is taken from each sample first
    tilt : coefficients that take back the part of the linear model whose share went to kernels
    slopes : for each entry of each mode, how much the best kernel changes over the samples' spread. The largest is 1.
    share : how much of the held-out gain over a constant it makes
    """

    centre: Tensor
    tilt: Float[np.ndarray, "entries outputs"]
    expansions: Sequence[Expansion]
    slopes: Sequence[Float[np.ndarray, " length"]]
    share: float

    def __call__(self, X: Batch) -> Float[np.ndarray, "samples outputs"]:
        step, parts = max(1, _NUMBERS_AT_ONCE // max(len(self.tilt), len(self.expansions[0].landmarks))), []
        for first in range(0, len(X), step):
            centred = np.asarray(X[first : first + step], float) - self.centre
            parts.append(centred.reshape(len(centred), -1) @ self.tilt + sum(one(centred) for one in self.expansions))
        return np.concatenate(parts)
