"""From checked data and settings to fitted outputs: sets up the drivers, and runs the ADMM searches."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..data.sizes import DEFAULT_MEMORY
from ..solve import Driver, Loss, Response
from ..solve.columns import Columns, unpenalised_columns
from ..tensor.baseline import baseline_of
from ..tensor.compiling import bookkeeping_jit
from ..tensor.design import Resident
from ..tensor.devices import on_host
from ..tune import coarse, selection
from ..tune.folds import Folds
from ..tune.searches import Search, complete, together
from ..tune.selection import Fitted
from ..tune.validation import Candidate, Settings, Validation
from .attributes import in_given_units
from .inputs import Data
from .samples import pad_rows, place

_columns = bookkeeping_jit(unpenalised_columns, static_argnames="intercept")

# What a fit of large samples usually needs: seconds to compile and tune on the coarse copy, and passes over X.
_FIXED_SECONDS, _USUAL_PASSES = 20, 70


@jax.jit
def _energies(X: jax.Array) -> jax.Array:
    return (X.reshape(len(X), -1).astype("float32") ** 2).sum(1)


class Resources(NamedTuple):
    """Where and how a fit runs. None of it changes the result beyond rounding."""

    dtype: np.dtype
    memory: int | None
    devices: Sequence[Any]
    hooks: dict[str, Callable]
    announce: Callable[[str], None] | None = None


class Workbench:
    """Checked data on the devices, less any large baseline, and padded with rows of zero weight."""

    def __init__(self, data: Data, intercept: bool, resources: Resources) -> None:
        self._resources, self.shape = resources, tuple(data.X.shape[1:])
        self.baseline = baseline_of(data.X, data.weights) if intercept else None
        self.samples, self.count = place(data.X, self.baseline, resources.dtype, resources.memory, resources.devices)
        # The mean is taken out in float64, where a covariate such as a timestamp keeps its digits.
        mean = data.covariates.mean(0) * intercept
        columns: Columns = on_host(_columns(self.padded(data.covariates - mean, "edge"), intercept))
        self.columns, self.covariate_mean = columns, mean

    def padded(self, values: np.ndarray, mode: str = "constant") -> Any:
        return pad_rows(values, self.count, mode).astype(self._resources.dtype)

    def response(self, y: np.ndarray, weights: np.ndarray, loss: Loss) -> Response:
        return Response(self.padded(y, "edge"), self.padded(weights), on_host(loss))

    def announce_duration(self, growing: bool) -> None:
        if self._resources.announce is None:
            return
        # The first pass also compiles, and fills the page cache.
        for _ in range(2):
            start = time.perf_counter()
            self.samples.map(_energies).block_until_ready()
            one = time.perf_counter() - start
        minutes = (1 + growing) * (_FIXED_SECONDS + _USUAL_PASSES * one) / 60
        self._resources.announce(
            f"A pass over the samples takes {one:.1f} s, so expect about {max(1, round(minutes))} min."
        )

    def driver(self, width: int, headroom: int = 0, shape: tuple[int, ...] | None = None) -> Driver:
        """A driver on the samples, or on their projection to a smaller shape."""
        samples, resources = self.samples, self._resources
        if shape is not None:
            bases = tuple(coarse.basis(*own, resources.dtype) for own in zip(self.shape, shape, strict=True))
            samples = Resident(samples.map(coarse.project, jax.device_put(bases)))
        memory = (resources.memory or DEFAULT_MEMORY) // 2
        return Driver(samples, shape or self.shape, self.columns, width, memory, headroom, **resources.hooks)


def _has_signal(cv: Validation) -> bool:
    y = cv.response.y[cv.response.weights > 0]
    return bool(np.ptp(y) > 0 if cv.driver.columns.has_intercept else y.any())


def _fit_output(cv: Validation, best: Candidate | None = None) -> Search[Fitted]:
    if cv.folds is None or not _has_signal(cv):
        return (yield from selection.fit_untuned(cv))
    return (yield from selection.finish(cv, best or (yield from selection.tune(cv))))


def _from_coarse(full: Validation, small: Validation, best: Candidate) -> Search[Fitted]:
    usable = coarse.explains_something(small, best)
    return (yield from _fit_output(full, (yield from coarse.at_full_size(full, small, best)) if usable else None))


def _searched(
    bench: Workbench, responses: Sequence[Response], folds: Folds | None, settings: Settings, offers: Sequence[Callable]
) -> list[Fitted]:
    def validations(shape: tuple[int, ...] | None) -> tuple[Driver, list[Validation]]:
        width = len(responses) * (3 if folds is None else 2 * min(len(folds.train), 5))
        costly = coarse.is_large(bench.count, shape or bench.shape)
        driver, pairs = bench.driver(width, settings.headroom, shape), zip(responses, offers, strict=True)
        return driver, [
            Validation(driver, own, folds, settings, priors(driver.shape), costly=costly) for own, priors in pairs
        ]

    if coarse.is_large(bench.count, bench.shape):
        bench.announce_duration(len(settings.ranks) > 1)
    driver, outputs = validations(None)
    shape = coarse.coarse_shape(bench.count, bench.shape, settings.fixed_modes)
    if shape == bench.shape or settings.method == "greedy":
        return complete(driver, together(map(_fit_output, outputs)))
    small_driver, small = validations(shape)
    found = complete(small_driver, together(map(selection.tune, small)))
    return complete(driver, together(map(_from_coarse, outputs, small, found)))


def fit_outputs(
    data: Data,
    outputs: Sequence[int],
    loss: Loss,
    folds: Folds | None,
    settings: Settings,
    intercept: bool,
    resources: Resources,
    offers: dict[int, Callable],
) -> list[Fitted]:
    """Tune and fit these outputs by ADMM, sharing the passes over X. `offers` give some their priors for a shape."""
    bench = Workbench(data, intercept, resources)
    responses = [bench.response(data.responses[:, output], data.weights, loss) for output in outputs]
    folds = None if folds is None else Folds(*(pad_rows(part.T, bench.count).T for part in folds))
    fitted = _searched(bench, responses, folds, settings, [offers.get(output, lambda _: ()) for output in outputs])
    return [
        own._replace(
            model=in_given_units(own.model, bench.covariate_mean, bench.baseline),
            held_out=None if own.held_out is None else own.held_out[: len(data.weights)],
        )
        for own in fitted
    ]
