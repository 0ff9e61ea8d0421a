"""A block whose terms are all quadratic needs no ADMM: it takes a Newton step, by one Cholesky factorisation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from ..tensor.precision import divide
from ..tensor.shapes import Flag, Offsets, Predictor, Rows, Scalar
from .block import Block, Point, backtrack, moved, pulled, rounding_error
from .factorisation import Curvature, Solve, curvature_of, system_solver
from .losses import Hessian

# An inexact step is enough, since another follows it.
_CG_STEPS, _CG_TOL = 20, 0.2
# A factorisation that fails is tried again with this many times the damping, up to the second number in all.
_CAUTION_STEP, _MOST_CAUTION = 8, 1e5

# A move of the block, and a shift along the unpenalised columns.
Unknowns = tuple[Rows, Offsets]


def _dot(first: object, second: object) -> Scalar:
    return sum(jax.tree.leaves(jax.tree.map(lambda one, other: (one * other).sum(), first, second)))


def _conjugate_gradients(
    curved: Callable[[Unknowns], Unknowns], eased: Callable[[Unknowns], Unknowns], rhs: Unknowns, tol: float
) -> Unknowns:
    """Solve curved(x) = rhs. `eased` is about the inverse of `curved`."""

    def plus(start: Unknowns, length: Scalar, step: Unknowns) -> Unknowns:
        return jax.tree.map(lambda one, other: one + length * other, start, step)

    def advance(carry: tuple) -> tuple:
        x, residual, direction, last, first, count = carry
        easier = eased(residual)
        size = _dot(residual, easier)
        direction = plus(easier, divide(size, last), direction)
        pushed = curved(direction)
        length = jnp.where(jnp.isfinite(size), divide(size, _dot(direction, pushed)), jnp.nan)
        first = jnp.where(count == 0, size, first)
        return plus(x, length, direction), plus(residual, -length, pushed), direction, size, first, count + 1

    def unfinished(carry: tuple) -> Flag:
        *_, size, first, count = carry
        return (count == 0) | ((size > tol**2 * first) & (count < _CG_STEPS))

    zeros, zero = jax.tree.map(jnp.zeros_like, rhs), jnp.zeros((), rhs[0].dtype)
    return lax.while_loop(unfinished, advance, (zeros, rhs, zeros, zero, zero, jnp.int32(0)))[0]


def _cautiously(
    block: Block, curvature: Curvature, x: Rows, use: Callable[[Solve], Unknowns], level: Offsets
) -> Unknowns:
    """Use the system's solver, damped more and more if rounding has left the matrix indefinite."""
    weighted = [(term, term.weight) for term in block.terms.quadratic]

    def attempt(carry: tuple[Unknowns, Scalar]) -> tuple[Unknowns, Scalar]:
        caution = carry[1]
        return use(system_solver(curvature, weighted, x, caution, block.stable, False)), caution * _CAUTION_STEP

    def failed(carry: tuple[Unknowns, Scalar]) -> Flag:
        return ~jnp.isfinite(carry[0][0].sum()) & (carry[1] < _MOST_CAUTION)

    return lax.while_loop(failed, attempt, ((jnp.full_like(x, jnp.nan), level), jnp.ones((), x.dtype)))[0]


def _of_classes(block: Block, point: Point, hessian: Hessian, force: Predictor, tol: float) -> Point:
    """Where each class has its own part of x, their Hessian is only multiplied by. Its mean block eases that."""
    weights = block.response.weights
    system = block.newton(weights * jnp.maximum(hessian.mean(), 1e-7))

    def gradient(force: Predictor, x: Rows) -> Unknowns:
        return pulled(system.design, force, x) + block.terms.quadratic_gradient(x), force @ block.columns

    def curved(step: Unknowns) -> Unknowns:
        return gradient(weights * hessian.times(system.change(*step).eta), step[0])

    def solved(solve: Solve) -> Unknowns:
        return _conjugate_gradients(curved, lambda rhs: (solve(rhs[0]), system.projection.solve(rhs[1])), rhs, tol)

    rhs = gradient(-force, -point.x)
    return system.change(*_cautiously(block, system.curvature, point.x, solved, point.level))


def newton_change(block: Block, point: Point, force: Predictor, tol: float = _CG_TOL) -> Point:
    """What Newton's step adds to the point. `force` is the loss's gradient in η."""
    response, loss, x = block.response, block.response.loss, point.x
    if loss._couples_outputs:
        hessian = loss.hessian(point.eta)  # type: ignore[attr-defined]
        if block.design.ndim == 2:
            return _of_classes(block, point, hessian, force, tol)
        # The classes share this block, and leave their intercepts to the one that they do not share.
        root = hessian.root(block.design) * jnp.sqrt(response.weights)[:, None]
        curvature = curvature_of(root.reshape(-1, x.size), True)
        system, shift = block.newton()._replace(curvature=curvature), jnp.zeros_like(point.level)
    else:
        system = block.newton(None if loss._constant_curvature else response.step_curvature(point.eta))
        shift = system.projection.coefficients(-force)
    gradient = pulled(system.design, force, x) + block.terms.quadratic_gradient(x)
    return system.change(*_cautiously(block, system.curvature, x, lambda solve: (-solve(gradient), shift), shift))


def descend(block: Block, point: Point) -> tuple[Point, Scalar]:
    """The point after the longest part of Newton's step that does not climb, and the squared size of the whole step."""
    response = block.response
    force = response.gradient(point.eta)
    change = newton_change(block, point, force)
    slope = (block.terms.quadratic_gradient(point.x) * change.x).sum()
    size = -(force * change.eta).sum() - slope
    change = jax.tree.map(lambda step: jnp.where(jnp.isfinite(size), step, 0), change)
    if response.loss._constant_curvature:
        return moved(point, change), size
    bend, value = block.terms.value(change.x), response.total(point.eta)

    def objective_at(length: Scalar) -> Scalar:
        return response.total(point.eta + length * change.eta) + length * slope + length**2 * bend

    return moved(point, change, backtrack(objective_at, value + rounding_error(response, point.eta, value))), size
