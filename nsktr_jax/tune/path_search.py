"""The default search at one rank: walk one strength down from strong to weak, then vary each mode's terms."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from ..solve import starts
from ..solve.penalty import Penalty
from ..solve.sweep import State
from ..tensor.components import is_zero
from ..tensor.models import Rank
from . import families
from .families import Choice
from .jobs import Search, together
from .study import ANNEAL, REVIVE, Study, Trial

_PATH_STEP = 4.0
_PATH_LENGTH = 12
_REFINE_STEP = 2.0
# A mode's terms change only for a gain of this many standard errors, or they would chase noise.
_SWITCH_MARGIN = 1.0


class Candidate(NamedTuple):
    penalties: list[Penalty]
    chosen: Sequence[Choice]
    share: float


def _try(study: Study, like: Candidate, states: Sequence[State], step: str, revive: bool = False) -> Search[Trial]:
    trial = yield from study.trial(like.penalties, states, step, revive)
    trial.row["strength"] = like.share
    return trial._replace(chosen=like.chosen, share=like.share)


def _explained(study: Study, states: Sequence[State]) -> np.ndarray:
    """For each fold, the part of the constant fit's training loss that the tensor term removes, and that loss."""
    constant = study.engine.columns.matrix
    losses = [
        (study.total(own.weights, constant @ state.level), study.total(own.weights, state.eta))
        for own, state in zip(study.fold_responses(), states, strict=True)
    ]
    return np.array([(null - fitted, null) for null, fitted in losses]).T


def _healthy(study: Study, states: Sequence[State]) -> list[State]:
    """The states whose factors have not been crushed, and so can tell the scale of a penalty."""
    gains, nulls = _explained(study, states)
    return [own for own, ok in zip(states, gains > 1e-3 * nulls, strict=True) if ok and not is_zero(own.model)]


def _calibrated(study: Study, chosen: Sequence[Choice], share: float, states: Sequence[State]) -> Candidate:
    # If nothing was learnt, as from constant samples, one penalty is as good as another.
    ones = jax.tree.map(np.ones_like, states[0].model)
    models = [state.model for state in _healthy(study, states)] or [ones]
    return Candidate(families.calibrated(chosen, share, models, study.settings.nonneg), chosen, share)


def _scaled(trial: Trial, factor: float) -> Candidate:
    """The candidate with `factor` times the strength, which is the geometric mean of the blocks' weights."""
    tuned = [not isinstance(choice, Penalty) for choice in trial.chosen]
    blocks = len(trial.states[0].model._blocks) - sum(map(families.is_unpenalised, trial.penalties))
    multiple = factor ** (max(blocks, sum(tuned)) / sum(tuned))
    penalties = [
        jax.tree.map(lambda weight: weight * multiple, penalty) if own else penalty
        for penalty, own in zip(trial.penalties, tuned, strict=True)
    ]
    return Candidate(penalties, trial.chosen, trial.share * factor)


def annealed(study: Study, states: Sequence[State], kinds: Sequence[int], steps: range) -> Search[list[State]]:
    """Give each fold's dead components these kinds of start, anneal, and keep what fits that fold best."""
    responses = study.fold_responses()
    unpenalised = [Penalty(nonneg=flag) for flag in study.settings.nonneg]
    finished = yield [
        study.job(state, response, unpenalised, 0, steps, kind)
        for kind in kinds
        for state, response in zip(states, responses, strict=True)
    ]
    by_fold = (finished[fold :: len(states)] for fold in range(len(states)))
    return [min((own.state for own in fold), key=lambda state: state.objective) for fold in by_fold]


def _walk(study: Study, best: Trial, factor: float, step: str, patience: int, spares: Sequence[State]) -> Search[Trial]:
    """Multiply the strength by `factor` again and again, each fit starting from the last, while that helps."""
    last, misses = best, 0
    for _ in range(_PATH_LENGTH):
        alive = len(_healthy(study, last.states)) == len(last.states)
        if factor > 1 and not alive:
            break
        last = yield from _try(study, _scaled(last, factor), last.states if alive else spares, step, factor < 1)
        gain = last.beats(best) and last.score < 0.999 * best.score
        misses = 0 if gain or not alive else misses + 1 + best.beats(last, 2)
        best = last if last.beats(best) else best
        if misses >= patience:
            break
    return best


def _first(study: Study, chosen: Sequence[Choice], states: Sequence[State], most: float) -> Search[Trial]:
    """The top of a path: a tenth of the share that would crush the fit, or `most` if that is less."""
    crushing = max(2 * float(np.median(_explained(study, states)[0])), 1e-20)
    return _try(study, _calibrated(study, chosen, min(crushing / 10, most), states), states, "path")


class _Start(NamedTuple):
    chosen: Sequence[Choice]
    states: Sequence[State]


def _path(study: Study, rivals: Sequence[_Start], most: float) -> Search[Trial]:
    """Walk on from whichever of these starts, all with the same terms, does best at the top."""
    firsts = yield from together(_first(study, *start, most) for start in rivals)
    first, start = min(zip(firsts, rivals, strict=True), key=lambda pair: pair[0].score)
    best = yield from _walk(study, first, 1 / _PATH_STEP, "path", 2, start.states)
    if best is first:
        best = yield from _walk(study, first, _REFINE_STEP, "path", 1, start.states)
    return best


def _from_scratch(study: Study, rank: Rank, ordered: bool) -> Search[_Start]:
    shape = study.engine.shape
    chosen = [families.first_choice(*mode, ordered) for mode in zip(study.settings.requests, shape, strict=True)]
    # Beyond matrices the leading components of the data are a less certain guide.
    kinds = [starts.SMOOTH] if ordered else [starts.FROM_DATA] + [starts.RANDOM] * (len(shape) > 2)
    blanks = [study.engine.blank(rank, response) for response in study.fold_responses()]
    return _Start(chosen, (yield from annealed(study, blanks, kinds, ANNEAL)))


def _grown(study: Study, smaller: Trial, states: Sequence[State]) -> Search[_Start]:
    return _Start(smaller.chosen, (yield from annealed(study, states, [starts.FROM_DATA], REVIVE)))


def paths(study: Study, rank: Rank, smaller: Trial | None, padded: Sequence[State]) -> Search[Trial]:
    """The best point on a path that assumes no order, and on one that does.

    A start that is grown from the lower rank competes with the fresh start of the same terms.
    """
    searches = [_from_scratch(study, rank, ordered) for ordered in (False, True)]
    if smaller is not None:
        searches.append(_grown(study, smaller, padded))
    by_terms = defaultdict(list)
    for start in (yield from together(searches)):
        by_terms[tuple(map(id, start.chosen))].append(start)
    most = np.inf if smaller is None else _PATH_STEP * smaller.share
    trials = yield from together(_path(study, rivals, most) for rivals in by_terms.values())
    return min(trials, key=lambda trial: trial.score)


def refine_strength(study: Study, best: Trial) -> Search[Trial]:
    walks = [_walk(study, best, factor, "strength", 1, best.states) for factor in (_REFINE_STEP, 1 / _REFINE_STEP)]
    return min((yield from together(walks)), key=lambda trial: trial.score)


def paid_share(study: Study, trial: Trial) -> float | None:
    """The share that a trial's folds really pay, if they have not been crushed."""
    models = [state.model for state in _healthy(study, trial.states)]
    return (families.paid_share(trial.penalties, trial.chosen, models) or None) if models else None


def restarted_at(study: Study, chosen: Sequence[Choice], share: float, states: Sequence[State]) -> Search[Trial]:
    """The best trial around this strength, for states that were found on other samples."""
    first = yield from _try(study, _calibrated(study, chosen, share, states), states, "strength")
    return (yield from refine_strength(study, first))


def _preferred(current: Trial, rivals: Sequence[Trial], mode: int) -> Choice:
    """A mode's best terms. Order is assumed only where the held-out data shows it."""
    trials = [current, *rivals]
    best = min(trials, key=lambda trial: trial.score)
    if not best.beats(current, _SWITCH_MARGIN):
        best = current
    unordered = [trial for trial in trials if not families.assumes_order(trial.chosen[mode])]
    if families.assumes_order(best.chosen[mode]) and unordered and not best.beats(unordered[0], _SWITCH_MARGIN / 2):
        best = unordered[0]
    return best.chosen[mode]


def refine_terms(study: Study, best: Trial) -> Search[Trial]:
    """Try each mode's other terms, combine the winners, and tune the strength again."""
    share, start = paid_share(study, best), best
    changes: list[tuple[int, Choice]] = [
        (mode, choice)
        for mode, (request, length) in enumerate(zip(study.settings.requests, study.engine.shape, strict=True))
        for choice in families.choices(request, length)
        if not isinstance(choice, Penalty) and choice != best.chosen[mode]
    ]

    def changed(to: dict[int, Choice]) -> Search[Trial]:
        # New terms pay what the old ones did, which leaves the other modes' penalties as strong as they were.
        chosen = [to.get(mode, choice) for mode, choice in enumerate(start.chosen)]
        fresh = _calibrated(study, chosen, share or start.share, start.states).penalties
        penalties = [fresh[mode] if mode in to else own for mode, own in enumerate(start.penalties)]
        return _try(study, Candidate(penalties, chosen, start.share), start.states, "terms")

    if changes and share is not None:
        # The incumbent runs again, so that a rival gains nothing from its extra sweeps.
        best, *rivals = yield from together([changed({}), *(changed(dict([change])) for change in changes)])
        winners = {
            mode: _preferred(
                best, [own for own, change in zip(rivals, changes, strict=True) if change[0] == mode], mode
            )
            for mode in range(len(best.chosen))
        }
        winners = {mode: choice for mode, choice in winners.items() if choice is not best.chosen[mode]}
        singles = [rivals[changes.index(change)] for change in winners.items()]
        if len(singles) > 1:
            merged, leader = (yield from changed(winners)), min(singles, key=lambda trial: trial.score)
            best = leader if leader.beats(merged, _SWITCH_MARGIN) else merged
        elif singles:
            best = singles[0]
    return (yield from refine_strength(study, best))
