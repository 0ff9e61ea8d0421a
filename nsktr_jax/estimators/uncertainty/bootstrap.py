"""Bootstrap intervals for a fitted estimator."""

import dataclasses
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from ...solve import Host, Prior
from ...solve.arguments import positive_integer
from ...tensor.compiling import while_fitting
from ...tensor.decomposition import dense
from ...tensor.devices import on_host
from ...tensor.meshes import without_mesh
from ...tensor.models import Model
from ...tensor.outputs import longest_mode, output_models
from ...tensor.precision import precise, working_dtype
from ...tune.task import relative_units
from ..base import TensorEstimator
from ..inputs import checks, names
from ..new_samples import prepared_for
from ..runtime.compilation import make_room_for_programs
from ..runtime.progress import progress_bar
from ..training import Job, Workbench
from . import resampling

# Each resample is fitted again under a penalty this many times weaker, which shows what the penalty did.
_RELAXATION = 4
# The most coefficients that are held at once, over all resamples.
_NUMBERS_AT_ONCE = 2**24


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


def _is_prior(part: Any) -> bool:
    return isinstance(part, Prior)


def _summarised(models: Sequence[Model], level: float) -> Bootstrap:
    """`models` holds the refits at the fitted penalty, and then those at the weaker one."""
    shape = models[0].shape
    summary = np.empty((3, *shape))
    nonzero = [np.zeros((len(models) // 2, length), bool) for length in shape]
    step = max(1, _NUMBERS_AT_ONCE * shape[0] // (len(models) * int(np.prod(shape))))
    for first in range(0, shape[0], step):
        rows = slice(first, first + step)
        parts = (dataclasses.replace(model, factors=(model.factors[0][rows], *model.factors[1:])) for model in models)  # type: ignore[call-arg]
        coefs, relaxed = np.split(np.stack([dense(part) for part in parts]), 2)
        # Richardson's extrapolation to no penalty removes the part of the bias that is linear in it.
        corrected = relaxed + (relaxed - coefs) / (_RELAXATION - 1)
        summary[:2, rows] = np.quantile(corrected, [(1 - level) / 2, (1 + level) / 2], axis=0)
        summary[2, rows] = coefs.std(0, ddof=1)
        for mode, found in enumerate(nonzero):
            others = tuple(1 + other for other in range(len(shape)) if other != mode)
            found[:, rows if mode == 0 else slice(None)] |= coefs.any(others)
    return Bootstrap(summary[0], summary[1], summary[2], [found.mean(0) for found in nonzero])


def _refits(
    estimator: TensorEstimator, bench: Workbench, job: Job, output: int | None, counts: np.ndarray
) -> Iterator[tuple[list[Model], bool]]:
    """For one output, or for all of a joint model: each resample's model of each, and whether it converged."""
    first, shape = output or 0, bench.shape
    response = bench.response(estimator._loss(job.limits.tol.dtype, first), output)
    mode, model, units = longest_mode(shape), estimator.models_[first], np.ones((response.outputs, 1))
    if output is None and not bench.has_classes and None in job.settings.fixed:
        units = np.asarray(relative_units(response), float)[:, None]
        response = response._replace(y=(response.y / units).astype(response.y.dtype))
    limits = job.limits._replace(tol=10 * job.limits.tol)
    if parts := estimator._parts.get(first):
        found = resampling.with_parts(bench, response, parts, job.settings, counts, limits)
    else:
        if output is None:
            joint = np.concatenate(
                [one.factors[mode] / unit for one, unit in zip(estimator.models_, units, strict=True)]
            )
            model = model._with_factors([*model.factors[:mode], joint, *model.factors[mode + 1 :]])
        penalties = estimator.penalty_[first] if len(estimator.models_) > 1 else estimator.penalty_
        found = resampling.with_penalties(bench, response, model, penalties, counts, limits)
    for refit, converged in found:
        models = zip(output_models(on_host(refit), shape), units, strict=True)
        yield [one._with_factors([one.factors[0] * unit, *one.factors[1:]]) for one, unit in models], converged


@without_mesh()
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

    A resample is a set of sample weights, and many share each pass through a large X. Each is fitted
    under a weaker penalty too, and the intervals are extrapolated from the two fits to none, as a penalty
    biases the estimate. So they need not be centred on `coef_`. Learned priors leave out the directions
    that they make unlikely, which no weaker penalty brings back: such a model gets a warning.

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
    make_room_for_programs()
    if estimator.nonlinear:
        raise ValueError(
            "bootstrap cannot take a model with nonlinear=True, as kernels share what coef_ would explain."
        )
    if not 0 < level < 1 or positive_integer(resamples, "resamples") < 2:
        raise ValueError(f"level must lie between 0 and 1, and resamples be at least 2, not {level} and {resamples}.")
    data = estimator._checked(prepared_for(estimator, X, repeatedly=True), y, groups, sample_weight, covariates)
    targets, columns = names.column_order(estimator, y, "y"), names.column_order(estimator, covariates, "covariates")
    data = data._replace(responses=data.responses[:, targets], covariates=data.covariates[:, columns])
    given = data.X.shape[1:], data.responses.shape[1], data.covariates.shape[1]
    fitted = estimator.models_[0].shape, len(estimator.models_), estimator.covariate_coef_.shape[-1]
    if given != fitted:
        raise ValueError(
            f"The estimator's (sample shape, outputs, covariates) are {fitted}, but the data's are {given}."
        )
    dtype = working_dtype(data.X.dtype)
    checks.scan(data.X, dtype, estimator._resources(dtype).memory)
    counts = _resample_counts(data.groups, data.weights, resamples, random_state)
    # The loss is a sum, so heavier samples make a weaker penalty.
    counts = np.concatenate([counts, _RELAXATION * counts])
    job, refits, unfinished = estimator._job(data, dtype), list[Sequence[Model]](), 0
    with while_fitting(), progress_bar(estimator.verbose) as report:
        resources = estimator._resources(dtype)
        bench = Workbench(data, estimator._centres(data), job.settings.intercept, resources, Host(report))
        outputs = [None] if estimator._joint else range(fitted[1])
        for output in outputs:
            models, converged = zip(*_refits(estimator, bench, job, output, bench.padded(counts.T).T), strict=True)
            refits += zip(*models, strict=True)
            unfinished += converged.count(False)
    if unfinished:
        total = len(counts) * len(outputs)
        message = f"{unfinished} of {total} resampled fits did not converge. Raise the estimator's max_sweeps."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    if estimator._parts or any(map(_is_prior, jax.tree.leaves(estimator.penalty_, _is_prior))):
        warnings.warn(
            "Under learned priors, bootstrap intervals describe the smoothed coefficients only, and can miss a narrow "
            'true peak. For intervals of the true ones, fit with a family of penalties, such as penalty="fused".',
            stacklevel=4,
        )
    summaries = [_summarised(models, level) for models in refits]
    return jax.tree.map(lambda *parts: parts[0] if len(parts) == 1 else np.stack(parts), *summaries)
