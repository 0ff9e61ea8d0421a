"""`fit`: the functional API for a whole model."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from ..tensor.baseline import shifted
from ..tensor.compiling import quick_jit, while_fitting
from ..tensor.meshes import on_any_mesh
from ..tensor.models import Model, Rank, indexed, rank_of
from ..tensor.outputs import MultiOutput, joint_model, joint_shape, longest_mode
from ..tensor.platforms import on_cpu
from ..tensor.precision import precise
from ..tensor.shapes import Batch, Scalar, Tensor
from . import schedule
from .arguments import are_valid, as_inputs, as_tolerance, checked_rank, default_tol, failing_unless, positive_integer
from .columns import Columns, fitted_model, unpenalised_columns
from .implicit import Data, Solution, differentiable
from .losses import Loss, Response
from .penalty import Penalty, are_quadratic, as_penalty, block_terms, per_mode
from .progress import Estimate
from .revival import with_revival
from .starts import constant
from .sweep import penalty_value
from .terms import Terms


class FitResult(eqx.Module):
    """What `fit` found. A batch of results, as `jax.vmap` makes, can be indexed. `as_estimator` takes one.

    Attributes
    ----------
    model : Kruskal or Tucker, or a MultiOutput of them for a y of shape (N, K)
        All NaN if the fit failed, as it does on traced input that would otherwise be refused.
    objective : scalar
        The model's loss plus penalty.
    history : array of shape (max_sweeps,)
        The objective after each sweep that followed the warm-up. Its last value fills the rest. A rise within
        the rounding error is not recorded, and a sweep that rises further is discarded.
    sweeps : the number of those sweeps
    converged : bool
    loss : the Loss that was minimised
    penalty : list of D Penalty
    has_intercept : bool
    """

    model: Any
    objective: Array
    history: Array
    sweeps: Array
    converged: Array
    loss: Loss | None
    penalty: list[Penalty] | None
    has_intercept: bool = eqx.field(static=True)

    def __getitem__(self, index: Any) -> Self:
        """Members of a batch of results, as `jax.vmap` makes."""
        if not np.ndim(self.objective):
            raise TypeError("Only a batch of results can be indexed, and this is a single one.")
        return indexed(self, index, len(self.objective))


@on_any_mesh
@precise
def fit(
    X: ArrayLike,
    y: ArrayLike,
    rank: int | tuple[int, ...] | None = None,
    penalty: Penalty | Sequence[Penalty | None] | None = None,
    key: Array | None = None,
    loss: str | Loss = "squared",
    intercept: bool = True,
    init: Model | MultiOutput | None = None,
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

    Runs under `jit` and `vmap`. New penalty weights do not recompile it, except that one with only `ridge` and
    `smooth` has a shorter program. `jax.grad` and `jax.jvp` give implicit derivatives, of any order, in X, y, the
    covariates, the penalty weights and the sample weights. The quantile loss has none, and raises an error.

    Input that cannot be fitted, such as NaN or labels of 0 and 1, is refused with a `ValueError`. If it is traced,
    the fit fails instead: its model and its derivatives are NaN, and it has not converged.

    Parameters
    ----------
    X : array of shape (N, I_1, ..., I_D)
    y : array of shape (N,), or (N, K) for K targets or one-hot classes
        The K outputs share every factor but the longest mode's.
    rank : int, or a tuple of D ints for a Tucker model
        At most 1000. By default that of `init`.
    penalty : Penalty, None, or a list with one of them per mode
        If only some modes are penalised, the others' columns stay in the unit ball.
    key : PRNG key, optional
        Draws the starts. By default `jax.random.key(0)`.
    loss : "squared", "logistic" (y = ±1), "multinomial", "huber", "poisson", "quantile", or a `Loss` of your own
    intercept : bool
    init : an earlier result's model, optional
        A model to continue from, with no warm-up. Zero is a fixed point of a sweep, so components that end at zero
        are drawn again, and are kept if that lowers the objective.
    max_sweeps : int
        The most sweeps after the warm-up.
    tol : float, optional
        Stop once a sweep's steps are this small relative to the root of the objective: by default 1e-3 in
        float32, and 1e-6 in float64. Zero runs exactly `max_sweeps`.
    sample_weight : array of shape (N,), optional
        Samples of no weight may be padding: any finite X and covariates, and any y.
    covariates : array of shape (N, C), optional
        Ordinary predictors, whose coefficients are not penalised.
    starts : int
        How many starts are warmed up. The best one goes on.
    quantile, delta : float
        The quantile loss's level, and the Huber loss's threshold.
    """
    return fit_and(None, **locals())


def fit_and(
    extend: Callable | None,
    X: ArrayLike,
    y: ArrayLike,
    rank: Any,
    penalty: Any,
    key: Array | None,
    loss: str | Loss,
    intercept: bool,
    init: Model | MultiOutput | None,
    max_sweeps: int,
    tol: float | None,
    sample_weight: ArrayLike | None,
    covariates: ArrayLike | None,
    starts: int,
    quantile: float,
    delta: float,
) -> Any:
    """`fit`. Within its program, `extend` may add to the result from the data, the solution and ADMM's duals."""
    X, baseline, covariates, response = as_inputs(X, y, sample_weight, covariates, intercept, loss, quantile, delta)
    shape, dtype = X.shape[1:], X.dtype
    ranks = checked_rank(rank_of_model(init) if rank is None and init is not None else rank, len(shape))
    if init is not None:
        _check_init(init, shape, ranks, covariates.shape[1], response.outputs)
        init = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), init)
    penalties = [as_penalty(asked) for asked in per_mode(penalty, len(shape), "penalty")]
    # One penalty for all modes leaves none of them alone in the unit ball, whatever its traced weights are.
    quadratic = [are_quadratic(penalties if isinstance(penalty, Sequence) else penalties[:1])] * len(shape)
    with while_fitting():
        result = fitted(
            X,
            baseline,
            covariates,
            response,
            block_terms(penalties, shape, ranks, dtype, () if response.loss._split else quadratic),
            as_tolerance(tol, default_tol(dtype), dtype),
            init,
            jax.random.key(0) if key is None else key,
            rank=ranks,
            intercept=bool(intercept),
            starts=positive_integer(starts, "starts"),
            max_sweeps=positive_integer(max_sweeps, "max_sweeps"),
            extend=extend,
        )
        result = dataclasses.replace(result, penalty=penalties)
        return jax.block_until_ready(result) if on_cpu(result) else result


def rank_of_model(model: Model | MultiOutput) -> Rank:
    if isinstance(model, MultiOutput):
        return rank_of(jax.eval_shape(lambda stack: jax.tree.map(lambda leaf: leaf[0], stack), model.models))
    if not isinstance(model, Model):
        raise ValueError(f"init must be a model, such as an earlier result's `model`, not {type(model).__name__}.")
    return rank_of(model)


def _check_init(init: Model | MultiOutput, shape: tuple[int, ...], rank: Rank, covariates: int, outputs: int) -> None:
    own = rank_of_model(init)
    if own != rank or init.shape != shape:
        raise ValueError(f"init has shape {init.shape} and rank {own}, but the fit has shape {shape} and rank {rank}.")
    if init.covariate_coef is not None and init.covariate_coef.shape[-1] != covariates:
        raise ValueError(f"init has {init.covariate_coef.shape[-1]} covariates, but the fit has {covariates}.")
    if np.size(init.intercept) != outputs:
        raise ValueError(f"init has {np.size(init.intercept)} outputs, but y has {outputs}.")


def _continued(
    origin: Estimate, init: Model | MultiOutput, columns: Columns, baseline: Tensor | None, mode: int
) -> Estimate:
    """The estimate that a user's model stands for, in the form of the `origin`."""

    def offsets_of(model: Model) -> Array:
        return columns.offsets_of(model if baseline is None else shifted(model, baseline))

    if isinstance(init, MultiOutput):
        joint = joint_model([init.models[output] for output in range(len(init.factors[0]))], mode)
        offsets = jax.vmap(offsets_of)(init.models)
    else:
        joint, offsets = init, offsets_of(init)
    return origin._replace(model=origin.model._with_blocks(joint._blocks), offsets=offsets, level=offsets * jnp.nan)


@functools.partial(quick_jit, static_argnames=("rank", "intercept", "starts", "max_sweeps", "extend"))
def fitted(
    X: Batch,
    baseline: Tensor | None,
    covariates: Float[Array, "samples covariates"],
    response: Response,
    terms: tuple[Terms, ...],
    tol: Scalar,
    init: Model | MultiOutput | None,
    key: Array,
    rank: Rank,
    intercept: bool,
    starts: int,
    max_sweeps: int,
    extend: Callable | None,
) -> FitResult:
    """`fit`, on checked arguments. X is less the baseline, and the model is of the samples as they were."""
    response = failing_unless(are_valid(terms) & (tol >= 0), response)
    columns = unpenalised_columns(covariates, response.weights, intercept)
    shape, mode = X.shape[1:], longest_mode(X.shape[1:])
    origin = constant(joint_shape(shape, response.outputs, mode), rank, columns, response)
    seed, softening = jax.random.bits(key, dtype=jnp.uint32), response.spread(origin.eta) / 2
    plan = schedule.Starts(count=starts, first=0, rank=np.max(rank), seed=seed, softening=softening)
    if init is not None:
        origin = _continued(origin, init, columns, baseline, mode)
    problem = schedule.Problem(response, terms, origin, max_sweeps, tol, starts=plan)
    problem = jax.tree.map(jnp.asarray, problem)
    solve = schedule.solved if init is None else with_revival
    state, history = solve(*lax.stop_gradient((X, columns.matrix, problem)), max_sweeps)

    estimate, memories, _ = state.progress
    sound = jnp.isfinite(estimate.objective)
    solution = Solution(estimate.model, offsets=estimate.offsets, eta=estimate.eta)
    duals = tuple(memory.dual for memory in memories)
    data = Data(X, columns.matrix, response, terms)
    solution = differentiable(data, solution, duals, sound)
    model, offsets, eta = solution
    objective = response.total(eta) + penalty_value(model, terms)
    # A sweep that is kept has descended, so a higher value is only the rounding of the sum.
    history = lax.cummin(jnp.where(jnp.arange(max_sweeps) < state.age, history, estimate.objective))
    found = fitted_model(model, offsets, shape, columns, baseline)
    converged = estimate.converged & sound
    result = FitResult(found, objective, history, state.age, converged, response.loss, None, has_intercept=intercept)
    return result if extend is None else extend(result, data, solution, duals)
