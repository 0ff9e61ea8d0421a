"""What one round hands to ADMM: the splits, a gradient, and a factored system.

A loss with a kink has no Newton model. It becomes one more split, the last, which copies the residuals.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jaxtyping import Float

from ..tensor.looping import only_if
from ..tensor.shapes import Design, Flag, Predictor, Rows, Scalar
from . import admm, working_set
from .admm import Iterate, MoveUpdate, Split, Splits
from .block import Block, Point, moved, pulled
from .factorisation import Curvature, Solve, curvature_of, system_solver
from .loss_model import LossModel, loss_model
from .losses import Response
from .rho import Scales, splits_at
from .terms import Terms
from .working_set import WorkingSet

# ρ on the residuals is this many times its gain and the loss's typical curvature.
_ON_RESIDUALS = 10


class Constants(NamedTuple):
    """What all the rounds on a block share.

    Parameters
    ----------
    squares : the design's mean square in each component
    hessian : that of a short block, if the loss's curvature is constant
    by_entry : the design of a long block, with its entries first
    """

    squares: Design
    hessian: Curvature | None
    by_entry: Float[Array, "entries ..."] | None


def _hessian(block: Block, model: LossModel, x: Rows) -> Curvature:
    return curvature_of(model.root(block.design, systems=x.size // block.design.shape[-1]), not block.stable)


def constants_of(block: Block, x: Rows) -> Constants:
    design, response = block.design, block.response
    squares = (design**2).reshape(*design.shape[:-1], -1, x.shape[1]).mean(-1) / block.filled
    if working_set.is_possible(block):
        # Without the barrier, XLA would gather each column from across the rows, at five times the cost.
        return Constants(squares, None, lax.optimization_barrier(jnp.moveaxis(design, -1, 0)))
    if response.loss._constant_curvature:
        return Constants(squares, _hessian(block, loss_model(block, response.weights), x), None)
    return Constants(squares, None, None)


def mean_curvatures(constants: Constants, curvature: Predictor, point: Point) -> Float[Array, "components 1"]:
    """The mean of the Hessian's diagonal in each component."""
    return pulled(constants.squares, jnp.broadcast_to(curvature, point.eta.shape), point.x[:, :1])


def images(x: Rows, eta: Predictor, terms: Terms, response: Response) -> Splits:
    return *(term.operator(x) for term in terms.split), *(eta - response.y for _ in response.loss._split)


class Subproblem(NamedTuple):
    """`force` is the loss's gradient in η, or None if it has a kink. Only a long block has a `working_set`."""

    splits: tuple[Split, ...]
    update: MoveUpdate
    model: LossModel
    force: Predictor | None
    working_set: WorkingSet | None

    def proposal(self, point: Point, state: Iterate, x: Rows) -> Point:
        """The point with these entries, and the unpenalised coefficients that go with them."""
        force = self.force
        if force is None:
            force = -self.splits[-1].multiplicity * admm.pulls(self.splits, state)[-1]
        return moved(point, self.model.change(x - point.x, force))._replace(x=x)


@custom_vmap
def _for_any_member(flag: Flag) -> Flag:
    """Under `vmap`, a branch on this stays a branch: it is skipped unless some member of the batch needs it."""
    return flag


_for_any_member.def_vmap(lambda _, batched, flags: (_for_any_member(flags.any(0) if batched[0] else flags), False))


def _either_solver(flag: Flag, if_true: Callable[[], Solve], if_false: Callable[[], Solve]) -> Solve:
    """Only the solver that is chosen costs any time."""
    needs_first, needs_second = _for_any_member(flag), _for_any_member(~flag)
    first, second = only_if(needs_first, if_true), only_if(needs_second, if_false)
    assert first is not None and second is not None

    def solve(rhs: Rows) -> Rows:
        moves: Any = only_if(needs_first, lambda: first(rhs)), only_if(needs_second, lambda: second(rhs))
        return jnp.where(flag, *moves)

    return solve


def _update_with_residuals(terms: Terms, gradient: Rows, solve: Solve, model: LossModel, weights: Array) -> MoveUpdate:
    def update(pulls: Splits) -> Splits:
        force = -weights * pulls[-1]
        move = admm.best_move(terms.split, pulls[:-1], gradient + model.gradient(force, gradient), solve)
        return *(term.operator(move) for term in terms.split), model.change(move, force).eta

    return update


def subproblem(
    block: Block,
    constants: Constants,
    point: Point,
    gains: Splits,
    damping: Scalar | float = 1.0,
    on_set: Flag | bool = False,
) -> Subproblem:
    """That around a point. A long block is solved `on_set`, or else on all its entries."""
    response, x, terms = block.response, point.x, block.terms.convex_at(point.x)
    gradient = terms.quadratic_gradient(x)
    if response.loss._split:
        rho = _ON_RESIDUALS * block.stiffness * gains[-1]
        model, force = loss_model(block, response.weights * rho), None
    else:
        model, force = loss_model(block, response.step_curvature(point.eta)), response.gradient(point.eta)
        gradient += model.gradient(force, x)

    mean = (
        mean_curvatures(constants, model.curvature, point) + terms.ridge.weight.mean(-1, keepdims=True) / block.filled
    )
    scales, working = Scales(mean, mean), None
    if on_set is not False:
        assert constants.by_entry is not None and force is not None
        around = functools.partial(working_set.around, block, constants.by_entry, model, force, x, terms)
        working = only_if(_for_any_member(on_set), around)
        assert working is not None
        scales = Scales(*(jnp.where(on_set, scale, mean) for scale in working.curvatures(terms.ridge.weight)))

    splits = splits_at(x, gradient, terms, block.ball, gains, scales, on_set)
    weighted = [*((split.term, split.rho) for split in splits), *((term, term.weight) for term in terms.quadratic)]

    def on_entries() -> Solve:
        hessian = constants.hessian or _hessian(block, model, x)
        return system_solver(hessian, weighted, x, damping, block.stable, reused=True)

    solve = (
        on_entries()
        if working is None
        else _either_solver(on_set, lambda: working.solver(terms, weighted, damping), on_entries)
    )
    if force is not None:
        return Subproblem(splits, admm.move_update(terms.split, gradient, solve), model, force, working)

    (kink,), zero = response.loss._split, jnp.zeros((), x.dtype)
    residuals = Split(kink, point.eta - response.y, rho, zero, zero, multiplicity=response.weights)
    update = _update_with_residuals(terms, gradient, solve, model, response.weights)
    return Subproblem((*splits, residuals), update, model, None, None)
