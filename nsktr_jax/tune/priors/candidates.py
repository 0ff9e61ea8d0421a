"""Which candidates are tried in the priors' bases, and their average."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...solve import Response
from ...solve.losses import LikelihoodOrSquares, Squared
from ..average import Average, alone, averaged, calibrated, linked
from ..batching import Search, together
from ..climb import at_rank, climb
from ..final import Fitted, finish, predicted
from ..folds import DEFAULT_FOLDS, Folds
from ..spaces import Space, full_rank
from ..study import Study
from ..validation import Candidate, best_of
from .choice import Choice
from .screening import FAR_BEHIND, families_may_win
from .shrinkage import ShrinkageValidation

_ENTRIES_PER_SAMPLE = 4


def is_wide(count: int, shape: tuple[int, ...]) -> bool:
    """Whether a full-rank model is a poor judge of priors.

    From few samples it learns only the strongest directions, and so asks for priors that hide the others from a
    low-rank model too.
    """
    return len(shape) > 1 and count * _ENTRIES_PER_SAMPLE < math.prod(shape)


def unit_of(response: Response) -> float:
    """What y is divided by, so that its square cannot overflow."""
    if not isinstance(response.loss, Squared):
        return 1.0
    return float(np.average(np.square(response.y, dtype=float), -1, response.weights).mean()) ** 0.5 or 1.0


def in_unit(response: Response) -> tuple[Response, float]:
    unit = unit_of(response)
    return response._replace(y=(response.y / np.float64(unit)).astype(response.y.dtype)), unit


def of_classes(response: Response, likelihood: bool) -> Response:
    """Classes under their likelihood, or as the targets of least squares."""
    loss = getattr(response.loss, "likelihood", response.loss)
    return response._replace(loss=LikelihoodOrSquares(loss, is_likelihood=np.bool_(likelihood)))  # type: ignore[arg-type]


class Coordinates(NamedTuple):
    """One choice of priors, with a space for low-rank models and one for the full-rank model."""

    low: Space
    full: Space

    @classmethod
    def of(cls, study: Study, kinds: Sequence[int]) -> "Coordinates":
        low = study.in_basis(kinds)
        low = low._replace(driver=dataclasses.replace(low.driver, width=DEFAULT_FOLDS))
        return cls(low, full=full_rank(low, study.weights))


class _Candidates:
    """The candidates of one response. Classes are fitted by their likelihood, and also by least squares.

    A repeat tries only the kinds of model that were `kept` in the first search's average, at their ranks; or, if
    none are, every kind at the lowest rank.
    """

    def __init__(self, judge: ShrinkageValidation, first: Coordinates, kept: Average | None = None) -> None:
        self.judge, self.has_modes, self._vector = judge, len(first.low.driver.shape) > 1, first.full.driver
        settings, self._has_likelihood = judge.settings, judge.classes
        self._rank = settings.ranks[0] if judge.is_repeat else None
        open_rank = len(settings.ranks) > 1 and isinstance(settings.ranks[0], int) and settings.criterion == "cv"
        # Averaging raises the rank, so it needs the rank left open.
        self.may_average = open_rank or not self.has_modes
        if kept is not None:
            candidates = [member.candidate for member in kept.members]
            self._rank = max((one.setting.rank for one in candidates if not one.validation.is_full_rank), default=None)
            self._has_likelihood = any(one.validation.is_likelihood for one in candidates)
            self.has_modes = self._rank is not None

    def _low(self, validation: ShrinkageValidation) -> Search[Candidate]:
        return climb(validation) if self._rank is None else at_rank(validation, self._rank)

    def validation(
        self, where: Coordinates, guess: float, guide: Candidate | None, likelihood: bool
    ) -> ShrinkageValidation:
        """Of the full-rank model, or of low-rank ones if there is a full-rank `guide`."""
        judge = self.judge
        response = of_classes(judge.response, likelihood) if judge.classes else judge.response
        space = where.full if guide is None else where.low
        return judge.varied(space=space, response=response, guess=guess, guide=guide)

    def full(self, where: Coordinates, guess: float, likelihood: bool = False) -> Search[Candidate]:
        self.judge.reach("full rank", 0.1)
        return at_rank(self.validation(where, guess, None, likelihood), 1)

    def members(self, where: Coordinates, full: Candidate) -> Search[list[Candidate]]:
        """The full-rank model and the best low-rank one, and then those of any likelihood."""

        def of_numbers() -> Search[list[Candidate]]:
            low = self.validation(where, full.setting.strength, full, False)
            return [full, (yield from self._low(low)) if self.has_modes else full]

        def of_likelihood() -> Search[list[Candidate]]:
            # Log-odds are about the least-squares scores over their residual variance.
            guess, found = full.setting.strength * 2 * full.scores.loss, []
            if self.may_average:
                found.append((yield from self.full(where, guess, True)))
                guess = found[0].setting.strength
            if self.has_modes:
                found.append((yield from self._low(self.validation(where, guess, full, True))))
            return found

        groups = yield from together([of_numbers(), *([of_likelihood()] if self._has_likelihood else [])])
        return [member for group in groups for member in group]

    def twins(self, where: Coordinates, full: Candidate, members: Sequence[Candidate]) -> Search[list[Candidate]]:
        """The same kinds of model under other priors, with their strengths tuned anew."""
        twin = yield from self.full(where, full.setting.strength)
        ratio, searches = twin.setting.strength / full.setting.strength, []
        for member in (member for member in members if member is not full):
            guide = None if member.validation.is_full_rank else twin
            validation = self.validation(where, member.setting.strength * ratio, guide, member.validation.is_likelihood)
            searches.append(at_rank(validation, member.setting.rank))
        return [twin, *(yield from together(searches))]

    def _average(self, members: Sequence[Candidate], may_average: bool) -> Search[Average]:
        direct = [member for member in members if not member.validation.is_likelihood]
        average = averaged([*map(alone, direct)], direct[0].validation, may_average)
        if not self.judge.classes:
            return average
        rivals = [alone(member) for member in members if member.validation.is_likelihood]
        return calibrated(
            averaged([(yield from linked(average, self.judge, self._vector)), *rivals], self.judge, may_average),
            self.judge,
        )

    def average(self, members: Sequence[Candidate]) -> Search[Average]:
        """If no full-rank model earns a share, the best low-rank one stands alone."""
        members = list({id(member): member for member in members}.values())
        if self.may_average:
            average = yield from self._average(members, True)
            if any(member.candidate.validation.is_full_rank for member in average.members):
                return average
        return (yield from self._average([member for member in members if not member.validation.is_full_rank], False))


def _judge(study: Study, response: Response, space: Space) -> ShrinkageValidation:
    scaled, unit = in_unit(response)
    scaled = of_classes(scaled, True) if study.has_classes else scaled
    judge = ShrinkageValidation(space, scaled, study.folds, study.settings, [], classes=study.has_classes, unit=unit)
    return judge.adapted(0.0)


def under_priors(study: Study, response: Response, choices: Sequence[Choice]) -> Search[tuple[Fitted, bool]]:
    """The fit with every mode in its prior's basis, and whether sparse or piecewise-constant factors may do better."""
    best, runner_up, plain = choices
    first = Coordinates.of(study, best.kinds)
    tried = _Candidates(_judge(study, response, first.low), first)
    searches: list[Search] = [
        tried.judge.rehearsed(),
        tried.full(first, float(best.strength) * tried.judge.stiffness()),
    ]
    _, full = yield from together(searches)
    if tried.judge.adapts_loss:
        # Only after that first fit is the scale of the noise known.
        tried.judge = tried.judge.adapted(tried.judge.held_out(full.scores))
        tried.judge.rows.clear()
        full = yield from tried.full(first, float(best.strength) * tried.judge.stiffness())
    members, others = (yield from tried.members(first, full)), [runner_up]
    if is_wide(int(np.count_nonzero(study.weights)), study.driver.shape) and np.any(best.kinds):
        unweighted = Coordinates.of(study, plain.kinds)
        twins = yield from tried.twins(unweighted, full, members[1:2])
        if twins[1].beats(members[1], 2, FAR_BEHIND):
            members, others = (yield from tried.members(unweighted, twins[0])), []
    for choice in others:
        kept = [member.candidate for member in (yield from tried.average(members)).members]
        members += yield from tried.twins(Coordinates.of(study, choice.kinds), members[0], kept)
    squares = [member for member in members if not member.validation.is_likelihood]
    fulls = [member for member in squares if member.validation.is_full_rank]
    lows = [member for member in squares if not member.validation.is_full_rank] or fulls
    needs_families = bool(study.settings.modes_with("auto")) and families_may_win(
        study.driver, best_of(lows), best_of(fulls)
    )
    average = yield from tried.average(members)
    inherited = average if tried.judge.has_learned(average.scores) else None

    def repeat(weights: np.ndarray, folds: Folds) -> Search[np.ndarray]:
        inner = study.within(weights, folds)
        choice = inner.choices(response, is_brief=True)[0 if others or inherited is None else -1]
        where = Coordinates.of(inner, choice.kinds)
        again = _Candidates(tried.judge.within(weights, folds, space=where.low), where, inherited)
        full = yield from again.full(where, float(choice.strength) * again.judge.stiffness())
        found = yield from again.average((yield from again.members(where, full)))
        return (yield from predicted(found, again.judge))

    return (yield from finish(average, tried.judge, study))._replace(repeat=repeat), needs_families
