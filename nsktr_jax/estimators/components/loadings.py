"""Loadings: how X changes with a model's output (Haufe et al., 2014).

Weights must also cancel whatever disturbs the signal, so they may be large where there is none. A loading is not.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...data.disk.chunks import in_chunks
from ...tensor.decomposition import leading_factors, multiplied
from ...tensor.outputs import longest_mode
from ..inputs.checks import Data

Tensors = Float[np.ndarray, "outputs *modes"]

# Alternating steps from the leading vectors of the unfoldings, which are close already.
_ALTERNATIONS = 8


def loadings_of(
    data: Data, coef: Tensors, slopes: Float[np.ndarray, "outputs covariates"], memory: int | None
) -> Tensors:
    """cov(X, η) / var(η) under the samples' weights, in one pass. An η that never varies has a loading of zero."""
    flat_coef = coef.reshape(len(coef), -1).T
    shares = data.weights / data.weights.sum()

    # η is measured from that of one sample, so that a large baseline costs no digits.
    row = int(shares.argmax())
    reference = np.asarray(data.X[row : row + 1], float).ravel()
    eta = (data.covariates - data.covariates[row]) @ slopes.T

    mean, moments = np.zeros(len(flat_coef)), np.zeros(flat_coef.T.shape)
    for first, chunk in in_chunks(data.X, memory):
        rows = slice(first, first + len(chunk))
        flat = chunk.reshape(len(chunk), -1) - reference
        eta[rows] += flat @ flat_coef
        mean += shares[rows] @ flat
        moments += (eta[rows].T * shares[rows]) @ flat

    mean_eta = shares @ eta
    covariances = moments - np.outer(mean_eta, mean)
    variances = shares @ (eta - mean_eta) ** 2
    return (covariances / np.where(variances > 0, variances, np.inf)[:, None]).reshape(coef.shape)


class ModeLoadings(NamedTuple):
    """The outer product that is nearest to a loading, and the `share` of the loading's squares that it holds.

    The longest mode's curve has the loading's units and sign. The others are mostly positive, with a mean square of 1.
    """

    curves: list[np.ndarray]
    share: float


def by_mode(loading: Float[np.ndarray, "*modes"]) -> ModeLoadings:
    if not loading.any():
        return ModeLoadings([np.zeros(length) for length in loading.shape], share=1.0)
    curves = [factor[:, 0] for factor in leading_factors(loading, 1)]

    def along(mode: int) -> np.ndarray:
        """The least-squares curve of one mode, given the others."""
        rows = [None if other == mode else curve[None] / (curve @ curve) for other, curve in enumerate(curves)]
        return multiplied(loading, rows).ravel()

    longest = longest_mode(loading.shape)
    for _ in range(_ALTERNATIONS):
        for mode in range(loading.ndim):
            if mode != longest:
                curves[mode] = _standard(along(mode), instead=curves[mode])
        curves[longest] = along(longest)
    held = np.prod([curve @ curve for curve in curves])
    return ModeLoadings(curves, share=float(held / (loading**2).sum()))


def _standard(curve: np.ndarray, instead: np.ndarray) -> np.ndarray:
    curve = curve if curve.any() else instead
    return curve / np.copysign(np.sqrt(np.mean(curve**2)), curve @ abs(curve))
