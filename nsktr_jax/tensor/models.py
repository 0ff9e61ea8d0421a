"""The Kruskal and Tucker models."""

import abc
import dataclasses
import functools
import numbers
import operator
from collections.abc import Sequence
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .missing import present_numbers
from .precision import precise
from .shapes import Matrix, Tensor, library

# One rank for a Kruskal model, or one per mode for a Tucker model.
Rank = int | tuple[int, ...]
Tree = TypeVar("Tree")


def premultiplied(matrix: Array, stack: Array) -> Array:
    """`matrix @ stack`. Given one matrix for all, XLA would transpose the whole stack to make one product."""
    return jnp.broadcast_to(matrix, (*stack.shape[:-2], *matrix.shape[-2:])) @ stack


def indexed(batch: Tree, index: Any, count: int) -> Tree:
    """Members of a pytree whose arrays have a first axis of `count` members."""
    # JAX would give the last member for any index beyond it, and a `for` loop would never end.
    if isinstance(index, numbers.Integral) and not -count <= int(index) < count:
        raise IndexError(f"The batch has {count} members, so there is no member {index}.")
    return jax.tree.map(lambda leaf: leaf[index], batch)


class Model(eqx.Module):
    """A low-rank coefficient tensor that is linear in each of its blocks."""

    factors: eqx.AbstractVar[tuple[Matrix, ...]]
    intercept: eqx.AbstractVar[Any]
    covariate_coef: eqx.AbstractVar[Array | None]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one sample."""
        return tuple(factor.shape[-2] for factor in self.factors)

    @property
    def _is_batch(self) -> bool:
        return self.factors[0].ndim > 2

    def __getitem__(self, index: Any) -> Self:
        """Members of a batch of models, as `jax.vmap` makes."""
        if not self._is_batch:
            raise TypeError("Only a batch of models can be indexed, and this is a single one.")
        return indexed(self, index, len(self.factors[0]))

    @property
    @precise
    def coef(self) -> Array:
        """The coefficient tensor, of shape (I_1, ..., I_D). That of a batch has the batch's axes first."""
        return jax.vmap(lambda model: model.coef)(self) if self._is_batch else self._coef()

    @abc.abstractmethod
    def _coef(self) -> Array: ...

    @property
    @abc.abstractmethod
    def _blocks(self) -> tuple[Array, ...]:
        """The matrices that the sweep updates in turn; the factors come first."""

    @abc.abstractmethod
    def _with_blocks(self, blocks: Sequence[Matrix]) -> Self: ...

    def _with_factors(self, factors: Sequence[Matrix]) -> Self:
        return self._with_blocks([*factors, *self._blocks[len(factors) :]])

    @abc.abstractmethod
    def _other_squares(self, block: int) -> Array:
        """For each entry of a block, the squared norm of the outer products that it multiplies. It broadcasts."""

    def _shrinkage_cost(self, shrinkage: Array) -> Array:
        """A ridge on whole outer products. Trading scale between the modes cannot lower it."""
        return (shrinkage * self._other_squares(0) * self.factors[0] ** 2).sum() / 2

    @abc.abstractmethod
    def _pooled(self, modes: Sequence[int]) -> Array:
        """The factors of adjacent modes as one matrix of shape (columns, product of their lengths)."""

    @abc.abstractmethod
    def _design(self, partial: Array, kept: Sequence[int], block: int) -> Array:
        """Finish a contraction, (columns, N, *kept lengths), into the design of `block`, (N, R, I)."""

    @precise
    def __call__(self, X: ArrayLike, covariates: ArrayLike | None = None) -> Array:
        """The linear predictor, (N,), of samples X, (N, I_1, ..., I_D), and covariates, (N, C); or of one sample.

        Each member of a batch of models predicts all the samples, and the batch's axes come first.
        """
        X, covariates = jnp.asarray(present_numbers(X, "X")), present_numbers(covariates, "covariates")
        if self._is_batch:
            return jax.vmap(lambda model: model(X, covariates))(self)
        if X.shape == self.shape:
            return self(X[None], None if covariates is None else jnp.asarray(covariates)[None])[0]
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

    factors: tuple[Matrix, ...] = eqx.field(converter=tuple)
    intercept: Any = 0.0
    covariate_coef: Array | None = None

    def _coef(self) -> Array:
        return (self.factors[0] @ self._pooled(range(1, len(self.factors)))).reshape(self.shape)

    @property
    def _blocks(self) -> tuple[Array, ...]:
        return self.factors

    def _with_blocks(self, blocks: Sequence[Matrix]) -> Self:
        return type(self)(tuple(blocks), self.intercept, self.covariate_coef)

    def _other_squares(self, block: int) -> Array:
        squares = [(factor**2).sum(0) for mode, factor in enumerate(self.factors) if mode != block]
        return functools.reduce(operator.mul, squares) if squares else jnp.ones_like(self.factors[0][0])

    def _pooled(self, modes: Sequence[int]) -> Array:
        rank = self.factors[0].shape[1]
        khatri_rao = jnp.ones((rank, 1), jnp.result_type(self.factors[0]))
        for mode in modes:
            khatri_rao = (khatri_rao[:, :, None] * self.factors[mode].T[:, None, :]).reshape(rank, -1)
        return khatri_rao

    def _design(self, partial: Array, kept: Sequence[int], block: int) -> Array:
        before = self._pooled([mode for mode in kept if mode < block])
        after = self._pooled([mode for mode in kept if mode > block])
        rank, count = partial.shape[:2]
        if block != kept[-1]:
            partial = partial.reshape(rank, -1, after.shape[1]) @ after[:, :, None]
        if block != kept[0]:
            partial = premultiplied(before[:, None, None, :], partial.reshape(rank, count, before.shape[1], -1))
        return partial.reshape(rank, count, -1).swapaxes(0, 1)


class Tucker(Model):
    """A core multiplied by a factor along each mode, plus an intercept. Call it on X for η, (N,).

    Parameters
    ----------
    factors : D arrays of shape (I_d, R_d)
    core : array of shape (R_1, ..., R_D)
    intercept : scalar
    covariate_coef : array of shape (C,), optional
    """

    factors: tuple[Matrix, ...] = eqx.field(converter=tuple)
    core: Tensor  # type: ignore[misc]  # mypy takes the abstract attributes for fields that come first.
    intercept: Any = 0.0
    covariate_coef: Array | None = None

    def _coef(self) -> Array:
        return functools.reduce(lambda tensor, factor: jnp.tensordot(tensor, factor, (0, 1)), self.factors, self.core)

    @property
    def _blocks(self) -> tuple[Array, ...]:
        return (*self.factors, self.core.reshape(*self.core.shape[: -len(self.factors)], -1, 1))

    def _with_blocks(self, blocks: Sequence[Matrix]) -> Self:
        core = blocks[-1].reshape(self.core.shape)
        return dataclasses.replace(self, factors=tuple(blocks[:-1]), core=core)

    def _other_squares(self, block: int) -> Array:
        squares = [(factor**2).sum(0) for factor in self.factors]
        if block == len(squares):
            return functools.reduce(jnp.kron, squares)[:, None]
        others = functools.reduce(jnp.kron, squares[:block] + squares[block + 1 :], jnp.ones_like(squares[0][:1]))
        return jnp.moveaxis(self.core**2, block, 0).reshape(-1, len(others)) @ others

    def _pooled(self, modes: Sequence[int]) -> Array:
        one = jnp.ones((1, 1), jnp.result_type(self.core))
        return functools.reduce(jnp.kron, (self.factors[mode].T for mode in modes), one)

    def _design(self, partial: Array, kept: Sequence[int], block: int) -> Array:
        order, (columns, count) = len(self.factors), partial.shape[:2]
        # Axis labels: d is mode d's rank. The core's design has no mode of its own, so every mode comes after it.
        samples, length = order, order + 1
        before = [mode for mode in kept if mode < block < order]
        after = [mode for mode in kept if mode > block or block == order]
        if after:
            pooled = self._pooled(after)
            partial = partial.reshape(-1, pooled.shape[1]) @ pooled.T
        if before:
            pooled = self._pooled(before)
            partial = premultiplied(pooled, partial.reshape(columns, count, pooled.shape[1], -1))
        labels = [*(mode for mode in range(order) if mode not in kept), samples, *before, length, *after]
        partial = partial.reshape([(*self.core.shape, count, -1)[label] for label in labels])
        if block == order:
            return jnp.einsum(partial, labels, [samples, length, *range(order)]).reshape(count, 1, -1)
        return jnp.einsum(partial, labels, self.core, list(range(order)), [samples, block, length])


def zero_model(shape: Sequence[int], rank: Rank, dtype: Any) -> Model:
    """A Kruskal model of zeros for one rank, or a Tucker model for a rank per mode."""
    zeros: Any = functools.partial(np.zeros, dtype=dtype)
    intercept = zeros(())
    if isinstance(rank, tuple):
        factors = tuple(zeros(size) for size in zip(shape, rank, strict=True))
        return Tucker(factors, core=zeros(rank), intercept=intercept)
    return Kruskal(tuple(zeros((length, rank)) for length in shape), intercept)


def with_rank(model: Model, rank: Rank) -> Model:
    """The model, cut to this rank or filled up to it with zeros."""

    def resized(part: Any, whole: np.ndarray) -> Any:
        xp = library(part)
        part = xp.asarray(part, whole.dtype)[tuple(map(slice, whole.shape))]
        spare = [(0, wanted - length) for wanted, length in zip(whole.shape, part.shape, strict=True)]
        return xp.pad(part, spare) if spare else xp.asarray(part)

    if rank_of(model) == rank:
        return model
    return jax.tree.map(resized, model, zero_model(model.shape, rank, model.factors[0].dtype))


def rank_of(model: Model) -> Rank:
    return model.core.shape if isinstance(model, Tucker) else model.factors[0].shape[1]
