"""From the chosen candidates to a model of the samples: fit them on all the samples, lift them, and add them up."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..solve import Estimate, Finished, Loss, Penalty, Quantile
from ..tensor.decomposition import Frame, heaviest_first
from ..tensor.devices import on_host
from ..tensor.kernels import Nonlinear
from ..tensor.models import Kruskal, Model, rank_of, with_rank
from ..tensor.shapes import Offsets
from .average import Average, Mixing
from .batching import Search, together
from .compression import Compressed, compressed
from .families import describe, weight_columns
from .family_paths import FamilyValidation
from .folds import Folds
from .priors.shrinkage import ShrinkageValidation
from .scores import Scores
from .spaces import Space
from .study import Study
from .validation import Candidate, Row, Validation

# A fit that only predicts an outer fold stops here.
_ROUGH_SWEEPS, _ROUGH_TOL = 12, 1e-2

# Given an outer fold's training weights and the folds within them, η for all the samples.
Repeat = Callable[[np.ndarray, Folds], Search[np.ndarray]]


class Fitted(NamedTuple):
    """The final fit of one response, which is joint if that has several outputs.

    Parameters
    ----------
    model, offsets : they predict y from the samples less the `centre`, and from the unpenalised columns
    loss : the one that it ended with
    held_out : η from the folds, if there were any
    parts : under learned priors, what is needed to fit each member of the average again
    repeat : if anything was tuned, tunes it again on an outer fold
    is_lucky : whether luck may explain all that a family gained over a constant
    boldness : how many times as widely its η spreads as that of the outer folds, if more
    nonlinear : what kernels add to the η of all its outputs
    """

    model: Model
    offsets: Offsets
    centre: np.ndarray | None
    penalties: list[Penalty]
    history: np.ndarray
    converged: bool
    loss: Loss
    held_out: np.ndarray | None
    rows: list[Row]
    parts: Sequence[dict[str, Any]] = ()
    repeat: Repeat | None = None
    is_lucky: bool = False
    boldness: float = 1.0
    nonlinear: Nonlinear | None = None


def mixed(array: np.ndarray, mixing: Mixing, axis: int = 0) -> np.ndarray:
    """An array that has output after output along this axis, with the outputs mixed."""
    split = array.reshape(*array.shape[:axis], len(mixing), -1)
    return (mixing.T @ split).reshape(array.shape)


def summed(
    spaces: Sequence[Space], tensors: Sequence[np.ndarray], mixings: Sequence[Mixing], frame: Frame
) -> np.ndarray:
    """The joint tensor in the frame that is the sum of these spaces' tensors, with their outputs mixed."""
    parts = zip(tensors, mixings, spaces, strict=True)
    return frame.total([mixed(tensor, mixing, space.output_mode) for tensor, mixing, space in parts])


def _converged(candidate: Candidate, first: Finished) -> Search[Finished]:
    validation, origin = candidate.validation, first.estimate
    limits = {"max_sweeps": validation.settings.max_sweeps, "tol": validation.final_tol(origin)}
    [end] = yield validation.fits(candidate.setting, [validation.response], [origin], **limits)
    if not np.isfinite(end.estimate.objective):
        raise ValueError(
            f"The fit with {describe(validation.penalties(candidate))} overflowed. "
            "Scale X and y nearer to 1, or enable float64 in JAX."
        )
    # Until now a quantile loss was rounded off, so its objective was another.
    earlier = () if isinstance(validation.response.loss, Quantile) else (first.history,)
    return Finished(on_host(end.estimate), np.concatenate([*earlier, end.history]))


def _refitted(candidate: Candidate) -> Search[Finished]:
    return (yield from _converged(candidate, (yield from candidate.validation.on_all_samples(candidate))))


def _recentred(validation: Validation, eta: np.ndarray, held_out: np.ndarray) -> tuple[float, np.ndarray]:
    """How far to move a tuned quantile fit's intercept, to where the held-out residuals put it, and the held-out η.

    Training residuals are too small, which draws any quantile but the median towards the middle.
    """
    y, weights, loss = validation.response
    tuned = validation.space.driver.columns.has_intercept and not all(validation.settings.fixed_modes)
    if not (tuned and isinstance(loss, Quantile) and loss.quantile != 0.5):
        return 0.0, held_out
    rows = (weights > 0) & np.isfinite(held_out)
    residuals, level = (y - held_out)[rows], float(loss.quantile)
    held_out = held_out + np.quantile(residuals, level, weights=weights[rows], method="inverted_cdf")
    return np.average((held_out - eta)[rows], weights=weights[rows]), held_out


def _total(average: Average, groups: Sequence[Sequence[Estimate]], name: str) -> np.ndarray:
    """The average's η or offsets, where each member is the mean of its group of estimates."""
    means = (np.mean([getattr(estimate, name) for estimate in group], 0, float) for group in groups)
    return np.sum([mixed(mean, member.mixing) for mean, member in zip(means, average.members, strict=True)], 0)


def _averaged_folds(average: Average) -> list[int]:
    """A lone fold steadies nothing."""
    folds = average.members[0].candidate.validation.complete_folds
    return folds if len(folds) > 1 else []


def _halves(average: Average, finals: Sequence[Estimate]) -> list[list[Estimate]]:
    """The estimates that each member of a sum is the mean of.

    The folds' mean is steadier, and the fit of all the samples knows more. They get half each.
    """
    folds = _averaged_folds(average)
    by_member = on_host([[member.candidate.estimates[fold] for fold in folds] for member in average.members])
    return [[found] * max(1, len(group)) + group for found, group in zip(finals, by_member, strict=True)]


def _is_sum(average: Average) -> bool:
    return len(average.members) > 1 or average.members[0].candidate.validation.is_full_rank


def _lifted_sum(study: Study, judge: Validation, average: Average, finals: Sequence[Estimate]) -> Compressed:
    candidates, mixings, _ = zip(*average.members, strict=True)
    spaces = [candidate.validation.space for candidate in candidates]
    frame, by_member = Frame([space.basis for space in spaces]), on_host([one.estimates for one in candidates])
    *folds, final = (
        summed(spaces, [space.tensor(found.model) for space, found in zip(spaces, group, strict=True)], mixings, frame)
        for group in (*zip(*by_member, strict=True), finals)
    )
    if steadying := [folds[fold] for fold in _averaged_folds(average)]:
        final = (final + np.mean(steadying, 0)) / 2
    return compressed(study, judge, frame, [*folds, final], average.scores)


def _lifted(
    study: Study | None, judge: Validation, average: Average, finals: Sequence[Estimate]
) -> tuple[Model, np.ndarray, np.ndarray, Scores]:
    """The model, the offsets and the η of the training samples, in the user's units, and the held-out scores."""
    (first, mixing, _), unit = average.members[0], judge.unit
    space, groups = first.validation.space, [list(finals)]
    if study is not None and _is_sum(average):
        (model, scores, shift), groups = _lifted_sum(study, judge, average, finals), _halves(average, finals)
        mixing = np.eye(len(mixing))
    else:
        model, scores, shift = space.lift(with_rank(finals[0].model, first.setting.rank)), average.scores, 0.0  # type: ignore[assignment]
    if isinstance(judge, ShrinkageValidation):
        factors = list(model.factors)
        factors[space.output_mode] = mixed(factors[space.output_mode], unit * mixing)
        model = model._with_factors(factors)
        model = heaviest_first(model) if isinstance(model, Kruskal) else model
    return model, unit * _total(average, groups, "offsets"), unit * (_total(average, groups, "eta") + shift), scores


def _part(candidate: Candidate, mixing: Mixing, share: float) -> dict[str, Any]:
    validation, (rank, strength, *_) = candidate.validation, candidate.setting
    return {
        "rank": 0 if validation.is_full_rank else rank,
        "multinomial": validation.is_likelihood,
        "strength": strength,
        "kinds": [prior.kind for prior in validation.space.priors],  # type: ignore[union-attr]
        "share": float(share),
        "mixing": mixing,
    }


def finish(average: Average, judge: Validation, study: Study | None = None) -> Search[Fitted]:
    """`judge` is what scored the average. One that is more than a low-rank model needs the study."""
    judge.reach("final fit", 0.9)
    finals = yield from together(_refitted(member.candidate) for member in average.members)
    heaviest = int(np.argmax([member.share for member in average.members]))
    leader, unit, ranks = average.members[heaviest].candidate, judge.unit, judge.settings.ranks
    model, offsets, eta, scores = _lifted(study, judge, average, [final.estimate for final in finals])
    shift, held_out = _recentred(judge, eta, unit * judge.held_out(scores).astype(float))
    if judge.space.driver.columns.has_intercept:
        offsets[..., 0] += (unit * average.offset + shift).reshape(offsets.shape[:-1])
    penalties, parts = leader.validation.penalties(leader), []
    if isinstance(judge, ShrinkageValidation):
        model = with_rank(model, ranks[0]) if len(ranks) == 1 else model
        row = leader.validation.row_of(leader.setting, scores, "final")
        judge.rows.append(row | {"rank": rank_of(model), "chosen": True} | weight_columns(penalties))
        parts = [_part(*member) | {"is_cut": scores is not average.scores} for member in average.members]
    else:
        leader.row["chosen"] = True
    return Fitted(
        model,
        offsets=offsets,
        centre=judge.space.centre,
        penalties=penalties,
        history=finals[heaviest].history * unit**2,
        converged=all(final.estimate.converged for final in finals),
        loss=judge.response.loss,
        held_out=held_out,
        rows=judge.rows,
        parts=parts,
    )


def _roughly_refitted(candidate: Candidate) -> Search[Estimate]:
    validation = candidate.validation
    limits = {"max_sweeps": min(_ROUGH_SWEEPS, validation.settings.max_sweeps), "tol": _ROUGH_TOL}
    origin = min(candidate.origins, key=lambda found: np.nan_to_num(np.asarray(found.objective), nan=np.inf))
    [found] = yield validation.fits(candidate.setting, [validation.whole_response], [origin], **limits)
    return on_host(found.estimate)


def predicted(average: Average, judge: Validation) -> Search[np.ndarray]:
    """About the η that `finish` would give all the samples, those of no weight too, without making a model."""
    finals = yield from together(_roughly_refitted(member.candidate) for member in average.members)
    eta = judge.unit * _total(average, _halves(average, finals) if _is_sum(average) else [finals], "eta")
    shift, _ = _recentred(judge, eta, judge.unit * judge.held_out(average.scores).astype(float))
    offset = (judge.unit * average.offset + shift) * judge.space.driver.columns.has_intercept
    return eta + offset.reshape(*eta.shape[:-1], 1)


def fit_untuned(validation: FamilyValidation) -> Search[Fitted]:
    """Fit a given rank and penalty, with no folds."""
    validation, rank = validation.adapted(0.0), validation.settings.ranks[0]
    validation.reach("warming up", 0.1)
    [estimate] = yield from validation.best_starts(rank, [validation.whole_response])
    validation.reach("final fit", 0.6)
    first, validation = Finished(estimate, np.zeros(0, estimate.eta.dtype)), validation.adapted(estimate.eta)
    candidate = Candidate(validation, validation.fixed_setting(rank), [estimate], scores=None, row={})  # type: ignore[arg-type]
    end, history = yield from (_refitted(candidate) if validation.adapts_loss else _converged(candidate, first))
    return Fitted(
        end.model,
        offsets=end.offsets,
        centre=None,
        penalties=validation.penalties(candidate),
        history=history,
        converged=bool(end.converged),
        loss=validation.response.loss,
        held_out=None,
        rows=[],
    )
