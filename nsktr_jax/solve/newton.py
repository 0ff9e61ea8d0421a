"""A block's Newton system, AᵀWA + diag(a) + Δᵀ·diag(c)·Δ, factored on the smaller of its two sides."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .columns import Projection, projection_onto, residualise

Solve = Callable[[Array], Array]


class Curvature(NamedTuple):
    """The Hessian AᵀWA, held as its root W^½·A, and multiplied out if that is smaller."""

    root: Array
    gram: Array | None
    diagonal: Array

    def with_rows(self, rows: Array, multiply_out: bool) -> "Curvature":
        root = jnp.concatenate([self.root, rows])
        if self.gram is None:
            return curvature_of(root, multiply_out)
        return Curvature(root, self.gram + rows.T @ rows, self.diagonal + (rows**2).sum(0))


def curvature_of(root: Array, multiply_out: bool) -> Curvature:
    if not multiply_out or len(root) < root.shape[1]:
        return Curvature(root, None, (root**2).sum(0))
    gram = root.T @ root
    return Curvature(root, gram, jnp.diagonal(gram))


class NewtonSystem(NamedTuple):
    """The second-order part of a Newton step, with the unpenalised coefficients eliminated."""

    design: Array
    slopes: Array
    projection: Projection
    curvature: Curvature


def newton_system(
    design: Array, columns: Array, weights: Array, residualised: bool = False, multiply_out: bool = True
) -> NewtonSystem:
    """The system for per-sample curvatures `weights`, which the design may be `residualised` by already."""
    if residualised:
        slopes = jnp.zeros((columns.shape[1], design.shape[1]), design.dtype)
    else:
        design, slopes = residualise(design, columns, weights)
    curvature = curvature_of(design * jnp.sqrt(weights)[:, None], multiply_out)
    return NewtonSystem(design, slopes, projection_onto(columns, weights), curvature)


def pad_last(x: Array, before: int, after: int) -> Array:
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(before, after)])


def _cholesky(matrix: Array) -> Array:
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def _inverted(lower: Array) -> Array:
    """Products with a triangle's inverse are many times quicker than solves with the triangle."""
    return lax.linalg.triangular_solve(lower, jnp.eye(len(lower), dtype=lower.dtype), left_side=True, lower=True)


def factorise(curvature: Curvature, on_values: Array, on_differences: Array, caution: Array) -> Solve:
    """A solver for the system with weights a, (R, I), and c, (R, I - 1).

    The diagonal is raised by `caution` times the rounding error, so that the factorisation exists.
    That only shortens a step: right-hand sides are exact gradients, so the solution is unbiased.
    """
    rounding = caution * jnp.finfo(on_values.dtype).eps
    diagonal = curvature.diagonal.reshape(on_values.shape)
    if curvature.gram is None:
        damping = rounding * diagonal * diagonal.size / len(curvature.root) ** 0.5
        return _by_samples(curvature.root, on_values + damping, on_differences)
    links = pad_last(on_differences, 1, 0) + pad_last(on_differences, 0, 1)
    damping = rounding * (diagonal.size**0.5 * diagonal + 2 * links)
    return _by_entries(curvature.gram, on_values + links + damping, on_differences)


def factorise_stably(curvature: Curvature, on_values: Array, on_differences: Array, caution: Array) -> Solve:
    """Like `factorise`, by a QR decomposition: several times slower, but it does not square the condition."""
    size = on_values.size
    rounding = (10 * caution * jnp.finfo(on_values.dtype).eps) ** 2 * size
    diagonal, below = _band_root(on_values + rounding * curvature.diagonal.reshape(on_values.shape), on_differences)
    stacked = jnp.concatenate([curvature.root, jnp.diag(diagonal) + jnp.diag(below[:-1], 1)])
    return _by_root(jnp.linalg.qr(stacked, mode="r").T)


def _by_root(lower: Array) -> Solve:
    inverse = _inverted(lower)
    return lambda rhs: ((inverse @ rhs.ravel()) @ inverse).reshape(rhs.shape)


def _by_entries(gram: Array, diagonal: Array, on_differences: Array) -> Solve:
    offset = jnp.arange(len(gram))[:, None] - jnp.arange(len(gram))
    beside = -pad_last(on_differences, 0, 1).ravel()
    band = jnp.where(offset == 1, beside, jnp.where(offset == -1, beside[:, None], 0))
    return _by_root(_cholesky(gram + jnp.where(offset == 0, diagonal.ravel(), band)))


def _band_root(on_values: Array, on_differences: Array) -> tuple[Array, Array]:
    """The diagonal and subdiagonal of the Cholesky factor of diag(a) + Δᵀ·diag(c)·Δ, with no subtraction."""

    def eliminate(inherited: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        own, link = row[0] + inherited, row[1]
        return link * (own / (own + link)), own + link

    links = pad_last(on_differences, 0, 1)
    pivots = lax.scan(eliminate, jnp.zeros_like(links[:, 0]), (on_values.T, links.T))[1].T
    return jnp.sqrt(pivots).ravel(), -(links * lax.rsqrt(pivots)).ravel()


def _in_stretches(x: Array) -> Array:
    """The last axis cut into about √I stretches and filled up with zeros, and all axes reversed."""
    length = math.isqrt(x.shape[-1] - 1) + 1
    return pad_last(x, 0, -x.shape[-1] % length).reshape(*x.shape[:-1], -1, length).T


def _substituted(rows: Array, before: Array, diagonal: Array) -> Array:
    """L⁻¹ times rows of shape (N, R, I), as `_in_stretches` lays them out. `before` is left of L's diagonal.

    All stretches go down the band at once. Each then adds what it inherits from the end of the one before.
    """

    def recur(last: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        new = step[0] + step[1] * last
        return new, new

    values, ratios = _in_stretches(rows / diagonal), _in_stretches(-before / diagonal)[..., None]
    ends, own = lax.scan(recur, jnp.zeros_like(values[0]), (values, ratios))
    reach = jnp.cumprod(ratios, 0)
    ends = lax.scan(recur, jnp.zeros_like(ends[0]), (ends, reach[-1]))[1]
    return own + reach * jnp.concatenate([jnp.zeros_like(ends[:1]), ends[:-1]])


def _by_samples(root: Array, on_values: Array, on_differences: Array) -> Solve:
    """Woodbury's identity in square-root form, whose cancellation float32 survives.

    With the band factored as L·Lᵀ, S = root·L⁻ᵀ and C·Cᵀ = I + S·Sᵀ, the inverse is L⁻ᵀ·F·Fᵀ·L⁻¹ for
    F = I - Sᵀ·C⁻ᵀ·(C + I)⁻¹·S.
    """
    shape, (diagonal, below) = on_values.shape, _band_root(on_values, on_differences)
    nothing, before = jnp.zeros_like(below), jnp.roll(below, 1)
    whitened = _substituted(root.reshape(-1, *shape), before.reshape(shape), diagonal.reshape(shape))
    whitened, identity = whitened.reshape(-1, len(root)), jnp.eye(len(root), dtype=root.dtype)
    lower = _cholesky(identity + whitened.T @ whitened)
    left, right = _inverted(lower), _inverted(lower + identity)

    def solve(rhs: Array) -> Array:
        vector = lax.linalg.tridiagonal_solve(before, diagonal, nothing, rhs.reshape(-1, 1))
        vector = _in_stretches(vector.reshape(shape))
        flat = vector.ravel()
        flat -= whitened @ ((left @ (flat @ whitened)) @ right)
        flat -= whitened @ ((right @ (flat @ whitened)) @ left)
        vector = flat.reshape(vector.shape).T.reshape(shape[0], -1)[:, : shape[1]]
        return lax.linalg.tridiagonal_solve(nothing, diagonal, below, vector.reshape(-1, 1)).reshape(shape)

    return solve
