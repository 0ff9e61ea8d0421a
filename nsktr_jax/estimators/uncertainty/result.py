"""What `bootstrap` returns."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np


class Interval(NamedTuple):
    """The lower and upper ends, each in the shape of what they bound."""

    lower: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True, eq=False)
class BootstrapResult:
    """What `bootstrap` found. With K > 1 outputs, every array has a first axis of length K.

    Except under learned priors, it unpacks as `lower, upper, std, selected`.

    Attributes
    ----------
    lower, upper : arrays of shape (I_1, ..., I_D)
        A percentile interval for each coefficient, corrected for the penalty's bias.
    intercept : (lower, upper), likewise
        Under learned priors, reading any of these three raises a `ValueError`, as they would not cover.
    covariate_coef : (lower, upper), of shape (C,), likewise
    std : array of shape (I_1, ..., I_D)
        The spread of the estimate at the fitted penalty.
    selected : list of D arrays of shape (I_d,)
        The share of resamples in which each index of a mode, such as a band, has a nonzero coefficient.
    congruence : array of shape (R,)
        For each component, the product over the modes of its cosine with its match in a resample, as a mean over
        the resamples. Above 0.95 it comes out the same, and below 0.85 it does not. A dead component has 0.
        A Tucker model has one for each entry of its core, in the order of `transform`.
    factors : list of D (lower, upper), of shape (I_d, R)
        Bands that hold this `level` of the matched factors. They show how far a factor moves from one set of samples
        to another, and not how far the penalty has moved it from the truth.
    level : float
    """

    std: np.ndarray
    selected: list[np.ndarray]
    congruence: np.ndarray
    factors: list[Interval]
    covariate_coef: Interval
    level: float
    _coef: Interval | None = field(repr=False)
    _intercept: Interval | None = field(repr=False)

    @property
    def lower(self) -> np.ndarray:
        return _if_it_covers(self._coef).lower

    @property
    def upper(self) -> np.ndarray:
        return _if_it_covers(self._coef).upper

    @property
    def intercept(self) -> Interval:
        return _if_it_covers(self._intercept)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.lower, self.upper, self.std, self.selected))


def _if_it_covers(interval: Interval | None) -> Interval:
    if interval is None:
        raise ValueError(
            "Under learned priors there are no intervals for the coefficients or the intercept. The priors decide what "
            "the samples leave open, and no resample shows that, so the intervals would miss the true values. "
            "Read congruence, factors, covariate_coef and std, and the estimator's loadings_."
        )
    return interval
