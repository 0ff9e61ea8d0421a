"""`fit_cv`: a tuned fit as one pure function."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ..solve import FROM_DATA, SMOOTH, Estimate, FitResult, Loss, Penalty, Response, fit
from ..solve.arguments import as_inputs, checked_rank, positive_integer
from ..solve.columns import unpenalised_columns
from ..solve.fitting import fit_together
from ..solve.penalty import as_penalty, per_mode, scaled
from ..solve.starts import constant
from ..tensor.baseline import shifted
from ..tensor.compiling import one_lapack_thread, quick_jit
from ..tensor.models import Model, Rank
from ..tensor.precision import precise
from .families import NAMED, Family, calibrated, weight_multiple
from .validation import RANKING_SWEEPS, RANKING_TOL

# From a quarter of the strength that would crush the fit, down by four decades.
_STRENGTHS = np.geomspace(2.5, 2.5e-4, 11)


class TunedResult(FitResult):
    """What `fit_cv` found: the attributes of `fit`'s result, and these.

    Attributes
    ----------
    penalty : list of D Penalty
        The weights with the lowest held-out loss.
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

    The result has derivatives in the data as that of `fit` has, with the chosen weights held fixed.

    Parameters
    ----------
    penalty : a family, or a list with a family, a Penalty or None per mode
        "lasso", "tv", "fused", "elastic_net", "smooth", "ridge", "group", "scad" or "mcp".
    key : PRNG key, optional
        Draws the folds and the starts.
    folds : int, or boolean array of shape (F, N)
        How many random folds to make, or which samples each fold holds out, which can keep groups whole.
    nonneg : bool, or a list with one per mode
        Constrains the modes that have a family.
    X, y, rank, loss, intercept, sample_weight, covariates, quantile, delta, max_sweeps, tol : as for `fit`
    """
    X, baseline, covariates, response = as_inputs(X, y, sample_weight, covariates, intercept, loss, quantile, delta)
    order = X.ndim - 1
    asked = per_mode(penalty, order, "penalty")
    names = tuple(own if isinstance(own, str) else None for own in asked)
    if not any(names) or not set(names) <= {None, *NAMED}:
        raise ValueError(f"fit_cv tunes at least one family, out of {', '.join(NAMED)}, but penalty is {penalty!r}.")
    fixed = tuple(None if isinstance(own, str) else as_penalty(own) for own in asked)
    of_folds, of_starts = jax.random.split(jax.random.key(0) if key is None else key)
    layout = tuple(NAMED[name] if name else own is None for name, own in zip(names, asked, strict=True))
    data = lax.stop_gradient((X, covariates, response, fixed))
    static = checked_rank(rank, order), layout, tuple(map(bool, per_mode(nonneg, order, "nonneg"))), bool(intercept)
    with one_lapack_thread():
        penalties, model, losses = _path(*data, _held_out(folds, len(X), of_folds), of_starts, static=static)
    penalties = [chosen if own is None else own for chosen, own in zip(penalties, fixed, strict=True)]
    options: dict[str, Any] = {"sample_weight": response.weights, "covariates": covariates}
    found = fit(X, response.y, None, penalties, None, response.loss, intercept, model, max_sweeps, tol, **options)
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


@functools.partial(quick_jit, static_argnames="static")
def _path(
    X: Array, covariates: Array, response: Response, fixed: tuple, held: Array, key: Array, static: tuple
) -> tuple[list[Penalty], Model, Array]:
    """The best penalties, a model of all the samples to go on from, and each strength's held-out loss."""
    rank: Rank = static[0]
    _, layout, nonneg, intercept = static
    # For a fixed mode, calibrating only asks whether it is penalised.
    families = [own if isinstance(own, Family) else Penalty(ridge=float(not own)) for own in layout]
    columns, tested = unpenalised_columns(covariates, intercept), held * response.weights
    trained = jnp.concatenate([response.weights - tested, response.weights[None]])
    trained *= response.weights.sum() / trained.sum(1, keepdims=True)
    spread = response.spread(constant(X.shape[1:], rank, columns, response).eta)
    responses = jax.vmap(lambda own: Response(response.y, own, response.loss._softened(spread / 10)))(trained)
    constants = jax.vmap(lambda own: constant(X.shape[1:], rank, columns, own))(responses)
    first_start = SMOOTH if any(isinstance(own, Family) and own.assumes_order for own in layout) else FROM_DATA

    def penalties_at(pilots: Estimate, factor: Array) -> list[Penalty]:
        explained = jnp.maximum(jnp.median(constants.objective - pilots.objective), 1e-20)
        top = calibrated(families, explained / 5, pilots.model, explained, nonneg)
        multiple = weight_multiple(families, isinstance(rank, tuple), factor)
        return [scaled(tuned, multiple) if own is None else own for tuned, own in zip(top, fixed, strict=True)]

    def advance(carry: tuple[Estimate, Estimate], stage: tuple[Array, Array]) -> tuple[Any, Any]:
        # The first stage only anneals. It gives the pilots, whose size turns strengths into weights.
        (last, pilots), (factor, own_key), later = carry, stage, stage[0] > 0
        start, sweeps = jnp.where(later, FROM_DATA, first_start), later * RANKING_SWEEPS
        new = fit_together(
            X, columns, responses, penalties_at(pilots, factor), last, start, own_key, sweeps, RANKING_TOL
        )
        losses = jax.vmap(lambda eta: response.loss.held_out(response.y, eta))(new.eta[:-1])
        loss = jnp.where(tested > 0, tested * losses, 0).sum() / tested.sum()
        whole = columns.with_offsets(*jax.tree.map(lambda leaf: leaf[-1], (new.model, new.offsets)))
        return (new, jax.tree.map(lambda old, own: jnp.where(later, old, own), pilots, new)), (loss, whole)

    factors = jnp.asarray([0, *_STRENGTHS], X.dtype)
    ones = constants._replace(model=jax.tree.map(jnp.ones_like, constants.model))
    (_, pilots), (losses, models) = lax.scan(advance, (constants, ones), (factors, jax.random.split(key, len(factors))))
    best = 1 + jnp.argmin(jnp.nan_to_num(losses[1:], nan=jnp.inf))
    return penalties_at(pilots, factors[best]), jax.tree.map(lambda leaf: leaf[best], models), losses[1:]
