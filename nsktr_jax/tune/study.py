"""One output's data, folds and record of trials: what every search works with."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..solve import attempts, starts
from ..solve.arguments import block_terms
from ..solve.losses import Huber, Loss, Quantile, Response
from ..solve.penalty import TERM_NAMES, Penalty
from ..solve.sweep import State, plain_task
from ..tensor.models import Rank, rank_of
from .collapse import to_revive
from .engine import Engine
from .families import Choice, Request, describe
from .folds import Folds
from .jobs import Job, Search, Stage

# A candidate only has to be converged well enough to be ranked.
_TRIAL_TOL = 4e-2
TRIAL_SWEEPS = 6
ANNEAL = range(starts.ANNEALING_SWEEPS)
REVIVE = range(attempts.REVIVAL_SWEEP, starts.ANNEALING_SWEEPS)
WARM_UP = range(attempts.WARM_UP_SWEEPS)

_sample_losses = jax.jit(lambda loss, y, eta: loss.value(y, eta))
_held_out_losses = jax.jit(lambda loss, y, eta: loss.held_out(y, eta))


class Settings(NamedTuple):
    """What the user asked for. `ranks` are those to try, in order."""

    requests: tuple[Request, ...]
    nonneg: tuple[bool, ...]
    ranks: Sequence[Rank]
    criterion: str
    method: str
    max_sweeps: int
    tol: float
    seed: int
    adapt_delta: bool

    @property
    def fixed_modes(self) -> list[bool]:
        """Which modes have a penalty with nothing to tune."""
        return [isinstance(request, Penalty) for request in self.requests]

    @property
    def fixed_penalties(self) -> list[Penalty]:
        """Each mode's own penalty, or only its constraint if its weights are tuned."""
        pairs = zip(self.requests, self.nonneg, strict=True)
        return [request if isinstance(request, Penalty) else Penalty(nonneg=flag) for request, flag in pairs]


class Trial(NamedTuple):
    """A candidate, fitted on every fold. `losses` are each group's part of the mean held-out loss."""

    penalties: list[Penalty]
    states: list[State]
    losses: np.ndarray
    row: dict[str, Any]
    chosen: Sequence[Choice] = ()
    share: float = np.nan

    @property
    def score(self) -> float:
        return float(np.nan_to_num(self.losses.sum(), nan=np.inf))

    @property
    def rank(self) -> Rank:
        return rank_of(self.states[0].model)

    def beats(self, other: "Trial", margin: float = 0.0) -> bool:
        """Whether its held-out loss is lower by more than `margin` standard errors of the difference."""
        if not np.isfinite(self.score + other.score):
            return self.score < other.score
        gains = other.losses - self.losses
        return bool(gains.sum() > margin * len(gains) ** 0.5 * gains.std())


def robust_scale(residuals: np.ndarray) -> float:
    """The standard deviation that the median absolute deviation implies, or failing that the mean one."""
    deviations = abs(residuals - np.median(residuals))
    return float(1.4826 * np.median(deviations) or deviations.mean() or 1.0)


@dataclasses.dataclass
class Study:
    """Builds one output's jobs, and scores what comes back."""

    engine: Engine
    response: Response
    folds: Folds | None
    settings: Settings
    rows: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    stage: Stage = Stage("fitting", 0.0)
    softening: float = 0.0

    def __post_init__(self) -> None:
        self._random = np.random.default_rng(self.settings.seed)

    def adapt_loss(self, residuals: np.ndarray) -> None:
        """Scale Huber's threshold, and the rounding of the quantile loss while tuning, to the residuals."""
        scale = robust_scale(residuals)
        self.softening = 0.3 * scale
        if isinstance(self.response.loss, Huber) and self.settings.adapt_delta:
            self.response = self.response._replace(loss=Huber(self._number(1.345 * scale)))

    @property
    def adapts_loss(self) -> bool:
        loss = self.response.loss
        return isinstance(loss, Quantile) or (isinstance(loss, Huber) and self.settings.adapt_delta)

    def _number(self, value: Any) -> Any:
        return np.asarray(value, self.engine.dtype)

    def _trial_loss(self) -> Loss:
        # At its kinks the exact quantile loss would hold a warm start where it is.
        return self.response.loss.softened(self._number(self.softening))

    @functools.cached_property
    def _fold_weights(self) -> np.ndarray:
        """Each fold's weights are scaled to the whole set's total, so that a penalty carries over."""
        assert self.folds is not None
        weights = self.folds.train * self.response.weights
        weights *= self.response.weights.sum() / weights.sum(1, keepdims=True)
        return self._number(weights)

    def fold_responses(self) -> list[Response]:
        whole = self.whole_response()
        return [whole._replace(weights=own) for own in self._fold_weights]

    def whole_response(self) -> Response:
        return self.response._replace(loss=self._trial_loss())

    def total(self, weights: Any, eta: Any) -> float:
        losses = np.asarray(_sample_losses(self.response.loss, self.response.y, eta), float)
        return float(weights[weights > 0] @ losses[weights > 0])

    def job(
        self,
        state: State,
        response: Response,
        penalties: Sequence[Penalty],
        sweeps: int = TRIAL_SWEEPS,
        warm_up: range = range(0),
        kind: int = starts.FROM_DATA,
        tol: float = _TRIAL_TOL,
    ) -> Job:
        terms = block_terms(list(penalties), self.engine.shape, rank_of(state.model), self.engine.dtype)
        task = plain_task(response, terms, self._number(tol))
        null_loss = self.total(response.weights, self.engine.columns.matrix @ state.level) if warm_up else 0
        seed = int(self._random.integers(2**31))
        return Job(state, task, sweeps, self.stage, warm_up, kind, seed, null_loss, self.softening)

    def trial(
        self, penalties: list[Penalty], states: Sequence[State], step: str, revive: bool = False
    ) -> Search[Trial]:
        """Fit each fold on from its own state, so that no fold learns from its held-out samples."""
        jobs = []
        for state, response in zip(states, self.fold_responses(), strict=True):
            crushed = to_revive(state) if revive else None
            jobs.append(self.job(crushed or state, response, penalties, warm_up=REVIVE if crushed else range(0)))
        trial = self.scored(penalties, [finished.state for finished in (yield jobs)], step)
        self.rows.append(trial.row)
        return trial

    def scored(self, penalties: list[Penalty], states: list[State], step: str) -> Trial:
        assert self.folds is not None
        weights = self.folds.test * self.response.weights
        etas = np.stack([state.eta for state in states])
        losses = np.where(
            weights > 0, np.asarray(_held_out_losses(self.response.loss, self.response.y, etas), float), 0
        )
        tested = weights.any(0)
        groups = np.unique(self.folds.groups[tested], return_inverse=True)[1]
        by_group = np.bincount(groups, (weights * losses).sum(0)[tested]) / weights.sum()
        by_fold = (weights * losses).sum(1) / weights.sum(1)
        row = {
            "step": step,
            "rank": rank_of(states[0].model),
            "terms": describe(penalties),
            "strength": np.nan,
            "loss": by_group.sum(),
            "loss_std": by_fold.std() if np.isfinite(by_fold).all() else np.nan,
            "bic": np.nan,
            "bic_df": np.nan,
            "chosen": False,
        }
        for mode, penalty in enumerate(penalties):
            for name in TERM_NAMES:
                weight = getattr(penalty, name)
                row[f"{name}_{mode}"] = np.sum(weight) / max(np.size(weight), 1)
        return Trial(penalties, states, by_group, row)

    def held_out(self, states: Sequence[State]) -> np.ndarray:
        """Each sample's η from the folds that left it out, or NaN if none did."""
        assert self.folds is not None
        times = self.folds.test.sum(0)
        total = np.where(self.folds.test > 0, self.folds.test * np.array([state.eta for state in states]), 0).sum(0)
        return np.where(times > 0, total / np.maximum(times, 1), np.nan)
