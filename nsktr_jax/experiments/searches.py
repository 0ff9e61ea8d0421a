"""The searches that are not the default. Each fills the families' table in its own way, on the host."""

import jax.numpy as jnp
import numpy as np

from ..solve import SMOOTH, Quantile
from ..solve.columns import standard_columns
from ..solve.penalty import named_weights
from ..tensor.design import Resident
from ..tensor.devices import on_host
from ..tensor.looping import member
from ..tensor.models import with_rank
from ..tune.families.candidates import HIGHER_RANK, FamilyScope, Options, most_points, path_table
from ..tune.families.points import Fitter, Step, blank_table
from ..tune.families.weights import penalties_of
from ..tune.scores import Margin
from ..tune.table import Point, Table, judged, logged
from .gradient import Split, descend

# The paper's weights, as parts of the number of samples, for l1, tv and ridge.
_GRID = np.geomspace(1, 1e-3, 6)
_GREEDY_TERMS = 3
# Each costs a fit per fold, and later ones gain next to nothing.
_GRADIENT_STEPS = 8


def _with_weights(fitter: Fitter, table: Table, origin: Point, values: np.ndarray, step: Step) -> tuple[Table, Point]:
    """The point with these weights, which have no one strength, and the table that lists it."""
    nan = np.full_like(origin.strength, np.nan)
    weights = origin.setting.weights._replace(values=values)
    setting = origin.setting._replace(step=np.int32(step), weights=weights)
    table, point = logged(table, fitter.fit(origin._replace(strength=nan, setting=setting), nan))
    return table, on_host(point)


def _greedy_at_rank(fitter: Fitter, table: Table, blank: Point, options: Options) -> tuple[Table, Point]:
    """Mode by mode: l1, then tv, then ridge. Each weight is 0, or one of six from N down to N/1000."""
    setting = blank.setting._replace(first=np.int32(SMOOTH))
    origin = on_host(fitter.fit(blank._replace(setting=setting), np.full_like(blank.strength, np.inf)))
    table, best = _with_weights(fitter, table, origin, blank.setting.weights.values, Step.GREEDY)
    grid = float(fitter.task.response.weights.sum()) * _GRID
    for mode, families in enumerate(options):
        terms = [term for term in range(_GREEDY_TERMS) if any(family[term] > 0.1 for family in families)]
        for term in terms:
            kept = best.setting.weights.values
            for weight in grid:
                values = kept.copy()
                values[mode, term] = weight
                table, rival = _with_weights(fitter, table, origin, values, Step.GREEDY)
                best = min(best, rival, key=lambda point: point.scores.loss)
    return table, best


def greedy_table(fitter: Fitter, options: Options, scope: FamilyScope) -> Table:
    """The paper's search, at each rank until a higher one no longer helps."""
    layout = fitter.layout
    if not layout.is_tuned:
        return path_table(fitter, options, scope)
    points = len(layout.ranks) * (1 + len(options) * _GREEDY_TERMS * len(_GRID))
    table = blank_table(fitter.task, layout=layout, most_points=max(points, most_points(layout)))
    blank = on_host(table.best)
    margin = Margin(*np.array(HIGHER_RANK, blank.strength.dtype))
    for rank_index in [int(scope.rank_index)] if scope.inherits else range(len(layout.ranks)):
        table, best = _greedy_at_rank(fitter, table, blank._replace(rank_index=np.int32(rank_index)), options)
        table = judged(table, best, margin, criterion=layout.criterion)
        if table.best.rank_index != rank_index:
            break
    return table


def gradient_table(fitter: Fitter, options: Options, scope: FamilyScope) -> Table:
    """The default table, and one more point: the best on the way down the gradient of the folds' held-out loss."""
    samples, task, menu, layout = fitter.samples, on_host(fitter.task), on_host(fitter.menu), fitter.layout
    if not isinstance(samples, Resident):
        raise ValueError('search="gradient" needs X in memory. Raise `memory`, or use search="path".')
    if isinstance(task.response.loss, Quantile):
        raise ValueError('The quantile loss has no implicit derivative. Use search="path".')
    table = path_table(fitter, options, scope)
    best = on_host(table.best)
    if not (layout.is_tuned and np.isfinite(best.scores.loss)):
        return table

    covariates = task.columns[:, int(layout.intercept) :]
    columns = standard_columns(task.columns, layout.intercept)
    extra = jnp.asarray(covariates) if covariates.size else None
    rows, in_use = on_host(task.rows())
    splits, models = [], []
    for fold in np.flatnonzero(in_use[:-1]):
        training = {"X": samples.X, "y": task.response.y, "sample_weight": rows[fold], "covariates": extra}
        tested = task.response._replace(weights=task.folds.test[fold] * task.response.weights)
        splits.append(Split(training, samples.X, extra, tested))
        estimate = member(best.estimates, fold)
        models.append(columns.with_offsets(with_rank(estimate.model, layout.ranks[best.rank_index]), estimate.offsets))

    static = ("intercept", layout.intercept), ("max_sweeps", 50)
    start, tuned = penalties_of(best.setting.weights, menu, layout), [mode.is_tuned for mode in layout.modes]
    penalties = min(descend(start, models, splits, static, None, _GRADIENT_STEPS, tuned), key=lambda step: step[1])[0]
    values = best.setting.weights.values.copy()
    for mode in np.flatnonzero(tuned):
        weights = [weight for _, weight in named_weights(penalties[mode])]
        values[mode, : len(weights)] = weights
    table, rival = _with_weights(fitter, table, best, values, Step.GRADIENT)
    return judged(table, rival, Margin(*np.array(Margin(), values.dtype)), criterion=layout.criterion)
