"""The path over a strength and the climb over the ranks, for the families of penalties."""

from collections.abc import Sequence

import numpy as np

from ..solve import Estimate
from ..tensor.models import Rank, with_rank
from . import bic
from .batching import Search, together
from .validation import Candidate, Top, Validation, best_of

# Twelve steps span six or seven decades, which is all that float32 resolves.
_PATH_LENGTH = 12
# A step that gains less than this fraction of the loss is on a plateau.
_PLATEAU = 1e-3
# One that loses less than this fraction does not show that a sparse fit has begun to follow the noise.
_FLAT = 1e-2


def walk(best: Candidate, factor: float, step: str, patience: int, spares: Sequence[Estimate]) -> Search[Candidate]:
    """Multiply the strength by `factor` again and again, each fit starting from the last, while that helps."""
    validation, last, misses = best.validation, best, 0
    for _ in range(_PATH_LENGTH):
        alive = validation.is_alive(last)
        if factor > 1 and not alive:
            break
        last = yield from validation.moved(last, factor, last.estimates if alive else spares, step)
        gains = last.beats(best) and not best.scores.loss - last.scores.loss <= validation.slight
        helps = gains and last.beats(best, fraction=_PLATEAU)
        # On collinear entries, many steps may pass before the next run is worth its cost.
        waits = factor < 1 and not best.beats(last, fraction=_FLAT) and validation.is_sparse(last)
        misses = 0 if helps or not alive else misses + (not waits) + best.beats(last, *validation.pace.cliff)
        best = last if gains else best
        if misses >= (1 if validation.is_repeat else patience):
            break
    return best


def _path(beginning: Search[Top]) -> Search[Candidate]:
    """Weaken the penalty while that helps; or else strengthen it."""
    top, spares = yield from beginning
    pace = top.validation.pace
    if not np.isfinite(top.setting.strength):
        return top
    best = yield from walk(top, pace.weaker, "path", 2, spares)
    return (
        best
        if best.beats(top, fraction=_PLATEAU)
        else (yield from walk(top, pace.stronger, "path", pace.patience, spares))
    )


def at_rank(validation: Validation, rank: Rank, smaller: Candidate | None = None) -> Search[Candidate]:
    """The best point on the paths at one rank."""
    return best_of((yield from together(map(_path, validation.tops(rank, smaller)))))


def _criterion(candidate: Candidate) -> Search[float]:
    validation = candidate.validation
    estimate, _ = yield from validation.on_all_samples(candidate)
    model = validation.space.lift(with_rank(estimate.model, candidate.setting.rank))
    total = float(bic.total_loss(validation.response, estimate.eta)) * validation.unit**2
    candidate.row["bic"] = bic.bic(validation.response, total, bic.parameter_count(model))
    candidate.row["bic_df"] = bic.bic(validation.response, total, bic.effective_parameter_count(model))
    return candidate.row[validation.settings.criterion]


def climb(validation: Validation) -> Search[Candidate]:
    """Raise the rank until that no longer helps."""
    settings, least, best = validation.settings, np.inf, None
    for index, rank in enumerate(settings.ranks):
        validation.reach(f"rank {rank}", 0.1 + 0.5 * (1 - 0.7**index))
        candidate = yield from at_rank(validation, rank, best)
        if settings.criterion != "cv" and len(settings.ranks) > 1:
            value = yield from _criterion(candidate)
            helps, least = value < least, min(value, least)
        else:
            helps = best is None or candidate.beats(best, *validation.pace.rank_margin)
        if best is not None and not helps:
            break
        best = candidate
    assert best is not None
    return best
