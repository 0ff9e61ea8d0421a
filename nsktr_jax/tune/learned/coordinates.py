"""The samples in their priors' coordinates, with each long mode cut to its leading directions, and the way back."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...tensor.models import Kruskal
from .priors import Choice, leading_directions, transformed
from .sketch import Chunks, Sketch
from .task import Task

# A mode keeps the directions that hold this part of its variance, but no fewer and no more than these.
_VARIANCE, _DIRECTIONS = 0.99, (48, 128)
# The most coordinates of one sample, and of all.
_PER_SAMPLE, _IN_ALL = 2**14, 2**24
# The full-rank model has the principal components of the strongest coordinates.
_STRONGEST, _COMPONENTS = 2000, 512


class Coordinates(NamedTuple):
    """`Z`, (J, N, I), has the mode with the most directions last, and the others flattened first.

    Parameters
    ----------
    bases : each mode's directions, (I_d, M_d), as coefficients of X
    order : the modes, as they lie in Z
    unit : what Z was divided by, to give a sample a mean square norm of 1
    mean, slopes : what was taken out of X, and what the unpenalised columns explained of the rest, (C, J·I)
    """

    Z: np.ndarray
    bases: list[np.ndarray]
    order: list[int]
    unit: float
    mean: np.ndarray | None
    slopes: np.ndarray

    @property
    def shape(self) -> list[int]:
        return [self.bases[mode].shape[1] for mode in self.order]

    def principal_components(self) -> tuple[np.ndarray, np.ndarray]:
        """The samples as one mode, (1, N, P), and the directions of its entries, (J·I, P)."""
        energy = np.einsum("jni,jni->ji", self.Z, self.Z).ravel()
        kept = np.sort(np.argsort(-energy)[: _STRONGEST if self.Z.shape[1] > _STRONGEST else None])
        first, last = np.divmod(kept, self.Z.shape[2])
        flat = self.Z[first, :, last].T.astype(float)
        vectors = leading_directions(flat, _COMPONENTS)[1]
        directions = np.zeros((len(energy), vectors.shape[1]))
        directions[kept] = vectors
        return (flat @ vectors).astype(self.Z.dtype)[None], directions

    def factors(self, small: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Factors of X, in its own order of modes, from those of Z."""
        return [self.bases[mode] @ small[self.order.index(mode)] for mode in range(len(small))]


def kruskal(factors: Sequence[np.ndarray], multiple: float) -> Kruskal:
    """This multiple of the factors' model, with each component's weight spread over the modes, the heaviest first."""
    norms = np.array([np.linalg.norm(own, axis=0) for own in factors])
    weights = norms.prod(0) * multiple
    scales = weights ** (1 / len(factors)) / np.where(norms > 0, norms, 1)
    return Kruskal(tuple((own * scale)[:, np.argsort(-weights)] for own, scale in zip(factors, scales, strict=True)))


class Frame:
    """Orthonormal directions for each mode, in which coefficients from several coordinates can be added."""

    def __init__(self, parts: Sequence[Coordinates]) -> None:
        self._parts, distinct = parts, {id(own): own.bases for own in parts}.values()
        self._bases = [np.linalg.qr(np.concatenate(own, 1))[0] for own in zip(*distinct, strict=True)]

    def models(self, coefs: Sequence[np.ndarray], unit: float) -> list[Kruskal]:
        """Each output's model of X, times `unit`, for coefficients in each part's shape, with the outputs last."""
        order, total = np.argsort([own.shape[1] for own in self._bases], kind="stable"), np.zeros(())
        for part, coef in zip(self._parts, coefs, strict=True):
            for mode in part.order:
                coef = np.tensordot(coef, self._bases[mode].T @ part.bases[mode], (0, 1))
            total = total + coef.transpose(0, *(1 + part.order.index(mode) for mode in order)) / part.unit
        factors = ([own[place] for place in np.argsort(order)] for own in map(outer_products, total))
        return [kruskal(list(map(np.matmul, self._bases, own)), unit) for own in factors]


def outer_products(tensor: np.ndarray) -> list[np.ndarray]:
    """Factors that rebuild a tensor, by one singular value decomposition within another."""
    if tensor.ndim == 1:
        return [tensor[:, None]]
    first, values, rest = np.linalg.svd(tensor.reshape(len(tensor), -1), full_matrices=False)
    parts = []
    for index in range(max(1, np.sum(values > 1e-9 * values[0]))):
        inner = outer_products(values[index] * rest[index].reshape(tensor.shape[1:]))
        parts.append([np.repeat(first[:, index, None], inner[0].shape[1], 1), *inner])
    return [np.concatenate(own, 1) for own in zip(*parts, strict=True)]


def _lengths(sketch: Sketch, count: int) -> list[int]:
    lengths = [own.shape[1] for own in sketch.fibres]
    for mode, fibres in enumerate(sketch.fibres):
        if len(lengths) > 1 and lengths[mode] > _DIRECTIONS[0]:
            held = np.cumsum(leading_directions(fibres, _DIRECTIONS[1])[0])
            lengths[mode] = int(np.clip(np.searchsorted(held, _VARIANCE * (fibres**2).sum()) + 1, *_DIRECTIONS))
    while math.prod(lengths) > np.clip(_IN_ALL // count, 256, _PER_SAMPLE):
        lengths[np.argmax(lengths)] = math.floor(0.9 * max(lengths))
    return lengths


def _bases(sketch: Sketch, choice: Choice, count: int) -> list[np.ndarray]:
    samples, bases = sketch.samples, []
    for axis, prior in enumerate(choice.priors(sketch, samples.shape[1:]), 1):
        samples = transformed(samples, axis, prior)
    priors = choice.priors(sketch, sketch.mean.shape)
    for axis, (prior, fibres, length) in enumerate(zip(priors, sketch.fibres, _lengths(sketch, count), strict=True), 1):
        if length == fibres.shape[1] <= _STRONGEST:
            directions = np.eye(length)
        elif samples.shape[axis] == fibres.shape[1]:
            # Under the other modes' priors, the directions that lead are those that survive their smoothing.
            directions = leading_directions(np.moveaxis(samples, axis, -1).reshape(-1, fibres.shape[1]), length)[1]
        else:
            directions = leading_directions(prior._coordinates(fibres), length)[1]
        bases.append(prior._coefficients(directions.T).T)
    return bases


def _projected(
    chunks: Chunks, bases: list[np.ndarray], order: list[int], mean: np.ndarray | None, count: int
) -> np.ndarray:
    lengths = [bases[mode].shape[1] for mode in order]
    Z = np.empty((math.prod(lengths[:-1]), count, lengths[-1]), np.float32)
    # Large samples are worth the speed of float32. Small ones may hide their signal in its last digits.
    dtype = np.float32 if count * math.prod(map(len, bases)) > 2 * _IN_ALL else np.float64
    bases = [own.astype(dtype) for own in bases]
    for first, chunk in chunks():
        wide = np.promote_types(chunk.dtype, dtype)
        chunk = (chunk if mean is None else np.subtract(chunk, mean.astype(wide), dtype=wide)).astype(dtype, copy=False)
        rows = len(chunk)
        chunk = chunk.reshape(-1, len(bases[-1])) @ bases[-1]
        for mode in reversed(range(len(bases) - 1)):
            chunk = bases[mode].T @ chunk.reshape(rows * math.prod(map(len, bases[:mode])), len(bases[mode]), -1)
        chunk = chunk.reshape(rows, *(own.shape[1] for own in bases)).transpose(0, *(mode + 1 for mode in order))
        Z[:, first : first + rows] = chunk.reshape(rows, len(Z), -1).swapaxes(0, 1)
    return Z


def coordinates_of(chunks: Chunks, sketch: Sketch, choice: Choice, task: Task) -> Coordinates:
    count = len(task.weights)
    bases = _bases(sketch, choice, count)
    order = sorted(range(len(bases)), key=lambda mode: bases[mode].shape[1])
    lengths, mean = [bases[mode].shape[1] for mode in order], sketch.mean if task.intercept else None
    like = np.broadcast_to(0, (math.prod(lengths[:-1]), count, lengths[-1]))
    Z = task.record(lambda: _projected(chunks, bases, order, mean, count), like)
    root = np.sqrt(task.weights)
    solver, slopes, squares = np.linalg.pinv(task.columns * root[:, None]) * root, [], 0.0
    for own in Z:
        slopes.append(solver @ own)
        own -= task.columns @ slopes[-1]
        squares += task.weights @ np.square(own, dtype=float).sum(1) / task.weights.sum()
    unit = squares**0.5 or 1.0
    Z /= unit
    return Coordinates(Z, bases, order, unit, mean, np.concatenate(slopes, 1) / unit)
