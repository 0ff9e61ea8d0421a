"""The last stage of an estimator's search: it averages the linear fit with kernels, on the same folds.

Each outer fold runs it again, after its own linear search.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ...solve import Host, Response
from ...tensor.compiling import bookkeeping_jit
from ...tensor.devices import on_host
from ..folds import inner_folds
from ..plan import Plan
from ..priors.route import prepared
from ..scores import BEYOND_LUCK, Margin, Scores, held_out_scores, is_better, is_beyond_luck
from ..search import Outer
from ..task import Task, standard_task
from ..tuning_set import TuningSet
from . import candidates, coordinates, shares
from .candidates import KernelSearch, Rival
from .coordinates import DESIGN, UNDER_PRIORS, Coordinates

# What the average must gain over the linear model.
_MARGIN = Margin(errors=1)

# By the name of each set of coordinates, how often to learn the metric.
Tried = Mapping[str, int]

_constant = bookkeeping_jit(Response.constant)


def _scored(task: Task, eta: np.ndarray, groups: np.ndarray) -> Scores:
    etas = np.broadcast_to(eta.astype(task.unit.dtype), (len(task.folds.test), *eta.shape))
    return on_host(held_out_scores(task.response, etas, task.folds.test, groups))


class KernelAverage(NamedTuple):
    """The kernels that were tried, and their shares, which are all zero unless they earn them.

    `held_out` and `predicted` are the average's η from the folds and from all the samples, in the units of y.
    """

    search: KernelSearch
    task: Task
    rivals: list[Rival]
    shares: np.ndarray
    held_out: np.ndarray
    predicted: np.ndarray

    @property
    def unit(self) -> float:
        """Kernels serve one target, or classes, whose outputs have one unit."""
        return float(self.task.unit.max())

    @property
    def kept(self) -> float:
        """The linear model's weight. A kernel that is added to it takes nothing from it."""
        return max(0.0, 1 - float(self.shares @ [not rival.is_added for rival in self.rivals]))

    @property
    def constant(self) -> np.ndarray:
        return np.broadcast_to(np.asarray(_constant(self.task.response))[..., None], self.task.response.y.shape)

    def scored(self, eta: np.ndarray) -> Scores:
        """The scores of a held-out η in the task's units."""
        return _scored(self.task, eta, self.task.folds.groups)


def _coordinates(
    tuning: TuningSet, plan: Plan, response: Response, linear: np.ndarray, tried: Tried | None
) -> Iterator[Coordinates]:
    """Those that suit the samples, and at least all that are to be `tried`."""
    assert tuning.survey is not None
    yield coordinates.standardised(tuning, response.weights, plan.priors)
    has_priors = plan.priors.modes and not (plan.routes[0].is_optional and tuning.survey.is_white)
    if not has_priors or (tried is not None and not {UNDER_PRIORS, DESIGN} & tried.keys()):
        return
    kinds = prepared(tuning, response, plan.priors).coordinates.priors.kinds
    priors = coordinates.under_priors(tuning, response.weights, kinds, plan.priors)
    yield priors
    if sum(length > 1 for length in plan.priors.shape) > 1:
        yield coordinates.design(tuning, response.weights, priors, linear, plan.priors)


def averaged(
    tuning: TuningSet,
    plan: Plan,
    response: Response,
    held_out: np.ndarray,
    predicted: np.ndarray,
    tried: Tried | None = None,
) -> KernelAverage:
    """Given the linear model's η from the folds, or NaN, and from all the samples."""
    task = on_host(standard_task(response, tuning.columns, tuning.folds))
    unit = float(task.unit.max())
    linear = (np.where(np.isnan(held_out), predicted, held_out) / unit).astype(response.y.dtype)
    search = KernelSearch(tuning, task, plan.classes, linear)
    rivals = [
        rival
        for where in _coordinates(tuning, plan, response, predicted, tried)
        if tried is None or where.name in tried
        for rival in search.rivals(where, None if tried is None else tried[where.name])
        if np.isfinite(rival.held_out).all()
    ]

    # The linear model comes first, which wins it any tie, and fills the table up to one size.
    spare = [linear] * (candidates.MOST_CANDIDATES - len(rivals))
    etas = np.stack([linear, *(rival.held_out for rival in rivals), *spare])
    found = on_host(shares.greedy_shares(task.response, task.tested, etas))
    eta, weights = np.tensordot(found, etas, 1), found[1 : len(rivals) + 1].astype(float)
    average = KernelAverage(search, task, rivals, weights, held_out, predicted)

    # Few groups would leave a gain no standard error to speak of, so each sample counts by itself.
    everyone = np.arange(len(response.weights), dtype=np.int32)
    ours, theirs, constant = (_scored(task, one, everyone) for one in (eta, linear, average.constant))
    if not (is_better(ours, theirs, _MARGIN) and is_better(ours, constant, Margin(BEYOND_LUCK))):
        return average._replace(shares=0 * weights)
    of_kernels = sum(weight * rival.predicted for rival, weight in zip(rivals, weights, strict=True) if weight)
    return average._replace(
        held_out=np.where(np.isnan(held_out), np.nan, unit * eta.astype(float)),
        predicted=average.kept * predicted + unit * of_kernels,
    )


def _economy(average: KernelAverage) -> Tried | None:
    """What the outer folds try: only what got a share, if the search has learned beyond luck, or else all."""
    scores = average.scored(np.nan_to_num(average.held_out / average.unit))
    if not is_beyond_luck(scores, average.scored(average.constant)):
        return None
    members = [rival.fit for rival, share in zip(average.rivals, average.shares, strict=True) if share]
    return {fit.coordinates.name: fit.rounds for fit in sorted(members, key=lambda fit: fit.rounds)}


def on_outer_folds(
    tuning: TuningSet, plan: Plan, response: Response, outer: Outer, first: KernelAverage, host: Host
) -> np.ndarray:
    """The held-out η of averages that each fold makes for itself, from its own linear search."""
    tried, etas = _economy(first), []
    for train, predicted, held_out in zip(tuning.folds.train, *outer, strict=True):
        host.tell()
        inner = response._replace(weights=response.weights * train)
        folds = inner_folds(tuning.folds, inner.weights > 0, response.y if plan.classes else None).in_use()
        etas.append(averaged(tuning._replace(folds=folds), plan, inner, held_out, predicted, tried).predicted)
    return tuning.folds.pooled(np.stack(etas))
