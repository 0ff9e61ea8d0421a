"""`fit_cv`: a tuned fit as one pure function."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ...solve import Loss, Penalty, fit
from ...solve.arguments import as_inputs, as_tolerance, checked_rank, default_tol, positive_integer
from ...solve.losses import Logistic, Multinomial
from ...solve.penalty import as_penalty, per_mode
from ...tensor.baseline import shifted
from ...tensor.compiling import is_tracing, while_fitting
from ...tensor.precision import precise
from ..families import NAMED
from ..plan import MAX_AUTO_RANK, make_plan, ranks_up_to
from .family_path import under_families
from .folding import as_folds
from .learned import fit_learned
from .result import TunedResult


@precise
def fit_cv(
    X: ArrayLike,
    y: ArrayLike,
    rank: int | tuple[int, ...] | str,
    penalty: str | Sequence[str | Penalty | None] = "tv",
    key: Array | None = None,
    folds: int | ArrayLike = 5,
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
    """Tune a penalty by cross-validation, and fit all the samples. Runs under `jit` and `vmap`.

    With "learned" on every mode, this is the estimators' search: it chooses each mode's prior, a rank and a strength,
    and with `rank="auto"` it averages low-rank models with a full-rank one. A family is tuned along eleven strengths,
    at a given rank and for one output.

    The result has derivatives in the data as that of `fit` has, with the choices held fixed. Under "learned", the
    strengths still follow the scales of X, y and the weights.

    Parameters
    ----------
    rank : int, a tuple of D ints for a Tucker model, or "auto"
        "auto" tries ranks up to 3 and full rank, and cuts their average to the components that it needs.
    penalty : a family, or a list with a family, a Penalty or None per mode
        "lasso", "tv", "fused", "elastic_net", "smooth", "ridge", "group", "scad" or "mcp"; or "learned", which
        also chooses a `Prior` for the mode.
    key : PRNG key, optional
        Draws the folds and the starts.
    folds : int, or boolean array of shape (F, N)
        How many random folds to make, or which samples each fold holds out.
    groups : whole numbers of shape (N,), optional
        Random folds keep each group whole, and a gain is judged by its spread over the groups. They may be traced.
    outer_folds : bool
        Search again within each fold's training samples, which gives the result's `held_out`.
    nonneg : bool, or a list with one per mode
        Constrains the modes that have a family.
    delta : float, or None
        Huber's threshold. Under "learned", None finds it as an estimator does.
    X, y, loss, intercept, sample_weight, covariates, quantile, max_sweeps, tol : as for `fit`
    """
    X, baseline, covariates, response = as_inputs(
        X, y, sample_weight, covariates, intercept, loss, quantile, 1.0 if delta is None else delta
    )
    # An X that a jitted function closes over is a constant, whose products XLA would take minutes to fold.
    X = jnp.asarray(lax.optimization_barrier(X)) if is_tracing(X) else X
    shape = X.shape[1:]
    asked = per_mode(penalty, len(shape), "penalty")
    names = tuple(name if isinstance(name, str) else None for name in asked)
    if not any(names) or not set(names) <= {None, "learned", *NAMED}:
        raise ValueError(
            f"fit_cv tunes at least one family, out of learned, {', '.join(NAMED)}, but penalty is {penalty!r}."
        )
    flags = tuple(map(bool, per_mode(nonneg, len(shape), "nonneg")))
    is_learned = set(names) == {"learned"} and not any(flags)
    given_rank = None if isinstance(rank, str) and rank == "auto" else checked_rank(rank, len(shape))
    if not is_learned and (given_rank is None or response.outputs > 1 or outer_folds or delta is None):
        raise ValueError(
            'rank="auto", several outputs, outer_folds=True and delta=None need penalty="learned" on every mode, '
            "and no nonneg. The estimators take them with any penalty."
        )

    classes = isinstance(response.loss, Logistic | Multinomial)
    plan = make_plan(
        shape,
        len(X),
        ranks_up_to(MAX_AUTO_RANK, shape, tucker=False) if given_rank is None else [given_rank],
        modes=[mode for mode, name in enumerate(names) if name == "learned"],
        classes=classes,
        intercept=bool(intercept),
        adapts_threshold=delta is None,
        recorded=positive_integer(max_sweeps, "max_sweeps"),
    )
    of_folds, key = jax.random.split(jax.random.key(0) if key is None else key)
    dealt, response = as_folds(folds, groups, response, classes, of_folds)
    with while_fitting():
        if is_learned:
            tolerance = as_tolerance(tol, default_tol(X.dtype), X.dtype)
            return fit_learned(
                X, baseline, covariates, response, dealt, plan, given_rank, tolerance, max_sweeps, bool(outer_folds)
            )
        fixed = tuple(None if isinstance(given, str) else as_penalty(given) for given in asked)
        layout = tuple(name or given is None for name, given in zip(names, asked, strict=True))
        data = lax.stop_gradient((X, covariates, response, fixed))
        penalties, model, losses = under_families(*data, dealt, key, given_rank, layout, flags, plan)
        penalties = [chosen if given is None else given for chosen, given in zip(penalties, fixed, strict=True)]
        options: dict[str, Any] = {"sample_weight": response.weights, "covariates": covariates}
        found = fit(X, response.y, None, penalties, None, response.loss, intercept, model, max_sweeps, tol, **options)
    model = found.model if baseline is None else shifted(found.model, -baseline)
    status = found.objective, found.history, found.sweeps, found.converged
    return TunedResult(model, *status, penalties, losses, rank=jnp.asarray(given_rank), held_out=None)
