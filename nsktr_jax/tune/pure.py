"""`fit_cv`: a tuned fit as one pure function."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from ..solve import FROM_DATA, SMOOTH, Estimate, FitResult, Loss, Penalty, Prior, Response, fit, schedule
from ..solve.arguments import as_inputs, as_tolerance, checked_rank, default_tol, positive_integer
from ..solve.columns import Columns, unpenalised_columns
from ..solve.fitting import fitted
from ..solve.penalty import as_penalty, block_terms, per_mode, scaled, shrinkage_terms
from ..solve.starts import constant
from ..tensor.baseline import shifted
from ..tensor.basis import Basis
from ..tensor.compiling import map_fits, quick_jit, while_fitting
from ..tensor.decomposition import leading_factors, model_along
from ..tensor.design import Resident
from ..tensor.models import Model, Rank
from ..tensor.precision import precise
from ..tensor.shapes import Batch, Count, FoldWeights, Matrix, Scalar, Tensor, Weights
from .families import NAMED, Family, calibrated, weight_multiple
from .family_paths import RANKING_SWEEPS, RANKING_TOL
from .folds import training_weights
from .priors import choice, shrinkage, sketch
from .priors.candidates import is_wide
from .priors.screening import FAR_BEHIND
from .spaces import principal_components

# From a quarter of the strength that would crush the fit, down by four decades.
_STRENGTHS = np.geomspace(2.5, 2.5e-4, 11)
# Under learned priors, around the full-rank model's strength. A low-rank model mostly needs less.
_SHRINKAGES = 3.0 ** np.arange(3, -8, -1)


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
            found, penalties, losses = _under_priors(
                X, covariates, response, held, key, tolerance, rank, intercept, sweeps
            )
        else:
            layout = tuple(name or given is None for name, given in zip(names, asked, strict=True))
            data = lax.stop_gradient((X, covariates, response, fixed))
            penalties, model, losses = _under_families(*data, held, key, rank, layout, flags, intercept)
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


class _Folds(NamedTuple):
    """A stack of responses: each fold's, and last that of all the samples. `tested` weighs the held-out losses."""

    responses: Response
    tested: FoldWeights
    columns: Columns

    @classmethod
    def of(cls, response: Response, held: Bool[Array, "folds samples"], columns: Columns) -> "_Folds":
        trained = training_weights(jnp.concatenate([~held, jnp.ones_like(held[:1])]), response.weights)
        loss = response.loss._softened(response.spread(constant((1,), 1, columns, response).eta) / 10)
        return cls(
            jax.vmap(lambda weights: Response(response.y, weights, loss))(trained), held * response.weights, columns
        )

    def constants(self, shape: tuple[int, ...], rank: Rank) -> Estimate:
        return jax.vmap(lambda response: constant(shape, rank, self.columns, response))(self.responses)

    def solved(self, X: Batch, problem: Callable[..., schedule.Problem], *stacks: Any) -> Estimate:
        """Solve the problem that a function makes of each response and its part of these stacks."""
        return schedule.solved(X, self.columns.matrix, jax.vmap(problem)(self.responses, *stacks))[0].progress.estimate

    def scored(self, loss: Loss, estimates: Estimate) -> tuple[Scalar, Model]:
        """The held-out loss, and the model of all the samples."""
        y, whole = self.responses.y[0], jax.tree.map(lambda leaf: leaf[-1], estimates)
        losses = jax.vmap(lambda weights, eta: Response(y, weights, loss).held_out(eta))(
            self.tested, estimates.eta[:-1]
        )
        return jnp.nan_to_num(losses.sum() / self.tested.sum(), nan=jnp.inf), self.columns.with_offsets(
            whole.model, whole.offsets
        )


def _chosen(
    X: Batch, response: Response, columns: Columns, held: Array, key: Array, modes: Sequence[int]
) -> tuple[sketch.Survey, sketch.Sketch, Weights, tuple[choice.Choice, ...]]:
    most, rows = sketch.most_samples(X.shape[1:]), slice(None)
    if len(X) > most:
        rows = jnp.argsort(jnp.where(response.weights > 0, jax.random.uniform(key, (len(X),)), 2))[:most]  # type: ignore[assignment]
    samples, weights, tests = Resident(X[rows]), response.weights[rows], held[:, rows].astype(X.dtype)
    survey = sketch.surveyed(samples, used := (weights > 0).astype(X.dtype), shape=X.shape[1:])
    small = sketch.sketched(samples, used, survey)
    trial = choice.trial_of(response.y[rows], weights, columns.matrix[rows], 1 - tests, tests)
    return survey, small, weights, choice.chosen(small, trial, modes)


@functools.partial(quick_jit, static_argnames=("rank", "layout", "nonneg", "intercept"))
def _under_families(
    X: Batch,
    covariates: Matrix,
    response: Response,
    fixed: tuple[Penalty | None, ...],
    held: Array,
    key: Array,
    rank: Rank,
    layout: tuple[str | bool, ...],
    nonneg: tuple[bool, ...],
    intercept: bool,
) -> tuple[list[Penalty], Model, Float[Array, " strengths"]]:
    """The best penalties, a model of all the samples to go on from, and each strength's held-out loss.

    In the `layout`, each mode has its family's name, or else whether it has no penalty.
    """
    shape, folds = X.shape[1:], _Folds.of(response, held, unpenalised_columns(covariates, intercept))
    # For a fixed mode, calibrating only asks whether it is penalised.
    families = [
        NAMED.get(name, NAMED["ridge"]) if isinstance(name, str) else Penalty(ridge=float(not name)) for name in layout
    ]
    if learned := [mode for mode, name in enumerate(layout) if name == "learned"]:
        _, small, _, (best, *_) = _chosen(X, response, folds.columns, held, key, learned)
        for mode in learned:
            families[mode] = Family(further=1, kind=sketch.prior_of(small.modes[mode].priors, best.kinds[mode]))
    constants = folds.constants(shape, rank)
    first_start = (
        SMOOTH if any(isinstance(family, Family) and family.assumes_order for family in families) else FROM_DATA
    )

    def penalties_at(pilots: Estimate, factor: Scalar) -> list[Penalty]:
        explained = jnp.maximum(jnp.median(constants.objective - pilots.objective), 1e-20)
        top = calibrated(families, explained / 5, pilots.model, explained, nonneg, shape)
        multiple = weight_multiple(families, isinstance(rank, tuple), factor)
        return [scaled(tuned, multiple) if given is None else given for tuned, given in zip(top, fixed, strict=True)]

    def advance(carry: tuple[Estimate, Estimate], stage: tuple[Scalar, Array]) -> tuple[tuple, tuple]:
        # The first stage only anneals. It gives the pilots, whose size turns strengths into weights.
        (last, pilots), (factor, stage_key), later = carry, stage, stage[0] > 0
        terms, tol = block_terms(penalties_at(pilots, factor), shape, rank, X.dtype), jnp.asarray(RANKING_TOL, X.dtype)

        def problem(response: Response, origin: Estimate, seed: Array) -> schedule.Problem:
            first = jnp.where(later, FROM_DATA, first_start)
            plan = schedule.Starts(count=1, first=first, rank=np.max(rank), seed=seed, softening=0.0)
            return schedule.Problem(response, terms, origin, max_sweeps=later * RANKING_SWEEPS, tol=tol, starts=plan)

        new = folds.solved(X, problem, last, jax.random.bits(stage_key, (len(held) + 1,), jnp.uint32))
        return (new, jax.tree.map(lambda old, now: jnp.where(later, old, now), pilots, new)), folds.scored(
            response.loss, new
        )

    factors = jnp.asarray([0, *_STRENGTHS], X.dtype)
    ones = constants._replace(model=jax.tree.map(jnp.ones_like, constants.model))
    (_, pilots), (losses, models) = lax.scan(advance, (constants, ones), (factors, jax.random.split(key, len(factors))))
    best = 1 + losses[1:].argmin()
    return penalties_at(pilots, factors[best]), jax.tree.map(lambda leaf: leaf[best], models), losses[1:]


class _Path(NamedTuple):
    """A path in one basis: its held-out losses, and the shrinkage and the model of all samples at the lowest."""

    basis: Basis
    priors: tuple[Prior, ...]
    norm: Scalar
    losses: Float[Array, " strengths"]
    shrinkage: Scalar
    model: Model


def _shrinkage_path(
    Z: Batch, response: Response, folds: _Folds, rank: Rank, guess: Scalar
) -> tuple[Array, Scalar, Model]:
    def solved(samples: Batch, rank: Rank, origins: Estimate, strength: Scalar, sweeps: Count) -> Estimate:
        terms = shrinkage_terms(samples.shape[1:], rank, Z.dtype, response.loss)
        limits: dict[str, Any] = {
            "max_sweeps": sweeps,
            "tol": jnp.asarray(shrinkage.RANKING_TOL, Z.dtype),
            "shrinkage": strength,
        }
        return folds.solved(
            samples, lambda response, origin: schedule.Problem(response, terms, origin, **limits), origins
        )

    components, scores = principal_components(Z, response.weights)
    steps = 1 if response.loss._constant_curvature else 2 * shrinkage.FIRST_SWEEPS
    full = solved(scores, 1, folds.constants(scores.shape[1:], 1), guess, steps)

    def along(model: Model) -> Model:
        tensor = components.lift(model).coef.reshape(Z.shape[1:])
        return model_along(tensor, leading_factors(tensor, int(np.max(rank))), rank)

    def advance(last: Estimate, stage: tuple[Scalar, Array]) -> tuple[Estimate, tuple]:
        new = solved(Z, rank, last, *stage)
        return new, folds.scored(response.loss, new)

    origins, strengths = (
        folds.constants(Z.shape[1:], rank)._replace(model=jax.vmap(along)(full.model)),
        guess * _SHRINKAGES.astype(Z.dtype),
    )
    sweeps = 2 * jnp.array([shrinkage.FIRST_SWEEPS] + [shrinkage.SWEEPS] * (len(_SHRINKAGES) - 1))
    losses, models = lax.scan(advance, origins, (strengths, sweeps))[1]
    return losses, strengths[losses.argmin()], jax.tree.map(lambda leaf: leaf[losses.argmin()], models)


def _best_path(
    X: Batch, response: Response, folds: _Folds, held: Array, key: Array, rank: Rank
) -> tuple[_Path, Tensor | None]:
    """The best path in the bases of the priors that the estimators would try, and the samples' centre."""
    survey, small, weights, choices = _chosen(X, response, folds.columns, held, key, range(X.ndim - 1))
    choices, centre = choices[: 2 + is_wide(len(X), X.shape[1:])], survey.mean if folds.columns.has_intercept else None
    flat = constant((1,), 1, folds.columns, response).eta
    # Priors were tried under least squares, on samples of mean weight 1.
    unit = response.stiffness(flat) * response.weights.sum() / (response.weights > 0).sum()

    def path(tried: choice.Choice) -> _Path:
        basis, norm = sketch.basis_of(small, tried.kinds, weights, lengths=sketch.basis_lengths(small, len(X)))
        priors = tuple(sketch.prior_of(mode.priors, tried.kinds[index]) for index, mode in enumerate(small.modes))
        norm = jnp.where(norm > 0, norm * survey.size, 1)
        basis = Basis((*basis.matrices[:-1], basis.matrices[-1] / norm))
        return _Path(
            basis,
            priors,
            norm,
            *_shrinkage_path(basis.project(Resident(X), centre), response, folds, rank, tried.strength * unit),
        )

    paths = map_fits(path, jax.tree.map(lambda *leaves: jnp.stack(leaves), *choices))
    # The plain ridge is only a safeguard against priors that hide a low-rank signal.
    best = (paths.losses.min(1) / np.array([1, 1, 1 - FAR_BEHIND], X.dtype)[: len(choices)]).argmin()
    return jax.tree.map(lambda leaf: leaf[best], paths), centre


@functools.partial(quick_jit, static_argnames=("rank", "intercept", "max_sweeps"))
def _under_priors(
    X: Batch,
    covariates: Matrix,
    response: Response,
    held: Array,
    key: Array,
    tol: Scalar,
    rank: Rank,
    intercept: bool,
    max_sweeps: int,
) -> tuple[FitResult, list[Penalty], Float[Array, " strengths"]]:
    """The fit of all the samples in the best basis, lifted; penalties like it; and that basis's held-out losses."""
    seen, seen_covariates, seen_response = lax.stop_gradient((X, covariates, response))
    folds = _Folds.of(seen_response, held, unpenalised_columns(seen_covariates, intercept))
    path, centre = _best_path(seen, seen_response, folds, held, key, rank)
    Z = path.basis.project(Resident(X), centre)
    terms = shrinkage_terms(Z.shape[1:], rank, X.dtype, response.loss)
    found = fitted(
        Z, None, covariates, response, terms, path.shrinkage, tol, path.model, None, rank, intercept, 1, max_sweeps
    )
    model = path.basis.lift(found.model)
    found = dataclasses.replace(found, model=model if centre is None else shifted(model, -centre))
    return found, shrinkage.equivalent_penalties(path.priors, path.model, path.shrinkage, path.norm), path.losses
