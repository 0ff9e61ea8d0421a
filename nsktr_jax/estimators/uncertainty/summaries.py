"""Intervals, bands and congruences, from the models of a bootstrap's resamples."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...tensor.decomposition import dense
from ...tensor.models import Model
from ...tensor.outputs import joint_model, longest_mode
from ..components.matching import congruence, matched_factors
from .result import Interval

# Each resample is fitted again under a penalty this many times weaker, which shows what the penalty did.
RELAXATION = 4
# The most coefficients that are held at once, over all resamples.
_NUMBERS_AT_ONCE = 2**24


def _percentiles(values: np.ndarray, level: float) -> Interval:
    return Interval(*np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0))


def _without_penalty(values: np.ndarray, level: float) -> Interval:
    """From the values at the fitted penalty, followed by those at the weaker one."""
    penalised, relaxed = np.split(values, 2)
    # Richardson's extrapolation to no penalty removes the part of the bias that is linear in it.
    return _percentiles(relaxed + (relaxed - penalised) / (RELAXATION - 1), level)


class OfCoefficients(NamedTuple):
    """The fields of `BootstrapResult` that do not depend on how a tensor is split into components."""

    coef: Interval
    std: np.ndarray
    selected: list[np.ndarray]
    intercept: Interval
    covariate_coef: Interval


def of_coefficients(refits: Sequence[Model], level: float) -> OfCoefficients:
    """Of one output. The refits at the fitted penalty are followed by those at the weaker one."""
    shape, resamples = refits[0].shape, len(refits) // 2
    lower, upper, std = np.empty((3, *shape))
    nonzero = [np.zeros((resamples, length), bool) for length in shape]
    step = max(1, _NUMBERS_AT_ONCE * shape[0] // (len(refits) * int(np.prod(shape))))
    for first in range(0, shape[0], step):
        rows = slice(first, first + step)
        coefs = np.stack([dense(one._with_factors([one.factors[0][rows], *one.factors[1:]])) for one in refits])
        lower[rows], upper[rows] = _without_penalty(coefs, level)
        std[rows] = coefs[:resamples].std(0, ddof=1)
        for mode, found in enumerate(nonzero):
            others = tuple(1 + other for other in range(len(shape)) if other != mode)
            found[:, rows if mode == 0 else slice(None)] |= coefs[:resamples].any(others)
    slopes = [() if one.covariate_coef is None else one.covariate_coef for one in refits]
    return OfCoefficients(
        coef=Interval(lower, upper),
        std=std,
        selected=[found.mean(0) for found in nonzero],
        intercept=_without_penalty(np.array([one.intercept for one in refits], float), level),
        covariate_coef=_without_penalty(np.array(slopes, float), level),
    )


class OfComponents(NamedTuple):
    congruence: np.ndarray
    factors: list[Interval]


def of_components(fits: Sequence[Model], refits: Sequence[Sequence[Model]], level: float) -> list[OfComponents]:
    """For each of the outputs that share their components, which are matched for all of them at once."""
    mode = longest_mode(fits[0].shape)
    joint = joint_model(fits, mode)
    matches = [matched_factors(joint, joint_model(refit, mode).factors, mode) for refit in refits]

    found = []
    for output, fit in enumerate(fits):
        own = [[*match[:mode], np.split(match[mode], len(fits))[output], *match[mode + 1 :]] for match in matches]
        bands = [_percentiles(np.stack(factors), level) for factors in zip(*own, strict=True)]
        found.append(OfComponents(np.mean([congruence(fit, match) for match in own], 0), bands))
    return found
