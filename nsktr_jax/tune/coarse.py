"""A coarse copy of large samples, or of long smooth modes, to tune on, and the way back to full size."""

import math
from collections.abc import Sequence

import numpy as np

from ..tensor.basis import Basis, coarse_basis, halved
from ..tensor.models import Model
from ..tensor.shapes import Matrix
from .batching import Search
from .family_paths import FamilyValidation
from .refinement import refine_strength
from .study import Study
from .validation import Candidate, is_large

# About how many numbers the copy has.
_TARGET = 2**24
_SHORTEST = 16
# A smooth mode is halved to no less than this, while it keeps this part of the variance of so many fibres.
_SHORTEST_SMOOTH, _KEPT, _FIBRES = 24, 0.9, 1024


def _is_smooth(fibres: Matrix, length: int) -> bool:
    """Whether the means of so many runs keep nearly all that varies along the mode."""
    fibres = np.asarray(fibres)[:: math.ceil(len(fibres) / _FIBRES)].astype(float)
    fibres -= fibres.mean(1, keepdims=True)
    means = fibres @ coarse_basis(fibres.shape[1:], [length], float).matrices[0]
    return (means**2).sum() > _KEPT * (fibres**2).sum()


def coarse_shape(study: Study) -> tuple[int, ...]:
    """The shape to tune at. A fixed mode keeps its length, since its weights are for that length."""
    count, shape = len(study.weights), list(study.driver.shape)
    settings, fixed = study.settings, study.settings.fixed_modes
    # A vector has no rank or start to settle, and other searches and criteria are asked for to judge the entries.
    is_usual = len(shape) > 1 and (settings.method, settings.criterion) == ("path", "cv")
    long = [mode for mode, length in enumerate(shape) if length >= 4 * _SHORTEST_SMOOTH and not fixed[mode]]
    for mode in long if is_usual else ():
        halvings = range(int(math.log2(shape[mode] / _SHORTEST_SMOOTH)), 0, -1)
        lengths = (math.ceil(shape[mode] / 2**times) for times in halvings)
        shape[mode] = next((length for length in lengths if _is_smooth(study.survey.fibres[mode], length)), shape[mode])
    if not is_large(count, study.driver.shape):
        return tuple(shape)
    return halved(shape, _TARGET / count, _SHORTEST, np.flatnonzero(fixed).tolist())


def _expanded(model: Model, basis: Basis, smooth: Sequence[bool]) -> Model:
    """The steps between runs would count as roughness, so a smooth mode joins the runs' centres instead."""
    matrices = list(basis.matrices)
    for mode in np.flatnonzero(smooth).tolist():
        runs, rows = matrices[mode], np.arange(len(matrices[mode]))
        matrices[mode] = np.stack(
            [np.interp(rows, rows @ runs**2, unit) for unit in np.diag(runs.max(0))], 1, dtype=runs.dtype
        )
    return Basis(tuple(matrices)).lift(model._with_blocks([np.asarray(block) for block in model._blocks]))


def explains_something(best: Candidate) -> bool:
    """Whether the coarse fit clearly beats a constant. If not, the signal may lie in what was projected out."""
    return best.scores.beats(best.validation.scored([found.eta for found in best.validation.constants(1)]), 2)


def at_full_size(full: FamilyValidation, best: Candidate) -> Search[Candidate]:
    """Keep the coarse search's rank and terms, and settle the strength on the samples themselves."""
    coarse, (rank, strength, penalties, families) = best.validation, best.setting
    assert isinstance(coarse, FamilyValidation) and coarse.space.basis is not None
    full = full.varied(response=coarse.response, softening=coarse.softening)
    full.reach("at full size", 0.8)
    full.rows.extend(row | {"step": f"coarse {row['step']}"} for row in coarse.rows)
    smooth = [bool(np.any(penalty.smooth)) for penalty in penalties]
    origins = [found._replace(model=_expanded(found.model, coarse.space.basis, smooth)) for found in best.estimates]
    if not families:
        return (yield from full.tried(best.setting, origins, "fixed"))
    # A learned prior is for one length, so each family gives way to its twin at full size.
    modes = zip(families, coarse.allowed, full.allowed, strict=True)
    twins = [large[small.index(family)] for family, small, large in modes]
    return (
        yield from refine_strength(
            (yield from full.tried(full.setting_at(rank, twins, strength, origins), origins, "strength"))
        )
    )
