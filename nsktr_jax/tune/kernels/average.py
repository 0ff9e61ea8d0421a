"""Averages a linear fit with kernels, as far as held-out samples support that."""

import functools
import itertools
from collections.abc import Iterator, Sequence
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
from ..nested import luck_matters, within_outer_folds
from ..priors.screening import FAR_BEHIND
from ..search import judge_of
from ..study import Study
from ..validation import Setting, Validation
from . import candidates, shares
from .candidates import Coordinates, KernelSearch, Rival
from .ridges import STRENGTHS


@quick_jit
def _products(X: Batch, coef: Matrix) -> Matrix:
    return X.reshape(len(X), -1).astype(coef.dtype) @ coef


def _flat_coef(study: Study, fitted: Fitted) -> np.ndarray:
    return np.stack([dense(model).ravel() for model in output_models(fitted.model, study.driver.shape)], 1)


def _everywhere(study: Study, fitted: Fitted) -> np.ndarray:
    """The held-out η, and the fit's own for samples that no fold tests."""
    held_out = fitted.held_out
    assert held_out is not None
    if np.isfinite(held_out[..., study.weights > 0]).all():
        return np.nan_to_num(held_out)
    driver, coef = study.driver, _flat_coef(study, fitted)
    eta = on_host(driver.samples.map(_products, coef.astype(driver.dtype)))
    eta = eta - (0 if fitted.centre is None else fitted.centre.ravel() @ coef)
    return np.where(
        np.isnan(held_out), eta.T.reshape(held_out.shape) + fitted.offsets @ driver.columns.matrix.T, held_out
    )


def _all_coordinates(study: Study, fitted: Fitted, response: Response) -> Iterator[list[Coordinates]]:
    """For each fold, and then for all the samples. Where luck matters, a fold has the priors that it chose itself."""
    folds = study.folds
    assert folds is not None
    yield [candidates.standardised(study)] * (len(folds.test) + 1)
    if fitted.parts:
        kinds = max(fitted.parts, key=lambda part: part["share"])["kinds"]
    elif study.settings.modes_with("auto", "learned") and not study.survey.is_white:
        kinds = study.choices(response, is_brief=True)[0].kinds
    else:
        return
    by_fold = [kinds] * len(folds.test)
    if luck_matters(folds, study.weights) and np.any(kinds):
        inner = itertools.starmap(study.within, within_outer_folds(study, folds))
        by_fold = [one.choices(response, is_brief=True)[0].kinds for one in inner]
    in_basis = functools.cache(lambda kinds: candidates.in_basis(study, kinds, "the priors' coordinates"))
    yield [in_basis(tuple(kinds)) for kinds in (*by_fold, kinds)]


def _slopes(study: Study, search: KernelSearch, rival: Rival) -> list[np.ndarray]:
    basis, found = rival.fit.coordinates[-1].basis, []
    for mode, (values, vectors) in enumerate(search.spectra(rival, -1)):
        if basis is not None:
            vectors = basis.matrices[mode] @ vectors.astype(float) * on_host(study.survey.fibres[mode]).std(0)[:, None]
        slopes = np.sqrt(vectors**2 @ values)
        found.append(slopes / (slopes.max() or 1))
    return found


def _rows(judge: Validation, rivals: Sequence[Rival], weights: np.ndarray) -> list[dict]:
    settings = [Setting(0, STRENGTHS[rival.strengths[-1]]) for rival in rivals]
    return [
        judge.row_of(setting, judge.scored([rival.etas[-1]]), "kernel") | {"terms": rival.description, "share": weight}
        for rival, setting, weight in zip(rivals, settings, weights, strict=True)
    ]


class _Blend(NamedTuple):
    """The rivals' weights and their η; and for each sample, the η and the linear model's weight that others chose."""

    weights: np.ndarray
    chosen: np.ndarray
    crossed: np.ndarray
    kept: np.ndarray


def _kept(rivals: Sequence[Rival], weights: np.ndarray) -> float:
    return max(0.0, 1 - float(weights @ [not rival.is_added for rival in rivals]))


def _blend(
    judge: Validation, linear: np.ndarray, rivals: Sequence[Rival], parts: np.ndarray, selections: np.ndarray
) -> _Blend:
    # The linear model comes first, which wins it any tie, and fills the table up to one size.
    spare, crossed, kept = [linear] * (candidates.MOST_CANDIDATES - len(rivals)), linear, np.ones_like(linear)
    for part, selection in enumerate(selections):
        etas = np.stack([linear, *(rival.etas[part] for rival in rivals), *spare])
        found = on_host(shares.greedy_shares(judge.response, selection, etas))
        weights, eta = found[1 : len(rivals) + 1].astype(float), np.tensordot(found, etas, 1)
        crossed, kept = np.where(parts == part, eta, crossed), np.where(parts == part, _kept(rivals, weights), kept)
    return _Blend(weights, chosen=eta, crossed=crossed, kept=kept)


def _with_members(
    study: Study,
    search: KernelSearch,
    fitted: Fitted,
    members: Sequence[tuple[Rival, float]],
    kept: float,
    share: float,
) -> Fitted:
    """The tensor stays as it is, and g takes back all but the part of it that is `kept`."""
    groups = itertools.groupby(members, lambda member: id(member[0].fit.metrics))
    centre, tilt = on_host(study.survey.mean).astype(float), (kept - 1) * _flat_coef(study, fitted)
    slopes = _slopes(study, search, candidates.best_rival([rival for rival, _ in members]))
    offsets = np.sum([weight * rival.chosen(rival.fit.paths[-1].offsets) for rival, weight in members], 0, float)
    offsets[:, 0] += (centre - (0 if fitted.centre is None else fitted.centre)).ravel() @ tilt
    return fitted._replace(
        offsets=kept * fitted.offsets + offsets.reshape(fitted.offsets.shape),
        boldness=1 + kept * (fitted.boldness - 1),
        nonlinear=Nonlinear(centre, tilt, [search.expansion([*group]) for _, group in groups], slopes, share),
    )


def with_kernels(study: Study, response: Response, tuned: Fitted, fitted: Fitted) -> Fitted:
    """`tuned` is the linear fit as the search left it, and `fitted` the same with the η of any outer folds."""
    if study.folds is None or fitted.held_out is None or tuned.held_out is None or not float(study.survey.size):
        return fitted
    study.driver.hooks.stage = Stage("trying kernels", 0.96)
    study.driver.hooks.tell()
    judge, dtype = judge_of(study, response), study.driver.dtype
    honest = (_everywhere(study, fitted) / judge.unit).astype(dtype)
    hopeful = np.where(np.isnan(tuned.held_out), honest, tuned.held_out / judge.unit).astype(dtype)
    # With few groups, outer folds train on so little that any kernel would beat them.
    linear = hopeful if judge.scored([hopeful]).beats(judge.scored([honest]), 0, FAR_BEHIND) else honest
    parts, selections = shares.selections_of(study.folds, study.weights)
    search = KernelSearch(study, judge, linear, selections)
    rivals = [rival for where in _all_coordinates(study, fitted, response) for rival in search.rivals(where)]
    rivals = [rival for rival in rivals if np.isfinite(rival.etas).all()]
    (weights, chosen, crossed, kept), constant = _blend(judge, linear, rivals, parts, selections), judge.constant_scores
    weights *= bool(shares.is_earned(judge.response, selections[-1], chosen, crossed, linear, constant.eta))
    rows = [*fitted.rows, *_rows(judge, rivals, weights)]
    if not weights.any():
        return fitted._replace(rows=rows)
    eta = crossed + kept * (honest - linear)
    before, after = judge.scored([honest]).loss, judge.scored([eta]).loss
    share = float(np.clip((before - after) / max(constant.loss - after, 1e-30), 0, 1))
    members = [(rival, weight * judge.unit) for rival, weight in zip(rivals, weights, strict=True) if weight]
    held_out = np.where(np.isnan(fitted.held_out), np.nan, judge.unit * eta.astype(float))
    return _with_members(
        study, search, fitted._replace(rows=rows, held_out=held_out), members, _kept(rivals, weights), share
    )
