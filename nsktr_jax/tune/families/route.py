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
from ...tensor.shapes import Flag, Unpenalised
from ..derivatives import Differentiated, with_derivatives
from ..finish import Limits, Member, Request, Tuned
from ..folds import Folds
from ..priors.plan import PriorPlan
from ..priors.route import prepared
from ..sketch import possible_priors, prior_of
from ..table import Point, Table, bookkeeping
from ..task import Task, Verdict, adapted, adapts_loss, relative_units, task_in_units
from ..tuning_set import Inputs, TuningSet, held
from .candidates import FamilyScope, Options, most_points
from .final import FamilySearch, Final, Space, assemble, final_problem, relaxed, verdict_of
from .menu import Family, Layout, Menu, parts_of
from .points import Fitter, blank_table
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
    """Tunes in the `layout`, and finishes in the `full` one. They differ if it tunes on a coarse copy.

    Parameters
    ----------
    options : the families that each mode may be given
    priors : the plan by which priors are chosen, if any mode learns one
    is_optional : whether it is skipped unless those priors clearly beat a ridge
    """

    layout: Layout
    full: Layout
    options: tuple[tuple[Family, ...], ...]
    priors: PriorPlan | None
    is_optional: bool
    adapts_threshold: bool
    recorded: int
    tabulate: Tabulate

    def _with_priors(self, tuning: TuningSet, response: Response) -> tuple[Space, Samples, tuple, Flag]:
        """The final fit's space, the samples to tune on, their priors as terms, and whether those are clear."""
        assert self.priors is not None and tuning.sketch is not None and tuning.survey is not None
        layout, dtype = self.layout, response.y.dtype
        _, coordinates, priors, *_ = on_host_unless_traced(prepared(tuning, response, self.priors))
        *leading, last = coordinates.basis.matrices
        of_priors = (*leading, last * coordinates.norm)
        basis = Basis(
            tuple(matrix if mode.in_basis else None for matrix, mode in zip(of_priors, layout.modes, strict=True))
        )
        space = Space(basis, tuning.sketch.centre if jax.tree.leaves(basis) else None, priors)

        runs = coarse_basis(self.full.shape, layout.shape, dtype).matrices
        both = Basis(tuple(own if matrix is None else matrix for matrix, own in zip(basis.matrices, runs, strict=True)))
        samples = in_basis(tuning.samples, layout.whole_shape, len(response.weights), both, space.centre)
        samples = held(samples, len(response.weights) * math.prod(layout.shape), dtype)

        def as_term(mode: int) -> Prior | None:
            if layout.modes[mode].kind is not Prior:
                return None
            if runs[mode] is None:
                return priors[mode]
            assert tuning.survey is not None
            coarse = jax.tree.map(jnp.asarray, possible_priors(tuning.survey.fibres[mode] @ runs[mode]))
            return prior_of(coarse, coordinates.priors.kinds[mode])

        return space, samples, tuple(map(as_term, range(len(priors)))), coordinates.priors.is_clear

    def search(
        self, tuning: TuningSet, response: Response, scope: FamilyScope | None, request: Request, host: Host
    ) -> FamilySearch:
        layout, modes = self.layout, len(self.options)
        host.reach("trying penalties and ranks" if layout.is_tuned or len(layout.ranks) > 1 else "warming up", 0.2)
        scope = scope or FamilyScope(np.True_, np.False_, np.int32(0), np.zeros(modes, np.int32))
        if self.priors is None:
            space, as_terms = Space(Basis((None,) * modes), None, (None,) * modes), (None,) * modes
            samples = tuning.samples if layout == self.full else tuning.coarse
        else:
            space, samples, as_terms, is_clear = self._with_priors(tuning, response)
            scope = scope._replace(any=is_clear | scope.inherits | (not self.is_optional))
        assert samples is not None

        at_full_size = tuple(term and prior for term, prior in zip(as_terms, space.priors, strict=True))
        final_menu = Menu(parts_of(self.options, response.y.dtype), request.fixed, at_full_size)
        menu = final_menu._replace(priors=as_terms)
        if tuning.subsample.rows is not None:
            # Fixed weights are meant for all the samples.
            menu = menu._replace(fixed=tuple(fixed and scaled(fixed, tuning.subsample.share) for fixed in menu.fixed))

        def table_of(task: Task) -> Table:
            return self.tabulate(Fitter(samples, task, menu, request.seed, layout, host), self.options, scope)

        adapts = adapts_loss(response, self.adapts_threshold)
        task = _task(response, tuning.columns, tuning.folds, is_tuned=layout.is_tuned, adapts=adapts)
        table = table_of(task)
        if adapts:
            # Only after a first fit is the scale of the noise known.
            task = _readapted(task, table.best)
            table = table_of(task)
        blank = blank_table(task, layout=layout, most_points=most_points(layout)).best
        return FamilySearch(task, menu, final_menu, space, table, verdict_of(task, table.best, blank, layout=layout))

    def verdict(self, found: FamilySearch) -> Verdict:
        return found.verdict

    def leaves_room(self, tuning: TuningSet, found: FamilySearch, coarse: tuple[int, ...]) -> Flag:
        """After a search with priors, the plain families always run.

        After one on a coarse copy, that at full size runs only if nothing has beaten a constant.
        """
        return np.True_ if self.priors is not None else ~on_host_unless_traced(found.verdict.has_learned)

    def inherited(self, found: FamilySearch, inherits: Flag) -> FamilyScope:
        best = found.table.best
        return FamilyScope(np.True_, inherits, best.rank_index, best.setting.options)

    def converge(self, inputs: Inputs, response: Response, found: FamilySearch, limits: Limits, host: Host) -> Final:
        layout, space = self.layout, found.space
        # A traced rank may be any, and only the highest has room for all.
        index = -1 if is_tracing(found) else layout.capacity_index(int(found.table.best.rank_index))
        static = {"layout": layout, "full": self.full, "capacity": layout.capacities[index]}
        problem, weights = final_problem(response, found, limits, **static)
        samples = in_basis(inputs.samples, layout.whole_shape, len(response.weights), space.basis, space.centre)
        solved = solve_one(samples, inputs.columns, problem, host, self.recorded)
        if layout != self.full:
            problem, weights = relaxed(problem, weights, solved.estimate, found, layout=self.full)
            solved = solve_one(samples, inputs.columns, problem, host, self.recorded)
        return Final(Member(solved, problem.response.loss, problem.terms, shrinkage=None), weights)

    def with_derivatives(self, data: Differentiated, found: FamilySearch, final: Final) -> Final:
        """Fixed weights have derivatives too."""
        full, space, (member, weights) = self.full, found.space, final
        samples = in_basis(Resident(data.X), full.whole_shape, len(data.X), space.basis, space.centre)
        assert isinstance(samples, Resident)
        estimate = member.solved.estimate
        penalties = penalties_of(weights, found.final_menu._replace(fixed=data.request.fixed), full)
        member = member._replace(terms=terms_for(estimate.model, penalties, full))
        return Final(with_derivatives(member, samples.X, data, found.task, jnp.isfinite(estimate.objective)), weights)

    def assemble(self, found: FamilySearch, final: Final) -> Tuned:
        return assemble(found, final, layout=self.full)
