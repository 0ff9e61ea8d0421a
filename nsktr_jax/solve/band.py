"""The band diag(a) + Δᵀ·diag(c)·Δ that terms on entries and on differences add to a block's system."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..tensor import lapack
from ..tensor.shapes import Matrix, Rows


def pad_last(x: Array, before: int, after: int) -> Array:
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(before, after)])


class Diagonal(NamedTuple):
    """The root L of a band with no differences."""

    diagonal: Rows

    def whitened(self, rows: Matrix) -> Matrix:
        """L⁻¹·rowsᵀ."""
        return (rows / self.diagonal.ravel()).T

    def forward(self, rhs: Rows) -> Float[Array, " entries"]:
        return (rhs / self.diagonal).ravel()

    def backward(self, flat: Float[Array, " entries"]) -> Rows:
        return flat.reshape(self.diagonal.shape) / self.diagonal


class Bidiagonal(NamedTuple):
    """The root L of any band. Between `forward` and `backward`, entries lie as `_in_stretches` lays them out."""

    diagonal: Rows
    below: Rows

    def _before(self) -> Float[Array, " entries"]:
        return jnp.roll(self.below.ravel(), 1)

    def whitened(self, rows: Matrix) -> Matrix:
        shape = self.diagonal.shape
        return _substituted(rows.reshape(-1, *shape), self._before().reshape(shape), self.diagonal).reshape(
            -1, len(rows)
        )

    def forward(self, rhs: Rows) -> Float[Array, " entries"]:
        before = self._before()
        solved = lapack.tridiagonal_solve(before, self.diagonal.ravel(), 0 * before, rhs.reshape(-1, 1))
        return _in_stretches(solved.reshape(rhs.shape)).ravel()

    def backward(self, flat: Float[Array, " entries"]) -> Rows:
        (rank, length), below = self.diagonal.shape, self.below.ravel()
        rhs = flat.reshape(-1, rank).T.reshape(rank, _stretch(length), -1).mT.reshape(rank, -1)[:, :length]
        solved = lapack.tridiagonal_solve(0 * below, self.diagonal.ravel(), below, rhs.reshape(-1, 1))
        return solved.reshape(rank, length)


class _Network(NamedTuple):
    """A stretch of the band, seen as conductances: to the ground at each of its ends, and from end to end."""

    left: Array
    through: Array
    right: Array


def _joined(first: _Network, second: _Network) -> _Network:
    """Two stretches as one, by eliminating the entry at which they meet."""
    middle = first.right + second.left
    total = first.through + middle + second.through
    return _Network(
        left=first.left + first.through * (middle / total),
        through=first.through * (second.through / total),
        right=second.right + second.through * (middle / total),
    )


def band_root(on_values: Rows, on_differences: Rows) -> Bidiagonal:
    """The Cholesky factor, with no subtraction. The weights on the values must be positive.

    Each entry's pivot depends on all the entries before it. Every step doubles the stretch that it has taken in.
    """

    def doubled(step: Array, stretches: Array) -> Array:
        # No link leads into a component's first entry, so what rolls round to there has no effect.
        return jnp.stack(_joined(_Network(*jnp.roll(stretches, 2**step, -1)), _Network(*stretches)))

    single = jnp.stack(jnp.broadcast_arrays(0 * on_values, pad_last(on_differences, 1, 0), on_values))
    whole = _Network(*lax.fori_loop(0, (on_values.shape[-1] - 1).bit_length(), doubled, single))
    links = pad_last(on_differences, 0, 1)
    pivots = whole.right + links
    return Bidiagonal(diagonal=jnp.sqrt(pivots), below=-links * lax.rsqrt(pivots))


def _stretch(length: int) -> int:
    return math.isqrt(length - 1) + 1


def _in_stretches(x: Array) -> Array:
    """The last axis cut into about √I stretches and filled up with zeros, and all axes reversed."""
    length = _stretch(x.shape[-1])
    return pad_last(x, 0, -x.shape[-1] % length).reshape(*x.shape[:-1], -1, length).T


def _substituted(rows: Array, before: Array, diagonal: Array) -> Array:
    """L⁻¹ times rows of shape (N, R, I), as `_in_stretches` lays them out. `before` is left of L's diagonal.

    All stretches go down the band at once. Each then adds what it inherits from the end of the one before.
    """

    def recur(last: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        new = step[0] + step[1] * last
        return new, new

    values, ratios = _in_stretches(rows / diagonal), _in_stretches(-before / diagonal)[..., None]
    ends, within = lax.scan(recur, jnp.zeros_like(values[0]), (values, ratios))
    reach = jnp.cumprod(ratios, 0)
    ends = lax.scan(recur, jnp.zeros_like(ends[0]), (ends, reach[-1]))[1]
    return within + reach * jnp.concatenate([jnp.zeros_like(ends[:1]), ends[:-1]])
