"""A block whose terms are all quadratic needs no ADMM: it takes a Newton step.

The Hessian's Cholesky factor is damped by its rounding error, which hides the weak directions of collinear data.
So it only preconditions conjugate gradients, whose products with the design still see them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..tensor.precision import divide
from ..tensor.shapes import Count, Flag, Offsets, Predictor, Rows, Scalar
from .block import Block, Point, backtrack, moved, pulled, rounding_error, times
from .factorisation import Curvature, Solve, curvature_of, system_solver
from .losses import Hessian

_CG_STEPS = 20
# The residual must fall far, since a weak direction's small gradient can hide a large gain.
_CG_TOL = 1e-3
# A fit whose own tolerance is rougher than this is only to be ranked, and the first step does for it.
_ROUGH = 2e-2
# The classes' preconditioner is loose, so a new Newton model gains more than further steps on the old one.
_CG_TOL_OF_CLASSES = 0.2
# A factorisation that only just exists can be far off, and would stall the steps. So the first has damping to spare.
_FIRST_DAMPING = 4
# One that fails is tried again with more.
_DAMPING_STEP = 8
_MOST_DAMPING = 1e5

# A move of the block, alone or with a shift along the unpenalised columns.
Unknowns = Any
Linear = Callable[[Unknowns], Unknowns]


def _dot(first: Unknowns, second: Unknowns) -> Scalar:
    products = jax.tree.leaves(jax.tree.map(lambda one, other: (one * other).sum(), first, second))
    return sum(products[1:], products[0])


def _plus(start: Unknowns, length: Scalar, step: Unknowns) -> Unknowns:
    return jax.tree.map(lambda one, other: one + length * other, start, step)


class _Iterate(NamedTuple):
    """`size` is the preconditioned residual's squared norm before the last step, and `first_size` before any."""

    x: Unknowns
    residual: Unknowns
    direction: Unknowns
    size: Scalar
    first_size: Scalar
    steps: Count


def _conjugate_gradients(times_hessian: Linear, precondition: Linear, rhs: Unknowns, tol: Scalar | float) -> Unknowns:
    """Solve times_hessian(x) = rhs. Every step lowers the quadratic model, however poor the preconditioner is."""

    def advance(old: _Iterate) -> _Iterate:
        preconditioned = precondition(old.residual)
        size = _dot(old.residual, preconditioned)
        direction = _plus(preconditioned, divide(size, old.size), old.direction)
        product = times_hessian(direction)
        length = divide(size, _dot(direction, product))
        return _Iterate(
            x=_plus(old.x, length, direction),
            residual=_plus(old.residual, -length, product),
            direction=direction,
            size=size,
            first_size=jnp.where(old.steps == 0, size, old.first_size),
            steps=old.steps + 1,
        )

    def unfinished(iterate: _Iterate) -> Flag:
        is_far = iterate.size > tol**2 * iterate.first_size
        return (iterate.steps == 0) | (is_far & (iterate.steps < _CG_STEPS))

    zeros = jax.tree.map(jnp.zeros_like, rhs)
    zero = jnp.zeros((), jax.tree.leaves(rhs)[0].dtype)
    return lax.while_loop(unfinished, advance, _Iterate(zeros, rhs, zeros, zero, zero, jnp.int32(0))).x


def _with_enough_damping(
    block: Block, curvature: Curvature, x: Rows, use: Callable[[Solve], Unknowns], like: Unknowns
) -> Unknowns:
    """Use the system's factorisation, damped more and more if rounding has left the matrix indefinite."""
    weighted = [(term, term.weight) for term in block.terms.quadratic]

    def attempt(carry: tuple[Unknowns, Scalar]) -> tuple[Unknowns, Scalar]:
        damping = carry[1]
        solve = system_solver(curvature, weighted, x, damping, block.stable, False)
        return use(solve), damping * _DAMPING_STEP

    def failed(carry: tuple[Unknowns, Scalar]) -> Flag:
        found, damping = carry
        return ~jnp.isfinite(jax.tree.leaves(found)[0].sum()) & (damping < _MOST_DAMPING)

    unknown = jax.tree.map(lambda part: jnp.full_like(part, jnp.nan), like)
    return lax.while_loop(failed, attempt, (unknown, jnp.full((), _FIRST_DAMPING, x.dtype)))[0]


def _of_classes(block: Block, point: Point, hessian: Hessian, force: Predictor, tol: float) -> Point:
    """Where each class has its own part of x, only the mean of their Hessians is factored."""
    weights = block.response.weights
    system = block.newton(weights * jnp.maximum(hessian.mean(), 1e-7))

    def gradient(force: Predictor, x: Rows) -> tuple[Rows, Offsets]:
        return pulled(system.design, force, x) + block.terms.quadratic_gradient(x), force @ block.columns

    def times_hessian(step: tuple[Rows, Offsets]) -> tuple[Rows, Offsets]:
        return gradient(weights * hessian.times(system.change(*step).eta), step[0])

    def solved(solve: Solve) -> tuple[Rows, Offsets]:
        def precondition(rhs: tuple[Rows, Offsets]) -> tuple[Rows, Offsets]:
            return solve(rhs[0]), system.projection.solve(rhs[1])

        return _conjugate_gradients(times_hessian, precondition, rhs, tol)

    rhs = gradient(-force, -point.x)
    return system.change(*_with_enough_damping(block, system.curvature, point.x, solved, rhs))


def newton_change(
    block: Block, point: Point, force: Predictor, tol: Scalar | float, tol_of_classes: float = _CG_TOL_OF_CLASSES
) -> Point:
    """What Newton's step adds to the point. `force` is the loss's gradient in η."""
    response, loss, x = block.response, block.response.loss, point.x
    if loss._couples_outputs:
        hessian = loss.hessian(point.eta)  # type: ignore[attr-defined]
        if block.design.ndim == 2:
            return _of_classes(block, point, hessian, force, tol_of_classes)
        # The classes share this block, and leave their intercepts to the one that they do not share.
        root = hessian.root(block.design) * jnp.sqrt(response.weights)[:, None]
        curvature = curvature_of(root.reshape(-1, x.size), True)
        system, shift = block.newton()._replace(curvature=curvature), jnp.zeros_like(point.level)
    else:
        system = block.newton(None if loss._constant_curvature else response.step_curvature(point.eta))
        shift = system.projection.coefficients(-force)

    def times_hessian(move: Rows) -> Rows:
        root = system.curvature.root
        return pulled(root, times(root, move), move) + block.terms.quadratic_gradient(move)

    def solved(solve: Solve) -> Rows:
        return _conjugate_gradients(times_hessian, solve, -gradient, tol)

    gradient = pulled(system.design, force, x) + block.terms.quadratic_gradient(x)
    return system.change(_with_enough_damping(block, system.curvature, x, solved, x), shift)


def descend(block: Block, point: Point, tol: Scalar) -> tuple[Point, Scalar]:
    """The point after the longest part of Newton's step that does not climb, and the squared size of the whole step."""
    response = block.response
    force = response.gradient(point.eta)
    change = newton_change(block, point, force, jnp.where(tol > _ROUGH, 1, _CG_TOL))
    slope = (block.terms.quadratic_gradient(point.x) * change.x).sum()
    size = -(force * change.eta).sum() - slope
    change = jax.tree.map(lambda step: jnp.where(jnp.isfinite(size), step, 0), change)
    if response.loss._constant_curvature:
        return moved(point, change), size
    bend, value = block.terms.value(change.x), response.total(point.eta)

    def objective_at(length: Scalar) -> Scalar:
        return response.total(point.eta + length * change.eta) + length * slope + length**2 * bend

    return moved(point, change, backtrack(objective_at, value + rounding_error(response, point.eta, value))), size
