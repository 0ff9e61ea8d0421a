"""Designs (MTTKRPs) for a stack of models, in two passes over X and with no copy of it.

The modes are cut into a leading and a trailing group. One pass contracts away the other group, and
every mode of the kept group finishes its design from that partial result. Each function takes
*lanes*: models stacked on a first axis, which become extra columns of the same product.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from .models import Model, premultiplied
from .precision import precise

Modes = tuple[int, ...]

# The lengths of the runs in which a CPU sums over leading axes.
_RUNS = range(256, 15, -1)


class Samples(Protocol):
    """Where X lives: in device memory, or somewhere that is read a chunk at a time."""

    def map(self, function: Callable[..., Array], *args: Any, axis: int = 0) -> Array:
        """`function(X, *args)`, for a function whose result has a stretch of this axis for each sample."""

    def sum(self, weights: Array) -> Array:
        """The weighted sums of the samples, (L, I_1, ..., I_D), for weights (L, N)."""

    def can_hold(self, numbers_per_sample: int) -> bool:
        """Whether a partial contraction of this size may be kept for all samples."""


class Resident(NamedTuple):
    """Samples in device memory."""

    X: Array

    def map(self, function: Callable[..., Array], *args: Any, axis: int = 0) -> Array:
        return function(self.X, *args)

    def sum(self, weights: Array) -> Array:
        return weighted_sum(self.X, weights)

    def can_hold(self, numbers_per_sample: int) -> bool:
        return True


def mode_groups(shape: tuple[int, ...]) -> tuple[Modes, ...]:
    """Cut the modes in two, as evenly as can be, which leaves the least to store. A tie goes to the later cut."""
    order = len(shape)
    if order == 1:
        return ((0,),)
    cut = min(range(order - 1, 0, -1), key=lambda cut: max(math.prod(shape[:cut]), math.prod(shape[cut:])))
    return tuple(range(cut)), tuple(range(cut, order))


def pooled_columns(lanes: Model, kept: Modes) -> int:
    """How many columns one model adds to the product that keeps these modes."""
    ranks = [factor.shape[-1] for factor in lanes.factors]
    if len(lanes._blocks) == len(ranks):
        return ranks[0]
    return math.prod(rank for mode, rank in enumerate(ranks) if mode not in kept)


def _sum_leading(matrix: Array, X: Array) -> Array:
    """`matrix @ X` for samples (N, size, rest). A CPU is up to three times as quick if it sums run by run."""
    columns, size = matrix.shape
    run = next((run for run in _RUNS if size % run == 0 and 2 * columns <= run < size), None)
    if run is None or min(columns, len(X)) == 1 or jax.default_backend() != "cpu":
        return premultiplied(matrix, X)
    runs = matrix.reshape(columns, -1, run).swapaxes(0, 1)
    return premultiplied(runs, X.reshape(len(X), len(runs), run, -1)).sum(1)


@functools.partial(jax.jit, static_argnames="kept")
@precise
def contract(X: Array, lanes: Model, kept: Modes) -> Array:
    """Contract away the modes that are not kept: (L·columns, N·product of the kept lengths).

    In this layout nothing large is transposed or copied, and each lane finishes by a few long products.
    """
    others = [mode for mode in range(X.ndim - 1) if mode not in kept]
    pooled = jax.vmap(lambda model: model._pooled(others))(lanes)
    matrix = pooled.reshape(-1, pooled.shape[2])
    size = matrix.shape[1]
    X = X.astype(matrix.dtype)
    if kept[0] == 0:
        return matrix @ X.reshape(-1, size).T
    return _sum_leading(matrix, X.reshape(len(X), size, -1)).swapaxes(0, 1).reshape(len(matrix), -1)


@functools.partial(jax.jit, static_argnames=("kept", "block"))
@precise
def finish(partial: Array, lanes: Model, kept: Modes, block: int) -> Array:
    """The designs of one block from a partial contraction: (N, L, R, I)."""
    partial = partial.reshape(
        len(lanes.factors[0]), pooled_columns(lanes, kept), -1, *(lanes.shape[mode] for mode in kept)
    )
    return jax.vmap(lambda own, model: model._design(own, kept, block), out_axes=1)(partial, lanes)


@functools.partial(jax.jit, static_argnames=("kept", "block"))
def design(X: Array, lanes: Model, kept: Modes, block: int) -> Array:
    """The designs of one block, in a pass of their own: (N, L, R, I)."""
    return finish(contract(X, lanes, kept), lanes, kept, block)


@jax.jit
@precise
def weighted_sum(X: Array, weights: Array) -> Array:
    """The sums of the samples under each row of weights: (L, I_1, ..., I_D)."""
    return (weights @ X.reshape(len(X), -1).astype(weights.dtype)).reshape(len(weights), *X.shape[1:])


@jax.jit
def _taken(lanes: Model, wanted: Array) -> Model:
    return jax.tree.map(lambda leaf: leaf[wanted], lanes)


@functools.partial(jax.jit, static_argnames="width")
def _spread(designs: Array, wanted: Array, width: int) -> Array:
    return jnp.zeros_like(designs, shape=(len(designs), width, *designs.shape[2:])).at[:, wanted].set(designs)


class Designs:
    """Hands out each block's designs in sweep order, sharing a pass between the modes of a group.

    If only some lanes are `wanted`, the others get zeros, and add no columns to the passes.
    """

    def __init__(self, samples: Samples, lanes: Model, wanted: Any = None) -> None:
        self._samples, self._wanted = samples, wanted
        self._groups = mode_groups(lanes.shape)
        self._partial: tuple[Modes, Array] | None = None

    def __call__(self, lanes: Model, block: int) -> Array:
        if self._wanted is None:
            return self._of(lanes, block)
        return _spread(self._of(_taken(lanes, self._wanted), block), self._wanted, len(lanes.factors[0]))

    def _of(self, lanes: Model, block: int) -> Array:
        kept = self._groups[0] if block in self._groups[0] else self._groups[-1]
        if self._partial is None or self._partial[0] != kept:
            self._partial = None
            last_user = kept[-1] if kept != self._groups[-1] else len(lanes._blocks) - 1
            columns = len(lanes.factors[0]) * pooled_columns(lanes, kept)
            size = columns * math.prod(lanes.shape[mode] for mode in kept)
            if block == last_user or not self._samples.can_hold(size):
                return self._samples.map(design, lanes, kept, block)
            self._partial = kept, self._samples.map(contract, lanes, kept, axis=1)
        return finish(self._partial[1], lanes, kept, block)
