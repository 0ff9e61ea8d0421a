"""Once the rank is chosen: each mode's other terms, and the strength in finer steps."""

import itertools
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ..solve import Penalty
from .batching import Search, together
from .climb import walk
from .families import Family
from .family_paths import FamilyValidation
from .validation import Candidate, best_of

# A mode's terms change only for a gain of this many standard errors, or they would chase noise.
_SWITCH_MARGIN = 1.0


def refine_strength(best: Candidate) -> Search[Candidate]:
    if best.validation.is_repeat:
        return best
    factors = best.validation.pace.stronger ** np.array([1.0, -1.0])
    return best_of((yield from together(walk(best, factor, "strength", 1, best.estimates) for factor in factors)))


def _preferred(current: Candidate, rivals: Sequence[Candidate], mode: int) -> Candidate:
    """The best on this mode's terms. Order is assumed only where the held-out data shows it."""

    def assumes_order(candidate: Candidate) -> bool:
        return candidate.setting.families[mode].assumes_order  # type: ignore[union-attr]

    best = best_of([current, *rivals])
    best = best if best.beats(current, _SWITCH_MARGIN) else current
    unordered = next(itertools.filterfalse(assumes_order, (current, *rivals)), best)
    return unordered if assumes_order(best) and not best.beats(unordered, _SWITCH_MARGIN / 2) else best


def refine_terms(validation: FamilyValidation, best: Candidate) -> Search[Candidate]:
    """Try each mode's other terms, combine the winners, and tune the strength again."""
    first, origins, allowed = best.setting, best.estimates, enumerate(validation.allowed)
    changes = [(mode, family) for mode, choices in allowed for family in choices if family is not first.families[mode]]

    def changed(to: dict[int, Family | Penalty]) -> Search[Candidate]:
        families = [to.get(mode, family) for mode, family in enumerate(first.families)]
        fresh = validation.setting_at(first.rank, families, first.strength, origins)
        penalties = [fresh.penalties[mode] if mode in to else kept for mode, kept in enumerate(first.penalties)]
        return validation.tried(fresh._replace(penalties=penalties), origins, "terms")

    if changes and validation.healthy(origins):
        # The incumbent runs again, so that a rival gains nothing from its extra sweeps.
        best, *rivals = yield from together([changed({}), *(changed(dict([change])) for change in changes)])
        by_mode = defaultdict(list)
        for (mode, _), rival in zip(changes, rivals, strict=True):
            by_mode[mode].append(rival)
        winners = {mode: found for mode in by_mode if (found := _preferred(best, by_mode[mode], mode)) is not best}
        best = best_of(list(winners.values()) or [best])
        if len(winners) > 1:
            merged = yield from changed({mode: found.setting.families[mode] for mode, found in winners.items()})
            best = best if best.beats(merged, _SWITCH_MARGIN) else merged
    return (yield from refine_strength(best))
