"""A Gaussian prior on a factor's columns."""

from typing import Any, ClassVar

import numpy as np

from .plain import Quadratic

# Saved models hold these names, so to change or drop one takes a migration. Their order is free.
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
_INDICES = {name: index for index, name in enumerate(KINDS)} | {"given": -1}


def names_of(indices: Any) -> Any:
    """The name for an index into `KINDS`, or an array of names for an array. A user's own prior is "given"."""
    numbers = np.asarray(indices)
    if numbers.dtype.kind not in "iuf" or not np.isin(numbers, list(_INDICES.values())).all():
        raise ValueError(f"{indices!r} is no index of a prior.")
    names = np.asarray(np.array(list(_INDICES))[numbers.astype(int)])
    return names.item() if isinstance(indices, int) else names


def indices_of(names: str | np.ndarray) -> Any:
    """The inverse of `names_of`."""
    unknown = set(np.ravel(names).tolist()) - _INDICES.keys()
    if unknown:
        raise ValueError(f"There is no prior named {unknown.pop()!r}.")
    indices = np.vectorize(_INDICES.get, [np.int32])(names)
    return indices.item() if isinstance(names, str) else indices


class Prior(Quadratic):
    """weight/2·tr(BᵀK⁻¹B) for K = S·(I + V·diag(gains - 1)·Vᵀ)·S. This is what `penalty="learned"` chooses.

    Parameters
    ----------
    weight : scalar
    scale : array of shape (I,), the diagonal of S
    basis : array of shape (I, M), the orthonormal columns of V
    gains : array of shape (M,), all positive
    kind : the search sets this, so leave it out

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
        return names_of(int(self.kind))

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
