"""A Gaussian prior on a factor's columns."""

from typing import Any, ClassVar

import numpy as np

from .plain import Quadratic

KINDS = (
    "all entries alike",
    "entries standardised",
    "correlations removed",
    "correlations halved",
    "strong directions favoured",
    "smooth in fine detail",
    "smooth",
    "smooth in broad strokes",
    "pooled",
)


class Prior(Quadratic):
    """weight/2·tr(BᵀK⁻¹B) for K = S·(I + V·diag(gains - 1)·Vᵀ)·S. This is what `penalty="learned"` chooses.

    Parameters
    ----------
    weight : scalar
    scale : array of shape (I,), the diagonal of S
    basis : array of shape (I, M), the orthonormal columns of V
    gains : array of shape (M,), all positive

    Attributes
    ----------
    description : what a learned prior assumes, in words
    """

    scale: Any
    basis: Any
    gains: Any
    kind: Any = -1
    _by_component: ClassVar = True

    @property
    def description(self) -> str:
        return KINDS[int(self.kind)] if self.kind >= 0 else "given"

    def _powered(self, x: Any, power: float) -> Any:
        return x + ((x @ self.basis) * (self.gains**power - 1)) @ self.basis.T if np.size(self.gains) else x

    def operator(self, x: Any) -> Any:  # type: ignore[override]
        return self._powered(x / self.scale, -0.5)

    def _coordinates(self, fibres: Any) -> Any:
        """The samples' fibres, (..., I), in coordinates where this prior is a plain ridge."""
        return self._powered(fibres * self.scale, 0.5)

    def _coefficients(self, x: Any) -> Any:
        """The inverse of `operator`."""
        return self._powered(x, 0.5) * self.scale
