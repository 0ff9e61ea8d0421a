"""The nonlinear part of a model: sums of kernels around landmarks, under a metric that has a matrix for each mode."""

import dataclasses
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
    """A sample, less the `centre`, is multiplied by `scale` and along each mode by any `matrices`.

    Each kernel then compares it with the `landmarks`, which are training samples in those coordinates.
    """

    centre: Tensor
    scale: Tensor
    matrices: Sequence[Float[np.ndarray, "length directions"]]
    landmarks: Float[np.ndarray, "landmarks coordinates"]
    kernels: Float[np.ndarray, "kernels 2"]
    coef: Float[np.ndarray, "kernels landmarks outputs"]

    def __call__(self, X: Batch) -> Float[np.ndarray, "samples outputs"]:
        landmarks, eta = self.landmarks.astype(float), np.zeros((len(X), self.coef.shape[2]))
        step = max(1, _NUMBERS_AT_ONCE // max(self.centre.size, len(landmarks)))
        for first in range(0, len(X), step):
            points = (np.asarray(X[first : first + step], float) - self.centre) * self.scale
            if self.matrices:
                points = multiplied(np.moveaxis(points, 0, -1), [matrix.T for matrix in self.matrices])
            squares = squared_distances(points.reshape(len(points), -1), landmarks)
            for kernel, coef in zip(self.kernels, self.coef, strict=True):
                eta[first : first + step] += similarities(squares, kernel) @ coef
        return eta


class Nonlinear(eqx.Module):
    """g(X) is the sum of the expansions. It makes this `share` of the held-out gain over a constant.

    `slopes` tell, for each entry of each mode, how much g changes over the samples' spread there. The largest is 1.
    """

    expansions: Sequence[Expansion]
    slopes: Sequence[Float[np.ndarray, " length"]]
    share: float

    def __call__(self, X: Batch) -> Float[np.ndarray, "samples outputs"]:
        return np.sum([expansion(X) for expansion in self.expansions], 0)

    def around(self, baseline: Tensor) -> "Nonlinear":
        """What gives for X what this one gives for X less the baseline."""
        moved = [dataclasses.replace(expansion, centre=expansion.centre + baseline) for expansion in self.expansions]
        return dataclasses.replace(self, expansions=moved)
