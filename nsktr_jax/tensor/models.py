"""The Kruskal and Tucker models."""

import abc
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .precision import precise

# One rank for a Kruskal model, or one per mode for a Tucker model.
Rank = int | tuple[int, ...]


class Model(eqx.Module):
    """A low-rank coefficient tensor that is linear in each of its blocks."""

    factors: eqx.AbstractVar[tuple[Array, ...]]
    intercept: eqx.AbstractVar[Any]
    covariate_coef: eqx.AbstractVar[Array | None]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one sample."""
        return tuple(factor.shape[-2] for factor in self.factors)

    @property
    @abc.abstractmethod
    def coef(self) -> Array:
        """The coefficient tensor, of shape (I_1, ..., I_D)."""

    @property
    @abc.abstractmethod
    def _blocks(self) -> tuple[Array, ...]:
        """The matrices that the sweep updates in turn; the factors come first."""

    @abc.abstractmethod
    def _with_blocks(self, blocks: Sequence[Array]) -> Self: ...

    @abc.abstractmethod
    def _pooled(self, modes: Sequence[int]) -> Array:
        """The factors of adjacent modes as one matrix of shape (columns, product of their lengths)."""

    @abc.abstractmethod
    def _design_row(self, partial: Array, kept: Sequence[int], block: int) -> Array:
        """Finish one sample's contraction, (columns, *kept lengths), into its (R, I) row for `block`."""

    @precise
    def __call__(self, X: ArrayLike, covariates: ArrayLike | None = None) -> Array:
        """The linear predictor, (N,), of samples X, (N, I_1, ..., I_D), and covariates, (N, C)."""
        X = jnp.asarray(X)
        if X.shape[1:] != self.shape:
            raise ValueError(f"The model takes samples of shape {self.shape}, but X has shape {X.shape}.")
        if (covariates is None) != (self.covariate_coef is None):
            raise ValueError("Pass covariates if, and only if, the model was fitted with them.")
        coef = self.coef.ravel()
        eta = X.reshape(len(X), coef.size) @ coef + self.intercept
        if self.covariate_coef is None or covariates is None:
            return eta
        return eta + jnp.asarray(covariates).reshape(len(X), -1) @ self.covariate_coef


class Kruskal(Model):
    """A sum of R outer products, plus an intercept. Call it on X, (N, I_1, ..., I_D), for η, (N,).

    Parameters
    ----------
    factors : D arrays of shape (I_d, R)
    intercept : scalar
    covariate_coef : array of shape (C,), optional
    """

    factors: tuple[Array, ...] = eqx.field(converter=tuple)
    intercept: Any = 0.0
    covariate_coef: Array | None = None

    @property
    @precise
    def coef(self) -> Array:
        """The coefficient tensor, of shape (I_1, ..., I_D)."""
        return (self.factors[0] @ self._pooled(range(1, len(self.factors)))).reshape(self.shape)

    @property
    def _blocks(self) -> tuple[Array, ...]:
        return self.factors

    def _with_blocks(self, blocks: Sequence[Array]) -> Self:
        return type(self)(tuple(blocks), self.intercept, self.covariate_coef)

    def _pooled(self, modes: Sequence[int]) -> Array:
        rank = self.factors[0].shape[1]
        khatri_rao = jnp.ones((rank, 1), jnp.result_type(self.factors[0]))
        for mode in modes:
            khatri_rao = (khatri_rao[:, :, None] * self.factors[mode].T[:, None, :]).reshape(rank, -1)
        return khatri_rao

    def _design_row(self, partial: Array, kept: Sequence[int], block: int) -> Array:
        before = self._pooled([mode for mode in kept if mode < block])
        after = self._pooled([mode for mode in kept if mode > block])
        rank, length = len(partial), self.shape[block]
        if block != kept[0]:
            partial = before[:, None, :] @ partial.reshape(rank, before.shape[1], -1)
        if block != kept[-1]:
            partial = partial.reshape(rank, length, -1) @ after[:, :, None]
        return partial.reshape(rank, length)


class Tucker(Model):
    """A core multiplied by a factor along each mode, plus an intercept. Call it on X for η, (N,).

    Parameters
    ----------
    factors : D arrays of shape (I_d, R_d)
    core : array of shape (R_1, ..., R_D)
    intercept : scalar
    covariate_coef : array of shape (C,), optional
    """

    factors: tuple[Array, ...] = eqx.field(converter=tuple)
    core: Array  # type: ignore[misc]  # mypy takes the abstract attributes for fields that come first.
    intercept: Any = 0.0
    covariate_coef: Array | None = None

    @property
    @precise
    def coef(self) -> Array:
        """The coefficient tensor, of shape (I_1, ..., I_D)."""
        return functools.reduce(lambda tensor, factor: jnp.tensordot(tensor, factor, (0, 1)), self.factors, self.core)

    @property
    def _blocks(self) -> tuple[Array, ...]:
        return (*self.factors, self.core.reshape(*self.core.shape[: -len(self.factors)], -1, 1))

    def _with_blocks(self, blocks: Sequence[Array]) -> Self:
        core = blocks[-1].reshape(self.core.shape)
        return dataclasses.replace(self, factors=tuple(blocks[:-1]), core=core)

    def _pooled(self, modes: Sequence[int]) -> Array:
        one = jnp.ones((1, 1), jnp.result_type(self.core))
        return functools.reduce(jnp.kron, (self.factors[mode].T for mode in modes), one)

    def _design_row(self, partial: Array, kept: Sequence[int], block: int) -> Array:
        # Axis labels: d is mode d's rank, and order + d is its length.
        order = len(self.factors)
        pooled = [mode for mode in range(order) if mode not in kept]
        partial = partial.reshape(*(self.core.shape[mode] for mode in pooled), *partial.shape[1:])
        operands: list = [partial, pooled + [order + mode for mode in kept]]
        for mode in kept:
            if mode != block:
                operands += [self.factors[mode], [order + mode, mode]]
        if block == order:
            return jnp.einsum(*operands, list(range(order))).reshape(1, -1)
        return jnp.einsum(*operands, self.core, list(range(order)), [block, order + block])


def zero_model(shape: Sequence[int], rank: Rank, dtype: Any) -> Model:
    """A Kruskal model of zeros for one rank, or a Tucker model for a rank per mode."""
    zeros: Any = functools.partial(np.zeros, dtype=dtype)
    intercept = zeros(())
    if isinstance(rank, tuple):
        factors = tuple(zeros(size) for size in zip(shape, rank, strict=True))
        return Tucker(factors, core=zeros(rank), intercept=intercept)
    return Kruskal(tuple(zeros((length, rank)) for length in shape), intercept)


def rank_of(model: Model) -> Rank:
    return model.core.shape if isinstance(model, Tucker) else model.factors[0].shape[1]
