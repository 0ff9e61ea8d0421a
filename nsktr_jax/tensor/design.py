"""Designs (MTTKRPs) for a stack of models, in two passes over X and with no copy of it.

The modes are cut into a leading and a trailing group. A pass maps one sample's contraction over the
samples with `vmap`, and every mode of the group that is left finishes its design from that partial
result. Models are stacked on a first axis, and become extra columns of the same product.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeGuard

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .compiling import RUN_ONCE, quick_jit
from .missing import present_numbers
from .models import Kruskal, Model
from .outputs import by_output, output_count, output_mode
from .precision import precise

Modes = tuple[int, ...]
# What is left of each pass, if several blocks finish their designs from it.
Partials = tuple[Array | None, Array | None]

# The lengths of the runs in which a CPU sums over leading axes.
_RUNS = range(64, 15, -1)
# The most columns that a CPU's product fills at no extra cost, and the longest sum that gains from filling them.
_LANES, _SHORT = 8, 256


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


def as_one_program(function: Callable, static_argnames: str | tuple[str, ...] = ()) -> Callable:
    """For a function that a fit runs once: one program if its samples are resident, and else Python around passes."""
    whole = quick_jit(function, static_argnames, plain=RUN_ONCE)

    @functools.wraps(function)
    def call(samples: Samples, *args: object, **static: object) -> object:
        if isinstance(samples, Resident):
            return whole(Resident(samples.X), *args, **static)
        return precise(function)(samples, *args, **static)

    return call


def is_on_one_device(samples: Samples) -> TypeGuard[Resident]:
    if not isinstance(samples, Resident):
        return False
    return not isinstance(samples.X, Array) or isinstance(samples.X, jax.core.Tracer) or len(samples.X.devices()) == 1


def mode_groups(shape: tuple[int, ...]) -> tuple[Modes, ...]:
    """Cut the modes in two, as evenly as can be, which leaves the least to store. A tie goes to the later cut."""
    order = len(shape)
    if order == 1:
        return ((0,),)
    cut = min(range(order - 1, 0, -1), key=lambda cut: max(math.prod(shape[:cut]), math.prod(shape[cut:])))
    return tuple(range(cut)), tuple(range(cut, order))


def pooled_columns(models: Model, kept: Modes) -> int:
    """How many columns one model adds to the product that keeps these modes."""
    ranks = [factor.shape[-1] for factor in models.factors]
    if len(models._blocks) == len(ranks):
        return ranks[0]
    return math.prod(rank for mode, rank in enumerate(ranks) if mode not in kept)


def _trailing_contracted(sample: Array, matrix: Array) -> Array:
    """One sample with its last modes summed against each column of the matrix: (what is left, columns)."""
    return sample.reshape(-1, len(matrix)) @ matrix


def _side_by_side(matrix: Array, rows: int) -> Array:
    """A CPU is slow at short sums into few columns. A block-diagonal matrix does several rows' sums in one."""
    size, columns = matrix.shape
    counts = (count for count in range(_LANES // columns, 1, -1) if rows % count == 0)
    count = next(counts, 1) if columns > 1 and 64 <= size <= _SHORT else 1
    return jnp.kron(jnp.eye(count, dtype=matrix.dtype), matrix)


def _leading_contracted(sample: Array, runs: Array) -> Array:
    """The same for its first modes, with the matrix in runs, (count, columns, length): (columns, what is left)."""
    return (runs @ sample.reshape(len(runs), runs.shape[2], -1)).sum(0)


def _in_runs(matrix: Array) -> Array:
    """A CPU is up to three times as quick if it sums over leading axes run by run."""
    columns, size = matrix.shape
    lengths = (run for run in _RUNS if size % run == 0 and 2 < 2 * columns <= run < size)
    return matrix.reshape(columns, -1, next(lengths, size)).swapaxes(0, 1)


def _keeping_leading(X: Array, matrix: Array) -> Array:
    def contracted(columns: Array) -> Array:
        # The barriers keep XLA from folding either transpose into the product, which would halve its speed.
        partial = jax.vmap(_trailing_contracted, (0, None))(X, lax.optimization_barrier(columns))
        return lax.optimization_barrier(partial).reshape(-1, len(matrix)).T

    def on_cpu(columns: Array) -> Array:
        return contracted(_side_by_side(columns, rows=math.prod(X.shape[1:]) // len(columns)))

    return lax.platform_dependent(matrix.T, cpu=on_cpu, default=contracted)


def _keeping_trailing(X: Array, matrix: Array) -> Array:
    def contracted(runs: Array) -> Array:
        # Each sample gets its own view of the matrix. Given one for all, XLA would transpose X to make one product.
        partial = jax.vmap(_leading_contracted)(X, jnp.broadcast_to(runs, (len(X), *runs.shape)))
        return partial.swapaxes(0, 1).reshape(len(matrix), -1)

    return lax.platform_dependent(
        matrix, cpu=lambda matrix: contracted(_in_runs(matrix)), default=lambda matrix: contracted(matrix[None])
    )


@functools.partial(jax.jit, static_argnames="kept")
@precise
def contract(X: Array, models: Model, kept: Modes) -> Array:
    """Contract away the modes that are not kept: (L·columns, N·product of the kept lengths).

    In this layout nothing large is transposed or copied, and each model finishes by a few long products.
    """
    others = [mode for mode in range(X.ndim - 1) if mode not in kept]
    pooled = jax.vmap(lambda model: model._pooled(others))(models)
    matrix, X = pooled.reshape(-1, pooled.shape[2]), X.astype(pooled.dtype)
    return _keeping_leading(X, matrix) if kept[0] == 0 else _keeping_trailing(X, matrix)


@functools.partial(jax.jit, static_argnames=("kept", "block"))
@precise
def finish(partial: Array, models: Model, kept: Modes, block: int) -> Array:
    """The designs of one block from a partial contraction: (N, L, R, I)."""
    partial = partial.reshape(
        len(models.factors[0]), pooled_columns(models, kept), -1, *(models.shape[mode] for mode in kept)
    )
    return jax.vmap(lambda part, model: model._design(part, kept, block), out_axes=1)(partial, models)


@functools.partial(jax.jit, static_argnames=("kept", "block"))
def design(X: Array, models: Model, kept: Modes, block: int) -> Array:
    """The designs of one block, in a pass of their own: (N, L, R, I)."""
    return finish(contract(X, models, kept), models, kept, block)


@jax.jit
@precise
def weighted_sum(X: Array, weights: Array) -> Array:
    """The sums of the samples under each row of weights: (L, I_1, ..., I_D)."""
    return (weights @ X.reshape(len(X), -1).astype(weights.dtype)).reshape(len(weights), *X.shape[1:])


@functools.partial(jax.jit, static_argnames=("shape", "count"))
def _first_outputs(models: Model, shape: tuple[int, ...], count: int) -> Model:
    """A stack of joint models as one stack of so many outputs of each."""
    stacks = jax.vmap(lambda model: by_output(model, shape))(models)
    return jax.tree.map(lambda leaf: lax.collapse(leaf[:, :count], 0, 2), stacks)


class Designs:
    """Each block's designs, from one pass for each group of modes. A Tucker core goes with the last group.

    They have shape (N, L, R, I), or (N, L, K·R, I) for a block that K outputs share.
    """

    def __init__(self, samples: Samples, shape: tuple[int, ...]) -> None:
        self._samples, self._shape = samples, shape
        self._groups = mode_groups(shape)
        self._latest: tuple[int, Array | None] | None = None
        self.first_trailing = len(self._groups[0])

    def _group_of(self, block: int) -> int:
        return 0 if block < self.first_trailing else len(self._groups) - 1

    def _served(self, models: Model, group: int) -> list[int]:
        return [block for block in range(len(models._blocks)) if self._group_of(block) == group]

    def _by_output(self, models: Model, group: int) -> tuple[Model, int]:
        """A model for each output that the group's pass must serve, and the count of those outputs."""
        if models.shape == self._shape:
            return models, 1
        # The output mode has one design for all outputs, so a pass that serves it alone needs one of them.
        is_alone = self._served(models, group) == [output_mode(models, self._shape)]
        outputs = 1 if is_alone else output_count(models, self._shape)
        return _first_outputs(models, self._shape, outputs), outputs

    def partial(self, models: Model, group: int) -> Array | None:
        """Make the group's pass, if several blocks share it and there is room to keep what it leaves."""
        if len(self._served(models, group)) < 2:
            return None
        kept, (models, _) = self._groups[group], self._by_output(models, group)
        size = len(models.factors[0]) * pooled_columns(models, kept) * math.prod(self._shape[mode] for mode in kept)
        return self._samples.map(contract, models, kept, axis=1) if self._samples.can_hold(size) else None

    def from_partials(self, partials: Partials, models: Model, block: int) -> Array:
        """A block's designs. If its group has no partial result, it makes a pass of its own."""
        group = self._group_of(block)
        kept, partial, (each, outputs) = self._groups[group], partials[group], self._by_output(models, group)
        designs = (
            self._samples.map(design, each, kept, block) if partial is None else finish(partial, each, kept, block)
        )
        if models.shape == self._shape:
            return designs
        designs = designs.reshape(len(designs), len(models.factors[0]), -1, designs.shape[-1])
        is_shared = block != output_mode(models, self._shape)
        return designs if is_shared else designs[:, :, : designs.shape[2] // outputs]

    def __call__(self, models: Model, block: int) -> Array:
        """The same for blocks that are asked for in the order of a sweep, which makes each pass when it is due."""
        group = self._group_of(block)
        if self._latest is None or self._latest[0] != group:
            # The last partial result is freed before the next is made.
            self._latest = None
            self._latest = group, self.partial(models, group)
        return self.from_partials((self._latest[1],) * 2, models, block)


@precise
def mttkrp(X: ArrayLike, factors: Sequence[ArrayLike], mode: int) -> Array:
    """Each sample, unfolded along `mode`, times the Khatri-Rao product of the other factors.

    This is the solver's own design: one sample's contraction, mapped over the samples with `vmap`. With
    the other factors fixed, ⟨Xᵢ, B⟩ is the sum of `result[i] * factors[mode]`.

    Parameters
    ----------
    X : array of shape (N, I_1, ..., I_D)
    factors : D arrays of shape (I_d, R). Only the shape of `factors[mode]` is used.
    mode : int
        From 0 to D - 1, or negative to count from the end.

    Returns
    -------
    array of shape (N, I_mode, R)
    """
    X, arrays = jnp.asarray(present_numbers(X, "X")), [jnp.asarray(factor) for factor in factors]
    shapes = [factor.shape for factor in arrays]
    if not shapes or shapes != [(length, *shapes[0][-1:]) for length in X.shape[1:]]:
        raise ValueError(f"For X of shape {X.shape}, factor d must have shape (I_d, R), but the shapes are {shapes}.")
    if not -len(arrays) <= operator.index(mode) < len(arrays):
        raise ValueError(f"mode must be one of the samples' {len(arrays)} modes, counted from 0, but is {mode}.")
    dtype = jnp.promote_types(jnp.result_type(X, *arrays), jnp.float32)
    stack = Kruskal(tuple(factor.astype(dtype)[None] for factor in arrays), jnp.zeros(1, dtype))
    return Designs(Resident(X), stack.shape)(stack, mode % len(arrays))[:, 0].swapaxes(1, 2)
