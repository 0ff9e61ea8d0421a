"""From the chosen candidates to a model of the samples: fit them on all the samples, lift them, and add them up."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..solve import Estimate, Finished, Loss, Penalty, Quantile
from ..tensor.decomposition import Frame, heaviest_first
from ..tensor.devices import on_host
from ..tensor.models import Kruskal, Model, rank_of, with_rank
from ..tensor.shapes import Offsets
from .average import Average, Mixing, alone
from .batching import Search, together
from .families import describe, weight_columns
from .family_paths import FamilyValidation
from .priors.shrinkage import ShrinkageValidation
from .spaces import Space
from .validation import Candidate, Row, Validation


class Fitted(NamedTuple):
    """The final fit of one response, which is joint if that has several outputs.

    Parameters
    ----------
    model, offsets : they predict y from the samples less the `centre`, and from the unpenalised columns
    loss : the one that it ended with
    held_out : η from the folds, if there were any
    parts : under learned priors, what is needed to fit each member of the average again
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


def mixed(array: np.ndarray, mixing: Mixing, axis: int = 0) -> np.ndarray:
    """An array that has output after output along this axis, with the outputs mixed."""
    split = array.reshape(*array.shape[:axis], len(mixing), -1)
    return (mixing.T @ split).reshape(array.shape)


def summed(spaces: Sequence[Space], tensors: Sequence[np.ndarray], mixings: Sequence[Mixing], frame: Frame) -> Kruskal:
    """The joint model of the samples that is the sum of these spaces' tensors, with their outputs mixed."""
    parts = zip(tensors, mixings, spaces, strict=True)
    return heaviest_first(frame.total([mixed(tensor, mixing, space.output_mode) for tensor, mixing, space in parts]))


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


def _lifted(average: Average, finals: Sequence[Estimate], unit: float) -> tuple[Model, np.ndarray, np.ndarray]:
    """The model, the offsets, and the η of the training samples, in the user's units."""
    (candidates, mixings, _), first = zip(*average.members, strict=True), average.members[0].candidate
    spaces, mixings = [candidate.validation.space for candidate in candidates], [unit * mixing for mixing in mixings]
    is_sum = len(finals) > 1 or first.validation.is_full_rank
    # In a sum, the folds' mean is steadier, and the fit of all the samples knows more. They get half each.
    estimates = [
        [final] * len(folds) + on_host(folds) if is_sum and len(folds := candidate.estimates) > 1 else [final]
        for candidate, final in zip(candidates, finals, strict=True)
    ]

    def total(name: str) -> np.ndarray:
        means = (np.mean([getattr(estimate, name) for estimate in group], 0, float) for group in estimates)
        return np.sum(list(map(mixed, means, mixings)), 0)

    if is_sum:
        tensors = [
            np.mean([space.tensor(found.model) for found in group], 0)
            for space, group in zip(spaces, estimates, strict=True)
        ]
        model: Model = summed(spaces, tensors, mixings, Frame([space.basis for space in spaces]))  # type: ignore[misc]
    else:
        model = spaces[0].lift(with_rank(finals[0].model, first.setting.rank))
    if not is_sum and isinstance(first.validation, ShrinkageValidation):
        factors = list(model.factors)
        factors[spaces[0].output_mode] = mixed(factors[spaces[0].output_mode], mixings[0])
        model = model._with_factors(factors)
        model = heaviest_first(model) if isinstance(model, Kruskal) else model
    return model, total("offsets"), total("eta")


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


def finish(average: Average, judge: Validation) -> Search[Fitted]:
    """`judge` is what scored the average."""
    judge.reach("final fit", 0.9)
    finals = yield from together(_refitted(member.candidate) for member in average.members)
    heaviest = int(np.argmax([member.share for member in average.members]))
    leader, unit, ranks = average.members[heaviest].candidate, judge.unit, judge.settings.ranks
    model, offsets, eta = _lifted(average, [final.estimate for final in finals], unit)
    shift, held_out = _recentred(judge, eta, unit * judge.held_out(average.scores).astype(float))
    if judge.space.driver.columns.has_intercept:
        offsets[..., 0] += (unit * average.offset + shift).reshape(offsets.shape[:-1])
    penalties, parts = leader.validation.penalties(leader), []
    if isinstance(judge, ShrinkageValidation):
        model = with_rank(model, ranks[0]) if len(ranks) == 1 else model
        row = leader.validation.row_of(leader.setting, average.scores, "final")
        judge.rows.append(row | {"rank": rank_of(model), "chosen": True} | weight_columns(penalties))
        parts = [_part(*member) for member in average.members]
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


def finish_alone(best: Candidate) -> Search[Fitted]:
    return finish(alone(best), best.validation)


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
