"""`fit`: the functional API for a whole model."""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ..tensor.compiling import one_lapack_thread, quick_jit
from ..tensor.missing import present_numbers
from ..tensor.models import Model, rank_of, zero_model
from ..tensor.precision import precise
from . import attempts
from .arguments import (
    as_array,
    as_response,
    as_tolerance,
    block_terms,
    check_samples,
    checked_rank,
    default_tol,
    positive_integer,
)
from .columns import unpenalised_columns
from .implicit import differentiable
from .losses import Response
from .penalty import Penalty, Terms
from .sweep import penalty_value


class FitResult(eqx.Module):
    """What `fit` found.

    Attributes
    ----------
    model : Kruskal or Tucker
        All NaN if the data was not finite.
    objective : scalar
        The model's loss plus penalty.
    history : array of shape (max_sweeps,)
        The objective after each sweep that followed the warm-up. Its last value fills the rest.
    sweeps : the number of those sweeps
    converged : bool
    """

    model: Model
    objective: Array
    history: Array
    sweeps: Array
    converged: Array


def fit(
    X: ArrayLike,
    y: ArrayLike,
    rank: int | tuple[int, ...] | None = None,
    penalty: Penalty | Sequence[Penalty | None] | None = None,
    key: Array | None = None,
    loss: str = "squared",
    intercept: bool = True,
    init: Model | None = None,
    max_sweeps: int = 500,
    tol: float | None = None,
    *,
    sample_weight: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
    starts: int = 3,
    quantile: float = 0.5,
    delta: float = 1.0,
) -> FitResult:
    """Minimise Σ wᵢ·loss(yᵢ, b + ⟨Xᵢ, B⟩) plus the factors' penalties over a low-rank tensor B.

    Runs under `jit` and `vmap`; new penalty weights do not recompile it. `jax.grad` and `jax.jvp` give
    implicit derivatives in X, y, the covariates, the penalty weights and the sample weights. A fit that
    fails says so in its result, and raises nothing.

    Parameters
    ----------
    X : array of shape (N, I_1, ..., I_D)
    y : array of shape (N,)
    rank : int, or a tuple of D ints for a Tucker model
        By default that of `init`.
    penalty : Penalty, None, or a list with one of them per mode
        If only some modes are penalised, the others' columns stay in the unit ball.
    key : PRNG key, optional
        Draws the starts. By default `jax.random.key(0)`.
    loss : "squared", "logistic" (y = ±1), "huber", "poisson" or "quantile"
    intercept : bool
    init : Kruskal or Tucker, optional
        A model to continue from, with no warm-up.
    max_sweeps : int
        The most sweeps after the warm-up.
    tol : float, optional
        Stop once a sweep's steps are this small relative to the root of the objective: by default 1e-3 in
        float32, and 1e-6 in float64. Zero runs exactly `max_sweeps`.
    sample_weight : array of shape (N,), optional
    covariates : array of shape (N, C), optional
        Ordinary predictors, whose coefficients are not penalised.
    starts : int
        How many starts are warmed up. The best one goes on.
    quantile, delta : float
        The quantile loss's level, and the Huber loss's threshold.
    """
    X = as_array(X, "X")
    check_samples(X.shape)
    count, shape, dtype = len(X), X.shape[1:], X.dtype
    ranks = checked_rank(_rank_of(init) if rank is None and init is not None else rank, len(shape))
    covariates = present_numbers(covariates, "covariates")
    covariates = jnp.zeros((count, 0), dtype) if covariates is None else jnp.asarray(covariates, dtype)
    if covariates.ndim not in (1, 2) or len(covariates) != count:
        raise ValueError(f"covariates has shape {covariates.shape}, but there are {count} samples.")
    covariates = covariates if covariates.ndim == 2 else covariates[:, None]
    if init is not None:
        _check_init(init, shape, ranks, covariates.shape[1])
        init = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), init)
    run = functools.partial(
        _fit,
        X,
        covariates,
        as_response(y, sample_weight, count, dtype, loss, quantile, delta),
        block_terms(penalty, shape, ranks, dtype),
        as_tolerance(tol, default_tol(dtype), dtype),
        init,
        None if init is not None else jax.random.key(0) if key is None else key,
        rank=ranks,
        intercept=bool(intercept),
        starts=positive_integer(starts, "starts"),
        max_sweeps=positive_integer(max_sweeps, "max_sweeps"),
    )
    if jax.default_backend() != "cpu":
        return run()
    with one_lapack_thread():
        return jax.block_until_ready(run())


def _rank_of(model: Model) -> int | tuple[int, ...]:
    if not isinstance(model, Model):
        raise ValueError(f"init must be a model, such as an earlier result's `model`, not {type(model).__name__}.")
    return rank_of(model)


def _check_init(init: Model, shape: tuple[int, ...], rank: int | tuple[int, ...], covariates: int) -> None:
    if _rank_of(init) != rank or init.shape != shape:
        raise ValueError(
            f"init has shape {init.shape} and rank {_rank_of(init)}, but the fit has shape {shape} and rank {rank}."
        )
    if init.covariate_coef is not None and len(init.covariate_coef) != covariates:
        raise ValueError(f"init has {len(init.covariate_coef)} covariates, but the fit has {covariates}.")


@functools.partial(quick_jit, static_argnames=("rank", "intercept", "starts", "max_sweeps"))
@precise
def _fit(
    X: Array,
    covariates: Array,
    response: Response,
    terms: tuple[Terms, ...],
    tol: Array,
    init: Model | None,
    key: Array,
    rank: int | tuple[int, ...],
    intercept: bool,
    starts: int,
    max_sweeps: int,
) -> FitResult:
    columns = unpenalised_columns(covariates, intercept)
    problem = lax.stop_gradient(attempts.Problem(X, columns, response, terms, tol))
    if init is None:
        zeros = zero_model(X.shape[1:], rank, X.dtype)
        state, sweeps, history = attempts.from_scratch(problem, zeros, key, starts, max_sweeps)
    else:
        state, sweeps, history = attempts.continued(problem, lax.stop_gradient(init), max_sweeps)
    sound = jnp.isfinite(state.objective)
    model, offsets = jax.tree.map(lambda leaf: jnp.where(sound, leaf, jnp.nan), (state.model, state.offsets))
    model, offsets, eta = differentiable(model, offsets, state.eta, X, columns.matrix, response, terms)
    objective = response.total(eta) + penalty_value(model, terms)
    history = jnp.where(jnp.arange(max_sweeps) < sweeps, history, state.objective)
    return FitResult(columns.with_offsets(model, offsets), objective, history, sweeps, state.converged & sound)
