"""`nonlinear=True`: gives a linear fit the kernels that earn a share beside it."""

import itertools

import numpy as np

from ..solve import Host, Response
from ..tensor.compiling import quick_jit
from ..tensor.decomposition import dense
from ..tensor.devices import on_host
from ..tensor.kernels import Nonlinear
from ..tensor.outputs import output_models
from ..tensor.shapes import Batch, Matrix
from ..tune.kernels.average import KernelAverage, averaged, on_outer_folds
from ..tune.kernels.candidates import Rival, best_rival
from ..tune.kernels.ridges import STRENGTHS
from ..tune.plan import Plan
from ..tune.tuning_set import TuningSet
from .cv_results import row_of
from .outputs import Fitted, Row


@quick_jit
def _products(X: Batch, coef: Matrix) -> Matrix:
    return X.reshape(len(X), -1).astype(coef.dtype) @ coef


def _flat_coef(fitted: Fitted, shape: tuple[int, ...]) -> np.ndarray:
    return np.stack([dense(model).ravel() for model in output_models(fitted.model, shape)], 1)


def _predicted(tuning: TuningSet, fitted: Fitted, shape: tuple[int, ...]) -> np.ndarray:
    """The linear fit's η of the samples that it was tuned on."""
    coef = _flat_coef(fitted, shape)
    eta = on_host(tuning.samples.map(_products, coef.astype(tuning.columns.dtype)))
    eta = eta - (0 if fitted.centre is None else fitted.centre.ravel() @ coef)
    constant = fitted.offsets @ tuning.columns.T
    return eta.T.reshape(constant.shape) + constant


def _slopes(tuning: TuningSet, average: KernelAverage, rival: Rival) -> list[np.ndarray]:
    assert tuning.survey is not None
    basis, found = rival.fit.coordinates.basis, []
    for mode, (values, vectors) in enumerate(average.search.spectra(rival, -1)):
        if basis is not None:
            vectors = basis.matrices[mode] @ vectors.astype(float) * on_host(tuning.survey.fibres[mode]).std(0)[:, None]
        slopes = np.sqrt(vectors**2 @ values)
        found.append(slopes / (slopes.max() or 1))
    return found


def _rows(average: KernelAverage, classes: bool) -> list[Row]:
    task, rows = average.task, []
    for rival, share in zip(average.rivals, average.shares, strict=True):
        described = {"step": "kernel", "rank": 0, "terms": rival.description, "strength": STRENGTHS[rival.strength]}
        rows.append(
            row_of(task, task.response, average.scored(rival.held_out), classes, **described) | {"share": share}
        )
    return rows


def _with_members(tuning: TuningSet, fitted: Fitted, average: KernelAverage, share: float) -> Fitted:
    """The tensor stays as it is, and g takes back all but the part of it that is kept."""
    assert tuning.survey is not None
    pairs = zip(average.rivals, average.shares, strict=True)
    members = [(rival, weight * average.unit) for rival, weight in pairs if weight]
    groups = itertools.groupby(members, lambda member: id(member[0].fit.metrics))
    expansions = [average.search.expansion([*group]) for _, group in groups]
    slopes = _slopes(tuning, average, best_rival([rival for rival, _ in members]))

    centre = on_host(tuning.survey.mean).astype(float)
    tilt = (average.kept - 1) * _flat_coef(fitted, centre.shape)
    offsets = np.sum([weight * rival.chosen(rival.fit.paths[-1].offsets) for rival, weight in members], 0, float)
    offsets[:, 0] += (centre - (0 if fitted.centre is None else fitted.centre)).ravel() @ tilt
    return fitted._replace(
        offsets=average.kept * fitted.offsets + offsets.reshape(fitted.offsets.shape),
        boldness=1 + average.kept * (fitted.boldness - 1),
        nonlinear=Nonlinear(centre, tilt, expansions, slopes, share),
    )


def with_kernels(
    tuning: TuningSet, plan: Plan, host: Host, response: Response, tuned: Fitted, fitted: Fitted
) -> Fitted:
    """`tuned` is the linear fit as the search left it, and `fitted` the same after any outer folds."""
    assert tuning.survey is not None
    if fitted.held_out is None or tuned.held_out is None or not float(tuning.survey.size):
        return fitted
    host.reach("trying kernels", 0.8)
    average = averaged(tuning, plan, response, tuned.held_out, _predicted(tuning, tuned, plan.sizes.shape))
    linear, held_out = fitted.held_out, average.held_out
    if fitted.outer is not None:
        held_out = on_outer_folds(tuning, plan, response, fitted.outer, average, host)
    fitted = fitted._replace(rows=[*fitted.rows, *_rows(average, plan.classes)], held_out=held_out)
    if not average.shares.any():
        return fitted
    before, after = (float(average.scored(np.nan_to_num(eta / average.unit)).loss) for eta in (linear, held_out))
    possible = float(average.scored(average.constant).loss) - after
    return _with_members(tuning, fitted, average, share=float(np.clip((before - after) / max(possible, 1e-30), 0, 1)))
