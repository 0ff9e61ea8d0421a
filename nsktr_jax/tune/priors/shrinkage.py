"""Candidates in the priors' bases, where every block is quadratic: a ridge shrinks their whole components.

Unlike a ridge on each factor, it has one best strength for any scale of y, and under it no component collapses.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import numpy as np

from ...solve import Estimate, Finished, Fit, Penalty, Prior, Response
from ...solve.penalty import shrinkage_terms
from ...solve.terms import Terms
from ...tensor.basis import Basis
from ...tensor.compiling import bookkeeping_jit
from ...tensor.decomposition import leading_factors, model_along
from ...tensor.models import Model, Rank, with_rank
from ...tensor.shapes import Scalar, library
from ..batching import Search
from ..validation import Candidate, Pace, Row, Setting, Top, Validation, lowest

# A candidate only has to be converged well enough to be ranked. The first of a path starts from nothing.
FIRST_SWEEPS, SWEEPS, RANKING_TOL = 5, 2, 3e-2
# To compile less, ranks are computed in steps of this many components, of which the spare ones stay zero; but only up
# to so many numbers in X for all the outputs together.
_RANK_STEP, _SMALL_WORK = 3, 2**24

_stiffness = bookkeeping_jit(Response.stiffness)


def equivalent_penalties(
    priors: Sequence[Prior], model: Model, shrinkage: Scalar, norm: Scalar, unit: float = 1.0
) -> list[Penalty]:
    """The penalties under which `fit` would shrink the model's typical component as much.

    The model predicts y over `unit` from the samples in the priors' basis over `norm`.
    """
    xp, order = library(model.factors[0]), len(model._blocks)
    squares = [(factor**2).sum(0) for factor in model.factors]
    sizes = xp.sqrt(math.prod(squares) if order == len(squares) else (model.coef**2).sum())
    typical = (sizes**3).sum() / xp.maximum((sizes**2).sum(), 1e-30)
    weight = shrinkage * norm ** (2 / order) * (unit * xp.where(typical > 0, typical, 1)) ** (2 - 2 / order)
    return [Penalty(terms=(prior._weighted(weight ** (order / len(priors))),)) for prior in priors]


@dataclasses.dataclass(eq=False)
class ShrinkageValidation(Validation):
    """A path begins a step above the `guess`, and a low-rank one along each fold's full-rank tensor, its `guide`.

    A strength is for samples of mean weight 1.
    """

    pace: ClassVar = Pace(weaker=1 / 3, stronger=3, patience=2, cliff=(0, 0.01), rank_margin=(0.5, 0.01))

    guess: float = 1.0
    guide: Candidate | None = None

    @property
    def slight(self) -> float:
        # Separable classes would reward any weakening, by ever less.
        return 1e-3 * self.is_likelihood / np.count_nonzero(self.response.weights)

    @functools.cached_property
    def _mean_weight(self) -> float:
        return float(self.response.weights.sum()) / np.count_nonzero(self.response.weights)

    def stiffness(self) -> float:
        """The loss's typical curvature. Priors were tried under least squares, whose curvature is 1."""
        if self.classes or self.response.loss._constant_curvature:
            return 1.0
        return float(_stiffness(self.whole_response, self.space.driver.constant(1, self.response).eta))

    def _capacity(self, rank: Rank) -> Rank:
        if isinstance(rank, tuple) or self.is_full_rank or len(self.settings.ranks) == 1:
            return rank
        work = self.response.y.size * math.prod(self.space.driver.shape)
        return rank + -rank % _RANK_STEP if work <= _SMALL_WORK else rank

    @functools.cached_property
    def _terms(self) -> dict[Rank, tuple[Terms, ...]]:
        return {}

    def fits(
        self, setting: Setting, responses: Sequence[Response], origins: Sequence[Estimate], **limits: Any
    ) -> list[Fit]:
        driver, rank = self.space.driver, setting.rank
        if rank not in self._terms:
            self._terms[rank] = shrinkage_terms(driver.shape, rank, driver.dtype, self.response.loss)
        limits = {
            "max_sweeps": self._sweeps(SWEEPS),
            "tol": RANKING_TOL,
            "shrinkage": setting.strength * self._mean_weight,
        } | limits
        return [
            Fit(driver, response, self._terms[rank], origin, **limits)
            for response, origin in zip(responses, origins, strict=True)
        ]

    def _sweeps(self, count: int) -> int:
        if self.is_full_rank and (self.response.loss._constant_curvature or (self.classes and not self.is_likelihood)):
            return 1
        return count + 1 if self.is_likelihood else 2 * count

    def along(self, tensor: np.ndarray, rank: Rank, constant: Estimate) -> Estimate:
        """The constant fit, with factors whose first sweep moves towards this tensor."""
        model = model_along(tensor, leading_factors(tensor, int(np.max(rank))), rank)
        model = jax.tree.map(lambda leaf: leaf.astype(self.space.driver.dtype), model)
        return constant._replace(model=with_rank(model, self._capacity(rank)))

    @functools.cached_property
    def _guiding_tensors(self) -> list[np.ndarray]:
        return [self.guide.validation.space.tensor(found.model) for found in self.guide.estimates] if self.guide else []

    def rehearsed(self) -> Search[None]:
        """A fit of no sweeps, so that the low-rank program compiles beside whatever else is being fitted."""
        driver, rank = self.space.driver, self.settings.ranks[0]
        if driver.runs_lone_fits and len(driver.shape) > 1:
            origin = driver.constant(self._capacity(rank), self.response)
            yield self.fits(Setting(rank, strength=1.0), [self.whole_response], [origin], max_sweeps=0)

    def _top(self, rank: Rank, strength: float) -> Search[Top]:
        origins = self.constants(rank)
        if self.guide is not None:
            origins = list(map(self.along, self._guiding_tensors, itertools.repeat(rank), origins))
        setting = Setting(rank, strength=strength * self.pace.stronger)
        return Top((yield from self.tried(setting, origins, "path", max_sweeps=self._sweeps(FIRST_SWEEPS))), origins)

    def tops(self, rank: Rank, smaller: Candidate | None) -> list[Search[Top]]:
        return [self._top(rank, self.guess if smaller is None else smaller.setting.strength)]

    def moved(self, last: Candidate, factor: float, origins: Sequence[Estimate], step: str) -> Search[Candidate]:
        return self.tried(last.setting._replace(strength=last.setting.strength * factor), origins, step)

    def on_all_samples(self, candidate: Candidate) -> Search[Finished]:
        origins = candidate.origins[: 1 if self.is_full_rank else None]
        return lowest((yield self.fits(candidate.setting, [self.whole_response] * len(origins), origins, max_sweeps=1)))

    def penalties(self, candidate: Candidate) -> list[Penalty]:
        model = candidate.estimates[0].model
        model = model._with_blocks([np.asarray(block, float) for block in model._blocks])
        if self.is_full_rank:
            # As one component, with a factor for each mode.
            model = model._with_blocks([*model.factors, *[np.ones((1, 1))] * (len(self.space.priors) - 1)])
        shrinkage = candidate.setting.strength * self._mean_weight
        return equivalent_penalties(self.space.priors, model, shrinkage, self.space.norm, self.unit)  # type: ignore[arg-type]

    def described(self, setting: Setting, step: str) -> Row:
        assert isinstance(basis := self.space.basis, Basis)
        kind = ("full rank" if self.is_full_rank else "low rank") + ", multinomial" * self.is_likelihood
        highest = math.prod(sorted(len(matrix) for matrix in basis.matrices)[:-1])
        return {
            "step": kind if step == "path" else step,
            "rank": highest if self.is_full_rank else setting.rank,
            "terms": " | ".join(prior.description for prior in self.space.priors),  # type: ignore[union-attr]
        }
