"""Implicit derivatives of a solution, of any order, from the fixed point of all its blocks together.

At the fixed point, each term's proximal map either holds an entry of its image or lets it move. Among
the moves that leave the held entries alone the objective is smooth and stationary, so a change of the
data moves the solution by -H⁻¹·(the change in gradient).
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from ..tensor import lapack
from ..tensor.design import Designs, Resident, weighted_sum
from ..tensor.models import Model
from ..tensor.outputs import as_block, as_rows, output_count, output_mode, parted
from ..tensor.precision import divide, precise
from ..tensor.shapes import Flag, Matrix, Rows, Scalar
from .admm import Splits, each
from .balance import in_unit_ball
from .factorisation import operator_rows
from .losses import Response
from .runs import with_structure
from .terms import Term, Terms, difference, identity


class Data(NamedTuple):
    """What a solution has derivatives in."""

    X: Array
    columns: Array
    response: Response
    terms: tuple[Terms, ...]
    shrinkage: Array | None = None


class Solution(NamedTuple):
    model: Model
    offsets: Array
    eta: Array


def _held(term: Term, x: Array, dual: Array) -> Array:
    """Asked with a short step and the dual just off its bound, where rounding cannot tip the answer."""
    term, reach = term._convex_at(x), 1e-3 * jnp.where(x.any(), abs(x).max(), 1)
    rho = jnp.maximum(jnp.maximum(abs(dual).max(initial=0), term.weight.max(initial=0)) / reach, 1e-30)
    return term._held_by_prox(term.operator(x), 0.99 * dual, rho)


class _Freedom(NamedTuple):
    """How one block may move. The rows of `barred` span what operators other than the usual two forbid."""

    terms: Terms
    held: Splits
    barred: Array
    normal: Array

    def project(self, move: Array) -> Array:
        move = with_structure(move, self.terms, self.held, each(lambda _: 0, self.held))
        move -= ((self.barred @ move.ravel()) @ self.barred).reshape(move.shape)
        return move - self.normal * divide((self.normal * move).sum(1), (self.normal**2).sum(1))[:, None]

    def moved(self, x: Array, move: Array) -> Array:
        """x + move, with the columns that are on the unit sphere brought back to it."""
        on_sphere = self.normal.any(1, keepdims=True)
        squares = [jnp.where(on_sphere, (rows**2).sum(1, keepdims=True), 1) for rows in (x, x + move)]
        return (x + move) * jnp.sqrt(squares[0] / squares[1])

    def penalty(self, x: Array, terms: Terms) -> Array:
        def cost(term: Term, held: Any) -> Array:
            z = term.operator(x)
            return term._cost(jnp.where(held, lax.stop_gradient(z), z))

        return sum((*each(cost, terms.split, self.held), *(cost(term, False) for term in terms.quadratic)))  # type: ignore[return-value]


def _freedom(x: Array, terms: Terms, duals: Splits, ball: Array) -> _Freedom:
    held = each(lambda term, dual: _held(term, x, dual), terms.split, duals)
    freedom = _Freedom(terms, held, jnp.zeros((0, x.size), x.dtype), jnp.zeros_like(x))
    pairs = zip(terms.split, held, strict=True)
    if rows := [operator_rows(term, x, holds) for term, holds in pairs if term.operator not in (identity, difference)]:
        matrix = jnp.concatenate(rows)
        projected = jax.vmap(freedom.project)(matrix.reshape(-1, *x.shape)).reshape(matrix.shape)
        _, values, vectors = lapack.svd(projected, full_matrices=False)
        freedom = freedom._replace(
            barred=vectors * (values > 100 * jnp.finfo(x.dtype).eps * abs(matrix).max())[:, None]
        )
    return freedom._replace(normal=x * (ball & ((x**2).sum(1, keepdims=True) > 0.999)))


def _flat(model: Model, lengths: Sequence[int]) -> tuple[Array, Any]:
    """The blocks' entries in one vector, and the way back to a list of their rows."""
    return ravel_pytree(each(as_rows, model._blocks, lengths))


def _with_rows(model: Model, blocks: Sequence[Rows]) -> Model:
    return model._with_blocks([as_block(rows, old.shape[1]) for rows, old in zip(blocks, model._blocks, strict=True)])


def _jacobian(model: Model, lengths: Sequence[int], X: Array) -> Float[Array, "outputs samples entries"]:
    """All blocks' designs side by side: the derivative of η."""
    shape = tuple(lengths[: len(model.factors)])
    outputs, mode = output_count(model, shape), output_mode(model, shape)
    stack = jax.tree.map(lambda leaf: leaf[None], model)
    designs = Designs(Resident(X), shape)

    def of_block(block: int) -> Array:
        design = designs(stack, block)
        if block == mode:
            return _for_each_output(design.reshape(len(X), -1), outputs)
        return design.reshape(len(X), outputs, -1).swapaxes(0, 1)

    return jnp.concatenate([of_block(block) for block in range(len(lengths))], 2)


def _for_each_output(design: Matrix, outputs: int) -> Float[Array, "outputs samples entries"]:
    """The design of coefficients that each output has by itself."""
    return jnp.kron(jnp.eye(outputs, dtype=design.dtype), design).reshape(
        outputs, len(design), outputs * design.shape[1]
    )


def _loss_hessian(response: Response, eta: Array, left: Array, right: Array) -> Matrix:
    """leftᵀ·W·right, for two designs of shape (K, N, ·) and the loss's Hessian W in η."""
    if response.loss._couples_outputs:
        hessian = response.loss.hessian(eta)  # type: ignore[attr-defined]
        curved = jax.vmap(hessian.times, 2, 2)(right) * response.weights[:, None]
    else:
        curved = right * response.curvature(eta)[..., None]
    return jnp.tensordot(left, curved, ((0, 1), (0, 1)))


class _Chart(NamedTuple):
    """Coordinates around a solution: a move of the blocks, and a shift of the unpenalised coefficients.

    Those also follow the move by its `slopes`, which parts the Hessian in two and centres it.
    """

    origin: Solution
    freedom: tuple[_Freedom, ...]
    slopes: Array

    def flat(self) -> tuple[Array, Any]:
        return _flat(self.origin.model, [block.terms.length for block in self.freedom])

    def project(self, move: Array) -> Array:
        return ravel_pytree(each(_Freedom.project, self.freedom, self.flat()[1](move)))[0]

    def solution(self, at: tuple[Array, Array], data: Data) -> Solution:
        origin, move = self.origin, self.project(at[0])
        flat, unravel = self.flat()
        model = _with_rows(origin.model, each(_Freedom.moved, self.freedom, unravel(flat), unravel(move)))
        offsets = origin.offsets + (at[1] - self.slopes @ move).reshape(origin.offsets.shape)
        coefs = parted(model.coef, data.X.shape[1:]).reshape(*origin.eta.shape[:-1], -1)
        eta = (data.X.reshape(len(data.X), -1) @ coefs.T).T + offsets @ data.columns.T
        return Solution(model, offsets, origin.eta + (eta - lax.stop_gradient(eta)))

    def penalty(self, blocks: Sequence[Rows], data: Data) -> Scalar:
        total = sum(each(_Freedom.penalty, self.freedom, blocks, data.terms))
        if data.shrinkage is None:
            return total
        return total + _with_rows(self.origin.model, blocks)._shrinkage_cost(data.shrinkage)

    def gradient(self, at: tuple[Array, Array], data: Data) -> tuple[Array, Array]:
        def parts(at: tuple[Array, Array]) -> tuple[Array, Array]:
            model, _, eta = self.solution(at, data)
            rows = [as_rows(block, terms.length) for block, terms in zip(model._blocks, data.terms, strict=True)]
            return eta, self.penalty(rows, data)

        (eta, penalty), backward = jax.vjp(parts, at)
        return backward((data.response.gradient(eta), jnp.ones_like(penalty)))[0]


class _Hessian(NamedTuple):
    """The Hessian H at a chart's origin.

    Its part in the move is inverted as TᵀHT, for a `whitening` T that gives each block the identity. What is left is
    only how the blocks are coupled, however collinear the data is. `shift_inverse` is the inverse of the rest.
    """

    inverse: Matrix
    whitening: Matrix
    shift_inverse: Matrix

    def solve(self, rhs: tuple[Array, Array]) -> tuple[Array, Array]:
        return self.whitening @ (self.inverse @ (rhs[0] @ self.whitening)), self.shift_inverse @ rhs[1]


def _inverse_on_range(matrix: Matrix) -> Matrix:
    """Inverts the eigenvalues that are well clear of rounding, and smoothly drops the others.

    Those belong to the held entries, and to each rescaling or rotation that changes neither the model nor its
    penalty. Short of an exact minimum they may be slightly negative, so only their size counts.
    """
    eps = jnp.finfo(matrix.dtype).eps
    rounding = jnp.maximum(eps ** (2 / 3) / 2, 4 * eps * len(matrix) ** 0.5)
    values, vectors = lapack.eigh(matrix)
    dropped = rounding**2 / (values**2 + rounding**2)
    # This is (1 - dropped³) / values, with no division by zero.
    return (vectors * values / (values**2 + rounding**2) * (1 + dropped + dropped**2)) @ vectors.T


def _whitening(hessian: Matrix, freedom: _Freedom) -> Matrix:
    """Moves that one block is free to make, as columns, along which its Hessian is about the identity.

    Rounding hides the Hessian's least eigenvalues. Their moves come out too short, but none is lost.
    """
    like, size = freedom.normal, len(hessian)

    def projected(matrix: Matrix) -> Matrix:
        return jax.vmap(freedom.project)(matrix.T.reshape(size, *like.shape)).reshape(size, size).T

    diagonal = abs(jnp.diag(hessian)).reshape(like.shape)
    if freedom.terms.split:
        # Where entries can be held, a component has one scale, so that scaling commutes with the projection.
        diagonal = jnp.broadcast_to(diagonal.mean(1, keepdims=True), like.shape)
    scale = divide(1, jnp.sqrt(diagonal.ravel()))
    values, vectors = lapack.eigh(projected(projected(hessian).T) * scale * scale[:, None])
    rounding = jnp.finfo(hessian.dtype).eps * jnp.maximum(values[-1], size**0.5)
    return projected(scale[:, None] * vectors * lax.rsqrt(abs(values) + rounding))


def _expansion(origin: Solution, duals: tuple[Splits, ...], data: Data) -> tuple[_Chart, _Hessian]:
    model, lengths = origin.model, [terms.length for terms in data.terms]
    flat, unravel = _flat(model, lengths)
    curved = functools.partial(_loss_hessian, data.response, origin.eta)
    slope = jnp.atleast_2d(data.response.gradient(origin.eta))

    # Take out of the Jacobian J what the unpenalised columns explain.
    jacobian, columns = _jacobian(model, lengths, data.X), _for_each_output(data.columns, len(slope))
    shift_inverse = lapack.pinv(curved(columns, columns), hermitian=True)
    slopes = shift_inverse @ curved(columns, jacobian)
    jacobian -= columns @ slopes
    chart = _Chart(origin, each(_freedom, unravel(flat), data.terms, duals, in_unit_ball(data.terms)), slopes)
    descents = weighted_sum(data.X, slope)

    def gradient(flat: Array) -> Array:
        """Of the penalty, and of the loss with its slope in η frozen, which couples each pair of blocks."""
        coupled = jnp.trace(_jacobian(_with_rows(model, unravel(flat)), lengths, descents))
        return coupled + jax.grad(lambda flat: chart.penalty(unravel(flat), data))(flat)

    # The ball's Lagrange multipliers act on their columns as a ridge does.
    on_spheres = each(
        lambda pull, freedom: 0 * pull - (pull * freedom.normal).sum(1)[:, None],
        unravel(jnp.tensordot(slope, jacobian, 2)),
        chart.freedom,
    )
    # H is JᵀWJ and this.
    rest = jax.jacfwd(gradient)(flat) + jnp.diag(ravel_pytree(on_spheres)[0])

    ends = np.cumsum([block.size for block in model._blocks])
    whitenings = []
    for start, end, freedom in zip([0, *ends[:-1]], ends, chart.freedom, strict=True):
        design = jacobian[..., start:end]
        whitenings.append(_whitening(curved(design, design) + rest[start:end, start:end], freedom))
    whitening = jax.scipy.linalg.block_diag(*whitenings)
    # J is whitened before it is squared, which would round its weak directions away.
    whitened = jacobian @ whitening
    matrix = curved(whitened, whitened) + whitening.T @ rest @ whitening
    return chart, _Hessian(_inverse_on_range(matrix), whitening, shift_inverse)


@eqx.filter_custom_jvp
def _stationary(data: Data, chart: _Chart, hessian: _Hessian) -> tuple[Array, Array]:
    """Where in the chart the objective is stationary: at its origin, until the data changes."""
    return jnp.zeros_like(hessian.inverse[0]), jnp.zeros_like(chart.origin.offsets).ravel()


@_stationary.def_jvp
@precise
def _stationary_jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    # Every step here has derivatives of its own, this rule among them. That gives the higher orders.
    data, chart, hessian = primals
    at = _stationary(*primals)
    _, pushed = eqx.filter_jvp(lambda data: chart.gradient(at, data), (data,), tangents[:1])
    pushed = each(lambda push, primal: jnp.zeros_like(primal) if push is None else push, pushed, at)
    # In one vector, since JAX cannot transpose a solve if a part of its right-hand side is constant.
    flat, unravel = ravel_pytree(at)
    _, times_hessian = jax.linearize(lambda flat: jnp.concatenate(chart.gradient(unravel(flat), data)), flat)
    moved = lax.custom_linear_solve(
        times_hessian,
        jnp.concatenate(pushed),
        lambda _, rhs: jnp.concatenate(hessian.solve(unravel(rhs))),
        symmetric=True,
    )
    return at, unravel(-moved)


def differentiable(data: Data, solution: Solution, duals: tuple[Splits, ...], sound: Flag) -> Solution:
    """Return a solution as it is, but with derivatives in the data. `duals` are ADMM's, for each block.

    A solution that is not `sound` becomes NaN, and so does each of its derivatives.
    """

    def spoilt(leaf: Array) -> Array:
        return leaf * jnp.where(sound, 1, jnp.nan) if eqx.is_inexact_array(leaf) else leaf

    # Entries that are held at zero would stop a NaN on its way back. X needs no help, and is spared the copy.
    data = jax.tree.map(spoilt, data._replace(X=None))._replace(X=data.X)  # type: ignore[arg-type]
    return jax.tree.map(spoilt, _with_derivatives(data, solution, duals))


@eqx.filter_custom_jvp
def _with_derivatives(data: Data, solution: Solution, duals: tuple[Splits, ...]) -> Solution:
    return solution


@_with_derivatives.def_jvp
@precise
def _with_derivatives_jvp(primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    if primals[0].response.loss._split:
        raise NotImplementedError("A quantile fit has no implicit derivative: its loss has no curvature.")
    data, solution, duals = lax.stop_gradient(primals)
    chart, hessian = _expansion(solution, duals, data)

    def solved(data: Data) -> Solution:
        return chart.solution(_stationary(data, chart, hessian), data)

    return eqx.filter_jvp(solved, primals[:1], tangents[:1])
