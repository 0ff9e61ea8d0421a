"""Between models and whole coefficient tensors. On the host, none of this compiles anything."""

import functools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from jaxtyping import Float

from .basis import Basis, leading_directions
from .models import Kruskal, Model, Rank, Tucker
from .shapes import Numbers, Tensor, library

_ALTERNATIONS, _DAMPING = 12, 1e-3

Stacks = list[Float[np.ndarray, "stack length rank"]]


def dense(model: Model) -> Float[np.ndarray, "*modes"]:
    """The coefficient tensor in float64, on the host."""
    factors = [np.asarray(factor, float) for factor in model.factors]
    if isinstance(model, Tucker):
        return multiplied(np.asarray(model.core), factors)
    rest = functools.reduce(lambda rows, factor: rows[..., None, :] * factor, factors[1:], np.ones(factors[0].shape[1]))
    return np.tensordot(factors[0], rest, (1, -1))


def multiplied(tensor: Float[np.ndarray, "*modes"], matrices: Sequence[np.ndarray]) -> Float[np.ndarray, "*modes"]:
    """The tensor, or each output of a joint one, times a matrix along each mode."""
    for matrix in matrices:
        product = library(tensor).moveaxis(tensor, 0, -1).reshape(-1, matrix.shape[1]) @ matrix.T
        tensor = product.reshape(*tensor.shape[1:], -1)
    return tensor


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


def _contracted(
    tensors: Float[np.ndarray, "stack ..."], factors: Stacks, mode: int
) -> Float[np.ndarray, "stack length rank"]:
    """Each tensor, unfolded along the mode, times the Khatri-Rao product of its other factors."""
    others = [factor for other, factor in enumerate(factors) if other != mode]
    khatri_rao = functools.reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1, a.shape[2]), others)
    return np.moveaxis(tensors, mode + 1, 1).reshape(len(tensors), tensors.shape[mode + 1], -1) @ khatri_rao


def dense_stack(factors: Stacks) -> Float[np.ndarray, "stack ..."]:
    return np.stack([dense(Kruskal(member)) for member in zip(*factors, strict=True)])


def approximations(tensors: Float[np.ndarray, "stack ..."], ranks: Iterable[int]) -> Iterator[Stacks]:
    """For each of these rising ranks, factors that rebuild the tensors about as well as any.

    Alternating least squares goes on from the last rank's factors and the leading vectors of what they left.
    """
    factors, modes = [np.zeros((len(tensors), length, 0)) for length in tensors.shape[1:]], range(tensors.ndim - 1)
    for rank in ranks:
        new = [leading_factors(left, rank - factors[0].shape[2]) for left in tensors - dense_stack(factors)]
        factors = [np.concatenate([old, np.stack(columns)], 2) for old, *columns in zip(factors, *new, strict=True)]
        for mode in list(modes) * (_ALTERNATIONS if len(modes) > 2 else 2):
            gram = np.prod([factors[other].mT @ factors[other] for other in modes if other != mode], 0)
            # Damping keeps twin components from growing against each other, and unlike a ridge it shrinks nothing.
            damped = gram + np.eye(rank) * (_DAMPING * gram + 1e-300)
            step = _contracted(tensors, factors, mode) - factors[mode] @ gram
            factors[mode] = factors[mode] + np.linalg.solve(damped, step.mT).mT
        yield list(factors)


class Frame:
    """Orthonormal directions for each mode, in which tensors from several bases can be added."""

    def __init__(self, bases: Sequence[Basis]) -> None:
        distinct = {id(basis): basis.matrices for basis in bases}.values()
        modes = zip(*distinct, strict=True)
        self.basis = Basis(tuple(np.linalg.qr(np.concatenate(spans, 1, dtype=float))[0] for spans in modes))
        self._turns = [
            [frame.T @ matrix for frame, matrix in zip(self.basis.matrices, basis.matrices, strict=True)]
            for basis in bases
        ]

    def total(self, tensors: Sequence[Float[np.ndarray, "*modes"]]) -> Float[np.ndarray, "*modes"]:
        """The sum of a tensor from each basis, which may be a joint one."""
        return np.sum(list(map(multiplied, tensors, self._turns)), 0)

    def model(self, tensor: Float[np.ndarray, "*modes"]) -> Kruskal:
        """Exactly this tensor, as a model of the samples."""
        # With the longest mode last, the rank is at most the product of the others.
        order = np.argsort(tensor.shape, kind="stable")
        factors = outer_products(tensor.transpose(order))
        return self.basis.lift(Kruskal(tuple(factors[place] for place in np.argsort(order))))  # type: ignore[return-value]
