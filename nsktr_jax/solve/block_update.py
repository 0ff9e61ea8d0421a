"""One block's turn in a sweep: by Newton's step if its terms are quadratic, and else by rounds of ADMM."""

import functools
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..tensor.compiling import quick_jit
from ..tensor.looping import map_fits
from ..tensor.models import Model
from ..tensor.outputs import as_block, as_rows
from ..tensor.shapes import Count, Flag, Rows, Scalar, Unpenalised
from . import newton, rounds
from .block import centred_block, resolution, step_size, times
from .one_round import Memory
from .progress import Objective, Update, per_fit
from .terms import Terms

# A block that has not descended after this many rounds waits for the next sweep.
_MAX_ROUNDS = 12

Tree = TypeVar("Tree")


def with_terms(goal: Objective, terms: Terms, is_core: bool) -> Objective:
    # A core has one curvature for all its entries, so annealing would crush the weak ones.
    return goal._replace(terms=(terms,), shrinkage=None, annealing=None if is_core else goal.annealing)


@per_fit
def goal_of_block(goal: Objective, model: Model, *, block: int) -> Objective:
    """The goal with one block's terms only. To it, the shrinkage is a ridge."""
    terms = goal.terms[block]
    if goal.shrinkage is not None:
        ridge = jnp.atleast_2d(goal.shrinkage * model._other_squares(block)).T
        terms = terms.added("ridge", jnp.tile(ridge, (len(model._blocks[block]) // terms.length, 1)))
    return with_terms(goal, terms, is_core=block == len(model.factors))


def improved_rows(
    design: Float[Array, "samples components length"],
    columns: Unpenalised,
    goal: Objective,
    ball: Flag,
    old: tuple[Rows, Memory, Update],
    alone: bool = False,
    length: Scalar | None = None,
) -> tuple[Rows, Memory, Update]:
    """Improve one block of one fit."""
    (x, memory, update), (terms,) = old, goal.terms
    block, start, slopes = centred_block(
        design, columns, goal.response, terms, ball, x, update.level, update.offsets, goal.annealing, length
    )
    if terms.split:
        # With no other block to move, all that is left to gain may lie in the weakest directions.
        block = block.stabilised() if alone else block
        end, memory, _, _, converged = rounds.minimise(block, start, memory, goal.tol, _MAX_ROUNDS, exact=alone)
        blur = resolution(block, start.x) if block.stable else 0
        step = jnp.where(converged, step_size(block, start, end) - blur, jnp.inf)
    else:
        end, step = newton.descend(block, start, goal.tol)
    update = Update(
        offsets=end.level - times(slopes, end.x),
        level=end.level,
        eta=end.eta,
        step=jnp.maximum(update.step, step),
        errors=jnp.fmax(update.errors, abs(start.eta - update.eta)),
    )
    return end.x, memory, update


def improved_factor(design: Array, columns: Unpenalised, goal: Objective, ball: Flag, old: tuple, alone: bool) -> tuple:
    factor, *rest = old
    x, *rest = improved_rows(design, columns, goal, ball, (as_rows(factor, goal.terms[0].length), *rest), alone)
    return as_block(x, factor.shape[1]), *rest


@functools.partial(quick_jit, static_argnames="alone")
def improved_stack(designs: Array, columns: Unpenalised, goal: Objective, ball: Array, old: Tree, alone: bool) -> Tree:
    def one_fit(index: Count, goal: Objective, ball: Flag, old: Any) -> Tree:
        return lax.cond(
            goal.active, lambda: improved_factor(designs[:, index], columns, goal, ball, old, alone), lambda: old
        )

    return map_fits(one_fit, jnp.arange(designs.shape[1]), goal, ball, old)
