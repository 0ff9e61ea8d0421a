"""The one search, as pure stages. `fit_cv` and the estimators both call these.

    tuning = tuning_set(...)        reads X: a subsample if N is very large, a sketch, and a copy for the families
    found = search(tuning, ...)     all that sees y: each route's table of fits, and the choice among them
    finals = converge(found, ...)   reads X again: the chosen fits, on all the samples
    assemble(found, finals, ...)    the model
    outer_folds(tuning, found, ...) `search` again, within each fold's training samples

Each only hands arrays from one compiled program to the next. Under `jit` they all become one.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..solve import Host, Penalty, Response
from ..tensor.compiling import bookkeeping_jit, on_host_unless_traced
from ..tensor.design import Resident
from ..tensor.looping import branch, for_each, only_if, select
from ..tensor.models import rank_of, with_rank
from ..tensor.outputs import raised
from ..tensor.shapes import Count, Flag, Numbers
from .derivatives import Differentiated, with_changes, without_changes
from .finish import Limits, Request, Tuned
from .folds import Folds, inner_folds
from .plan import Plan
from .scores import Margin, is_better
from .task import Verdict, standard_task
from .tuning_set import Inputs, TuningSet

# Priors were chosen on the folds that score them, so an earlier route must lead a later one by this much.
_LEAD = Margin(errors=1)


class Found(NamedTuple):
    """What each route found, which of them won, and how that has done. A route that was skipped has None, or zeros."""

    by_route: tuple[Any, ...]
    winner: Count
    verdict: Verdict


class Scope(NamedTuple):
    """What an outer fold tries. If it `inherits`, that is only what the first search's `winner` gave a share."""

    inherits: Flag
    winner: Count
    by_route: tuple[Any, ...]


class Outer(NamedTuple):
    """For each outer fold: its search's η for every sample, and that search's own held-out η, or NaN."""

    predicted: Float[Numbers, "folds *outputs samples"]
    held_out: Float[Numbers, "folds *outputs samples"]


@bookkeeping_jit
def _contest(
    response: Response, folds: Folds, first: tuple[Count, Verdict], second: tuple[Count, Verdict], has_run: Flag
) -> tuple[Count, Verdict]:
    """The winner of two routes, each given as its index and its verdict."""
    earlier, later = first[1], second[1]
    task = standard_task(response._replace(loss=later.loss), jnp.zeros((len(response.weights), 0)), folds)
    ours, theirs = (task.scored(jnp.nan_to_num(one.held_out / task.unit[..., None])) for one in (earlier, later))
    stands = earlier.is_sound & (~later.is_sound | is_better(ours, theirs, _LEAD))
    return select(has_run & ~stands, second, first)


def search(
    tuning: TuningSet, response: Response, request: Request, plan: Plan, host: Host, scope: Scope | None = None
) -> Found:
    """All that sees y, which is that of the tuning set. A sample of no weight has no say in any of it."""
    scope = scope or Scope(np.False_, np.int32(0), (None,) * len(plan.routes))
    by_route, best, is_due = [], None, np.True_
    for index, route in enumerate(plan.routes):
        suits = route.suits(tuning)
        is_wanted = (scope.inherits & (scope.winner == index)) | (~scope.inherits & is_due & suits)
        of_route: Any = scope.by_route[index]
        found: Any = only_if(is_wanted, functools.partial(route.search, tuning, response, of_route, request, host))
        by_route.append(found)
        if found is not None:
            rival = np.int32(index), route.verdict(found)
            best = rival if best is None else _contest(response, tuning.folds, best, rival, is_wanted)
        if index < len(plan.routes) - 1:
            asks = functools.partial(route.leaves_room, tuning, found, plan.sizes.coarse or ())
            room = only_if(is_wanted & ~scope.inherits, asks)
            # A route that does not suit the samples passes its turn on.
            is_due = (is_due & ~suits) | (np.False_ if room is None else on_host_unless_traced(room))
    assert best is not None
    return Found(tuple(by_route), on_host_unless_traced(best[0]), best[1])


def converge(inputs: Inputs, response: Response, found: Found, limits: Limits, plan: Plan, host: Host) -> tuple:
    """For each route, its final fits if it has won. The response is the user's, of all the samples."""
    host.reach("final fit", 0.45)
    return tuple(
        only_if(found.winner == index, functools.partial(route.converge, inputs, response, of_route, limits, host))
        for index, (route, of_route) in enumerate(zip(plan.routes, found.by_route, strict=True))
    )


def filled(tuned: Tuned, others: Sequence[Tuned]) -> Tuned:
    """In a form that all these results share, with what it lacks filled in so that it has no effect."""

    def first_of(parts: Sequence[Any], fill: Any) -> Any:
        return next((jax.tree.map(fill, part) for part in parts if jax.tree.leaves(part)), parts[0])

    def with_terms(mode: int, penalty: Penalty) -> Penalty:
        idle = first_of([other.penalties[mode].terms for other in others], jnp.ones_like)
        idle = tuple(term._weighted(0 * term.weight) for term in idle)
        return dataclasses.replace(penalty, terms=penalty.terms or idle)

    dtype = tuned.objective.dtype
    penalties = [with_terms(mode, penalty) for mode, penalty in enumerate(tuned.penalties)]
    return tuned._replace(
        model=with_rank(tuned.model, max(rank_of(other.model) for other in others)),  # type: ignore[type-var]
        centre=first_of([other.centre for other in others], jnp.zeros_like) if tuned.centre is None else tuned.centre,
        penalties=jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype if isinstance(leaf, float) else None), penalties),
        average=tuned.average or first_of([other.average for other in others], jnp.zeros_like),
    )


def assemble(found: Found, finals: Sequence[Any], plan: Plan, data: Differentiated | None = None) -> Tuned:
    """The winner's model, with derivatives in any `data`."""

    changes = None
    if data is not None and any(fixed is None for fixed in data.request.fixed):
        data, changes = without_changes(data, plan.priors.intercept, plan.priors.adapts_threshold)

    def of_route(index: int) -> Tuned:
        route: Any = plan.routes[index]
        final = finals[index]
        if data is not None:
            final = route.with_derivatives(data, found.by_route[index], final)
        return route.assemble(found.by_route[index], final)

    branches: list[Any] = [functools.partial(of_route, index) for index in range(len(plan.routes))]
    if len(branches) > 1 and isinstance(found.winner, jax.core.Tracer):
        branches = [jax.jit(one) for one in branches]
        forms = [one.eval_shape() for one in branches]
        branches = [lambda one=one: filled(one(), forms) for one in branches]
    tuned = branch(found.winner if len(branches) > 1 else 0, branches)
    if changes is not None:
        tuned = with_changes(tuned, changes)
    if plan.raises_classes:
        return tuned._replace(model=raised(on_host_unless_traced(tuned.model), plan.sizes.shape))
    return tuned


def outer_folds(tuning: TuningSet, response: Response, request: Request, found: Found, plan: Plan, host: Host) -> Outer:
    """A search for each fold, in which the samples that it holds out have no weight.

    Its η is that of the tables' last rows, which `converge` would only take further. There is one economy: if the
    first search has learned beyond luck, these try only what it gave a share. On what may be noise they try it all.
    """
    inherits = on_host_unless_traced(found.verdict.has_learned)
    routes: Any = zip(plan.routes, found.by_route, strict=True)
    by_route = tuple(None if of_route is None else route.inherited(of_route, inherits) for route, of_route in routes)
    weights, y, folds, scope = on_host_unless_traced(
        (response.weights, response.y, tuning.folds, Scope(inherits, found.winner, by_route))
    )

    def of_fold(train: Array) -> Outer:
        inner = response._replace(weights=(weights * train).astype(weights.dtype))
        within = tuning._replace(folds=inner_folds(folds, inner.weights > 0, y if plan.classes else None))
        verdict = search(within, inner, request, plan, host.within_stage(), scope).verdict
        return Outer(verdict.predicted, verdict.held_out)

    # Samples that are streamed or sharded take one search at a time.
    is_at_hand = plan.sizes.coarse is None or (isinstance(tuning.samples, Resident) and jax.device_count() == 1)

    def unless_empty(train: Array) -> Outer | None:
        return only_if(train.any(), functools.partial(of_fold, train))

    return for_each(unless_empty, folds.train, (tuning, response, scope), None if is_at_hand else 1)
