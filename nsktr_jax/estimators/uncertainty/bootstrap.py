"""Bootstrap intervals for a fitted estimator."""

import dataclasses
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state

from ...data.samples.footprints import Footprints, footprints_of
from ...data.scene.spatial_folds import spatial_groups
from ...solve import Host, Prior
from ...solve.arguments import positive_integer
from ...tensor.compiling import while_fitting
from ...tensor.decomposition import dense
from ...tensor.meshes import without_mesh
from ...tensor.models import Model
from ...tensor.outputs import joint_model, longest_mode, output_models, with_mixed_outputs
from ...tensor.precision import precise, working_dtype
from ...tune.task import relative_units
from ..attributes import zero_padded
from ..base import TensorEstimator
from ..inputs import checks, names
from ..inputs.checks import Data
from ..new_samples import prepared_for
from ..pipelines import fitted_estimator
from ..runtime.compilation import make_room_for_programs
from ..runtime.progress import progress_bar
from ..training import Job, Workbench
from . import resampling, summaries
from .resampling import Refit
from .result import BootstrapResult, Interval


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


def _refits(estimator: TensorEstimator, bench: Workbench, job: Job, outputs: range, counts: np.ndarray) -> list[Refit]:
    """Of one output, or of all those of a joint model."""
    first, mode = outputs[0], longest_mode(bench.shape)
    response = bench.response(estimator._loss(job.limits.tol.dtype, first), None if estimator._joint else first)
    units = np.ones(len(outputs))
    if estimator._joint and not bench.has_classes and None in job.settings.fixed:
        units = np.asarray(relative_units(response), float)
        response = response._replace(y=(response.y / units[:, None]).astype(response.y.dtype))
    limits = job.limits._replace(tol=10 * job.limits.tol)
    model = joint_model([estimator.models_[output] for output in outputs], mode)
    found: Iterable[Refit]
    if parts := estimator._parts.get(first):
        found = resampling.with_parts(bench, response, parts, model.factors[0].shape[1], job.settings, counts, limits)
    else:
        model = with_mixed_outputs(model, np.diag(1 / units), mode)
        found = resampling.with_penalties(bench, response, model, estimator._penalties_of(first), counts, limits)
    return [refit.mixed(np.diag(units), mode) for refit in found]


def _results(
    estimator: TensorEstimator, bench: Workbench, outputs: range, refits: Sequence[Refit], level: float
) -> Iterator[dict[str, Any]]:
    """For each of these outputs, the fields of the result.

    The first half of the refits are at the fitted penalty, and the second half the same resamples at a weaker one.
    Classes whose factors were raised to be nonnegative are compared without that, as the refits are not raised.
    """

    def by_output(model: Model) -> list[Model]:
        return estimator._unraised(output_models(model, bench.shape))

    fits = [estimator.models_[output] for output in outputs]
    unraised = estimator._unraised(fits)
    at_fitted_penalty = [by_output(refit.components) for refit in refits[: len(refits) // 2]]
    components = summaries.of_components(unraised, at_fitted_penalty, level)
    models = [list(map(bench.in_given_units, by_output(refit.model), refit.offsets, outputs)) for refit in refits]
    if estimator._joint and bench.has_classes:
        models = [_level_with(fits, classes) for classes in models]

    for index, own in enumerate(zip(*models, strict=True)):
        found = summaries.of_coefficients(own, level)
        # What raising added to every class is no estimate, so it moves the intervals and does not widen them.
        fit, bare = fits[index], unraised[index]
        bands = zip(components[index].factors, fit.factors, bare.factors, strict=True)
        yield {
            "std": found.std,
            "selected": found.selected,
            "congruence": components[index].congruence,
            "factors": [_moved(band, factor - before) for band, factor, before in bands],
            "covariate_coef": found.covariate_coef,
            "_coef": _moved(found.coef, dense(fit) - dense(bare)),
            "_intercept": found.intercept,
        }


def _level_with(fits: Sequence[Model], refits: Sequence[Model]) -> list[Model]:
    """Classes' intercepts and slopes mean something only as differences, so their means are set to the fit's."""
    for name in ("intercept", "covariate_coef"):
        if getattr(fits[0], name) is not None:
            ours, theirs = (np.mean([getattr(model, name) for model in models], 0) for models in (fits, refits))
            refits = [dataclasses.replace(one, **{name: getattr(one, name) + ours - theirs}) for one in refits]
    return list(refits)


def _moved(interval: Interval, step: np.ndarray) -> Interval:
    return Interval(interval.lower + step, interval.upper + step)


def _stacked(results: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """With a first axis for several outputs, and zeros where one has a lower rank."""

    def stacked(*arrays: np.ndarray) -> np.ndarray:
        shape = tuple(map(max, *(array.shape for array in arrays)))
        return np.stack([zero_padded(array, shape) if shape else array for array in arrays])

    return results[0] if len(results) == 1 else jax.tree.map(stacked, *results)


def _remembered_groups(X: Any) -> np.ndarray | None:
    """Samples from files know their replicates, and a scene's patches the blocks that they lie in."""
    footprints = footprints_of(X)
    if isinstance(footprints, Footprints):
        return spatial_groups(footprints)
    return None if footprints is None else footprints.groups


def _checked_data(estimator: TensorEstimator, X: Any, y: Any, groups: Any, weights: Any, covariates: Any) -> Data:
    X = prepared_for(estimator, X, repeatedly=True)
    data = estimator._checked(X, y, _remembered_groups(X) if groups is None else groups, weights, covariates)
    targets, columns = names.column_order(estimator, y, "y"), names.column_order(estimator, covariates, "covariates")
    data = data._replace(responses=data.responses[:, targets], covariates=data.covariates[:, columns])
    given = data.X.shape[1:], data.responses.shape[1], data.covariates.shape[1]
    fitted = estimator.models_[0].shape, len(estimator.models_), estimator.covariate_coef_.shape[-1]
    if given != fitted:
        raise ValueError(
            f"The estimator's (sample shape, outputs, covariates) are {fitted}, but the data's are {given}."
        )
    return data


@without_mesh()
@precise
def bootstrap(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    groups: Any = None,
    sample_weight: Any = None,
    covariates: Any = None,
    resamples: int = 200,
    level: float = 0.95,
    random_state: Any = 0,
) -> BootstrapResult:
    """Refit an estimator to resamples of its training data, at its fitted rank and penalty.

    A resample is a set of sample weights, and many share each pass through a large X. Each is fitted
    under a weaker penalty too, and the intervals are extrapolated from the two fits to none, as a penalty
    biases the estimate. So they need not be centred on `coef_`. Each resample's components are matched
    to the fit's, in order, sign and scale, which tells how stable they are.

    Learned priors decide the directions in which the samples hardly vary, and no weaker penalty shows that. So such a
    model gets no intervals for its coefficients and intercept, but all the rest.

    Parameters
    ----------
    estimator : a fitted estimator, or a pipeline of a `Preparation` and one
        One with `nonlinear=True` is refused.
    X, y, sample_weight, covariates : what it was fitted to
    groups : array of shape (N,), optional
        Those that it was fitted with, which are drawn whole. By default, they are the replicates or a scene's blocks
        that the X of `read_dataset` remembers.
    resamples : int
        At least 2. Each costs two fits.
    level : float
        The intervals' nominal coverage.
    random_state : int, RandomState or None
    """
    estimator = fitted_estimator(estimator)
    make_room_for_programs()
    if estimator.nonlinear:
        raise ValueError(
            "bootstrap cannot take a model with nonlinear=True, as kernels share what coef_ would explain."
        )
    if not 0 < level < 1 or positive_integer(resamples, "resamples") < 2:
        raise ValueError(f"level must lie between 0 and 1, and resamples be at least 2, not {level} and {resamples}.")
    data = _checked_data(estimator, X, y, groups, sample_weight, covariates)
    dtype = working_dtype(data.X.dtype)
    job, resources = estimator._job(data, dtype), estimator._resources(dtype)
    checks.scan(data.X, dtype, resources.memory)
    counts = _resample_counts(data.groups, data.weights, resamples, random_state)
    # The loss is a sum, so heavier samples make a weaker penalty.
    counts = np.concatenate([counts, summaries.RELAXATION * counts])

    results: list[dict[str, Any]] = []
    converged: list[bool] = []
    with while_fitting(), progress_bar(estimator.verbose) as report:
        bench = Workbench(data, estimator._centres(data), job.settings.intercept, resources, Host(report))
        for outputs in estimator._output_groups():
            refits = _refits(estimator, bench, job, outputs, bench.padded(counts.T).T)
            converged += [refit.converged for refit in refits]
            results += _results(estimator, bench, outputs, refits, level)
    if unfinished := converged.count(False):
        message = f"{unfinished} of {len(converged)} resampled fits did not converge. Raise the estimator's max_sweeps."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)

    fields = _stacked(results)
    if estimator._parts or any(map(_is_prior, jax.tree.leaves(estimator.penalty_, _is_prior))):
        fields |= {"_coef": None, "_intercept": None}
    return BootstrapResult(level=level, **fields)
