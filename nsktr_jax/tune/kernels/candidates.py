"""Which kernels are tried in one set of coordinates.

Plain kernels go first. The best one then gives each fold a metric, from that fold's own fit of it.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...tensor.basis import Basis
from ...tensor.devices import on_host
from ...tensor.kernels import Expansion
from ...tensor.looping import on_cores
from ...tensor.platforms import on_cpu
from ...tensor.shapes import Matrix, Numbers
from ..folds import training_weights
from ..task import Task
from ..tuning_set import TuningSet
from . import ridges, shares
from .coordinates import Coordinates, landmarks_of
from .ridges import Geometry, Path

# For a mean squared distance of 1.
KERNELS = np.array([(0.5, 0), (4, 0), (32, 0), (2, 1)])
# So many of the best are fitted again under a metric. It is learned anew while that gains this part of the loss.
_REFITTED, _MOST_ROUNDS, _WORTH_A_ROUND = 2, 5, 0.05
# Three sets of coordinates, and kernels that stand alone or are added to the linear model.
MOST_CANDIDATES = 3 * 2 * (len(KERNELS) + _REFITTED * _MOST_ROUNDS)


class KernelFit(NamedTuple):
    """A kernel on each fold and then on all the samples, each under its own metric, learned in so many `rounds`."""

    coordinates: Coordinates
    kernel: np.ndarray
    metrics: Sequence[Basis | None]
    paths: Sequence[Path]
    rounds: int = 0


class Rival(NamedTuple):
    """A kernel that stands alone or `is_added` to the linear model, at its best strength and scale.

    `held_out` is its η from the folds, with any linear part. `predicted` is the kernel's own, from all the samples.
    """

    fit: KernelFit
    is_added: bool
    strength: int
    scale: float
    held_out: np.ndarray
    loss: float
    predicted: np.ndarray

    def chosen(self, values: Numbers) -> np.ndarray:
        """Its outputs' rows of a path's coefficients or offsets."""
        return self.scale * np.split(values[self.strength], 2)[self.is_added]

    @property
    def description(self) -> str:
        width, is_laplace = self.fit.kernel
        metric = " under a learned metric" * (self.fit.metrics[-1] is not None)
        return (
            f"{'Laplace' if is_laplace else 'Gauss'} {width:g} on {self.fit.coordinates.name}{metric}"
            + ", added" * self.is_added
        )


class KernelSearch:
    """The kernels of one response. `linear` is the linear model's η, held out wherever it can be."""

    def __init__(self, tuning: TuningSet, task: Task, classes: bool, linear: np.ndarray) -> None:
        self._task, self._classes, self._linear = task, classes, linear
        self._landmarks = landmarks_of(tuning)
        self._weights = [*training_weights(task.folds.train, task.response.weights), task.response.weights]
        # An accelerator is filled by one program.
        self._each = functools.partial(on_cores, most=None if on_cpu((tuning, task)) else 1)
        self._targets = on_host(shares.targets_of(task.response, linear, classes=classes))

    def _path(self, features: tuple[Matrix, Matrix], fold: int) -> Path:
        targets, columns = np.concatenate(self._targets), self._task.columns
        return on_host(ridges.path_of(*features, self._landmarks, targets, self._weights[fold], columns))

    def _rivals(self, fit: KernelFit) -> Iterator[Rival]:
        counts = self._task.folds.test / np.maximum(self._task.folds.test.sum(0), 1)
        held_out = sum(np.where(row > 0, row * path.eta, 0) for row, path in zip(counts, fit.paths, strict=False))
        held_out = np.where(np.isfinite(fit.paths[-1].coef).all(2, keepdims=True), held_out, np.nan)
        parts = zip((False, True), np.split(held_out, 2, 1), np.split(fit.paths[-1].eta, 2, 1), strict=True)
        fit = fit._replace(paths=[path._replace(eta=np.zeros(0)) for path in fit.paths])
        for is_added, part, predicted in parts:
            given = self._task.response, self._task.tested, self._linear * is_added, self._targets[int(is_added)], part
            strength, scale, eta, loss = on_host(shares.tuned(*given, classes=self._classes))
            yield Rival(fit, is_added, strength, scale, eta, loss, scale * predicted[strength].reshape(eta.shape))

    def _geometry(self, where: Coordinates, metric: Basis | None) -> Geometry:
        return ridges.geometry_of(where.points, self._landmarks, metric)

    def spectra(self, rival: Rival, fold: int) -> list[tuple[np.ndarray, np.ndarray]]:
        coordinates, kernel, metrics, paths, _ = rival.fit
        geometry, coef = self._geometry(coordinates, metrics[fold]), rival.chosen(paths[fold].coef)
        return on_host(ridges.gradient_spectra(geometry, self._landmarks, kernel, coef, metrics[fold]))

    def _under_metric(self, seed: Rival, kernels: Sequence[np.ndarray]) -> list[Rival]:
        def of_fold(fold: int) -> tuple:
            metric = ridges.metric_of(self.spectra(seed, fold))
            geometry = self._geometry(seed.fit.coordinates, metric)
            return metric, *(
                self._path(ridges.features_of(geometry, self._landmarks, kernel), fold) for kernel in kernels
            )

        metrics, *paths = zip(*self._each(of_fold, range(len(self._weights))), strict=True)
        fits = (
            KernelFit(seed.fit.coordinates, kernel, metrics, path, seed.fit.rounds + 1)
            for kernel, path in zip(kernels, paths, strict=True)
        )
        return [rival for fit in fits for rival in self._rivals(fit)]

    def rivals(self, coordinates: Coordinates, rounds: int | None) -> list[Rival]:
        """The metric is learned anew for so many `rounds`, or by default while that gains."""
        plain, metrics = self._geometry(coordinates, None), [None] * len(self._weights)

        def of_kernel(kernel: np.ndarray) -> list[Rival]:
            features = ridges.features_of(plain, self._landmarks, kernel)
            paths = [self._path(features, fold) for fold in range(len(self._weights))]
            return [*self._rivals(KernelFit(coordinates, kernel, metrics, paths))]

        pairs = sorted(
            self._each(of_kernel, KERNELS.astype(self._linear.dtype)), key=lambda pair: best_rival(pair).loss
        )
        found, kernels = [*itertools.chain(*pairs)], [pair[0].fit.kernel for pair in pairs[:_REFITTED]]
        seed = best_rival(found)
        for _ in range(_MOST_ROUNDS if rounds is None else rounds):
            if not np.isfinite(seed.loss):
                break
            refitted = self._under_metric(seed, kernels)
            found += refitted
            if rounds is None and best_rival(refitted).loss >= (1 - _WORTH_A_ROUND) * seed.loss:
                break
            seed = best_rival(refitted)
        return found

    def expansion(self, members: Sequence[tuple[Rival, float]]) -> Expansion:
        """Of rivals that share their coordinates and metric, each times its weight."""
        (where, _, metrics, *_), used = members[0][0].fit, self._landmarks.used > 0
        places, scale = on_host(self._geometry(where, metrics[-1])[:2])
        stages = [basis.matrices for basis in (where.basis, metrics[-1]) if basis is not None]
        return Expansion(
            scale=where.scale * np.float64(scale),
            matrices=[first @ rest[0].astype(float) if rest else first for first, *rest in zip(*stages, strict=True)],
            landmarks=places[used].reshape(used.sum(), -1),
            kernels=np.array([rival.fit.kernel for rival, _ in members], float),
            coef=np.array(
                [weight * rival.chosen(rival.fit.paths[-1].coef).T[used].astype(float) for rival, weight in members]
            ),
        )


def best_rival(rivals: Sequence[Rival]) -> Rival:
    return min(rivals, key=lambda rival: rival.loss)
