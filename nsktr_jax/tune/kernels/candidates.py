"""Which kernels are tried, and in which coordinates.

Plain kernels go first. Each fold's best one then gives that fold a metric, so that no held-out sample has shaped it.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from ...tensor.basis import Basis
from ...tensor.compiling import on_cores, on_cpu, quick_jit
from ...tensor.devices import on_host
from ...tensor.kernels import Expansion
from ...tensor.shapes import Batch, Matrix, Numbers, Tensor
from ..folds import training_weights
from ..priors.sketch import most_coordinates
from ..study import Study
from ..validation import Validation
from . import ridges, shares
from .ridges import Geometry, Landmarks, Path

# For a mean squared distance of 1.
KERNELS = np.array([(0.5, 0), (4, 0), (32, 0), (2, 1)])
# So many of the best are fitted again under a metric. It is learned anew while that gains this part of the loss.
_REFITTED, _MOST_ROUNDS, _WORTH_A_ROUND = 2, 5, 0.05
# Two sets of coordinates, and kernels that stand alone or are added to the linear model.
MOST_CANDIDATES = 2 * 2 * (len(KERNELS) + _REFITTED * _MOST_ROUNDS)
_LONGEST_MODE = 2048
# As a part of the mean spread.
_LEAST_SPREAD = 1e-2


class Coordinates(NamedTuple):
    """The `points` are the centred samples, times the `scale` and in any `basis`."""

    name: str
    points: Batch
    scale: Tensor
    basis: Basis | None


class KernelFit(NamedTuple):
    """A kernel on each fold and then on all the samples, each in its own coordinates and metric."""

    coordinates: Sequence[Coordinates]
    kernel: np.ndarray
    metrics: Sequence[Basis | None]
    paths: Sequence[Path]


class Rival(NamedTuple):
    """A kernel that stands alone or `is_added` to the linear model, with each selection's strength, scale and η."""

    fit: KernelFit
    is_added: bool
    strengths: np.ndarray
    scales: np.ndarray
    etas: np.ndarray
    loss: float

    def chosen(self, values: Numbers) -> np.ndarray:
        """Its outputs' rows of a path's coefficients or offsets."""
        return self.scales[-1] * np.split(values[self.strengths[-1]], 2)[self.is_added]

    @property
    def description(self) -> str:
        width, is_laplace = self.fit.kernel
        metric = " under a learned metric" * (self.fit.metrics[-1] is not None)
        return (
            f"{'Laplace' if is_laplace else 'Gauss'} {width:g} on {self.fit.coordinates[-1].name}{metric}"
            + ", added" * self.is_added
        )


@quick_jit
def _centred(X: Batch, mean: Tensor, size: Tensor) -> Batch:
    return (X.astype(mean.dtype) - mean) / size


def in_basis(study: Study, kinds: Sequence[int], name: str) -> Coordinates:
    basis = study.basis(kinds)[0]
    points = basis.project(study.driver.samples, on_host(study.survey.mean))
    return Coordinates(name, jax.device_put(on_host(points)), np.ones(()), basis)


def standardised(study: Study) -> Coordinates:
    """Each entry over its spread; or, for large samples, the leading directions of each standardised mode."""
    shape, (mean, size), (_, rows, used) = study.driver.shape, on_host(study.survey[::2]), study.subsample
    if math.prod(shape) > most_coordinates(len(study.weights)) or max(shape) > _LONGEST_MODE:
        return in_basis(study, [1] * len(shape), "standardised modes")
    points = on_host(study.driver.samples.map(_centred, mean, size))
    spread = points[rows[used > 0]].std(0)
    scale = 1 / (spread + _LEAST_SPREAD * spread.mean())
    return Coordinates("standardised entries", jax.device_put(points * scale), scale / np.float64(size), None)


class KernelSearch:
    """The kernels of one response. `linear` is the linear model's η, held out wherever it can be."""

    def __init__(self, study: Study, judge: Validation, linear: np.ndarray, selections: np.ndarray) -> None:
        assert judge.folds is not None
        self._judge, self._linear, self._selections, self._tests = judge, linear, selections, judge.folds.test
        self._landmarks = Landmarks(study.subsample[1].astype(np.int32), study.subsample[2])
        self._weights = [*training_weights(judge.folds.train, study.weights), study.weights]
        # An accelerator is filled by one program.
        self._each = functools.partial(on_cores, most=None if on_cpu() else 1)
        self._targets = on_host(shares.targets_of(judge.response, linear, classes=judge.classes))

    def _path(self, features: tuple[Matrix, Matrix], fold: int) -> Path:
        targets, columns = np.concatenate(self._targets), self._judge.space.driver.columns.matrix
        return on_host(ridges.path_of(*features, self._landmarks, targets, self._weights[fold], columns))

    def _rivals(self, fit: KernelFit) -> Iterator[Rival]:
        counts = self._tests / np.maximum(self._tests.sum(0), 1)
        held_out = sum(np.where(row > 0, row * path.eta, 0) for row, path in zip(counts, fit.paths, strict=False))
        held_out = np.where(np.isfinite(fit.paths[-1].coef).all(2, keepdims=True), held_out, np.nan)
        fit = fit._replace(paths=[path._replace(eta=np.zeros(0)) for path in fit.paths])
        for is_added, part in zip((False, True), np.split(held_out, 2, 1), strict=True):
            given = self._judge.response, self._selections, self._linear * is_added, self._targets[int(is_added)], part
            yield Rival(fit, is_added, *on_host(shares.tuned(*given, classes=self._judge.classes)))

    def _geometry(self, where: Coordinates, metric: Basis | None) -> Geometry:
        return ridges.geometry_of(where.points, self._landmarks, metric)

    def spectra(self, rival: Rival, fold: int) -> list[tuple[np.ndarray, np.ndarray]]:
        coordinates, kernel, metrics, paths = rival.fit
        geometry, coef = self._geometry(coordinates[fold], metrics[fold]), rival.chosen(paths[fold].coef)
        return on_host(ridges.gradient_spectra(geometry, self._landmarks, kernel, coef, metrics[fold]))

    def _under_metric(self, seed: Rival, kernels: Sequence[np.ndarray]) -> list[Rival]:
        def of_fold(fold: int) -> tuple:
            metric = ridges.metric_of(self.spectra(seed, fold))
            geometry = self._geometry(seed.fit.coordinates[fold], metric)
            return metric, *(
                self._path(ridges.features_of(geometry, self._landmarks, kernel), fold) for kernel in kernels
            )

        metrics, *paths = zip(*self._each(of_fold, range(len(self._weights))), strict=True)
        fits = (
            KernelFit(seed.fit.coordinates, kernel, metrics, path) for kernel, path in zip(kernels, paths, strict=True)
        )
        return [rival for fit in fits for rival in self._rivals(fit)]

    def rivals(self, coordinates: Sequence[Coordinates]) -> list[Rival]:
        """Given each fold's coordinates, and then those of all the samples."""
        distinct, metrics = {id(where): where for where in coordinates}, [None] * len(coordinates)
        plain = {key: self._geometry(where, None) for key, where in distinct.items()}

        def of_kernel(kernel: np.ndarray) -> list[Rival]:
            features = {key: ridges.features_of(geometry, self._landmarks, kernel) for key, geometry in plain.items()}
            paths = [self._path(features[id(where)], fold) for fold, where in enumerate(coordinates)]
            return [*self._rivals(KernelFit(coordinates, kernel, metrics, paths))]

        pairs = sorted(
            self._each(of_kernel, KERNELS.astype(self._linear.dtype)), key=lambda pair: best_rival(pair).loss
        )
        found, kernels = [*itertools.chain(*pairs)], [pair[0].fit.kernel for pair in pairs[:_REFITTED]]
        for _ in range(_MOST_ROUNDS):
            seed = best_rival(found)
            if not np.isfinite(seed.loss):
                break
            found += self._under_metric(seed, kernels)
            if best_rival(found).loss >= (1 - _WORTH_A_ROUND) * seed.loss:
                break
        return found

    def expansion(self, members: Sequence[tuple[Rival, float]]) -> Expansion:
        """Of rivals that share their coordinates and metric, each times its weight."""
        ((*_, where), _, metrics, _), used = members[0][0].fit, self._landmarks.used > 0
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
