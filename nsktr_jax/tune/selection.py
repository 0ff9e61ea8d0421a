"""Choose one output's rank and penalty, and fit it on all the samples."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..solve import attempts
from ..solve.losses import Huber, Quantile, Response
from ..solve.penalty import Penalty
from ..solve.sweep import State
from ..tensor.models import Model, Rank
from . import bic, path_search
from .batch import embedded
from .collapse import to_revive
from .families import describe
from .gradient_search import refine_by_gradient
from .greedy import greedy_search
from .jobs import Finished, Search, Stage
from .study import REVIVE, WARM_UP, Study, Trial

_STARTS = 3
# A higher rank must lower the held-out loss by this many standard errors, and by this fraction.
_RANK_MARGIN = 1.0
_RANK_GAIN = 0.01


class Fitted(NamedTuple):
    """One output's final fit. `held_out` is η from the folds, if there were any."""

    model: Model
    penalties: list[Penalty]
    history: np.ndarray
    converged: bool
    delta: float | None
    held_out: np.ndarray | None
    rows: list[dict[str, Any]]


def _lowest(finished: Sequence[Finished]) -> Finished:
    return min(finished, key=lambda own: np.nan_to_num(own.state.objective, nan=np.inf))


def _warmed_up(
    study: Study, rank: Rank, responses: Sequence[Response], padded: Sequence[State] = ()
) -> Search[list[State]]:
    """Under the fixed penalty, the best of several starts for each response."""
    penalties = study.settings.fixed_penalties
    blanks = [study.engine.blank(rank, response) for response in responses]
    jobs = [
        study.job(blank, response, penalties, 0, WARM_UP, attempts.kind_of_start(attempt))
        for attempt in range(_STARTS if len(penalties) > 1 else 1)
        for blank, response in zip(blanks, responses, strict=True)
    ]
    growing = range(REVIVE.start, WARM_UP.stop)
    jobs += [study.job(state, own, penalties, 0, growing) for state, own in zip(padded, responses, strict=False)]
    finished = yield jobs
    return [_lowest(finished[index :: len(responses)]).state for index in range(len(responses))]


def _at_rank(study: Study, rank: Rank, smaller: Trial | None) -> Search[Trial]:
    blank = study.engine.blank(rank, study.whole_response())
    padded = [] if smaller is None else [embedded(state, blank) for state in smaller.states]
    if all(study.settings.fixed_modes):
        states = yield from _warmed_up(study, rank, study.fold_responses(), padded)
        return (yield from study.trial(study.settings.fixed_penalties, states, "fixed"))
    if study.settings.method == "greedy":
        return (yield from greedy_search(study, rank))
    return (yield from path_search.paths(study, rank, smaller, padded))


def _best_on_all_samples(study: Study, penalties: list[Penalty], states: Sequence[State]) -> Search[Finished]:
    """Carry each state over to all the samples, keep the best, and see whether its dead components revive."""
    response = study.whole_response()
    finished = yield [study.job(state, response, penalties) for state in states]
    if crushed := to_revive(_lowest(finished).state):
        finished += yield [study.job(crushed, response, penalties, warm_up=REVIVE)]
    return _lowest(finished)


def _criterion(study: Study, trial: Trial) -> Search[float]:
    state, _ = yield from _best_on_all_samples(study, trial.penalties, trial.states)
    total = study.total(study.response.weights, state.eta)
    trial.row["bic"] = bic.bic(study.response, total, bic.parameter_count(state.model))
    trial.row["bic_df"] = bic.bic(study.response, total, bic.effective_parameter_count(state.model))
    return trial.row[study.settings.criterion]


def _grow(study: Study) -> Search[Trial]:
    """Raise the rank until that no longer helps."""
    ranks = study.settings.ranks
    by_bic = study.settings.criterion != "cv" and len(ranks) > 1
    best: Trial | None = None
    lowest = np.inf
    for index, rank in enumerate(ranks):
        study.stage = Stage(f"rank {rank}", 0.6 * (1 - 0.7**index))
        trial = yield from _at_rank(study, rank, best)
        if by_bic:
            value = yield from _criterion(study, trial)
            helps, lowest = value < lowest, min(value, lowest)
        else:
            helps = best is None or (trial.beats(best, _RANK_MARGIN) and trial.score < (1 - _RANK_GAIN) * best.score)
        if best is not None and not helps:
            break
        best = trial
    assert best is not None
    return best


def _residuals(study: Study, eta: Any) -> np.ndarray:
    return (study.response.y - eta)[(study.response.weights > 0) & np.isfinite(eta)]


def tune(study: Study) -> Search[Trial]:
    """The candidate with the best held-out loss."""
    study.adapt_loss(_residuals(study, 0.0))
    best = yield from _grow(study)
    if study.adapts_loss:
        # The first round was a pilot: only now is the scale of the noise known.
        study.adapt_loss(_residuals(study, study.held_out(best.states)))
        study.rows.clear()
        best = yield from _at_rank(study, best.rank, None)
    if all(study.settings.fixed_modes) or study.settings.method == "greedy":
        return best
    study.stage = Stage("choosing each mode's terms", 0.65)
    best = yield from path_search.refine_terms(study, best)
    if study.settings.method == "gradient":
        study.stage = Stage("following the gradient", 0.8)
        best = yield from refine_by_gradient(study, best)
    return best


def _recentred(study: Study, state: State, held_out: np.ndarray) -> tuple[State, np.ndarray]:
    """Move a tuned quantile fit's intercept to where the held-out residuals put it.

    Training residuals are too small, which draws any quantile but the median towards the middle.
    """
    loss, (y, weights, _) = study.response.loss, study.response
    tuned = study.engine.columns.has_intercept and not all(study.settings.fixed_modes)
    if not (tuned and isinstance(loss, Quantile) and loss.quantile != 0.5):
        return state, held_out
    rows = (weights > 0) & np.isfinite(held_out)
    residuals, level = (y - held_out)[rows], float(loss.quantile)
    held_out = held_out + np.quantile(residuals, level, weights=weights[rows], method="inverted_cdf")
    offsets = np.array(state.offsets)
    offsets[0] += np.average((held_out - state.eta)[rows], weights=weights[rows])
    return state._replace(offsets=offsets), held_out  # type: ignore[arg-type]


def _converged(study: Study, penalties: list[Penalty], start: Finished, held_out: np.ndarray | None) -> Search[Fitted]:
    settings, loss = study.settings, study.response.loss
    [end] = yield [study.job(start.state, study.response, penalties, settings.max_sweeps, tol=settings.tol)]
    if not np.isfinite(end.state.objective):
        raise ValueError(
            f"The fit with {describe(penalties)} overflowed. Scale X and y nearer to 1, or enable float64 in JAX."
        )
    state, held_out = (end.state, None) if held_out is None else _recentred(study, end.state, held_out)
    model = study.engine.columns.with_offsets(state.model, state.offsets)
    delta = float(loss.delta) if isinstance(loss, Huber) else None
    # Until now a quantile loss was rounded off, so its objective was another.
    history = end.history if isinstance(loss, Quantile) else np.concatenate([start.history, end.history])
    return Fitted(model, penalties, history, bool(end.state.converged), delta, held_out, study.rows)


def finish(study: Study, best: Trial) -> Search[Fitted]:
    """Fit the chosen candidate on all the samples."""
    best.row["chosen"] = True
    study.stage = Stage("final fit", 0.9)
    start = yield from _best_on_all_samples(study, best.penalties, best.states)
    return (yield from _converged(study, best.penalties, start, study.held_out(best.states)))


def fit_untuned(study: Study) -> Search[Fitted]:
    """Fit a given rank and penalty, with no folds."""
    rank, penalties = study.settings.ranks[0], study.settings.fixed_penalties
    study.adapt_loss(_residuals(study, 0.0))
    study.stage = Stage("warming up", 0.1)
    [state] = yield from _warmed_up(study, rank, [study.whole_response()])
    if study.adapts_loss:
        study.adapt_loss(_residuals(study, state.eta))
    study.stage = Stage("final fit", 0.6)
    start = Finished(state, np.zeros(0, study.engine.dtype))
    if study.adapts_loss or to_revive(state):
        start = yield from _best_on_all_samples(study, penalties, [state])
    return (yield from _converged(study, penalties, start, None))
