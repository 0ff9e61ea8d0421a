"""A path of fixed length over the shrinkage, in the bases of learned priors."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...solve import Estimate, FitResult, Penalty, Prior, Response, schedule
from ...solve.columns import unpenalised_columns
from ...solve.fitting import fitted
from ...solve.penalty import shrinkage_terms
from ...solve.starts import constant
from ...tensor.baseline import shifted
from ...tensor.basis import Basis
from ...tensor.compiling import map_fits, quick_jit
from ...tensor.decomposition import leading_factors, model_along
from ...tensor.design import Resident
from ...tensor.models import Model, Rank
from ...tensor.shapes import Batch, Count, Matrix, Scalar, Tensor
from ..priors import choice, shrinkage, sketch
from ..priors.candidates import is_wide
from ..priors.screening import FAR_BEHIND
from ..spaces import principal_components
from .stack import FoldStack, chosen_priors

# Under learned priors, around the full-rank model's strength. A low-rank model mostly needs less.
_SHRINKAGES = 3.0 ** np.arange(3, -8, -1)


class _Path(NamedTuple):
    """A path in one basis: its held-out losses, and the shrinkage and the model of all samples at the lowest."""

    basis: Basis
    priors: tuple[Prior, ...]
    norm: Scalar
    losses: Float[Array, " strengths"]
    shrinkage: Scalar
    model: Model


def _shrinkage_path(
    Z: Batch, response: Response, folds: FoldStack, rank: Rank, guess: Scalar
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
    X: Batch, response: Response, folds: FoldStack, held: Array, key: Array, rank: Rank
) -> tuple[_Path, Tensor | None]:
    """The best path in the bases of the priors that the estimators would try, and the samples' centre."""
    survey, small, weights, choices = chosen_priors(X, response, folds.columns, held, key, range(X.ndim - 1))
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
def under_priors(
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
    folds = FoldStack.of(seen_response, held, unpenalised_columns(seen_covariates, seen_response.weights, intercept))
    path, centre = _best_path(seen, seen_response, folds, held, key, rank)
    Z = path.basis.project(Resident(X), centre)
    terms = shrinkage_terms(Z.shape[1:], rank, X.dtype, response.loss)
    found = fitted(
        Z, None, covariates, response, terms, path.shrinkage, tol, path.model, None, rank, intercept, 1, max_sweeps
    )
    model = path.basis.lift(found.model)
    found = dataclasses.replace(found, model=model if centre is None else shifted(model, -centre))
    return found, shrinkage.equivalent_penalties(path.priors, path.model, path.shrinkage, path.norm), path.losses
