"""The default search at one rank: walk one strength down from strong to weak, then vary each mode's terms."""

from collections import defaultdict
from collections.abc import Sequence

import jax
import numpy as np

from ..solve import FROM_DATA, RANDOM, SMOOTH, Estimate, Penalty, Prior
from ..solve.penalty import scaled
from ..tensor.components import is_zero
from ..tensor.models import Rank
from .families import NAMED, Family, calibrated, weight_multiple
from .searches import Search, together
from .validation import Candidate, Validation, best_of

# Twelve steps of four span seven decades, which is all that float32 resolves. The best is refined by twos.
_PATH_STEP, _PATH_LENGTH, _REFINE_STEP = 4.0, 12, 2.0
# A mode's terms change only for a gain of this many standard errors, or they would chase noise.
_SWITCH_MARGIN = 1.0

Families = Sequence[Family | Penalty]


def _healthy(cv: Validation, estimates: Sequence[Estimate]) -> list[Estimate]:
    """Those whose factors have not been crushed, and so can tell the scale of a penalty."""
    gains, possible = cv.explained(estimates)
    return [own for own, ok in zip(estimates, gains > 1e-3 * possible, strict=True) if ok and not is_zero(own.model)]


def _explained(cv: Validation, estimates: Sequence[Estimate]) -> float:
    return max(float(np.median(cv.explained(estimates)[0])), 1e-20)


def _penalties(cv: Validation, families: Families, strength: float, estimates: Sequence[Estimate]) -> list[Penalty]:
    # If nothing was learnt, as from constant samples, one penalty is as good as another.
    models = [own.model for own in _healthy(cv, estimates)] or [jax.tree.map(np.ones_like, estimates[0].model)]
    stack = jax.tree.map(lambda *leaves: np.stack(leaves, dtype=float), *models)
    return calibrated(families, strength, stack, _explained(cv, estimates), cv.settings.nonneg)


def _labelled(search: Search[Candidate], families: Families, strength: float) -> Search[Candidate]:
    candidate = yield from search
    candidate.row["strength"] = strength
    return candidate._replace(families=families)


def at_strength(
    cv: Validation, families: Families, strength: float, origins: Sequence[Estimate], step: str
) -> Search[Candidate]:
    return _labelled(cv.tried(_penalties(cv, families, strength, origins), origins, step), families, strength)


def _walk(
    cv: Validation, best: Candidate, factor: float, step: str, patience: int, spares: Sequence[Estimate]
) -> Search[Candidate]:
    """Multiply the strength by `factor` again and again, each fit starting from the last, while that helps."""
    last, misses, families = best, 0, best.families
    multiple = weight_multiple(families, isinstance(best.rank, tuple), factor)
    for _ in range(_PATH_LENGTH):
        alive = len(_healthy(cv, last.estimates)) == len(last.estimates)
        if factor > 1 and not alive:
            break
        pairs = zip(last.penalties, families, strict=True)
        penalties = [scaled(penalty, multiple) if isinstance(own, Family) else penalty for penalty, own in pairs]
        # A weaker penalty may have room for the components that a stronger one killed.
        search = cv.tried(penalties, last.estimates if alive else spares, step, FROM_DATA if factor < 1 else None)
        last = yield from _labelled(search, families, last.strength * factor)
        helps = last.beats(best, fraction=1e-3) and not best.score - last.score <= cv.slight
        misses = 0 if helps or not alive else misses + 1 + best.beats(last, 2)
        best = last if last.beats(best) else best
        if misses >= patience:
            break
    return best


def _path(cv: Validation, families: Families, rivals: Sequence[list[Estimate]], most: float) -> Search[Candidate]:
    """Walk on from whichever start does best at the top, a tenth of the strength that would crush it."""
    tops = yield from together(
        at_strength(cv, families, min(_explained(cv, own) / 5, most), own, "path") for own in rivals
    )
    top, spares = min(zip(tops, rivals, strict=True), key=lambda pair: pair[0].score)
    best = yield from _walk(cv, top, 1 / _PATH_STEP, "path", 2, spares)
    return (yield from _walk(cv, top, _REFINE_STEP, "path", 1, spares)) if best is top else best


def paths(cv: Validation, rank: Rank, smaller: Candidate | None, grown: Sequence[Estimate]) -> Search[Candidate]:
    """The best point on a path that assumes no order, on one that does, and on one under any learned priors.

    A start that is `grown` from the lower rank competes with the fresh start of the same terms.
    """
    allowed, constants = cv.allowed, cv.constants(rank)
    # Beyond matrices the leading components of the data are a less certain guide.
    searches = [cv.started(constants, own) for own in ([FROM_DATA] + [RANDOM] * (len(allowed) > 2), [SMOOTH])]
    families: list[Families] = [
        [own[0] for own in allowed],
        [next((one for one in own if one is NAMED["smooth"]), own[0]) for own in allowed],
    ]
    learned = [next((one for one in own if isinstance(getattr(one, "kind", None), Prior)), own[0]) for own in allowed]
    if not _same(learned, families[0]):
        searches.append(cv.started(constants, [SMOOTH]))
        families.append(learned)
    if smaller is not None:
        searches.append(cv.started(grown, [FROM_DATA]))
        families.append(smaller.families)
    rivals, most = defaultdict(list), np.inf if smaller is None else _PATH_STEP * smaller.strength
    for own, finished in zip(families, (yield from together(searches)), strict=True):
        rivals[next(index for index, same in enumerate(families) if _same(own, same))].append(
            [one.estimate for one in finished]
        )
    return best_of((yield from together(_path(cv, families[index], own, most) for index, own in rivals.items())))


def _same(first: Families, second: Families) -> bool:
    return all(one is other for one, other in zip(first, second, strict=True))


def refine_strength(cv: Validation, best: Candidate) -> Search[Candidate]:
    walks = [_walk(cv, best, factor, "strength", 1, best.estimates) for factor in (_REFINE_STEP, 1 / _REFINE_STEP)]
    return best_of((yield from together(walks)))


def _preferred(current: Candidate, rivals: Sequence[Candidate], mode: int) -> Candidate:
    """The best on this mode's terms. Order is assumed only where the held-out data shows it."""
    best = best_of([current, *rivals])
    best = best if best.beats(current, _SWITCH_MARGIN) else current
    unordered = next((own for own in (current, *rivals) if not own.families[mode].assumes_order), best)  # type: ignore[union-attr]
    return unordered if best.families[mode].assumes_order and not best.beats(unordered, _SWITCH_MARGIN / 2) else best  # type: ignore[union-attr]


def refine_terms(cv: Validation, best: Candidate) -> Search[Candidate]:
    """Try each mode's other terms, combine the winners, and tune the strength again."""
    first = best
    changes = [(mode, one) for mode, own in enumerate(cv.allowed) for one in own if one is not first.families[mode]]

    def changed(to: dict[int, Family | Penalty]) -> Search[Candidate]:
        families = [to.get(mode, own) for mode, own in enumerate(first.families)]
        fresh = _penalties(cv, families, first.strength, first.estimates)
        penalties = [fresh[mode] if mode in to else own for mode, own in enumerate(first.penalties)]
        return _labelled(cv.tried(penalties, first.estimates, "terms"), families, first.strength)

    if changes and _healthy(cv, first.estimates):
        # The incumbent runs again, so that a rival gains nothing from its extra sweeps.
        best, *rivals = yield from together([changed({}), *(changed(dict([change])) for change in changes)])
        by_mode = defaultdict(list)
        for (mode, _), rival in zip(changes, rivals, strict=True):
            by_mode[mode].append(rival)
        winners = {mode: own for mode in by_mode if (own := _preferred(best, by_mode[mode], mode)) is not best}
        best = best_of(list(winners.values()) or [best])
        if len(winners) > 1:
            merged = yield from changed({mode: own.families[mode] for mode, own in winners.items()})
            best = best if best.beats(merged, _SWITCH_MARGIN) else merged
    return (yield from refine_strength(cv, best))
