"""Puts checked data on the devices, calls the search, and gives its models the user's units."""

import dataclasses
import functools
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..data.sizes import DEFAULT_MEMORY
from ..solve import Driver, Loss, Response
from ..solve.columns import unpenalised_columns
from ..solve.driver import Hooks
from ..solve.losses import Multinomial
from ..tensor.baseline import baseline_of
from ..tensor.decomposition import dense
from ..tensor.devices import on_host
from ..tensor.outputs import longest_mode
from ..tensor.shapes import Batch, Weights
from ..tune.final import Fitted
from ..tune.folds import Folds
from ..tune.kernels.average import with_kernels
from ..tune.nested import nested
from ..tune.search import search
from ..tune.settings import Settings
from ..tune.study import Study
from ..tune.targets import by_output, fit_targets
from .attributes import oriented
from .inputs.checks import Data
from .runtime.placing import pad_rows, place, place_rows

# What a fit of large samples usually needs: seconds to compile and tune on the coarse copy, and passes over X.
_FIXED_SECONDS, _USUAL_PASSES = 20, 70


@jax.jit
def _energies(X: Batch) -> Weights:
    return (X.reshape(len(X), -1).astype("float32") ** 2).sum(1)


class Resources(NamedTuple):
    """Where and how a fit runs. None of it changes the result beyond rounding."""

    dtype: np.dtype
    memory: int | None
    devices: Sequence[Any]


class Workbench:
    """Checked data on the devices, padded with rows of zero weight, less any large baseline and the `centres` of y."""

    def __init__(
        self,
        data: Data,
        centres: np.ndarray,
        intercept: bool,
        resources: Resources,
        hooks: Hooks,
        announce: Callable[[str], None] | None = None,
    ) -> None:
        self._data, self._centres, self._resources, self._announce = data, centres, resources, announce
        self._baseline, shape = baseline_of(data.X, data.weights) if intercept else None, tuple(data.X.shape[1:])
        samples, self._count = place(data.X, self._baseline, *resources)
        # The mean is taken out in float64, where a covariate such as a timestamp keeps its digits.
        self._covariate_mean = data.covariates[data.weights > 0].mean(0) * intercept
        centred = self.padded(data.covariates - self._covariate_mean, "edge")
        columns = unpenalised_columns(centred, self.padded(data.weights), intercept)
        memory = (resources.memory or DEFAULT_MEMORY) // 2
        self._driver = Driver(
            samples, shape, columns, width=10, memory=memory, hooks=hooks, output_mode=longest_mode(shape)
        )

    def padded(self, values: np.ndarray, mode: str = "constant") -> Any:
        return pad_rows(values, self._count, mode).astype(self._resources.dtype)

    def response(self, loss: Loss, output: int | None = None) -> Response:
        """That of one output, or the joint one of all."""
        y, weights = self.padded(self._data.responses - self._centres, "edge").T, self.padded(self._data.weights)
        if output is not None:
            return Response(np.ascontiguousarray(y[output]), weights, on_host(loss))
        return Response(
            np.ascontiguousarray(y), weights, on_host(loss) if self._data.classes is None else Multinomial()
        )

    def study(self, folds: Folds | None, settings: Settings) -> Study:
        if folds is not None:
            train, test = (np.ascontiguousarray(self.padded(counts.T).T) for counts in (folds.train, folds.test))
            folds = Folds(train=train, test=test, groups=pad_rows(folds.groups, self._count).astype(np.int32))
        dtype, memory, _ = self._resources
        return Study(
            self._driver,
            weights=self.padded(self._data.weights),
            classes=None if self._data.classes is None else pad_rows(self._data.classes, self._count, "edge"),
            folds=folds,
            settings=settings,
            subset=functools.partial(place_rows, self._data.X, baseline=self._baseline, dtype=dtype, memory=memory),
            announce=functools.partial(self._announce_duration, len(settings.ranks) > 1),
        )

    def _announce_duration(self, growing: bool) -> None:
        if self._announce is None:
            return
        # The first pass also compiles, and fills the page cache.
        for _ in range(2):
            start = time.perf_counter()
            self._driver.samples.map(_energies).block_until_ready()
            one = time.perf_counter() - start
        minutes = (1 + growing) * (_FIXED_SECONDS + _USUAL_PASSES * one) / 60
        self._announce(f"A pass over the samples takes {one:.1f} s, so expect about {max(1, round(minutes))} min.")

    def _in_given_units(self, output: Fitted, centre: float) -> Fitted:
        """Undo the centring of y, X and the covariates. The intercept stays in float64, as it may be large."""
        model = self._driver.columns.with_offsets(output.model, output.offsets)
        intercept = np.float64(model.intercept) + centre
        for taken in (self._baseline, output.centre):
            intercept -= 0 if taken is None else np.vdot(dense(model), np.asarray(taken, float))
        if model.covariate_coef is not None:
            intercept -= np.asarray(model.covariate_coef) @ self._covariate_mean
        if output.nonlinear is not None and self._baseline is not None:
            moved = output.nonlinear.centre + np.asarray(self._baseline, float)
            output = output._replace(nonlinear=dataclasses.replace(output.nonlinear, centre=moved))
        return output._replace(model=dataclasses.replace(model, intercept=np.asarray(intercept)))

    def fit(self, loss: Loss, folds: Folds | None, settings: Settings) -> tuple[list[Fitted], bool]:
        """Each output's fit, and whether they are one joint model."""
        study, outputs = self.study(folds, settings), range(len(self._centres))
        if self._data.classes is None:
            fits = fit_targets(study, self.response(loss))
        elif len(outputs) > 1 and settings.method != "gradient":
            fits = search(study, [self.response(loss)])
        else:
            # Gradients are taken through fits of one output, so there each class stands against the rest.
            fits = search(study, [self.response(loss, output) for output in outputs])
        fits = [fit._replace(model=oriented(fit.model)) for fit in fits]
        scored = [nested(study, fit) for fit in fits]
        split = self._with_kernels(study, loss, fits, scored) if settings.nonlinear else self._by_output(scored)
        return list(map(self._in_given_units, split, self._centres)), len(fits) < len(outputs)

    def _by_output(self, fits: Sequence[Fitted]) -> list[Fitted]:
        return [output for fit in fits for output in by_output(fit, self._driver.shape)]

    def _with_kernels(self, study: Study, loss: Loss, tuned: list[Fitted], scored: list[Fitted]) -> list[Fitted]:
        """Classes share their kernels, and each target has its own."""
        if study.has_classes and len(tuned) < len(self._centres):
            return self._by_output([with_kernels(study, self.response(loss), tuned[0], scored[0])])
        pairs = enumerate(zip(self._by_output(tuned), self._by_output(scored), strict=True))
        return [with_kernels(study, self.response(loss, output), *pair) for output, pair in pairs]
