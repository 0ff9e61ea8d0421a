"""`fit_cv`: a tuned fit as one pure function."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ...solve import FitResult, Loss, Penalty, fit
from ...solve.arguments import as_inputs, as_tolerance, checked_rank, default_tol, positive_integer
from ...solve.penalty import as_penalty, per_mode
from ...tensor.baseline import shifted
from ...tensor.compiling import while_fitting
from ...tensor.precision import precise
from ..families import NAMED
from .family_path import under_families
from .prior_path import under_priors


class TunedResult(FitResult):
    """What `fit_cv` found: the attributes of `fit`'s result, and these.

    Attributes
    ----------
    penalty : list of D Penalty
        The weights with the lowest held-out loss. Under "learned" on all modes, they shrink about as the fit did.
    losses : array of shape (11,)
        The mean held-out loss along the path, from strong to weak.
    """

    penalty: list[Penalty]
    losses: Array


@precise
def fit_cv(
    X: ArrayLike,
    y: ArrayLike,
    rank: int | tuple[int, ...],
    penalty: str | Sequence[str | Penalty | None] = "tv",
    key: Array | None = None,
    folds: int | ArrayLike = 5,
    *,
    nonneg: bool | Sequence[bool] = False,
    loss: str | Loss = "squared",
    intercept: bool = True,
    sample_weight: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
    quantile: float = 0.5,
    delta: float = 1.0,
    max_sweeps: int = 500,
    tol: float | None = None,
) -> TunedResult:
    """Cross-validate a path of eleven strengths, and fit all the samples at the best. Runs under `jit` and `vmap`.

    The result has derivatives in the data as that of `fit` has, with the chosen priors and weights held fixed.

    Parameters
    ----------
    penalty : a family, or a list with a family, a Penalty or None per mode
        "lasso", "tv", "fused", "elastic_net", "smooth", "ridge", "group", "scad" or "mcp"; or "learned", which
        also chooses a `Prior` for the mode.
    key : PRNG key, optional
        Draws the folds and the starts.
    folds : int, or boolean array of shape (F, N)
        How many random folds to make, or which samples each fold holds out, which can keep groups whole.
    nonneg : bool, or a list with one per mode
        Constrains the modes that have a family.
    X, y, rank, loss, intercept, sample_weight, covariates, quantile, delta, max_sweeps, tol : as for `fit`
    """
    X, baseline, covariates, response = as_inputs(X, y, sample_weight, covariates, intercept, loss, quantile, delta)
    # An X that a jitted function closes over is a constant, whose products XLA would take minutes to fold.
    X = jnp.asarray(lax.optimization_barrier(X))
    order, intercept = X.ndim - 1, bool(intercept)
    asked, rank = per_mode(penalty, order, "penalty"), checked_rank(rank, order)
    names = tuple(name if isinstance(name, str) else None for name in asked)
    if not any(names) or not set(names) <= {None, "learned", *NAMED}:
        raise ValueError(
            f"fit_cv tunes at least one family, out of learned, {', '.join(NAMED)}, but penalty is {penalty!r}."
        )
    fixed = tuple(None if isinstance(given, str) else as_penalty(given) for given in asked)
    of_folds, key = jax.random.split(jax.random.key(0) if key is None else key)
    held, flags = _held_out(folds, len(X), of_folds), tuple(map(bool, per_mode(nonneg, order, "nonneg")))
    with while_fitting():
        if set(names) == {"learned"} and not any(flags):
            tolerance, sweeps = (
                as_tolerance(tol, default_tol(X.dtype), X.dtype),
                positive_integer(max_sweeps, "max_sweeps"),
            )
            found, penalties, losses = under_priors(
                X, covariates, response, held, key, tolerance, rank, intercept, sweeps
            )
        else:
            layout = tuple(name or given is None for name, given in zip(names, asked, strict=True))
            data = lax.stop_gradient((X, covariates, response, fixed))
            penalties, model, losses = under_families(*data, held, key, rank, layout, flags, intercept)
            penalties = [chosen if given is None else given for chosen, given in zip(penalties, fixed, strict=True)]
            options: dict[str, Any] = {"sample_weight": response.weights, "covariates": covariates}
            found = fit(
                X, response.y, None, penalties, None, response.loss, intercept, model, max_sweeps, tol, **options
            )
    model = found.model if baseline is None else shifted(found.model, -baseline)
    return TunedResult(model, found.objective, found.history, found.sweeps, found.converged, penalties, losses)


def _held_out(folds: Any, count: int, key: Array) -> Array:
    if np.ndim(folds) == 0:
        if not 2 <= positive_integer(folds, "folds") <= count:
            raise ValueError(f"folds must be between 2 and the number of samples, {count}, but is {folds}.")
        return jax.random.permutation(key, count) % folds == jnp.arange(folds)[:, None]
    held = jnp.asarray(folds)
    if held.dtype != bool or held.shape[1:] != (count,):
        raise ValueError(f"folds must be a count, or booleans of shape (F, {count}), not {held.dtype} {held.shape}.")
    if not isinstance(folds, jax.core.Tracer) and not (np.any(folds, 1) & ~np.all(folds, 1)).all():
        raise ValueError("Every fold needs samples to train on and to hold out.")
    return held
