"""Averages a linear fit with kernels, as far as held-out samples support that."""

import itertools
from collections.abc import Sequence

import numpy as np

from ...solve import Response, Stage
from ...tensor.compiling import quick_jit
from ...tensor.decomposition import dense
from ...tensor.devices import on_host
from ...tensor.kernels import Nonlinear
from ...tensor.outputs import output_models
from ...tensor.shapes import Batch, Matrix
from ..final import Fitted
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


def _everywhere(study: Study, fitted: Fitted, held_out: np.ndarray) -> np.ndarray:
    """The held-out η, and the fit's own for samples that no fold tests."""
    if np.isfinite(held_out[..., study.weights > 0]).all():
        return np.nan_to_num(held_out)
    driver = study.driver
    coef = np.stack([dense(model).ravel() for model in output_models(fitted.model, driver.shape)], 1)
    eta = on_host(driver.samples.map(_products, coef.astype(driver.dtype)))
    eta = eta - (0 if fitted.centre is None else fitted.centre.ravel() @ coef)
    return np.where(
        np.isnan(held_out), eta.T.reshape(held_out.shape) + fitted.offsets @ driver.columns.matrix.T, held_out
    )


def _all_coordinates(study: Study, fitted: Fitted, response: Response, classes: bool) -> list[Coordinates]:
    found = [candidates.standardised(study)]
    if fitted.parts:
        kinds = max(fitted.parts, key=lambda part: part["share"])["kinds"]
    elif study.settings.modes_with("auto", "learned") and not study.survey.is_white:
        kinds = study.choices(response, classes, is_brief=True)[0].kinds
    else:
        return found
    return [*found, candidates.in_basis(study, kinds, "the priors' coordinates")]


def _slopes(study: Study, search: KernelSearch, rival: Rival) -> list[np.ndarray]:
    basis, found = rival.fit.where.basis, []
    for mode, (values, vectors) in enumerate(on_host(search.spectra(rival, -1))):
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


def with_kernels(study: Study, response: Response, tuned: Fitted, fitted: Fitted, classes: bool) -> Fitted:
    """`tuned` is the linear fit as the search left it, and `fitted` the same with the η of any outer folds."""
    if study.folds is None or fitted.held_out is None or not float(study.survey.size):
        return fitted
    study.driver.hooks.stage = Stage("trying kernels", 0.96)
    study.driver.hooks.tell()
    judge, dtype = judge_of(study, response, classes), study.driver.dtype
    honest, hopeful = ((_everywhere(study, fitted, one.held_out) / judge.unit).astype(dtype) for one in (fitted, tuned))
    # With few groups, outer folds train on so little that any kernel would beat them.
    linear = hopeful if judge.scored([hopeful]).beats(judge.scored([honest]), 0, FAR_BEHIND) else honest
    parts, juries = shares.juries_of(study.folds, study.weights)
    search = KernelSearch(study, judge, linear, juries)
    rivals = [one for where in _all_coordinates(study, fitted, response, classes) for one in search.rivals(where)]
    rivals = [rival for rival in rivals if np.isfinite(rival.etas).all()]

    # The linear model comes first, which wins it any tie, and fills the table up to one size.
    spare, is_added = [linear] * (candidates.MOST_CANDIDATES - len(rivals)), np.array([one.is_added for one in rivals])
    crossed, linear_part = np.zeros_like(linear), np.zeros_like(linear)
    for part, jury in enumerate(juries):
        etas = np.stack([linear, *(rival.etas[part] for rival in rivals), *spare])
        found = on_host(shares.greedy_shares(judge.response, jury, etas))
        weights = found[1 : len(rivals) + 1]
        crossed = np.where(parts == part, np.tensordot(found, etas, 1), crossed)
        linear_part = np.where(parts == part, 1 - weights @ (1 - is_added).astype(dtype), linear_part)
    constant = judge.constant_scores
    trust = float(shares.trust_in(judge.response, juries[-1], crossed, linear, constant.eta))
    weights = weights.astype(float) * trust
    fitted = fitted._replace(rows=[*fitted.rows, *_rows(judge, rivals, weights)])
    if not weights.any():
        return fitted

    eta = ((1 - trust) * honest + trust * (crossed + linear_part * (honest - linear))).astype(dtype)
    before, after = judge.scored([honest]).loss, judge.scored([eta]).loss
    members = [(rival, weight * judge.unit) for rival, weight in zip(rivals, weights, strict=True) if weight]
    groups = itertools.groupby(members, lambda member: id(member[0].fit.metrics))
    nonlinear = Nonlinear(
        [search.expansion([*group], on_host(study.survey.mean).astype(float)) for _, group in groups],
        slopes=_slopes(study, search, candidates.best_rival([rival for rival, _ in members])),
        share=float(np.clip((before - after) / max(constant.loss - after, 1e-30), 0, 1)),
    )
    kept, factors = max(0.0, 1 - weights @ (1 - is_added)), list(fitted.model.factors)
    factors[study.driver.output_mode] = kept * factors[study.driver.output_mode]
    offsets = sum(weight * rival.chosen(rival.fit.paths[-1].offsets).astype(float) for rival, weight in members)
    return fitted._replace(
        model=fitted.model._with_factors(factors),
        offsets=kept * fitted.offsets + np.reshape(offsets, fitted.offsets.shape),
        held_out=np.where(np.isnan(fitted.held_out), np.nan, judge.unit * eta.astype(float)),
        boldness=1 + kept * (fitted.boldness - 1),
        nonlinear=nonlinear,
    )
