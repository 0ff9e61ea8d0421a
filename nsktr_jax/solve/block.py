"""One block's convex problem, and what its two solvers share: its points, and the measures of a step."""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..tensor.shapes import Design, Flag, Offsets, Predictor, Rows, Scalar, Unpenalised
from .admm import into_ball
from .columns import Projection, along, projection_onto, residualise
from .factorisation import Curvature, curvature_of, is_worth_qr
from .losses import Response
from .terms import Term, Terms, difference, identity

# A sample far on the right side of the boundary has next to no curvature, so Newton's step can be vastly too long.
_HALVINGS = 24

Slopes = Float[Array, "*outputs unpenalised entries"]


def times(design: Design, x: Rows) -> Predictor:
    """Outputs have a matrix each and share x, or have a part of x each."""
    parts = x.reshape(-1, design.shape[-1])
    if len(parts) == 1:
        return design @ parts[0]
    return parts @ design.T if design.ndim == 2 else (design @ parts[..., None])[..., 0]


def pulled(design: Design, force: Predictor, like: Rows) -> Rows:
    """The transpose of `times`."""
    if like.size == design.shape[-1]:
        return (force.ravel() @ design.reshape(-1, like.size)).reshape(like.shape)
    return (force @ design if design.ndim == 2 else force[:, None] @ design).reshape(like.shape)


class Point(NamedTuple):
    x: Rows
    level: Offsets
    eta: Predictor


class NewtonSystem(NamedTuple):
    """The second-order part of a Newton step, with the unpenalised coefficients eliminated."""

    design: Design
    slopes: Slopes | None
    projection: Projection
    curvature: Curvature

    def change(self, move: Rows, shift: Offsets) -> Point:
        """What this move, and this shift along the unpenalised columns, add to a point."""
        level = shift if self.slopes is None else shift - times(self.slopes, move)
        return Point(x=move, level=level, eta=times(self.design, move) + along(self.projection.columns, shift))


class Block(NamedTuple):
    """One problem: η = design·vec(x) + columns·level.

    The design is residualised on the unpenalised columns under the sample weights. One that has no
    intercept to be centred by may be too ill-conditioned for anything but the `stable` factorisation.
    `stiffness` is the loss's typical curvature, and `ball` keeps each component's norm at most 1.
    If x is padded with zeros, `filled` is the share of its entries that are not.
    """

    design: Design
    columns: Unpenalised
    response: Response
    terms: Terms
    stiffness: Scalar
    ball: Flag
    stable: bool = False
    filled: Scalar | float = 1.0

    def newton(self, curvature: Predictor | None = None) -> NewtonSystem:
        """The system for each sample's curvature, which is by default its weight."""
        design, slopes, weights = self.design, None, self.response.weights
        if curvature is not None:
            (design, slopes), weights = residualise(design, self.columns, curvature), curvature
        root = design * jnp.sqrt(weights)[..., None]
        root = root if self.design.ndim == 2 else root.reshape(-1, root.shape[-1])
        projection = projection_onto(self.columns, weights)
        return NewtonSystem(design, slopes, projection, curvature_of(root, not self.stable))

    def stabilised(self) -> "Block":
        """With the stable factorisation, if it is small enough for that to cost little."""
        return self._replace(stable=is_worth_qr(self.response.y.size, self.design.shape[-1]))

    def objective(self, point: Point) -> Scalar:
        return self.response.total(point.eta) + self.terms.value(point.x)

    def point_at(self, x: Rows, level: Offsets) -> Point:
        x = feasible(x, self.terms, self.ball)
        return Point(x=x, level=level, eta=times(self.design, x) + along(self.columns, level))


def centred_block(
    design: Float[Array, "samples components length"],
    columns: Unpenalised,
    response: Response,
    terms: Terms,
    ball: Flag,
    x: Rows,
    level: Offsets,
    offsets: Offsets | None = None,
    annealing: Float[Array, " 2"] | None = None,
    length: Scalar | None = None,
) -> tuple[Block, Point, Slopes]:
    """The problem for a design, its point at x, and the slopes that were taken out of the design.

    A `level` of NaN follows from the `offsets`. `annealing` is a further ridge and smoothness, relative to each
    component's curvature so that none can die. Entries past `length` are padding.
    """
    chex.assert_equal_shape_prefix([design, columns, response.weights], 1)
    (count, components, padded), outputs = design.shape, response.outputs
    flat = design.reshape(count, -1)
    if components > len(x):
        flat = design.reshape(count, outputs, -1).swapaxes(0, 1)
    elif outputs > 1 and not all(term.operator in (identity, difference) or term._by_component for term in terms.each):
        # Such an operator may tie the outputs to each other, so they are solved in one system.
        flat = jnp.kron(jnp.eye(outputs, dtype=x.dtype), flat).reshape(outputs, count, -1)
    centred, slopes = residualise(flat, columns, response.weights)
    if offsets is not None:
        level = jnp.where(jnp.isfinite(level), level, offsets + times(slopes, x))
    stiffness, length = response.stiffness(along(columns, level)), padded if length is None else length
    if terms.smooth is not None:
        # What centring leaves of a constant band is rounding error, and only a shrinkage would not fit that.
        energy = (response.weights[:, None] * centred**2).sum(-2)
        varies = energy > (30 * jnp.finfo(x.dtype).eps) ** 2 * (response.weights.sum() * (slopes**2).sum(-2))
        centred *= varies[..., None, :]
    if annealing is not None:
        by_component = (energy * varies).reshape(-1, centred.shape[-1] // padded, padded).sum((0, 2))
        curvature = stiffness * jnp.tile(by_component, len(x) // len(by_component))[:, None] / length
        inside = jnp.arange(padded) < length
        # Smoothing over a fixed part of the mode takes a weight that grows with the square of its length.
        terms = terms.added("smooth", annealing[1] * length**2 * curvature * inside[1:])
        terms = terms.added("ridge", annealing[0] * curvature * inside)
    block = Block(centred, columns, response, terms, stiffness=stiffness, ball=ball, filled=length / padded)
    return block, block.point_at(x, level), slopes


def feasible(x: Rows, terms: Terms, ball: Flag | None = None) -> Rows:
    if terms.l1 is None:
        return x
    x = jnp.where(terms.nonneg, jnp.maximum(x, 0), x)
    return x if ball is None else into_ball(x, ball)


def moved(point: Point, change: Point, length: Scalar | float = 1.0) -> Point:
    return jax.tree.map(lambda start, step: start + length * step, point, change)


def rounding_error(response: Response, eta: Predictor, value: Scalar) -> Scalar:
    """How far rounding alone can move an objective of this value."""
    return 2 * jnp.finfo(eta.dtype).eps * (abs(value) + jnp.sqrt(((response.gradient(eta) * eta) ** 2).sum()))


def negligible_step(size: Scalar, curvature: Predictor, eta: Predictor, tol: Scalar) -> Scalar:
    """For an objective of this size, the squared step that no longer matters or that rounding cannot resolve."""
    eps = jnp.finfo(eta.dtype).eps
    return jnp.maximum(tol, 300 * eps) ** 2 * size + (30 * eps) ** 2 * (curvature * eta**2).sum()


def negligible(block: Block, point: Point, tol: Scalar) -> tuple[Scalar, Scalar]:
    """That step for one block, and the size of its objective."""
    size = block.response.excess(point.eta) + block.terms.value(point.x)
    return negligible_step(size, block.stiffness * block.response.weights, point.eta, tol), size


def resolution(block: Block, x: Rows) -> Scalar:
    """The squared step that rounding x makes. Large values of both signs may cancel in η, but their errors do not."""
    errors = times(block.design, jnp.finfo(x.dtype).eps / 3 * abs(x))
    return (block.stiffness * block.response.weights * errors**2).sum()


def negligible_change(response: Response, terms: tuple[Term, ...], enough: Scalar, size: Scalar) -> Scalar:
    """What a negligible step does to the objective. At a kink that is not met exactly, that is of the first order."""
    inexact = response.loss._split or any(term.operator not in (identity, difference) for term in terms)
    return jnp.sqrt(enough) * jnp.sqrt(size) / 30 + enough if inexact else enough


def step_size(block: Block, old: Point, new: Point) -> Scalar:
    """The squared length of a step, in the objective's units and free of its cancellation."""
    response, move = block.response, new.x - old.x
    curvature = response.weights * block.stiffness if response.loss._split else response.step_curvature(old.eta)
    return (curvature * (new.eta - old.eta) ** 2).sum() + 2 * block.terms.quadratic_cost(move)


def backtrack(objective_at: Callable[[Scalar], Scalar], ceiling: Scalar, wanted: Flag | bool = True) -> Scalar:
    """The longest of the steps 1, ½, ¼, ... whose objective is at most `ceiling`, or 0 if there is none."""
    shortest = 0.5**_HALVINGS

    def climbs(length: Scalar) -> Flag:
        return wanted & (length > shortest) & ~(objective_at(length) <= ceiling)

    length = lax.while_loop(climbs, lambda length: length / 2, jnp.ones_like(ceiling))
    return jnp.where(length > shortest, length, 0)
