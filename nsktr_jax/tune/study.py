"""The samples, folds and settings that all the searches of one fit share."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np

from ..solve import Driver, Prior, Response
from ..solve.losses import indicators
from ..tensor.basis import Basis, coarse_basis
from ..tensor.design import Samples
from ..tensor.devices import on_host
from .folds import Folds
from .priors import choice, sketch
from .priors.choice import Choice
from .priors.sketch import Sketch, Survey
from .settings import Settings
from .spaces import Space, projected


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
    # The studies of its folds share these, since the kernels ask again what an outer fold chose.
    _choices: dict[tuple, tuple[Choice, Choice, Choice]] = dataclasses.field(default_factory=dict, init=False)

    @property
    def has_classes(self) -> bool:
        return self.classes is not None

    @functools.cached_property
    def subsample(self) -> tuple[Samples, np.ndarray, np.ndarray]:
        """A few hundred samples, their rows, and 1 for those that count."""
        most, rows, counts = sketch.most_samples(self.driver.shape), np.arange(len(self.weights)), self.weights > 0
        # A row that is in no fold, as in a gap in time, has no say in what the folds predict.
        counts &= self.folds is None or (self.folds.train + self.folds.test).any(0)
        if len(rows) <= most and self.driver.is_on_one_device:
            return self.driver.samples, rows, counts.astype(self.driver.dtype)
        rows = np.sort(np.random.default_rng(self.settings.seed).permutation(rows[counts])[:most])
        samples, count = self.subset(rows)
        return samples, np.resize(rows, count), (np.arange(count) < len(rows)).astype(self.driver.dtype)

    @property
    def subsample_weights(self) -> np.ndarray:
        _, rows, used = self.subsample
        return self.weights[rows] * used

    @functools.cached_property
    def survey(self) -> Survey:
        samples, _, used = self.subsample
        return sketch.surveyed(samples, used, shape=self.driver.shape)

    @functools.cached_property
    def sketch(self) -> Sketch:
        samples, _, used = self.subsample
        return sketch.sketched(samples, used, self.survey)

    @functools.cached_property
    def brief_sketch(self) -> Sketch:
        return sketch.shortened(self.sketch)

    def within(self, weights: np.ndarray, folds: Folds) -> "Study":
        """Of the samples that one fold trains on. It shares what was learned without y."""
        inner = copy.copy(self)
        inner.weights, inner.folds, inner.brief_sketch = weights, folds, self.brief_sketch
        return inner

    def choices(self, response: Response, is_brief: bool = False) -> tuple[Choice, Choice, Choice]:
        """The best priors for the modes that may learn one, their runner-up, and the plain ridge."""
        assert self.folds is not None
        if (key := (self.weights.tobytes(), response.y.tobytes(), is_brief)) in self._choices:
            return self._choices[key]
        rows, y = self.subsample[1], indicators(response.y) if self.has_classes else response.y
        given = y[..., rows], self.subsample_weights, self.driver.columns.matrix[rows]
        trial = choice.trial_of(*given, self.folds.train[:, rows], self.folds.test[:, rows])
        modes = self.settings.modes_with("auto", "learned")
        small, passes = (self.brief_sketch, 1) if is_brief else (self.sketch, 2)
        return self._choices.setdefault(key, choice.chosen(small, trial, modes, passes))

    def lengths(self, uncut: Sequence[int] = ()) -> tuple[int, ...]:
        return sketch.basis_lengths(self.sketch, len(self.weights), uncut)

    def basis(self, kinds: Sequence[int], uncut: Sequence[int] = ()) -> tuple[Basis, float]:
        """These priors' basis, and the norm that it was divided by. `uncut` modes keep their own entries."""
        basis, norm = on_host(
            sketch.basis_of(
                self.sketch, np.asarray(kinds, np.int32), self.subsample_weights, lengths=self.lengths(uncut)
            )
        )
        matrices = list(basis.matrices)
        for mode in uncut:
            matrices[mode] = np.eye(self.driver.shape[mode], dtype=self.driver.dtype)
        norm = 1.0 if uncut else float(norm) * float(self.survey.size) or 1.0
        matrices[-1] = matrices[-1] / self.driver.dtype.type(norm)
        return Basis(tuple(matrices)), norm

    def in_basis(self, kinds: Sequence[int], uncut: Sequence[int] = ()) -> Space:
        """The samples in these priors' basis, with a norm of about 1 unless some modes are `uncut`."""
        basis, norm = self.basis(kinds, uncut)
        priors = (None if mode in uncut else prior for mode, prior in enumerate(self.priors(kinds, self.driver.shape)))
        centre = on_host(self.survey.mean) if self.driver.columns.has_intercept else None
        return projected(self.driver, basis, centre)._replace(priors=tuple(priors), norm=norm)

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
