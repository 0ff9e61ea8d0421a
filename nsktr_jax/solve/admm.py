"""ADMM for one block, as in Algorithm 3 of the paper. It knows no sample, loss or mode.

From a point x₀, it looks for the move d that minimises

    gᵀd + ½·‖root·d‖² + Σₖ hₖ(Dₖ(x₀ + d)).

Each term hₖ is *split* off: it gets a copy zₖ of its operator's image, and a dual variable uₖ. A step is

    d  ← (rootᵀ·root + Σₖ Dₖᵀ·ρₖ·Dₖ)⁻¹ · (Σₖ Dₖᵀ·pullₖ - g),   with pullₖ = ρₖ·(zₖ - Dₖx₀) - uₖ
    zₖ ← the proximal map of hₖ/ρₖ, at Dₖ(x₀ + d) + uₖ/ρₖ
    uₖ ← uₖ + ρₖ·(Dₖ(x₀ + d) - zₖ)

The paper has one ρ, and solves for x. Here each entry has its own ρ, and solving for the move keeps the rounding
errors of the linear system out of the solution.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..tensor.shapes import Count, Flag, Rows, Scalar
from .factorisation import Solve
from .terms import Term

# Between 1.5 and 1.8 is the usual advice (Boyd et al., 2011, section 3.4.3).
_OVER_RELAXATION = 1.6

# An array for each split. The first split copies the entries themselves.
Splits = tuple[Array, ...]
# From the splits' pulls to what the move adds to their images.
MoveUpdate = Callable[[Splits], Splits]


class Split(NamedTuple):
    """What stays fixed about one term while ADMM iterates.

    Parameters
    ----------
    anchor : its operator's image of x₀
    gap_weight : the least weight of a gap between z and the image, where z is at a kink
    free_gap_weight : the same where it is not
    multiplicity : how often each entry counts in the objective
    """

    term: Term
    anchor: Array
    rho: Array
    gap_weight: Array
    free_gap_weight: Array
    multiplicity: Array | float = 1.0


class Iterate(NamedTuple):
    z: Splits
    dual: Splits
    image: Splits


def each(function: Callable, *splits: Any) -> tuple:
    return tuple(function(*split) for split in zip(*splits, strict=True))


def pulls(splits: tuple[Split, ...], state: Iterate) -> Splits:
    """The force with which each split draws the iterate away from x₀."""
    return each(lambda split, z, dual: split.rho * (z - split.anchor) - dual, splits, state.z, state.dual)


def best_move(terms: tuple[Term, ...], pulls: Splits, gradient: Rows, solve: Solve) -> Rows:
    """The first line of a step. `solve` applies the inverse of its matrix."""
    forces = each(lambda term, pull: term._transposed(pull, gradient), terms, pulls)
    return solve(sum(forces, -gradient))


def move_update(terms: tuple[Term, ...], gradient: Rows, solve: Solve) -> MoveUpdate:
    def update(pulls: Splits) -> Splits:
        move = best_move(terms, pulls, gradient, solve)
        return tuple(term.operator(move) for term in terms)

    return update


def into_ball(x: Rows, ball: Flag) -> Rows:
    """If `ball`, no component is left with a norm above 1."""
    return jnp.where(ball, x * lax.rsqrt(jnp.maximum((x**2).sum(-1, keepdims=True), 1)), x)


def _ascended(split: Split, image: Array, z: Array, dual: Array) -> tuple[Array, Array]:
    """The last two lines of a step, for one split."""
    # A split with no weight has nothing to accelerate, and settles in one plain step.
    relaxed = jnp.where(split.term._in_use(), z + _OVER_RELAXATION * (image - z), image)
    return split.term._ascend(relaxed, dual, split.rho)


def step(splits: tuple[Split, ...], ball: Flag, update: MoveUpdate, state: Iterate) -> Iterate:
    """One over-relaxed ADMM iteration."""
    image = each(lambda split, change: split.anchor + change, splits, update(pulls(splits, state)))
    z, dual = zip(*each(_ascended, splits, image, state.z, state.dual), strict=True)

    # The ball is part of the first split's proximal map.
    inside = into_ball(z[0], ball)
    first_dual = dual[0] + splits[0].rho * (z[0] - inside)
    return Iterate(z=(inside, *z[1:]), dual=(first_dual, *dual[1:]), image=image)


class Run(NamedTuple):
    """ADMM's state, its z before the last step, and the `residual` of that step in the objective's units."""

    state: Iterate
    before: Splits
    residual: Scalar
    steps: Count


def _residual(split: Split, z: Array, image: Array, before: Array) -> Scalar:
    """The squares of the primal and the dual residual."""
    # A small ρ must not hide the gap between a split and what it copies.
    weight = split.rho + jnp.where(z == 0, split.gap_weight, split.free_gap_weight)
    return (split.multiplicity * (weight * (z - image) ** 2 + split.rho * (z - before) ** 2)).sum()


def iterate(
    splits: tuple[Split, ...], ball: Flag, update: MoveUpdate, state: Iterate, enough: Scalar, limit: Count
) -> Run:
    """Step until the residual is small `enough`, or `limit` times."""

    def unfinished(run: Run) -> Flag:
        return (run.residual > enough) & (run.steps < limit)

    def advance(run: Run) -> Run:
        new = step(splits, ball, update, run.state)
        residual = sum(each(_residual, splits, new.z, new.image, run.state.z))
        return Run(new, before=run.state.z, residual=residual, steps=run.steps + 1)

    first = Run(state, before=state.z, residual=jnp.full_like(enough, jnp.inf), steps=jnp.int32(0))
    return lax.while_loop(unfinished, advance, first)


def drift(splits: tuple[Split, ...], run: Run) -> Scalar:
    """What the last step's dual residual could still gain. A large ρ cannot hide it, as it can the residual."""

    def of_split(split: Split, z: Array, before: Array) -> Scalar:
        return (split.multiplicity * split.rho * abs((z - before) * z)).sum()

    return sum(each(of_split, splits, run.state.z, run.before))
