"""The search: which bases each response is tuned in, and which of their fits wins.

Priors are cheap and go first, on every mode that does not need its own entries. The families of sparse and
piecewise-constant terms run on the samples themselves, if they were asked for or may win.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..solve import Prior, Response, Stage
from ..solve.losses import Squared
from ..tensor.basis import coarse_basis
from ..tensor.models import with_rank
from ..tensor.outputs import raised
from . import coarse
from .batching import Search, complete, together
from .climb import at_rank, climb
from .family_paths import FamilyValidation
from .final import Fitted, finish, fit_untuned, predicted
from .folds import Folds
from .nested import repeated
from .other_searches import GreedyValidation, refine_by_gradient
from .pilot import with_pilot
from .priors.screening import Evidence, families_may_win
from .refinement import refine_terms
from .scores import Scores
from .settings import Settings
from .spaces import Space, projected
from .study import Study
from .task import unit_of
from .under_priors import under_priors
from .validation import Candidate, is_large

# Its priors were chosen on the folds that score it, so a fit under them must win by this many standard errors.
_PRIORS_MARGIN = 1.0
# The most numbers in a projection that leaves some modes as they are.
_PARTLY_PROJECTED = 2**26


class _Plan(NamedTuple):
    """What the priors gave a response: a fit, and the priors that its families may use, for a shape of the samples."""

    fitted: Fitted | None = None
    needs_families: bool = True
    offered: Callable[[tuple[int, ...]], Sequence[Prior | None]] = lambda shape: ()


def _has_signal(study: Study, response: Response) -> bool:
    y = response.y[..., response.weights > 0]
    return bool(np.ptp(y, axis=-1).any() if study.driver.columns.has_intercept else y.any())


def _tuned(validation: FamilyValidation) -> Search[Candidate]:
    """The candidate with the best held-out loss."""
    settings = validation.settings
    validation = validation.adapted(0.0)
    best = yield from climb(validation)
    if validation.adapts_loss:
        # Only after that first fit is the scale of the noise known.
        validation = validation.adapted(validation.held_out(best.scores))
        validation.rows.clear()
        best = yield from at_rank(validation, best.setting.rank)
    if all(settings.fixed_modes) or settings.method == "greedy":
        return best
    validation.reach("choosing each mode's terms", 0.65)
    best = yield from refine_terms(validation, best)
    if settings.method == "gradient":
        validation.reach("following the gradient", 0.8)
        best = yield from refine_by_gradient(best)
    return best


def _finished(study: Study, best: Candidate, full: FamilyValidation | None = None) -> Search[Fitted]:
    """The final fit of a candidate, which is carried over to the `full` samples if it is of their coarse copy."""
    settings, has_learned = best.validation.settings, best.validation.has_learned(best.scores)

    def carried(found: Candidate, full: FamilyValidation | None) -> Search[Candidate]:
        return found if full is None else (yield from coarse.at_full_size(full, found))

    def repeat(weights: np.ndarray, folds: Folds) -> Search[tuple[np.ndarray, np.ndarray]]:
        inner = best.validation.within(weights, folds, kept=best.setting.families if has_learned else ())
        found = (
            yield from at_rank(inner, best.setting.rank)
            if has_learned and not all(settings.fixed_modes)
            else climb(inner)
        )
        found = yield from carried(found, full and full.within(weights, folds))
        return (yield from predicted(found))

    fitted = yield from finish((yield from carried(best, full)))
    outer_folds = functools.partial(repeated, study, best.validation.response, repeat)
    return fitted._replace(outer_folds=outer_folds, is_lucky=not has_learned)


def _evidence(best: Candidate) -> Evidence:
    validation, rank = best.validation, best.setting.rank
    assert validation.folds is not None
    return Evidence(
        response=validation.whole_response,
        folds=validation.folds,
        classes=validation.classes,
        basis_shape=validation.space.driver.shape,
        models=[validation.space.lift(with_rank(found.model, rank)) for found in best.estimates],
        low_rank=best.scores,
        full_rank=None,
        best=best.scores,
        constant=validation.constant_scores,
    )


def _with_priors(study: Study, response: Response) -> Search[_Plan]:
    settings, order = study.settings, len(study.driver.shape)
    modes, asked = settings.modes_with("auto", "learned"), bool(settings.modes_with("learned"))
    if study.folds is None or not modes or settings.method == "greedy" or not _has_signal(study, response):
        return _Plan()
    if study.survey.is_white and not asked:
        return _Plan()
    uncut = [mode for mode in range(order) if mode not in modes or settings.nonneg[mode]]
    if not uncut and settings.method == "path" and float(study.survey.size):
        fitted, evidence = under_priors(study, response)
        return _Plan(fitted, bool(settings.modes_with("auto")) and families_may_win(study.driver, evidence))
    study.driver.hooks.stage = Stage("choosing each mode's prior", 0.05)
    study.driver.hooks.tell()
    best = study.chosen_priors(response)
    if not (asked or best.is_clear):
        return _Plan()
    offered = functools.partial(study.priors, best.kinds)
    if (
        len(uncut) == order
        or not study.survey.size
        or len(study.weights) * math.prod(study.lengths(uncut)) > _PARTLY_PROJECTED
    ):
        return _Plan(offered=offered)
    space, offers = study.in_basis(best.kinds, uncut=uncut), offered(study.driver.shape)
    # A climb always tries rank 2, so rank 1 shares its program.
    space = space._replace(driver=dataclasses.replace(space.driver, headroom=min(settings.headroom, 2)))
    found = yield from _tuned(
        FamilyValidation(space, response, study.folds, settings, [], classes=study.has_classes, offered=offers)
    )
    needs_families = bool(set(settings.modes_with("auto")) - set(uncut)) and families_may_win(
        study.driver, _evidence(found)
    )
    return _Plan((yield from _finished(study, found)), needs_families=needs_families, offered=offered)


def _with_families(study: Study, settings: Settings, planned: Sequence[tuple[Response, _Plan]]) -> list[Fitted]:
    """The fits of responses that are alike, which share the passes over X."""
    folds, shape, count = study.folds, study.driver.shape, len(study.weights)
    width = len(planned) * (3 if folds is None else 2 * min(len(folds.train), 5))
    driver = dataclasses.replace(study.driver, width=width, headroom=settings.headroom)
    kind = GreedyValidation if settings.method == "greedy" else FamilyValidation
    if is_large(count, shape):
        study.announce()
    small = shape if kind is GreedyValidation or folds is None else coarse.coarse_shape(study)
    copy = None if small == shape else projected(driver, coarse_basis(shape, small, driver.dtype))
    at_one_rank = Space(dataclasses.replace(driver, headroom=0, draws=False))

    def fitted(response: Response, plan: _Plan) -> Search[Fitted]:
        def validation(space: Space) -> FamilyValidation:
            offered = plan.offered(space.driver.shape)
            return kind(space, response, folds, settings, [], classes=study.has_classes, offered=offered)

        if folds is None or not _has_signal(study, response):
            return (yield from fit_untuned(validation(Space(driver))))
        best = yield from _tuned(validation(copy or Space(driver)))
        if copy is not None and coarse.explains_something(best):
            return (yield from _finished(study, best, validation(at_one_rank)))
        if copy is not None:
            best = yield from _tuned(validation(Space(driver)))
        return (yield from _finished(study, best))

    return complete(together(itertools.starmap(fitted, planned)))


def judge_of(study: Study, response: Response) -> FamilyValidation:
    """It scores in a unit in which a squared loss cannot overflow."""
    unit = float(unit_of(response).max())
    scaled = response._replace(y=(response.y / np.float64(unit)).astype(response.y.dtype))
    return FamilyValidation(
        Space(study.driver), scaled, study.folds, study.settings, [], classes=study.has_classes, unit=unit
    )


def scores_of(study: Study, response: Response, held_out: np.ndarray) -> Scores:
    judge = judge_of(study, response)
    return judge.scored([np.nan_to_num(held_out / np.float64(judge.unit)).astype(study.driver.dtype)])


def _with_rows_of(winner: Fitted, loser: Fitted) -> Fitted:
    return winner._replace(rows=[*(row | {"chosen": False} for row in loser.rows), *winner.rows])


def _with_free_classes(study: Study, response: Response) -> Fitted:
    """Any factors of classes can be raised to nonnegative ones that predict the same, so they are fitted freely.

    Under the constraint, ADMM would creep along the direction that all classes share.
    """
    nonneg = tuple(flag and mode != study.driver.output_mode for mode, flag in enumerate(study.settings.nonneg))
    [found] = search(dataclasses.replace(study, settings=study.settings._replace(nonneg=nonneg)), [response])
    return found._replace(model=raised(found.model, study.driver.shape))


def search(study: Study, responses: Sequence[Response]) -> list[Fitted]:
    """Tune and fit responses of one shape and loss, each by itself."""
    mode, quadratic = study.driver.output_mode, study.settings.modes_with("auto", "learned", "ridge", "smooth")
    if responses[0].loss._couples_outputs and study.settings.nonneg[mode] and mode in quadratic:
        return [_with_free_classes(study, response) for response in responses]
    plans = [complete(_with_priors(study, response)) for response in responses]
    rivalled, settings = [index for index, plan in enumerate(plans) if plan.needs_families], study.settings
    if len(responses) == 1 and plans[0].fitted is None and isinstance(responses[0].loss, Squared):
        settings = with_pilot(study, responses[0])
    results = {index: plan.fitted for index, plan in enumerate(plans) if plan.fitted is not None}
    if not rivalled:
        return list(results.values())
    rivals = _with_families(study, settings, [(responses[index], plans[index]) for index in rivalled])
    for index, rival in zip(rivalled, rivals, strict=True):
        if (first := results.get(index)) is not None:
            response = responses[index]._replace(loss=rival.loss)
            ours, theirs = (scores_of(study, response, fit.held_out) for fit in (first, rival))  # type: ignore[arg-type]
            # Which of two fits of noise wins is luck too, so the same one always stands for both in the outer folds.
            rival = rival._replace(outer_folds=first.outer_folds) if rival.is_lucky else rival
            rival = _with_rows_of(first, rival) if ours.beats(theirs, _PRIORS_MARGIN) else _with_rows_of(rival, first)
        results[index] = rival
    return [results[index] for index in range(len(responses))]
