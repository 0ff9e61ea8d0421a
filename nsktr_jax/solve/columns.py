"""The unpenalised columns of a fit: the intercept and any covariates."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..tensor.models import Model
from ..tensor.precision import divide, precise
from .losses import Response


class Columns(NamedTuple):
    """The columns, (N, C), standardised so that a covariate such as a year does not mimic the intercept."""

    matrix: Array
    mean: Array
    scale: Array

    @property
    def has_intercept(self) -> bool:
        return self.matrix.shape[1] > len(self.mean)

    def constant_level(self, response: Response) -> Array:
        """The coefficients of the fit that has an intercept at most."""
        level = jnp.zeros(self.matrix.shape[1], self.matrix.dtype)
        if not self.has_intercept:
            return level
        return level.at[0].set(response.loss._constant_fit(response.y, response.weights))

    @precise
    def offsets_of(self, model: Model) -> Array:
        slopes = jnp.zeros_like(self.mean) if model.covariate_coef is None else model.covariate_coef
        intercept = jnp.reshape(model.intercept + slopes @ self.mean, 1)[: int(self.has_intercept)]
        return jnp.concatenate([intercept, slopes * self.scale]).astype(self.matrix.dtype)

    def with_offsets(self, model: Model, offsets: Any) -> Model:
        """The model with these coefficients of the columns, in the covariates' own units."""
        start = int(self.has_intercept)
        slopes = offsets[start:] / self.scale
        intercept = offsets[:start].sum() - (slopes * self.mean).sum()
        return eqx.tree_at(
            lambda model: (model.intercept, model.covariate_coef),
            model,
            (intercept, slopes if len(slopes) else None),
            is_leaf=lambda leaf: leaf is None,
        )


def unpenalised_columns(covariates: Array, intercept: bool) -> Columns:
    """The columns for covariates of shape (N, C), where C may be 0."""
    # Measured from the first sample, a constant covariate centres to exactly zero.
    mean = (covariates[0] + (covariates - covariates[0]).mean(0)) * intercept
    spread = abs(covariates - mean).max(0)
    ones = jnp.ones((len(covariates), int(intercept)), covariates.dtype)
    matrix = jnp.concatenate([ones, divide(covariates - mean, spread)], 1)
    return Columns(matrix, mean, jnp.where(spread > 0, spread, 1))


class Projection(NamedTuple):
    """Weighted least squares on the unpenalised columns Z (intercept and covariates), of shape (N, C)."""

    columns: Array
    inverse: Array

    def coefficients(self, weighted: Array) -> Array:
        return self.inverse @ (self.columns.T @ weighted)


def projection_onto(columns: Array, weights: Array) -> Projection:
    gram = columns.T @ (columns * weights[:, None])
    if len(gram) <= 1:
        return Projection(columns, divide(1, gram))
    # Covariates may be collinear, as one-hot columns are with the intercept.
    return Projection(columns, jnp.linalg.pinv(gram, hermitian=True))


def residualise(design: Array, columns: Array, weights: Array) -> tuple[Array, Array]:
    """Take out of a design what the unpenalised columns explain; also give the slopes, (C, P)."""
    slopes = projection_onto(columns, weights).coefficients(design * weights[:, None])
    explained = columns * slopes if columns.shape[1] == 1 else columns @ slopes
    return design - explained, slopes
