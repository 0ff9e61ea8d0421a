"""The samples, folds and settings that all the searches of one fit share."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..solve import Driver, Prior, Response
from ..tensor.basis import Basis, coarse_basis
from ..tensor.compiling import RUN_ONCE, quick_jit
from ..tensor.design import Samples
from ..tensor.devices import on_host
from ..tensor.shapes import Scalar
from .folds import Folds
from .plan import Plan, make_plan, most_surveyed, sketch_shape
from .priors import sketch
from .priors.choice import Priors
from .priors.coordinates import in_basis
from .priors.sketch import Sketch, Survey
from .settings import Settings
from .spaces import Space, projected
from .stages import priors_of

_LONGEST_HISTORY = 10_000


@functools.partial(quick_jit, static_argnames="shape", plain=RUN_ONCE)
def _basis(small: Sketch, kinds: sketch.Kinds, weights: np.ndarray, shape: tuple[int, ...]) -> tuple[Basis, Scalar]:
    return in_basis(small, kinds, weights, shape)[:2]


@dataclasses.dataclass
class Study:
    """What is learned of the samples is worked out when a search first needs it.

    Parameters
    ----------
    weights : each sample's, and zero for any padding
    classes : each sample's, if y holds classes
    subset : given rows, puts those samples on one device, and also tells their count with padding
    announce : is called before a search that passes over large samples many times
    """

    driver: Driver
    weights: np.ndarray
    classes: np.ndarray | None
    folds: Folds | None
    settings: Settings
    subset: Callable[[np.ndarray], tuple[Samples, int]]
    announce: Callable[[], None] = lambda: None

    @property
    def has_classes(self) -> bool:
        return self.classes is not None

    @functools.cached_property
    def subsample(self) -> tuple[Samples, np.ndarray, np.ndarray]:
        """A few hundred samples, their rows, and 1 for those that count."""
        rows, counts = np.arange(len(self.weights)), self.weights > 0
        # A row that is in no fold, as in a gap in time, has no say in what the folds predict.
        counts &= self.folds is None or (self.folds.train + self.folds.test).any(0)
        if len(rows) <= most_surveyed(self.driver.shape) and self.driver.is_on_one_device:
            return self.driver.samples, rows, counts.astype(self.driver.dtype)
        rows = sketch.surveyed_rows(counts, self.driver.shape)
        rows = rows[counts[rows]]
        samples, count = self.subset(rows)
        return samples, np.resize(rows, count), (np.arange(count) < len(rows)).astype(self.driver.dtype)

    @functools.cached_property
    def plan(self) -> Plan:
        return make_plan(
            self.driver.shape,
            len(self.weights),
            self.settings.ranks,
            modes=self.settings.modes_with("auto", "learned"),
            criterion=self.settings.criterion,
            classes=self.has_classes,
            intercept=self.driver.columns.has_intercept,
            adapts_threshold=self.settings.adapt_delta,
            recorded=min(self.settings.max_sweeps, _LONGEST_HISTORY),
        )

    def on_one_device(self, small: Any) -> Any:
        """What is left of sharded samples is small enough for each process to hold whole."""
        return small if self.driver.is_on_one_device else on_host(small)

    @functools.cached_property
    def survey(self) -> Survey:
        samples, _, used = self.subsample
        return sketch.surveyed(samples, used, shape=self.driver.shape)

    @functools.cached_property
    def sketch(self) -> Sketch:
        _, rows, used = self.subsample
        survey, shape = self.on_one_device(self.survey), sketch_shape(self.driver.shape, len(self.weights))
        small = sketch.sketched(self.driver.samples, survey, rows, used, shape=shape, intercept=self.plan.intercept)
        return self.on_one_device(small)

    def within(self, weights: np.ndarray, folds: Folds) -> "Study":
        """Of the samples that one fold trains on. It shares what was learned without y."""
        inner = copy.copy(self)
        inner.weights, inner.folds = weights, folds
        return inner

    def chosen_priors(self, response: Response) -> Priors:
        """The best priors for the modes that may learn one."""
        assert self.folds is not None
        return on_host(priors_of(self.sketch, response, self.driver.columns.matrix, self.folds, self.plan))

    def lengths(self, uncut: Sequence[int]) -> tuple[int, ...]:
        """The shape of a sample in the priors' basis, if the `uncut` modes keep their own entries."""
        modes = enumerate(zip(self.driver.shape, self.plan.basis_shape, strict=True))
        return tuple(whole if mode in uncut else cut for mode, (whole, cut) in modes)

    def basis(self, kinds: Sequence[int]) -> tuple[Basis, float]:
        """These priors' basis, and the norm that it was divided by."""
        basis, norm = on_host(
            _basis(self.sketch, np.asarray(kinds, np.int32), self.weights, shape=self.plan.basis_shape)
        )
        return basis, float(norm)

    def in_basis(self, kinds: Sequence[int], uncut: Sequence[int]) -> Space:
        """The samples in these priors' basis, in which the `uncut` modes keep their own entries."""
        basis, norm = self.basis(kinds)
        matrices = [*basis.matrices[:-1], basis.matrices[-1] * self.driver.dtype.type(norm)]
        for mode in uncut:
            matrices[mode] = np.eye(self.driver.shape[mode], dtype=self.driver.dtype)
        priors = (None if mode in uncut else prior for mode, prior in enumerate(self.priors(kinds, self.driver.shape)))
        space = projected(self.driver, Basis(tuple(matrices)), on_host(self.sketch.centre))
        return space._replace(priors=tuple(priors))

    def priors(self, kinds: Sequence[int], shape: tuple[int, ...]) -> list[Prior | None]:
        """These kinds of prior for the samples, or for their coarse copy of this shape."""
        if shape == self.driver.shape:
            stacks = [mode.priors for mode in self.sketch.modes]
        else:
            runs = coarse_basis(self.driver.shape, shape, self.driver.dtype).matrices
            stacks = [
                sketch.possible_priors(fibres @ matrix) for fibres, matrix in zip(self.survey.fibres, runs, strict=True)
            ]
        return list(map(sketch.prior_of, on_host(stacks), kinds))
