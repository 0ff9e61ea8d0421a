"""The unpenalised columns of a fit: the intercept and any covariates."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..tensor import lapack
from ..tensor.baseline import shifted
from ..tensor.models import Model, premultiplied
from ..tensor.outputs import MultiOutput, by_output
from ..tensor.precision import divide, precise
from ..tensor.shapes import Design, Numbers, Offsets, Predictor, Tensor, Unpenalised, Weights, library
from .losses import Response


class Columns(NamedTuple):
    """The columns, (N, C), standardised so that a covariate such as a year does not mimic the intercept."""

    matrix: Unpenalised
    mean: Float[Numbers, " covariates"]
    scale: Float[Numbers, " covariates"]

    @property
    def has_intercept(self) -> bool:
        return self.matrix.shape[1] > len(self.mean)

    def constant_level(self, response: Response) -> Offsets:
        """The coefficients of the fit that has an intercept at most."""
        level = jnp.zeros((*response.y.shape[:-1], self.matrix.shape[1]), self.matrix.dtype)
        if not self.has_intercept:
            return level
        return level.at[..., 0].set(response.constant())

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


def unpenalised_columns(covariates: Array, weights: Weights, intercept: bool) -> Columns:
    """The columns for covariates of shape (N, C), where C may be 0. A sample of no weight may be padding."""
    xp = library(covariates)
    ones = xp.ones((len(covariates), int(intercept)), covariates.dtype)
    counts = (weights > 0)[:, None]
    # Measured from a sample that counts, a constant covariate centres to exactly zero.
    first = covariates[weights.argmax()]
    mean = (first + (covariates - first).mean(0, where=counts)) * intercept
    spread = abs(covariates - mean).max(0, where=counts, initial=0)
    scale = xp.where(spread > 0, spread, 1)
    return Columns(xp.concatenate([ones, (covariates - mean) / scale * (spread > 0)], 1), mean, scale)


def standard_columns(matrix: Unpenalised, intercept: bool) -> Columns:
    """For columns that are standardised already, and whose coefficients stay in their units."""
    covariates = matrix.shape[1] - intercept
    return Columns(matrix, np.zeros(covariates, matrix.dtype), np.ones(covariates, matrix.dtype))


def fitted_model(
    joint: Model, offsets: Offsets, shape: Sequence[int], columns: Columns, centre: Tensor | None
) -> Model | MultiOutput:
    """What a user gets, from a joint model of the samples less their `centre`, and the columns' coefficients."""

    def of_output(model: Model, offsets: Offsets) -> Model:
        model = columns.with_offsets(model, offsets)
        return model if centre is None else shifted(model, -centre)

    if offsets.ndim == 1:
        return of_output(joint, offsets)
    return MultiOutput(jax.vmap(of_output)(by_output(joint, shape), offsets))


class Projection(NamedTuple):
    """Weighted least squares on the unpenalised columns. Each output may have weights of its own."""

    columns: Unpenalised
    inverse: Float[Array, "*outputs unpenalised unpenalised"]

    def coefficients(self, weighted: Predictor) -> Offsets:
        return self.solve(weighted @ self.columns)

    def solve(self, rhs: Offsets) -> Offsets:
        return (self.inverse * rhs[..., None, :]).sum(-1)


def along(columns: Unpenalised, offsets: Offsets) -> Predictor:
    """The columns' part of η."""
    return offsets * columns[:, 0] if columns.shape[1] == 1 else offsets @ columns.T


def projection_onto(columns: Unpenalised, weights: Predictor) -> Projection:
    gram = (columns.T * weights[..., None, :]) @ columns
    if columns.shape[1] <= 1:
        return Projection(columns, divide(1, gram))
    # Covariates may be collinear, as one-hot columns are with the intercept.
    inverse = functools.partial(lapack.pinv, hermitian=True)
    return Projection(columns, inverse(gram) if gram.ndim == 2 else jax.vmap(inverse)(gram))


def residualise(
    design: Design, columns: Unpenalised, weights: Predictor
) -> tuple[Design, Float[Array, "*outputs unpenalised entries"]]:
    """Take out of a design what the unpenalised columns explain; also give the slopes."""
    solver = projection_onto(columns, weights).inverse @ (columns.T * weights[..., None, :])
    slopes = premultiplied(solver, design) if design.ndim > solver.ndim else solver @ design
    return design - (columns * slopes if columns.shape[1] == 1 else columns @ slopes), slopes
