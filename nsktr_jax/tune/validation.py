"""Cross-validation in one space: fits a candidate on every fold, scores it, and keeps the table."""

import abc
import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ..solve import Estimate, Finished, Fit, Huber, Penalty, Quantile, Response, Stage
from ..tensor.devices import on_host
from ..tensor.models import Rank, zero_model
from ..tensor.shapes import Predictor
from .batching import Search
from .families import Family
from .folds import Folds, training_weights
from .scores import Scores, held_out_scores, is_beyond_luck, measures
from .settings import Settings
from .spaces import Space
from .task import HUBER_DEVIATIONS, MAD_TO_DEVIATION, SOFTENING_DEVIATIONS

# Data with more numbers than this is tuned on a coarse copy, and no pass is spent on what predictions would not show.
_LARGE = 2**27

Row = dict[str, Any]


def is_large(count: int, shape: tuple[int, ...]) -> bool:
    return count * math.prod(shape) > _LARGE


class Setting(NamedTuple):
    """A rank and a penalty: these `penalties`, of these `families` at this `strength`."""

    rank: Rank
    strength: float = np.nan
    penalties: Sequence[Penalty] = ()
    families: Sequence[Family | Penalty] = ()


class Candidate(NamedTuple):
    """A setting, fitted on every fold, and its row of the table."""

    validation: "Validation"
    setting: Setting
    estimates: list[Estimate]
    scores: Scores
    row: Row

    @property
    def origins(self) -> list[Estimate]:
        """The estimates that a fit of all the samples may start from."""
        return [self.estimates[fold] for fold in self.validation.complete_folds] or self.estimates

    def beats(self, other: "Candidate", margin: float = 0.0, fraction: float = 0.0) -> bool:
        return self.scores.beats(other.scores, margin, fraction)


class Pace(NamedTuple):
    """How a kind of penalty is searched. A margin is in standard errors, and comes with a fraction of the loss.

    Parameters
    ----------
    weaker, stronger : what a step of a path multiplies the strength by
    patience : how many stronger steps may fail
    cliff : the margin by which a step must be worse to count as two failures
    rank_margin : the margin that a higher rank must gain
    """

    weaker: float
    stronger: float
    patience: int
    cliff: tuple[float, float]
    rank_margin: tuple[float, float]


class Top(NamedTuple):
    """Where a path begins, and what to start again from if a step crushes the fit."""

    candidate: Candidate
    spares: Sequence[Estimate]


def best_of(candidates: Sequence[Candidate]) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.scores.loss)


def lowest(finished: Sequence[Finished]) -> Finished:
    return min(finished, key=lambda found: np.nan_to_num(np.asarray(found.estimate.objective), nan=np.inf))


@dataclasses.dataclass(eq=False)
class Validation(abc.ABC):
    """A response and its folds, in one space. A subclass says how a strength becomes a fit, and how fits start.

    y is the user's over `unit`. `classes` tells whether it stands for classes, whatever the loss. A search that
    `is_repeat` serves only to score the first one on an outer fold, so it is brief.
    """

    pace: ClassVar[Pace]

    space: Space
    response: Response
    folds: Folds | None
    settings: Settings
    rows: list[Row]
    classes: bool = False
    unit: float = 1.0
    softening: float = 0.0
    is_repeat: bool = False

    @abc.abstractmethod
    def tops(self, rank: Rank, smaller: Candidate | None) -> list[Search[Top]]:
        """The first candidate of each path at this rank."""

    @abc.abstractmethod
    def moved(self, last: Candidate, factor: float, origins: Sequence[Estimate], step: str) -> Search[Candidate]:
        """The next candidate of a path, at `factor` times the strength."""

    @abc.abstractmethod
    def fits(
        self, setting: Setting, responses: Sequence[Response], origins: Sequence[Estimate], **limits: Any
    ) -> list[Fit]:
        """A fit of each response from its origin, with just enough sweeps for ranking unless `limits` say otherwise."""

    @abc.abstractmethod
    def on_all_samples(self, candidate: Candidate) -> Search[Finished]:
        """Carry the folds' estimates over to all the samples, and keep the best."""

    @abc.abstractmethod
    def penalties(self, candidate: Candidate) -> list[Penalty]:
        """What `fit` would have to be given, on the samples themselves."""

    @abc.abstractmethod
    def described(self, setting: Setting, step: str) -> Row: ...

    def is_alive(self, candidate: Candidate) -> bool:
        """Whether its factors have not been crushed."""
        return True

    def is_sparse(self, candidate: Candidate) -> bool:
        """Whether its factors have few distinct values, for their entries and for the samples."""
        return False

    @property
    def slight(self) -> float:
        """A gain in held-out loss that is not worth going on for."""
        return 0.0

    def final_tol(self, estimate: Estimate) -> float:
        return self.settings.tol

    def reach(self, label: str, fraction: float) -> None:
        if not self.is_repeat:
            self.space.driver.hooks.stage = Stage(label, fraction)

    def varied(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def within(self, weights: np.ndarray, folds: Folds, **changes: Any) -> Self:
        """For a repeat on the samples of these weights."""
        response = self.response._replace(weights=weights)
        return self.varied(response=response, folds=folds, rows=[], is_repeat=True, **changes)

    @property
    def constant_scores(self) -> Scores:
        return self.scored([self.space.driver.constant(1, self.response).eta])

    def has_learned(self, scores: Scores) -> bool:
        """Whether the scores beat a constant by more than luck explains. Only then do repeats inherit any choice."""
        return bool(is_beyond_luck(scores, self.constant_scores))

    @property
    def adapts_loss(self) -> bool:
        loss = self.response.loss
        return isinstance(loss, Quantile) or (isinstance(loss, Huber) and self.settings.adapt_delta)

    def adapted(self, eta: Predictor | float) -> Self:
        """With Huber's threshold, and the rounding of the quantile loss while tuning, scaled to the residuals."""
        if not self.adapts_loss:
            return self
        residuals = (self.response.y - on_host(eta))[(self.response.weights > 0) & np.isfinite(eta)]
        deviations = abs(residuals - np.median(residuals))
        scale, loss = float(MAD_TO_DEVIATION * np.median(deviations) or deviations.mean() or 1.0), self.response.loss
        loss = Huber(self.space.driver.dtype.type(HUBER_DEVIATIONS * scale)) if isinstance(loss, Huber) else loss
        return self.varied(response=self.response._replace(loss=loss), softening=SOFTENING_DEVIATIONS * scale)

    @functools.cached_property
    def whole_response(self) -> Response:
        # At its kinks the exact quantile loss would hold a warm start where it is.
        return self.response._replace(loss=self.response.loss._softened(self.space.driver.dtype.type(self.softening)))

    @functools.cached_property
    def fold_responses(self) -> list[Response]:
        assert self.folds is not None
        weights = training_weights(self.folds.train, self.response.weights)
        return [self.whole_response._replace(weights=row) for row in weights]

    @functools.cached_property
    def complete_folds(self) -> list[int]:
        """Those that train on every class. The fit of any other rules a class out, beyond what a few steps undo."""
        codes = self.response.y > 0 if self.response.y.ndim == 1 else self.response.y.argmax(0)
        whole, *seen = (len({*codes[one.weights > 0].tolist()}) for one in (self.response, *self.fold_responses))
        return [fold for fold, count in enumerate(seen) if count == whole or not self.classes]

    @functools.cached_property
    def _constants(self) -> list[Estimate]:
        return [self.space.driver.constant(1, response) for response in self.fold_responses]

    def constants(self, rank: Rank) -> list[Estimate]:
        zeros = zero_model(self._constants[0].model.shape, rank, self.space.driver.dtype)
        return [constant._replace(model=zeros) for constant in self._constants]

    def tried(self, setting: Setting, origins: Sequence[Estimate], step: str, **limits: Any) -> Search[Candidate]:
        """Fit each fold on from its own estimate, so that no fold learns from its held-out samples."""
        estimates = [found.estimate for found in (yield self.fits(setting, self.fold_responses, origins, **limits))]
        scores = self.scored([estimate.eta for estimate in estimates])
        self.rows.append(row := self.row_of(setting, scores, step))
        return Candidate(self, setting, estimates, scores, row)

    def scored(self, etas: Sequence[Predictor]) -> Scores:
        """The scores of each fold's η, or of one η that is held out already."""
        assert self.folds is not None
        eta = np.stack(list(etas) * (len(self.folds.test) // len(etas)))
        return on_host(held_out_scores(self.response, eta, self.folds.test, self.folds.groups))

    def held_out(self, scores: Scores) -> np.ndarray:
        """Each sample's η from the folds that left it out, or NaN if none did."""
        assert self.folds is not None
        return np.where(self.folds.test.any(0), on_host(scores.eta), np.nan)

    def row_of(self, setting: Setting, scores: Scores, step: str) -> Row:
        assert self.folds is not None
        measured = measures(self.response, self.folds.test, scores, self.classes, self.unit)
        first = {"step": step, "rank": setting.rank, "terms": "", "strength": setting.strength}
        return first | measured | {"bic": np.nan, "bic_df": np.nan, "chosen": False} | self.described(setting, step)
