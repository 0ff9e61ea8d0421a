"""Puts checked data on the devices, runs the stages of the search, and gives its models the user's units."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..solve import Host, Loss, Penalty, Response
from ..solve.columns import unpenalised_columns
from ..solve.losses import Multinomial
from ..tensor.baseline import baseline_of
from ..tensor.decomposition import dense
from ..tensor.devices import on_host
from ..tensor.models import Model
from ..tensor.precision import in_type
from ..tune import search
from ..tune.finish import Limits, Request
from ..tune.folds import Folds, no_folds
from ..tune.plan import Plan, Settings, make_plan
from ..tune.scores import boldness
from ..tune.sharing import can_share, is_worth_sharing
from ..tune.tuning_set import Inputs, TuningSet, tuning_set
from . import cv_results
from .inputs.checks import Data
from .nonlinear import with_kernels
from .outputs import Fitted, by_output, fitted_of
from .runtime.placing import pad_rows, place, place_rows


class Resources(NamedTuple):
    """Where and how a fit runs. None of it changes the result beyond rounding."""

    dtype: np.dtype
    memory: int | None
    devices: Sequence[Any]


class Job(NamedTuple):
    """An estimator's checked parameters. If it `keeps_outputs_apart`, no factor is shared, not even by classes."""

    settings: Settings
    limits: Limits
    seed: int
    outer_folds: bool
    keeps_outputs_apart: bool


class _Searched(NamedTuple):
    """The fit of one response, with the η of the tuning folds, and what its outer folds need."""

    fitted: Fitted
    response: Response
    found: search.Found


class Workbench:
    """Checked data on the devices, padded with rows of zero weight, less any large baseline and the `centres` of y."""

    def __init__(self, data: Data, centres: np.ndarray, intercept: bool, resources: Resources, host: Host) -> None:
        self._data, self._centres, self._resources, self.host = data, centres, resources, host
        self.shape = tuple(data.X.shape[1:])
        self.has_classes = data.classes is not None
        self._baseline = baseline_of(data.X, data.weights) if intercept else None
        self._samples, self._count = place(data.X, self._baseline, *resources)
        # The mean is taken out in float64, where a covariate such as a timestamp keeps its digits.
        self._covariate_mean = data.covariates[data.weights > 0].mean(0) * intercept
        centred = self.padded(data.covariates - self._covariate_mean, "edge")
        self.columns = unpenalised_columns(centred, self.padded(data.weights), intercept)

    def padded(self, values: np.ndarray, mode: str = "constant") -> Any:
        return pad_rows(values, self._count, mode).astype(self._resources.dtype)

    def response(self, loss: Loss, output: int | None = None) -> Response:
        """That of one output, or the joint one of all."""
        y, weights = self.padded(self._data.responses - self._centres, "edge").T, self.padded(self._data.weights)
        if output is not None:
            return Response(np.ascontiguousarray(y[output]), weights, on_host(loss))
        return Response(np.ascontiguousarray(y), weights, Multinomial() if self.has_classes else on_host(loss))

    def inputs(self, folds: Folds | None) -> Inputs:
        dtype, memory, _ = self._resources
        if folds is None:
            folds = no_folds(self._count, dtype)
        else:
            train, test = (np.ascontiguousarray(self.padded(counts.T).T) for counts in (folds.train, folds.test))
            folds = Folds(train=train, test=test, groups=pad_rows(folds.groups, self._count).astype(np.int32))
        take = functools.partial(place_rows, self._data.X, baseline=self._baseline, dtype=dtype, memory=memory)
        return Inputs(self._samples, take, self.columns.matrix, folds)

    def plan(self, loss: Loss, settings: Settings) -> Plan:
        return make_plan(self.shape, self._count, loss, self.has_classes, settings)

    def in_given_units(self, model: Model, offsets: np.ndarray, output: int, centre: np.ndarray | None = None) -> Model:
        """Undo the centring of y, X and the covariates. The intercept stays in float64, as it may be large."""
        model = self.columns.with_offsets(model, offsets)
        intercept = np.float64(model.intercept) + self._centres[output]
        for taken in (self._baseline, centre):
            intercept -= 0 if taken is None else np.vdot(dense(model), np.asarray(taken, float))
        if model.covariate_coef is not None:
            intercept -= np.asarray(model.covariate_coef) @ self._covariate_mean
        return dataclasses.replace(model, intercept=np.asarray(intercept))  # type: ignore[call-arg]

    def _finished(self, fitted: Fitted, output: int) -> Fitted:
        if fitted.nonlinear is not None and self._baseline is not None:
            moved = fitted.nonlinear.centre + np.asarray(self._baseline, float)
            fitted = fitted._replace(nonlinear=dataclasses.replace(fitted.nonlinear, centre=moved))
        return fitted._replace(model=self.in_given_units(fitted.model, fitted.offsets, output, fitted.centre))

    def fit(self, loss: Loss, folds: Folds | None, job: Job) -> tuple[list[Fitted], bool]:
        """Each output's fit, and whether they are one joint model."""
        outputs = len(self._centres)
        is_joint = self.has_classes and outputs > 1 and not job.keeps_outputs_apart
        joint = self.response(loss, None if outputs > 1 else 0)
        apart = [self.response(loss, output) for output in range(outputs)]
        training = _Training(self, folds, job, joint if is_joint else joint._replace(loss=apart[0].loss))

        searched = [training.searched(response) for response in ([joint] if is_joint else apart)]
        if not self.has_classes and not job.keeps_outputs_apart:
            searched = training.shared_if_better(searched, joint)
        fits = [training.nested(one) for one in searched]
        if job.settings.nonlinear:
            fits = training.with_kernels([one.fitted for one in searched], fits, [joint] if is_joint else apart)
        split = [training.on_all_rows(output) for fit in fits for output in by_output(fit, self.shape)]
        return list(map(self._finished, split, range(outputs))), len(searched) < outputs


class _Training:
    """The stages of the search, for responses that share their samples, folds and loss."""

    def __init__(self, bench: Workbench, folds: Folds | None, job: Job, response: Response) -> None:
        self._bench, self._job, self._has_folds = bench, job, folds is not None
        self._inputs, self._plan = bench.inputs(folds), bench.plan(response.loss, job.settings)
        self._request = Request(in_type(job.settings.fixed, response.y.dtype), np.uint32(job.seed))
        bench.host.reach("surveying the samples", 0.0)
        self._tuning = tuning_set(self._inputs, response, self._plan.sizes, bench.has_classes, job.settings.intercept)

    def _has_signal(self, response: Response) -> bool:
        y = response.y[..., response.weights > 0]
        return bool(np.ptp(y, axis=-1).any() if self._job.settings.intercept else y.any())

    def _untuned(self, response: Response) -> tuple[Settings, Plan, TuningSet]:
        """For a constant response, of which no fold could tell anything."""
        settings = self._job.settings
        modes = zip(settings.fixed, settings.nonneg, strict=True)
        penalties = tuple(fixed or Penalty(nonneg=flag) for fixed, flag in modes)
        settings = settings._replace(penalties=penalties, ranks=settings.ranks[:1], nonlinear=False)
        plan = self._bench.plan(response.loss, settings)
        return settings, plan, tuning_set(self._bench.inputs(None), response, plan.sizes, False, settings.intercept)

    def searched(self, response: Response) -> _Searched:
        has_signal, host = self._has_signal(response), self._bench.host
        settings, plan, tuning = (
            (self._job.settings, self._plan, self._tuning) if has_signal else self._untuned(response)
        )
        request = self._request._replace(fixed=in_type(settings.fixed, response.y.dtype))
        seen = tuning.subsample.of(response)

        found = search.search(tuning, seen, request, plan, host)
        finals = search.converge(self._inputs, response, found, self._job.limits, plan, host)
        tuned = on_host(host.kept(functools.partial(search.assemble, found, finals, plan)))

        fitted = fitted_of(tuned, settings.fixed, has_folds=self._has_folds and has_signal)
        if fitted.held_out is not None:
            fitted = fitted._replace(rows=cv_results.rows_of(found, tuned, fitted, plan))
        return _Searched(fitted, seen, found)

    def shared_if_better(self, apart: list[_Searched], targets: Response) -> list[_Searched]:
        """The targets' own fits, or one on shared factors if held-out samples favour that."""
        held_out: list[Any] = [one.fitted.held_out for one in apart]
        if not (self._job.settings.is_tuned and can_share(targets, self._bench.shape)):
            return apart
        if any(eta is None for eta in held_out):
            return apart
        shared = self.searched(targets)
        is_better = is_worth_sharing(shared.response, self._tuning.folds, np.stack(held_out), shared.fitted.held_out)
        return [shared] if is_better else apart

    def nested(self, searched: _Searched) -> Fitted:
        """The fit, with the outer folds' held-out η in place of that of the tuning."""
        (fitted, response, found), settings, folds = searched, self._job.settings, self._tuning.folds
        if fitted.held_out is None or not self._job.outer_folds or not (settings.is_tuned or settings.nonlinear):
            return fitted
        host = self._bench.host
        host.reach("scoring on outer folds", 0.6)
        like = search.Outer(*[np.zeros((len(folds.test), *response.y.shape))] * 2)
        compute = functools.partial(search.outer_folds, self._tuning, response, self._request, found, self._plan, host)
        outer = host.kept(compute, like)
        eta = folds.pooled(outer.predicted.astype(float))
        tested = np.isfinite(np.atleast_2d(eta)).all(0) & (response.weights > 0)
        return fitted._replace(held_out=eta, outer=outer, boldness=float(boldness(fitted.held_out, eta, tested)))

    def with_kernels(self, tuned: list[Fitted], nested: list[Fitted], responses: list[Response]) -> list[Fitted]:
        """Classes share their kernels, and each target has its own."""
        if len(responses) > len(tuned):
            tuned, nested = (by_output(fits[0], self._bench.shape) for fits in (tuned, nested))
        seen = map(self._tuning.subsample.of, responses)
        add = functools.partial(with_kernels, self._tuning, self._plan, self._bench.host)
        return list(map(add, seen, tuned, nested))

    def on_all_rows(self, fitted: Fitted) -> Fitted:
        if fitted.held_out is None:
            return fitted
        return fitted._replace(held_out=self._tuning.subsample.spread(fitted.held_out, len(self._inputs.columns)))
