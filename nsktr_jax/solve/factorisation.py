"""A block's system, AᵀWA + diag(a) + Δᵀ·diag(c)·Δ, factored on the smaller of its two sides."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float

from ..tensor import lapack
from ..tensor.shapes import Design, Matrix, Rows, Scalar
from .band import Bidiagonal, Diagonal, band_root, pad_last
from .terms import Term, difference, identity

Solve = Callable[[Rows], Rows]
Vector = Float[Array, " size"]

_INVERTED_WHOLE = 384
# Up to so many multiplications for a Gram matrix, a QR decomposition in its place costs little.
_QR_WORK = 5e6


class Curvature(NamedTuple):
    """The Hessian AᵀWA, held as its root W^½·A, and multiplied out if that is smaller. Outputs may have one each."""

    root: Design
    gram: Float[Array, "*outputs entries entries"] | None
    diagonal: Float[Array, "*outputs entries"]

    def with_rows(self, rows: Matrix, multiply_out: bool) -> "Curvature":
        root = jnp.concatenate([self.root, rows])
        if self.gram is None:
            return curvature_of(root, multiply_out)
        return Curvature(root=root, gram=self.gram + rows.T @ rows, diagonal=self.diagonal + (rows**2).sum(0))

    def on_entries(self, x: Rows) -> Rows:
        """The diagonal, in the shape of x."""
        size = self.root.shape[-1]
        return jnp.broadcast_to(self.diagonal, (x.size // size, size)).reshape(x.shape)


def is_worth_qr(rows: int, width: int) -> bool:
    return rows * width**2 <= _QR_WORK


def curvature_of(root: Design, multiply_out: bool, even_if_wide: bool = False) -> Curvature:
    if not multiply_out or (root.shape[-2] < root.shape[-1] and not even_if_wide):
        return Curvature(root=root, gram=None, diagonal=(root**2).sum(-2))
    gram = root.mT @ root
    return Curvature(root=root, gram=gram, diagonal=(gram * jnp.eye(gram.shape[-1], dtype=gram.dtype)).sum(-1))


class _Triangle(NamedTuple):
    lower: Matrix

    def forward(self, vector: Vector) -> Vector:
        return lapack.triangular_solve(self.lower, vector, left_side=True)

    def backward(self, vector: Vector) -> Vector:
        return lapack.triangular_solve(self.lower, vector, left_side=True, transpose_a=True)


class _InvertedTriangle(NamedTuple):
    """For many solves: products with a triangle's inverse are several times quicker."""

    inverse: Matrix

    def forward(self, vector: Vector) -> Vector:
        return self.inverse @ vector

    def backward(self, vector: Vector) -> Vector:
        return vector @ self.inverse


Triangle = _Triangle | _InvertedTriangle


def _inverse(lower: Matrix) -> Matrix:
    """A solve takes no notice of the identity's zeros, so a large triangle is inverted by halves."""
    if len(lower) <= _INVERTED_WHOLE:
        return _Triangle(lower).forward(jnp.eye(len(lower), dtype=lower.dtype))
    half = len(lower) // 2
    first, last = _inverse(lower[:half, :half]), _inverse(lower[half:, half:])
    below = -last @ (lower[half:, :half] @ first)
    return jnp.block([[first, jnp.zeros_like(below.T)], [below, last]])


def _triangle(lower: Matrix, reused: bool) -> Triangle:
    return _InvertedTriangle(_inverse(lower)) if reused else _Triangle(lower)


def _by_entries(root: Triangle, rhs: Rows) -> Rows:
    return root.backward(root.forward(rhs.ravel())).reshape(rhs.shape)


def _by_samples(band: Diagonal | Bidiagonal, whitened: Matrix, left: Triangle, right: Triangle, rhs: Rows) -> Rows:
    """Woodbury's identity in square-root form, whose cancellation float32 survives.

    With the band factored as L·Lᵀ, S = root·L⁻ᵀ and C·Cᵀ = I + S·Sᵀ, the inverse is L⁻ᵀ·F·Fᵀ·L⁻¹ for
    F = I - Sᵀ·C⁻ᵀ·(C + I)⁻¹·S.
    """
    flat = band.forward(rhs)
    flat -= whitened @ right.backward(left.forward(flat @ whitened))
    flat -= whitened @ left.backward(right.forward(flat @ whitened))
    return band.backward(flat)


def factorise(
    curvature: Curvature, on_values: Rows, on_differences: Rows | None, damping: Scalar, reused: bool = True
) -> Solve:
    """A solver for the system with weights a, (R, I), and c, (R, I - 1).

    The diagonal is raised by `damping` times the rounding error, so that the factorisation exists.
    That only shortens a step: right-hand sides are exact gradients, so the solution is unbiased.
    """
    rounding, diagonal = damping * jnp.finfo(on_values.dtype).eps, curvature.on_entries(on_values)
    # An entry that neither the data nor a penalty bears on stays where it is.
    on_values = jnp.where(on_values + diagonal > 1e-30, on_values, 1)
    if curvature.gram is None:
        on_values += rounding * diagonal * diagonal.size / len(curvature.root) ** 0.5
        band = Diagonal(jnp.sqrt(on_values)) if on_differences is None else band_root(on_values, on_differences)
        whitened, unit = band.whitened(curvature.root), jnp.eye(len(curvature.root), dtype=on_values.dtype)
        lower = lapack.cholesky(unit + whitened.T @ whitened)
        return Partial(_by_samples, band, whitened, _triangle(lower, reused), _triangle(lower + unit, reused))
    on_values += rounding * diagonal.size**0.5 * diagonal
    offset, beside = jnp.arange(diagonal.size)[:, None] - jnp.arange(diagonal.size), 0.0
    if on_differences is not None:
        on_values += (1 + 2 * rounding) * (pad_last(on_differences, 1, 0) + pad_last(on_differences, 0, 1))
        links = -pad_last(on_differences, 0, 1).ravel()
        beside = jnp.where(offset == 1, links, jnp.where(offset == -1, links[:, None], 0))  # type: ignore[assignment]
    lower = lapack.cholesky(curvature.gram + jnp.where(offset == 0, on_values.ravel(), beside))
    return Partial(_by_entries, _triangle(lower, reused))


def factorise_stably(
    curvature: Curvature, on_values: Rows, on_differences: Rows, damping: Scalar, reused: bool = True
) -> Solve:
    """Like `factorise`, by a QR decomposition: several times slower, but it does not square the condition."""
    rounding = (10 * damping * jnp.finfo(on_values.dtype).eps) ** 2 * on_values.size
    on_values += rounding * curvature.on_entries(on_values)
    diagonal, below = map(jnp.ravel, band_root(jnp.where(on_values > 0, on_values, 1e-30), on_differences))
    stacked = jnp.concatenate([curvature.root, jnp.diag(diagonal) + jnp.diag(below[:-1], 1)])
    return Partial(_by_entries, _triangle(lapack.qr(stacked, mode="r").T, reused))


def operator_rows(term: Term, x: Rows, multiples: Array) -> Matrix:
    """A term's operator as a matrix, (M, R·I), with its rows multiplied by these numbers."""
    units = jnp.eye(x.size, dtype=x.dtype).reshape(-1, *x.shape)
    return jax.vmap(lambda unit: (term.operator(unit) * multiples).ravel(), out_axes=1)(units)


def _for_each_output(solves: Solve, rhs: Rows, outputs: int, axis: int | None) -> Rows:
    by_output = rhs.reshape(outputs, -1, rhs.shape[1])
    return jax.vmap(lambda solve, rhs: solve(rhs), (axis, 0))(solves, by_output).reshape(rhs.shape)


def system_solver(
    curvature: Curvature, weighted: Sequence[tuple[Term, Array]], x: Rows, damping: Scalar, stable: bool, reused: bool
) -> Solve:
    """Terms on entries and on differences make a band. Any other operator adds rows to the design.

    A solver that is `reused` is ADMM's, whose weights differ from output to output.
    """
    outputs, (terms, weights) = x.size // curvature.root.shape[-1], zip(*weighted, strict=True)
    like = x[: len(x) // outputs]

    def of_one_output(curvature: Curvature, weights: Sequence[Array]) -> Solve:
        band: dict[Callable, Array] = {}
        for term, weight in zip(terms, weights, strict=True):
            if term.operator in (identity, difference):
                band[term.operator] = band.get(term.operator, jnp.zeros_like(term.operator(like))) + weight
            else:
                curvature = curvature.with_rows(operator_rows(term, like, jnp.sqrt(weight)), not stable)
        method: Callable = factorise_stably if stable else factorise
        return method(curvature, band[identity], band.get(difference), damping, reused)

    if outputs == 1:
        return of_one_output(curvature, weights)
    shapes = [jax.eval_shape(term.operator, like).shape for term in terms]
    by_output = [
        jnp.broadcast_to(weight, (len(x), shape[1])).reshape(outputs, *shape)
        for weight, shape in zip(weights, shapes, strict=True)
    ]
    if curvature.root.ndim == 2 and not reused:
        solves, axis = of_one_output(curvature, [weight[0] for weight in by_output]), None
    else:
        solves, axis = jax.vmap(of_one_output, (0 if curvature.root.ndim == 3 else None, 0))(curvature, by_output), 0
    return Partial(functools.partial(_for_each_output, outputs=outputs, axis=axis), solves)
