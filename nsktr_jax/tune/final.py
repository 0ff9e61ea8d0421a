"""What an estimator gets of a search, and how a family's chosen candidate is fitted on all the samples."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..solve import Finished, Loss, Penalty, Quantile
from ..tensor.compiling import bookkeeping_jit
from ..tensor.devices import on_host
from ..tensor.kernels import Nonlinear
from ..tensor.models import Model, with_rank
from ..tensor.shapes import Offsets
from .batching import Search
from .families import describe
from .family_paths import FamilyValidation
from .stages import Outer
from .task import recentred
from .validation import Candidate, Row

# A fit that only predicts an outer fold stops here.
_ROUGH_SWEEPS, _ROUGH_TOL = 12, 1e-2


class Fitted(NamedTuple):
    """The final fit of one response, which is joint if that has several outputs.

    Parameters
    ----------
    model, offsets : they predict y from the samples less the `centre`, and from the unpenalised columns
    loss : the one that it ended with
    held_out : η from the folds, if there were any
    parts : under learned priors, what is needed to fit each member of the average again
    outer_folds, outer : what runs its search again within each fold, and the result once that has run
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
    outer_folds: Callable[[], Outer] | None = None
    outer: Outer | None = None
    is_lucky: bool = False
    boldness: float = 1.0
    nonlinear: Nonlinear | None = None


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


_recentring = bookkeeping_jit(recentred)


def _recentred(candidate: Candidate, eta: np.ndarray) -> tuple[np.ndarray, float]:
    """The candidate's held-out η, and how far to move the intercept of a fit with this η. Both are for quantiles."""
    validation = candidate.validation
    assert validation.folds is not None
    held_out = validation.held_out(candidate.scores).astype(float)
    tuned = validation.space.driver.columns.has_intercept and not all(validation.settings.fixed_modes)
    if not (tuned and isinstance(validation.response.loss, Quantile)):
        return held_out, 0.0
    tested = validation.folds.test.sum(0) * validation.response.weights
    moved, shift = on_host(_recentring(validation.response, tested, candidate.scores.eta, eta))
    return np.where(np.isnan(held_out), np.nan, moved), float(shift)


def finish(candidate: Candidate) -> Search[Fitted]:
    validation = candidate.validation
    validation.reach("final fit", 0.9)
    end, history = yield from _refitted(candidate)
    held_out, shift = _recentred(candidate, end.eta)
    offsets = np.array(end.offsets, float)
    offsets[..., :1] += shift
    candidate.row["chosen"] = True
    return Fitted(
        validation.space.lift(with_rank(end.model, candidate.setting.rank)),
        offsets=offsets,
        centre=validation.space.centre,
        penalties=validation.penalties(candidate),
        history=history,
        converged=bool(end.converged),
        loss=validation.response.loss,
        held_out=held_out,
        rows=validation.rows,
    )


def predicted(candidate: Candidate) -> Search[tuple[np.ndarray, np.ndarray]]:
    """About the η that `finish` would give all the samples, those of no weight too; and the held-out η."""
    validation = candidate.validation
    limits = {"max_sweeps": min(_ROUGH_SWEEPS, validation.settings.max_sweeps), "tol": _ROUGH_TOL}
    origin = min(candidate.origins, key=lambda found: np.nan_to_num(np.asarray(found.objective), nan=np.inf))
    [found] = yield validation.fits(candidate.setting, [validation.whole_response], [origin], **limits)
    eta = on_host(found.estimate.eta)
    held_out, shift = _recentred(candidate, eta)
    return eta + np.float64(shift), held_out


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
