"""Between models and whole coefficient tensors. On the host, none of this compiles anything."""

import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .basis import Basis, leading_directions
from .models import Kruskal, Model, Rank, Tucker
from .shapes import Numbers, Tensor, library


def dense(model: Model) -> Float[np.ndarray, "*modes"]:
    """The coefficient tensor in float64, on the host."""
    factors = [np.asarray(factor, float) for factor in model.factors]
    if isinstance(model, Tucker):
        return multiplied(np.asarray(model.core), factors)
    rest = functools.reduce(lambda rows, factor: rows[..., None, :] * factor, factors[1:], np.ones(factors[0].shape[1]))
    return np.tensordot(factors[0], rest, (1, -1))


def multiplied(tensor: Float[np.ndarray, "*modes"], matrices: Sequence[np.ndarray]) -> Float[np.ndarray, "*modes"]:
    """The tensor times a matrix along each mode."""
    xp = library(tensor)
    return functools.reduce(lambda product, matrix: xp.tensordot(product, matrix, (0, 1)), matrices, tensor)


def leading_factors(tensor: Tensor, count: int) -> list[Float[Numbers, "length count"]]:
    """The leading vectors of each unfolding. Fixed random ones stand in where a mode has too few."""
    xp, random, factors = library(tensor), np.random.default_rng(0), []
    tensor = tensor / xp.maximum(abs(tensor).max(), 1e-30)
    for mode, length in enumerate(tensor.shape):
        vectors = leading_directions(xp.moveaxis(tensor, mode, -1).reshape(-1, length), count)[1]
        vectors = xp.pad(vectors, [(0, 0), (0, count - vectors.shape[1])])
        spare = random.normal(0, length**-0.5, (length, count)).astype(tensor.dtype)
        factors.append(xp.where((vectors**2).sum(0) > 0.5, vectors, spare))
    return factors


def model_along(tensor: Tensor, factors: Sequence[Float[Numbers, "length count"]], rank: Rank) -> Model:
    """A model of this rank that predicts nothing yet, and whose first update moves it towards the tensor.

    `factors` are the tensor's leading ones.
    """
    ranks = rank if isinstance(rank, tuple) else [rank] * len(factors)
    kept = [factor[:, :count] for factor, count in zip(factors, ranks, strict=True)]
    intercept, started = library(tensor).zeros((), tensor.dtype), (0 * kept[0], *kept[1:])
    if isinstance(rank, tuple):
        return Tucker(started, core=multiplied(tensor, [factor.T for factor in kept]), intercept=intercept)
    return Kruskal(started, intercept)


def outer_products(tensor: Float[np.ndarray, "*modes"]) -> list[Float[np.ndarray, "length rank"]]:
    """Factors that rebuild a tensor, by one singular value decomposition within another."""
    if tensor.ndim == 1:
        return [tensor[:, None]]
    first, values, rest = np.linalg.svd(tensor.reshape(len(tensor), -1), full_matrices=False)
    parts = []
    for index in range(max(1, np.sum(values > 1e-9 * values[0]))):
        inner = outer_products(values[index] * rest[index].reshape(tensor.shape[1:]))
        parts.append([np.repeat(first[:, index, None], inner[0].shape[1], 1), *inner])
    return [np.concatenate(columns, 1) for columns in zip(*parts, strict=True)]


def heaviest_first(model: Kruskal) -> Kruskal:
    """The same model, with each component's weight spread evenly over the modes."""
    norms = np.array([np.linalg.norm(factor, axis=0) for factor in model.factors])
    weights = norms.prod(0)
    scales = weights ** (1 / len(norms)) / np.where(norms > 0, norms, 1)
    order = np.argsort(-weights, kind="stable")
    return model._with_factors(
        [(factor * scale)[:, order] for factor, scale in zip(model.factors, scales, strict=True)]
    )


class Frame:
    """Orthonormal directions for each mode, in which tensors from several bases can be added."""

    def __init__(self, bases: Sequence[Basis]) -> None:
        distinct = {id(basis): basis.matrices for basis in bases}.values()
        modes = zip(*distinct, strict=True)
        self._basis = Basis(tuple(np.linalg.qr(np.concatenate(spans, 1, dtype=float))[0] for spans in modes))
        self._turns = [
            [frame.T @ matrix for frame, matrix in zip(self._basis.matrices, basis.matrices, strict=True)]
            for basis in bases
        ]

    def total(self, tensors: Sequence[Float[np.ndarray, "*modes"]]) -> Kruskal:
        """The sum of a tensor from each basis, which may be a joint one, as a model of the samples."""

        def turned(tensor: np.ndarray, turns: list[np.ndarray]) -> np.ndarray:
            copies = (np.eye(length // turn.shape[1]) for length, turn in zip(tensor.shape, turns, strict=True))
            return multiplied(tensor, list(map(np.kron, copies, turns)))

        total = np.sum(list(map(turned, tensors, self._turns)), 0)
        # With the longest mode last, the rank is at most the product of the others.
        order = np.argsort(total.shape, kind="stable")
        factors = outer_products(total.transpose(order))
        return self._basis.lift(Kruskal(tuple(factors[place] for place in np.argsort(order))))  # type: ignore[return-value]
