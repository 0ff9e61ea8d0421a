"""`fit_cv`: the search as one pure function."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..solve import Host, Loss, Penalty, Response
from ..solve.arguments import are_valid, as_inputs, as_tolerance, default_tol, failing_unless, positive_integer
from ..solve.columns import unpenalised_columns
from ..solve.losses import Logistic, Multinomial
from ..solve.penalty import block_terms
from ..tensor.compiling import bookkeeping_jit, is_tracing, on_host_unless_traced, quick_jit, while_fitting
from ..tensor.design import Resident
from ..tensor.looping import map_fits, member, one_by_one
from ..tensor.meshes import on_any_mesh
from ..tensor.precision import in_type, precise
from ..tensor.shapes import Batch, Predictor, Unpenalised
from .arguments import as_folds, as_penalties, as_ranks, as_seed
from .derivatives import Differentiated
from .finish import Limits, Request, Tuned
from .folds import Folds, fair
from .plan import Plan, Settings, make_plan
from .result import TunedResult, result_of, result_of_targets
from .search import Found, assemble, converge, filled, outer_folds, search
from .sharing import can_share, is_worth_sharing
from .tuning_set import Inputs, Subsample, tuning_set

_columns = bookkeeping_jit(unpenalised_columns, static_argnames="intercept")
_assemble = quick_jit(assemble, static_argnames="plan")


class _Searched(NamedTuple):
    subsample: Subsample
    found: Found
    finals: tuple
    held_out: Predictor | None


@one_by_one
def _searched(
    X: Batch,
    columns: Unpenalised,
    response: Response,
    folds: Folds,
    request: Request,
    limits: Limits,
    plan: Plan,
    is_nested: bool,
) -> _Searched:
    """All that is not differentiated."""
    if plan.classes:
        folds = fair(*on_host_unless_traced((folds, response.y)))
    inputs = Inputs(Resident(X), lambda rows: Resident(X[rows]), columns, folds)
    tuning = tuning_set(inputs, response, plan.sizes, plan.classes, plan.priors.intercept)
    seen = tuning.subsample.of(response)
    found = search(tuning, seen, request, plan, Host())
    finals = converge(inputs, response, found, limits, plan, Host())
    held_out = None
    if is_nested:
        held_out = tuning.folds.pooled(outer_folds(tuning, seen, request, found, plan, Host()).predicted)
        held_out = tuning.subsample.spread(held_out, len(X))
    return _Searched(tuning.subsample, found, finals, held_out)


class _Finished(NamedTuple):
    """The model of one response, and any outer folds' η."""

    tuned: Tuned
    held_out: Predictor | None


def _finished(data: Differentiated, folds: Folds, limits: Limits, plan: Plan, is_nested: bool) -> _Finished:
    X, columns, response, request = data
    searched = _searched(X, columns, response, folds, request, limits, plan=plan, is_nested=is_nested)
    if is_tracing((data, searched)):
        tuned = _assemble(searched.found, searched.finals, plan=plan, data=data)
    else:
        tuned = assemble(searched.found, searched.finals, plan)
    return _Finished(tuned._replace(held_out=searched.subsample.spread(tuned.held_out, len(X))), searched.held_out)


@on_any_mesh
@precise
def fit_cv(
    X: ArrayLike,
    y: ArrayLike,
    rank: int | tuple[int, ...] | str,
    penalty: str | Penalty | Sequence[str | Penalty | None] | None = "tv",
    key: Array | None = None,
    folds: int | ArrayLike | None = None,
    *,
    groups: ArrayLike | None = None,
    outer_folds: bool = False,
    nonneg: bool | Sequence[bool] = False,
    loss: str | Loss = "squared",
    intercept: bool = True,
    sample_weight: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
    quantile: float = 0.5,
    delta: float | None = 1.0,
    max_sweeps: int = 500,
    tol: float | None = None,
) -> TunedResult:
    """Tune the rank and the penalty by cross-validation, and fit all the samples. Runs under `jit` and `vmap`.

    This is the estimators' search. With `rank="auto"`, `penalty="auto"` and `jax.random.key(s)`, it is the fit of
    `KruskalRegressor(random_state=s, max_sweeps=500)`. On a CPU,
    a batch under `vmap` takes its members one after another.

    `rank`, the names of penalties and all flags must be static: close over them, as in `jax.jit(lambda X, y: ...)`.

    The result has derivatives in the data and in any fixed weights, as that of `fit` has. Those hold the choices
    fixed, except that a tuned penalty follows the scales of X, y and the sample weights.

    Parameters
    ----------
    rank : int, a tuple of D ints for a Tucker model, or "auto"
    penalty : as for `KruskalRegressor`, but "tv" by default
    key : PRNG key, optional
        Draws the folds and the starts. By default `jax.random.key(0)`.
    folds : int, or boolean array of shape (F, N), optional
        How many random folds to make, or which samples each fold holds out. By default the estimators' own: five,
        of which as few as two run if the samples are large and many.
    groups : whole numbers of shape (N,), optional
        Random folds keep each group whole, and a gain is judged by its spread over the groups. They may be traced.
    outer_folds : bool
        Search again within each fold's training samples, which gives the result's `held_out` and `errors`.
    nonneg : bool, or a list with one per mode
    delta : float, or None
        Huber's threshold. None finds it as an estimator does.
    X, loss, intercept, sample_weight, covariates, quantile, max_sweeps, tol : as for `fit`
    y : as for `fit`
        But K targets are tuned one by one, and share their factors only if held-out samples favour that. The
        result's `is_joint` tells. Classes always share them.
    """
    X, baseline, covariates, response = as_inputs(
        X, y, sample_weight, covariates, intercept, loss, quantile, 1.0 if delta is None else delta
    )
    # An X that a jitted function closes over is a constant, whose products XLA would take minutes to fold.
    X = jnp.asarray(lax.optimization_barrier(X)) if is_tracing(X) else X
    shape, classes = X.shape[1:], isinstance(response.loss, Logistic | Multinomial)
    settings = Settings(
        *as_penalties(penalty, nonneg, shape),
        ranks=as_ranks(rank, shape, tucker=isinstance(rank, tuple | list)),
        intercept=bool(intercept),
        adapts_threshold=delta is None,
        recorded=positive_integer(max_sweeps, "max_sweeps"),
    )
    plan = make_plan(shape, len(X), response.loss, classes, settings)
    request = Request(in_type(settings.fixed, X.dtype), as_seed(key))
    limits = Limits(as_tolerance(tol, default_tol(X.dtype), X.dtype), np.int32(max_sweeps))
    if is_tracing(request):
        response = failing_unless(are_valid(block_terms(list(request.fixed), shape, 1, X.dtype)), response)

    is_one_model = response.y.ndim == 1 or response.loss._couples_outputs
    dealt, response = as_folds(folds, groups, response, classes and is_one_model, request.seed, X.size)
    columns = _columns(covariates, response.weights, intercept=settings.intercept)

    def tune(y: Predictor) -> _Finished:
        data = Differentiated(X, columns.matrix, response._replace(y=y), request)
        return _finished(data, dealt, limits, plan, bool(outer_folds))

    def result(y: Predictor, finished: _Finished) -> TunedResult:
        tuned, held_out = finished
        return result_of(tuned, response._replace(y=y), columns, baseline, held_out, shape=shape, classes=classes)

    with while_fitting():
        if is_one_model:
            return result(response.y, tune(response.y))
        targets = list(on_host_unless_traced(response.y))
        if is_tracing((X, covariates, response, dealt, request, limits)):
            stack = map_fits(tune, response.y)
            found = [member(stack, target) for target in range(len(targets))]
        else:
            found = list(map(tune, targets))
        is_shared = None
        if settings.is_tuned and not classes and can_share(response, shape):
            found.append(tune(response.y))
            *apart, jointly = (one.tuned.held_out for one in found)
            is_shared = is_worth_sharing(*lax.stop_gradient((response, dealt, jnp.stack(apart), jointly)))
        found = [one._replace(tuned=filled(one.tuned, [other.tuned for other in found])) for one in found]
        results = list(map(result, [*targets, response.y], found))
        return result_of_targets(results[: len(targets)], results[-1] if is_shared is not None else None, is_shared)
