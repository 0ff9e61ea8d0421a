"""Choose one output's rank and penalty, and fit it on all the samples."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..solve import FROM_DATA, SMOOTH, Estimate, Finished, Huber, Penalty, Quantile, Response, Stage
from ..tensor.models import Model, Rank, with_rank
from . import bic, path_search
from .families import describe
from .other_searches import greedy_search, refine_by_gradient
from .searches import Search, together
from .validation import Candidate, Validation, lowest

# Under a fixed penalty, a start is judged after this many sweeps.
_JUDGING_SWEEPS = 8
# A higher rank must lower the held-out loss by this many standard errors, and by this fraction,
# which is about what a path's coarse steps leave to gain at the lower rank.
_RANK_MARGIN, _RANK_GAIN = 1.0, 0.02


class Fitted(NamedTuple):
    """One output's final fit. `held_out` is η from the folds, if any. `parts` are those of a learned average."""

    model: Model
    penalties: list[Penalty]
    history: np.ndarray
    converged: bool
    delta: float | None
    held_out: np.ndarray | None
    rows: list[dict[str, Any]]
    parts: Sequence[dict[str, Any]] = ()


def _best_starts(
    cv: Validation, rank: Rank, responses: Sequence[Response], grown: Sequence[Estimate] = ()
) -> Search[list[Estimate]]:
    """Under the fixed penalty, the best of several starts for each response. One mode has but one minimum."""
    constants = [cv.driver.constant(rank, response) for response in responses]
    searches = [
        cv.started(
            constants, [SMOOTH, FROM_DATA, SMOOTH][: 1 if len(cv.driver.shape) == 1 else 3], responses, _JUDGING_SWEEPS
        )
    ]
    if grown:
        searches.append(cv.started(grown, [FROM_DATA], responses, _JUDGING_SWEEPS))
    return [lowest(rivals).estimate for rivals in zip(*(yield from together(searches)), strict=True)]


def _at_rank(cv: Validation, rank: Rank, smaller: Candidate | None) -> Search[Candidate]:
    grown = [own._replace(model=with_rank(own.model, rank)) for own in (smaller.estimates if smaller else ())]
    if all(cv.settings.fixed_modes):
        origins = yield from _best_starts(cv, rank, cv.fold_responses(), grown)
        return (yield from cv.tried(cv.settings.fixed_penalties, origins, "fixed"))
    if cv.settings.method == "greedy":
        return (yield from greedy_search(cv, rank))
    return (yield from path_search.paths(cv, rank, smaller, grown))


def _on_all_samples(cv: Validation, penalties: list[Penalty], estimates: Sequence[Estimate]) -> Search[Finished]:
    """Carry each estimate over to all the samples, and keep the best."""
    return lowest((yield [cv.fit(cv.whole_response(), penalties, own) for own in estimates]))


def _criterion(cv: Validation, candidate: Candidate) -> Search[float]:
    estimate, _ = yield from _on_all_samples(cv, candidate.penalties, candidate.estimates)
    total = cv.total(estimate.eta)
    candidate.row["bic"] = bic.bic(cv.response, total, bic.parameter_count(estimate.model))
    candidate.row["bic_df"] = bic.bic(cv.response, total, bic.effective_parameter_count(estimate.model))
    return candidate.row[cv.settings.criterion]


def _grow(cv: Validation) -> Search[Candidate]:
    """Raise the rank until that no longer helps."""
    ranks, least = cv.settings.ranks, np.inf
    best: Any = None
    for index, rank in enumerate(ranks):
        cv.stage = Stage(f"rank {rank}", 0.6 * (1 - 0.7**index))
        candidate = yield from _at_rank(cv, rank, best)
        if cv.settings.criterion != "cv" and len(ranks) > 1:
            value = yield from _criterion(cv, candidate)
            helps, least = value < least, min(value, least)
        else:
            helps = best is None or candidate.beats(best, _RANK_MARGIN, _RANK_GAIN)
        if best is not None and not helps:
            break
        best = candidate
    return best


def tune(cv: Validation) -> Search[Candidate]:
    """The candidate with the best held-out loss."""
    cv.adapt_loss(0.0)
    best = yield from _grow(cv)
    if cv.adapts_loss:
        # The first round was a pilot: only now is the scale of the noise known.
        cv.adapt_loss(cv.held_out(best.estimates))
        cv.rows.clear()
        best = yield from _at_rank(cv, best.rank, None)
    if all(cv.settings.fixed_modes) or cv.settings.method == "greedy":
        return best
    cv.stage = Stage("choosing each mode's terms", 0.65)
    best = yield from path_search.refine_terms(cv, best)
    if cv.settings.method == "gradient":
        cv.stage = Stage("following the gradient", 0.8)
        best = yield from refine_by_gradient(cv, best)
    return best


def _recentred(cv: Validation, estimate: Estimate, held_out: np.ndarray) -> tuple[Estimate, np.ndarray]:
    """Move a tuned quantile fit's intercept to where the held-out residuals put it.

    Training residuals are too small, which draws any quantile but the median towards the middle.
    """
    y, weights, loss = cv.response
    tuned = cv.driver.columns.has_intercept and not all(cv.settings.fixed_modes)
    if not (tuned and isinstance(loss, Quantile) and loss.quantile != 0.5):
        return estimate, held_out
    rows = (weights > 0) & np.isfinite(held_out)
    residuals, level = (y - held_out)[rows], float(loss.quantile)
    held_out = held_out + np.quantile(residuals, level, weights=weights[rows], method="inverted_cdf")
    offsets = np.array(estimate.offsets)
    offsets[0] += np.average((held_out - estimate.eta)[rows], weights=weights[rows])
    return estimate._replace(offsets=offsets), held_out  # type: ignore[arg-type]


def _converged(cv: Validation, penalties: list[Penalty], first: Finished, held_out: Any) -> Search[Fitted]:
    settings, loss = cv.settings, cv.response.loss
    [end] = yield [
        cv.fit(cv.response, penalties, first.estimate, None, settings.max_sweeps, cv.final_tol(first.estimate))
    ]
    if not np.isfinite(end.estimate.objective):
        raise ValueError(
            f"The fit with {describe(penalties)} overflowed. Scale X and y nearer to 1, or enable float64 in JAX."
        )
    estimate, held_out = (end.estimate, None) if held_out is None else _recentred(cv, end.estimate, held_out)
    model = cv.driver.columns.with_offsets(estimate.model, estimate.offsets)
    delta = float(loss.delta) if isinstance(loss, Huber) else None
    # Until now a quantile loss was rounded off, so its objective was another.
    history = end.history if isinstance(loss, Quantile) else np.concatenate([first.history, end.history])
    return Fitted(model, penalties, history, bool(estimate.converged), delta, held_out, cv.rows)


def finish(cv: Validation, best: Candidate) -> Search[Fitted]:
    """Fit the chosen candidate on all the samples."""
    best.row["chosen"] = True
    cv.stage = Stage("final fit", 0.9)
    first = yield from _on_all_samples(cv, best.penalties, best.estimates)
    return (yield from _converged(cv, best.penalties, first, cv.held_out(best.estimates)))


def fit_untuned(cv: Validation) -> Search[Fitted]:
    """Fit a given rank and penalty, with no folds."""
    penalties = cv.settings.fixed_penalties
    cv.adapt_loss(0.0)
    cv.stage = Stage("warming up", 0.1)
    [estimate] = yield from _best_starts(cv, cv.settings.ranks[0], [cv.whole_response()])
    cv.stage, first = Stage("final fit", 0.6), Finished(estimate, np.zeros(0, cv.driver.dtype))
    if cv.adapts_loss:
        cv.adapt_loss(estimate.eta)
        first = yield from _on_all_samples(cv, penalties, [estimate])
    return (yield from _converged(cv, penalties, first, None))
