"""Tunes the strength of the full-rank model, and of Kruskal models of rising rank."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..folds import beats
from .alternating import Joint, improved, started
from .coordinates import Coordinates
from .newton import Targets
from .priors import Choice
from .task import Task

FULL_RANK = 0
_PATH_STEP, _PATH_LENGTH = 3.0, 12
# A candidate only has to be converged well enough to be ranked. The first of a path starts from nothing.
# Least squares gets twice as many, since its sweeps are cheap.
_FIRST_SWEEPS, _SWEEPS, _TOL = 5, 2, 3e-2
# A higher rank must lower the held-out loss by this many standard errors, and by this fraction.
_RANK_MARGIN, _RANK_GAIN = 0.5, 0.01
# A full-rank likelihood is slow in all the principal components, and gains nothing from the weakest.
_LIKELIHOOD_COMPONENTS = 256


class Setting(NamedTuple):
    rank: int
    multinomial: bool
    strength: float


class Member(NamedTuple):
    """A setting, fitted on every fold. `eta` is held out, and `losses` are each group's part of its loss."""

    ladder: "Ladder"
    setting: Setting
    models: list[Joint]
    eta: np.ndarray
    losses: np.ndarray

    @property
    def score(self) -> float:
        return float(self.losses.sum())


@dataclasses.dataclass(eq=False)
class Ladder:
    """Fits settings on one set of coordinates, and keeps all that it has `tried`, without their models."""

    choice: Choice
    coordinates: Coordinates
    task: Task
    tried: list[Member] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        self._components, self._directions = self.coordinates.principal_components()

    def _samples(self, setting: Setting) -> np.ndarray:
        if setting.rank != FULL_RANK:
            return self.coordinates.Z
        return self._leading if setting.multinomial else self._components

    @functools.cached_property
    def _leading(self) -> np.ndarray:
        return np.ascontiguousarray(self._components[..., :_LIKELIHOOD_COMPONENTS])

    def coef(self, setting: Setting, model: Joint) -> np.ndarray:
        """In the coordinates' shape, with the outputs last."""
        if setting.rank != FULL_RANK:
            return model.coef
        return (self._directions[:, : model.own.shape[1]] @ model.own[0]).reshape(*self.coordinates.shape, -1)

    def start(self, setting: Setting, full: Joint | None = None) -> Joint:
        """Zeros, with the shared factors that a full-rank model suggests."""
        task, zeros = self.task, np.zeros((self._samples(setting).shape[2], self.task.Y.shape[1]))
        coef = zeros if full is None else self.coef(setting._replace(rank=FULL_RANK), full)
        return started(coef, max(setting.rank, 1), len(task.Y), task.columns.shape[1], np.random.default_rng(task.seed))

    def fit(
        self, setting: Setting, sweeps: int, tol: float, model: Joint, weights: np.ndarray
    ) -> tuple[Joint, list[float], bool]:
        task = self.task
        targets = Targets(task.Y if setting.multinomial else task.numbers, weights, setting.multinomial)
        return improved(self._samples(setting), task.columns, model, targets, setting.strength, sweeps, tol)

    def _tried(self, setting: Setting, origins: list[Joint], sweeps: int) -> Member:
        task, fit = self.task, functools.partial(self.fit, setting, sweeps * (2 - setting.multinomial), _TOL)
        label = "full rank" if setting.rank == FULL_RANK else f"rank {setting.rank}"
        task.report(label, 0.2 + 0.6 * (1 - 0.97 ** len(self.tried)))
        models = task.record(lambda: [own[0] for own in task.map(fit, origins, task.fold_weights)], origins)
        eta = task.held_out(own.eta for own in models)
        member = Member(self, setting, models, eta, task.losses(eta, setting.multinomial))
        self.tried.append(member._replace(models=[]))
        return member

    def path(self, setting: Setting, full: Member | None = None) -> Member:
        """From a step above the guess, weaken the ridge while that helps; or else strengthen it."""
        setting = setting._replace(strength=setting.strength * _PATH_STEP)
        fulls = [None] * len(self.task.folds.train) if full is None or setting.rank == FULL_RANK else full.models
        top = best = self._tried(setting, [self.start(setting, own) for own in fulls], _FIRST_SWEEPS)
        # Separable classes would reward any weakening, by ever less.
        slight = 1e-3 / len(self.task.Y) * setting.multinomial
        for factor in (1 / _PATH_STEP, _PATH_STEP):
            last, misses = top, 0
            for _ in range(_PATH_LENGTH):
                last = self._tried(setting._replace(strength=last.setting.strength * factor), last.models, _SWEEPS)
                helps = last.score < (1 - 1e-3) * best.score - slight
                # A loss that hardly moves may be on a plateau.
                misses = 0 if helps else misses + 1 + (last.score > 1.01 * best.score)
                best = last if helps else best
                if misses >= 2:
                    break
            if best is not top:
                break
        return best

    def climb(self, guess: Setting, ranks: Sequence[int], full: Member) -> Member:
        """The best Kruskal model, raising the rank until that no longer helps."""
        best = self.path(guess._replace(rank=ranks[0]), full)
        for rank in ranks[1:]:
            member = self.path(best.setting._replace(rank=rank), full)
            if not beats(member.losses, best.losses, _RANK_MARGIN, _RANK_GAIN):
                break
            best = member
        return best
