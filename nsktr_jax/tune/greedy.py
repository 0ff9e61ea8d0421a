"""The paper's search: mode by mode, l1, then tv, then ridge, each over a fixed grid."""

import dataclasses

import numpy as np

from ..solve import starts
from ..solve.penalty import TERM_NAMES, Penalty
from ..tensor.models import Rank
from .families import NAMED, Request
from .jobs import Search, together
from .path_search import annealed
from .study import ANNEAL, Study, Trial


def _terms(request: Request) -> list[str]:
    if isinstance(request, Penalty):
        return []
    if request == "auto":
        return ["l1", "tv", "ridge"]
    return [name for name, part in zip(TERM_NAMES, NAMED[request], strict=True) if part > 0.1]


def greedy_search(study: Study, rank: Rank) -> Search[Trial]:
    """Each weight is 0, or one of six from N down to N/1000."""
    blanks = [study.engine.blank(rank, response) for response in study.fold_responses()]
    start = yield from annealed(study, blanks, [starts.SMOOTH], ANNEAL)
    best = yield from study.trial(study.settings.fixed_penalties, start, "greedy")
    grid = float(study.response.weights.sum()) * np.geomspace(1, 1e-3, 6)
    for mode, request in enumerate(study.settings.requests):
        for name in _terms(request):
            current = best.penalties
            variants = [
                [*current[:mode], dataclasses.replace(current[mode], **{name: weight}), *current[mode + 1 :]]
                for weight in grid
            ]
            trials = yield from together(study.trial(own, start, "greedy") for own in variants)
            best = min([best, *trials], key=lambda trial: trial.score)
    return best
