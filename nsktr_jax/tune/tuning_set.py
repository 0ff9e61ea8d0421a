"""The samples that a search sees. Which they are follows from the shapes, and never from where X lives."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from ..solve import Response
from ..tensor.basis import ALWAYS_HELD, coarse_basis, in_basis
from ..tensor.compiling import on_host_unless_traced, quick_jit
from ..tensor.design import Resident, Samples, is_on_one_device
from ..tensor.devices import on_host
from ..tensor.shapes import Batch, Numbers, Predictor, Scalar, Unpenalised, Weights, library
from .folds import Folds, class_members, first_of_group, scattered
from .sketch import Sketch, Survey, sketch_shape, sketched, surveyed, surveyed_rows

# A subsample holds about so many samples of a rare class, if there are as many.
_OF_EACH_CLASS = 32

Rows = Int[Numbers, " rows"]


class Inputs(NamedTuple):
    """All the samples of a fit.

    Parameters
    ----------
    take : gives the samples of some rows
    """

    samples: Samples
    take: Callable[[Rows], Samples]
    columns: Unpenalised
    folds: Folds


class Sizes(NamedTuple):
    """What a tuning set is made of.

    Parameters
    ----------
    shape : that of one sample
    most_rows : the most samples that are tuned on
    coarse : the shape of a sample in the copy that families are tuned on, or None if none is
    is_surveyed, is_sketched : whether any route asks what the samples are like; and whether priors or kernels do
    """

    shape: tuple[int, ...]
    most_rows: int
    coarse: tuple[int, ...] | None
    is_surveyed: bool
    is_sketched: bool


class Subsample(NamedTuple):
    """The `rows` that are tuned on, or None if that is all of them, as it mostly is.

    Parameters
    ----------
    factors : what their weights are multiplied by
    share : the part of all the samples' weight that they then have
    """

    rows: Rows | None = None
    factors: Weights | None = None
    share: Scalar | None = None

    def of(self, response: Response) -> Response:
        if self.rows is None:
            return response
        y, weights, rows, factors = on_host_unless_traced((response.y, response.weights, self.rows, self.factors))
        return Response(y[..., rows], weights[rows] * factors, response.loss)

    def spread(self, eta: Predictor, count: int) -> Predictor:
        """η for all `count` samples, with NaN for those that were not tuned on."""
        if self.rows is None:
            return eta
        eta, rows = on_host_unless_traced((eta, self.rows))
        xp = library(eta)
        places = xp.minimum(xp.searchsorted(rows, xp.arange(count)), len(rows) - 1)
        return xp.where(rows[places] == xp.arange(count), eta[..., places], xp.nan)


class TuningSet(NamedTuple):
    """The samples of the `subsample`, their columns and folds, and what was learned of them without y.

    Parameters
    ----------
    coarse : their copy for the families. Only very large samples are summed over neighbours in it.
    """

    subsample: Subsample
    samples: Samples
    columns: Unpenalised
    folds: Folds
    coarse: Samples | None
    survey: Survey | None
    sketch: Sketch | None


def _subsample(weights: Weights, labels: Predictor | None, most: int) -> Subsample:
    """Rows that are spread evenly. A rare class gets more than its share of them, and their weights make up for it."""
    if len(weights) <= most:
        return Subsample()
    xp, counts = library(weights), weights > 0
    factors = xp.ones_like(weights)
    if labels is not None:
        members = class_members(labels)
        share = xp.minimum(most / counts.sum(), 1).astype(weights.dtype)
        sizes = (members @ counts.astype(weights.dtype)) @ members
        factors = xp.clip(sizes * share / _OF_EACH_CLASS, share, 1)
    priorities = xp.where(counts, scattered(len(weights)) * factors, 2)
    rows = xp.sort(xp.argsort(priorities, stable=True)[:most])
    return Subsample(rows, factors[rows], (weights * factors)[rows].sum() / weights.sum())


@quick_jit
def _in_type_of(X: Batch, like: Array) -> Batch:
    return X.astype(like.dtype)


def held(samples: Samples, size: int, dtype: Any) -> Samples:
    """Samples of so many numbers in all, on one device of this process unless they are too many."""
    if is_on_one_device(samples) or size > ALWAYS_HELD:
        return samples
    return Resident(jnp.asarray(on_host(samples.map(_in_type_of, np.zeros((), dtype)))))


def gathered(small: Any, samples: Samples) -> Any:
    """What is left of sharded samples is small enough for each process to hold whole."""
    return small if is_on_one_device(samples) else jax.device_put(on_host(small))


def _survey(
    samples: Samples, take: Callable[[Rows], Samples], rows: Rows, counts: Weights, shape: tuple[int, ...]
) -> Survey:
    are_all = len(rows) == len(counts) and is_on_one_device(samples)
    survey = surveyed(samples if are_all else take(rows), counts[rows], shape=shape)
    return survey if is_on_one_device(samples) else on_host(survey)


def tuning_set(inputs: Inputs, response: Response, sizes: Sizes, classes: bool, intercept: bool) -> TuningSet:
    """All that reads X before the finish. Of y, it sees only which classes are rare."""
    samples, take, columns, folds = inputs
    y, weights, columns, folds = on_host_unless_traced((response.y, response.weights, columns, folds))
    subsample = _subsample(weights, y if classes else None, sizes.most_rows)
    rows = subsample.rows
    if rows is not None:
        samples, weights, columns = inputs.take(rows), weights[rows], columns[rows]
        folds = Folds(folds.train[:, rows], folds.test[:, rows], first_of_group(folds.groups[rows]))

        def take(places: Rows) -> Samples:
            return inputs.take(rows[places])

    coarse = survey = sketch = None
    if sizes.coarse is not None:
        samples = held(samples, len(weights) * math.prod(sizes.shape), weights.dtype)
        runs = coarse_basis(sizes.shape, sizes.coarse, weights.dtype)
        coarse = in_basis(samples, sizes.shape, len(weights), runs)
        coarse = held(coarse, len(weights) * math.prod(sizes.coarse), weights.dtype)
    if sizes.is_surveyed:
        # A row that is in no fold, as in a gap in time, has no say in what the folds predict.
        is_in_a_fold = (folds.train + folds.test).any(0) | ~folds.test.any()
        counts = ((weights > 0) & is_in_a_fold).astype(weights.dtype)
        places = surveyed_rows(counts > 0, sizes.shape)
        survey = _survey(samples, take, places, counts, sizes.shape)
    if survey is not None and sizes.is_sketched:
        sketch = sketched(samples, survey, places, counts[places], shape=sketch_shape(sizes.shape), intercept=intercept)
        sketch = gathered(sketch, samples)
    return TuningSet(subsample, samples, columns, folds, coarse, survey, sketch)
