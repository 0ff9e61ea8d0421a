"""Bootstrap intervals for a fitted estimator."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from ..solve import Fit, Stage
from ..solve.arguments import positive_integer
from ..tensor.compiling import one_lapack_thread
from ..tensor.models import Model, rank_of
from ..tensor.precision import precise, working_dtype
from ..tune.learned.resampling import resampled
from ..tune.learned.sketch import sketched
from . import attributes, inputs, names
from .base import TensorEstimator
from .inputs import Data
from .new_samples import prepared_for
from .progress import progress_bar
from .race import chunks_of, targets_of
from .training import Workbench

_FITS_PER_PASS = 16
# Each resample is fitted again under a penalty this many times weaker, which shows what the penalty did.
_RELAXATION = 4
# The most coefficients that are held at once, over all resamples.
_NUMBERS_AT_ONCE = 2**24

# For each output, every resample's model and whether it converged.
Refits = dict[int, list[tuple[Model, bool]]]


class Bootstrap(NamedTuple):
    """What `bootstrap` found. With K > 1 outputs, every array has a first axis of length K.

    Attributes
    ----------
    lower, upper : arrays of shape (I_1, ..., I_D)
        A percentile interval for each coefficient, corrected for the penalty's bias.
    std : array of shape (I_1, ..., I_D)
        The spread of the estimate at the fitted penalty.
    selected : list of D arrays of shape (I_d,)
        The share of resamples in which each index of a mode, such as a band, has a nonzero coefficient.
    """

    lower: np.ndarray
    upper: np.ndarray
    std: np.ndarray
    selected: list[np.ndarray]


def _resample_counts(groups: np.ndarray | None, weights: np.ndarray, resamples: int, random_state: Any) -> np.ndarray:
    """How often each sample is drawn, (resamples, N), when whole groups are drawn with replacement."""
    used = weights > 0
    codes = np.arange(used.sum()) if groups is None else np.unique(groups[used], return_inverse=True)[1]
    count = codes.max() + 1
    if count < 2:
        raise ValueError("A bootstrap needs at least two groups to draw from.")
    counts = np.zeros((resamples, len(weights)))
    drawn = check_random_state(random_state).multinomial(count, np.full(count, 1 / count), resamples)
    counts[:, used] = drawn[:, codes]
    return counts


def _summarised(models: list[Model], level: float) -> Bootstrap:
    """`models` holds the refits at the fitted penalty, and then those at the weaker one."""
    shape = models[0].shape
    summary = np.empty((3, *shape))
    nonzero = [np.zeros((len(models) // 2, length), bool) for length in shape]
    step = max(1, _NUMBERS_AT_ONCE * shape[0] // (len(models) * int(np.prod(shape))))
    for first in range(0, shape[0], step):
        rows = slice(first, first + step)
        parts = (dataclasses.replace(own, factors=(own.factors[0][rows], *own.factors[1:])) for own in models)  # type: ignore[call-arg]
        coefs, relaxed = np.split(np.stack([attributes.dense(part) for part in parts]), 2)
        # Richardson's extrapolation to no penalty removes the part of the bias that is linear in it.
        corrected = relaxed + (relaxed - coefs) / (_RELAXATION - 1)
        summary[:2, rows] = np.quantile(corrected, [(1 - level) / 2, (1 + level) / 2], axis=0)
        summary[2, rows] = coefs.std(0, ddof=1)
        for mode, found in enumerate(nonzero):
            others = tuple(1 + other for other in range(len(shape)) if other != mode)
            found[:, rows if mode == 0 else slice(None)] |= coefs.any(others)
    return Bootstrap(summary[0], summary[1], summary[2], [found.mean(0) for found in nonzero])


def _learned_refits(
    estimator: TensorEstimator, data: Data, counts: np.ndarray, limits: tuple[int, float], seed: int, report: Callable
) -> Refits:
    """Those of the outputs that the learned search fitted."""
    refits: Refits = {}
    if not estimator._parts:
        return refits
    chunks = chunks_of(data.X, estimator._resources(data.X.dtype).memory)
    sketch = sketched(chunks, tuple(data.X.shape[1:]), data.weights > 0, seed)
    for task, outputs, unit in targets_of(data, None, bool(estimator.fit_intercept), seed, {"report": report}):
        if parts := estimator._parts.get(outputs[0]):
            with one_lapack_thread():
                found = resampled(chunks, sketch, task, parts, counts, limits, unit)
            refits |= {output: [(own[place], done) for own, done in found] for place, output in enumerate(outputs)}
    return refits


def _driven_refits(
    estimator: TensorEstimator,
    data: Data,
    counts: np.ndarray,
    limits: tuple[int, float],
    outputs: list[int],
    report: Callable,
) -> Refits:
    dtype = working_dtype(data.X.dtype)
    bench = Workbench(
        data, bool(estimator.fit_intercept), estimator._resources(dtype)._replace(hooks={"report": report})
    )
    driver = bench.driver(_FITS_PER_PASS)
    penalties = estimator.penalty_ if len(estimator.models_) > 1 else [estimator.penalty_]
    fits: list[Fit] = []
    for output in outputs:
        model = estimator.models_[output]
        whole = bench.response(data.responses[:, output], data.weights, estimator._loss(dtype, output))
        origin = driver.constant(rank_of(model), whole)
        origin = origin._replace(model=origin.model._with_blocks([own.astype(dtype) for own in model._blocks]))
        for drawn in counts:
            stage = Stage("resampling", len(fits) / (len(counts) * len(outputs)))
            response = whole._replace(weights=bench.padded(drawn * data.weights))
            fits.append(Fit(response, penalties[output], origin, *limits, stage))
    found = ((own.estimate.model, bool(own.estimate.converged)) for own in driver.run(fits))
    return {output: [next(found) for _ in counts] for output in outputs}


@precise
def bootstrap(
    estimator: TensorEstimator,
    X: Any,
    y: Any,
    *,
    groups: Any = None,
    sample_weight: Any = None,
    covariates: Any = None,
    resamples: int = 200,
    level: float = 0.95,
    random_state: Any = 0,
) -> Bootstrap:
    """Refit an estimator to resamples of its training data, at its fitted rank and penalty.

    A resample is a set of sample weights, and many are `vmap`ped over each pass through X. Each is fitted
    under a weaker penalty too, and the intervals are extrapolated from the two fits to none, as a penalty
    biases the estimate. So they need not be centred on `coef_`.

    Parameters
    ----------
    estimator : a fitted estimator
    X, y, groups, sample_weight, covariates : what it was fitted to. Groups are drawn whole.
    resamples : int
    level : float
        The intervals' nominal coverage.
    random_state : int, RandomState or None
    """
    check_is_fitted(estimator)
    if not 0 < level < 1 or positive_integer(resamples, "resamples") < 2:
        raise ValueError(f"level must lie between 0 and 1, and resamples be at least 2, not {level} and {resamples}.")
    data = estimator._checked(prepared_for(estimator, X, repeatedly=True), y, groups, sample_weight, covariates)
    names.column_order(estimator, X, "X")
    targets, columns = names.column_order(estimator, y, "y"), names.column_order(estimator, covariates, "covariates")
    data = data._replace(responses=data.responses[:, targets], covariates=data.covariates[:, columns])
    given = data.X.shape[1:], data.responses.shape[1], data.covariates.shape[1]
    fitted = estimator.models_[0].shape, len(estimator.models_), estimator.covariate_coef_.shape[-1]
    if given != fitted:
        raise ValueError(
            f"The estimator's (sample shape, outputs, covariates) are {fitted}, but the data's are {given}."
        )
    dtype = working_dtype(data.X.dtype)
    inputs.scan(data.X, dtype, estimator._resources(dtype).memory)
    counts = _resample_counts(data.groups, data.weights, resamples, random_state)
    # The loss is a sum, so heavier samples make a weaker penalty.
    counts = np.concatenate([counts, _RELAXATION * counts])
    settings = estimator._settings(fitted[0], dtype)
    data = data._replace(responses=data.responses - estimator._centres(data))
    limits = settings.max_sweeps, 10 * settings.tol
    with progress_bar(estimator.verbose) as report:
        refits = _learned_refits(estimator, data, counts, limits, settings.seed, report)
        if others := [output for output in range(fitted[1]) if output not in refits]:
            refits |= _driven_refits(estimator, data, counts, limits, others, report)
    total = len(counts) * len(refits)
    if unfinished := sum(not converged for own in refits.values() for _, converged in own):
        message = f"{unfinished} of {total} resampled fits did not converge. Raise the estimator's max_sweeps."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    parts = [_summarised([model for model, _ in refits[output]], level) for output in sorted(refits)]
    return jax.tree.map(lambda *own: own[0] if len(own) == 1 else np.stack(own), *parts)
