"""Cross-validation of one output: fits a candidate on every fold, scores it, and keeps the table."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..solve import Driver, Estimate, Finished, Fit, Huber, Penalty, Prior, Quantile, Response, Stage
from ..solve.losses import Logistic
from ..tensor.compiling import bookkeeping_jit
from ..tensor.components import merged_columns
from ..tensor.models import Rank, rank_of
from .families import Family, describe, options, weight_columns
from .folds import Folds, beats, scores
from .searches import Search

# A candidate only has to be converged well enough to be ranked.
RANKING_SWEEPS, RANKING_TOL = 6, 4e-2
# As shares of a constant's loss: a gain that does not show in R², and the least noise that a costly fit allows for.
_SLIGHT, _LEAST_NOISE = 1e-6, 1e-2

_sample_losses = bookkeeping_jit(lambda loss, y, eta: (loss.value(y, eta), loss._excess(y, eta), loss.held_out(y, eta)))


class Settings(NamedTuple):
    """What the user asked for. Each mode has "auto", a family's name or a Penalty; `ranks` are tried in order."""

    penalties: tuple[str | Penalty, ...]
    nonneg: tuple[bool, ...]
    ranks: Sequence[Rank]
    criterion: str
    method: str
    max_sweeps: int
    tol: float
    seed: int
    adapt_delta: bool
    likely_rank: int = 3

    @property
    def headroom(self) -> int:
        """The highest rank that the search will probably try, or 0 if it tries only one."""
        return max(3, self.likely_rank + 1) if len(self.ranks) > 1 else 0

    @property
    def fixed_modes(self) -> list[bool]:
        """Which modes have a penalty with nothing to tune."""
        return [isinstance(own, Penalty) for own in self.penalties]

    @property
    def fixed_penalties(self) -> list[Penalty]:
        """Each mode's own penalty, or only its constraint if its weights are tuned."""
        pairs = zip(self.penalties, self.nonneg, strict=True)
        return [own if isinstance(own, Penalty) else Penalty(nonneg=flag) for own, flag in pairs]


class Candidate(NamedTuple):
    """A penalty, fitted on every fold. `losses` are each group's part of the mean held-out loss."""

    penalties: list[Penalty]
    estimates: list[Estimate]
    losses: np.ndarray
    row: dict[str, Any]
    families: Sequence[Family | Penalty] = ()

    @property
    def score(self) -> float:
        return float(np.nan_to_num(self.losses.sum(), nan=np.inf))

    @property
    def rank(self) -> Rank:
        return self.row["rank"]

    @property
    def strength(self) -> float:
        return self.row["strength"]

    def beats(self, other: "Candidate", margin: float = 0.0, fraction: float = 0.0) -> bool:
        """Whether its held-out loss is lower by this many standard errors of the difference, and by this fraction."""
        if not np.isfinite(self.score + other.score):
            return self.score < other.score
        return beats(self.losses, other.losses, margin, fraction)


def best_of(candidates: Sequence[Candidate]) -> Candidate:
    return min(candidates, key=lambda own: own.score)


def lowest(finished: Sequence[Finished]) -> Finished:
    return min(finished, key=lambda own: np.nan_to_num(own.estimate.objective, nan=np.inf))


@dataclasses.dataclass
class Validation:
    """One output's response, folds and table of candidates, and any learned `priors` for its modes.

    Where passes over X are `costly`, none is spent on changes that predictions would not show.
    """

    driver: Driver
    response: Response
    folds: Folds | None
    settings: Settings
    priors: Sequence[Prior] = ()
    rows: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    stage: Stage = Stage("fitting", 0.0)
    softening: float = 0.0
    costly: bool = False

    def __post_init__(self) -> None:
        self._random = np.random.default_rng(self.settings.seed)

    @functools.cached_property
    def allowed(self) -> list[Sequence[Family | Penalty]]:
        """What each mode may be given."""
        modes = itertools.zip_longest(self.settings.penalties, self.driver.shape, self.priors)
        return list(itertools.starmap(options, modes))

    @property
    def adapts_loss(self) -> bool:
        loss = self.response.loss
        return isinstance(loss, Quantile) or (isinstance(loss, Huber) and self.settings.adapt_delta)

    def adapt_loss(self, eta: Any) -> None:
        """Scale Huber's threshold, and the rounding of the quantile loss while tuning, to the residuals."""
        residuals = (self.response.y - eta)[(self.response.weights > 0) & np.isfinite(eta)]
        deviations = abs(residuals - np.median(residuals))
        scale = float(1.4826 * np.median(deviations) or deviations.mean() or 1.0)
        self.softening = 0.3 * scale
        if isinstance(self.response.loss, Huber) and self.settings.adapt_delta:
            self.response = self.response._replace(loss=Huber(self.driver.dtype.type(1.345 * scale)))

    @functools.cached_property
    def _fold_weights(self) -> np.ndarray:
        """Each fold's weights are scaled to the whole set's total, so that a penalty carries over."""
        assert self.folds is not None
        weights = self.folds.train * self.response.weights
        return (weights * self.response.weights.sum() / weights.sum(1, keepdims=True)).astype(self.driver.dtype)

    def whole_response(self) -> Response:
        # At its kinks the exact quantile loss would hold a warm start where it is.
        return self.response._replace(loss=self.response.loss._softened(self.driver.dtype.type(self.softening)))

    def fold_responses(self) -> list[Response]:
        whole = self.whole_response()
        return [whole._replace(weights=own) for own in self._fold_weights]

    def constants(self, rank: Rank) -> list[Estimate]:
        return [self.driver.constant(rank, response) for response in self.fold_responses()]

    def _losses(self, weights: Any, eta: Any) -> np.ndarray:
        """Each sample's weighted loss, excess and held-out loss, (3, ..., N)."""
        losses = np.asarray(_sample_losses(self.response.loss, np.broadcast_to(self.response.y, eta.shape), eta), float)
        return np.where(weights > 0, losses, 0) * weights

    @functools.cached_property
    def _unexplained(self) -> float:
        """The loss that a constant leaves."""
        constant = self.driver.constant(self.settings.ranks[0], self.response)
        return float(self._losses(self.response.weights, constant.eta)[1].sum())

    @property
    def slight(self) -> float:
        """A gain in held-out loss that is not worth a pass."""
        return _SLIGHT * self._unexplained / float(self.response.weights.sum()) if self.costly else 0.0

    def final_tol(self, estimate: Estimate) -> float:
        """`tol` is relative to the root of the objective, which vanishes if y has no noise."""
        if not self.costly:
            return self.settings.tol
        left = self._losses(self.response.weights, estimate.eta)[1].sum() / (self._unexplained or 1)
        return self.settings.tol * float(np.clip(_LEAST_NOISE / max(left, 1e-30), 1, 1e4)) ** 0.5

    def total(self, eta: Any) -> float:
        return float(self._losses(self.response.weights, eta)[0].sum())

    def explained(self, estimates: Sequence[Estimate]) -> tuple[np.ndarray, np.ndarray]:
        """For each fold, how much the tensor term lowers the training loss, and how much there was to lower."""
        flat = self._losses(self._fold_weights, np.stack([self.driver.columns.matrix @ own.level for own in estimates]))
        fitted = self._losses(self._fold_weights, np.stack([own.eta for own in estimates]))
        return (flat[0] - fitted[0]).sum(1), flat[1].sum(1)

    def fit(
        self,
        response: Response,
        penalties: Sequence[Penalty],
        origin: Estimate,
        start: int | None = None,
        sweeps: int = RANKING_SWEEPS,
        tol: float = RANKING_TOL,
    ) -> Fit:
        origin = origin if start is None else origin._replace(model=merged_columns(origin.model))
        return Fit(response, penalties, origin, sweeps, tol, self.stage, start, int(self._random.integers(2**31)))

    def started(
        self, origins: Sequence[Estimate], starts: Sequence[int], responses: Sequence[Response] = (), sweeps: int = 0
    ) -> Search[list[Finished]]:
        """For each fold or given response, the best of these starts, after some sweeps under the fixed penalties."""
        pairs = list(zip(responses or self.fold_responses(), origins, strict=True))
        penalties = self.settings.fixed_penalties
        finished = yield [
            self.fit(own, penalties, origin, start, sweeps, 1e-2) for start in starts for own, origin in pairs
        ]
        return [lowest(finished[index :: len(pairs)]) for index in range(len(pairs))]

    def tried(
        self, penalties: list[Penalty], origins: Sequence[Estimate], step: str, start: int | None = None
    ) -> Search[Candidate]:
        """Fit each fold on from its own estimate, so that no fold learns from its held-out samples."""
        pairs = zip(self.fold_responses(), origins, strict=True)
        finished = yield [self.fit(response, penalties, origin, start) for response, origin in pairs]
        candidate = self.scored(penalties, [own.estimate for own in finished], step)
        self.rows.append(candidate.row)
        return candidate

    def scored(self, penalties: list[Penalty], estimates: list[Estimate], step: str) -> Candidate:
        assert self.folds is not None
        weights = self.folds.test * self.response.weights
        eta, (y, _, loss) = np.stack([own.eta for own in estimates]), self.response
        losses, classes = self._losses(weights, eta)[2], isinstance(loss, Logistic)
        wrong = (eta > 0) != (y > 0) if classes else np.square(y - np.asarray(loss.inverse_link(eta), float))
        tested = weights.any(0)
        groups = np.unique(self.folds.groups[tested], return_inverse=True)[1]
        by_group, by_fold = np.bincount(groups, losses.sum(0)[tested]) / weights.sum(), losses.sum(1) / weights.sum(1)
        row = {
            "step": step,
            "rank": rank_of(estimates[0].model),
            "terms": describe(penalties),
            "strength": np.nan,
            "loss": by_group.sum(),
            "loss_std": by_fold.std() if np.isfinite(by_fold).all() else np.nan,
            **scores(wrong, weights, classes),
            "bic": np.nan,
            "bic_df": np.nan,
            "chosen": False,
        }
        return Candidate(penalties, estimates, by_group, row | weight_columns(penalties))

    def held_out(self, estimates: Sequence[Estimate]) -> np.ndarray:
        """Each sample's η from the folds that left it out, or NaN if none did."""
        assert self.folds is not None
        times = self.folds.test.sum(0)
        total = np.where(self.folds.test > 0, self.folds.test * np.array([own.eta for own in estimates]), 0).sum(0)
        return np.where(times > 0, total / np.maximum(times, 1), np.nan)
