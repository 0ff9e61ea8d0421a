"""The last stage of an estimator's search: it averages the linear fit with kernels, on the same folds.

Each outer fold runs it again, after its own linear search.
"""

import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ...solve import Response, Stage
from ...tensor.compiling import quick_jit
from ...tensor.decomposition import dense
from ...tensor.devices import on_host
from ...tensor.kernels import Nonlinear
from ...tensor.outputs import output_models
from ...tensor.shapes import Batch, Matrix
from ..final import Fitted
from ..nested import within_outer_folds
from ..scores import BEYOND_LUCK, Scores, is_beyond_luck
from ..search import judge_of, scores_of
from ..study import Study
from ..validation import Row, Setting, Validation
from . import candidates, shares
from .candidates import KernelSearch, Rival
from .ridges import STRENGTHS

# The average must lead the linear model by so many standard errors.
_MARGIN = 2.0
_UNDER_PRIORS = "the priors' coordinates"

# For the priors' coordinates (True) and the standardised ones (False), how often to learn the metric, if that is set.
Tried = Mapping[bool, int | None]


class _Average(NamedTuple):
    """The kernels that were tried, and their shares, which are all zero unless they earn them.

    `held_out` and `predicted` are the average's η from the folds and from all the samples, in the units of y.
    """

    search: KernelSearch
    judge: Validation
    rivals: list[Rival]
    shares: np.ndarray
    held_out: np.ndarray
    predicted: np.ndarray
    has_learned: bool

    @property
    def kept(self) -> float:
        """The linear model's weight. A kernel that is added to it takes nothing from it."""
        return max(0.0, 1 - float(self.shares @ [not rival.is_added for rival in self.rivals]))


@quick_jit
def _products(X: Batch, coef: Matrix) -> Matrix:
    return X.reshape(len(X), -1).astype(coef.dtype) @ coef


def _flat_coef(study: Study, fitted: Fitted) -> np.ndarray:
    return np.stack([dense(model).ravel() for model in output_models(fitted.model, study.driver.shape)], 1)


def _predicted(study: Study, fitted: Fitted) -> np.ndarray:
    """The linear fit's η of its own samples."""
    driver, coef = study.driver, _flat_coef(study, fitted)
    eta = on_host(driver.samples.map(_products, coef.astype(driver.dtype)))
    eta = eta - (0 if fitted.centre is None else fitted.centre.ravel() @ coef)
    constant = fitted.offsets @ driver.columns.matrix.T
    return eta.T.reshape(constant.shape) + constant


def _rivals(study: Study, response: Response, search: KernelSearch, tried: Tried | None) -> Iterator[Rival]:
    settings = study.settings
    has_priors = settings.modes_with("learned") or (settings.modes_with("auto") and not study.survey.is_white)
    if tried is None:
        tried = dict.fromkeys((False, True) if has_priors else (False,))
    for uses_priors, rounds in tried.items():
        if uses_priors:
            where = candidates.in_basis(study, study.chosen_priors(response).kinds, _UNDER_PRIORS)
        else:
            where = candidates.standardised(study)
        yield from (rival for rival in search.rivals(where, rounds) if np.isfinite(rival.held_out).all())


def _economy(average: _Average) -> Tried | None:
    """What the outer folds try: only what got a share, if the search has learned beyond luck, or else all."""
    if not average.has_learned:
        return None
    members = [rival.fit for rival, share in zip(average.rivals, average.shares, strict=True) if share]
    return {fit.coordinates.name == _UNDER_PRIORS: fit.rounds for fit in sorted(members, key=lambda fit: fit.rounds)}


def _averaged(
    study: Study, response: Response, held_out: np.ndarray, predicted: np.ndarray, tried: Tried | None = None
) -> _Average:
    """Given the linear model's η from the study's folds, or NaN, and from all its samples."""
    judge = judge_of(study, response)
    linear = (np.where(np.isnan(held_out), predicted, held_out) / judge.unit).astype(study.driver.dtype)
    search = KernelSearch(study, judge, linear)
    rivals = list(_rivals(study, response, search, tried))

    # The linear model comes first, which wins it any tie, and fills the table up to one size.
    spare = [linear] * (candidates.MOST_CANDIDATES - len(rivals))
    etas = np.stack([linear, *(rival.held_out for rival in rivals), *spare])
    found = on_host(shares.greedy_shares(judge.response, search.tested, etas))
    eta = np.tensordot(found, etas, 1)

    def scored(eta: np.ndarray) -> Scores:
        # Few groups would leave a gain no standard error to speak of, so each sample counts by itself.
        everyone = np.arange(len(search.tested), dtype=np.int32)
        return judge.varied(folds=search.folds._replace(groups=everyone)).scored([eta])

    ours, theirs, constant = scored(eta), scored(linear), scored(judge.constant_scores.eta)
    is_earned = ours.beats(theirs, _MARGIN) and ours.beats(constant, BEYOND_LUCK)
    weights = found[1 : len(rivals) + 1].astype(float) * is_earned
    has_learned = bool(is_beyond_luck(judge.scored([eta if is_earned else linear]), judge.constant_scores))
    average = _Average(search, judge, rivals, weights, held_out, predicted, has_learned)
    if not is_earned:
        return average
    of_kernels = sum(weight * rival.predicted for rival, weight in zip(rivals, weights, strict=True) if weight)
    return average._replace(
        held_out=np.where(np.isnan(held_out), np.nan, judge.unit * eta.astype(float)),
        predicted=average.kept * predicted + judge.unit * of_kernels,
    )


def _on_outer_folds(study: Study, response: Response, fitted: Fitted, tried: Tried | None) -> np.ndarray:
    assert study.folds is not None and fitted.outer is not None
    etas = []
    for (weights, folds), predicted, held_out in zip(within_outer_folds(study, response), *fitted.outer, strict=True):
        study.driver.hooks.tell()
        inner = study.within(weights, folds)
        etas.append(_averaged(inner, response._replace(weights=weights), held_out, predicted, tried).predicted)
    return study.folds.pooled(np.stack(etas))


def _slopes(study: Study, search: KernelSearch, rival: Rival) -> list[np.ndarray]:
    basis, found = rival.fit.coordinates.basis, []
    for mode, (values, vectors) in enumerate(search.spectra(rival, -1)):
        if basis is not None:
            vectors = basis.matrices[mode] @ vectors.astype(float) * on_host(study.survey.fibres[mode]).std(0)[:, None]
        slopes = np.sqrt(vectors**2 @ values)
        found.append(slopes / (slopes.max() or 1))
    return found


def _rows(average: _Average) -> list[Row]:
    judge, rows = average.judge, []
    for rival, share in zip(average.rivals, average.shares, strict=True):
        row = judge.row_of(Setting(0, STRENGTHS[rival.strength]), judge.scored([rival.held_out]), "kernel")
        rows.append(row | {"terms": rival.description, "share": share})
    return rows


def _with_members(study: Study, fitted: Fitted, average: _Average, share: float) -> Fitted:
    """The tensor stays as it is, and g takes back all but the part of it that is kept."""
    pairs = zip(average.rivals, average.shares, strict=True)
    members = [(rival, weight * average.judge.unit) for rival, weight in pairs if weight]
    groups = itertools.groupby(members, lambda member: id(member[0].fit.metrics))
    expansions = [average.search.expansion([*group]) for _, group in groups]
    slopes = _slopes(study, average.search, candidates.best_rival([rival for rival, _ in members]))

    centre = on_host(study.survey.mean).astype(float)
    tilt = (average.kept - 1) * _flat_coef(study, fitted)
    offsets = np.sum([weight * rival.chosen(rival.fit.paths[-1].offsets) for rival, weight in members], 0, float)
    offsets[:, 0] += (centre - (0 if fitted.centre is None else fitted.centre)).ravel() @ tilt
    return fitted._replace(
        offsets=average.kept * fitted.offsets + offsets.reshape(fitted.offsets.shape),
        boldness=1 + average.kept * (fitted.boldness - 1),
        nonlinear=Nonlinear(centre, tilt, expansions, slopes, share),
    )


def with_kernels(study: Study, response: Response, tuned: Fitted, fitted: Fitted) -> Fitted:
    """`tuned` is the linear fit as the search left it, and `fitted` the same after any outer folds."""
    if study.folds is None or fitted.held_out is None or tuned.held_out is None or not float(study.survey.size):
        return fitted
    study.driver.hooks.stage = Stage("trying kernels", 0.8)
    study.driver.hooks.tell()
    average = _averaged(study, response, tuned.held_out, _predicted(study, tuned))
    linear, is_earned = fitted.held_out, bool(average.shares.any())
    held_out = average.held_out
    if fitted.outer is not None:
        held_out = _on_outer_folds(study, response, fitted, _economy(average))
    fitted = fitted._replace(rows=[*fitted.rows, *_rows(average)], held_out=held_out)
    if not is_earned:
        return fitted
    before, after = (float(scores_of(study, response, eta).loss) for eta in (linear, held_out))
    possible = float(average.judge.constant_scores.loss) - after
    return _with_members(study, fitted, average, share=float(np.clip((before - after) / max(possible, 1e-30), 0, 1)))
