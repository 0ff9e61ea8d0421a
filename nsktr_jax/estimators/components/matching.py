"""Matches a refit's components to the fit's, as a model leaves their order, signs and scales open."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import linear_sum_assignment

from ...tensor.models import Model, Tucker

Factor = Float[np.ndarray, "length rank"]


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return top / np.where(bottom != 0, bottom, np.inf)


def _norms(factor: Factor) -> np.ndarray:
    return np.linalg.norm(factor, axis=0)


def _cosines(ours: Factor, theirs: Factor) -> Float[np.ndarray, "ours theirs"]:
    """Between each of our columns and each of theirs. A column of zeros has 0 with all."""
    return _ratio(ours.T @ theirs, np.outer(_norms(ours), _norms(theirs)))


def _with_as_many_columns(ours: Factor, theirs: Factor) -> Factor:
    """At least. Columns of zeros stand in for those that they lack."""
    return np.pad(theirs, [(0, 0), (0, max(ours.shape[1] - theirs.shape[1], 0))])


def _partners(likeness: Float[np.ndarray, "ours theirs"]) -> np.ndarray:
    return linear_sum_assignment(likeness, maximize=True)[1]


class _Scaled(NamedTuple):
    """Their columns, with the length and direction of ours, and the numbers that they were divided by for that."""

    factor: Factor
    divisors: np.ndarray


def _scaled_like(ours: Factor, theirs: Factor) -> _Scaled:
    signs = np.where((ours * theirs).sum(0) < 0, -1, 1)
    divisors = signs * _ratio(_norms(theirs), _norms(ours))
    return _Scaled(_ratio(theirs, divisors), divisors)


def matched_factors(fit: Model, refit: Sequence[Factor], sized_mode: int) -> list[Factor]:
    """The refit's factors in the fit's order, signs and scales.

    Each Kruskal component keeps its size and its sign, which the `sized_mode` takes up. A Tucker core would.
    """
    refit = [_with_as_many_columns(*pair) for pair in zip(fit.factors, refit, strict=True)]
    cosines = [_cosines(*pair) for pair in zip(fit.factors, refit, strict=True)]
    if isinstance(fit, Tucker):
        ordered = [factor[:, _partners(abs(among))] for factor, among in zip(refit, cosines, strict=True)]
        return [_scaled_like(*pair).factor for pair in zip(fit.factors, ordered, strict=True)]

    order = _partners(np.prod(cosines, 0))
    scaled = [_scaled_like(ours, theirs[:, order]) for ours, theirs in zip(fit.factors, refit, strict=True)]
    factors = [one.factor for one in scaled]
    factors[sized_mode] = factors[sized_mode] * np.prod([one.divisors for one in scaled], 0)
    return factors


def congruence(fit: Model, matched: list[Factor]) -> np.ndarray:
    """Tucker's coefficient for each component: the product of its columns' cosines over the modes."""
    cosines = [np.diag(_cosines(*pair)) for pair in zip(fit.factors, matched, strict=True)]
    if isinstance(fit, Tucker):
        return np.prod(np.meshgrid(*cosines, indexing="ij"), 0).ravel()
    return np.prod(cosines, 0)
