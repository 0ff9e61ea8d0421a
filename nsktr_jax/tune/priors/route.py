"""The search with every mode under a learned prior, from the choice of priors to the model."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Int

from ...solve import Host, Prior, Response
from ...tensor.compiling import on_host_unless_traced, quick_jit
from ...tensor.design import Resident
from ...tensor.models import Rank
from ...tensor.shapes import Batch, Flag, Unpenalised, library
from ..derivatives import Differentiated, with_derivatives
from ..finish import Limits, Member, Request, Tuned
from ..folds import Folds, with_spare_folds
from ..sketch import Sketch, prior_of
from ..table import Table
from ..task import Task, Verdict, adapted, adapts_loss, standard_task
from ..tuning_set import Inputs, TuningSet
from .average import PriorSearch, assemble, is_sound
from .candidates import Effort, Start, fit_table
from .choice import choose_priors
from .coordinates import Coordinates, coordinates_of
from .final import converged
from .origins import full_rank_start, low_rank_start
from .plan import PriorPlan
from .screening import families_may_win
from .shares import choose

# For each table and variant, the first and the last index of the ranks to try.
RankRanges = tuple[tuple[Int[Array, " variants"], Int[Array, " variants"]], ...]


class Prepared(NamedTuple):
    """A task, the priors that it chose, the sketch in their basis, and where the full-rank model's path begins."""

    task: Task
    coordinates: Coordinates
    priors: tuple[Prior, ...]
    samples: Batch
    start: Start


def _start(task: Task, coordinates: Coordinates, plan: PriorPlan) -> Start:
    priors = coordinates.priors
    return full_rank_start(task, coordinates.components.shape[1], priors.strength, priors.variance, plan)


@functools.partial(quick_jit, static_argnames="plan")
def prepare(sketch: Sketch, response: Response, columns: Unpenalised, folds: Folds, plan: PriorPlan) -> Prepared:
    task = standard_task(response, columns, folds)
    if adapts_loss(response, plan.adapts_threshold):
        task = adapted(task, 0.0, response.weights > 0)
    coordinates, samples = coordinates_of(sketch, choose_priors(sketch, task, plan), task.response.weights, plan)
    kinds = coordinates.priors.kinds
    priors = tuple(prior_of(mode.priors, kind) for mode, kind in zip(sketch.modes, kinds, strict=True))
    return Prepared(task, coordinates, priors, samples, _start(task, coordinates, plan))


def prepared(tuning: TuningSet, response: Response, plan: PriorPlan) -> Prepared:
    return prepare(tuning.sketch, response, tuning.columns, with_spare_folds(tuning.folds), plan=plan)


@functools.partial(quick_jit, static_argnames="plan", plain=np.inf)
def _readapted(task: Task, coordinates: Coordinates, first: Table, plan: PriorPlan) -> tuple[Task, Start]:
    task = adapted(task, first.best.scores.eta[0], task.tested > 0)
    return task, _start(task, coordinates, plan)


def _limited(start: Start, scope: RankRanges | None, table: int) -> Start:
    return start if scope is None else start._replace(lowest=scope[table][0], highest=scope[table][1])


class PriorRoute(NamedTuple):
    """`asked` is the rank, if the user gave one. A route that `is_optional` is skipped on uncorrelated entries."""

    plan: PriorPlan
    asked: Rank | None
    is_optional: bool

    def suits(self, tuning: TuningSet) -> Flag:
        assert tuning.survey is not None
        return ~on_host_unless_traced(tuning.survey.is_white) if self.is_optional else np.True_

    def search(
        self, tuning: TuningSet, response: Response, scope: RankRanges | None, _: Request, host: Host
    ) -> PriorSearch:
        host.reach("trying priors, ranks and strengths", 0.05)
        return host.kept(functools.partial(self._search, tuning, response, scope))

    def _search(self, tuning: TuningSet, response: Response, scope: RankRanges | None) -> PriorSearch:
        plan = self.plan
        task, coordinates, priors, samples, start = prepared(tuning, response, plan)
        ranking = Effort.ranking(samples.dtype)
        full = fit_table(samples, coordinates.components, task, _limited(start, scope, 0), ranking, plan=plan)
        if adapts_loss(response, plan.adapts_threshold):
            # Only after a first fit is the scale of the noise known.
            task, start = _readapted(task, coordinates, full, plan=plan)
            full = fit_table(samples, coordinates.components, task, start, ranking, plan=plan)
        tables: tuple[Table, ...] = (full,)
        if plan.ranks:
            start = low_rank_start(start, full, coordinates.components, plan=plan)
            tables = full, fit_table(samples, None, task, _limited(start, scope, 1), ranking, plan=plan)
        assert tuning.sketch is not None
        choice = choose(task, tables, plan=plan)
        return PriorSearch(task, coordinates, priors, tuning.sketch.centre, samples, tables, choice)

    def verdict(self, found: PriorSearch) -> Verdict:
        return found.choice.verdict

    def leaves_room(self, tuning: TuningSet, found: PriorSearch, coarse: tuple[int, ...]) -> Flag:
        """Whether the families are worth running, on their copy of this shape."""
        X = tuning.coarse.X if isinstance(tuning.coarse, Resident) else None
        return families_may_win(X, found._replace(samples=None), plan=self.plan, coarse=coarse)  # type: ignore[arg-type]

    def inherited(self, found: PriorSearch, inherits: Flag) -> RankRanges:
        """What the outer folds try: only the candidates that got a share if they inherit, and otherwise all."""
        plan = self.plan
        ranges = [(refit.lowest, refit.highest) for refit in found.choice.refits]
        inherits, ranges = on_host_unless_traced((inherits, ranges))
        xp = library(inherits)

        def either(inherited: Array, otherwise: int) -> Array:
            return xp.where(inherits, inherited, otherwise).astype(np.int32)

        # The full-rank least squares is always fitted, as it guides the low-rank models.
        lowest, highest = ranges[0]
        is_guide = np.arange(plan.variants) == 0
        full_rank = lowest, xp.where(is_guide, 0, either(highest, 0 if plan.averages else -1)).astype(np.int32)
        low_rank = [(either(lowest, 0), either(highest, len(plan.ranks) - 1)) for lowest, highest in ranges[1:]]
        return full_rank, *low_rank

    def converge(
        self, inputs: Inputs, response: Response, found: PriorSearch, limits: Limits, host: Host
    ) -> list[Member]:
        return converged(inputs, response, found, limits, self.plan, host)

    def with_derivatives(self, data: Differentiated, found: PriorSearch, members: Sequence[Member]) -> list[Member]:
        samples = found.coordinates.basis.project(Resident(data.X), found.centre)
        flat = samples.reshape(len(samples), -1) @ found.coordinates.components
        sound = is_sound(found, members)
        return [
            with_derivatives(member, flat if index < self.plan.variants else samples, data, found.task, sound)
            for index, member in enumerate(members)
        ]

    def assemble(self, found: PriorSearch, members: Sequence[Member]) -> Tuned:
        return assemble(found, members, plan=self.plan, asked=self.asked)
