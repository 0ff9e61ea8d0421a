"""Between models and whole coefficient tensors."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from . import lapack
from .basis import leading_directions
from .models import Kruskal, Model, Rank, Tucker
from .precision import divide
from .shapes import Numbers, Tensor, library


def dense(model: Model) -> Float[np.ndarray, "*modes"]:
    """The coefficient tensor in float64, on the host."""
    factors = [np.asarray(factor, float) for factor in model.factors]
    if isinstance(model, Tucker):
        return multiplied(np.asarray(model.core), factors)
    rest = functools.reduce(lambda rows, factor: rows[..., None, :] * factor, factors[1:], np.ones(factors[0].shape[1]))
    return np.tensordot(factors[0], rest, (1, -1))


def multiplied(tensor: Float[np.ndarray, "*modes"], matrices: Sequence[Any]) -> Float[np.ndarray, "*modes"]:
    """The tensor, or each output of a joint one, times a matrix along each mode. None leaves a mode as it is."""
    for matrix in matrices:
        turned = library(tensor).moveaxis(tensor, 0, -1)
        product = turned if matrix is None else turned.reshape(-1, matrix.shape[1]) @ matrix.T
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


def exact_model(tensor: Tensor) -> Kruskal:
    """The tensor as a sum of outer products: one for each choice of a leading vector on all modes but the longest."""
    longest = int(np.argmax(tensor.shape))
    others = [mode for mode in range(tensor.ndim) if mode != longest]
    places = np.indices([tensor.shape[mode] for mode in others]).reshape(
        len(others), tensor.size // tensor.shape[longest]
    )
    # Any orthonormal vectors rebuild the tensor, so their own derivatives are not needed.
    scaled = lax.stop_gradient(divide(tensor, abs(tensor).max()))
    factors = {}
    for mode, place in zip(others, places, strict=True):
        unfolded = jnp.moveaxis(scaled, mode, 0).reshape(tensor.shape[mode], -1)
        vectors = lapack.eigh(unfolded @ unfolded.T)[1][:, ::-1]
        tensor = jnp.moveaxis(jnp.tensordot(vectors, tensor, (0, mode)), 0, mode)
        factors[mode] = vectors[:, place]
    factors[longest] = jnp.moveaxis(tensor, longest, 0).reshape(tensor.shape[longest], -1)
    return Kruskal(tuple(factors[mode] for mode in range(tensor.ndim)), jnp.zeros((), tensor.dtype))


def heaviest_first(model: Kruskal) -> Kruskal:
    """The same model, with each component's weight spread evenly over the modes. A dead one is all zeros."""
    factors = lax.stop_gradient(model.factors)
    largest = jnp.stack([abs(factor).max(0) for factor in factors])
    # In logarithms, since a product of norms may overflow.
    relative = [jnp.linalg.norm(divide(factor, size), axis=0) for factor, size in zip(factors, largest, strict=True)]
    logs = jnp.log(largest) + jnp.log(jnp.stack(relative))
    scales = jnp.where((largest > 0).all(0), jnp.exp(logs.mean(0) - logs), 0)
    order = jnp.argsort(-logs.sum(0), stable=True)
    return model._with_factors(
        [(factor * scale)[:, order] for factor, scale in zip(model.factors, scales, strict=True)]
    )
