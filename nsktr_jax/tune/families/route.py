"""The search with a family or fixed weights on some mode, from its samples to the model.

Any other mode has a learned prior. It is projected onto that prior's basis, unless it must be nonnegative.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...solve import Host, Prior, Response
from ...solve.penalty import scaled
from ...solve.running import solve_one
from ...tensor.basis import Basis, coarse_basis, in_basis
from ...tensor.compiling import is_tracing, on_host_unless_traced
from ...tensor.design import Resident, Samples
from ...tensor.shapes import Flag, Matrix, Unpenalised
from ..derivatives import Differentiated, with_derivatives
from ..finish import Limits, Member, Request, Tuned
from ..folds import Folds
from ..priors.plan import PriorPlan
from ..priors.route import prepared
from ..sketch import is_smooth, possible_priors, prior_of
from ..table import Point, Table, bookkeeping
from ..task import Task, Verdict, adapted, adapts_loss, relative_units, task_in_units
from ..tuning_set import Inputs, TuningSet, held
from .candidates import FamilyScope, Options
from .coarse import at_full_size, explains_nothing
from .final import FamilySearch, Space, assemble, final_problem, verdict_of
from .menu import Family, Layout, Menu, parts_of
from .points import Fitter
from .weights import penalties_of, terms_for

# What fills the table. The paper's greedy search and the search by gradient have their own.
Tabulate = Callable[[Fitter, Options, FamilyScope], Table]


@functools.partial(bookkeeping, static_argnames=("is_tuned", "adapts"))
def _task(response: Response, columns: Unpenalised, folds: Folds, is_tuned: bool, adapts: bool) -> Task:
    """Weights are meant for the user's units. Only several targets under a tuned penalty are made to count alike."""
    ones = jnp.ones(response.y.shape[:-1], response.y.dtype)
    unit = relative_units(response) if is_tuned and response.outputs > 1 else ones
    task = task_in_units(response, columns, folds, unit, jnp.ones((), ones.dtype))
    return adapted(task, 0.0, response.weights > 0) if adapts else task


@bookkeeping
def _readapted(task: Task, best: Point) -> Task:
    """To the held-out residuals of a first fit, or to its training residuals if there are no folds."""
    has_folds = task.tested.any()
    eta = jnp.where(has_folds, best.scores.eta, best.estimates.eta[-1])
    return adapted(task, eta, jnp.where(has_folds, task.tested, task.response.weights) > 0)


class FamilyRoute(NamedTuple):
    """Tunes in the `layout`, and ends in the `full` one. They differ if it begins on a coarse copy.

    Parameters
    ----------
    options : the families that each mode may be given
    priors : the plan by which priors are chosen, if any mode learns one
    is_optional : whether it is skipped unless those priors clearly beat a ridge
    grid : if given, a coarse route runs only if the samples are smooth on it, and one at full size only if not
    """

    layout: Layout
    full: Layout
    options: tuple[tuple[Family, ...], ...]
    priors: PriorPlan | None
    is_optional: bool
    adapts_threshold: bool
    recorded: int
    tabulate: Tabulate
    grid: tuple[int, ...] | None = None

    def suits(self, tuning: TuningSet) -> Flag:
        """Uncorrelated entries leave a prior nothing to learn, and a coarse grid suits only what is smooth."""
        suits = np.True_
        if self.is_optional:
            assert tuning.survey is not None
            suits &= ~on_host_unless_traced(tuning.survey.is_white)
        if self.grid is not None:
            suits &= on_host_unless_traced(is_smooth(tuning.survey, grid=self.grid)) == (self.layout != self.full)
        return suits

    def _space(self, tuning: TuningSet, response: Response) -> tuple[Space, Flag]:
        """With any priors that the response chooses, and whether those clearly beat a ridge."""
        nothing = (None,) * len(self.options)
        if self.priors is None:
            return Space(Basis(nothing), None, nothing), np.True_
        assert tuning.sketch is not None
        _, coordinates, priors, *_ = on_host_unless_traced(prepared(tuning, response, self.priors))
        *leading, last = coordinates.basis.matrices
        modes = zip((*leading, last * coordinates.norm), self.full.modes, strict=True)
        basis = Basis(tuple(matrix if mode.in_basis else None for matrix, mode in modes))
        centre = tuning.sketch.centre if jax.tree.leaves(basis) else None
        return Space(basis, centre, priors), coordinates.priors.is_clear

    def _samples(self, tuning: TuningSet, space: Space, layout: Layout) -> Samples:
        """Those that are tuned on, in the space and at this layout's size."""
        count, dtype = len(tuning.columns), tuning.columns.dtype
        if self.priors is None and layout != self.full and self.grid is None:
            assert tuning.coarse is not None
            return tuning.coarse
        modes = zip(space.basis.matrices, coarse_basis(self.full.shape, layout.shape, dtype).matrices, strict=True)
        basis = Basis(tuple(runs if of_prior is None else of_prior for of_prior, runs in modes))
        samples = in_basis(tuning.samples, layout.whole_shape, count, basis, space.centre)
        return held(samples, count * math.prod(layout.shape), dtype)

    def _menu(self, tuning: TuningSet, space: Space, request: Request, layout: Layout) -> Menu:
        dtype = tuning.columns.dtype

        def as_term(mode: int, prior: Prior | None, runs: Matrix | None) -> Prior | None:
            if prior is None or layout.modes[mode].kind is not Prior:
                return None
            if runs is None:
                return prior
            assert tuning.survey is not None
            return prior_of(possible_priors(tuning.survey.fibres[mode] @ runs), prior.kind)

        runs = coarse_basis(self.full.shape, layout.shape, dtype).matrices
        priors = tuple(map(as_term, range(len(runs)), space.priors, runs))
        fixed = request.fixed
        if tuning.subsample.rows is not None:
            # Fixed weights are meant for all the samples.
            fixed = tuple(penalty and scaled(penalty, tuning.subsample.share) for penalty in fixed)
        return Menu(parts_of(self.options, dtype), fixed, priors)

    def search(
        self, tuning: TuningSet, response: Response, scope: FamilyScope | None, request: Request, host: Host
    ) -> FamilySearch:
        layout, full = self.layout, self.full
        host.reach("trying penalties and ranks" if layout.is_tuned or len(layout.ranks) > 1 else "warming up", 0.2)
        space, are_priors_clear = self._space(tuning, response)
        scope = scope or FamilyScope(np.True_, np.False_, np.int32(0), np.zeros(len(self.options), np.int32))
        scope = scope._replace(any=are_priors_clear | scope.inherits | (not self.is_optional))

        adapts = adapts_loss(response, self.adapts_threshold)
        task = _task(response, tuning.columns, tuning.folds, is_tuned=layout.is_tuned, adapts=adapts)

        def fitter_at(layout: Layout) -> Fitter:
            samples, menu = self._samples(tuning, space, layout), self._menu(tuning, space, request, layout)
            return Fitter(samples, task, menu, request.seed, layout, host)

        fitter = fitter_at(layout)
        table = self.tabulate(fitter, self.options, scope)
        if adapts:
            # Only after a first fit is the scale of the noise known.
            task = _readapted(task, table.best)
            table = self.tabulate(fitter._replace(task=task), self.options, scope)
        if layout != full:
            host.reach("at full size", 0.35)
            fitter = fitter_at(full)
            table = at_full_size(table, layout, fitter)
        verdict = verdict_of(task, table.best, layout=full)
        return FamilySearch(task, fitter.menu, fitter.menu._replace(fixed=request.fixed), space, table, verdict)

    def verdict(self, found: FamilySearch) -> Verdict:
        return found.verdict

    def leaves_room(self, tuning: TuningSet, found: FamilySearch, coarse: tuple[int, ...]) -> Flag:
        """After a search with priors, the plain families always run.

        After one on a coarse copy, that at full size runs only if nothing has beaten a constant.
        """
        return np.True_ if self.priors is not None else explains_nothing(found.task, found.table.best)

    def inherited(self, found: FamilySearch, inherits: Flag) -> FamilyScope:
        best = found.table.best
        return FamilyScope(np.True_, inherits, best.rank_index, best.setting.options)

    def converge(self, inputs: Inputs, response: Response, found: FamilySearch, limits: Limits, host: Host) -> Member:
        full, space = self.full, found.space
        # A traced rank may be any, and only the highest has room for all.
        index = -1 if is_tracing(found) else full.capacity_index(int(found.table.best.rank_index))
        problem = final_problem(response, found, limits, layout=full, capacity=full.capacities[index])
        samples = in_basis(inputs.samples, full.whole_shape, len(response.weights), space.basis, space.centre)
        solved = solve_one(samples, inputs.columns, problem, host, self.recorded)
        return Member(solved, problem.response.loss, problem.terms, shrinkage=None)

    def with_derivatives(self, data: Differentiated, found: FamilySearch, member: Member) -> Member:
        """Fixed weights have derivatives too."""
        full, space, estimate = self.full, found.space, member.solved.estimate
        samples = in_basis(Resident(data.X), full.whole_shape, len(data.X), space.basis, space.centre)
        assert isinstance(samples, Resident)
        menu = found.menu._replace(fixed=data.request.fixed)
        terms = terms_for(estimate.model, penalties_of(found.table.best.setting.weights, menu, full), full)
        sound = jnp.isfinite(estimate.objective)
        return with_derivatives(member._replace(terms=terms), samples.X, data, found.task, sound)

    def assemble(self, found: FamilySearch, member: Member) -> Tuned:
        return assemble(found, member, layout=self.full)
