"""The final fit of each candidate under priors, on the samples themselves. The search saw only their sketch.

A candidate with no share takes no sweep.
"""

import functools
from typing import NamedTuple

import numpy as np

from ...solve import Estimate, Host, Response
from ...solve.running import Solved, solve_one
from ...solve.schedule import Problem
from ...tensor.basis import Basis, in_basis
from ...tensor.compiling import is_tracing, on_host_unless_traced
from ...tensor.design import Resident, Samples
from ...tensor.looping import member
from ...tensor.shapes import Matrix, Unpenalised
from ..finish import Limits, Member, carried_over
from ..task import Task
from ..tuning_set import Inputs, gathered
from .average import PriorSearch
from .candidates import Effort, Start, fit_table, shrunk_problem
from .plan import PriorPlan

# Outside a trace, a fit that needs more sweeps than these goes on in slices, between which the host can act.
_UNINTERRUPTED = 128


def _member(problem: Problem, solved: Solved) -> Member:
    return Member(solved, problem.response.loss, problem.terms, problem.shrinkage)


class _Finish(NamedTuple):
    """The final fits of one table. `components` are those of the full-rank model, or None for the low-rank ones."""

    projected: Samples
    columns: Unpenalised
    components: Matrix | None
    refit: Start
    limits: Limits
    plan: PriorPlan
    host: Host

    def problem(self, task: Task, variant: int, origin: Estimate) -> Problem:
        shape = self.plan.basis_shape if self.components is None else self.components.shape[1:]
        response = task.in_variant(np.bool_(variant), self.plan.classes)
        sweeps = self.limits.max_sweeps * (self.refit.highest[variant] >= 0)
        return shrunk_problem(shape, response, origin, self.refit.strength[variant], sweeps, self.limits.tol)

    def solved(self, problem: Problem) -> Solved:
        samples = in_basis(self.projected, self.plan.basis_shape, len(self.columns), Basis((self.components,)))
        return solve_one(samples, self.columns, problem, self.host, self.plan.recorded)

    def by_solver(self, task: Task, variant: int) -> Member:
        """For more samples than were tuned on, which may be streamed."""
        origin = carried_over(member(self.refit.estimates, (variant, -1)), task.response)
        problem = self.problem(task, variant, origin)
        return _member(problem, self.solved(problem))

    def by_table(self, task: Task) -> list[Member]:
        """As a table of one point, which needs no program of its own."""
        assert isinstance(self.projected, Resident)
        tol, most = self.limits
        is_traced = is_tracing(self.refit)
        effort = Effort(np.True_, tol, most if is_traced else np.minimum(most, np.int32(_UNINTERRUPTED)))
        compute = functools.partial(fit_table, self.projected.X, self.components, task, self.refit, effort)
        best = on_host_unless_traced(self.host.kept(functools.partial(compute, plan=self.plan)).best)

        members = []
        for variant in range(self.plan.variants):
            problem = self.problem(task, variant, member(best.estimates, (variant, -1)))
            solved = Solved(problem.origin, duals=((),) * len(problem.terms), history=best.history[variant])
            members.append(_member(problem, solved if is_traced else self.continued(problem, solved)))
        return members

    def continued(self, problem: Problem, begun: Solved) -> Solved:
        is_done = (begun.estimate.converged and problem.tol > 0) or not np.isfinite(begun.estimate.objective)
        if is_done or problem.max_sweeps <= _UNINTERRUPTED:
            return begun
        rest = self.solved(problem._replace(max_sweeps=problem.max_sweeps - np.int32(_UNINTERRUPTED)))
        history = np.concatenate([begun.history[:_UNINTERRUPTED], rest.history])
        return rest._replace(history=history[: self.plan.recorded])


def converged(
    inputs: Inputs, response: Response, found: PriorSearch, limits: Limits, plan: PriorPlan, host: Host
) -> list[Member]:
    """A member for each candidate. The response is the user's, of all the samples."""
    count = len(response.weights)
    projected = in_basis(inputs.samples, plan.shape, count, found.coordinates.basis, found.centre)
    were_all_tuned_on = count == len(found.samples)
    if were_all_tuned_on:
        assert isinstance(projected, Resident)
        projected = Resident(gathered(projected.X, inputs.samples))

    members = []
    refits = on_host_unless_traced(found.choice.refits)
    for components, refit in zip((found.coordinates.components, None), refits, strict=False):
        finish = _Finish(projected, inputs.columns, components, refit, limits, plan, host)
        if were_all_tuned_on:
            members += finish.by_table(found.task)
        else:
            task = found.task._replace(response=found.task.of_all(response))
            members += [finish.by_solver(task, variant) for variant in range(plan.variants)]
    return members
